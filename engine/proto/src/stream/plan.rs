//! How a frame of video is cut into packets (RFC 4175, ST 2110-20 §6.3).
//!
//! The unit of video is the pixel group: the fewest pixels whose samples end on a byte. Every
//! packet takes the same number of groups, in raster order. When a line ends, the packet goes on
//! in the next under another row header, up to the three that ST 2110-20 allows. A packet never
//! mixes fields, so the last of a field may be short.
//!
//! ```text
//! line 0   |    packet 0    |    packet 1    | packet 2 ...
//! line 1   ... 2 |    packet 3    |    packet 4    | 5 ...
//! ```
//!
//! Block packing fixes the number of groups. General packing leaves it to us, and
//! `general_groups` chooses the one that is cheapest to send and receive.

use crate::media::{Sampling, VideoFormat, gcd};
use crate::sdi::Raster;
use crate::wire::rfc4175::{BLOCK_BYTES, MAX_ROWS, ROW_HEADER, SEQUENCE_HIGH};
use crate::wire::sdp::{Packing, Sdi, Video};
use crate::wire::{EXTENDED_UDP, STANDARD_UDP, extension, rtp, st2022_5, st2022_6, udp};
use crate::{Result, refuse};
use arrayvec::ArrayVec;

/// The most packets a second, which is more than 400 GbE carries at the standard size.
const MAX_PACKET_RATE: f64 = 40e6;
/// The least room for pixels that a UDP size limit must leave, in bytes.
const MIN_DATA_BYTES: usize = 64;
/// When a packet rate is estimated, a smaller UDP size limit counts as this.
const MIN_ESTIMATED_UDP: usize = 100;
const CACHE_LINE: usize = 64;

/// The packet sizes that a backend sends fastest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Fit {
    /// Runs of equal packets cost far less than mixed ones, as with UDP segmentation offload.
    pub equal_sizes: bool,
    /// A datagram above this size costs more than its extra bytes save.
    pub best_udp: Option<usize>,
}

/// A place in a field, at which a packet starts.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Cursor {
    line: usize,
    group: usize,
}

/// A run of pixel groups within a line. Each run in a packet has its own row header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Run {
    /// The line, counted within its field.
    pub line: usize,
    /// The first group, counted within the line.
    pub group: usize,
    /// The number of groups.
    pub count: usize,
}

/// The runs of one packet.
pub(super) type Runs = ArrayVec<Run, MAX_ROWS>;

/// How every frame of one video flow is cut into packets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Plan {
    format: VideoFormat,
    /// The pixel groups in a line.
    line_groups: usize,
    /// The pixel groups in a full packet.
    packet_groups: usize,
    /// The packets of the first field and of the second.
    field_packets: [usize; 2],
    largest_udp: usize,
    /// The bytes of UDP payload in a frame, without header extensions.
    frame_payload: usize,
}

impl Plan {
    /// Plans a flow, or says which setting makes it impossible.
    ///
    /// With `extensions`, every packet leaves room for the NMOS header extension.
    pub fn new(video: &Video, extensions: bool, fit: Fit) -> Result<Self> {
        let format = video.format;
        let max_udp = video.max_udp;
        format.validate()?;
        if let Some(sdi) = video.sdi {
            return Self::of_sdi(format, sdi, extensions);
        }

        let extension_bytes = if extensions { extension::MAX_BYTES } else { 0 };
        let overhead = udp::UDP_HEADER + rtp::HEADER + extension_bytes + SEQUENCE_HIGH;
        let smallest = overhead + MAX_ROWS * ROW_HEADER + MIN_DATA_BYTES;
        if !(smallest..=EXTENDED_UDP).contains(&max_udp) {
            refuse!(
                "the UDP size limit is {max_udp}; `max_udp` must be {smallest} to {EXTENDED_UDP}"
            );
        }

        let packet_groups = match video.packing {
            Packing::Block => block_groups(&format, max_udp, overhead)?,
            Packing::General => {
                let size = max_udp.min(fit.best_udp.unwrap_or(max_udp));
                general_groups(&format, size - overhead, fit)
            }
        };
        Self::check_rate(video)?;

        let mut plan = Self {
            format,
            line_groups: format.line_groups(),
            packet_groups,
            field_packets: [0; 2],
            largest_udp: 0,
            frame_payload: 0,
        };
        plan.count_packets(overhead);
        Ok(plan)
    }

