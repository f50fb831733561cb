//! Wording the errors of the capture library.

/// The text of the error under this one, if there is any, since that is what says what went wrong.
pub fn cause_of(error: impl std::error::Error) -> String {
    match error.source() {
        Some(source) => source.to_string(),
        None => error.to_string(),
    }
}
