//! A card's input as a source. The driver's thread only queues what it has, and all else happens on
//! the source's own.

mod allocator;
mod audio;
mod callback;
mod options;
mod pool;
mod video;

pub use options::CaptureOptions;

use super::abi::{AudioPacket, Configuration, Input, InputFrame};
use super::ancillary;
use super::com::{Lent, fetch};
use super::constants::{TIME_SCALE, setting};
use super::device::Card;
use super::object::Ours;
use crate::{Count, Next, Source};
use allocator::FrameMemory;
use audio::AudioSetup;
use callback::{Arrival, InputCallback};
use crossbeam::channel::{self, Receiver};
use grainline_net::alarm::Alarm;
use grainline_net::host::clock;
use grainline_proto::media::{
    Ancillary, AudioBlock, Buffer, Frame, Picture, Pool, Sampling, Scan, Shared, Signal,
    SteadyTime, TaiTime, TimeSpan, VideoFormat,
};
use grainline_proto::{Error, Result};
use std::time::Duration;
use video::VideoSetup;

/// The frames that may wait for their user.
const BACKLOG: usize = 4;
/// The mode that is tried first if neither the user nor the card knows the signal.
const USUAL_MODE: &str = "1080i50";

/// How long a card gets to lock to its input at the start.
const LOCK_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);
const LOCK_POLL_TIMEOUT: Duration = Duration::from_millis(10);
/// The longest that one call waits for a frame.
const POLL_TIMEOUT: Duration = Duration::from_millis(5);
/// A driver that is silent for this long has lost its card.
const DRIVER_TIMEOUT: TimeSpan = TimeSpan::from_millis(500);
/// If the card's clock makes a frame this old, it is not believed.
const MAX_FRAME_AGE: TimeSpan = TimeSpan::from_secs(1);

#[derive(Default)]
struct Counters {
    frames_outside_pool: u64,
    frames_copied: u64,
    frames_missed: u64,
    frames_without_signal: u64,
    signal_losses: u64,
    format_changes: u64,
    anc_dropped: u64,
}

/// A source that captures from a card. Its pictures are the very buffers that the card has filled.
///
/// It follows changes of format, and delivers black and silence while there is no signal.
pub struct Capture {
    card: Card,
    input: Input,
    options: CaptureOptions,
    callback: Ours<InputCallback>,
    arrivals: Receiver<Arrival>,
    video: VideoSetup,
    audio: Option<AudioSetup>,
    /// The driver's frames that are out, kept so that it is this thread which gives them back.
    lent: Vec<Shared<Buffer>>,
    /// The picture that was delivered last.
    latest: Option<Picture>,
    /// The first frame of a new scan or colorimetry, which follows the news of that.
    announced: Option<Arrival>,
    ancillary_pool: Pool<Ancillary>,
    running: bool,
    has_signal: bool,
    /// The last frame's place in the card's stream time, in frames.
    last_index: Option<i64>,
    /// When we make up a black frame, if the driver gives none before.
    overdue_at: SteadyTime,
    next_number: u64,
    counters: Counters,
    /// The settings that were changed, which go back when this is released.
    _configuration: Option<Configuration>,
}

impl Capture {
    /// The pictures that it has besides those of [`CaptureOptions::held`].
    pub const PICTURES: usize = video::BUFFERS;

    /// Sets the card up, and returns once it has locked to its input or has had time to.
    pub fn open(card: Card, options: CaptureOptions) -> Result<Self> {
        let input = card.input()?;
        let configuration = expect_psf(&card, &options)?;
        let format = expected_format(&card, &options)?;
        let audio = AudioSetup::new(&card, &options)?;
        let video = VideoSetup::new(&card, format, &options)?;
        let (sender, arrivals) = channel::bounded(BACKLOG + options.held);

        let mut capture = Self {
            card,
            input,
            options,
            callback: Ours::new(InputCallback::new(sender)),
            arrivals,
            video,
            audio,
            lent: Vec::new(),
            latest: None,
            announced: None,
            ancillary_pool: Pool::new([]),
            running: false,
            has_signal: true,
            last_index: None,
            overdue_at: SteadyTime::EPOCH,
            next_number: 0,
            counters: Counters::default(),
            _configuration: configuration,
        };
        // An earlier capture from this card may have left its alarm raised.
        capture.options.alarms.clear(&capture.no_signal_alarm());
        capture.enable()?;
        capture.wait_for_lock()?;
        Ok(capture)
    }

