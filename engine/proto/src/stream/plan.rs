//! How a frame is cut into packets.

use crate::media::{Sampling, VideoFormat, gcd};
use crate::wire::rfc4175::{BLOCK_BYTES, MAX_ROWS, ROW_HEADER, SEQUENCE_HIGH};
use crate::wire::sdp::{Description, Packing, Video};
use crate::wire::{EXTENDED_UDP, STANDARD_UDP, extension, rtp, udp};
use crate::{Result, refuse};
use arrayvec::ArrayVec;

/// Above 400 GbE at the standard size.
const MAX_PACKET_RATE: f64 = 40e6;

/// The packet sizes that a port sends fastest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Fit {
    /// Runs of equal packets cost far less than mixed ones, as with UDP segmentation offload.
    pub equal_sizes: bool,
    /// A datagram above this size costs more than its extra bytes save.
    pub best_udp: Option<usize>,
}

/// A run of pixel groups within a line of a field.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Run {
    pub line: usize,
    pub group: usize,
    pub count: usize,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Plan {
    format: VideoFormat,
    line_groups: usize,
    packet_groups: usize,
    field_packets: [usize; 2],
    largest_udp: usize,
    /// Of UDP payload in a frame.
    bytes: usize,
}

/// The fewest groups that fill whole cache lines in the format's usual layouts. Packets of such units are unpacked
/// without reading the frame.
pub(super) fn unit_groups(format: &VideoFormat) -> usize {
    match (format.sampling, format.depth) {
        (Sampling::Yuv422, 10) => 12,
        (Sampling::Yuv422, _) => 64 / gcd(64, format.group().bytes as u64) as usize,
        _ => 4,
    }
}

impl Plan {
    /// With `extensions`, every packet leaves room for the NMOS header extension.
    pub fn new(video: &Video, extensions: bool, fit: Fit) -> Result<Self> {
        let Video {
            format, max_udp, ..
        } = *video;
        format.validate()?;
        let reserved = if extensions { extension::MAX_BYTES } else { 0 };
        let fixed = udp::UDP_HEADER + rtp::HEADER + reserved + SEQUENCE_HIGH;
        let smallest = fixed + MAX_ROWS * ROW_HEADER + 64;
        if !(smallest..=EXTENDED_UDP).contains(&max_udp) {
            refuse!(
                "the UDP size limit is {max_udp}; --max-udp must be {smallest} to {EXTENDED_UDP}"
            );
        }
        let packet_groups = match video.packing {
            Packing::Block => block_groups(&format, max_udp, fixed)?,
            Packing::General => general_groups(
                &format,
                max_udp.min(fit.best_udp.unwrap_or(max_udp)) - fixed,
                fit,
            ),
        };
        Self::check_rate(video)?;
        let line_groups = format.line_groups();
        let mut plan = Self {
            format,
            line_groups,
            packet_groups,
            field_packets: [0; 2],
            largest_udp: 0,
            bytes: 0,
        };
        for field in 0..format.fields() {
            let mut at = Run::default();
            while at.line < format.field_lines(field) {
                let runs = plan.next(field, &mut at);
                let data: usize = runs
                    .iter()
                    .map(|run| ROW_HEADER + run.count * format.group().bytes)
                    .sum();
                plan.largest_udp = plan.largest_udp.max(fixed + data);
                plan.field_packets[field] += 1;
                plan.bytes += rtp::HEADER + SEQUENCE_HIGH + data;
            }
        }
        Ok(plan)
    }

    /// Refuses more packets a second than any link carries.
    pub fn check_rate(
        Video {
            format, max_udp, ..
        }: &Video,
    ) -> Result<()> {
        let packets = format.bits_per_second() / 8.0 / *max_udp.max(&100) as f64;
        if packets > MAX_PACKET_RATE {
            refuse!(
                "{} in packets of {max_udp} bytes is {packets:.0} packets a second, and the limit is {MAX_PACKET_RATE}; raise --max-udp, or lower the rate",
                format.name()
            );
        }
        Ok(())
    }

