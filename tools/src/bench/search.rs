//! The highest load with no loss, found by halving as in RFC 2544 §26.1.

use super::FRAMING;
use super::rig::{Loss, Rig, Trial};
use crate::console;
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, Traffic};
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Video;

/// A rate is found to one part in this many of the first that was tried.
const STEPS: u64 = 100;

pub struct Throughput {
    pub frame_bytes: usize,
    pub packets_per_second: f64,
    pub line_rate: Option<f64>,
    /// In the lightest trial that failed.
    pub loss: Loss,
}

pub struct Streams {
    pub format: VideoFormat,
    pub streams: u64,
    pub one: Traffic,
    /// What arrived when packets of that size were sent as fast as possible.
    pub flat_out: f64,
    pub loss: Loss,
}

impl Throughput {
    pub fn limited_by(&self) -> &'static str {
        let at_line_rate = self
            .line_rate
            .is_some_and(|line| self.packets_per_second >= 0.99 * line);
        self.loss.place().unwrap_or(if at_line_rate {
            "the line rate"
        } else {
            "the sender"
        })
    }
}

/// The highest load below `failing` that loses nothing, with the loss at the load above it. `first` is tried first.
fn highest(
    mut failing: u64,
    mut loss: Loss,
    first: u64,
    mut run: impl FnMut(u64) -> Result<Loss>,
) -> Result<(u64, Loss)> {
    let (mut passing, mut load) = (0, first);
    while failing - passing > 1 && !console::interrupted() {
        let tried = load.clamp(passing + 1, failing - 1);
        match run(tried)? {
            _ if console::interrupted() => {}
            found if found.total() == 0 => passing = tried,
            found => (failing, loss) = (tried, found),
        }
        // The first guess is usually close, so the one above it comes next.
        load = if passing == first {
            first + 1
        } else {
            passing.midpoint(failing)
        };
    }
    Ok((passing, loss))
}

/// The trial, with the packets a second that were sent and that arrived.
fn flat_out(rig: &mut Rig, bytes: usize, duration: TimeSpan) -> Result<(Trial, [f64; 2])> {
    let trial = rig.trial(
        &format!("{}-byte frames, flat out", bytes + FRAMING),
        &Traffic {
            bytes,
            cadence: Cadence::Unpaced,
        },
        duration,
    )?;
    let rates = [trial.offered.packets, trial.arrivals.count.packets]
        .map(|packets| packets as f64 * 1e9 / trial.offered.elapsed.as_nanos().max(1) as f64);
    Ok((trial, rates))
}

pub fn throughput(rig: &mut Rig, frame_bytes: usize, duration: TimeSpan) -> Result<Throughput> {
    let (bytes, mut reached) = (frame_bytes - FRAMING, 0.0);
    let (first, [sent, arrived]) = flat_out(rig, bytes, duration)?;
    let attempt = |step: u64| {
        let traffic = Traffic {
            bytes,
            cadence: Cadence::Even(sent * step as f64 / STEPS as f64),
        };
        let trial = rig.trial(
            &format!(
                "{frame_bytes}-byte frames, {:.0} a second",
                traffic.packets_per_second()
            ),
            &traffic,
            duration,
        )?;
        if trial.loss.total() == 0 {
            reached = traffic.packets_per_second().min(
                trial.offered.packets as f64 * 1e9 / trial.offered.elapsed.as_nanos().max(1) as f64,
            );
        }
        Ok(trial.loss)
    };
    let (packets_per_second, loss) = match first.loss.total() {
        0 => (sent, first.loss),
        _ if arrived == 0.0 => (0.0, first.loss),
        _ => highest(
            STEPS,
            first.loss,
            (arrived / sent * STEPS as f64) as u64,
            attempt,
        )
        .map(|found| found.1)
        .map(|loss| (reached, loss))?,
    };
    Ok(Throughput {
        frame_bytes,
        packets_per_second,
        line_rate: rig.line_rate(bytes),
        loss,
    })
}

pub fn streams(rig: &mut Rig, video: &Video, duration: TimeSpan) -> Result<Streams> {
    let one = rig.video(video, 1)?;
    let (_, [_, arrived]) = flat_out(rig, one.bytes, duration)?;
    let guess = (arrived / one.packets_per_second()) as u64;
    let attempt = |streams| {
        let traffic = rig.video(video, streams)?;
        Ok(rig
            .trial(
                &format!("{streams} × {}", video.format.name()),
                &traffic,
                duration,
            )?
            .loss)
    };
    let (streams, loss) = highest(2 * guess + 4, Loss::default(), guess, attempt)?;
    Ok(Streams {
        format: video.format,
        streams,
        one,
        flat_out: arrived,
        loss,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_any_limit_from_any_guess() {
        for (limit, guess) in
            (0..100).flat_map(|limit| [0, 37, limit, 99].map(|guess| (limit, guess)))
        {
            let mut trials = 0;
            let run = |load: u64| {
                trials += 1;
                Ok(Loss {
                    link: load.saturating_sub(limit),
                    ..Loss::default()
                })
            };
            let (found, loss) = highest(
                100,
                Loss {
                    link: 1,
                    ..Loss::default()
                },
                guess,
                run,
            )
            .unwrap();
            assert!(
                (found, loss.link) == (limit, 1) && trials <= 9,
                "{limit} from {guess}: {found} in {trials}"
            );
        }
    }
}
