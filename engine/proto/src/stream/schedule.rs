//! ST 2110-21: when a receiver reads each packet, and so when we send it.

use crate::media::{Scan, TimeSpan, VideoFormat};
use crate::wire::{STANDARD_UDP, sdp::Pace};

/// The standard's model of a receiver, for one format and sender type. Times count from the frame's start.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ReadSchedule {
    /// Packets a frame, over both fields.
    pub packets: usize,
    pub frame_ns: f64,
    /// TROFFSET: when the first packet is read.
    pub offset_ns: f64,
    /// TRS: the time between two reads.
    pub spacing_ns: f64,
    /// Where the second field starts, if the schedule pauses between fields.
    second_field: Option<usize>,
    /// Half a line, by which a second field is read later. Some analysers leave it out.
    pub half_line_ns: f64,
    /// CMAX: the longest burst.
    pub max_burst: usize,
    /// VRXFULL: the most packets that may wait to be read.
    pub max_waiting: usize,
}

impl ReadSchedule {
    pub fn new(
        format: &VideoFormat,
        field_packets: [usize; 2],
        pace: Pace,
        max_udp: usize,
    ) -> Self {
        // Active lines, total lines, and TROFFSET as a part of the frame.
        let (active, total, offset): (u64, u64, f64) = match (format.scan, format.height) {
            (Scan::Progressive, 1080..) => (1080, 1125, 43.0 / 1125.0),
            (Scan::Progressive, _) => (1080, 1125, 28.0 / 750.0),
            (_, 576) => (576, 625, 26.0 / 625.0),
            (_, 480..=487) => (487, 525, 20.0 / 525.0),
            _ => (1080, 1125, 22.0 / 1125.0),
        };
        let packets = field_packets[0] + field_packets[1];
        let (frame_ns, gapped) = (1e9 / format.rate.as_f64(), pace == Pace::Narrow);
        let (busy, whole) = if gapped { (active, total) } else { (1, 1) };
        // Several quotients are whole numbers, which floating point would make one too low.
        let per = |divisor: u64, scale: u64| {
            (packets as u64 * u64::from(format.rate.num()) * scale
                / (divisor * u64::from(format.rate.den()))) as usize
        };
        let size = if max_udp > STANDARD_UDP {
            max_udp.max(1500)
        } else {
            1500
        };
        let (max_burst, max_waiting) = match pace {
            Pace::Narrow | Pace::Linear => (
                per(43_200 * busy, whole).max(4),
                per(27_000, 1).max(1500 * 8 / size),
            ),
            Pace::Wide => (per(21_600, 1).max(16), per(300, 1).max(1500 * 720 / size)),
        };
        let second_field = (gapped && format.fields() == 2).then_some(field_packets[0]);
        Self {
            packets,
            frame_ns,
            offset_ns: frame_ns * offset,
            spacing_ns: frame_ns * busy as f64 / whole as f64 / packets as f64,
            second_field,
            half_line_ns: second_field.map_or(0.0, |_| frame_ns / total as f64 / 2.0),
            max_burst,
            max_waiting,
        }
    }

    /// The first packet of the unbroken series of reads that `packet` is in.
    fn series_start(&self, packet: usize) -> usize {
        self.second_field
            .filter(|&start| packet >= start)
            .unwrap_or(0)
    }

    /// How many reads ahead of its own a packet is at this time. Rounded up, that is VRX. Below zero it is late.
    #[inline]
    pub fn reads_until(&self, packet: usize, time: TimeSpan) -> f64 {
        (self.read_ns(packet) - time.as_nanos() as f64) / self.spacing_ns
    }

    /// The same schedule, for a sender that leaves out the half line.
    pub fn without_half_line(self) -> Self {
        Self {
            half_line_ns: 0.0,
            ..self
        }
    }

    /// TPR: when a packet is read.
    #[inline]
    pub fn read_ns(&self, packet: usize) -> f64 {
        let start = self.series_start(packet);
        let pause = if start > 0 {
            self.frame_ns / 2.0 + self.half_line_ns
        } else {
            0.0
        };
        self.offset_ns + pause + (packet - start) as f64 * self.spacing_ns
    }
}

/// When one batch of packets leaves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Release {
    /// The time from the frame's start at which the batch is due.
    pub offset: TimeSpan,
    /// The place in the frame of the first packet of the next batch.
    pub batch_end: usize,
}

/// When we release packets: in the largest batches that the sender type allows, each as early as it may go, which
/// leaves the most room for the host's delays.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Schedule {
    pub reads: ReadSchedule,
    pub batch: usize,
    /// How long before its first read a batch leaves, in the first field and the second.
    lead_ns: [f64; 2],
}

impl Schedule {
    pub fn new(reads: ReadSchedule) -> Self {
        // A second field goes half a line early, so that it passes with or without that term.
        let window = reads.max_waiting as f64 - reads.half_line_ns / reads.spacing_ns;
        let batch = reads.max_burst.min((window - 1.0) as usize).max(1);
        let lead_ns = (window - batch as f64).max(0.5) * reads.spacing_ns;
        // Half the offset is kept, so that no packet leaves before its own timestamp.
        let lead_ns = lead_ns.min(reads.offset_ns / 2.0);
        // Where the buffer is too small for both readings, the standard's own wins.
        let earliest = ((reads.max_waiting - batch) as f64 + 0.9) * reads.spacing_ns;
        Self {
            reads,
            batch,
            lead_ns: [lead_ns, earliest.min(lead_ns + reads.half_line_ns)],
        }
    }

    /// When `packet` is released, from the frame's start, and the first packet of the next batch.
    pub fn release(&self, packet: usize) -> Release {
        let start = self.reads.series_start(packet);
        let first = packet - (packet - start) % self.batch;
        let early = self.lead_ns[usize::from(start > 0)];
        let end = self
            .reads
            .second_field
            .filter(|_| start == 0)
            .unwrap_or(self.reads.packets);
        Release {
            offset: TimeSpan::from_nanos((self.reads.read_ns(first) - early) as i64),
            batch_end: end.min(first + self.batch),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_match_the_published_table() {
        for (name, fields, spacing, offset, bursts, waiting) in [
            (
                "1080i50",
                [2160, 2160],
                8888.889,
                782_222.0,
                [4, 4, 16],
                [8, 8, 720],
            ),
            (
                "1080i59.94",
                [2160, 2160],
                7414.815,
                652_504.0,
                [4, 4, 16],
                [8, 8, 720],
            ),
            (
                "1080p59.94",
                [4320, 0],
                3707.407,
                637_674.0,
                [6, 5, 16],
                [9, 9, 863],
            ),
            (
                "2160p60",
                [17280, 0],
                925.926,
                637_037.0,
                [25, 24, 48],
                [38, 38, 3456],
            ),
        ] {
            let of = |pace| ReadSchedule::new(&name.parse().unwrap(), fields, pace, STANDARD_UDP);
            let all = [Pace::Narrow, Pace::Linear, Pace::Wide].map(of);
            assert!(
                (all[0].spacing_ns - spacing).abs() < 0.001
                    && (all[0].offset_ns - offset).abs() < 1.0,
                "{name}"
            );
            assert_eq!(
                (
                    all.map(|reads| reads.max_burst),
                    all.map(|reads| reads.max_waiting)
                ),
                (bursts, waiting)
            );
        }
    }
}
