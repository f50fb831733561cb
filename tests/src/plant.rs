//! A plant in virtual time: a camera, a console and an inserter, each with its own clock and route.
//!
//! The devices build their packets by hand, and share no code with our sender. All that they send
//! says which device sent it and when, so what a receiver delivers can be judged from itself.

use crate::simulation::{START, format};
use grainline_proto::media::{
    AncPacket, AudioFormat, Field, Frame, Rate, TaiTime, TimeSpan, VIDEO_CLOCK,
};
use grainline_proto::wire::sdp::{self, Audio, Description, Flow, Kind, Transport, Video};
use grainline_proto::wire::{Gather, rfc8331, udp::Datagram};
use std::f64::consts::TAU;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

/// The console's channels: a count of samples, a 1 kHz tone, and a count of milliseconds.
pub const AUDIO: AudioFormat = AudioFormat {
    rate: 48_000,
    channels: 3,
    bits: 24,
    order: None,
};
/// The samples in a packet.
pub const PACKET_SAMPLES: i64 = 48;
/// The tone's peak, in a 24-bit sample.
pub const TONE_PEAK: f64 = 4e6;
/// The count of milliseconds starts again here. A larger one would show a resampler's tiny error
/// of gain as an error of time.
pub const MILLISECONDS_WRAP: i64 = 4096;
/// The count of samples has this many bits, and the device's number is above them.
const COUNT_BITS: u32 = 20;
/// The bytes of a picture's two rows of 16 pixels.
const ROW_BYTES: usize = 40;

/// One device, which sends one flow.
#[derive(Debug, Clone)]
pub struct Device {
    /// What it sends.
    pub kind: Kind,
    /// It tells the devices of one kind apart, in their addresses and in all that they send.
    pub number: u8,
    /// The frames a second of the plant's video.
    pub rate: Rate,
    /// How long its packets take to arrive.
    pub delay: TimeSpan,
    /// The most that is added to that at random. Packets stay in order.
    pub jitter: TimeSpan,
    /// How fast its clock runs, in parts a million.
    pub ppm: f64,
    /// What its clock reads when the true one reads zero.
    pub clock_error: TimeSpan,
    /// From this time on, its clock reads this much more.
    pub step: Option<(TimeSpan, TimeSpan)>,
    /// Whether each hundredth packet of audio opens a burst of ST 337 data, in its last channel.
    pub sends_data: bool,
    /// The times, from the start, at which all that it sends is lost.
    pub outage: Range<TimeSpan>,
}

/// A packet that has arrived.
pub struct Arrived {
    /// When it did.
    pub time: TaiTime,
    /// The kind of its flow.
    pub kind: Kind,
    /// The number of its frame, or for audio of the packet itself.
    pub index: i64,
    destination: SocketAddrV4,
    rtp: Vec<u8>,
}

impl Arrived {
    /// It as a receiver takes it.
    pub fn datagram(&self) -> Datagram<'_> {
        Datagram {
            source: Ipv4Addr::new(192, 0, 2, 1),
            destination: self.destination,
            payload: Gather::whole(&self.rtp),
            missing: 0,
        }
    }
}

impl Device {
    /// A device that is locked, prompt and faultless.
    pub fn new(kind: Kind, rate: Rate) -> Self {
        Self {
            kind,
            number: 0,
            rate,
            delay: TimeSpan::ZERO,
            jitter: TimeSpan::ZERO,
            ppm: 0.0,
            clock_error: TimeSpan::ZERO,
            step: None,
            sends_data: false,
            outage: TimeSpan::ZERO..TimeSpan::ZERO,
        }
    }

    fn address(&self) -> SocketAddrV4 {
        let group = Ipv4Addr::new(239, 1, 1, self.number);
        SocketAddrV4::new(group, 5004 + self.kind.port_offset())
    }

