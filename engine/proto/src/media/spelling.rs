//! Comparing words without regard to case or punctuation.

/// Keeps only letters and digits, in lower case, so that `YCbCr-4:2:2` equals `ycbcr422`.
pub fn squeeze(text: &str) -> String {
    text.chars()
        .filter(char::is_ascii_alphanumeric)
        .map(|c| c.to_ascii_lowercase())
        .collect()
}
