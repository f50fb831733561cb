//! A sender, a faulty network and a receiver, all chosen by a seed.
//!
//! What the receiver owes is worked out from the packets that arrived and from when they did.
//! `GRAINLINE_SEEDS=N` runs N seeds, and `GRAINLINE_SEEDS=A..B` runs just those.

use crate::{allocation::calls, timing::timestamp};
use grainline_net::memory;
use grainline_net::port::{Faults, Packet};
use grainline_proto::media::{
    AncPacket, Frame, Layout, Rate, SampleFormat, Sampling, Scan, TaiTime, TimeSpan, VideoFormat,
};
use grainline_proto::stream::{ReceiveCounters, Receiver};
use grainline_proto::wire::sdp::{Description, Kind};
use grainline_tests::simulation::{doubled, pixels, send_paths, steady, whole_signal};
use std::collections::{BTreeSet, HashMap};
use std::panic::AssertUnwindSafe;

const FRAMES: usize = 12;
/// How long a frame that has ended waits for its reordered packets.
const REORDER_WINDOW: TimeSpan = TimeSpan::from_millis(5);
/// A path that loses nothing, and has no more jitter than this, must deliver everything.
const HARMLESS_JITTER: TimeSpan = TimeSpan::from_micros(50);

/// What is sent.
struct Stream {
    description: Description,
    frames: Vec<Frame>,
    layout: Layout,
    rate: Rate,
    channels: usize,
}

impl Stream {
    fn random(random: &mut fastrand::Rng) -> Self {
        let layout = random.choice(Layout::all().collect::<Vec<_>>()).unwrap();
        let SampleFormat { sampling, depth } = layout.sample_format().unwrap_or(SampleFormat {
            sampling: Sampling::Yuv422,
            depth: 12,
        });
        let scan = if sampling == Sampling::Yuv420 {
            Scan::Progressive
        } else {
            let scans = [Scan::Progressive, Scan::Interlaced, Scan::Segmented];
            random.choice(scans).unwrap()
        };
        let width = random.u32(1..500);
        let height = 2 * random.u32(2..20);
        let rate = random.choice(Rate::STANDARD).unwrap();
        let format = VideoFormat {
            sampling,
            depth,
            ..VideoFormat::new(width, height, scan, rate)
        };

        let channels = random.usize(1..=8);
        let (mut description, frames) = whole_signal(format, layout, channels, FRAMES as u64);
        description.video.as_mut().unwrap().essence.max_udp = random.usize(300..2000);
        if random.bool() {
            description = doubled(description);
        }
        Self {
            description,
            frames,
            layout,
            rate,
            channels,
        }
    }

    /// So many ticks of the 90 kHz clock, in frame periods.
    fn periods_in(&self, ticks: u32) -> f64 {
        f64::from(ticks as i32) * self.rate.as_f64() / 90_000.0
    }

    /// The frame of a packet that is stamped so long after the first. A second field, which is
    /// half a period on, counts with its first.
    fn frames_in(&self, ticks: u32) -> usize {
        (self.periods_in(ticks) + 0.25) as usize
    }
}

/// What one path did with its packets.
struct Path {
    arrived: Vec<Packet>,
    is_harmless: bool,
}

/// Applies loss, duplication, delay, reordering and perhaps an outage.
fn through_faults(random: &mut fastrand::Rng, mut packets: Vec<Packet>) -> Path {
    let start = random.usize(..=packets.len());
    let outage = random.usize(..=(packets.len() - start) / 2) * usize::from(random.bool());
    packets.drain(start..start + outage);

    let loss = random.choice([0.0, 0.001, 0.02, 0.3]).unwrap();
    let jitter = TimeSpan::from_micros(random.choice([0, 50, 3_000, 25_000]).unwrap());
    let faults = Faults {
        seed: random.u64(..),
        loss,
        duplication: random.f64() / 10.0,
        delay: TimeSpan::from_nanos(random.i64(0..12_000_000)),
        jitter,
    };
    Path {
        arrived: faults.apply(&packets),
        is_harmless: outage == 0
            && (packets.is_empty() || loss == 0.0 && jitter <= HARMLESS_JITTER),
    }
}

fn is_of(packet: &Packet, kind: Kind) -> bool {
    packet.datagram().unwrap().destination.port() == 5004 + kind.port_offset()
}

fn sequence(packet: &Packet) -> u16 {
    u16::from_be_bytes([packet.payload()[2], packet.payload()[3]])
}

/// When the first copy of a packet arrived. Arrivals are ordered by their place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    /// How many packets had arrived before it.
    place: usize,
    time: TaiTime,
}

