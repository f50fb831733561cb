//! Checking pictures against the generator that made them.

use crate::generator::Generator;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout};

/// A sink that compares every byte of each picture with what the generator made for that frame.
pub struct Verifier {
    reference: Generator,
    exact: u64,
    wrong: u64,
}

impl Verifier {
    /// Compares pictures with those of `reference`, a twin of the generator that feeds the stream.
    ///
    /// Pictures are matched by frame number, so the stream must be seen from its first frame.
    pub fn new(reference: Generator) -> Self {
        Self {
            reference,
            exact: 0,
            wrong: 0,
        }
    }
}

impl Sink for Verifier {
    fn layout(&self) -> Option<Layout> {
        Some(self.reference.layout())
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        if let Some(expected) = self.reference.draw(frame.number)
            && let Some(found) = &frame.picture
            && expected.bytes() == found.bytes()
        {
            self.exact += 1;
        } else {
            self.wrong += 1;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(vec![
            Count::new("frames_exact", self.exact),
            Count::new("frames_wrong", self.wrong),
        ])
    }
}
