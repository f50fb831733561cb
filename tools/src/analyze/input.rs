//! Feeding the analyser, from a capture file or from an interface.

use crate::console::{self, StatusLine};
use crate::units::count;
use grainline_net::host::{Link, clock, drop_privileges};
use grainline_net::port::{CaptureIn, Polled, ReceivePort, Tap};
use grainline_proto::Result;
use grainline_proto::measure::Analyser;
use grainline_proto::media::{TaiTime, TimeSpan};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;

/// How many packets of a file are read between looks at the terminal.
const FILE_BATCH: u64 = 8192;
/// How many packets of a busy interface are read between looks at the terminal and the clock.
const LIVE_BATCH: u64 = 4096;
const POLL_INTERVAL: TimeSpan = TimeSpan::from_micros(200);
/// How long a switch may take to start sending a group that was joined.
const JOIN_TIME: TimeSpan = TimeSpan::from_secs(1);
/// How long the backlog is read for, if a switch's times cannot show where it ends.
const BACKLOG_TIME: TimeSpan = TimeSpan::from_secs(2);
/// How often a watch looks for a blind spot, which may be gone again by its end.
const BLIND_SPOT_INTERVAL: TimeSpan = TimeSpan::from_millis(20);

/// What was read, apart from the flows.
pub struct Input {
    /// What the report's title calls it.
    pub name: String,
    /// Every packet that was read, whether or not it was UDP.
    pub packets: u64,
    /// Those of them that were a wire pacer's fillers.
    pub fillers: u64,
    /// Packets that the kernel had no room to show us, or the program that made the capture.
    pub unseen: u64,
    /// The datagrams that were inside a tunnel or a timestamp header, by its name.
    pub wrapped: BTreeMap<&'static str, u64>,
    /// Those of them that are timed by the switch.
    pub stamped: u64,
    /// Whether some flows of the interface may have been hidden for a time.
    pub was_blind: bool,
    /// What was not read, and why.
    pub shortfalls: Vec<String>,
}

/// Analyses a capture file to its end, or until the user interrupts.
pub fn read_file(path: &Path, analyser: &mut Analyser) -> Result<Input> {
    drop_privileges(false);
    let mut capture = CaptureIn::open_ahead(path)?;
    capture.use_switch_times();
    let mut status = StatusLine::default();
    console::catch_interrupts()?;

    let mut name = path.display().to_string();
    let mut shortfalls = Vec::new();
    let mut span = None;
    let mut arrival = TaiTime::EPOCH;
    loop {
        let fillers = capture.fillers();
        match capture.poll(&mut |datagram, time| analyser.packet(datagram, time))? {
            Polled::End => break,
            Polled::Until(time) => {
                arrival = time;
                continue;
            }
            // A wire pacer sends fillers before its first frame, and after its last.
            _ if capture.fillers() == fillers => span.get_or_insert(arrival..arrival).end = arrival,
            _ => {}
        }
        if !capture.packets().is_multiple_of(FILE_BATCH) {
            continue;
        }

        status.show(|_| {
            let so_far = progress(capture.packets(), analyser);
            match capture.progress() {
                Some(share) => format!("{:.0}%  {so_far}", 100.0 * share),
                None => so_far,
            }
        });
        if console::interrupted() {
            name = format!("the start of {name}");
            shortfalls
                .push("the rest of the capture, since the analysis was interrupted".to_owned());
            break;
        }
    }

    if capture.damage().is_some() {
        let read = count(capture.packets());
        shortfalls.push(format!(
            "all after packet {read}, where the file is cut short or damaged"
        ));
    }
    if capture.snapped() > 0 {
        shortfalls.push(format!(
            "{} packets whose headers are cut off by the snap length; capture at least 128 bytes of each packet",
            count(capture.snapped())
        ));
    }
    // A switch's times are on another clock than these.
    if capture.unwrapper().stamped == 0 {
        analyser.span = span;
    }

    Ok(Input {
        name,
        packets: capture.packets(),
        fillers: capture.fillers(),
        unseen: capture.dropped(),
        wrapped: capture.unwrapper().wrapped.clone(),
        stamped: capture.unwrapper().stamped,
        was_blind: false,
        shortfalls,
    })
}

