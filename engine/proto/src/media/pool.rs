//! A fixed set of reusable values. Taking and returning one neither allocates nor locks.

use std::collections::VecDeque;

/// A value that one thread is filling.
pub type Unique<T> = triomphe::UniqueArc<T>;
/// A finished value. It is free again when the last clone outside its pool is dropped.
pub type Shared<T> = triomphe::Arc<T>;

pub struct Pool<T> {
    /// Oldest first. An entry is free when nobody else refers to it.
    entries: VecDeque<Shared<T>>,
}

impl<T> Pool<T> {
    pub fn new(values: impl IntoIterator<Item = T>) -> Self {
        Self {
            entries: values.into_iter().map(Shared::new).collect(),
        }
    }

    /// The free value that was shared longest ago, with its old contents.
    pub fn take(&mut self) -> Option<Unique<T>> {
        let index = self.entries.iter().position(Shared::is_unique)?;
        Shared::try_unique(self.entries.remove(index)?).ok()
    }

    /// For use off the packet path: the pool grows if no value is free.
    pub fn take_or(&mut self, make: impl FnOnce() -> T) -> Unique<T> {
        self.take().unwrap_or_else(|| Unique::new(make()))
    }

    pub fn has_free(&self) -> bool {
        self.entries.iter().any(Shared::is_unique)
    }

    /// Ends the filling of a value from this pool. Dropping the result returns it.
    pub fn share(&mut self, value: Unique<T>) -> Shared<T> {
        let shared = value.shareable();
        self.entries.push_back(shared.clone());
        shared
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_returns_when_its_last_user_lets_go() {
        let mut pool = Pool::new([1, 2]);
        let [first, second] = [(); 2].map(|()| pool.take().map(|value| pool.share(value)).unwrap());
        let copy = second.clone();
        drop(second);
        assert!(pool.take().is_none());
        drop(copy);
        assert_eq!(pool.take().as_deref(), Some(&2));
        assert_eq!(*first, 1);
    }
}
