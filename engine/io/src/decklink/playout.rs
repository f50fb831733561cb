//! A card's output as a sink. The card reads the frame's own buffer.

use super::abi::Output;
use super::com::Lent;
use super::constants::output::{TIMESTAMPED_AUDIO, WITH_ANCILLARY, WITH_RP188, WITH_VITC};
use super::constants::{SAMPLE_BITS, SAMPLE_RATE, TIME_SCALE};
use super::device::Card;
use super::modes::pixel_format;
use super::object::Ours;
use super::output_frame::{Completions, OutputFrame};
use super::{ancillary, driver};
use crate::{Count, Sink, sync_tally};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    AudioBlock, AudioFormat, Buffer, Frame, Layout, Picture, Pool, Rate, Signal, TaiTime, TimeSpan,
    Unique, VideoFormat, aes3,
};
use grainline_proto::pixel::Converter;
use grainline_proto::stream::{Delays, Synchroniser};
use grainline_proto::{Result, fail, refuse};

/// The frames that are scheduled ahead of a source which can wait.
const PREROLL: i64 = 3;
/// The most frames that are scheduled ahead, whatever a card asks for.
const MAX_LEAD: i64 = 16;
/// The frames that we may hold besides those that are scheduled ahead or delayed.
const EXTRA_FRAMES_HELD: usize = 3;
/// A picture of up to this many lines is SD.
const MAX_SD_HEIGHT: u32 = 576;
const NORMAL_SPEED: f64 = 1.0;

/// A card whose clock stands still for this long has failed.
const STALL_TIMEOUT: TimeSpan = TimeSpan::from_secs(5);
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(1);

/// What belongs to one video format, and is replaced when that changes.
struct Setup {
    format: VideoFormat,
    layout: Layout,
    /// The channels that the card is set to, if there is audio.
    card_channels: Option<usize>,
    /// It gives each frame its slot on the card's clock.
    synchroniser: Synchroniser,
    converter: Converter,
    /// Buffers for pictures that the card cannot read where they are.
    copies: Pool<Buffer>,
}

impl Setup {
    /// Sets the card to the signal, and starts its clock at zero.
    fn start(
        card: &Card,
        output: &Output,
        signal: &Signal,
        live: bool,
        delays: Delays,
    ) -> Result<Self> {
        let Some(video) = signal.video else {
            refuse!("a card needs video, and the signal has only {signal}")
        };
        let format = video.format;
        let layout = match pixel_format(video.layout) {
            Some(_) => video.layout,
            None => Card::layout(&format)?,
        };
        let mode = card.output_mode(&format, layout)?;

        let card_channels = match signal.audio {
            Some(audio) if audio.rate != SAMPLE_RATE => refuse!(
                "SDI carries sound at 48 kHz, and this is {audio}; resample it, or leave it out \
                 with `audio = none`"
            ),
            Some(audio) => Some(card.channels_for(audio.channels)?),
            None => None,
        };

        let with_timecode = if format.height <= MAX_SD_HEIGHT {
            WITH_VITC
        } else {
            WITH_RP188
        };
        let status = output.enable_video(mode.display, WITH_ANCILLARY | with_timecode);
        card.check("enable its output", status)?;

        if let Some(channels) = card_channels {
            let status =
                output.enable_audio(SAMPLE_RATE, SAMPLE_BITS, channels as u32, TIMESTAMPED_AUDIO);
            card.check("play sound", status)?;
            output.begin_audio_preroll();
            output.end_audio_preroll();
        }
        card.check("start", output.start(0, TIME_SCALE, NORMAL_SPEED))?;

        let lead = format.rate.span_of(lead_frames(card, live));
        Ok(Self {
            format,
            layout,
            card_channels,
            synchroniser: Synchroniser::new(signal, lead, delays),
            converter: Converter::new(layout),
            copies: Pool::new([]),
        })
    }
}

/// How many frames are scheduled ahead of the one that is showing. A live source gets as few as
/// the card allows, since each adds latency.
fn lead_frames(card: &Card, live: bool) -> i64 {
    // The card's least preroll counts the frame that it is showing.
    let card_needs = card.min_preroll().unwrap_or(PREROLL) - 1;
    let least = if live { 1 } else { PREROLL };
    card_needs.clamp(least, MAX_LEAD)
}

#[derive(Default)]
struct Counters {
    frames_scheduled: u64,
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
    completions: Ours<Completions>,
    setup: Setup,
    /// The audio of the signal that it was opened with.
    audio: Option<AudioFormat>,
    live: bool,
    delays: Delays,
    /// One frame's audio in the card's number of channels, kept for its capacity.
    samples: Vec<i32>,
    counters: Counters,
}