    /// The true time, from the start, at which its own clock has counted `elapsed`.
    pub fn true_time(&self, elapsed: TimeSpan) -> TimeSpan {
        TimeSpan::from_secs_f64(elapsed.as_secs_f64() / (1.0 + self.ppm * 1e-6))
    }

    /// The first frame boundary of the epoch's grid after [`START`].
    fn first_frame(&self) -> i64 {
        self.rate.index_at(START) + 1
    }

    /// What arrives of the frames that it sends in `length`, in order.
    pub fn packets(&self, length: TimeSpan, seed: u64) -> impl Iterator<Item = Arrived> + use<> {
        let device = self.clone();
        let frames = self.rate.count_in(length);
        let count = match self.kind {
            Kind::Audio => self.rate.ticks_at(frames, AUDIO.clock()) / PACKET_SAMPLES,
            Kind::Video | Kind::Ancillary => frames,
        };
        let mut random = fastrand::Rng::with_seed(seed);
        let mut latest = TaiTime::EPOCH;

        (0..count).filter_map(move |index| {
            let mut packet = device.packet(index)?;
            packet.time += TimeSpan::from_nanos(random.i64(0..=device.jitter.as_nanos()));
            latest = latest.max(packet.time);
            packet.time = latest;
            Some(packet)
        })
    }

    fn packet(&self, index: i64) -> Option<Arrived> {
        let first = self.first_frame();
        let (clock, ticks, sent) = if self.kind == Kind::Audio {
            let clock = AUDIO.clock();
            let ticks = self.rate.ticks_at(first, clock) + index * PACKET_SAMPLES;
            (clock, ticks, clock.span_of((index + 1) * PACKET_SAMPLES))
        } else {
            let ticks = self.rate.ticks_at(first + index, VIDEO_CLOCK);
            (VIDEO_CLOCK, ticks, self.rate.span_of(index))
        };
        if self.outage.contains(&sent) {
            return None;
        }
        let error = match self.step {
            Some((at, by)) if sent >= at => self.clock_error + by,
            _ => self.clock_error,
        };

        let marker = if self.kind == Kind::Audio { 0 } else { 0x80 };
        let mut rtp = vec![0x80, marker | self.kind.usual_payload_type()];
        rtp.extend((index as u16).to_be_bytes());
        rtp.extend(((ticks + clock.count_in(error)) as u32).to_be_bytes());
        rtp.extend([0, 0, 1, self.number]);
        match self.kind {
            Kind::Video => self.add_picture(index, &mut rtp),
            Kind::Audio => self.add_samples(index, &mut rtp),
            Kind::Ancillary => self.add_caption(index, &mut rtp),
        }

        Some(Arrived {
            time: self.rate.time_of(first) + self.true_time(sent) + self.delay,
            kind: self.kind,
            index,
            destination: self.address(),
            rtp,
        })
    }

    fn label(&self, index: i64) -> [u8; 5] {
        let [a, b, c, d] = (index as u32).to_be_bytes();
        [self.number, a, b, c, d]
    }

    fn add_picture(&self, index: i64, rtp: &mut Vec<u8>) {
        rtp.extend(((index >> 16) as u16).to_be_bytes());
        rtp.extend([0, ROW_BYTES as u8, 0, 0, 0x80, 0]);
        rtp.extend([0, ROW_BYTES as u8, 0, 1, 0, 0]);
        rtp.extend(self.label(index).iter().cycle().take(2 * ROW_BYTES));
    }

    fn add_samples(&self, index: i64, rtp: &mut Vec<u8>) {
        for sample in 0..PACKET_SAMPLES {
            let count = (index * PACKET_SAMPLES + sample) & ((1 << COUNT_BITS) - 1);
            // Each device's tone has a phase of its own.
            let phase = sample as f64 / PACKET_SAMPLES as f64 + f64::from(self.number) / 3.0;
            let mut values = [
                i64::from(self.number + 1) << COUNT_BITS | count,
                (TONE_PEAK * (TAU * phase).sin()) as i64,
                index % MILLISECONDS_WRAP,
            ];
            if self.sends_data && index % 100 == 0 && sample < 4 {
                values[2] = [0, 0, 0x96f872, 0xa54e1f][sample as usize];
            }
            for value in values {
                rtp.extend(&(value as i32).to_be_bytes()[1..]);
            }
        }
    }

