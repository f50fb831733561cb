//! What a test packet carries after its stamp, and the check of it.
//!
//! ```text
//! | stamp, 18 bytes | seal, 4 | pixel groups, if the trial has pictures | noise |
//! ```
//!
//! The seal is a hash of the stamp and the packet's length. The noise is a stretch of one fixed
//! table, from a place that the packet's index chooses. So the receiver knows every byte. A packet
//! that is too short for a seal has noise alone.

use super::cadence::Cadence;
use super::packet::{STAMP_BYTES, TestPacket};
use super::plan::TrialPlan;
use crate::Result;
use crate::media::{Buffer, Layout, VideoFormat};
use crate::pixel::Kernel;
use crate::wire::{EXTENDED_UDP, Gather, Scatter};

const SEAL_BYTES: usize = 4;
/// The places in the table at which a packet's noise may start. It is a prime.
const STARTS: usize = 251;
/// An odd number whose bits are well mixed: 2 to the 64, divided by the golden ratio.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;
/// A trial's pictures take at least this much memory, so that they are not all in the cache.
const LEAST_PICTURE_BYTES: usize = 64 << 20;
/// They take no more than this, unless a picture for each flow does.
const MOST_PICTURE_BYTES: usize = 1 << 30;

static NOISE: [u8; EXTENDED_UDP + STARTS] = {
    let mut table = [0; EXTENDED_UDP + STARTS];
    let mut index = 0;
    while index < table.len() {
        table[index] = mix(mix(index as u64 + 1)) as u8;
        index += 1;
    }
    table
};

const fn mix(value: u64) -> u64 {
    let product = value.wrapping_mul(MIXER);
    product ^ (product >> 32)
}

#[inline]
fn seal(packet: &TestPacket, bytes: usize) -> [u8; SEAL_BYTES] {
    let mut stamp = [0; STAMP_BYTES.next_multiple_of(8)];
    packet.write(&mut stamp);

    let mut hash = bytes as u64;
    for word in stamp.as_chunks().0 {
        hash = mix(hash ^ u64::from_be_bytes(*word));
    }
    (hash as u32).to_be_bytes()
}

/// Writes and checks the packets of one flow.
#[derive(Default)]
pub struct Payload {
    pictures: Option<Pictures>,
}

impl Payload {
    /// Prepares one flow of a trial. If that has pictures, `allocate` is asked for their memory:
    /// so many bytes, so many times.
    pub fn of(
        plan: &TrialPlan,
        flow: usize,
        allocate: impl FnOnce(usize, usize) -> Result<Vec<Buffer>>,
    ) -> Result<Self> {
        let mut payload = Self::default();
        let streams = plan.streams_of(flow);
        if let (Some(format), Cadence::Video { schedule, .. }) = (plan.pixels, plan.traffic.cadence)
            && streams > 0
        {
            let kernel = Kernel::new(&format, Layout::natural(&format))?;
            let fitting = |bytes: usize| bytes / plan.flows / kernel.frame_bytes();
            let wanted = fitting(LEAST_PICTURE_BYTES).max(2 * streams as usize);
            let count = wanted.min(fitting(MOST_PICTURE_BYTES)).max(1);

            let frames = allocate(kernel.frame_bytes(), count)?;
            let packets = schedule.reads.packets as u64;
            payload.pictures = Some(Pictures::new(&format, kernel, frames, streams, packets));
        }
        Ok(payload)
    }

    /// Writes a whole packet of this many bytes.
    #[inline]
    pub fn write(&self, packet: &TestPacket, bytes: usize, mut room: Scatter) {
        packet.write(room.take(STAMP_BYTES));
        let mut left = bytes - STAMP_BYTES;
        if left >= SEAL_BYTES {
            room.take(SEAL_BYTES).copy_from_slice(&seal(packet, bytes));
            left -= SEAL_BYTES;
        }

        if let Some(pictures) = &self.pictures {
            left -= pictures.pack(packet.index, left, &mut room);
        }
        let noise = &NOISE[packet.index as usize % STARTS..];
        room.fill(left, 1, |at, part| {
            part.copy_from_slice(&noise[at..at + part.len()]);
        });
    }

    /// Returns whether `packet` is the stamp that these bytes were sealed with, or `None` if they
    /// are too few to have a seal.
    #[inline]
    pub(super) fn is_sealed(packet: &TestPacket, bytes: &Gather) -> Option<bool> {
        let found = bytes.head().get(STAMP_BYTES..STAMP_BYTES + SEAL_BYTES)?;
        Some(found == seal(packet, bytes.len()))
    }

