//! A capture card's output, cabled to an input.

use super::pictures::{LAYOUT, Tally, TestPictures};
use super::report::{Outcome, Report};
use super::trial::{Settings, announce, attend};
use crate::console;
use crate::units::count;
use grainline_io::Count;
use grainline_io::decklink::Card;
use grainline_net::host::clock;
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::{Error, Result, fail, refuse};
use grainline_session::spec::{CopySpec, VideoSpec};
use grainline_session::{CopyParts, CopyReport, CopySession, Session};
use std::str::FromStr;

const PICTURES_TEST: &str = "card pictures";
const MEMORY_TEST: &str = "card memory";
const TIMING_TEST: &str = "card timing";

/// The formats that are tried unless one is given. The first that both connectors have is used.
const FORMATS: [&str; 3] = ["1080p50", "1080i50", "720p50"];
/// More than a card's preroll and its queue together, and a prime.
const PICTURES: usize = 17;

/// An output, and the input that it is cabled to, by the numbers of `grainline devices`.
#[derive(Debug, Clone, Copy)]
pub struct CardPair {
    output: usize,
    input: usize,
}

impl CardPair {
    /// The one or two cards.
    pub fn indices(&self) -> Vec<usize> {
        let mut indices = vec![self.output, self.input];
        indices.dedup();
        indices
    }
}

impl FromStr for CardPair {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let index = |word: &str| word.trim().trim_start_matches("decklink:").parse().ok();
        let words = text.split_once(',');
        match words.and_then(|(output, input)| index(output).zip(index(input))) {
            Some((output, input)) => Ok(Self { output, input }),
            None => refuse!("it must be the numbers of an output and an input, such as 1,0"),
        }
    }
}

/// What came back through the cable.
struct Loop {
    format: VideoFormat,
    tally: Tally,
    capture: Vec<Count>,
    playout: Vec<Count>,
    /// The captured frames that the checker was too slow for.
    frames_unchecked: u64,
}

/// Plays noise, captures it again, and judges the pictures, the memory and the timing.
pub fn test(pair: CardPair, settings: &Settings, report: &mut Report) {
    let run = match run_loop(pair, settings) {
        Ok(run) => run,
        Err(error) => {
            report.add(PICTURES_TEST, Outcome::of_error(&error));
            for test in [MEMORY_TEST, TIMING_TEST] {
                report.add(test, Outcome::not_judged("the card could not be run"));
            }
            return;
        }
    };

    let counts = run.capture.iter().chain(&run.playout);
    let counts: Vec<_> = counts
        .map(|each| format!("{} {}", each.name, each.value))
        .collect();
    report.trials.push(format!(
        "Card, {}: {}",
        run.format.name(),
        counts.join(", ")
    ));

    report.add(PICTURES_TEST, judge_pictures(&run, pair));
    if run.has_signal() {
        report.add(MEMORY_TEST, judge_memory(&run));
    } else {
        report.add(MEMORY_TEST, Outcome::not_judged("no picture was captured"));
    }
    report.add(TIMING_TEST, judge_timing(&run));
}

fn choose_format(pair: CardPair) -> Result<VideoFormat> {
    let outputs = Card::open(pair.output)?.info().output_modes;
    let inputs = Card::open(pair.input)?.info().input_modes;
    let has = |modes: &[VideoFormat], name: &str| modes.iter().any(|mode| mode.name() == name);

    match FORMATS
        .iter()
        .find(|name| has(&outputs, name) && has(&inputs, name))
    {
        Some(name) => name.parse(),
        None => fail!(
            "decklink:{} cannot play, or decklink:{} cannot capture, any of {}; see `grainline \
             devices`, and give a `format` that both have",
            pair.output,
            pair.input,
            FORMATS.join(", ")
        ),
    }
}

