//! The highest load with no loss, as in RFC 2544 §26.1, and the longest burst, as in §26.4.
//!
//! Each search starts with a trial in which packets are sent as fast as possible. The rate at which
//! they arrive is a close guess at the answer, which saves most of the trials.

use super::bracket::Bracket;
use super::ethernet::{FRAMING, gigabits};
use super::loss::Party;
use super::order::{Order, Pattern};
use super::outcome::{Failure, Leg, Trial};
use super::rig::Rig;
use crate::console;
use grainline_proto::Result;
use grainline_proto::measure::Traffic;
use grainline_proto::media::{TimeSpan, VideoFormat};

/// A rate is found to one part in this many of the rate that arrived flat out.
const STEPS: f64 = 100.0;
/// A rate of this share of the line's, or more, counts as the line's.
const AT_LINE_RATE: f64 = 0.99;
/// A sender that achieves less than this share of a rate was held up.
const HELD_RATE: f64 = 0.98;
/// A load is tried up to this often, while only a stall of the sender spoils it.
const ATTEMPTS: usize = 3;
/// A sender that achieves less than this share of a rate is too slow, and not just stalled.
const HOPELESS: f64 = 0.75;
/// Even packets catch up only this much faster, so that a stall does not overload the link.
const GENTLE_CATCH_UP: f64 = 1.02;
/// Video may end late by this long, or by one part in this many of its trial if that is less.
const VIDEO_GRACE: TimeSpan = TimeSpan::from_millis(20);
const VIDEO_GRACE_DIVISOR: i64 = 25;
/// The burst that is tried first.
const FIRST_BURST: u64 = 64;

/// Why a search ended where it did.
#[derive(Clone, Copy)]
pub struct Ceiling {
    /// Who kept the figure from being higher.
    pub party: Party,
    /// What went wrong in the lightest trial that failed, if any did.
    pub failure: Option<Failure>,
    /// Whether no packet arrived at all, flat out.
    pub is_silent: bool,
}

impl Ceiling {
    fn of(failure: Option<Failure>, flat_out: &Trial) -> Self {
        Self {
            party: failure.map_or(Party::Sender, |failure| failure.party),
            failure,
            is_silent: flat_out.is_silent(),
        }
    }
}

/// The highest rate with no loss, at one frame size.
pub struct Throughput {
    /// The size of the Ethernet frames, with their checksum.
    pub frame_bytes: usize,
    /// The rate that was found.
    pub packets_per_second: f64,
    /// The packets a second that would fill the link, if it has a speed.
    pub line_rate: Option<f64>,
    /// Why it is no higher.
    pub ceiling: Ceiling,
}

impl Throughput {
    /// Returns the rate in Gb/s on the wire.
    pub fn gigabits(&self) -> f64 {
        gigabits(self.packets_per_second, self.frame_bytes - FRAMING)
    }
}

/// The most streams with no loss, of one format.
pub struct Streams {
    /// The format of each stream.
    pub format: VideoFormat,
    /// The number that was found.
    pub streams: u64,
    /// The traffic of one stream.
    pub one: Traffic,
    /// The packets a second that arrived when packets of that size were sent as fast as possible.
    pub flat_out: f64,
    /// Why there are no more.
    pub ceiling: Ceiling,
}

/// The longest burst with no loss, at one frame size.
pub struct Burst {
    /// The size of the Ethernet frames, with their checksum.
    pub frame_bytes: usize,
    /// The frames of the burst.
    pub frames: u64,
    /// The packets a second at which the sender sends a burst.
    pub packets_per_second: f64,
    /// Why it is no longer.
    pub ceiling: Ceiling,
}

/// Sends packets with this much UDP payload as fast as the port takes them.
pub fn flat_out(rig: &mut Rig, bytes: usize, duration: TimeSpan) -> Result<Trial> {
    rig.trial(&Order::new(
        Pattern::FlatOut { bytes },
        duration,
        TimeSpan::ZERO,
    ))
}

/// Orders even packets. A late sender may take its time, so only what it achieved can be claimed.
pub fn even(bytes: usize, rate: f64, duration: TimeSpan) -> Order {
    Order {
        catch_up: GENTLE_CATCH_UP,
        ..Order::new(Pattern::Even { bytes, rate }, duration, duration / 2)
    }
}

/// Runs a trial, and runs it again if nothing but a stall of the sender spoilt it.
fn attempt(rig: &mut Rig, order: &Order) -> Result<Trial> {
    let rate = order.pattern.traffic()?.packets_per_second();
    let mut trial = rig.trial(order)?;

    for _ in 1..ATTEMPTS {
        let achieved = trial.least(Leg::sent_rate) / rate;
        let was_held_up = match trial.failure() {
            Some(failure) => failure.party == Party::Sender,
            None => achieved < HELD_RATE && matches!(order.pattern, Pattern::Even { .. }),
        };
        if !was_held_up || achieved < HOPELESS || console::interrupted() {
            break;
        }
        trial = rig.trial(order)?;
    }
    Ok(trial)
}

