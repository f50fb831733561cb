//! Reading the file, which a person may have written or edited.

use super::record::Record;
use crate::text::read_text;
use grainline_proto::media::{AncPacket, MAX_ANC_PACKETS};
use grainline_proto::{Context, Result, refuse};
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::path::Path;

/// The largest file, which holds some hours of captions and timecode.
const MAX_BYTES: u64 = 256 << 20;
/// The least that a line can say, for an error to show.
const EXAMPLE: &str = r#"{"did":65,"sdid":5,"line":9,"data":[68,0]}"#;

/// The ancillary packets of a file, sorted by the frame that they go with.
#[derive(Default)]
pub struct AncTrack {
    /// The packets that name no frame.
    every_frame: Vec<AncPacket>,
    by_frame: BTreeMap<u64, Vec<AncPacket>>,
    /// The frames after which a looped track starts again.
    cycle: Option<u64>,
}

impl AncTrack {
    /// Reads the whole file. If it is `looped`, it starts again after the last frame that it names.
    pub fn open(path: &Path, looped: bool) -> Result<Self> {
        let text = read_text(path, MAX_BYTES)?.replace("\r\n", "\n");

        let mut track = Self::default();
        for (index, line) in text.split(['\n', '\r']).enumerate() {
            if is_comment(line) {
                continue;
            }
            let place = format!("{}, line {}", path.display(), index + 1);
            let record = Record::parse(line)
                .or_input(format_args!("{place} needs an object such as {EXAMPLE}"))?;
            track.add(&record).map_err(|error| error.within(&place))?;
        }

        if track.every_frame.is_empty() && track.by_frame.is_empty() {
            log::warn!("{} holds no ancillary packet", path.display());
        }
        if looped && let Some(last) = track.by_frame.keys().next_back() {
            track.cycle = Some(last.saturating_add(1));
        }
        Ok(track)
    }

    /// Has the track start again after this many frames, and not after the last that it names.
    pub(crate) fn loop_after(&mut self, frames: NonZeroU64) {
        self.cycle = Some(frames.get());
    }

    fn add(&mut self, record: &Record) -> Result<()> {
        let packet = record.packet()?;
        let in_frame = match record.frame {
            Some(frame) => {
                let own = self.by_frame.entry(frame).or_default();
                own.push(packet);
                own.len() + self.every_frame.len()
            }
            None => {
                self.every_frame.push(packet);
                self.every_frame.len()
            }
        };

        if in_frame >= MAX_ANC_PACKETS {
            refuse!("a frame must have fewer than {MAX_ANC_PACKETS} packets");
        }
        Ok(())
    }

    /// The packets of frame `number`: first those of every frame, and then its own.
    pub(crate) fn packets(&self, number: u64) -> impl Iterator<Item = &AncPacket> {
        let frame = match self.cycle {
            Some(cycle) => number % cycle,
            None => number,
        };
        let own = self.by_frame.get(&frame).into_iter().flatten();
        self.every_frame.iter().chain(own)
    }
}

/// Whether a line is blank, a comment, or a Markdown fence that was pasted with the rest.
fn is_comment(line: &str) -> bool {
    let line = line.trim();
    line.is_empty()
        || ["#", "//", "```"]
            .iter()
            .any(|start| line.starts_with(start))
}