    /// Runs the input until a frame has a signal in it, so that the format is known.
    fn wait_for_lock(&mut self) -> Result<()> {
        let mut deadline = clock::steady() + LOCK_TIMEOUT;
        while clock::steady() < deadline {
            self.start()?;
            let arrival = self.arrivals.recv_timeout(LOCK_POLL_TIMEOUT);
            if self.follow_format_change()? {
                deadline = clock::steady() + LOCK_TIMEOUT;
            } else if let Ok(Arrival {
                video: Some(video), ..
            }) = arrival
                && self.video.matches(&video)
            {
                self.video.follow(&video, &self.options);
                break;
            }
        }

        // Frames would only grow stale until somebody asks for them.
        self.stop();
        Ok(())
    }

    /// Sets the card to the present format, without starting it.
    fn enable(&self) -> Result<()> {
        let Self { card, input, .. } = self;
        card.check("call us", input.set_callback(self.callback.lend()))?;
        card.check("enable its input", self.video.enable(card, input))?;
        if let Some(audio) = &self.audio {
            card.check("capture sound", audio.enable(input))?;
        }
        Ok(())
    }

    fn start(&mut self) -> Result<()> {
        if self.running {
            return Ok(());
        }
        self.running = true;
        self.last_index = None;
        self.overdue_at = clock::steady() + DRIVER_TIMEOUT;
        self.card.check("start", self.input.start())
    }

    /// Stops the card, and gives back the frames that were waiting.
    fn stop(&mut self) {
        if !self.running {
            return;
        }
        self.running = false;
        self.input.stop();
        self.input.flush();
        while self.arrivals.try_recv().is_ok() {}
    }

    fn disable(&mut self) {
        self.stop();
        self.input.disable_audio();
        self.input.disable_video();
    }

    /// Sets the card to the format that it has detected, and returns whether that is a new one.
    ///
    /// A format that we cannot capture is an error before the first frame. Later it only leaves the
    /// input without a signal.
    fn follow_format_change(&mut self) -> Result<bool> {
        let Some(detected) = self.callback.take_change() else {
            return Ok(false);
        };

        // Making a setup is costly, so a report of what we have already is dismissed first.
        let current = self.video.detected;
        if detected.name() == current.name()
            && detected.sampling == current.sampling
            && (self.options.depth.is_some() || detected.depth == current.depth)
        {
            return Ok(false);
        }

        match VideoSetup::new(&self.card, detected, &self.options) {
            Ok(video) if video.format == self.video.format => {
                self.video.detected = detected;
                Ok(false)
            }
            Ok(video) => {
                self.disable();
                self.video = video;
                self.enable()?;
                Ok(true)
            }
            Err(error) if self.next_number == 0 => Err(error),
            Err(error) => {
                log::warn!("{} cannot follow its input: {error}", self.card.name);
                Ok(false)
            }
        }
    }

    /// Takes on the scan and colorimetry of a frame, and returns whether they are new.
    fn follow_frame(&mut self, arrival: &Arrival) -> bool {
        let video = arrival.video.as_ref();
        video.is_some_and(|video| self.video.follow(video, &self.options))
    }