    /// The plan of ST 2022-6, which leaves nothing to choose. It is not cut by [`Plan::next_packet`].
    fn of_sdi(format: VideoFormat, sdi: Sdi, extensions: bool) -> Result<Self> {
        let raster = Raster::of(&format)?;
        if extensions {
            refuse!("ST 2022-6 allows no RTP header extension; leave out `nmos_extensions`");
        }

        let packets = st2022_6::packets_in(&raster);
        let packet_bytes = rtp::HEADER + st2022_6::HEADER + st2022_6::MEDIA_BYTES;
        let mut largest_udp = udp::UDP_HEADER + packet_bytes;
        if let Some(matrix) = sdi.fec {
            matrix.check(&raster)?;
            largest_udp += st2022_5::HEADER;
        }

        Ok(Self {
            format,
            line_groups: format.line_groups(),
            packet_groups: 0,
            field_packets: [packets, 0],
            largest_udp,
            frame_payload: packets * packet_bytes,
        })
    }

    /// Cuts one frame, to learn the number of its packets and their sizes.
    fn count_packets(&mut self, overhead: usize) {
        let group_bytes = self.format.group().bytes;
        for field in 0..self.format.fields() {
            let mut cursor = Cursor::default();
            while cursor.line < self.format.field_lines(field) {
                let runs = self.next_packet(field, &mut cursor);
                let bytes = bytes_of(&runs, group_bytes);

                self.field_packets[field] += 1;
                self.largest_udp = self.largest_udp.max(overhead + bytes);
                self.frame_payload += rtp::HEADER + SEQUENCE_HIGH + bytes;
            }
        }
    }

    /// Refuses a flow of more packets a second than any link carries.
    pub fn check_rate(video: &Video) -> Result<()> {
        let max_udp = video.max_udp;
        let bytes_per_second = video.format.bits_per_second() / 8.0;
        let packets = bytes_per_second / max_udp.max(MIN_ESTIMATED_UDP) as f64;
        if packets > MAX_PACKET_RATE {
            refuse!(
                "{} in packets of {max_udp} bytes is {packets:.0} packets a second, \
                 and the limit is {MAX_PACKET_RATE}; raise `max_udp`, or lower the rate",
                video.format.name()
            );
        }
        Ok(())
    }

    /// Returns the runs of the packet that starts at `cursor`, and moves that to the next packet.
    #[inline]
    pub(super) fn next_packet(&self, field: usize, cursor: &mut Cursor) -> Runs {
        let mut runs = Runs::new();
        let mut room = self.packet_groups;

        while room > 0 && !runs.is_full() {
            let count = room.min(self.line_groups - cursor.group);
            runs.push(Run {
                line: cursor.line,
                group: cursor.group,
                count,
            });
            room -= count;

            cursor.group += count;
            if cursor.group == self.line_groups {
                cursor.line += 1;
                cursor.group = 0;
                if cursor.line == self.format.field_lines(field) {
                    break;
                }
            }
        }
        runs
    }

    /// Returns the format that the plan is for.
    pub fn format(&self) -> &VideoFormat {
        &self.format
    }

    /// Returns the packets in field 0 or field 1. Progressive video has none in field 1.
    pub fn field_packets(&self, field: usize) -> usize {
        self.field_packets[field]
    }

    /// Returns the packets in a frame.
    pub fn packets(&self) -> usize {
        self.field_packets[0] + self.field_packets[1]
    }

    /// Returns the bytes of UDP payload in a frame.
    pub(super) fn frame_payload(&self) -> usize {
        self.frame_payload
    }

    /// Returns the mean bytes of UDP payload in a packet, rounded up.
    pub fn mean_payload(&self) -> usize {
        self.frame_payload.div_ceil(self.packets())
    }