    /// Returns whether all that follows the seal is as it was sent, and unpacks any pixels.
    #[inline]
    pub(super) fn is_intact(&mut self, packet: &TestPacket, mut bytes: Gather) -> bool {
        bytes.take(STAMP_BYTES);
        bytes.take(SEAL_BYTES);

        let mut is_intact = match &mut self.pictures {
            Some(pictures) => pictures.unpack(packet.index, &mut bytes),
            None => true,
        };
        let noise = &NOISE[packet.index as usize % STARTS..];
        bytes.read(bytes.len(), 1, |at, part| {
            is_intact &= noise.get(at..at + part.len()) == Some(part);
        });
        is_intact
    }
}

/// The frames that one flow's streams are packed from, or unpacked into.
struct Pictures {
    kernel: Kernel,
    frames: Vec<Buffer>,
    /// Every line of every picture is this on the wire, so the check reads little memory.
    line: Vec<u8>,
    lines: usize,
    streams: u64,
    frame_packets: u64,
}

/// Where the pixels of one packet start.
#[derive(Clone, Copy)]
struct Place {
    frame: usize,
    /// The pixel groups of the frame that come before.
    group: usize,
}

/// Some of a packet's bytes, which lie in one line.
struct Run {
    line: usize,
    group: usize,
    bytes: usize,
}

impl Pictures {
    fn new(
        format: &VideoFormat,
        kernel: Kernel,
        mut frames: Vec<Buffer>,
        streams: u64,
        frame_packets: u64,
    ) -> Self {
        let line_bytes = kernel.line_groups() * kernel.group_bytes();
        let mut line: Vec<u8> = NOISE.iter().copied().cycle().take(line_bytes).collect();
        for frame in &mut frames {
            for number in 0..format.lines() {
                kernel.unpack(&line, frame, number, 0);
            }
        }
        Kernel::settle();

        // A last group may reach past the picture, and what is packed there is not the noise.
        kernel.pack(&frames[0], 0, 0, &mut line);
        Self {
            kernel,
            frames,
            line,
            lines: format.lines(),
            streams,
            frame_packets,
        }
    }

    #[inline]
    fn place_of(&self, index: u32) -> Place {
        let stream = u64::from(index) % self.streams;
        let index_in_stream = u64::from(index) / self.streams;
        let picture = index_in_stream / self.frame_packets * self.streams + stream;
        let groups = (self.lines * self.kernel.line_groups()) as u64;

        Place {
            frame: picture as usize % self.frames.len(),
            group: (index_in_stream % self.frame_packets * groups / self.frame_packets) as usize,
        }
    }

    /// Returns the run that starts `done` bytes after `place`, and ends with its line or at `end`.
    #[inline]
    fn run(&self, place: Place, done: usize, end: usize) -> Run {
        let line_groups = self.kernel.line_groups();
        let group = place.group + done / self.kernel.group_bytes();
        let in_line = group % line_groups;
        Run {
            line: group / line_groups % self.lines,
            group: in_line,
            bytes: ((line_groups - in_line) * self.kernel.group_bytes()).min(end - done),
        }
    }

    /// Packs as many whole groups as fit in `most` bytes, and returns their bytes.
    #[inline]
    fn pack(&self, index: u32, most: usize, room: &mut Scatter) -> usize {
        let unit = self.kernel.group_bytes();
        let end = most - most % unit;
        let place = self.place_of(index);

        let mut done = 0;
        while done < end {
            let run = self.run(place, done, end);
            room.fill(run.bytes, unit, |at, wire| {
                if !wire.is_empty() {
                    let frame = &self.frames[place.frame];
                    self.kernel
                        .pack(frame, run.line, run.group + at / unit, wire);
                }
            });
            done += run.bytes;
        }
        end
    }

    /// Unpacks all the whole groups of `bytes`, and returns whether they were the picture's.
    #[inline]
    fn unpack(&mut self, index: u32, bytes: &mut Gather) -> bool {
        let unit = self.kernel.group_bytes();
        let end = bytes.len() - bytes.len() % unit;
        let place = self.place_of(index);

        let mut is_intact = true;
        let mut done = 0;
        while done < end {
            let run = self.run(place, done, end);
            bytes.read(run.bytes, unit, |at, wire| {
                if !wire.is_empty() {
                    is_intact &= self.line[run.group * unit + at..].starts_with(wire);
                    let frame = &mut self.frames[place.frame];
                    self.kernel
                        .unpack(wire, frame, run.line, run.group + at / unit);
                }
            });
            done += run.bytes;
        }
        is_intact
    }
}