    /// Makes a frame of what the driver has captured.
    fn captured_frame(&mut self, arrival: Arrival) -> Result<Frame> {
        let audio = self.read_audio(arrival.audio);
        let Some(video) = arrival.video else {
            return Ok(self.frame_without_picture(audio));
        };
        self.skip_missed_frames(&video);
        let ended = self.end_time(&video);

        let Some(picture) = self.take_picture(&video)? else {
            let mut frame = self.black_frame(ended);
            // Audio from the card's own connectors goes on. Embedded audio has gone with the
            // signal, and leaving out its zeros lets a synchroniser fade it out.
            frame.audio = audio.filter(|block| block.samples.iter().any(|&sample| sample != 0));
            return Ok(frame);
        };
        self.note_signal_present();
        let mut frame = self.numbered_frame(picture, ended);
        frame.audio = audio;

        let mut packets = self.ancillary_pool.take_or(Ancillary::default);
        packets.packets.clear();
        self.counters.anc_dropped += ancillary::read(&video, &self.video.format, &mut packets);
        frame.timecode = packets.timecode();
        // Sharing is also what gives the block back to its pool.
        let packets = self.ancillary_pool.share(packets);
        if !self.options.no_ancillary {
            frame.ancillary = Some(packets);
        }
        Ok(frame)
    }

    /// Makes a frame of audio whose picture the card has missed, with the picture before it.
    fn frame_without_picture(&mut self, audio: Option<Shared<AudioBlock>>) -> Frame {
        self.counters.frames_missed += 1;
        self.last_index = self.last_index.map(|index| index + 1);

        let picture = self.latest.take().unwrap_or_else(|| self.video.black());
        let mut frame = self.numbered_frame(picture, clock::tai());
        frame.audio = audio;
        frame
    }

    /// Makes the frame that stands in for a missing signal.
    fn black_frame(&mut self, ended: TaiTime) -> Frame {
        self.note_signal_absent();
        self.numbered_frame(self.video.black(), ended)
    }

    fn numbered_frame(&mut self, picture: Picture, ended: TaiTime) -> Frame {
        let number = self.next_number;
        self.next_number += 1;
        self.latest = Some(picture.clone());

        Frame {
            number,
            time: Some(ended - picture.format.rate.period()),
            picture: Some(picture),
            ..Frame::default()
        }
    }

    /// Leaves a gap in our frame numbers wherever the card's stream time has one.
    fn skip_missed_frames(&mut self, video: &InputFrame) {
        let mut start = 0;
        let mut duration = 0;
        if !video
            .stream_time(&mut start, &mut duration, TIME_SCALE)
            .is_ok()
        {
            return;
        }

        // The middle of the frame is safe from the driver's rounding.
        let middle = TimeSpan::from_nanos(start + duration / 2);
        let index = self.video.format.rate.count_in(middle);
        if let Some(last) = self.last_index.replace(index) {
            let missed = (index - last - 1).max(0) as u64;
            self.next_number += missed;
            self.counters.frames_missed += missed;
        }
    }

    /// When the frame ended. The card stamps it on a clock of its own, which gives only its age.
    fn end_time(&self, video: &InputFrame) -> TaiTime {
        let stamp = fetch(|time| video.hardware_time(TIME_SCALE, time, &mut 0));
        let card_now = fetch(|now| self.input.clock(TIME_SCALE, now, &mut 0, &mut 0));
        let now = clock::tai();

        if let (Some(stamp), Some(card_now)) = (stamp, card_now) {
            let age = TimeSpan::from_nanos(card_now - stamp);
            if (TimeSpan::ZERO..MAX_FRAME_AGE).contains(&age) {
                return now - age;
            }
        }
        now
    }

    /// A frame's picture, or `None` if the frame is empty or not what the card was set to.
    fn take_picture(&mut self, video: &InputFrame) -> Result<Option<Picture>> {
        let Some(borrowed) = self.video.borrow(video) else {
            return Ok(None);
        };
        self.counters.frames_outside_pool += u64::from(!borrowed.is_in_pool);
        self.counters.frames_copied += u64::from(self.video.copies());
        self.lent.push(borrowed.buffer.clone());
        self.video.picture(borrowed.buffer).map(Some)
    }

    fn read_audio(&mut self, packet: Option<AudioPacket>) -> Option<Shared<AudioBlock>> {
        self.audio.as_mut()?.read(&packet?)
    }

    fn no_signal_alarm(&self) -> Alarm {
        Alarm::NoInputSignal {
            card: self.card.name.clone(),
        }
    }

    fn note_signal_present(&mut self) {
        if !self.has_signal {
            self.has_signal = true;
            self.options.alarms.clear(&self.no_signal_alarm());
        }
    }

