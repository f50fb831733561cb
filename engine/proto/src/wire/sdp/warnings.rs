//! What is said about the parts of an SDP that are not honoured.

use std::fmt::Display;

/// The warnings about one stream, each of which names its line.
#[derive(Default)]
pub(super) struct Warnings(Vec<(usize, String)>);

impl Warnings {
    pub fn add(&mut self, line: usize, text: impl Display) {
        self.0.push((line, text.to_string()));
    }

    /// The sentences, in the order of their lines.
    pub fn into_sentences(mut self) -> impl Iterator<Item = String> {
        self.0.sort_by_key(|&(line, _)| line);
        self.0
            .into_iter()
            .map(|(line, text)| format!("line {line}: {text}"))
    }
}
