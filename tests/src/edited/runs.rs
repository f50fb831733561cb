//! A recording of one flow, told as stretches of what was sent and of what was put between them.

use std::ops::Range;

/// A stretch of pictures, of samples, or of frames' captions.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Run {
    /// These of the source's, bit for bit and in order.
    Sent(Range<usize>),
    /// So many black pictures, silent samples, or frames with no caption.
    Blank(usize),
    /// So many repeats of the picture before.
    Held(usize),
    /// So many that are none of the above.
    Other(usize),
}

impl Run {
    /// The source's one picture, sample or caption of this number.
    pub(super) fn one(number: usize) -> Self {
        Self::Sent(number..number + 1)
    }

    /// How many pictures, samples or frames it covers.
    pub fn count(&self) -> usize {
        match self {
            Self::Sent(range) => range.len(),
            Self::Blank(count) | Self::Held(count) | Self::Other(count) => *count,
        }
    }
}

/// Joins each run to the one before, where it continues that.
pub(super) fn join(pieces: impl IntoIterator<Item = Run>) -> Vec<Run> {
    let mut runs = Vec::new();
    for piece in pieces {
        match (runs.last_mut(), piece) {
            (Some(Run::Sent(run)), Run::Sent(next)) if run.end == next.start => run.end = next.end,
            (Some(Run::Blank(count)), Run::Blank(more))
            | (Some(Run::Held(count)), Run::Held(more))
            | (Some(Run::Other(count)), Run::Other(more)) => *count += more,
            (_, piece) => runs.push(piece),
        }
    }
    runs
}

/// What is left of the runs without those that a receiver may put in: blank ones and held ones.
pub fn sent(runs: &[Run]) -> Vec<Run> {
    let is_content = |run: &&Run| matches!(run, Run::Sent(_) | Run::Other(_));
    join(runs.iter().filter(is_content).cloned())
}
