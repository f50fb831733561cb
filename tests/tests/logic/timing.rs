//! RTP timestamps against the TAI frame grid.

use grainline_net::port::{MemoryOut, Packet};
use grainline_proto::media::{Layout, TaiTime, TimeSpan};
use grainline_proto::stream::{Fit, Outlet, Sender};
use grainline_proto::wire::Scatter;
use grainline_proto::wire::sdp::{Kind, RepairStream, Video};
use grainline_tests::simulation::{START, describe, drive, format, noise, send, through};

pub fn timestamp(packet: &Packet) -> u32 {
    u32::from_be_bytes(packet.payload()[4..8].try_into().unwrap())
}

/// The frame at 59.94 Hz in which a time lies, in arithmetic that shares nothing with the engine's.
fn frame_at(time: TaiTime) -> u128 {
    time.as_nanos() as u128 * 60_000 / 1001 / 1_000_000_000
}

/// Checks each packet as the next is built. A frame is one packet.
struct Checker {
    bytes: [u8; 64],
    due: Option<TaiTime>,
    frames: u64,
}

impl Outlet for Checker {
    fn repair_packet(&mut self, _: RepairStream, _: TaiTime, _: usize) -> Option<Scatter<'_>> {
        unreachable!("ST 2110 has no FEC")
    }

    fn packet(&mut self, _: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        if let Some(before) = self.due.replace(due) {
            assert_eq!(frame_at(due), frame_at(before) + 1);
            assert_eq!(
                self.bytes[4..8],
                ((frame_at(before) * 3003 / 2) as u32).to_be_bytes()
            );
            self.frames += 1;
        }
        Some(Scatter::whole(&mut self.bytes[..len]))
    }
}

/// One sender lives through the year: it sends the first 14 hours, in which the timestamp wraps,
/// and a minute of each day. Its source is silent in between.
#[test]
fn no_drift_at_59_94_after_a_year() {
    let format = format("2x1p59.94");
    let frame = noise(format, Layout::Pgroup, 0);
    let description = describe(Video::of(format));
    let mut sender = Sender::new(&description, Layout::Pgroup, Fit::default()).unwrap();
    let mut checker = Checker {
        bytes: [0; 64],
        due: None,
        frames: 0,
    };
    for day in 0..=365 {
        checker.due = None;
        let frames = std::iter::repeat_n(frame.clone(), if day == 0 { 14 * 216_000 } else { 3600 });
        drive(
            &mut sender,
            frames,
            START + TimeSpan::from_secs(day * 86_400),
            &mut checker,
        );
    }
    assert_eq!(checker.frames, 14 * 216_000 - 1 + 365 * 3599);
    let counters = sender.counters();
    assert_eq!(
        u128::from(counters.frames + counters.periods_skipped),
        frame_at(checker.due.unwrap()) - frame_at(START)
    );
}

#[test]
fn fields_are_half_a_frame_apart_and_segments_share_a_timestamp() {
    for (name, step, markers) in [("64x8i50", 1800, 2), ("64x8psf25", 0, 1)] {
        let packets = send(
            &describe(Video::of(format(name))),
            &[noise(format(name), Layout::Pgroup, 0)],
        );
        let first = timestamp(&packets[0]);
        let last = timestamp(packets.last().unwrap());
        assert_eq!(last.wrapping_sub(first), step, "{name}");
        assert_eq!(
            packets
                .iter()
                .filter(|packet| packet.payload()[1] >> 7 == 1)
                .count(),
            markers,
            "{name}"
        );
    }
}

#[test]
fn a_step_of_the_clock_either_way_tears_no_frame() {
    for step in [
        TimeSpan::from_secs(3600),
        TimeSpan::from_secs(-3600),
        TimeSpan::from_millis(3),
        TimeSpan::from_millis(-3),
    ] {
        let format = format("64x48p59.94");
        let frame = noise(format, Layout::Pgroup, 0);
        let description = describe(Video::of(format));
        let mut sender = Sender::new(&description, Layout::Pgroup, Fit::default()).unwrap();
        let (mut port, routing) = through([MemoryOut::default()], &description);
        sender.admit(frame.clone(), START);
        let now = sender.next_due().unwrap();
        sender.poll(now, &mut port.outlet(&routing));
        sender.packets_left(now);
        sender.clock_stepped(step);
        assert!(
            (TimeSpan::ZERO..TimeSpan::from_millis(20))
                .contains(&(sender.next_due().unwrap() - now - step)),
            "the sender would stall"
        );
        drive(&mut sender, [frame], now + step, &mut port.outlet(&routing));
        let each = sender.video().unwrap().plan.packets();
        let last = port.ports[0].packets.last().unwrap();
        assert_eq!(port.ports[0].packets.len(), 2 * each);
        assert!((TimeSpan::ZERO..TimeSpan::from_millis(100)).contains(&(last.time - now - step)));
        assert_eq!(timestamp(last), (frame_at(last.time) * 3003 / 2) as u32);
    }
}
