//! How much of a live stream keeps the type that its SDP declares, by tcpdump's times.

use crate::live::lab;
use crate::table::{Table, Target};
use grainline_tests::captures::{Declared, SECOND, flow, read_frames};
use grainline_tests::{Lab, Side};
use std::thread::sleep;
use std::time::Duration;

const TO: &str = "192.0.2.2:5004";
/// tcpdump is handed a block that is not full only after a second.
const LAST_BLOCK: Duration = Duration::from_millis(1500);

/// What a capture and the sender itself say of one run.
struct Measured {
    /// The percentage of frames that kept both models, by the capture.
    kept: f64,
    /// The same by the sender's `frames_on_time`.
    claimed: f64,
    cinst: i128,
    cmax: i128,
}

/// Adds the rows of the software pacer.
pub fn run(table: &mut Table) {
    let Some((lab, _loan)) = lab(table, "pacing") else {
        return;
    };
    let seconds = table.seconds(20);

    let wide = measure(&lab, "--format 1080p50 --pace wide", 50 * seconds);
    let is_held = wide.kept >= 98.0 && (wide.kept - wide.claimed).abs() <= 3.0;
    let target = Target::new(
        "≥ 98%, claimed within 3 points",
        is_held && wide.cinst <= wide.cmax,
    );
    report(
        table,
        &format!("1080p50 wide, AF_XDP, {seconds} s"),
        &wide,
        target,
    );

    // Narrow's window is hardly longer than one system call on veth, and the sender counts a whole
    // batch as leaving at that call's end. So it can only be asked not to claim too much.
    let narrow = measure(&lab, "--format 1080i50 --pace narrow", 25 * seconds);
    let is_held = narrow.claimed <= narrow.kept && narrow.cinst <= narrow.cmax;
    let target = Target::new("CINST ≤ CMAX, no more claimed", is_held);
    report(
        table,
        &format!("1080i50 narrow, AF_XDP, {seconds} s"),
        &narrow,
        target,
    );
}

fn report(table: &mut Table, work: &str, measured: &Measured, target: Target) {
    table.row(
        work,
        &format!("{:.1}% of frames keep both models", measured.kept),
        &format!("frames_on_time says {:.1}%", measured.claimed),
        &format!("CINST {} of {}", measured.cinst, measured.cmax),
        Some(target),
    );
}

fn measure(lab: &Lab, options: &str, frames: usize) -> Measured {
    // It stays off the sender's core, which is the last.
    let tcpdump = lab.listen(
        "exec taskset -c 0 tcpdump -i veth1 -Z root -s 54 -B 262144 --time-stamp-precision nano \
         -w wire.pcap",
    );
    let sent = lab.run_at(
        Side::Sender,
        &format!("grainline send --from bars {options} --frames {frames} --backend xdp --to {TO} --sdp s.sdp --json"),
    );
    sleep(LAST_BLOCK);
    tcpdump.interrupt();

    let mut packets = flow(&read_frames(lab, "wire.pcap"), TO);
    assert_eq!(
        packets.len() as f64,
        sent.number("packets"),
        "tcpdump missed packets"
    );
    // The kernel stamps packets in UTC, and the models run on TAI.
    let tai_offset = sent.number_at("/clock/tai_offset") as i64 * SECOND;
    for packet in &mut packets {
        packet.time += tai_offset;
    }

    let verdict = Declared::read(lab, "s.sdp").judge(&packets, frames);
    Measured {
        kept: 100.0 * verdict.compliant_frames as f64 / frames as f64,
        claimed: 100.0 * sent.number("frames_on_time") / frames as f64,
        cinst: verdict.cinst,
        cmax: verdict.cmax,
    }
}
