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

    for (format, rate, pace, least_kept) in [
        ("1080p50", 50, "wide", 98.0),
        ("1080i50", 25, "narrow", 0.0),
    ] {
        let options = format!("--format {format} --pace {pace}");
        let Measured {
            kept,
            claimed,
            cinst,
            cmax,
        } = measure(&lab, &options, rate * seconds);
        table.row(
            &format!("{format} {pace}, AF_XDP, {seconds} s"),
            &format!("{kept:.1}% of frames keep both models"),
            &format!("frames_on_time says {claimed:.1}%"),
            &format!("CINST {cinst} of {cmax}"),
            Some(Target::new(
                format!("≥ {least_kept}%, within 3 points, CINST ≤ CMAX"),
                kept >= least_kept && (kept - claimed).abs() <= 3.0 && cinst <= cmax,
            )),
        );
    }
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
