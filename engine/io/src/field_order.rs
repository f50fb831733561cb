//! Bringing stored 486-row pictures to the order that they have in memory, bottom field first.
//!
//! Raw video does not say which field is first. Nor do the recordings of Grainline 0.1.0, which
//! are bottom first if they came from a card, and top first if from other ST 2110 equipment. Of
//! those the motion is asked.

use grainline_proto::Result;
use grainline_proto::media::VideoSignal;
use grainline_proto::pixel::Kernel;
use serde::{Deserialize, Serialize};
use std::io;

/// The pairs of frames that are looked at, spread through the file.
const PAIRS: u64 = 12;
/// Every so many rows of them are looked at. It is even, so that all are in one field.
const ROW_STEP: usize = 8;
/// How much better one order must fit than the other. Stills and progressive pictures fit both.
const MARGIN: f64 = 1.25;

/// Which field of a stored picture is the earlier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FieldOrder {
    /// The field that has the top row.
    TopFirst,
    /// The other.
    BottomFirst,
}

/// Moves pictures that are top field first up by a row, which makes them bottom field first.
///
/// The top row goes to the bottom, from where it is sent as the top row again, so none is lost.
pub(crate) struct RowShift {
    kernel: Kernel,
    video: VideoSignal,
}

impl RowShift {
    /// Returns the shift that a file's pictures need, if they need one.
    ///
    /// If no order is `stated`, some of the file's `frames` are fetched by their index with `read`.
    pub fn for_file(
        name: &str,
        video: VideoSignal,
        stated: Option<FieldOrder>,
        frames: u64,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    ) -> Result<Option<Self>> {
        if !video.format.is_bottom_field_first() || stated == Some(FieldOrder::BottomFirst) {
            return Ok(None);
        }
        let shift = Self {
            kernel: Kernel::new(&video.format, video.layout)?,
            video,
        };

        // A frame that cannot be read is reported when its turn comes.
        let how = match stated {
            Some(_) => "is",
            None if shift.moves_top_first(frames, read).unwrap_or(false) => "moves as if it were",
            None => return Ok(None),
        };
        log::warn!(
            "{name} {how} top field first, so it is moved up a row: 486-row pictures have their \
             bottom field first"
        );
        Ok(Some(shift))
    }

    /// Shifts one picture, in place.
    pub fn apply(&self, picture: &mut [u8]) {
        let lines = self.video.format.lines();
        let top = self.groups(picture, 0);

        for line in 1..lines {
            let groups = self.groups(picture, line);
            self.kernel.unpack(&groups, picture, line - 1, 0);
        }
        self.kernel.unpack(&top, picture, lines - 1, 0);
    }

    /// If the top field is first, a bottom field is one field's time from the next top field, and
    /// a top field is three from the next bottom one. So the first two are the more alike.
    fn moves_top_first(
        &self,
        frames: u64,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<bool> {
        let mut earlier = vec![0; self.video.layout.frame_bytes(&self.video.format)];
        let mut later = earlier.clone();
        let mut bottom_to_top = 0;
        let mut top_to_bottom = 0;

        let pairs = frames.saturating_sub(1);
        for index in (0..pairs).step_by(pairs.div_ceil(PAIRS).max(1) as usize) {
            read(index, &mut earlier)?;
            read(index + 1, &mut later)?;
            bottom_to_top += self.difference(&earlier, &later);
            top_to_bottom += self.difference(&later, &earlier);
        }
        Ok(top_to_bottom as f64 > bottom_to_top as f64 * MARGIN)
    }

    /// Sums how far rows of one picture's bottom field are from those beside them in another's top.
    fn difference(&self, with_bottom: &[u8], with_top: &[u8]) -> u64 {
        let mut sum = 0;
        for line in (1..self.video.format.lines() - 1).step_by(ROW_STEP) {
            let above = self.samples(with_top, line - 1);
            let below = self.samples(with_top, line + 1);
            for (at, sample) in self.samples(with_bottom, line).into_iter().enumerate() {
                sum += u64::from((2 * sample).abs_diff(above[at] + below[at]));
            }
        }
        sum
    }

    /// Returns a row as pixel groups, which serves for every layout.
    fn groups(&self, picture: &[u8], line: usize) -> Vec<u8> {
        let mut groups = vec![0; self.kernel.line_groups() * self.kernel.group_bytes()];
        self.kernel.pack(picture, line, 0, &mut groups);
        groups
    }

    /// Returns the top eight bits of each sample of a row.
    fn samples(&self, picture: &[u8], line: usize) -> Vec<u16> {
        let groups = self.groups(picture, line);
        let sample_at = |bit: usize| {
            let next = groups.get(bit / 8 + 1).copied().unwrap_or(0);
            (u16::from_be_bytes([groups[bit / 8], next]) << (bit % 8)) >> 8
        };
        let starts = (0..groups.len() * 8).step_by(self.video.format.depth.into());
        starts.map(sample_at).collect()
    }
}