/// Finds the highest rate with no loss at one frame size, in trials of this length.
pub fn throughput(rig: &mut Rig, frame_bytes: usize, duration: TimeSpan) -> Result<Throughput> {
    let bytes = frame_bytes - FRAMING;
    let first = flat_out(rig, bytes, duration)?;
    let mut rate = first.least(Leg::arrival_rate);
    let mut ceiling = Ceiling::of(first.failure(), &first);

    if ceiling.failure.is_some() && rate > 0.0 {
        let step = rate / STEPS;
        let fastest = first.legs().map(Leg::sent_rate).fold(0.0, f64::max);
        let mut bracket = Bracket::below((fastest / step).ceil() as u64, ceiling.failure);
        let mut was_held_up = false;
        rate = 0.0;

        bracket.narrow(STEPS as u64, |steps| {
            let offered = step * steps as f64;
            let trial = attempt(rig, &even(bytes, offered, duration))?;

            // A late sender leaves some unsent, and has still shown the rate that it achieved.
            let all_arrived = |leg: &Leg| leg.arrivals.count.packets >= leg.offered.packets;
            let is_excused =
                |failure: &Failure| failure.party == Party::Sender && trial.legs().all(all_arrived);
            let failure = trial.failure().filter(|failure| !is_excused(failure));
            if failure.is_none() {
                rate = rate.max(offered.min(trial.least(Leg::sent_rate)));
                was_held_up = rate < HELD_RATE * offered.min(step * STEPS);
            }
            Ok(failure)
        })?;

        ceiling = Ceiling::of(bracket.failure, &first);
        if was_held_up {
            ceiling.party = Party::Sender;
        }
    }

    let line_rate = rig.line_rate(bytes);
    if ceiling.party == Party::Sender && line_rate.is_some_and(|line| rate >= AT_LINE_RATE * line) {
        ceiling.party = Party::LineRate;
    }
    Ok(Throughput {
        frame_bytes,
        packets_per_second: rate,
        line_rate,
        ceiling,
    })
}

/// Finds the most streams of a format with no loss, in trials of this length.
pub fn streams(rig: &mut Rig, format: &VideoFormat, duration: TimeSpan) -> Result<Streams> {
    let one = rig.video(format, 1)?.traffic()?;
    let first = flat_out(rig, one.bytes, duration)?;
    let arrival_rate = first.least(Leg::arrival_rate);
    let guess = (arrival_rate / one.packets_per_second()) as u64;
    let grace = VIDEO_GRACE.min(duration / VIDEO_GRACE_DIVISOR);

    // A load this far above the guess is taken to fail without being tried.
    let mut bracket = Bracket::below(2 * guess + 4, None);
    if first.is_silent() {
        bracket.failure = first.failure();
    } else {
        bracket.narrow(guess, |streams| {
            let order = Order::new(rig.video(format, streams)?, duration, grace);
            Ok(attempt(rig, &order)?.failure())
        })?;
    }

    // A full line holds the sender back, and loses nothing.
    let mut ceiling = Ceiling::of(bracket.failure, &first);
    let one_more = (bracket.passing + 1) as f64 * one.packets_per_second();
    if ceiling.party == Party::Sender
        && rig.line_rate(one.bytes).is_some_and(|line| one_more > line)
    {
        ceiling.party = Party::LineRate;
    }
    Ok(Streams {
        format: *format,
        streams: bracket.passing,
        one,
        flat_out: arrival_rate,
        ceiling,
    })
}

/// Finds the longest burst with no loss at one frame size, up to one that lasts this long.
pub fn burst(rig: &mut Rig, frame_bytes: usize, longest: TimeSpan) -> Result<Burst> {
    let bytes = frame_bytes - FRAMING;
    let first = flat_out(rig, bytes, longest)?;
    let mut frames = first.least(|leg| leg.offered.packets as f64) as u64;
    let mut failure = first.burst_failure();

    if first.is_silent() {
        frames = 0;
    } else if failure.is_some() {
        let mut bracket = Bracket::below(frames, failure);
        bracket.narrow(FIRST_BURST, |packets| {
            let order = Order::new(Pattern::Burst { bytes, packets }, longest, longest);
            Ok(rig.trial(&order)?.burst_failure())
        })?;
        frames = bracket.passing;
        failure = bracket.failure;
    }
    Ok(Burst {
        frame_bytes,
        frames,
        packets_per_second: first.least(Leg::sent_rate),
        ceiling: Ceiling::of(failure, &first),
    })
}
