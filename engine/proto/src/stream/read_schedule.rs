//! The packet read schedule of ST 2110-21: when the standard's model receiver reads each packet.
//!
//! ST 2110-21 does not say when a packet must be sent. It describes a receiver that takes packets
//! out of a small buffer at fixed times, and a sender complies if that buffer never overflows or
//! runs dry, and if its bursts are short. This file computes those times and limits.
//! [`Schedule`](super::Schedule) chooses sending times that meet them, and
//! [`Model`](super::Model) checks a stream against them.
//!
//! Frame `n` starts at `n × TFRAME` after the PTP epoch (§6.2). Its first packet is read TROFFSET
//! later, and each of the others TRS after the one before. The *gapped* schedule of a narrow
//! sender (type N) reads only during the active lines, as SDI would deliver them. The *linear*
//! schedule (types NL and W) spreads the reads over the whole period.
//!
//! ```text
//!                     frame n                                       frame n + 1
//!                     |<----------------- TFRAME ------------------>|
//!                     |<- TROFFSET ->|
//! gapped                             ###############################                ######
//! gapped, two fields                 ###########            ###########             ######
//! linear                             # # # # # # # # # # # # # # # # # # # # # # # ## # #
//!                                    |-| TRS                               (not to scale)
//! ```
//!
//! | the standard's term | meaning | here |
//! |---|---|---|
//! | TFRAME | the frame period | [`ReadSchedule::frame_ns`] |
//! | TROFFSET | from the frame's start to its first read | [`ReadSchedule::offset_ns`] |
//! | TRS | the time between two reads | [`ReadSchedule::spacing_ns`] |
//! | TPR | when one packet is read | [`ReadSchedule::read_ns`] |
//! | RACTIVE | the part of the period that has reads | `LineTiming::active` |
//! | CMAX | the longest burst | [`ReadSchedule::max_burst`] |
//! | VRXFULL | the size of the receiver's buffer | [`ReadSchedule::max_waiting`] |

use crate::media::{Scan, TimeSpan, VideoFormat};
use crate::wire::{STANDARD_UDP, sdp::Pace};

/// The value of MAXUDP in the formulas while the standard UDP size limit applies (§7.1.2).
const NOMINAL_UDP: usize = 1500;
/// The standard's β: how much faster than the mean packet rate the burst model's bucket drains.
const BETA: f64 = 1.10;

/// A part of the frame period, as a number of lines out of a total.
#[derive(Clone, Copy)]
struct Fraction {
    lines: u64,
    total: u64,
}

impl Fraction {
    const WHOLE: Self = Self::new(1, 1);

    const fn new(lines: u64, total: u64) -> Self {
        Self { lines, total }
    }

    fn as_f64(self) -> f64 {
        self.lines as f64 / self.total as f64
    }
}

/// The timing of the SDI raster on which a format's schedule is modelled.
struct LineTiming {
    /// RACTIVE: the active lines, out of all lines.
    active: Fraction,
    /// The default TROFFSET.
    offset: Fraction,
}

impl LineTiming {
    fn of(format: &VideoFormat) -> Self {
        match (format.scan, format.height) {
            (Scan::Progressive, 1080..) => Self {
                active: Fraction::new(1080, 1125),
                offset: Fraction::new(43, 1125),
            },
            (Scan::Progressive, _) => Self {
                active: Fraction::new(1080, 1125),
                offset: Fraction::new(28, 750),
            },
            (_, 576) => Self {
                active: Fraction::new(576, 625),
                offset: Fraction::new(26, 625),
            },
            (_, 480..=487) => Self {
                active: Fraction::new(487, 525),
                offset: Fraction::new(20, 525),
            },
            _ => Self {
                active: Fraction::new(1080, 1125),
                offset: Fraction::new(22, 1125),
            },
        }
    }
}

/// What §7.1 allows one type of sender, in packets.
struct Limits {
    /// CMAX.
    burst: usize,
    /// VRXFULL.
    waiting: usize,
}

