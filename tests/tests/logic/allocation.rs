//! The packet path allocates nothing, on a clean network or a faulty one.
#![allow(unsafe_code)]

use grainline_net::host::{Placement, Role};
use grainline_net::memory;
use grainline_net::port::{BackendChoice, Faults, Holdings, Incoming, Network};
use grainline_net::runtime::{
    Fanout, Feed, Limits, Listener, Next, Receiving, Router, Sending, Sink, Source, Switcher,
    Transmitter,
};
use grainline_proto::Result;
use grainline_proto::media::{AudioBlock, Frame, Layout, Shared, Signal, TimeSpan};
use grainline_proto::stream::{Fit, FlowChange, FrameNeed, Load, Probe, Receiver, Sender};
use grainline_proto::wire::sdp::{Description, Kind, PerFlow, Video};
use grainline_tests::simulation::{
    START, describe, drive, format, noise, null_port, send, steady, whole_signal,
};
use grainline_tests::{Lab, Side, eventually, need};
use std::alloc::{GlobalAlloc, Layout as Memory, System};
use std::cell::Cell;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static FREES: Cell<usize> = const { Cell::new(0) };
    static THREAD_ID: Cell<i32> = const { Cell::new(0) };
}

/// The ids of the threads whose calls are counted in [`WATCHED_CALLS`], or zero.
static WATCHED: [AtomicI32; 2] = [const { AtomicI32::new(0) }; 2];
static WATCHED_CALLS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Counts a call of the allocator, if this thread is being watched.
fn count_if_watched() {
    if THREAD_ID.get() == 0 {
        THREAD_ID.set(nix::unistd::gettid().as_raw());
    }
    for (id, calls) in WATCHED.iter().zip(&WATCHED_CALLS) {
        if id.load(SeqCst) == THREAD_ID.get() {
            calls.fetch_add(1, SeqCst);
        }
    }
}

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Memory) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        count_if_watched();
        // SAFETY: the caller's promise is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Memory) {
        FREES.set(FREES.get() + 1);
        count_if_watched();
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations that `work` makes.
pub fn growth(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

/// Its allocations and its frees.
pub fn calls(work: impl FnOnce()) -> usize {
    let before = FREES.get();
    growth(work) + FREES.get() - before
}

#[test]
fn neither_end_allocates() {
    assert_eq!(calls(|| drop(std::hint::black_box(vec![1]))), 2);
    let format = format("576i50");
    let layout = Layout::V210;
    let description = describe(Video::of(format));
    let frames = [0, 1, 2, 3, 4].map(|seed| noise(format, layout, seed));

    let mut sender = Sender::new(&description, layout, Fit::default()).unwrap();
    let (mut port, routing) = null_port(&description);
    let send_all = || {
        drive(
            &mut sender,
            frames.clone(),
            START,
            &mut port.outlet(&routing),
        )
    };
    assert_eq!(calls(send_all), 0);

    let faults = Faults {
        seed: 1,
        loss: 0.01,
        duplication: 0.01,
        jitter: TimeSpan::from_millis(3),
        delay: TimeSpan::ZERO,
    };
    let packets = faults.apply(&send(&description, &frames));
    let mut receiver = Receiver::new(&description, layout, 2, memory::allocate_frames).unwrap();
    receiver.probe = Some(Probe::new(sender.video().unwrap().schedule, format.rate).into());
    let receive = || {
        for packet in &packets {
            receiver.tick(steady(packet.time));
            receiver.packet(&packet.datagram().unwrap(), packet.time);
            drop((receiver.pop(), receiver.counters()));
        }
    };
    assert_eq!(calls(receive), 0);
    assert!(receiver.counters().frames_damaged >= 3);
}

/// The id of this process's one thread of that name.
fn thread_named(name: &str) -> i32 {
    let mut ids = Vec::new();
    for task in std::fs::read_dir("/proc/self/task").unwrap().flatten() {
        let comm = std::fs::read_to_string(task.path().join("comm")).unwrap_or_default();
        if comm.trim_end() == name {
            ids.push(task.file_name().to_str().unwrap().parse().unwrap());
        }
    }
    assert_eq!(ids.len(), 1, "threads named {name}");
    ids[0]
}

/// Starts to count the allocations and frees of the two packet threads.
fn watch_packet_threads() {
    for (slot, name) in ["send", "receive"].into_iter().enumerate() {
        WATCHED[slot].store(thread_named(name), SeqCst);
        WATCHED_CALLS[slot].store(0, SeqCst);
    }
}

/// The allocations and frees of the sending thread and of the receiving one.
fn packet_thread_calls() -> [usize; 2] {
    WATCHED_CALLS.each_ref().map(|calls| calls.load(SeqCst))
}

/// A source of the same few frames, over and over. Nothing but the frame holds its copy of the
/// audio, as nothing holds any part of the last frames of a source that has ended.
struct Looping {
    signal: Signal,
    frames: Vec<Frame>,
    sent: usize,
}

impl Source for Looping {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn next(&mut self) -> Result<Next> {
        self.sent += 1;
        let mut frame = self.frames[self.sent % self.frames.len()].clone();
        frame.audio = frame.audio.map(|block| {
            Shared::new(AudioBlock {
                format: block.format,
                samples: block.samples.clone(),
            })
        });
        Ok(Next::Frame(frame))
    }
}

struct Discard;

impl Sink for Discard {
    fn write(&mut self, _: &Frame) -> Result<()> {
        Ok(())
    }
}

/// A sending packet thread and a receiving one, with a real port each.
struct Ends<'a> {
    /// The lab of the veth pair, or `None` on loopback.
    veth: Option<&'a Lab>,
    /// Video, audio and ancillary data. Each stream has its own UDP ports.
    description: Description,
    frames: Vec<Frame>,
    incoming: Incoming,
    listener: Listener,
    transmitter: Transmitter,
}