    /// The runs of the packet that starts at `at`, which moves on to the next packet.
    #[inline]
    pub(super) fn next(&self, field: usize, at: &mut Run) -> ArrayVec<Run, MAX_ROWS> {
        let (mut runs, mut room) = (ArrayVec::new(), self.packet_groups);
        while room > 0 && !runs.is_full() {
            let count = room.min(self.line_groups - at.group);
            runs.push(Run { count, ..*at });
            room -= count;
            at.group += count;
            if at.group == self.line_groups {
                (at.line, at.group) = (at.line + 1, 0);
                if at.line == self.format.field_lines(field) {
                    break;
                }
            }
        }
        runs
    }

    pub fn format(&self) -> &VideoFormat {
        &self.format
    }

    pub fn field_packets(&self, field: usize) -> usize {
        self.field_packets[field]
    }

    /// Packets a frame.
    pub fn packets(&self) -> usize {
        self.field_packets[0] + self.field_packets[1]
    }

    /// The bytes of UDP payload in a packet.
    pub fn mean_payload(&self) -> usize {
        self.bytes.div_ceil(self.packets())
    }

    /// The largest datagram, with its UDP header.
    pub fn largest_udp(&self) -> usize {
        self.largest_udp
    }
}

/// The traffic of one second.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Load {
    /// Packets a second.
    pub packets: f64,
    /// Bytes of UDP payload a second.
    pub bytes: f64,
}

/// The load that a description's video and audio put on one path.
pub fn traffic(description: &Description, fit: Fit) -> Load {
    let mut load = Load::default();

    if let Some(flow) = &description.video
        && let Ok(plan) = Plan::new(&flow.essence, flow.transport.extensions.is_some(), fit)
    {
        let frames = plan.format.rate.as_f64();
        load.packets += plan.packets() as f64 * frames;
        load.bytes += plan.bytes as f64 * frames;
    }

    if let Some(flow) = &description.audio {
        let format = flow.essence.format;
        let samples = flow.essence.packet_samples;
        let packets = f64::from(format.rate) / samples as f64;
        load.packets += packets;
        load.bytes += packets * (rtp::HEADER + samples * format.block_bytes()) as f64;
    }
    load
}

fn block_groups(format: &VideoFormat, max_udp: usize, fixed: usize) -> Result<usize> {
    let (bytes, needed) = (
        format.group().bytes,
        fixed + MAX_ROWS * ROW_HEADER + BLOCK_BYTES,
    );
    if !(needed..=STANDARD_UDP).contains(&max_udp) {
        refuse!(
            "block packing needs --max-udp from {needed} to {STANDARD_UDP}, not {max_udp}; or use --packing general"
        );
    }
    if !BLOCK_BYTES.is_multiple_of(bytes) {
        refuse!(
            "pixel groups of {bytes} bytes do not divide block packing's {BLOCK_BYTES}; use --packing general"
        );
    }
    let line = format.line_groups() * bytes;
    if line * (MAX_ROWS - 1) < BLOCK_BYTES {
        refuse!(
            "rows of {line} bytes are too short for block packing, which needs 630; use --packing general"
        );
    }
    Ok(BLOCK_BYTES / bytes)
}

/// `room` is for the row headers and the data.
fn general_groups(format: &VideoFormat, room: usize, fit: Fit) -> usize {
    let (bytes, line, unit) = (
        format.group().bytes,
        format.line_groups(),
        unit_groups(format),
    );
    let fitting = |headers: usize| (room - headers * ROW_HEADER) / bytes;
    let running = if fitting(2) <= line {
        fitting(2)
    } else {
        fitting(MAX_ROWS).min(MAX_ROWS * line)
    };
    // Packets that divide a line, or hold whole lines, are all of one size.
    let whole_lines = (1..=MAX_ROWS)
        .rev()
        .map(|rows| rows * line)
        .find(|&groups| groups <= fitting(groups / line));
    let even = whole_lines
        .or_else(|| {
            (1..=fitting(1))
                .rev()
                .find(|&groups| line.is_multiple_of(groups))
        })
        .unwrap_or(1);
    let aligned = running - running % unit;
    if even >= aligned.max(running * 15 / 16) || (fit.equal_sizes && even * 5 >= running * 2) {
        even
    } else if aligned * 8 >= running * 7 {
        aligned
    } else {
        running
    }
}
