//! The one error type. A message says what was found, what is needed and how to get there.

use std::fmt;

/// Whether an error lies in the caller's input or in the machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or a file is wrong, and the same call would fail again.
    Input,
    /// The machine, the network or a device failed.
    Failed,
}

/// An error, worded for the person who has to fix it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What every call that can fail returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// An error of the kind [`ErrorKind::Input`].
    #[doc(hidden)]
    pub fn input(message: impl Into<String>) -> Self {
        Self {
            kind: ErrorKind::Input,
            message: message.into(),
        }
    }

    /// An error of the kind [`ErrorKind::Failed`].
    #[doc(hidden)]
    pub fn failed(message: impl Into<String>) -> Self {
        Self {
            kind: ErrorKind::Failed,
            message: message.into(),
        }
    }

    /// Whether to mend the input or the machine.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The same error with its place, such as a file's name, in front.
    #[doc(hidden)]
    pub fn within(self, place: impl fmt::Display) -> Self {
        Self {
            kind: self.kind,
            message: format!("{place}: {}", self.message),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Turns another library's error into ours, with what we were doing in front.
pub trait Context<T> {
    /// Makes the error an [`ErrorKind::Failed`] that reads "`doing`: cause".
    fn or_failed(self, doing: impl fmt::Display) -> Result<T>;
    /// Makes the error an [`ErrorKind::Input`] that reads "`doing`: cause".
    fn or_input(self, doing: impl fmt::Display) -> Result<T>;
}

impl<T, E: fmt::Display> Context<T> for Result<T, E> {
    fn or_failed(self, doing: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::failed(format!("{doing}: {cause}")))
    }

    fn or_input(self, doing: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::input(format!("{doing}: {cause}")))
    }
}

/// Returns an [`ErrorKind::Input`] error.
#[doc(hidden)]
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::Error::input(format!($($message)*))) };
}

/// Returns an [`ErrorKind::Failed`] error.
#[doc(hidden)]
#[macro_export]
macro_rules! fail {
    ($($message:tt)*) => { return Err($crate::Error::failed(format!($($message)*))) };
}
