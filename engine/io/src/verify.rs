//! A sink that compares every byte of each picture with what the generator made for that frame.

use super::{Count, Generator, Sink};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout};

pub struct Verifier {
    reference: Generator,
    exact: u64,
    wrong: u64,
}

impl Verifier {
    /// `reference` is a twin of the generator that feeds the stream, which must be seen from its first frame.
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
        let expected = self.reference.draw(frame.number);
        let same = expected
            .zip(frame.picture.as_ref())
            .is_some_and(|(expected, found)| expected.bytes() == found.bytes());
        *if same {
            &mut self.exact
        } else {
            &mut self.wrong
        } += 1;
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(vec![
            Count::new("frames_exact", self.exact),
            Count::new("frames_wrong", self.wrong),
        ])
    }
}