/// Both ends of one stream.
struct Stream {
    sending: Sending,
    receiving: Receiving,
    router: Router,
    switcher: Switcher,
    /// What the receiver has at present.
    description: Description,
    holdings: Holdings,
    frame_need: Option<FrameNeed>,
}

/// The frames that a stream's sinks may hold.
const HELD: usize = 6;

impl Stream {
    /// Waits until so many more frames have arrived.
    fn wait_for_frames(&mut self, count: u64) {
        let wanted = self.receiving.status().counters.frames + count;
        eventually("frames", || {
            self.receiving.status().counters.frames >= wanted
        });
    }

    /// Stops all its flows but the video, or starts them again, and waits for the effect.
    fn switch_light_flows(&mut self, is_on: bool, veth: Option<&Lab>) {
        let destinations = PerFlow::from_fn(|kind| {
            let address = self.description.transport(kind).unwrap().paths[0].destination;
            vec![(is_on || kind == Kind::Video).then_some(address)]
        });
        let router = &mut self.router;
        at(veth, Side::Sender, || {
            router.redirect(destinations);
            Ok(())
        });

        let mut before = self.sending.status().counters;
        eventually("the switch", || {
            let now = self.sending.status().counters;
            if now.frames < before.frames + 2 {
                return false;
            }
            let sends_audio = now.flows.audio != before.flows.audio;
            before = now;
            sends_audio == is_on
        });
    }

    fn stop(self) {
        self.sending.stop();
        self.receiving.stop();
        assert_eq!(self.sending.wait().error, None);
        assert_eq!(self.receiving.wait().error, None);
    }
}

/// Runs `work` in that side's network namespace, if there is one.
fn at<T: Send>(veth: Option<&Lab>, side: Side, work: impl FnOnce() -> Result<T> + Send) -> T {
    match veth {
        Some(lab) => lab.namespace(side).run(work).unwrap(),
        None => work().unwrap(),
    }
}

/// The same flows, each to a UDP port of the receiver's that is free now.
fn addressed(mut description: Description, veth: Option<&Lab>) -> Description {
    let ip = match veth {
        Some(_) => Ipv4Addr::new(192, 0, 2, 2),
        None => Ipv4Addr::LOCALHOST,
    };
    // Each socket holds its port until all three have one.
    let sockets = at(veth, Side::Receiver, || {
        Ok([(); 3].map(|()| UdpSocket::bind((ip, 0)).unwrap()))
    });
    let transports = [
        &mut description.video.as_mut().unwrap().transport,
        &mut description.audio.as_mut().unwrap().transport,
        &mut description.ancillary.as_mut().unwrap().transport,
    ];
    for (transport, socket) in transports.into_iter().zip(&sockets) {
        transport.paths[0].destination = SocketAddrV4::new(ip, socket.local_addr().unwrap().port());
    }
    description
}

/// The cores that the program would use, which keep other threads from under a spinning sender.
fn placement(role: Role) -> Placement {
    Placement::choose(role, &[]).unwrap()
}

impl<'a> Ends<'a> {
    fn open(veth: Option<&'a Lab>, backend: BackendChoice) -> Self {
        let (description, frames) = whole_signal(format("160x48p50"), Layout::V210, 2, 4);
        let network = Network {
            backend,
            ..Network::default()
        };
        let first = addressed(description.clone(), veth);
        let outgoing = at(veth, Side::Sender, || network.open_sending(&first, 0));
        Self {
            veth,
            description,
            frames,
            incoming: Incoming::new(network, 1),
            listener: Listener::start([Some(placement(Role::Receive))]).unwrap(),
            transmitter: Transmitter::start(outgoing, placement(Role::Send)).unwrap(),
        }
    }

