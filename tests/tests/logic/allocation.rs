//! The packet path allocates nothing, on a clean network or a faulty one.
#![allow(unsafe_code)]

use grainline_net::memory;
use grainline_net::port::Faults;
use grainline_proto::media::{Layout, TimeSpan};
use grainline_proto::stream::{Fit, Probe, Receiver, Sender};
use grainline_proto::wire::sdp::Video;
use grainline_tests::simulation::{START, describe, drive, format, noise, null_port, send, steady};
use std::alloc::{GlobalAlloc, Layout as Memory, System};
use std::cell::Cell;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static FREES: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Memory) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Memory) {
        FREES.set(FREES.get() + 1);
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
    let (format, layout) = (format("576i50"), Layout::V210);
    let (description, frames) = (
        describe(Video::of(format)),
        [0, 1, 2, 3, 4].map(|seed| noise(format, layout, seed)),
    );
    let (mut sender, (mut port, routing)) = (
        Sender::new(&description, layout, Fit::default()).unwrap(),
        null_port(&description),
    );
    assert_eq!(
        calls(|| drive(
            &mut sender,
            frames.clone(),
            START,
            &mut port.outlet(&routing)
        )),
        0
    );

    let faults = Faults {
        seed: 1,
        loss: 0.01,
        duplication: 0.01,
        jitter: TimeSpan::from_millis(3),
        delay: TimeSpan::ZERO,
    };
    let (packets, mut receiver) = (
        faults.apply(&send(&description, &frames)),
        Receiver::new(&description, layout, 2, memory::allocate_frames).unwrap(),
    );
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