    fn add_caption(&self, index: i64, rtp: &mut Vec<u8>) {
        let caption = AncPacket::new(0x61, 1, 9, &self.label(index));
        let mut payload = vec![0; rfc8331::HEADER + rfc8331::packet_bytes(caption.words.len())];
        let high = (index >> 16) as u16;
        rfc8331::write(high, Field::None, [&caption].into_iter(), &mut payload);
        rtp.extend(payload);
    }
}

/// Describes the signal that is made of these devices' flows.
pub fn describe<'a>(devices: impl IntoIterator<Item = &'a Device>) -> Description {
    let mut description = Description::default();
    for device in devices {
        let transport = Transport::to(device.address());
        match device.kind {
            Kind::Video => {
                let essence = Video::of(format(&format!("16x2p{}", device.rate)));
                description.video = Some(Flow { transport, essence });
            }
            Kind::Audio => {
                let essence = Audio::of(AUDIO);
                description.audio = Some(Flow { transport, essence });
            }
            Kind::Ancillary => {
                let essence = sdp::Ancillary { rate: None };
                description.ancillary = Some(Flow { transport, essence });
            }
        }
    }
    description
}

/// What arrives from all of these devices, in order of arrival.
pub fn arrivals(
    devices: &[Device],
    length: TimeSpan,
    seed: u64,
) -> impl Iterator<Item = Arrived> + use<> {
    let mut flows: Vec<_> = (devices.iter().zip(seed..))
        .map(|(device, seed)| device.packets(length, seed).peekable())
        .collect();
    std::iter::from_fn(move || {
        let heads = flows.iter_mut().enumerate();
        let (_, earliest) = heads
            .filter_map(|(index, flow)| Some((flow.peek()?.time, index)))
            .min()?;
        flows[earliest].next()
    })
}

/// Which device sent something, and its number among what that sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label {
    /// The device's number.
    pub device: u8,
    /// The number of the frame or the sample.
    pub index: i64,
}

impl Label {
    fn read(bytes: &[u8]) -> Self {
        Self {
            device: bytes[0],
            index: u32::from_be_bytes([bytes[1], bytes[2], bytes[3], bytes[4]]).into(),
        }
    }

    /// The label of a frame's picture, which must be in pixel groups.
    pub fn of_picture(frame: &Frame) -> Option<Self> {
        Some(Self::read(frame.picture.as_ref()?.bytes()))
    }

    /// The labels of a frame's captions.
    pub fn of_captions(frame: &Frame) -> Vec<Self> {
        let packets = frame.ancillary.iter().flat_map(|data| &data.packets);
        packets
            .map(|packet| Self::read(&packet.data().collect::<Vec<_>>()))
            .collect()
    }

    /// The label of one sample of every channel, unless it is silent or has been altered.
    pub fn of_sample(channels: &[i32]) -> Option<Self> {
        let value = i64::from(channels[0] >> 8);
        let index = value & ((1 << COUNT_BITS) - 1);
        let device = u8::try_from((value >> COUNT_BITS) - 1).ok()?;
        let phase = (index % PACKET_SAMPLES) as f64 / PACKET_SAMPLES as f64;
        let tone = (TONE_PEAK * (TAU * (phase + f64::from(device) / 3.0)).sin()) as i32;
        let is_exact = channels[1] >> 8 == tone
            && i64::from(channels[2] >> 8) == index / PACKET_SAMPLES % MILLISECONDS_WRAP;
        is_exact.then_some(Self { device, index })
    }
}
