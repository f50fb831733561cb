//! Believing an observation only once it has been repeated.

/// The latest observation, and how many times in a row it has been made.
pub struct Streak<T> {
    value: Option<T>,
    length: u64,
}

impl<T: Copy + PartialEq> Streak<T> {
    /// Starts with nothing observed.
    pub fn new() -> Self {
        Self {
            value: None,
            length: 0,
        }
    }

    /// Adds an observation. `None` means that there was nothing to remark on.
    pub fn observe(&mut self, value: Option<T>) {
        if value == self.value {
            self.length += 1;
        } else {
            self.value = value;
            self.length = 1;
        }
    }

    /// Returns the latest value, if it has been observed at least `times` times in a row.
    pub fn repeated(&self, times: u64) -> Option<T> {
        if self.length >= times {
            self.value
        } else {
            None
        }
    }
}
