//! The ancillary data of a recording whose own file has no track for it: a raw or a compressed one.
//!
//! It goes to `NAME.mov.jsonl` and the like, in the form of any ancillary data file. Comments at
//! its start and end give the frame rate and the number of frames.

use super::names::refuse_existing;
use crate::anc_file::{AncTrack, encode_line};
use crate::output::Output;
use crate::protect::{ANCILLARY_START, ancillary_path};
use grainline_proto::media::{Frame, Rate};
use grainline_proto::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// The last line of a file that was closed is this, and then the number of frames.
const LAST_LINE: &str = "# Frames: ";

/// Writes the packets other than timecode, which the recording holds itself.
///
/// No file is made until there is such a packet.
pub struct AncillaryBeside {
    path: PathBuf,
    rate: Rate,
    output: Option<Output>,
    frames: u64,
}

impl AncillaryBeside {
    /// Where the ancillary data of the file at `recording` is kept.
    pub fn path(recording: &Path) -> PathBuf {
        ancillary_path(recording)
    }

    /// Prepares for the file at `recording`, whose frames come at `rate`.
    pub(crate) fn new(recording: &Path, rate: Rate) -> Self {
        Self {
            path: Self::path(recording),
            rate,
            output: None,
            frames: 0,
        }
    }

    /// Writes the packets of the recording's next frame.
    pub(crate) fn write(&mut self, frame: &Frame) -> Result<()> {
        let mut lines = Vec::new();
        let packets = frame
            .ancillary
            .iter()
            .flat_map(|ancillary| &ancillary.packets);
        for packet in packets.filter(|packet| !packet.is_timecode()) {
            encode_line(packet, self.frames, &mut lines)?;
        }
        self.frames += 1;
        if lines.is_empty() {
            return Ok(());
        }

        let output = match &mut self.output {
            Some(output) => output,
            empty => {
                log::info!(
                    "the recording's ancillary data goes to {}",
                    self.path.display()
                );
                refuse_existing(&self.path)?;
                let output = empty.insert(Output::create(&self.path)?);
                output.write(format!("{ANCILLARY_START}{}\n", self.rate.fraction()).as_bytes())?;
                output
            }
        };
        output.write(&lines)
    }

    /// Notes the recording's length, so that a loop keeps in step with its pictures.
    pub(crate) fn close(self) -> Result<()> {
        match self.output {
            Some(mut output) => output.write(format!("{LAST_LINE}{}\n", self.frames).as_bytes()),
            None => Ok(()),
        }
    }

    /// The packets that were kept beside `recording`, if there are any, to be played at `rate`.
    pub fn read(recording: &Path, rate: Rate, looped: bool) -> Result<Option<AncTrack>> {
        let path = Self::path(recording);
        if !path.is_file() {
            return Ok(None);
        }
        let bytes = fs::read(&path).or_input(format_args!("cannot read {}", path.display()))?;
        let text = String::from_utf8_lossy(&bytes);
        let value = |start| text.lines().find_map(|line| line.strip_prefix(start));

        let Some(own_rate) = value(ANCILLARY_START) else {
            return Ok(None);
        };
        if own_rate.trim().parse::<Rate>()? != rate {
            log::warn!(
                "the ancillary data in {} is left out, since the frame rate is converted",
                path.display()
            );
            return Ok(None);
        }

        let mut track = AncTrack::open(&path, looped)?;
        if looped && let Some(frames) = value(LAST_LINE).and_then(|text| text.trim().parse().ok()) {
            track.loop_after(frames);
        }
        Ok(Some(track))
    }
}
