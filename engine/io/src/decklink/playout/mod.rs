//! A card's output as a sink. The card reads the frame's own buffer.

mod configuration;
mod frame;
mod genlock;
mod options;
mod setup;

pub use options::{PlayoutOptions, SdiLevel, SdiLink};

use super::abi::{Configuration, Output};
use super::com::{Lent, Status, fetch};
use super::constants::{SAMPLE_RATE, TIME_SCALE};
use super::device::Card;
use super::object::Ours;
use super::timecode::Timecodes;
use super::{ancillary, driver};
use crate::{Count, Sink, sync_tally};
use frame::{Completions, OutputFrame};
use genlock::Genlock;
use grainline_net::host::clock;
use grainline_proto::media::{
    AudioBlock, Frame, Layout, Picture, Rate, Signal, TaiTime, TimeSpan, aes3,
};
use grainline_proto::{Result, fail};
use setup::Setup;

/// The frames that we may hold besides those that are scheduled ahead or delayed.
const EXTRA_FRAMES_HELD: usize = 3;
/// A card that refuses this many frames in a row has failed.
const MAX_REFUSED_RUN: u64 = 100;
const NORMAL_SPEED: f64 = 1.0;

/// A card whose clock stands still for this long has failed.
const STALL_TIMEOUT: TimeSpan = TimeSpan::from_secs(5);
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(1);

#[derive(Default)]
struct Counters {
    frames_scheduled: u64,
    frames_refused: u64,
    frames_copied: u64,
    samples_refused: u64,
    anc_dropped: u64,
}

/// A sink that plays frames on a card, with their audio, ancillary data and timecode.
///
/// The card runs on its own clock, so frames that come on another are dropped or repeated as the
/// two drift apart. When the format changes, the card is set up again.
pub struct Playout {
    card: Card,
    output: Output,
    /// The card goes back to its own settings when this is released.
    configuration: Configuration,
    completions: Ours<Completions>,
    setup: Setup,
    /// The signal that it was opened with.
    signal: Signal,
    options: PlayoutOptions,
    genlock: Genlock,
    /// One frame's audio in the card's number of channels, kept for its capacity.
    samples: Vec<i32>,
    /// The frames that the card has refused since it last took one.
    refused_run: u64,
    counters: Counters,
}

impl Playout {
    /// Sets the card to the signal, and starts it.
    pub fn open(card: Card, signal: &Signal, options: PlayoutOptions) -> Result<Self> {
        let output = card.output()?;
        let configuration = card.configuration()?;
        let setup = Setup::enable(&card, &output, &configuration, signal, &options)?;

        let mut playout = Self {
            card,
            output,
            configuration,
            completions: Ours::new(Completions::default()),
            setup,
            signal: *signal,
            options,
            genlock: Genlock::default(),
            samples: Vec::new(),
            refused_run: 0,
            counters: Counters::default(),
        };
        playout.start()?;
        Ok(playout)
    }

    /// Gives the card black and silence for the periods before any frame can be due, and starts its
    /// clock at zero. A card that is started with nothing scheduled begins with an underrun.
    fn start(&mut self) -> Result<()> {
        let status = self.output.set_callback(self.completions.lend());
        self.card.check("call us", status)?;

        let black = self.setup.black()?;
        let frames = self.setup.lead as i64 + 1;
        let mut taken = 0;
        for slot in 0..frames {
            let frame = OutputFrame {
                timecodes: Timecodes::default(),
                picture: black.clone(),
                packets: None,
            };
            taken += u64::from(self.schedule_video(frame, slot).is_ok());
        }
        self.completions.expect_preroll(taken);

        if let Some(channels) = self.setup.card_channels {
            self.samples.clear();
            self.samples
                .resize(self.first_sample(frames) as usize * channels, 0);
            self.output.begin_audio_preroll();
            self.schedule_samples(channels, 0);
            self.output.end_audio_preroll();
        }
        self.card
            .check("start", self.output.start(0, TIME_SCALE, NORMAL_SPEED))
    }

