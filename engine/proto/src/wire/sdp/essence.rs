//! What a flow's packets hold: video, audio or ancillary data.

use super::sdi::Sdi;
use crate::media::{AudioFormat, ChannelGroup, Rate, Scan, TimeSpan, VideoFormat};
use crate::wire::rtp;
use crate::wire::udp::{STANDARD_UDP, UDP_HEADER};
use crate::{Result, refuse};

/// The most audio in one packet. ST 2110-30 allows only the standard UDP size.
pub(super) const MAX_AUDIO_BYTES: usize = STANDARD_UDP - UDP_HEADER - rtp::HEADER;
/// The most samples, of all channels, in a 1 ms packet of level A or AX of ST 2110-30.
const LEVEL_A_SAMPLES: usize = 8 * 48;

/// The packet times of ST 2110-31, longest first.
const AES3_PACKETS: [Aes3Packet; 3] = [
    Aes3Packet {
        samples: 48,
        ptime: "1",
        ptime_at_44_1_khz: "1.09",
    },
    Aes3Packet {
        samples: 6,
        ptime: "0.12",
        ptime_at_44_1_khz: "0.14",
    },
    Aes3Packet {
        samples: 4,
        ptime: "0.08",
        ptime_at_44_1_khz: "0.09",
    },
];

/// One packet time of ST 2110-31, and how an SDP writes it.
struct Aes3Packet {
    /// The samples of each channel at 44.1 or 48 kHz.
    samples: usize,
    ptime: &'static str,
    ptime_at_44_1_khz: &'static str,
}

impl Aes3Packet {
    fn samples_at(&self, rate: u32) -> usize {
        self.samples * rate.div_ceil(48_000) as usize
    }
}

/// The packing modes of ST 2110-20.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    /// Any number of whole pixel groups in a packet.
    General,
    /// 1260 bytes of data in every packet.
    Block,
}

/// The sender types of ST 2110-21.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Type N: evenly spaced packets, with a gap where SDI has its vertical blanking.
    Narrow,
    /// Type NL: evenly spaced packets through the whole frame period.
    Linear,
    /// Type W: the linear schedule, with room for larger bursts.
    Wide,
}

impl Pace {
    /// Every sender type.
    pub const ALL: [Pace; 3] = [Self::Narrow, Self::Linear, Self::Wide];

    /// The word for it in settings and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Narrow => "narrow",
            Self::Linear => "linear",
            Self::Wide => "wide",
        }
    }
}

/// The essence of a video flow (ST 2110-20), or of a whole SDI signal (ST 2022-6).
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Video {
    /// The format of the pictures.
    pub format: VideoFormat,
    /// False if the description has no frame rate, which must then be found from the timestamps.
    /// Of an SDI signal the whole format is then unknown.
    pub rate_known: bool,
    /// How pixel groups are divided among packets.
    pub packing: Packing,
    /// The declared sender type, or `None` for an unpaced sender.
    pub pace: Option<Pace>,
    /// The largest UDP datagram, with its header.
    pub max_udp: usize,
    /// `TROFF`, the time from a frame's start until its first packet is read, if it is not the
    /// default.
    pub read_offset: Option<TimeSpan>,
    /// `TSDELAY`, the time from a frame's timestamp until its first packet leaves, for a sender that
    /// makes its own timestamps and knows that.
    pub send_delay: Option<TimeSpan>,
    /// Set if the flow is an SDI signal.
    pub sdi: Option<Sdi>,
}

impl Video {
    /// Video with the defaults of ST 2110: general packing, narrow pacing and the standard size.
    pub fn of(format: VideoFormat) -> Self {
        Self {
            format,
            rate_known: true,
            packing: Packing::General,
            pace: Some(Pace::Narrow),
            max_udp: STANDARD_UDP,
            read_offset: None,
            send_delay: None,
            sdi: None,
        }
    }

    /// An SDI signal with the defaults of ST 2022-8.
    pub fn of_sdi(format: VideoFormat, sdi: Sdi) -> Self {
        Self {
            pace: Some(Pace::Linear),
            sdi: Some(sdi),
            ..Self::of(format)
        }
    }