/// What became of one packet that was sent.
struct Fate {
    /// Its RTP timestamp, counted from the flow's first.
    ticks: u32,
    /// The bytes after its RTP header.
    payload_bytes: usize,
    arrival: Option<Arrival>,
}

impl Fate {
    fn arrived_for(&self, delivery: &Delivery) -> bool {
        self.arrival
            .is_some_and(|arrival| arrival.place < delivery.packets_before)
    }
}

/// The fate of each packet of one flow, in the order of sending.
fn fates(kind: Kind, sent: &[Packet], arrived: &[Packet]) -> Vec<Fate> {
    let mut arrivals = HashMap::new();
    for (place, packet) in arrived.iter().enumerate() {
        if is_of(packet, kind) {
            let time = packet.time;
            arrivals
                .entry(sequence(packet))
                .or_insert(Arrival { place, time });
        }
    }

    let sent: Vec<_> = sent.iter().filter(|packet| is_of(packet, kind)).collect();
    let fate = |packet: &&Packet| {
        let rtp = packet.payload();
        let has_extension = rtp[0] & 0x10 != 0;
        let header = if has_extension {
            16 + 4 * usize::from(u16::from_be_bytes([rtp[14], rtp[15]]))
        } else {
            12
        };
        Fate {
            ticks: timestamp(packet).wrapping_sub(timestamp(sent[0])),
            payload_bytes: rtp.len() - header,
            arrival: arrivals.get(&sequence(packet)).copied(),
        }
    };
    sent.iter().map(fate).collect()
}

/// A frame that the receiver gave.
struct Delivery {
    frame: Frame,
    /// Which of the sent frames it stands for, by its time.
    index: usize,
    /// Its time is that frame's.
    is_on_grid: bool,
    /// How many packets had arrived by then.
    packets_before: usize,
}

/// One seed's stream, and what the network did to it.
struct Trial {
    stream: Stream,
    arrived: Vec<Packet>,
    /// Every path was harmless.
    is_harmless: bool,
    /// The RTP timestamps of the first packets that were sent.
    first_video_timestamp: u32,
    first_audio_timestamp: u32,
    video: Vec<Fate>,
    audio: Vec<Fate>,
    ancillary: Vec<Fate>,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        // The sender draws its SSRCs and first sequence numbers from this.
        fastrand::seed(seed);
        let stream = Stream::random(&mut random);
        let sent_paths = send_paths(&stream.description, &stream.frames);
        let sent = sent_paths[0].clone();

        let paths = sent_paths.map(|path| through_faults(&mut random, path));
        let is_harmless = paths.iter().all(|path| path.is_harmless);
        let mut arrived = paths.map(|path| path.arrived).concat();
        arrived.sort_by_key(|packet| packet.time);