    /// Returns the size of the largest datagram, with its UDP header.
    pub fn largest_udp(&self) -> usize {
        self.largest_udp
    }
}

/// Returns the bytes that runs take in a packet, with their row headers.
#[inline]
pub(super) fn bytes_of(runs: &[Run], group_bytes: usize) -> usize {
    runs.iter()
        .map(|run| ROW_HEADER + run.count * group_bytes)
        .sum()
}

/// Returns the fewest groups that fill whole cache lines in the format's usual memory layouts.
///
/// A packet of whole units is unpacked without reading the frame.
pub(super) fn unit_groups(format: &VideoFormat) -> usize {
    match (format.sampling, format.depth) {
        // In v210, 24 pixels take 64 bytes.
        (Sampling::Yuv422, 10) => 12,
        (Sampling::Yuv422, _) => {
            CACHE_LINE / gcd(CACHE_LINE as u64, format.group().bytes as u64) as usize
        }
        _ => 4,
    }
}

/// Returns the groups in a packet of block packing (ST 2110-20 §6.3.3), if the flow allows that.
fn block_groups(format: &VideoFormat, max_udp: usize, overhead: usize) -> Result<usize> {
    let needed = overhead + MAX_ROWS * ROW_HEADER + BLOCK_BYTES;
    if !(needed..=STANDARD_UDP).contains(&max_udp) {
        refuse!(
            "block packing needs `max_udp` from {needed} to {STANDARD_UDP}, not {max_udp}; \
             or use `packing = general`"
        );
    }

    let group_bytes = format.group().bytes;
    if !BLOCK_BYTES.is_multiple_of(group_bytes) {
        refuse!(
            "pixel groups of {group_bytes} bytes do not divide block packing's {BLOCK_BYTES}; \
             use `packing = general`"
        );
    }

    // A packet that starts at the very end of a line must be full after two more.
    let line_bytes = format.line_groups() * group_bytes;
    if line_bytes * (MAX_ROWS - 1) < BLOCK_BYTES {
        refuse!(
            "rows of {line_bytes} bytes are too short for block packing, which needs 630; \
             use `packing = general`"
        );
    }
    Ok(BLOCK_BYTES / group_bytes)
}

/// Chooses the groups in a packet of general packing. `room` is for row headers and pixels.
///
/// There are three candidates. The *fullest* packets run on across lines, and are the fewest.
/// *Aligned* packets are those cut back to whole [units](unit_groups), which unpack faster. *Even*
/// packets divide a line or hold whole lines, so they are all of one size. We prefer even packets,
/// and then aligned ones, unless they waste too much of the room.
fn general_groups(format: &VideoFormat, room: usize, fit: Fit) -> usize {
    let group_bytes = format.group().bytes;
    let line = format.line_groups();
    let groups_after = |row_headers: usize| (room - row_headers * ROW_HEADER) / group_bytes;

    // A packet that is no longer than a line touches two lines at most.
    let fullest = if groups_after(2) <= line {
        groups_after(2)
    } else {
        groups_after(MAX_ROWS).min(MAX_ROWS * line)
    };
    let aligned = fullest - fullest % unit_groups(format);

    let whole_lines = (1..=MAX_ROWS)
        .rev()
        .find(|&lines| lines * line <= groups_after(lines));
    let even = match whole_lines {
        Some(lines) => lines * line,
        None => (1..=groups_after(1))
            .rev()
            .find(|&groups| line.is_multiple_of(groups))
            .unwrap_or(1),
    };

    let even_wastes_little = even >= aligned.max(fullest * 15 / 16);
    // Where equal sizes are much cheaper to send, they pay even when two fifths full.
    let even_pays_anyway = fit.equal_sizes && even * 5 >= fullest * 2;
    let aligned_wastes_little = aligned * 8 >= fullest * 7;

    if even_wastes_little || even_pays_anyway {
        even
    } else if aligned_wastes_little {
        aligned
    } else {
        fullest
    }
}