    fn note_signal_absent(&mut self) {
        self.counters.frames_without_signal += 1;
        if self.has_signal {
            self.has_signal = false;
            self.counters.signal_losses += 1;
            self.options.alarms.raise(self.no_signal_alarm());
        }
    }
}

/// Tells the card to take 1080i as PsF, if the user expects that. Without a payload identifier in
/// the signal, a card cannot tell the two apart.
fn expect_psf(card: &Card, options: &CaptureOptions) -> Result<Option<Configuration>> {
    if options
        .format
        .is_none_or(|format| format.scan != Scan::Segmented)
    {
        return Ok(None);
    }
    let configuration = card.configuration()?;
    if !configuration.set_flag(setting::CAPTURE_PSF, true).is_ok() {
        log::warn!(
            "{} cannot be told to expect PsF, and may take it as interlaced",
            card.name
        );
    }
    Ok(Some(configuration))
}

/// The format to set the card to at first: the user's, or else the one that the card sees, or else
/// any that it has.
fn expected_format(card: &Card, options: &CaptureOptions) -> Result<VideoFormat> {
    let info = card.info();
    let modes = &info.input_modes;
    let usual = modes.iter().find(|mode| mode.name() == USUAL_MODE);
    let fallback = usual.or(modes.first()).copied();
    let Some(mut format) = options.format.or(info.signal).or(fallback) else {
        return Err(card.unsupported("for input"));
    };
    card.find_mode(&card.input_modes(), &format)?;

    // A depth that only RGB has is tried as RGB, until the card says what it sees.
    if options.depth == Some(12) {
        format.sampling = Sampling::Rgb;
    }
    Ok(format)
}

impl Source for Capture {
    fn signal(&self) -> Signal {
        Signal {
            audio: self.audio.as_ref().map(|audio| audio.format),
            ancillary: !self.options.no_ancillary,
            ..Signal::of_video(self.video.format, self.video.layout)
        }
    }

    fn backlog(&self) -> Option<usize> {
        Some(BACKLOG)
    }

    fn next(&mut self) -> Result<Next> {
        self.start()?;
        // Dropping the last reference to a picture gives its frame back to the driver.
        self.lent.retain(|buffer| !buffer.is_unique());
        let announced = self.announced.take();
        let mut arrival = announced.or_else(|| self.arrivals.recv_timeout(POLL_TIMEOUT).ok());

        // Once the capture is running, no error is a mistake of the user's.
        let followed = self.follow_format_change();
        let is_new_mode = followed.map_err(|error| Error::failed(error.to_string()))?;
        if !is_new_mode {
            self.announced = arrival.take_if(|arrival| self.follow_frame(arrival));
        }
        if is_new_mode || self.announced.is_some() {
            self.latest = None;
            self.counters.format_changes += 1;
            log::info!(
                "the input of {} is now {}",
                self.card.name,
                self.video.format
            );
            return Ok(Next::Changed);
        }

        let now = clock::steady();
        match arrival {
            Some(arrival) => {
                self.overdue_at = now + DRIVER_TIMEOUT;
                self.captured_frame(arrival).map(Next::Frame)
            }
            None if now < self.overdue_at => Ok(Next::Wait),
            // The driver has fallen silent, so black frames go on by our own clock.
            None => {
                self.overdue_at += self.video.format.rate.period();
                self.last_index = None;
                Ok(Next::Frame(self.black_frame(clock::tai())))
            }
        }
    }

    fn tally(&self) -> Vec<Count> {
        let counters = &self.counters;
        vec![
            Count::new("frames_outside_pool", counters.frames_outside_pool),
            Count::new("frames_copied", counters.frames_copied),
            Count::new("card_frames_missed", counters.frames_missed),
            Count::new("frames_without_signal", counters.frames_without_signal),
            Count::new("signal_losses", counters.signal_losses),
            Count::new("format_changes", counters.format_changes),
            Count::new("anc_dropped", counters.anc_dropped),
        ]
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.disable();
        self.input.set_callback(Lent::NONE);
        FrameMemory::withdraw(&self.input);
    }
}
