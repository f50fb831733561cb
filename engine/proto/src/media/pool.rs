//! A fixed set of reusable values. Taking and returning one neither allocates nor locks.

use std::collections::VecDeque;

/// A value that one thread is filling.
pub type Unique<T> = triomphe::UniqueArc<T>;
/// A finished value. It is free again when the last clone outside its pool is dropped.
pub type Shared<T> = triomphe::Arc<T>;

/// Values that are filled, shared with other threads, and used again once those let go of them.
///
/// The pool keeps a reference to each value that it has shared, so a value is free when that
/// reference is the only one. A value that is taken and never shared is lost to the pool.
pub struct Pool<T> {
    /// The values, with the one that was shared longest ago first.
    entries: VecDeque<Shared<T>>,
}

impl<T> Pool<T> {
    /// A pool in which all of `values` are free.
    pub fn new(values: impl IntoIterator<Item = T>) -> Self {
        Self {
            entries: values.into_iter().map(Shared::new).collect(),
        }
    }

    /// Takes the free value that was shared longest ago, with its old contents.
    pub fn take(&mut self) -> Option<Unique<T>> {
        let index = self.entries.iter().position(Shared::is_unique)?;
        Shared::try_unique(self.entries.remove(index)?).ok()
    }

    /// Takes a free value, or grows the pool if there is none. It is for use off the packet path.
    pub fn take_or(&mut self, make: impl FnOnce() -> T) -> Unique<T> {
        self.take().unwrap_or_else(|| Unique::new(make()))
    }

    /// Makes room for `count` more values, so that [`Pool::add`] need not allocate.
    pub fn reserve(&mut self, count: usize) {
        self.entries.reserve(count);
    }

    /// Adds a value that nothing else refers to.
    pub fn add(&mut self, value: Shared<T>) {
        self.entries.push_back(value);
    }

    /// Removes a free value that `is_wanted` picks.
    pub fn remove_free(&mut self, is_wanted: impl Fn(&T) -> bool) -> Option<Shared<T>> {
        let is_free_and_wanted = |entry: &Shared<T>| entry.is_unique() && is_wanted(entry);
        let index = self.entries.iter().position(is_free_and_wanted)?;
        self.entries.remove(index)
    }

    /// Whether [`Pool::take`] would give a value.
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
