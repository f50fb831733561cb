//! A card's input as a source. The driver's thread only queues what it has, and all else happens on
//! the source's own.

use super::abi::{AudioPacket, Input, InputFrame};
use super::allocator::Allocator;
use super::ancillary;
use super::com::{Lent, fetch, fetch_pointer};
use super::constants::input::{DETECT_FORMAT, NO_SIGNAL};
use super::constants::{SAMPLE_BITS, SAMPLE_RATE, TIME_SCALE};
use super::device::Card;
use super::input_callback::{Arrival, InputCallback};
use super::modes::pixel_format;
use super::object::Ours;
use crate::{Count, Next, Source};
use crossbeam::channel::{self, Receiver};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    Ancillary, AudioBlock, AudioFormat, Buffer, Colorimetry, Frame, Layout, Picture, Pool, Range,
    Sampling, Shared, Signal, SteadyTime, TaiTime, TimeSpan, VideoFormat,
};
use grainline_proto::pixel::{Kernel, fill_black};
use grainline_proto::{Error, Result};
use std::sync::Arc;
use std::time::Duration;

/// The frames that may wait for their user.
const BACKLOG: usize = 4;
/// The frame buffers that the driver, the backlog and a sender need between them.
const BUFFERS: usize = 10;
/// The mode that is tried first if neither the user nor the card knows the signal.
const USUAL_MODE: &str = "1080i50";
const USUAL_CHANNELS: usize = 16;
const USUAL_AUDIO_BITS: u8 = 24;

/// How long a card gets to lock to its input at the start.
const LOCK_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);
const LOCK_POLL_TIMEOUT: Duration = Duration::from_millis(10);
/// The longest that one call waits for a frame.
const POLL_TIMEOUT: Duration = Duration::from_millis(5);
/// A driver that is silent for this long has lost its card.
const DRIVER_TIMEOUT: TimeSpan = TimeSpan::from_millis(500);
/// If the card's clock makes a frame this old, it is not believed.
const MAX_FRAME_AGE: TimeSpan = TimeSpan::from_secs(1);

/// How a card captures. By default it takes all that it finds at its input.
#[derive(Clone, Default)]
pub struct CaptureOptions {
    /// The format to expect, until the card detects something else.
    pub format: Option<VideoFormat>,
    /// The depth to capture at, in place of the signal's own.
    pub depth: Option<u8>,
    /// The colorimetry to state, in place of the one that is usual for the raster.
    pub colorimetry: Option<Colorimetry>,
    /// The range to state, in place of the one that cards use for the sampling and depth.
    pub range: Option<Range>,
    /// How many audio channels to deliver. `None` takes up to 16, and 0 takes no audio.
    pub channels: Option<usize>,
    /// The bits of each audio sample. `None` means 24.
    pub audio_bits: Option<u8>,
    /// Whether to leave out the ancillary packets. Frames still have their timecode.
    pub no_ancillary: bool,
    /// How many frames the user will hold beyond the usual few.
    pub held: usize,
    /// Where the loss of the input signal is reported.
    pub alarms: Alarms,
}

/// What belongs to one video format, and is replaced when that changes.
struct VideoSetup {
    format: VideoFormat,
    layout: Layout,
    allocator: Arc<Ours<Allocator>>,
    /// The picture that is delivered while there is no signal.
    black: Shared<Buffer>,
}

impl VideoSetup {
    /// Prepares to capture the `detected` format, as the options change it.
    fn new(detected: VideoFormat, options: &CaptureOptions) -> Result<Self> {
        let max_depth = match detected.sampling {
            Sampling::Rgb => 12,
            _ => 10,
        };
        let mut format = detected;
        format.depth = options.depth.unwrap_or(detected.depth.min(max_depth));
        format.colorimetry = options.colorimetry.unwrap_or(format.colorimetry);
        format.range = options.range.unwrap_or(Card::range(&format));

        let layout = Card::layout(&format)?;
        let frame_bytes = layout.frame_bytes(&format);
        let allocator = Allocator::new(frame_bytes, BUFFERS + options.held)?;
        let mut black = memory::allocate_one(frame_bytes)?;
        fill_black(&format, &Kernel::new(&format, layout)?, &mut black);

        Ok(Self {
            format,
            layout,
            allocator: Arc::new(Ours::new(allocator)),
            black: Shared::new(black),
        })
    }