        let first_timestamp = |kind| timestamp(sent.iter().find(|p| is_of(p, kind)).unwrap());
        Self {
            first_video_timestamp: first_timestamp(Kind::Video),
            first_audio_timestamp: first_timestamp(Kind::Audio),
            video: fates(Kind::Video, &sent, &arrived),
            audio: fates(Kind::Audio, &sent, &arrived),
            ancillary: fates(Kind::Ancillary, &sent, &arrived),
            stream,
            arrived,
            is_harmless,
        }
    }

    /// Runs the receiver, and shows `each` its frames. Fails if the receiver allocates or frees.
    fn receive(&self, mut each: impl FnMut(Delivery)) -> ReceiveCounters {
        let Stream {
            description,
            layout,
            ..
        } = &self.stream;
        let mut receiver = Receiver::new(description, *layout, 3, memory::allocate_frames).unwrap();
        let mut allocator_calls = 0;

        for place in 0..=self.arrived.len() {
            allocator_calls += calls(|| match self.arrived.get(place) {
                Some(packet) => {
                    receiver.tick(steady(packet.time));
                    receiver.packet(&packet.datagram().unwrap(), packet.time);
                }
                None => receiver.finish(false),
            });
            loop {
                let mut popped = None;
                allocator_calls += calls(|| popped = receiver.pop());
                let Some(frame) = popped else { break };
                let ticks = ticks_of(&frame).wrapping_sub(self.first_video_timestamp.into());
                let periods = self.stream.periods_in(ticks as u32);
                let index = (periods + 0.75) as usize;
                each(Delivery {
                    index,
                    is_on_grid: (periods - index as f64).abs() < 0.01,
                    packets_before: place + 1,
                    frame,
                });
            }
        }

        assert_eq!(allocator_calls, 0, "memory is not fixed");
        receiver.counters()
    }

    /// The arrivals of the video packets of some frames, with `None` for each that was lost.
    fn video_arrivals(&self, frames: std::ops::Range<usize>) -> Vec<Option<Arrival>> {
        self.video
            .iter()
            .filter(|fate| frames.contains(&self.stream.frames_in(fate.ticks)))
            .map(|fate| fate.arrival)
            .collect()
    }

    fn first_video_arrival(&self, frames: std::ops::Range<usize>) -> Option<Arrival> {
        self.video_arrivals(frames).into_iter().flatten().min()
    }

    /// Whether some of a frame arrived before any of a later one.
    fn began_in_turn(&self, index: usize) -> bool {
        let later = self.first_video_arrival(index + 1..FRAMES);
        self.first_video_arrival(index..index + 1)
            .is_some_and(|own| later.is_none_or(|later| own < later))
    }

    /// Whether a frame began in its turn, and all of it arrived while a receiver must still wait:
    /// within the window from its marker or from a later frame, and before the next frame but one.
    fn must_be_whole(&self, index: usize) -> bool {
        let own: Option<Vec<_>> = self.video_arrivals(index..index + 1).into_iter().collect();
        let Some(own) = own else { return false };
        let last = *own.iter().max().unwrap();
        let marker = own[own.len() - 1];

        let later = self.first_video_arrival(index + 1..FRAMES);
        let ended = later.map_or(marker, |later| later.min(marker));
        let next_but_one = self.first_video_arrival(index + 2..FRAMES);
        self.began_in_turn(index)
            && last.time - ended.time < REORDER_WINDOW
            && next_but_one.is_none_or(|arrival| last < arrival)
    }

    /// Every sample is the one that was sent for its instant, or is silent if its packet had not
    /// arrived.
    fn check_audio(&self, delivery: &Delivery) {
        let Stream {
            frames,
            channels,
            rate,
            ..
        } = &self.stream;
        let sent: Vec<i32> = frames
            .iter()
            .flat_map(|frame| frame.audio.as_ref().unwrap().samples.iter().copied())
            .collect();
        let mut expected = vec![0; sent.len()];
        for fate in &self.audio {
            if self.is_harmless || fate.arrived_for(delivery) {
                let start = fate.ticks as usize * channels;
                let end = sent.len().min(start + fate.payload_bytes / 3);
                expected[start..end].copy_from_slice(&sent[start..end]);
            }
        }

        // The block ends where the next frame starts, on the 48 kHz clock.
        let next_frame = (ticks_of(&delivery.frame) as f64 * rate.as_f64() / 90_000.0).round();
        let next_frame = next_frame as u128 + 1;
        let end = next_frame * 48_000 * u128::from(rate.den()) / u128::from(rate.num());
        let end = (end as u32).wrapping_sub(self.first_audio_timestamp) as usize * channels;
        expected.resize(expected.len().max(end), 0);

        let found = &delivery.frame.audio.as_ref().expect("audio").samples;
        let usual = 48_000.0 / rate.as_f64();
        let index = delivery.index;
        assert!(
            ((found.len() / channels) as f64 - usual).abs() <= 3.0,
            "frame {index} has {} samples",
            found.len()
        );

        let start = end - found.len();
        assert!(
            *found == expected[start..end],
            "the audio of frame {index} is wrong"
        );
    }

    /// A frame has all its own ancillary data that had arrived, and otherwise only earlier frames'
    /// captions. Returns how many of those it has.
    fn check_ancillary(&self, delivery: &Delivery) -> u64 {
        let index = delivery.index;
        let sent = &self.stream.frames[index]
            .ancillary
            .as_ref()
            .unwrap()
            .packets;
        let all = delivery
            .frame
            .ancillary
            .as_ref()
            .expect("data")
            .packets
            .clone();
        let (found, shifted): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|packet| sent.contains(packet));
        let is_earlier_caption = |packet: &AncPacket| {
            let mut earlier = self.stream.frames[..index]
                .iter()
                .flat_map(|frame| &frame.ancillary);
            !packet.is_timecode() && earlier.any(|data| data.packets.contains(packet))
        };
        assert!(
            found.len() <= sent.len() && shifted.iter().all(is_earlier_caption),
            "frame {index} has ancillary data that is not its own"
        );

        let all_arrived = self
            .ancillary
            .iter()
            .filter(|fate| self.stream.frames_in(fate.ticks) == index)
            .all(|fate| fate.arrived_for(delivery));
        if all_arrived || self.is_harmless {
            assert!(found == *sent, "frame {index} lacks ancillary data");
        }
        shifted.len() as u64
    }

    /// The counts of packets received, doubled and lost are those of the network.
    fn check_counters(&self, counters: &ReceiveCounters) {
        for kind in Kind::ALL {
            let flow = counters.flows[kind];
            let own = self.arrived.iter().filter(|packet| is_of(packet, kind));
            let numbers: BTreeSet<_> = own.clone().map(sequence).collect();
            let span = match (numbers.first(), numbers.last()) {
                (Some(first), Some(last)) => u64::from(last - first) + 1,
                _ => 0,
            };
            let taken = match flow.paths {
                Some([first, second]) => first.packets + second.packets,
                None => flow.packets + flow.duplicate,
            };
            assert_eq!(
                (taken, flow.packets, flow.packets + flow.lost),
                (own.count() as u64, numbers.len() as u64, span),
                "{kind:?}: {flow:?}"
            );
        }
        assert!(
            counters.frames + counters.frames_dropped <= FRAMES as u64
                && counters.mismatch.is_none(),
            "{counters:?}"
        );
    }
}