fn run_loop(pair: CardPair, settings: &Settings) -> Result<Loop> {
    let format = settings.format.map_or_else(|| choose_format(pair), Ok)?;
    announce(&format!(
        "playing {} from decklink:{} to decklink:{}",
        format.name(),
        pair.output,
        pair.input
    ))?;
    let pictures = TestPictures::new(format, PICTURES)?;

    let mut spec = CopySpec::default();
    spec.sinks.to = vec![format!("decklink:{}", pair.output).into()];
    let parts = CopyParts {
        source: Some(Box::new(pictures.source)),
        sink: None,
    };
    let mut player = CopySession::open_with(&spec, parts)?;

    let mut spec = CopySpec::default();
    spec.source.input.from = format!("decklink:{}", pair.input).into();
    spec.source.video = VideoSpec::of(format, LAYOUT);
    let parts = CopyParts {
        source: None,
        sink: Some(Box::new(pictures.checker)),
    };
    player.start()?;
    let mut capturer = CopySession::open_with(&spec, parts)?;
    capturer.start()?;

    let mut run_for = |limit: TimeSpan, is_done: &dyn Fn() -> bool| -> Result<()> {
        let deadline = clock::steady() + limit;
        while !is_done() && clock::steady() < deadline {
            if player.is_finished() || capturer.is_finished() {
                break;
            }
            attend(&mut player)?;
            attend(&mut capturer)?;
        }
        Ok(())
    };
    let has_begun = || pictures.tally.read().exact > 0;
    run_for(settings.wait, &has_begun)?;
    run_for(settings.length, &|| !has_begun())?;

    // The capture ends first, so that it does not see the output stop.
    let captured = finish(capturer)?;
    let played = finish(player)?;
    let dropped: u64 = captured.sinks.iter().map(|sink| sink.report.dropped).sum();
    Ok(Loop {
        format,
        tally: pictures.tally.read(),
        capture: captured.source.counts,
        playout: (played.sinks.into_iter())
            .flat_map(|sink| sink.report.tally)
            .collect(),
        frames_unchecked: dropped + captured.source.source_dropped,
    })
}

fn finish(mut session: CopySession) -> Result<CopyReport> {
    session.stop();
    while !session.is_finished() {
        console::tell(session.poll(console::POLL));
    }
    let report = session.finish();
    report.error.clone().map_or(Ok(report), Err)
}

fn count_of(counts: &[Count], name: &str) -> u64 {
    let found = counts.iter().find(|each| each.name == name);
    found.map_or(0, |each| each.value)
}

impl Loop {
    fn has_signal(&self) -> bool {
        self.tally.frames() > count_of(&self.capture, "frames_without_signal")
    }
}

fn judge_pictures(run: &Loop, pair: CardPair) -> Outcome {
    let Tally {
        exact, before_span, ..
    } = run.tally;
    // Until the output has started, the input has no signal, and gives black.
    let frames = run.tally.frames() - before_span;
    let lost_signal = count_of(&run.capture, "frames_without_signal").saturating_sub(before_span);
    let name = run.format.name();

    if !run.has_signal() {
        Outcome::fail(
            format!("decklink:{} had no signal", pair.input),
            format!(
                "cable the output of decklink:{} to it; `grainline devices` lists the connectors",
                pair.output
            ),
        )
    } else if exact == 0 {
        Outcome::fail(
            "a signal came, but no picture was the one that was played",
            "check that the cable comes from the output under test, and that no conversion or \
             keying is on in Desktop Video Setup",
        )
    } else if lost_signal > 0 {
        Outcome::fail(
            format!(
                "decklink:{} lost its signal for {} frames",
                pair.input,
                count(lost_signal)
            ),
            "check the cable and its plugs, and that it is made for this rate",
        )
    } else if exact < frames {
        Outcome::fail(
            format!(
                "{} of {} frames of {name} were exact",
                count(exact),
                count(frames)
            ),
            "try a shorter cable, and check that the card has all its PCIe lanes",
        )
    } else {
        Outcome::pass(format!("all {} frames of {name} were exact", count(exact)))
    }
}

fn judge_memory(run: &Loop) -> Outcome {
    match count_of(&run.capture, "frames_outside_pool") {
        0 => Outcome::pass("the driver gave every frame in our own buffers"),
        outside => Outcome::fail(
            format!(
                "the driver put {} frames in memory of its own",
                count(outside)
            ),
            "capture works, but not from hugepages; update Desktop Video, and send us this report",
        ),
    }
}

fn judge_timing(run: &Loop) -> Outcome {
    let Some((first, last)) = run.tally.span else {
        return Outcome::not_judged("no picture came back");
    };
    let late = count_of(&run.playout, "card_frames_late");
    let dropped = count_of(&run.playout, "card_frames_dropped");
    let missed = count_of(&run.capture, "card_frames_missed") + run.frames_unchecked;
    let refused = count_of(&run.playout, "card_frames_refused");
    if refused > 0 {
        return Outcome::fail(
            format!("the driver refused {} frames for playout", count(refused)),
            "update Desktop Video, and send us this report",
        );
    }
    if count_of(&run.capture, "frames_without_signal") > run.tally.before_span {
        return Outcome::not_judged("the signal was lost");
    }

    let played = u64::from(last.saturating_sub(first)) + 1;
    let captured = run.tally.frames() - run.tally.before_span;

    if late + dropped + missed == 0 && played == captured {
        return Outcome::pass("no frame was late, dropped or repeated");
    }
    Outcome::fail(
        format!(
            "{} frames were played and {} captured; {late} were late and {dropped} dropped at the \
             output, and {missed} missed at the input",
            count(played),
            count(captured)
        ),
        "stop other work on the machine, and follow the advice of `grainline host check`",
    )
}