    /// Whether a captured frame holds a signal, in the form that the card was set to.
    fn matches(&self, video: &InputFrame) -> bool {
        let plane = self.layout.planes(&self.format)[0];
        video.flags() & NO_SIGNAL == 0
            && video.height() == plane.rows as i64
            && video.row_bytes() == plane.stride as i64
            && Some(video.pixels()) == pixel_format(self.layout)
    }
}

#[derive(Clone, Copy)]
struct AudioSetup {
    /// The audio that we deliver.
    format: AudioFormat,
    /// The channels that the card is set to, of which we deliver the first.
    card_channels: usize,
}

impl AudioSetup {
    /// Returns `None` if no audio is wanted.
    fn new(card: &Card, options: &CaptureOptions) -> Result<Option<Self>> {
        let usual_channels = card.max_channels().min(USUAL_CHANNELS);
        let channels = options.channels.unwrap_or(usual_channels);
        if channels == 0 {
            return Ok(None);
        }

        let format = AudioFormat {
            rate: SAMPLE_RATE,
            channels,
            bits: options.audio_bits.unwrap_or(USUAL_AUDIO_BITS),
        };
        format.require_pcm()?;
        format.validate()?;
        Ok(Some(Self {
            format,
            card_channels: card.channels_for(channels)?,
        }))
    }
}

/// What keeps a picture in the driver's buffer valid. The fields are dropped in order, so the frame
/// goes back before its allocator can go.
struct PictureOwner {
    _frame: InputFrame,
    _allocator: Arc<Ours<Allocator>>,
}

#[derive(Default)]
struct Counters {
    frames_outside_pool: u64,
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
    audio_pool: Pool<AudioBlock>,
    ancillary_pool: Pool<Ancillary>,
    running: bool,
    has_signal: bool,
    /// The last frame's place in the card's stream time, in frames.
    last_index: Option<i64>,
    /// When we make up a black frame, if the driver gives none before.
    overdue_at: SteadyTime,
    next_number: u64,
    counters: Counters,
}