/// A frame's time on the 90 kHz clock, from the epoch.
fn ticks_of(frame: &Frame) -> u128 {
    frame.time.unwrap().as_nanos() as u128 * 90_000 / 1_000_000_000
}

/// Runs one seed, and returns how many frames had to be whole.
fn run(seed: u64) -> usize {
    let trial = Trial::new(seed);
    let mut delivered = Vec::new();
    let mut whole = Vec::new();
    let mut shifted = 0;
    let mut anc_delivered = 0;
    let counters = trial.receive(|delivery| {
        let index = delivery.index;
        if !delivery.frame.damaged {
            let is_exact = pixels(&delivery.frame) == pixels(&trial.stream.frames[index]);
            assert!(is_exact, "frame {index} is called whole, and is wrong");
            whole.push(index);
        }
        assert!(delivery.is_on_grid, "frame {index} has the wrong time");
        trial.check_audio(&delivery);
        shifted += trial.check_ancillary(&delivery);
        anc_delivered += delivery.frame.ancillary.as_ref().unwrap().packets.len() as u64;
        delivered.push(index);
    });
    trial.check_counters(&counters);
    let ReceiveCounters { anc, samples, .. } = counters;
    assert_eq!(
        (anc.shifted, anc.packets),
        (shifted, anc_delivered + anc.dropped + anc.skipped)
    );
    let arrived = trial.audio.iter().filter(|fate| fate.arrival.is_some());
    let bytes: usize = arrived.map(|fate| fate.payload_bytes).sum();
    assert_eq!(
        (bytes / 3 / trial.stream.channels) as u64,
        samples.delivered + samples.late + samples.skipped
    );
    assert!(
        delivered.is_sorted_by(|a, b| a < b),
        "out of order: {delivered:?}"
    );

    // The first frame to begin may have been joined in the middle, and is then not shown.
    let begun = (0..FRAMES).filter(|&index| trial.began_in_turn(index));
    for index in begun.skip(1) {
        assert!(
            delivered.contains(&index),
            "frame {index} is not among {delivered:?}: {counters:?}"
        );
    }

    let owed: Vec<_> = (0..FRAMES)
        .filter(|&index| trial.is_harmless || trial.must_be_whole(index))
        .collect();
    assert!(
        owed.iter().all(|index| whole.contains(index)),
        "frames {owed:?} arrived in time, and only {whole:?} are whole: {counters:?}"
    );
    owed.len()
}

/// Runs the seeds that are asked for, and returns how many they were.
pub fn seeds(mut run: impl FnMut(u64)) -> usize {
    let seeds = std::env::var("GRAINLINE_SEEDS").unwrap_or("500".to_owned());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();

    for seed in seeds.clone() {
        let outcome = std::panic::catch_unwind(AssertUnwindSafe(|| run(seed)));
        assert!(
            outcome.is_ok(),
            "seed {seed} fails; run it with GRAINLINE_SEEDS={seed}..{}",
            seed + 1
        );
    }
    seeds.count()
}

#[test]
fn for_any_seed_what_arrives_is_delivered_exactly_and_every_packet_is_accounted_for() {
    let mut owed = 0;
    let count = seeds(|seed| owed += run(seed));

    // The faults must leave enough to be owed, or the floor would hold the receiver to nothing.
    assert!(count < 100 || owed > count * FRAMES / 3, "{owed} frames");
}