impl Limits {
    /// Each limit is the packets of a fixed short time, with a floor for slow streams. `busy` is
    /// the part of the period in which the frame's `packets` are read.
    fn new(
        format: &VideoFormat,
        packets: usize,
        pace: Pace,
        busy: Fraction,
        max_udp: usize,
    ) -> Self {
        // Returns the packets in 1/`divisor` of a second, when they all come within `part` of the
        // period. Several quotients are whole numbers, which floating point would make one too low.
        let packets_per = |divisor: u64, part: Fraction| {
            let numerator = packets as u64 * u64::from(format.rate.num()) * part.total;
            let denominator = divisor * part.lines * u64::from(format.rate.den());
            (numerator / denominator) as usize
        };

        let packet_size = if max_udp > STANDARD_UDP {
            max_udp.max(NOMINAL_UDP)
        } else {
            NOMINAL_UDP
        };
        // Returns how many of our packets take the room of `count` packets of the nominal size.
        let in_room_of = |count: usize| count * NOMINAL_UDP / packet_size;

        match pace {
            Pace::Narrow | Pace::Linear => Self {
                burst: packets_per(43_200, busy).max(4),
                waiting: packets_per(27_000, Fraction::WHOLE).max(in_room_of(8)),
            },
            Pace::Wide => Self {
                burst: packets_per(21_600, Fraction::WHOLE).max(16),
                waiting: packets_per(300, Fraction::WHOLE).max(in_room_of(720)),
            },
        }
    }
}

/// The standard's model of a receiver, for one format and one type of sender.
///
/// Times count from the frame's start. They are nanoseconds in floating point, since TRS is not a
/// whole number of them and is multiplied by thousands.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ReadSchedule {
    /// The packets in a frame, over both fields.
    pub packets: usize,
    /// TFRAME: the frame period.
    pub frame_ns: f64,
    /// TROFFSET: when the first packet is read.
    pub offset_ns: f64,
    /// TRS: the time between two reads.
    pub spacing_ns: f64,
    /// The first packet of the second field, if the schedule pauses between fields.
    second_field: Option<usize>,
    /// Half a line, by which a second field is read later. Some analysers leave it out.
    pub half_line_ns: f64,
    /// CMAX: the most packets in a burst.
    pub max_burst: usize,
    /// VRXFULL: the most packets that may wait to be read.
    pub max_waiting: usize,
}

impl ReadSchedule {
    /// Computes the schedule, with the default TROFFSET, for a sender of the type `pace`.
    ///
    /// `field_packets` holds the packets of the first field and of the second, which is zero for
    /// progressive video. `max_udp` is the stream's UDP size limit.
    pub fn new(
        format: &VideoFormat,
        field_packets: [usize; 2],
        pace: Pace,
        max_udp: usize,
    ) -> Self {
        let [first_field_packets, second_field_packets] = field_packets;
        let packets = first_field_packets + second_field_packets;
        let frame_ns = 1e9 / format.rate.as_f64();
        let timing = LineTiming::of(format);

        let gapped = pace == Pace::Narrow;
        let busy = if gapped {
            timing.active
        } else {
            Fraction::WHOLE
        };
        let limits = Limits::new(format, packets, pace, busy, max_udp);

        let mut schedule = Self {
            packets,
            frame_ns,
            offset_ns: frame_ns * timing.offset.as_f64(),
            spacing_ns: frame_ns * busy.lines as f64 / busy.total as f64 / packets as f64,
            second_field: None,
            half_line_ns: 0.0,
            max_burst: limits.burst,
            max_waiting: limits.waiting,
        };
        if gapped && format.fields() == 2 {
            schedule.second_field = Some(first_field_packets);
            schedule.half_line_ns = frame_ns / timing.active.total as f64 / 2.0;
        }
        schedule
    }

    /// Computes the schedule of an SDI signal with so many `packets` in a frame (ST 2022-8 §6).
    ///
    /// The blanking is sent too, so the reads are always linear, and start as soon as the buffer of
    /// a narrow sender could be full.
    pub fn of_sdi(format: &VideoFormat, packets: usize, pace: Pace) -> Self {
        let of_type = |pace| Self::new(format, [packets, 0], pace, STANDARD_UDP);
        let narrow = of_type(Pace::Linear);
        Self {
            offset_ns: narrow.max_waiting as f64 * narrow.spacing_ns,
            ..if pace == Pace::Wide {
                of_type(pace)
            } else {
                narrow
            }
        }
    }