impl Capture {
    /// Sets the card up, and returns once it has locked to its input or has had time to.
    pub fn open(card: Card, options: CaptureOptions) -> Result<Self> {
        let input = card.input()?;
        let format = expected_format(&card, &options)?;
        let audio = AudioSetup::new(&card, &options)?;
        let video = VideoSetup::new(format, &options)?;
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
            audio_pool: Pool::new([]),
            ancillary_pool: Pool::new([]),
            running: false,
            has_signal: true,
            last_index: None,
            overdue_at: SteadyTime::EPOCH,
            next_number: 0,
            counters: Counters::default(),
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
            } else if arrival.is_ok_and(|arrival| arrival.video.flags() & NO_SIGNAL == 0) {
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
        let mode = card.input_mode(&self.video.format, self.video.layout)?;

        // A driver that refuses the allocator is counted frame by frame.
        input.set_allocator(self.video.allocator.lend());
        card.check("call us", input.set_callback(self.callback.lend()))?;

        let flags = if card.detects_formats() {
            DETECT_FORMAT
        } else {
            0
        };
        let status = input.enable_video(mode.display, mode.pixels, flags);
        card.check("enable its input", status)?;

        if let Some(audio) = self.audio {
            let status = input.enable_audio(SAMPLE_RATE, SAMPLE_BITS, audio.card_channels as u32);
            card.check("capture sound", status)?;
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
        let current = self.video.format;
        if detected.name() == current.name()
            && detected.sampling == current.sampling
            && self.options.depth.unwrap_or(detected.depth) == current.depth
        {
            return Ok(false);
        }

        match self.supported_setup(detected) {
            Ok(video) if video.format == current => Ok(false),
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

    fn supported_setup(&self, detected: VideoFormat) -> Result<VideoSetup> {
        let video = VideoSetup::new(detected, &self.options)?;
        self.card.input_mode(&video.format, video.layout)?;
        Ok(video)
    }

    /// Makes a frame of what the driver has captured.
    fn captured_frame(&mut self, arrival: Arrival) -> Frame {
        let Arrival { video, audio } = arrival;
        self.skip_missed_frames(&video);
        let ended = self.end_time(&video);

        let Some(buffer) = self.borrow_picture(&video) else {
            return self.black_frame(ended);
        };
        self.note_signal_present();
        let mut frame = self.numbered_frame(buffer, ended);
        frame.audio = audio.and_then(|packet| self.read_audio(&packet));

        let mut packets = self.ancillary_pool.take_or(Ancillary::default);
        packets.packets.clear();
        self.counters.anc_dropped += ancillary::read(&video, &self.video.format, &mut packets);
        frame.timecode = packets.timecode();
        // Sharing is also what gives the block back to its pool.
        let packets = self.ancillary_pool.share(packets);
        if !self.options.no_ancillary {
            frame.ancillary = Some(packets);
        }
        frame
    }

    /// Makes the frame that stands in for a missing signal.
    fn black_frame(&mut self, ended: TaiTime) -> Frame {
        self.note_signal_absent();
        self.numbered_frame(self.video.black.clone(), ended)
    }

    fn numbered_frame(&mut self, buffer: Shared<Buffer>, ended: TaiTime) -> Frame {
        let VideoSetup { format, layout, .. } = self.video;
        let number = self.next_number;
        self.next_number += 1;

        Frame {
            number,
            time: Some(ended - format.rate.period()),
            picture: Some(Picture {
                format,
                layout,
                buffer,
            }),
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

    /// The driver's own buffer, or `None` if the frame is empty or not what the card was set to.
    fn borrow_picture(&mut self, video: &InputFrame) -> Option<Shared<Buffer>> {
        let setup = &self.video;
        if !setup.matches(video) {
            return None;
        }
        let address = fetch_pointer(|address| video.bytes(address))?.as_ptr();

        let pool_buffer = setup.allocator.buffer_at(address);
        if pool_buffer.is_none() {
            self.counters.frames_outside_pool += 1;
        }

        let bytes = setup.layout.frame_bytes(&setup.format);
        let owner = Arc::new(PictureOwner {
            _frame: video.clone(),
            _allocator: setup.allocator.clone(),
        });
        // SAFETY: the frame has these rows, and the driver leaves them alone while we hold it.
        let buffer = Shared::new(unsafe { Buffer::borrowed(address, bytes, pool_buffer, owner) });
        self.lent.push(buffer.clone());
        Some(buffer)
    }

    /// Copies the channels that we deliver out of the driver's packet.
    fn read_audio(&mut self, packet: &AudioPacket) -> Option<Shared<AudioBlock>> {
        let AudioSetup {
            format,
            card_channels,
        } = self.audio?;
        let address = fetch_pointer(|address| packet.bytes(address))?;
        let length = packet.length().max(0) as usize * card_channels * size_of::<i32>();
        // SAFETY: the packet holds that many 32-bit samples of each channel while we hold it.
        let bytes = unsafe { std::slice::from_raw_parts(address.as_ptr(), length) };
        let (samples, _) = bytes.as_chunks();

        let mut block = self.audio_pool.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.samples.clear();
        for instant in samples.chunks_exact(card_channels) {
            let wanted = instant[..format.channels].iter().copied();
            block.samples.extend(wanted.map(i32::from_ne_bytes));
        }
        Some(self.audio_pool.share(block))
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
            audio: self.audio.map(|audio| audio.format),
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
        let arrival = self.arrivals.recv_timeout(POLL_TIMEOUT).ok();

        // Once the capture is running, no error is a mistake of the user's.
        let changed = self.follow_format_change();
        if changed.map_err(|error| Error::failed(error.to_string()))? {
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
                Ok(Next::Frame(self.captured_frame(arrival)))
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
        self.input.set_allocator(Lent::NONE);
    }
}
