//! A NIC and its link in virtual time, on which the wire pacer is tested.
//!
//! It has the faults that a real one has: an oscillator that is off, completions that come late and
//! in batches, and frames of other queues that take the link without telling us. It does its own
//! byte arithmetic, and shows each media packet's real time on the wire to a [`Monitor`].

use crate::monitor::Monitor;
use crate::simulation::START;
use grainline_net::memory;
use grainline_net::port::{Backend, Envelope, PortInfo, SendPort, WirePort, WireSettings};
use grainline_proto::media::{Buffer, TaiTime, TimeSpan};
use grainline_proto::pixel::prefetch_for_writing;
use grainline_proto::wire::Scatter;
use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

/// The size of one packet buffer, as the AF_XDP port has it at the standard MTU.
const BUFFER_BYTES: usize = 2048;
/// The bytes before the packet in each of that port's buffers.
const HEADROOM: usize = 256;
/// The buffers of a NIC that is not being timed. So few stay in the cache.
const FEW_BUFFERS: usize = 2048;
/// How long an idle NIC takes to start sending.
const START_DELAY_NS: f64 = 2_000.0;
/// The frames in one batch of completions.
const BATCH_FRAMES: RangeInclusive<usize> = 8..=64;
/// How long after its last frame a batch is reported.
const COMPLETION_DELAY_NS: Range<u32> = 3_000..60_000;
/// The lengths of other queues' frames: ARP, PTP, IGMP, NMOS heartbeats, and a full TCP segment.
const OTHER_FRAMES: [usize; 10] = [42, 60, 86, 86, 86, 96, 106, 240, 420, 1514];

/// Returns the bytes that a frame takes on the link: padded to 60, and with its check sequence,
/// preamble and gap (IEEE 802.3 §3.1.1 and §4.4.2).
fn link_bytes(len: usize) -> u64 {
    len.max(60) as u64 + 4 + 8 + 12
}

/// The time that a simulation's thread and its NICs share. It starts at [`START`].
#[derive(Debug, Clone, Default)]
pub struct VirtualClock {
    elapsed_ns: Arc<AtomicI64>,
}

impl VirtualClock {
    /// Returns how long the simulation has run.
    pub fn elapsed(&self) -> TimeSpan {
        TimeSpan::from_nanos(self.elapsed_ns.load(Ordering::Relaxed))
    }

    /// Returns the time.
    pub fn now(&self) -> TaiTime {
        START + self.elapsed()
    }

    /// Lets time pass. Only one thread may do so.
    pub fn advance(&self, span: TimeSpan) {
        let elapsed = self.elapsed() + span;
        self.elapsed_ns.store(elapsed.as_nanos(), Ordering::Relaxed);
    }
}

/// What a driver does with its ring while the link is down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DownRing {
    /// The frames wait, and leave when the link is back.
    Held,
    /// The frames are completed at once, unsent.
    Discarded,
}

/// A time for which the link is down, counted from the start of the simulation.
#[derive(Debug, Clone, Copy)]
pub struct Outage {
    pub from: TimeSpan,
    pub until: TimeSpan,
    pub ring: DownRing,
}

/// How one NIC differs from a perfect one.
#[derive(Debug, Clone, Copy)]
pub struct NicModel {
    /// How much faster than its nominal speed the link runs, in parts per million.
    pub clock_ppm: f64,
    /// The part of the link that other queues take.
    pub other_traffic: f64,
    /// It completes fillers without sending them, as one with an embedded switch may.
    pub drops_fillers: bool,
    pub outage: Option<Outage>,
    /// It has a buffer and a descriptor for each entry of its ring, so that it costs the cache what
    /// a real one does.
    pub has_real_memory: bool,
    /// The seed of all that is random in it.
    pub seed: u64,
}

impl NicModel {
    /// A working NIC whose clock is this far off.
    pub fn with_clock(clock_ppm: f64) -> Self {
        Self {
            clock_ppm,
            other_traffic: 0.0005,
            drops_fillers: false,
            outage: None,
            has_real_memory: false,
            seed: clock_ppm.to_bits(),
        }
    }
}

/// Frames that have been queued since the last flush.
#[derive(Clone, Copy)]
enum Unflushed {
    Fillers { count: usize },
    Media { buffer: usize, len: usize },
}

/// A buffer that holds a media packet.
struct BusyBuffer {
    buffer: usize,
    /// The packet's place among all frames that have been queued.
    frame: usize,
}

/// Returns where a packet of `len` bytes lies in the NIC's memory.
fn place_of(buffer: usize, len: usize) -> Range<usize> {
    let start = buffer * BUFFER_BYTES + HEADROOM;
    start..start + len
}

/// A place in the sequence of all frames that have been queued.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Progress {
    frames: usize,
    bytes: u64,
}

