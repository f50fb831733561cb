//! A running receiver is given frame memory as a late flow makes it need more, and the burst that
//! follows a late flow is paced.

use grainline_io::bus::{BusReader, BusWriter, Channel};
use grainline_net::alarm::Alarms;
use grainline_net::memory;
use grainline_net::port::{Backend, Packet, Polled, PortInfo, ReceivePort, Subscription};
use grainline_net::runtime::{
    Copying, Fanout, Feed, Limits, Listener, Next, ReceiveReport, Receiving, Sink, Source,
};
use grainline_proto::media::{Buffer, Frame, Layout, Shared, Signal, TaiTime, TimeSpan};
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::{Description, Kind};
use grainline_proto::wire::udp::Datagram;
use grainline_proto::{Result, fail};
use grainline_tests::simulation::{format, noise, pixels, send, whole_signal};
use grainline_tests::{Lab, eventually};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};

const FORMAT: &str = "160x48p50";
const HALF_PERIOD: Duration = Duration::from_millis(10);
const FRAMES: u64 = 30;

/// A port that has all its packets waiting, and gives one at each poll.
struct Replay {
    info: PortInfo,
    packets: VecDeque<Packet>,
    /// Whether the next packet's time has been told, as a capture does.
    has_told_time: bool,
}

impl ReceivePort for Replay {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let is_capture = self.info.backend == Backend::Capture;
        let Some(packet) = self.packets.front() else {
            return Ok(if is_capture {
                Polled::End
            } else {
                Polled::Idle
            });
        };

        self.has_told_time = is_capture && !self.has_told_time;
        if self.has_told_time {
            return Ok(Polled::Until(packet.time));
        }
        deliver(&packet.datagram().unwrap(), packet.time);
        self.packets.pop_front();
        Ok(Polled::Packets)
    }
}

/// A frame's pixels and samples.
type Content = (Vec<u8>, Option<Vec<i32>>);

fn content(frame: &Frame) -> Content {
    let samples = frame.audio.as_ref().map(|audio| audio.samples.clone());
    (pixels(frame).to_vec(), samples)
}

/// A sink that passes on a copy of what it is given.
struct Copier(mpsc::Sender<Content>);

impl Sink for Copier {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        self.0.send(content(frame)).unwrap();
        Ok(())
    }
}

/// A sink that takes nothing until its channel is closed.
struct Stuck(mpsc::Receiver<()>);

impl Sink for Stuck {
    fn write(&mut self, _: &Frame) -> Result<()> {
        _ = self.0.recv();
        Ok(())
    }
}

/// Has a listener receive `packets` into `fanout`, with buffers for `held` frames in the sinks.
fn receive(
    listener: &Listener,
    backend: Backend,
    description: &Description,
    packets: Vec<Packet>,
    fanout: Fanout,
    held: usize,
) -> Receiving {
    let port = Replay {
        info: PortInfo::of(backend),
        packets: packets.into(),
        has_told_time: false,
    };
    let mut receiver = Receiver::unstocked(description, Layout::V210, held).unwrap();
    receiver.stock(None, memory::allocate_frames).unwrap();

    let subscription = Subscription::of(Box::new(port));
    listener
        .add(subscription, receiver, fanout, Limits::default())
        .unwrap()
}

/// Receives a capture whose audio is late. Returns the report, and whether every frame was exact.
fn receive_late_audio(millis: i64, allocate: fn(usize) -> Result<Buffer>) -> (ReceiveReport, bool) {
    // Another test looks for this process's only packet thread.
    let _turn = Lab::live();
    let (description, frames) = whole_signal(format(FORMAT), Layout::V210, 2, FRAMES);
    let audio = description.transport(Kind::Audio).unwrap().paths[0].destination;
    let mut packets = send(&description, &frames);
    for packet in &mut packets {
        if packet.datagram().unwrap().destination == audio {
            packet.time += TimeSpan::from_millis(millis);
        }
    }
    packets.sort_by_key(|packet| packet.time);

    let (copies, got) = mpsc::channel();
    let fanout = Fanout::start(vec![Box::new(Copier(copies))], 1, None).unwrap();
    let held = fanout.held() + 1;
    let listener = Listener::start([None]).unwrap().allocating_with(allocate);
    let receiving = receive(
        &listener,
        Backend::Capture,
        &description,
        packets,
        fanout,
        held,
    );

    eventually("the capture's end", || receiving.is_finished());
    let report = receiving.wait();
    let count = report.status.counters.frames as usize;
    let is_exact = got.iter().take(count).eq(frames.iter().map(content));
    (report, is_exact)
}

#[test]
fn a_capture_waits_for_just_the_memory_that_its_late_audio_needs() {
    static MADE: AtomicUsize = AtomicUsize::new(0);
    fn slowly(bytes: usize) -> Result<Buffer> {
        MADE.fetch_add(1, SeqCst);
        std::thread::sleep(Duration::from_millis(20));
        memory::allocate_one(bytes)
    }

    for (millis, buffers) in [(0, 0..=0), (100, 2..=7), (180, 6..=11)] {
        MADE.store(0, SeqCst);
        let (report, is_exact) = receive_late_audio(millis, slowly);
        assert!(is_exact && report.error.is_none(), "{millis} ms late");
        let made = MADE.load(SeqCst);
        assert!(buffers.contains(&made), "{made} buffers for {millis} ms");
    }
}

