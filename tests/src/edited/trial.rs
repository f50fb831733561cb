//! Running the sender once, and the receiver on each edited capture.

use super::capture::{Capture, Flow};
use super::outcome::Outcome;
use super::signal::Signal;
use crate::Lab;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// A signal that has been sent to a capture.
pub struct Plant {
    /// Where the files are.
    pub lab: Lab,
    /// What was sent.
    pub signal: Signal,
    sent: Capture,
}

impl Plant {
    /// Sends all three flows from one sender, on one clock.
    #[track_caller]
    pub fn send(signal: Signal) -> Self {
        let lab = Lab::offline();
        let video = signal.write(&lab);
        lab.run(&format!(
            "grainline send {video} --audio in.wav --anc in.jsonl --to 239.0.0.1:5004 \
             --sdp sent.sdp --pcap sent.pcap"
        ));

        let sent = Capture::read(&lab.read("sent.pcap"), lab.text("sent.sdp"), &signal);
        Self { lab, signal, sent }
    }

    /// A copy of what was sent, to edit.
    pub fn capture(&self) -> Capture {
        self.sent.clone()
    }

    /// Receives a capture, which must succeed and count all that it did with each flow.
    #[track_caller]
    pub fn receive(&self, capture: &Capture, options: &str) -> Outcome {
        let outcome = self.try_receive(capture, options);
        outcome
            .assert(outcome.report.code == Some(0), "success")
            .assert_accounts_for(capture);
        outcome
    }

    /// Receives a capture, however that ends. The options follow `--to`, so they may add a sink.
    #[track_caller]
    pub fn try_receive(&self, capture: &Capture, options: &str) -> Outcome {
        self.lab.write("plant.sdp", &capture.sdp);
        self.lab.write("plant.pcap", capture.file());

        let mut sinks = String::new();
        for (flow, sink) in Flow::ALL.iter().zip(["out.uyvy", "out.wav", "out.jsonl"]) {
            if capture.sdp.contains(&format!(" {} RTP/AVP", flow.port())) {
                sinks += &format!(" {sink}");
            }
        }

        let receiver = self.lab.start(&format!(
            "grainline receive --sdp plant.sdp --pcap plant.pcap --json --to{sinks} {options}"
        ));
        Outcome::read(&self.lab, receiver.finish(), self.signal)
    }
}

/// Checks every case, and then fails with the list of those that failed.
#[track_caller]
pub fn every<Case: Debug + Copy>(cases: impl IntoIterator<Item = Case>, check: impl Fn(Case)) {
    let mut failed = Vec::new();
    for case in cases {
        if catch_unwind(AssertUnwindSafe(|| check(case))).is_err() {
            eprintln!("that was the case {case:?}\n");
            failed.push(case);
        }
    }
    assert!(failed.is_empty(), "these cases failed: {failed:?}");
}
