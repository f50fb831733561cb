//! Telling whether the senders on two paths carry one stream, when their SSRCs differ.
//!
//! ST 2022-7 has both copies of a packet share an SSRC. RFC 7198 lets each copy have its own, with
//! the same sequence number, timestamp and payload. A stray sender on the second path has its own
//! SSRC too, and on PTP it even has our timestamps. So a second SSRC is taken only if the SDP pairs
//! it with the first, or if its packets show that it is a copy.
//!
//! For that, each sender keeps a *sample*: the number, timestamp and digest of one of its packets.
//! When the other sender reaches the sample, the two are compared. So the pair is known one skew
//! after both have been heard. Sampling goes on for as long as the SSRCs differ, and a sender whose
//! payload once differs is never taken again.

use crate::media::{TaiTime, TimeSpan};
use crate::wire::rtp;
use std::hash::{DefaultHasher, Hash, Hasher};

/// The least time between two samples of one sender.
const SAMPLE_INTERVAL: TimeSpan = TimeSpan::from_millis(5);
/// No copy comes later than this, so a sample that is older is replaced.
const SAMPLE_LIFETIME: TimeSpan = TimeSpan::from_millis(250);
/// A sender that has not shown itself a copy by then makes room for another on its path.
const TRIAL_TIME: TimeSpan = TimeSpan::from_millis(500);
/// So does one that has been silent for this long.
const SILENCE_TIMEOUT: TimeSpan = TimeSpan::from_millis(100);
/// How much of a payload is compared. That much is in one buffer on every backend.
const DIGEST_BYTES: usize = 1024;
/// A packet is a sample's neighbour if it is within this many packets of it.
const NEAR_PACKETS: u16 = 8;
/// It must also be within this many ticks, which is a frame at 24 Hz and a little more.
const NEAR_TICKS: u32 = 4096;

/// A packet as one path has brought it.
///
/// It is passed by value, so that a lane with one path can keep its packet in registers.
#[derive(Clone, Copy)]
pub struct PacketCopy<'a> {
    /// The RTP header.
    pub header: rtp::Header,
    /// The payload, or as much of it as its first buffer has.
    pub payload: &'a [u8],
}

/// One packet, as it is remembered until the other path brings its copy.
#[derive(Clone, Copy)]
struct Sample {
    sequence: u16,
    timestamp: u32,
    digest: u64,
}

/// What a packet shows, beside the other sender's sample.
enum Evidence {
    /// It is the same packet.
    Copy,
    /// It has the sample's number and timestamp, and another payload.
    OtherPayload,
    /// It has the sample's number, and another timestamp.
    OtherTimestamp,
    /// Its sender has the sample's neighbours and not the sample, as a copy with a loss would.
    Neighbour,
    /// It is from after the sample, which will never be matched.
    Passed,
    /// It is from before the sample.
    NotYet,
}

fn digest(packet: PacketCopy) -> u64 {
    let payload = packet.payload;
    let mut hasher = DefaultHasher::new();
    payload[..payload.len().min(DIGEST_BYTES)].hash(&mut hasher);
    hasher.finish()
}

impl Sample {
    /// `previous` is the sequence number of the packet before, from the same sender.
    fn compare(&self, packet: PacketCopy, previous: Option<u16>) -> Evidence {
        let packets_after = |sequence: u16| sequence.wrapping_sub(self.sequence) as i16;
        let packets = packets_after(packet.header.sequence);
        let ticks = packet.header.timestamp.wrapping_sub(self.timestamp) as i32;

        let is_near = packets.unsigned_abs() <= NEAR_PACKETS && ticks.unsigned_abs() <= NEAR_TICKS;
        let skips_sample =
            previous.is_none_or(|previous| packets_after(previous) < 0 && packets > 0);
        match (packets, ticks) {
            (0, 0) if digest(packet) == self.digest => Evidence::Copy,
            (0, 0) => Evidence::OtherPayload,
            (0, _) if is_near => Evidence::OtherTimestamp,
            _ if is_near && skips_sample => Evidence::Neighbour,
            (_, 1..) | (1.., 0) => Evidence::Passed,
            _ => Evidence::NotYet,
        }
    }
}

/// The sender that is listened to on one path.
struct Sender {
    ssrc: u32,
    first_heard: TaiTime,
    last_heard: TaiTime,
    last_sequence: Option<u16>,
    sample: Option<Sample>,
    sampled_at: TaiTime,
}

impl Sender {
    fn new(ssrc: u32, time: TaiTime) -> Self {
        Self {
            ssrc,
            first_heard: time,
            last_heard: time,
            last_sequence: None,
            sample: None,
            sampled_at: TaiTime::EPOCH,
        }
    }

