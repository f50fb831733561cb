//! The memory of a studio of many channels, and what it does when it cannot keep up.

use grainline_tests::scale::{Usage, predicted_mib, sent_bars, write_channels};
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// The code of a release build. That of a test build is larger, and other tests share it.
const CODE_MIB: f64 = 10.0;
/// What the loader and the first stack add to that in each process.
const PROCESS_CODE_MIB: f64 = 0.6;
/// Each look at a large studio takes some work.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Waits until each channel has been seen to have so many more frames, with its senders started.
/// On a busy machine the channels need not all be live at once, nor every request be answered.
fn await_frames(studio: &Studio, more: u64) {
    let mut first_counts = BTreeMap::new();
    let mut done = BTreeSet::new();
    eventually("every channel's frames", || {
        std::thread::sleep(POLL_INTERVAL);
        let reply = studio.ask("GET", "api/status", "");
        if reply.status != 200 {
            return false;
        }

        let status = reply.json();
        let channels = status["channels"].as_array().unwrap();
        for (index, channel) in channels.iter().enumerate() {
            let mut senders = channel["senders"].as_array().unwrap().iter();
            if let Some(frames) = channel["frames"].as_u64()
                && frames >= *first_counts.entry(index).or_insert(frames) + more
                && senders.all(|sender| sender["port"].is_string())
            {
                done.insert(index);
            }
        }
        done.len() == channels.len()
    });
}

/// Waits until the studio takes what `check` predicts, within a quarter. A stall of this machine
/// can add buffers, but only for a while.
#[track_caller]
fn await_predicted_usage(lab: &Lab, studio: &Studio) -> Usage {
    let predicted = predicted_mib(lab);
    let mut usage = Usage::default();
    eventually("the memory that is predicted", || {
        std::thread::sleep(POLL_INTERVAL);
        usage = Usage::of(studio);
        let code = CODE_MIB + PROCESS_CODE_MIB * studio.processes().len() as f64;
        let measured = usage.data_mib + code;
        println!("{predicted:.1} MiB are predicted, and {measured:.1} taken: {usage:?}");
        (0.75..=1.25).contains(&(predicted / measured))
    });
    usage
}

#[test]
fn forty_small_channels_take_ten_times_the_memory_of_four_at_most_and_as_predicted() {
    let lab = Lab::live();
    let measure = |channels| {
        write_channels(&lab, channels, &sent_bars("160x90p25", ""));
        let studio = Studio::start(&lab);
        await_frames(&studio, 10);
        await_predicted_usage(&lab, &studio)
    };
    let four = measure(4);
    let forty = measure(40);

    assert!(
        forty.total_mib() <= 10.0 * four.total_mib(),
        "{four:?} {forty:?}"
    );
    assert!(forty.total_mib() < 300.0, "{forty:?}");
}

#[test]
fn readers_that_are_late_cost_no_more_memory_than_was_predicted() {
    let lab = Lab::live();
    let sender = sent_bars("640x360p25", "audio = 'tone'\nrecord = true");
    let receiver =
        "[[channel]]\nname = 'r{n}'\nfrom = '{address}'\nformat = '640x360p25'\nchannels = 2";
    write_channels(&lab, 1, &(sender + receiver));
    let studio = Studio::start(&lab);
    await_frames(&studio, 10);

    // A reader that is stopped takes all the frames that one reader may have.
    let channel = studio.get("api/channels/c0");
    let mut processes = channel["processes"].as_array().unwrap().iter();
    let recorder = processes.find(|process| process["role"] == "recorder");
    let pid = Pid::from_raw(recorder.unwrap()["pid"].as_i64().unwrap() as i32);
    kill(pid, Signal::SIGSTOP).unwrap();
    await_frames(&studio, 25);
    await_predicted_usage(&lab, &studio);
}

#[test]
fn a_source_that_cannot_keep_its_rate_says_so() {
    let lab = Lab::offline();
    // Two pictures come each second, of the 25 that are due.
    let slow = "while head -c 36000 /dev/zero; do sleep 0.5; done";
    let mut copy = lab.start(&format!(
        "exec grainline copy --from - --format 160x90p25 --layout pgroup --to bus:slow < <({slow})"
    ));
    copy.wait_for("ALARM: the source cannot keep its frame rate");
}