#[test]
fn a_capture_that_cannot_get_the_memory_ends_and_says_so() {
    let (report, _) = receive_late_audio(180, |_| fail!("none is left"));
    let message = report.error.unwrap().to_string();
    assert!(
        message.contains("none is left") && message.contains("`max_delay`"),
        "{message}"
    );
}

/// A sink that keeps up and one that is stuck, behind queues of two frames.
struct TwoSinks {
    fanout: Fanout,
    got: mpsc::Receiver<Content>,
    /// Dropping it frees the stuck sink.
    hold: mpsc::Sender<()>,
}

fn two_sinks() -> TwoSinks {
    let (copies, got) = mpsc::channel();
    let (hold, held) = mpsc::channel();
    let sinks: Vec<Box<dyn Sink>> = vec![Box::new(Copier(copies)), Box::new(Stuck(held))];
    TwoSinks {
        fanout: Fanout::start(sinks, 2, None).unwrap(),
        got,
        hold,
    }
}

/// The least time for a burst of [`FRAMES`], of which the first four can go at once.
fn paced_time() -> Duration {
    HALF_PERIOD * (FRAMES as u32 - 4)
}

#[test]
fn a_live_burst_is_paced_while_a_sink_is_full_and_that_sink_holds_up_no_other() {
    let _turn = Lab::live();
    let (mut description, frames) = whole_signal(format(FORMAT), Layout::V210, 2, FRAMES);
    let packets = send(&description, &frames);
    description.audio = None;
    description.ancillary = None;

    let listener = Listener::start([None]).unwrap();
    let TwoSinks { fanout, got, hold } = two_sinks();
    let start = Instant::now();
    let held = FRAMES as usize + 1;
    let receiving = receive(&listener, Backend::Udp, &description, packets, fanout, held);

    let mut pictures = Vec::new();
    eventually("every frame", || {
        pictures.extend(got.try_iter().map(|(pixels, _)| pixels));
        pictures.len() == frames.len()
    });
    let elapsed = start.elapsed();
    drop((hold, receiving));

    assert!(pictures.iter().eq(frames.iter().map(pixels)));
    assert!(elapsed >= paced_time(), "{elapsed:?}");
}

/// A live source that has all its frames at once, and can keep them.
struct Burst(std::ops::Range<u64>);

impl Source for Burst {
    fn signal(&self) -> Signal {
        Signal::of_video(format(FORMAT), Layout::V210)
    }

    fn backlog(&self) -> Option<usize> {
        Some(2)
    }

    fn has_reserve(&self) -> bool {
        true
    }

    fn next(&mut self) -> Result<Next> {
        let frame = |seed| Next::Frame(noise(format(FORMAT), Layout::V210, seed));
        Ok(self.0.next().map_or(Next::End, frame))
    }
}

#[test]
fn a_burst_is_paced_behind_stages_too() {
    let sinks = two_sinks();
    let start = Instant::now();
    let feed = Feed::start(Box::new(Burst(0..FRAMES)), None, None).unwrap();
    let copying = Copying::between(feed, sinks.fanout).unwrap();

    eventually("the burst's end", || copying.is_finished());
    assert!(start.elapsed() >= paced_time(), "{:?}", start.elapsed());
    let report = copying.wait();
    assert_eq!((report.frames, report.source.dropped), (FRAMES, 0));

    drop(sinks.hold);
    report.fanout.finish();
}

#[test]
fn the_bus_lends_buffers_that_come_and_go_and_paces_a_burst_for_a_reader_that_is_behind() {
    let own_file = |seed| {
        let mut frame = noise(format(FORMAT), Layout::V210, seed);
        let mut buffer = memory::allocate_lendable(pixels(&frame).len()).unwrap();
        buffer.copy_from_slice(pixels(&frame));
        frame.picture.as_mut().unwrap().buffer = Shared::new(buffer);
        frame
    };
    let channel = Channel::named(&format!("test-{}-supply", std::process::id())).unwrap();
    let signal = Signal::of_video(format(FORMAT), Layout::V210);
    let mut writer = BusWriter::open(channel.clone(), &signal, 16, None).unwrap();
    let mut reader = BusReader::new(channel, Alarms::default());

    // A reader starts with a frame that is fresh.
    eventually("a first frame", || {
        writer.write(&own_file(0)).unwrap();
        matches!(reader.next().unwrap(), Next::Frame(_))
    });
    while !matches!(reader.next().unwrap(), Next::Wait) {}

    let burst: Vec<_> = (1..=12).map(own_file).collect();
    let start = Instant::now();
    for frame in burst {
        writer.write(&frame).unwrap();
    }
    assert!(start.elapsed() >= HALF_PERIOD * 8, "{:?}", start.elapsed());

    for seed in 1..=12 {
        let Next::Frame(frame) = reader.next().unwrap() else {
            panic!("frame {seed} is missing");
        };
        assert!(pixels(&frame) == pixels(&own_file(seed)), "frame {seed}");
    }
    let tally = writer.finish().unwrap();
    assert!(tally.contains(&grainline_io::Count::new("frames_copied", 0)));
}