    fn renew_sample(&mut self, packet: PacketCopy, time: TaiTime) {
        let wait = match self.sample {
            Some(_) => SAMPLE_LIFETIME,
            None => SAMPLE_INTERVAL,
        };
        // The arrival clock may have been stepped either way.
        if self.last_sequence.is_none() || (time - self.sampled_at).abs() >= wait {
            self.sampled_at = time;
            self.sample = Some(Sample {
                sequence: packet.header.sequence,
                timestamp: packet.header.timestamp,
                digest: digest(packet),
            });
        }
    }
}

/// Knows the sender on each of a flow's two paths, and whether they carry one stream.
pub struct Pairing {
    /// The two SSRCs that the SDP pairs.
    declared: Option<[u32; 2]>,
    senders: [Option<Sender>; 2],
    /// The path whose sender is known to carry the stream. The other's is judged against it.
    trusted: usize,
    /// Whether the other path's sender is taken too.
    is_paired: bool,
    /// The last sender whose payload differed.
    refuted: Option<u32>,
}

impl Pairing {
    /// Makes a pairing that takes the `declared` SSRCs for copies from their first packets on.
    pub fn new(declared: Option<[u32; 2]>) -> Self {
        Self {
            declared,
            senders: [None, None],
            trusted: 0,
            is_paired: false,
            refuted: None,
        }
    }

    /// Forgets all senders but this one, which the lane now follows.
    pub fn follow(&mut self, path: usize, ssrc: u32, time: TaiTime) {
        *self = Self::new(self.declared);
        self.senders[path] = Some(Sender::new(ssrc, time));
        self.trusted = path;
    }

    /// Returns whether a sender is known to carry the stream.
    pub fn takes(&self, ssrc: u32) -> bool {
        let is_on = |path: usize| self.ssrc_on(path) == Some(ssrc);
        is_on(self.trusted) || (self.is_paired && is_on(1 - self.trusted))
    }

    fn ssrc_on(&self, path: usize) -> Option<u32> {
        Some(self.senders[path].as_ref()?.ssrc)
    }

    /// Learns from a packet, and returns whether its sender carries the stream.
    #[inline(never)]
    pub fn hear(&mut self, path: usize, packet: PacketCopy, time: TaiTime) -> bool {
        let ssrc = packet.header.ssrc;
        if self.ssrc_on(path) != Some(ssrc) && !self.admit(path, ssrc, time) {
            return false;
        }

        let ssrcs_differ = self.ssrc_on(1 - path) != Some(ssrc);
        if ssrcs_differ {
            self.judge(path, packet);
        }
        if let Some(sender) = &mut self.senders[path] {
            if ssrcs_differ {
                sender.renew_sample(packet, time);
            }
            sender.last_heard = time;
            sender.last_sequence = Some(packet.header.sequence);
        }
        path == self.trusted || self.is_paired
    }

    /// Makes a new sender the one that is listened to on its path, if there is room for it.
    #[cold]
    fn admit(&mut self, path: usize, ssrc: u32, time: TaiTime) -> bool {
        let has_room = match &self.senders[path] {
            None => true,
            Some(sender) if self.is_paired => (time - sender.last_heard).abs() > SILENCE_TIMEOUT,
            // Only the lane may give up the one sender that is known to carry the stream.
            Some(_) if path == self.trusted => false,
            Some(sender) => {
                (time - sender.last_heard).abs() > SILENCE_TIMEOUT
                    || (time - sender.first_heard).abs() > TRIAL_TIME
            }
        };
        let Some(other) = self.ssrc_on(1 - path) else {
            return false;
        };
        if !has_room || self.refuted == Some(ssrc) {
            return false;
        }

        self.senders[path] = Some(Sender::new(ssrc, time));
        self.trusted = 1 - path;
        self.is_paired = ssrc == other
            || self
                .declared
                .is_some_and(|pair| pair.contains(&ssrc) && pair.contains(&other));
        true
    }

    /// Compares a packet with the other path's sample.
    fn judge(&mut self, path: usize, packet: PacketCopy) {
        let previous = self.senders[path]
            .as_ref()
            .and_then(|sender| sender.last_sequence);
        let Some(other) = &mut self.senders[1 - path] else {
            return;
        };
        let Some(sample) = other.sample else {
            return;
        };

        match sample.compare(packet, previous) {
            Evidence::NotYet => {}
            Evidence::Passed => other.sample = None,
            // The sample is kept, since a neighbour from before it may be followed by the proof.
            Evidence::Neighbour => self.is_paired = true,
            Evidence::Copy => {
                other.sample = None;
                self.is_paired = true;
            }
            Evidence::OtherTimestamp => {
                other.sample = None;
                self.is_paired = false;
            }
            Evidence::OtherPayload => {
                other.sample = None;
                self.is_paired = false;
                self.refuted = self.senders[1 - self.trusted]
                    .take()
                    .map(|sender| sender.ssrc);
            }
        }
    }
}