    /// The card's clock, which stands in for TAI in the synchroniser. Its epoch is the moment at
    /// which the card was started.
    fn card_time(&self) -> Result<TaiTime, Status> {
        let mut time = 0;
        match self.output.stream_time(TIME_SCALE, &mut time, &mut 0.0) {
            Status::OK => Ok(TaiTime::from_nanos(time)),
            failure => Err(failure),
        }
    }

    /// Waits for something that the card must bring about, and fails if it takes too long.
    fn wait_until(&self, mut done: impl FnMut() -> bool) -> Result<()> {
        let delay = self
            .setup
            .format
            .rate
            .span_of(self.options.delays.frames as i64);
        let deadline = clock::steady() + STALL_TIMEOUT + delay;

        while !done() {
            if clock::steady() > deadline {
                fail!(
                    "{} has stopped playing; check that it is still in its slot or on its cable",
                    self.card.name
                );
            }
            clock::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Waits until the card has finished with every frame that was scheduled.
    fn drain(&self) -> Result<()> {
        self.wait_until(|| self.completions.total() >= self.counters.frames_scheduled)
    }

    fn disable(&self) {
        self.output.stop(0, &mut 0, TIME_SCALE);
        self.output.disable_audio();
        self.output.disable_video();
    }

    /// Plays out what is scheduled, and sets the card to the format of this frame.
    fn change_format(&mut self, frame: &Frame, picture: &Picture) -> Result<()> {
        self.drain()?;
        self.disable();

        let frame_audio = frame.audio.as_ref().map(|audio| audio.format);
        let signal = Signal {
            audio: frame_audio.or(self.signal.audio),
            ancillary: self.signal.ancillary || frame.ancillary.is_some(),
            ..Signal::of_video(picture.format, picture.layout)
        };
        let counters = self.setup.synchroniser.counters;
        self.setup = Setup::enable(
            &self.card,
            &self.output,
            &self.configuration,
            &signal,
            &self.options,
        )?;
        self.setup.synchroniser.counters = counters;
        self.start()
    }

    /// How many frames the delays hold pictures back by.
    fn delayed_frames(&self) -> usize {
        self.options.delays.frames + self.options.delays.video_frames
    }

    /// The same picture in a buffer that the card can read, and that we may keep for as long as
    /// the delays need.
    fn playable(&mut self, picture: &Picture) -> Result<Picture> {
        let may_keep = self.options.live || self.delayed_frames() == 0;
        if may_keep && self.setup.recoder.would_keep(picture) {
            return Ok(picture.clone());
        }
        self.counters.frames_copied += 1;
        self.setup.recoder.copy(picture)
    }

    /// Gives the card a frame that the synchroniser has put in a slot.
    fn schedule(&mut self, frame: Frame) -> Result<()> {
        let (Some(picture), Some(slot)) = (frame.picture.clone(), frame.slot) else {
            return Ok(());
        };
        if let Some(audio) = &frame.audio {
            self.schedule_audio(audio, slot);
        }

        let mut packets = None;
        if let Some(data) = &frame.ancillary {
            if self.setup.plays_ancillary {
                packets = driver::new_packets();
            }
            self.counters.anc_dropped += ancillary::attach(data, packets.as_ref());
        }

        let frame = OutputFrame {
            timecodes: self.setup.timecodes.next(&frame),
            picture,
            packets,
        };
        match self.schedule_video(frame, slot) {
            Status::OK => {
                self.counters.frames_scheduled += 1;
                self.refused_run = 0;
                Ok(())
            }
            failure => self.note_refusal(failure),
        }
    }

    fn schedule_video(&self, frame: OutputFrame, slot: i64) -> Status {
        // With the rate's numerator as the time scale, every frame's time is a whole number.
        let rate = self.setup.format.rate;
        let scale = i64::from(rate.num());
        let duration = i64::from(rate.den());
        self.output
            .schedule_frame(Ours::new(frame).lend(), slot * duration, duration, scale)
    }

    /// Counts a frame that the card did not take. It shows the one before again, so this is an
    /// error only if it goes on.
    fn note_refusal(&mut self, status: Status) -> Result<()> {
        if self.counters.frames_refused == 0 {
            log::warn!(
                "{} has refused a frame with {:#010x}; playout goes on",
                self.card.name,
                status.0
            );
        }
        self.counters.frames_refused += 1;
        self.refused_run += 1;

        if self.refused_run >= MAX_REFUSED_RUN {
            fail!(
                "{} has refused {MAX_REFUSED_RUN} frames in a row, the last with {:#010x}; check \
                 that its profile has not been changed, and that it is still in its slot",
                self.card.name,
                status.0
            );
        }
        Ok(())
    }

    fn first_sample(&self, slot: i64) -> i64 {
        self.setup
            .format
            .rate
            .ticks_at(slot, Rate::whole(SAMPLE_RATE))
    }

    /// Gives the card a frame's audio, with silence in the channels that it does not fill.
    fn schedule_audio(&mut self, audio: &AudioBlock, slot: i64) {
        let Some(card_channels) = self.setup.card_channels else {
            return;
        };

        self.samples.clear();
        for instant in audio.samples.chunks_exact(audio.format.channels) {
            let padded = instant.iter().chain(std::iter::repeat(&0));
            // The card embeds 24 bits, and makes the flags of AES3 itself.
            let words = padded.copied().map(aes3::without_flags);
            self.samples.extend(words.take(card_channels));
        }
        self.counters.samples_refused += self.schedule_samples(card_channels, slot);
    }

    /// Gives the card `samples` from the start of a slot, and returns how many it did not take.
    fn schedule_samples(&self, channels: usize, slot: i64) -> u64 {
        let length = (self.samples.len() / channels) as u32;
        let start = self.first_sample(slot);
        let taken = fetch(|taken| {
            self.output.schedule_audio(
                self.samples.as_ptr(),
                length,
                start,
                SAMPLE_RATE.into(),
                taken,
            )
        });
        length.saturating_sub(taken.unwrap_or(0)).into()
    }
}

impl Sink for Playout {
    fn layout(&self) -> Option<Layout> {
        Some(self.setup.layout)
    }

    fn holds(&self) -> usize {
        self.setup.lead + EXTRA_FRAMES_HELD + self.delayed_frames()
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        if picture.format != self.setup.format {
            self.change_format(frame, picture)?;
        }
        let frame = Frame {
            picture: Some(self.playable(picture)?),
            ..frame.clone()
        };

        // The card sets the pace of a source that can wait.
        if !self.options.live
            && let Some(time) = self.setup.synchroniser.wants_frame_at()
        {
            self.wait_until(|| self.card_time().is_ok_and(|now| now >= time))?;
        }

        self.genlock.poll(&self.card);
        let now = match self.card_time() {
            Ok(now) => now,
            Err(failure) => return self.note_refusal(failure),
        };
        let mut ready = Vec::new();
        self.setup
            .synchroniser
            .push(frame, now, &mut |frame| ready.push(frame));
        for frame in ready {
            self.schedule(frame)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.drain()?;

        let mut tally = vec![
            Count::new("card_frames_shown", self.completions.shown()),
            Count::new("card_frames_late", self.completions.late()),
            Count::new("card_frames_dropped", self.completions.dropped()),
            Count::new("card_frames_refused", self.counters.frames_refused),
            Count::new("card_reference_losses", self.genlock.losses),
            Count::new("card_samples_dropped", self.counters.samples_refused),
            Count::new("frames_copied", self.counters.frames_copied),
            Count::new("anc_dropped", self.counters.anc_dropped),
        ];
        tally.extend(sync_tally(self.setup.synchroniser.counters));
        Ok(tally)
    }
}

impl Drop for Playout {
    fn drop(&mut self) {
        self.disable();
        self.output.set_callback(Lent::NONE);
    }
}