impl Playout {
    /// Sets the card to the signal, and starts it.
    ///
    /// Frames that are `live` come on a clock of their own. Others are waited for, and made to
    /// wait.
    pub fn open(card: Card, signal: &Signal, live: bool, delays: Delays) -> Result<Self> {
        let output = card.output()?;
        let completions = Ours::new(Completions::default());
        card.check("call us", output.set_callback(completions.lend()))?;
        let setup = Setup::start(&card, &output, signal, live, delays)?;

        Ok(Self {
            card,
            output,
            completions,
            setup,
            audio: signal.audio,
            live,
            delays,
            samples: Vec::new(),
            counters: Counters::default(),
        })
    }

    /// The card's clock, which stands in for TAI in the synchroniser. Its epoch is the moment at
    /// which the card was started.
    fn card_time(&self) -> Result<TaiTime> {
        let mut time = 0;
        let status = self.output.stream_time(TIME_SCALE, &mut time, &mut 0.0);
        self.card.check("tell its time", status)?;
        Ok(TaiTime::from_nanos(time))
    }

    /// Waits for something that the card must bring about, and fails if it takes too long.
    fn wait_until(&self, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
        let delay = self.setup.format.rate.span_of(self.delays.frames as i64);
        let deadline = clock::steady() + STALL_TIMEOUT + delay;

        while !done()? {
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
        self.wait_until(|| Ok(self.completions.total() >= self.counters.frames_scheduled))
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
            audio: frame_audio.or(self.audio),
            ..Signal::of_video(picture.format, picture.layout)
        };
        let counters = self.setup.synchroniser.counters;
        self.setup = Setup::start(&self.card, &self.output, &signal, self.live, self.delays)?;
        self.setup.synchroniser.counters = counters;
        Ok(())
    }

    /// How many frames the delays hold pictures back by.
    fn delayed_frames(&self) -> usize {
        self.delays.frames + self.delays.video_frames
    }

    /// The same picture in a buffer that the card can read, and that we may keep for as long as
    /// the delays need.
    fn playable(&mut self, picture: &Picture) -> Result<Picture> {
        let Setup { format, layout, .. } = self.setup;
        let may_keep = self.live || self.delayed_frames() == 0;
        if picture.layout == layout && may_keep {
            return Ok(picture.clone());
        }

        let mut buffer = match self.setup.copies.take() {
            Some(buffer) => buffer,
            None => Unique::new(memory::allocate_one(layout.frame_bytes(&format))?),
        };
        self.setup.converter.convert(picture, &mut buffer)?;
        self.counters.frames_copied += 1;
        Ok(Picture {
            format,
            layout,
            buffer: self.setup.copies.share(buffer),
        })
    }

    /// Gives the card a frame that the synchroniser has put in a slot.
    fn schedule(&mut self, frame: Frame) -> Result<()> {
        let (Some(picture), Some(slot)) = (frame.picture.clone(), frame.slot) else {
            return Ok(());
        };
        let rate = picture.format.rate;

        if let Some(audio) = &frame.audio {
            let first_sample = rate.ticks_at(slot, Rate::whole(SAMPLE_RATE));
            self.schedule_audio(audio, first_sample)?;
        }

        let mut packets = None;
        if let Some(data) = &frame.ancillary {
            packets = driver::new_packets();
            self.counters.anc_dropped += ancillary::attach(data, packets.as_ref());
        }

        let object = Ours::new(OutputFrame {
            frame,
            picture,
            packets,
        });
        // With the rate's numerator as the time scale, every frame's time is a whole number.
        let scale = i64::from(rate.num());
        let duration = i64::from(rate.den());
        let start = slot * duration;
        let status = self
            .output
            .schedule_frame(object.lend(), start, duration, scale);
        self.card.check("schedule a frame", status)?;
        self.counters.frames_scheduled += 1;
        Ok(())
    }

    /// Gives the card a frame's audio, with silence in the channels that it does not fill.
    fn schedule_audio(&mut self, audio: &AudioBlock, first_sample: i64) -> Result<()> {
        let Some(card_channels) = self.setup.card_channels else {
            return Ok(());
        };

        self.samples.clear();
        for instant in audio.samples.chunks_exact(audio.format.channels) {
            let padded = instant.iter().chain(std::iter::repeat(&0));
            // The card embeds 24 bits, and makes the flags of AES3 itself.
            let words = padded.copied().map(aes3::without_flags);
            self.samples.extend(words.take(card_channels));
        }

        let length = audio.length() as u32;
        let mut taken = 0;
        let status = self.output.schedule_audio(
            self.samples.as_ptr(),
            length,
            first_sample,
            SAMPLE_RATE.into(),
            &mut taken,
        );
        self.counters.samples_refused += u64::from(length.saturating_sub(taken));
        self.card.check("schedule sound", status)
    }
}

impl Sink for Playout {
    fn layout(&self) -> Option<Layout> {
        Some(self.setup.layout)
    }

    fn holds(&self) -> usize {
        lead_frames(&self.card, self.live) as usize + EXTRA_FRAMES_HELD + self.delayed_frames()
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
        if !self.live
            && let Some(time) = self.setup.synchroniser.wants_frame_at()
        {
            self.wait_until(|| Ok(self.card_time()? >= time))?;
        }

        let now = self.card_time()?;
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