    /// Starts a stream, and waits for its first frame.
    fn add(&mut self) -> Stream {
        let description = addressed(self.description.clone(), self.veth);
        let subscription = at(self.veth, Side::Receiver, || {
            self.incoming.subscribe(&description)
        });
        let fanout =
            Fanout::start(vec![Box::new(Discard)], 4, Some(&placement(Role::Receive))).unwrap();
        let mut receiver = Receiver::unstocked(&description, Layout::V210, HELD).unwrap();
        receiver.stock(None, memory::allocate_frames).unwrap();
        let frame_need = receiver.frame_need();
        let holdings = subscription.holdings();
        let (receiving, switcher) = self
            .listener
            .add_switchable(subscription, receiver, fanout, Limits::default())
            .unwrap();

        let sender = Sender::new(&description, Layout::V210, self.transmitter.fit()).unwrap();
        let router = at(self.veth, Side::Sender, || {
            self.transmitter
                .route(&sender, &description, Default::default())
        });
        let source = Looping {
            signal: Signal::of_video(format("160x48p50"), Layout::V210),
            frames: self.frames.clone(),
            sent: 0,
        };
        let feed = Feed::start(Box::new(source), None, Some(placement(Role::Send))).unwrap();

        let mut stream = Stream {
            sending: self.transmitter.add(feed, sender, &router).unwrap(),
            router,
            receiving,
            switcher,
            description,
            holdings,
            frame_need,
        };
        stream.wait_for_frames(1);
        stream
    }

    /// Switches a stream's receiver to other flows, and waits for a frame after the cut.
    fn switch(&self, stream: &mut Stream, flows: &Description) {
        let change = FlowChange::new(
            &stream.description,
            flows,
            Layout::V210,
            stream.frame_need,
            HELD,
            memory::allocate_frames,
        );
        let subscription = at(self.veth, Side::Receiver, || {
            self.incoming
                .follow(&stream.holdings, flows, Load::default())
        });
        stream.holdings = subscription.holdings();
        stream.description = flows.clone();
        let change = change.unwrap().expect("a change in place");
        stream.switcher.begin(subscription, Some(change)).unwrap();

        eventually("the cut", || {
            let outcome = stream.switcher.collect();
            outcome
                .inspect(|outcome| stream.frame_need = outcome.frame_need)
                .is_some()
        });
        stream.wait_for_frames(1);
    }
}

fn assert_packet_threads_never_call_the_allocator(veth: Option<&Lab>, backend: BackendChoice) {
    let mut ends = Ends::open(veth, backend);
    // Once a frame has passed, both threads are past their start, where they may allocate.
    let mut first = ends.add();
    watch_packet_threads();

    first.wait_for_frames(40);
    assert_eq!(packet_thread_calls(), [0, 0], "in the steady state");

    // Each flow is switched to one that is silent, and is stopped, and each time comes back.
    let sent = first.description.clone();
    let silent = addressed(sent.clone(), veth);
    let mut others = [(); 6].map(|()| sent.clone());
    others[0].video = silent.video;
    others[1].audio = silent.audio;
    others[2].ancillary = silent.ancillary;
    others[3].video = None;
    others[4].audio = None;
    others[5].ancillary = None;
    for flows in &others {
        ends.switch(&mut first, flows);
        ends.switch(&mut first, &sent);
    }
    assert_eq!(packet_thread_calls(), [0, 0], "as flows were switched");

    let others: Vec<_> = (0..3).map(|_| ends.add()).collect();
    assert_eq!(packet_thread_calls(), [0, 0], "as streams came");

    first.switch_light_flows(false, veth);
    first.switch_light_flows(true, veth);
    assert_eq!(packet_thread_calls()[0], 0, "as flows were switched");

    for stream in others.into_iter().chain([first]) {
        stream.stop();
    }
    assert_eq!(packet_thread_calls(), [0, 0], "as streams went");

    ends.add().stop();
    assert_eq!(packet_thread_calls(), [0, 0], "after an idle time");

    // A thread frees its tables as it ends, which shows that it was being watched.
    drop(ends);
    assert!(!packet_thread_calls().contains(&0));
}

#[test]
fn packet_threads_allocate_nothing_on_udp() {
    let _turn = Lab::live();
    assert_packet_threads_never_call_the_allocator(None, BackendChoice::Udp);
}

#[test]
fn packet_threads_allocate_nothing_on_af_xdp() {
    let lab = need!(Lab::veth(1500));
    assert_packet_threads_never_call_the_allocator(Some(&lab), BackendChoice::Xdp);
}