impl Progress {
    fn add(&mut self, count: usize, len: usize) {
        self.frames += count;
        self.bytes += count as u64 * link_bytes(len);
    }
}

/// A batch of completions, which a flush at `visible_ns` or later will find.
struct Completion {
    up_to: Progress,
    visible_ns: f64,
}

/// The NIC. Its times are in nanoseconds since [`START`].
pub struct ModelledNic {
    /// What watches the far end of its link.
    pub monitor: Monitor,
    /// The time that the thread spends on queueing frames, as a part of their time on the wire. It
    /// passes before each flush.
    pub work_share: f64,

    model: NicModel,
    info: PortInfo,
    clock: VirtualClock,
    random: fastrand::Rng,
    byte_ns: f64,
    filler_len: usize,
    ring_frames: usize,

    buffers: Buffer,
    /// As in the AF_XDP port, the buffer that was freed last is used first.
    free: Vec<usize>,
    busy: VecDeque<BusyBuffer>,
    /// Each frame's buffer and length. It is empty without [`NicModel::has_real_memory`].
    descriptors: Vec<[u64; 2]>,
    unflushed: Vec<Unflushed>,

    queued: Progress,
    /// The frames that have been given their times on the wire.
    placed: Progress,
    /// The frames that are in a batch of completions.
    batched: Progress,
    completed: Progress,

    /// When the last frame that has been placed ends.
    wire_free_ns: f64,
    next_other_ns: f64,
    /// The size of the batch that is being filled.
    batch_frames: usize,
    completions: VecDeque<Completion>,
}

impl ModelledNic {
    /// Makes a NIC with the speed and the ring that the settings ask for.
    pub fn new(settings: &WireSettings, model: NicModel, clock: &VirtualClock) -> Self {
        let ring_frames = settings.ring_frames();
        let buffers = if model.has_real_memory {
            ring_frames
        } else {
            FEW_BUFFERS
        };
        let descriptors = if model.has_real_memory {
            ring_frames
        } else {
            0
        };
        let bits_per_ns = f64::from(settings.megabits) / 1e3 * (1.0 + model.clock_ppm / 1e6);

        Self {
            monitor: Monitor::default(),
            work_share: 0.0,
            model,
            info: PortInfo::of(Backend::Null),
            clock: clock.clone(),
            random: fastrand::Rng::with_seed(model.seed),
            byte_ns: 8.0 / bits_per_ns,
            filler_len: settings.filler_len(),
            ring_frames,
            buffers: memory::allocate_one(buffers * BUFFER_BYTES).expect("memory"),
            free: (0..buffers).collect(),
            busy: VecDeque::with_capacity(buffers),
            descriptors: vec![[0; 2]; descriptors],
            unflushed: Vec::new(),
            queued: Progress::default(),
            placed: Progress::default(),
            batched: Progress::default(),
            completed: Progress::default(),
            wire_free_ns: 0.0,
            next_other_ns: if model.other_traffic > 0.0 {
                0.0
            } else {
                f64::INFINITY
            },
            batch_frames: *BATCH_FRAMES.end(),
            completions: VecDeque::new(),
        }
    }

    /// Returns how many more frames the ring takes.
    fn room(&self) -> usize {
        self.ring_frames - (self.queued.frames - self.completed.frames)
    }

    /// Adds `count` frames to the ring, all from one buffer.
    fn enqueue(&mut self, count: usize, buffer: usize, len: usize) {
        if self.model.has_real_memory {
            for frame in self.queued.frames..self.queued.frames + count {
                self.descriptors[frame & (self.ring_frames - 1)] = [buffer as u64, len as u64];
            }
        }
        self.queued.add(count, len);
    }

    /// Lets the frames of other queues that are waiting go first.
    fn send_other_traffic(&mut self) {
        while self.next_other_ns <= self.wire_free_ns {
            let len = OTHER_FRAMES[self.random.usize(..OTHER_FRAMES.len())];
            let duration_ns = link_bytes(len) as f64 * self.byte_ns;
            self.wire_free_ns += duration_ns;

            // The gaps are exponential, so the frames sometimes come in clusters.
            let mean_gap_ns = 300.0 * self.byte_ns / self.model.other_traffic;
            self.next_other_ns = self.wire_free_ns - mean_gap_ns * (1.0 - self.random.f64()).ln();
        }
    }

    /// Waits out an outage that holds the ring. Returns false if the next frame is discarded.
    fn await_link(&mut self) -> bool {
        let Some(outage) = self.model.outage else {
            return true;
        };
        let down_ns = outage.from.as_nanos() as f64..outage.until.as_nanos() as f64;
        if !down_ns.contains(&self.wire_free_ns) {
            return true;
        }

        if outage.ring == DownRing::Held {
            self.wire_free_ns = down_ns.end;
        }
        outage.ring == DownRing::Held
    }

