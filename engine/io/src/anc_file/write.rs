//! Writing the file.

use super::record::Record;
use crate::Output;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::media::{AncPacket, Frame};
use grainline_proto::{Context, Result};
use std::path::Path;

/// A sink that writes each ancillary packet as a line of JSON.
pub struct AncFile {
    output: Output,
    packets: u64,
}

impl AncFile {
    /// Creates or empties the file at `path`. `-` is standard output.
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self {
            output: Output::create(path)?,
            packets: 0,
        })
    }
}

/// Appends the line of a packet that goes with frame number `frame`.
pub(crate) fn encode_line(packet: &AncPacket, frame: u64, lines: &mut Vec<u8>) -> Result<()> {
    serde_json::to_writer(&mut *lines, &Record::of(packet, frame))
        .or_failed("cannot write JSON")?;
    lines.push(b'\n');
    Ok(())
}

impl Sink for AncFile {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(ancillary) = &frame.ancillary else {
            return Ok(());
        };

        let mut lines = Vec::new();
        for packet in &ancillary.packets {
            encode_line(packet, frame.number, &mut lines)?;
            self.packets += 1;
        }
        self.output.write(&lines)
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(vec![Count::new("anc_packets", self.packets)])
    }
}
