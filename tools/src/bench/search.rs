//! The highest load with no loss, found by halving as in RFC 2544 §26.1.
//!
//! Each search starts with a trial in which packets are sent as fast as possible. What arrives then
//! is a close guess at the answer, which saves most of the trials.

use super::ethernet::{FRAMING, gigabits};
use super::loss::Loss;
use super::rig::{Rig, Trial};
use crate::console;
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, Traffic};
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Video;

/// A rate is found to one part in this many of the rate flat out.
const STEPS: u64 = 100;
/// A rate of this share of the line's, or more, counts as the line's.
const AT_LINE_RATE: f64 = 0.99;

/// The highest rate with no loss, at one frame size.
pub struct Throughput {
    /// The size of the Ethernet frames, with their checksum.
    pub frame_bytes: usize,
    /// The rate that was found.
    pub packets_per_second: f64,
    /// The packets a second that would fill the link, if it has a speed.
    pub line_rate: Option<f64>,
    /// The loss in the lightest trial that failed.
    pub loss: Loss,
}

impl Throughput {
    /// Returns the rate in Gb/s on the wire.
    pub fn gigabits(&self) -> f64 {
        gigabits(self.packets_per_second, self.frame_bytes - FRAMING)
    }

    /// Names what kept the rate from being higher.
    pub fn limited_by(&self) -> &'static str {
        if let Some(place) = self.loss.place() {
            return place;
        }
        match self.line_rate {
            Some(line) if self.packets_per_second >= AT_LINE_RATE * line => "the line rate",
            _ => "the sender",
        }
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
    /// The loss with one stream more, or none if that was not tried.
    pub loss: Loss,
}

/// The two loads between which the limit is known to lie.
struct Bracket {
    /// The highest load that is known to lose nothing.
    passing: u64,
    /// The lowest load that is known, or taken, to lose something.
    failing: u64,
    /// The loss at that load.
    loss: Loss,
}

impl Bracket {
    fn below(failing: u64, loss: Loss) -> Self {
        Self {
            passing: 0,
            failing,
            loss,
        }
    }

    /// Tries loads, starting with `guess`, until the two are next to each other.
    fn narrow(&mut self, guess: u64, mut try_load: impl FnMut(u64) -> Result<Loss>) -> Result<()> {
        let mut next = guess;
        while self.failing - self.passing > 1 && !console::interrupted() {
            let load = next.clamp(self.passing + 1, self.failing - 1);
            let loss = try_load(load)?;

            // A trial that was cut short proves nothing.
            if console::interrupted() {
                break;
            }
            if loss.total() == 0 {
                self.passing = load;
            } else {
                self.failing = load;
                self.loss = loss;
            }

            // The guess is usually close, so if it passes, the load just above it comes next.
            next = if self.passing == guess {
                guess + 1
            } else {
                self.passing.midpoint(self.failing)
            };
        }
        Ok(())
    }
}

/// Sends packets with this much UDP payload as fast as the port takes them.
fn flat_out(rig: &mut Rig, bytes: usize, duration: TimeSpan) -> Result<Trial> {
    let traffic = Traffic {
        bytes,
        cadence: Cadence::Unpaced,
    };
    let label = format!("{}-byte frames, flat out", bytes + FRAMING);
    rig.trial(&label, &traffic, duration)
}

/// Finds the highest rate with no loss at one frame size, in trials of this length.
pub fn throughput(rig: &mut Rig, frame_bytes: usize, duration: TimeSpan) -> Result<Throughput> {
    let bytes = frame_bytes - FRAMING;
    let first = flat_out(rig, bytes, duration)?;
    let mut found = Throughput {
        frame_bytes,
        packets_per_second: 0.0,
        line_rate: rig.line_rate(bytes),
        loss: first.loss,
    };

    if first.loss.total() == 0 {
        found.packets_per_second = first.sent_rate();
        return Ok(found);
    }
    if first.arrivals.count.packets == 0 {
        return Ok(found);
    }

    let guess = (first.arrival_rate() / first.sent_rate() * STEPS as f64) as u64;
    let mut bracket = Bracket::below(STEPS, first.loss);
    bracket.narrow(guess, |step| {
        let rate = first.sent_rate() * step as f64 / STEPS as f64;
        let traffic = Traffic {
            bytes,
            cadence: Cadence::Even(rate),
        };
        let label = format!("{frame_bytes}-byte frames, {rate:.0} a second");
        let trial = rig.trial(&label, &traffic, duration)?;

        // The sender may have fallen a little behind, and only what it achieved is claimed.
        if trial.loss.total() == 0 {
            found.packets_per_second = rate.min(trial.sent_rate());
        }
        Ok(trial.loss)
    })?;

    found.loss = bracket.loss;
    Ok(found)
}

/// Finds the most streams of a video with no loss, in trials of this length.
pub fn streams(rig: &mut Rig, video: &Video, duration: TimeSpan) -> Result<Streams> {
    let one = rig.video(video, 1)?;
    let arrival_rate = flat_out(rig, one.bytes, duration)?.arrival_rate();
    let guess = (arrival_rate / one.packets_per_second()) as u64;

    // A load this far above the guess is taken to fail without being tried.
    let mut bracket = Bracket::below(2 * guess + 4, Loss::default());
    bracket.narrow(guess, |streams| {
        let traffic = rig.video(video, streams)?;
        let label = format!("{streams} × {}", video.format.name());
        Ok(rig.trial(&label, &traffic, duration)?.loss)
    })?;

    Ok(Streams {
        format: video.format,
        streams: bracket.passing,
        one,
        flat_out: arrival_rate,
        loss: bracket.loss,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_link(link: u64) -> Loss {
        Loss {
            link,
            ..Loss::default()
        }
    }

    #[test]
    fn the_search_finds_any_limit_from_any_guess() {
        for limit in 0..100 {
            for guess in [0, 37, limit, 99] {
                let mut trials = 0;
                let try_load = |load: u64| {
                    trials += 1;
                    Ok(on_link(load.saturating_sub(limit)))
                };
                let mut bracket = Bracket::below(100, on_link(1));
                bracket.narrow(guess, try_load).unwrap();

                assert_eq!(bracket.passing, limit, "from {guess}");
                assert_eq!(bracket.loss.link, 1, "{limit} from {guess}");
                assert!(trials <= 9, "{limit} from {guess} took {trials}");
            }
        }
    }
}