    /// Puts a media packet on the wire, and shows it to the monitor.
    fn place_media(&mut self, buffer: usize, len: usize) {
        if self.await_link() {
            self.send_other_traffic();
            let time = START + TimeSpan::from_nanos(self.wire_free_ns as i64);
            self.monitor
                .frame(time, &self.buffers[place_of(buffer, len)]);
            self.wire_free_ns += link_bytes(len) as f64 * self.byte_ns;
        }
        self.note_placed(1, len);
    }

    /// Puts fillers on the wire, as many at a time as share a batch of completions.
    fn place_fillers(&mut self, mut count: usize) {
        while count > 0 {
            let run = count.min(self.batched.frames + self.batch_frames - self.placed.frames);
            if self.await_link() && !self.model.drops_fillers {
                self.send_other_traffic();
                self.wire_free_ns +=
                    (run as u64 * link_bytes(self.filler_len)) as f64 * self.byte_ns;
            }
            self.note_placed(run, self.filler_len);
            count -= run;
        }
    }

    fn note_placed(&mut self, count: usize, len: usize) {
        self.placed.add(count, len);
        if self.placed.frames - self.batched.frames == self.batch_frames {
            self.close_batch();
        }
    }

    /// Has every frame that has been placed reported, some time after the last of them has left.
    fn close_batch(&mut self) {
        // A driver's poll reaps all that is ready, so a batch may share the report of the one before.
        let ready_ns = self.wire_free_ns + f64::from(COMPLETION_DELAY_NS.start);
        let visible_ns = match self.completions.back() {
            Some(earlier) if earlier.visible_ns >= ready_ns => earlier.visible_ns,
            _ => self.wire_free_ns + f64::from(self.random.u32(COMPLETION_DELAY_NS)),
        };
        self.completions.push_back(Completion {
            up_to: self.placed,
            visible_ns,
        });
        self.batched = self.placed;
        self.batch_frames = self.random.usize(BATCH_FRAMES);
    }

    /// Frees the buffers of completed packets. With few buffers, the monitor's having seen a packet
    /// is enough.
    fn reclaim(&mut self) {
        let done = if self.model.has_real_memory {
            self.completed
        } else {
            self.placed
        };
        while let Some(busy) = self.busy.front()
            && busy.frame < done.frames
        {
            self.free.push(busy.buffer);
            self.busy.pop_front();
        }
    }
}

impl SendPort for ModelledNic {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn has_room(&mut self, _: &Envelope, _: usize) -> bool {
        self.room() > 0 && !self.free.is_empty()
    }

    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        if !self.has_room(envelope, len) {
            return None;
        }
        let headers = &envelope.headers;
        let total = headers.size() + len;
        let buffer = self.free.pop()?;
        // The AF_XDP port does the same.
        if let Some(&next) = self.free.last() {
            prefetch_for_writing(&self.buffers[place_of(next, total)]);
        }

        let frame = self.queued.frames;
        self.busy.push_back(BusyBuffer { buffer, frame });
        self.enqueue(1, buffer, total);
        self.unflushed.push(Unflushed::Media { buffer, len: total });

        let mut packet = Scatter::whole(&mut self.buffers[place_of(buffer, total)]);
        headers.write(len, packet.take(headers.size()));
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        let work_ns =
            (self.queued.bytes - self.placed.bytes) as f64 * self.byte_ns * self.work_share;
        self.clock.advance(TimeSpan::from_nanos(work_ns as i64));
        let now_ns = self.clock.elapsed().as_nanos() as f64;

        // A ring that has run empty reports its last frames, and takes a moment to start again.
        if self.wire_free_ns < now_ns {
            if self.batched != self.placed {
                self.close_batch();
            }
            if !self.unflushed.is_empty() {
                self.wire_free_ns = now_ns + START_DELAY_NS;
            }
        }

        for index in 0..self.unflushed.len() {
            match self.unflushed[index] {
                Unflushed::Fillers { count } => self.place_fillers(count),
                Unflushed::Media { buffer, len } => self.place_media(buffer, len),
            }
        }
        self.unflushed.clear();
        std::hint::black_box(&self.descriptors);

        while let Some(batch) = self.completions.front()
            && batch.visible_ns <= now_ns
        {
            self.completed = batch.up_to;
            self.completions.pop_front();
        }
        self.reclaim();
        self.completed == self.queued
    }
}

impl WirePort for ModelledNic {
    fn queue_fillers(&mut self, count: usize) -> usize {
        let count = count.min(self.room());
        if count > 0 {
            self.enqueue(count, 0, self.filler_len);
            self.unflushed.push(Unflushed::Fillers { count });
        }
        count
    }

    fn queued(&self) -> u64 {
        self.queued.bytes
    }

    fn completed(&self) -> Option<u64> {
        Some(self.completed.bytes)
    }
}