    /// Returns the same schedule with the TROFFSET that an SDP states as `TROFF`, if it states one.
    pub fn with_offset(self, offset: Option<TimeSpan>) -> Self {
        let offset_ns = offset.map_or(self.offset_ns, |offset| offset.as_nanos() as f64);
        Self { offset_ns, ..self }
    }

    /// Returns TDRAIN: the time in which one packet drains from the burst model's bucket.
    pub fn drain_ns(&self) -> f64 {
        self.frame_ns / (self.packets as f64 * BETA)
    }

    /// Returns the same schedule for a sender that leaves out the half line.
    pub fn without_half_line(self) -> Self {
        Self {
            half_line_ns: 0.0,
            ..self
        }
    }

    /// Returns the first packet of the unbroken series of reads that `packet` is in.
    ///
    /// A frame is one series, or two if the schedule pauses between its fields.
    pub(super) fn series_start(&self, packet: usize) -> usize {
        match self.second_field {
            Some(second_field) if packet >= second_field => second_field,
            _ => 0,
        }
    }

    /// Returns the packet after the last of the series that `packet` is in.
    pub(super) fn series_end(&self, packet: usize) -> usize {
        match self.second_field {
            Some(second_field) if self.series_start(packet) == 0 => second_field,
            _ => self.packets,
        }
    }

    /// Returns TPR: when the packet with this place in the frame is read.
    #[inline]
    pub fn read_ns(&self, packet: usize) -> f64 {
        let start = self.series_start(packet);
        let field_offset_ns = if start > 0 {
            self.frame_ns / 2.0 + self.half_line_ns
        } else {
            0.0
        };
        self.offset_ns + field_offset_ns + (packet - start) as f64 * self.spacing_ns
    }

    /// Returns how many reads ahead of its own a packet is, `time` after the frame's start.
    ///
    /// Rounded up, that is VRX: the packets in the buffer once this one has joined them. Below
    /// zero, the packet is late.
    #[inline]
    pub fn reads_until(&self, packet: usize, time: TimeSpan) -> f64 {
        (self.read_ns(packet) - time.as_nanos() as f64) / self.spacing_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A row of the published table. The limits are for types N, NL and W.
    struct Row {
        format: &'static str,
        field_packets: [usize; 2],
        gapped_spacing_ns: f64,
        offset_ns: f64,
        max_burst: [usize; 3],
        max_waiting: [usize; 3],
    }

    const TABLE: [Row; 4] = [
        Row {
            format: "1080i50",
            field_packets: [2160, 2160],
            gapped_spacing_ns: 8888.889,
            offset_ns: 782_222.0,
            max_burst: [4, 4, 16],
            max_waiting: [8, 8, 720],
        },
        Row {
            format: "1080i59.94",
            field_packets: [2160, 2160],
            gapped_spacing_ns: 7414.815,
            offset_ns: 652_504.0,
            max_burst: [4, 4, 16],
            max_waiting: [8, 8, 720],
        },
        Row {
            format: "1080p59.94",
            field_packets: [4320, 0],
            gapped_spacing_ns: 3707.407,
            offset_ns: 637_674.0,
            max_burst: [6, 5, 16],
            max_waiting: [9, 9, 863],
        },
        Row {
            format: "2160p60",
            field_packets: [17280, 0],
            gapped_spacing_ns: 925.926,
            offset_ns: 637_037.0,
            max_burst: [25, 24, 48],
            max_waiting: [38, 38, 3456],
        },
    ];

    #[test]
    fn limits_match_the_published_table() {
        for row in TABLE {
            let name = row.format;
            let format = name.parse().unwrap();
            let schedules = [Pace::Narrow, Pace::Linear, Pace::Wide]
                .map(|pace| ReadSchedule::new(&format, row.field_packets, pace, STANDARD_UDP));
            let [narrow, ..] = schedules;

            assert!(
                (narrow.spacing_ns - row.gapped_spacing_ns).abs() < 0.001,
                "{name}"
            );
            assert!((narrow.offset_ns - row.offset_ns).abs() < 1.0, "{name}");
            assert_eq!(schedules.map(|reads| reads.max_burst), row.max_burst);
            assert_eq!(schedules.map(|reads| reads.max_waiting), row.max_waiting);
        }
    }
}