    /// An SDI signal that has yet to show its format. A light one stands in, which fits any link.
    pub fn of_unknown_sdi() -> Self {
        let format = VideoFormat::new(720, 576, Scan::Interlaced, Rate::whole(25));
        Self {
            rate_known: false,
            ..Self::of_sdi(format, Sdi::default())
        }
    }
}

/// The essence of an audio flow (ST 2110-30 or -31).
#[derive(Debug, Clone, PartialEq)]
pub struct Audio {
    /// The format of the samples.
    pub format: AudioFormat,
    /// Samples of each channel in a packet.
    pub packet_samples: usize,
    /// The groups of ST 2110-30, such as `51,ST`.
    pub channel_order: Option<String>,
}

impl Audio {
    /// Audio in packets of 1 ms where level A or AX of ST 2110-30 allows, and otherwise of 125 µs
    /// or what fits. AES3 has the longest packets of ST 2110-31 that fit.
    pub fn of(format: AudioFormat) -> Self {
        let per_millisecond = format.rate as usize / 1000;
        let packet_samples = if !format.is_pcm() {
            let [long, short, shortest] = AES3_PACKETS.map(|packet| packet.samples_at(format.rate));
            let fits = |samples: &usize| samples * format.block_bytes() <= MAX_AUDIO_BYTES;
            [long, short].into_iter().find(fits).unwrap_or(shortest)
        } else if format.channels * per_millisecond <= LEVEL_A_SAMPLES {
            per_millisecond
        } else {
            per_millisecond
                .div_ceil(8)
                .min(MAX_AUDIO_BYTES / format.block_bytes())
        };
        Self {
            format,
            packet_samples,
            channel_order: format.order.map(|order| order.to_string()),
        }
    }

    /// Puts this much audio in each packet, to the nearest sample. AES3 takes only a time that is
    /// within an eighth of one of its own.
    pub fn set_packet_time(&mut self, time: TimeSpan) -> Result<()> {
        let clock = self.format.clock();
        let nearest = clock.count_in(time + clock.period() / 2).max(1) as usize;
        if self.format.is_pcm() {
            self.packet_samples = nearest;
            return Ok(());
        }

        let allowed = AES3_PACKETS.map(|packet| packet.samples_at(self.format.rate));
        let is_near = |samples: &usize| samples.abs_diff(nearest) <= samples / 8;
        let Some(samples) = allowed.into_iter().find(is_near) else {
            refuse!(
                "`packet_time` is {} µs, which ST 2110-31 does not have; for AES3 choose 1ms, \
                 125us or 83us",
                time.as_micros_f64()
            );
        };
        self.packet_samples = samples;
        Ok(())
    }

    /// The value of `a=ptime`, if this is AES3 in packets that ST 2110-31 allows.
    pub(super) fn aes3_ptime(&self) -> Option<&'static str> {
        if self.format.is_pcm() {
            return None;
        }
        let packet = AES3_PACKETS
            .iter()
            .find(|packet| packet.samples_at(self.format.rate) == self.packet_samples)?;
        Some(match self.format.rate {
            44_100 => packet.ptime_at_44_1_khz,
            _ => packet.ptime,
        })
    }

    /// Takes groups such as `51,ST`, which may cover no more channels than there are.
    pub fn set_order(&mut self, order: &str) -> Result<()> {
        let list = order
            .trim_start_matches("SMPTE2110.")
            .trim_matches(['(', ')']);

        let mut names = Vec::new();
        let mut covered = 0;
        for word in list.split(',') {
            let group: ChannelGroup = word.parse()?;
            if group == ChannelGroup::AES3 && self.format.is_pcm() {
                refuse!(
                    "the channel group AES3 is for ST 2110-31, and the sound is {}; add \
                     `audio_encoding = aes3`, or choose another group",
                    self.format
                );
            }
            names.push(group.to_string());
            covered += group.channels();
        }

        if covered > self.format.channels {
            refuse!(
                "the channel order {order:?} needs {covered} channels, and the sound has {}",
                self.format.channels
            );
        }
        self.channel_order = Some(names.join(","));
        Ok(())
    }
}

/// The essence of an ancillary data flow (ST 2110-40).
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ancillary {
    /// The frame rate, which older descriptions do not state.
    pub rate: Option<Rate>,
}