/// Joins `groups` on an interface, and analyses it for `duration` or until the user interrupts.
pub fn watch(
    interface: &str,
    groups: &[Ipv4Addr],
    duration: TimeSpan,
    analyser: &mut Analyser,
) -> Result<Input> {
    let mut tap = Tap::open(&Link::usable(interface)?, groups)?;
    let mut status = StatusLine::default();
    drop_privileges(false);
    console::catch_interrupts()?;
    log::info!("listening on {interface}");

    let start = clock::tai();
    let deadline = clock::steady() + duration;
    let mut packets = 0;
    let mut blind_spot = None;
    let mut next_look = clock::steady();
    while clock::steady() < deadline && !console::interrupted() {
        packets += read_batch(&mut tap, analyser)?;
        if blind_spot.is_none() && clock::steady() >= next_look {
            blind_spot = tap.blind_spot();
            next_look = clock::steady() + BLIND_SPOT_INTERVAL;
        }
        status.show(|_| progress(packets, analyser));
        clock::sleep(POLL_INTERVAL);
    }
    let end = clock::tai();
    let mut shortfalls = Vec::new();
    if clock::steady() < deadline {
        shortfalls.push("the rest of the time, since the watch was interrupted".to_owned());
    }
    packets += read_backlog(&mut tap, analyser)?;

    analyser.join_time = JOIN_TIME;
    if tap.unwrapper().stamped == 0 {
        analyser.span = Some(start..end);
    }

    let blind_spot = blind_spot.or_else(|| tap.blind_spot());
    if let Some(blind_spot) = &blind_spot {
        log::warn!("{blind_spot}");
        shortfalls.push(format!(
            "loss, silences and flows that may have gone unseen ({blind_spot})"
        ));
    } else if analyser.flows.is_empty() {
        log::info!(
            "a flow that AF_XDP sends from here is not seen; watch the port that receives it"
        );
    }

    // Polls were counted, and one poll may give several datagrams.
    let in_flows: u64 = analyser.flows.iter().map(|flow| flow.count().packets).sum();
    Ok(Input {
        name: interface.to_owned(),
        packets: packets.max(in_flows + tap.fillers()),
        fillers: tap.fillers(),
        unseen: tap.drops().overflow,
        wrapped: tap.unwrapper().wrapped.clone(),
        stamped: tap.unwrapper().stamped,
        was_blind: blind_spot.is_some(),
        shortfalls,
    })
}

/// Reads the packets that are waiting, up to [`LIVE_BATCH`], and returns how many.
fn read_batch(tap: &mut Tap, analyser: &mut Analyser) -> Result<u64> {
    let mut packets = 0;
    for _ in 0..LIVE_BATCH {
        match tap.poll(&mut |datagram, time| analyser.packet(datagram, time))? {
            Polled::Packets => packets += 1,
            Polled::Idle => break,
            _ => {}
        }
    }
    Ok(packets)
}

/// Reads what had come by now, and stops at the first packet that is later. Returns how many.
fn read_backlog(tap: &mut Tap, analyser: &mut Analyser) -> Result<u64> {
    let end = clock::tai();
    let mut packets = 0;
    let mut is_past_end = false;

    while !is_past_end {
        let polled = tap.poll(&mut |datagram, time| {
            analyser.packet(datagram, time);
            is_past_end = time > end;
        })?;
        if tap.unwrapper().stamped > 0 {
            is_past_end = clock::tai() > end + BACKLOG_TIME;
        }
        match polled {
            Polled::Packets => packets += 1,
            Polled::Idle => break,
            _ => {}
        }
    }
    Ok(packets)
}

fn progress(packets: u64, analyser: &Analyser) -> String {
    format!("{} packets  {} flows", count(packets), analyser.flows.len())
}
