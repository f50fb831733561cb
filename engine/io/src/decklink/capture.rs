//! A card's input as a source. The driver's thread only posts what it has; all else happens on the source's own.

use super::abi::{AudioPacket, INPUT_CALLBACK, Iid, Input, InputFrame, Lent, Mode, Status, fetch};
use super::allocator::Allocator;
use super::device::{self, Card, NO_CONVERSION, SAMPLE_RATE, TIME_SCALE};
use super::object::{Implementation, Object, Ours, table};
use crate::{Count, Next, Source};
use crossbeam::channel::{self, Receiver, Sender};
use crossbeam::queue::ArrayQueue;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    Ancillary, AudioBlock, AudioFormat, Buffer, Colorimetry, Frame, Layout, Picture, Pool, Range,
    Sampling, Shared, Signal, SteadyTime, TaiTime, TimeSpan, VideoFormat,
};
use grainline_proto::pixel::{Kernel, fill_black};
use grainline_proto::{Error, Result};
use std::{mem::ManuallyDrop, sync::Arc, time::Duration};

const DETECT_FORMAT: u32 = 1;
const NO_INPUT: u32 = 1 << 31;
const RGB: u32 = 2;
/// The driver's flag for each depth.
const DEPTHS: [(u32, u8); 3] = [(0x20, 8), (0x10, 10), (0x08, 12)];

/// Frames that may wait for their user.
const BACKLOG: usize = 4;
/// For the driver, the backlog and a sender.
const BUFFERS: usize = 10;
/// How long a card gets to lock to its input at the start.
const LOCKING: TimeSpan = TimeSpan::from_secs(1);
/// A driver that is silent for this long has lost its card.
const SILENCE: TimeSpan = TimeSpan::from_millis(500);

#[derive(Clone, Default)]
pub struct CaptureOptions {
    /// What to expect, until the card detects something else.
    pub format: Option<VideoFormat>,
    /// The depth to capture at, in place of the signal's own.
    pub depth: Option<u8>,
    pub colorimetry: Option<Colorimetry>,
    pub range: Option<Range>,
    /// `None` takes up to 16.
    pub channels: Option<usize>,
    pub audio_bits: Option<u8>,
    pub no_ancillary: bool,
    /// Frames that the user will hold beyond the usual few.
    pub held: usize,
    /// Where the loss of the input signal is reported.
    pub alarms: Alarms,
}

struct Arrival {
    video: InputFrame,
    audio: Option<AudioPacket>,
}

struct Callback {
    arrivals: Sender<Arrival>,
    /// The latest change of format.
    change: ArrayQueue<VideoFormat>,
}

/// An argument of a callback, which stays the driver's.
type Borrowed<T> = ManuallyDrop<Option<T>>;

impl Callback {
    extern "C" fn format_changed(
        this: &Object<Self>,
        _: u32,
        mode: Borrowed<Mode>,
        flags: u32,
    ) -> Status {
        if let Some((_, format)) = mode.as_ref().and_then(device::describe) {
            let sampling = if flags & RGB != 0 {
                Sampling::Rgb
            } else {
                Sampling::Yuv422
            };
            let depth = DEPTHS
                .iter()
                .find(|depth| flags & depth.0 != 0)
                .map_or(10, |depth| depth.1);
            this.change.force_push(VideoFormat {
                sampling,
                depth,
                ..format
            });
        }
        Status::OK
    }

    /// A frame that finds no room shows as a gap in the next one's stream time.
    extern "C" fn frame_arrived(
        this: &Object<Self>,
        video: Borrowed<InputFrame>,
        audio: Borrowed<AudioPacket>,
    ) -> Status {
        if let Some(video) = video.as_ref().cloned() {
            _ = this.arrivals.try_send(Arrival {
                video,
                audio: audio.as_ref().cloned(),
            });
        }
        Status::OK
    }
}

impl Implementation for Callback {
    const ID: Iid = INPUT_CALLBACK;
    const TABLE: &'static [*const ()] = table![Self::format_changed, Self::frame_arrived];
}

/// What belongs to one format.
struct Setting {
    format: VideoFormat,
    layout: Layout,
    allocator: Arc<Ours<Allocator>>,
    black: Shared<Buffer>,
}

#[derive(Default)]
struct Counts {
    outside_pool: u64,
    missed: u64,
    without_signal: u64,
    losses: u64,
    changes: u64,
    anc_dropped: u64,
}

pub struct Capture {
    card: Card,
    input: Input,
    options: CaptureOptions,
    callback: Ours<Callback>,
    arrivals: Receiver<Arrival>,
    setting: Setting,
    /// The sound that we deliver, and the channels that the card is set to.
    audio: Option<(AudioFormat, usize)>,
    /// The driver's frames that are out, kept so that it is this thread which gives them back.
    lent: Vec<Shared<Buffer>>,
    sounds: Pool<AudioBlock>,
    blocks: Pool<Ancillary>,
    running: bool,
    has_signal: bool,
    /// The card's count of the last frame, and when the next is overdue on the steady clock.
    last_index: Option<i64>,
    overdue: SteadyTime,
    number: u64,
    counts: Counts,
}

impl Setting {
    fn new(seen: VideoFormat, options: &CaptureOptions) -> Result<Self> {
        let deepest = if seen.sampling == Sampling::Rgb {
            12
        } else {
            10
        };
        let mut format = VideoFormat {
            depth: options.depth.unwrap_or(seen.depth.min(deepest)),
            ..seen
        };
        format.colorimetry = options.colorimetry.unwrap_or(format.colorimetry);
        format.range = options.range.unwrap_or(Card::range(&format));
        let layout = Card::layout(&format)?;
        let allocator = Arc::new(Ours::new(Allocator::new(
            layout.frame_bytes(&format),
            BUFFERS + options.held,
        )?));
        let mut black = memory::allocate_one(layout.frame_bytes(&format))?;
        fill_black(&format, &Kernel::new(&format, layout)?, &mut black);
        Ok(Self {
            format,
            layout,
            allocator,
            black: Shared::new(black),
        })
    }
}

impl Capture {
    /// Returns once the card has locked to its input, or has had time to.
    pub fn open(card: Card, options: CaptureOptions) -> Result<Self> {
        let (input, info) = (card.input()?, card.info());
        let usual = info
            .input_modes
            .iter()
            .min_by_key(|mode| mode.name() != "1080i50")
            .copied();
        let expected = options
            .format
            .or(info.signal)
            .or(usual)
            .ok_or_else(|| card.unsupported("for input"))?;
        card.mode_for(&card.input_modes(), &expected)?;
        let channels = options.channels.unwrap_or(card.most_channels().min(16));
        let format = AudioFormat {
            rate: SAMPLE_RATE,
            channels,
            bits: options.audio_bits.unwrap_or(24),
        };
        let audio = if channels > 0 {
            Some((
                format,
                format
                    .validate()
                    .and_then(|()| card.channels_for(channels))?,
            ))
        } else {
            None
        };
        let (sender, arrivals) = channel::bounded(BACKLOG + options.held);
        // A depth that only RGB has is tried as RGB, until the card says what it sees.
        let sampling = if options.depth == Some(12) {
            Sampling::Rgb
        } else {
            expected.sampling
        };
        let mut capture = Self {
            setting: Setting::new(
                VideoFormat {
                    sampling,
                    ..expected
                },
                &options,
            )?,
            callback: Ours::new(Callback {
                arrivals: sender,
                change: ArrayQueue::new(1),
            }),
            card,
            input,
            options,
            arrivals,
            audio,
            lent: Vec::new(),
            sounds: Pool::new([]),
            blocks: Pool::new([]),
            running: false,
            has_signal: true,
            last_index: None,
            overdue: SteadyTime::EPOCH,
            number: 0,
            counts: Counts::default(),
        };
        capture.enable()?;
        capture.lock()?;
        Ok(capture)
    }

    fn lock(&mut self) -> Result<()> {
        let mut deadline = clock::steady() + LOCKING;
        while clock::steady() < deadline {
            self.start()?;
            let arrival = self.arrivals.recv_timeout(Duration::from_millis(10));
            if self.follow_change()? {
                deadline = clock::steady() + LOCKING;
            } else if arrival.is_ok_and(|arrival| arrival.video.flags() & NO_INPUT == 0) {
                break;
            }
        }
        // Frames would only grow stale until somebody asks for them.
        self.stop();
        Ok(())
    }

    /// The card's mode and pixel format for a setting.
    fn mode_for(&self, Setting { format, layout, .. }: &Setting) -> Result<(u32, u32)> {
        let (mode, pixels) = (
            self.card.mode_for(&self.card.input_modes(), format)?,
            device::pixels_of(*layout).unwrap_or(0),
        );
        if fetch(|supported| {
            self.input
                .supports(0, mode, pixels, NO_CONVERSION, 0, &mut 0, supported)
        }) == Some(false)
        {
            return Err(self.card.unsupported(&format.to_string()));
        }
        Ok((mode, pixels))
    }

    fn enable(&mut self) -> Result<()> {
        let (Self { card, input, .. }, (mode, pixels)) = (&*self, self.mode_for(&self.setting)?);
        // A driver that refuses the allocator is counted frame by frame.
        input.set_allocator(self.setting.allocator.lend());
        card.check("call us", input.set_callback(self.callback.lend()))?;
        card.check(
            "enable its input",
            input.enable_video(
                mode,
                pixels,
                if card.detects_formats() {
                    DETECT_FORMAT
                } else {
                    0
                },
            ),
        )?;
        self.audio.map_or(Ok(()), |(_, channels)| {
            card.check(
                "capture sound",
                input.enable_audio(SAMPLE_RATE, 32, channels as u32),
            )
        })
    }

    fn start(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.running, true) {
            (self.last_index, self.overdue) = (None, clock::steady() + SILENCE);
            self.card.check("start", self.input.start())?;
        }
        Ok(())
    }

    fn stop(&mut self) {
        if std::mem::take(&mut self.running) {
            self.input.stop();
            self.input.flush();
            self.arrivals.try_iter().for_each(drop);
        }
    }

    fn disable(&mut self) {
        self.stop();
        self.input.disable_audio();
        self.input.disable_video();
    }

    /// Returns whether the format has changed. One that we cannot capture leaves the input without a signal.
    fn follow_change(&mut self) -> Result<bool> {
        let Some(seen) = self.callback.change.pop() else {
            return Ok(false);
        };
        let now = self.setting.format;
        if (
            seen.name(),
            seen.sampling,
            self.options.depth.unwrap_or(seen.depth),
        ) == (now.name(), now.sampling, now.depth)
        {
            return Ok(false);
        }
        match Setting::new(seen, &self.options)
            .and_then(|setting| self.mode_for(&setting).map(|_| setting))
        {
            Ok(setting) if setting.format == now => Ok(false),
            Ok(setting) => {
                self.disable();
                self.setting = setting;
                self.enable().map(|()| true)
            }
            Err(error) if self.number == 0 => Err(error),
            Err(error) => {
                log::warn!("{} cannot follow its input: {error}", self.card.name);
                Ok(false)
            }
        }
    }

    /// The driver's own buffer. `None` if the frame is empty or not what the card was set to.
    fn borrow_picture(&mut self, video: &InputFrame) -> Option<Shared<Buffer>> {
        let Setting {
            format,
            layout,
            allocator,
            ..
        } = &self.setting;
        let plane = layout.planes(format)[0];
        let expected = (
            plane.rows as i64,
            plane.stride as i64,
            device::pixels_of(*layout)?,
            0,
        );
        let fits = (
            video.height(),
            video.row_bytes(),
            video.pixels(),
            video.flags() & NO_INPUT,
        ) == expected;
        let address = fetch(|address| video.bytes(address))
            .flatten()
            .filter(|_| fits)?
            .as_ptr();
        let within = allocator.buffer_at(address);
        self.counts.outside_pool += u64::from(within.is_none());
        // The frame goes back before its allocator can go.
        let owner = Arc::new((video.clone(), allocator.clone()));
        // SAFETY: the frame has these rows, and the driver leaves them alone while we hold it.
        let buffer =
            unsafe { Buffer::borrowed(address, layout.frame_bytes(format), within, owner) };
        self.lent.push(Shared::new(buffer));
        self.lent.last().cloned()
    }

    fn read_sound(&mut self, packet: &AudioPacket) -> Option<Shared<AudioBlock>> {
        let ((format, channels), address) = (self.audio?, fetch(|address| packet.bytes(address))??);
        // SAFETY: the packet holds that many 32-bit samples of each channel while we hold it.
        let bytes = unsafe {
            std::slice::from_raw_parts(
                address.as_ptr(),
                packet.length().max(0) as usize * channels * 4,
            )
        };
        let mut block = self.sounds.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.samples.clear();
        for instant in bytes.as_chunks::<4>().0.chunks_exact(channels) {
            block.samples.extend(
                instant[..format.channels]
                    .iter()
                    .map(|&sample| i32::from_ne_bytes(sample)),
            );
        }
        Some(self.sounds.share(block))
    }

    /// When the frame ended, on TAI, and its number.
    fn place(&mut self, video: &InputFrame) -> TaiTime {
        let (mut time, mut duration) = (0, 0);
        if video
            .stream_time(&mut time, &mut duration, TIME_SCALE)
            .is_ok()
        {
            let index = self
                .signal()
                .rate
                .count_in(TimeSpan::from_nanos(time + duration / 2));
            let missed = self
                .last_index
                .replace(index)
                .map_or(0, |last| (index - last - 1).max(0) as u64);
            (self.number, self.counts.missed) = (self.number + missed, self.counts.missed + missed);
        }
        let stamped = fetch(|time| video.hardware_time(TIME_SCALE, time, &mut 0));
        let age = fetch(|now| self.input.clock(TIME_SCALE, now, &mut 0, &mut 0))
            .zip(stamped)
            .map(|(now, stamped)| now - stamped);
        clock::tai()
            - TimeSpan::from_nanos(age.filter(|age| (0..TIME_SCALE).contains(age)).unwrap_or(0))
    }

    fn frame(&mut self, arrival: Option<Arrival>) -> Frame {
        let Setting { format, layout, .. } = self.setting;
        let ended = arrival
            .as_ref()
            .map_or_else(clock::tai, |arrival| self.place(&arrival.video));
        let mut frame = Frame {
            number: self.number,
            time: Some(ended - format.rate.period()),
            ..Frame::default()
        };
        self.number += 1;
        let buffer = arrival
            .as_ref()
            .and_then(|arrival| self.borrow_picture(&arrival.video));
        self.note_signal(buffer.is_some());
        if let Some(Arrival { video, audio }) = arrival.filter(|_| buffer.is_some()) {
            frame.audio = audio.and_then(|packet| self.read_sound(&packet));
            let mut block = self.blocks.take_or(Ancillary::default);
            block.packets.clear();
            self.counts.anc_dropped += super::data::read(&video, &format, &mut block);
            frame.timecode = block.timecode();
            frame.ancillary = Some(self.blocks.share(block)).filter(|_| !self.options.no_ancillary);
        }
        frame.picture = Some(Picture {
            format,
            layout,
            buffer: buffer.unwrap_or_else(|| self.setting.black.clone()),
        });
        frame
    }

    fn note_signal(&mut self, present: bool) {
        self.counts.without_signal += u64::from(!present);
        match (std::mem::replace(&mut self.has_signal, present), present) {
            (true, false) => {
                self.counts.losses += 1;
                let card = self.card.name.clone();
                self.options.alarms.raise(Alarm::NoInputSignal { card });
            }
            (false, true) => {
                let card = self.card.name.clone();
                self.options.alarms.clear(&Alarm::NoInputSignal { card });
                log::info!("the signal at {} is back", self.card.name);
            }
            _ => {}
        }
    }
}

impl Source for Capture {
    fn signal(&self) -> Signal {
        let signal = Signal::of_video(self.setting.format, self.setting.layout);
        Signal {
            audio: self.audio.map(|audio| audio.0),
            ancillary: !self.options.no_ancillary,
            ..signal
        }
    }

    fn backlog(&self) -> Option<usize> {
        Some(BACKLOG)
    }

    fn next(&mut self) -> Result<Next> {
        self.start()?;
        self.lent.retain(|buffer| !buffer.is_unique());
        let arrival = self.arrivals.recv_timeout(Duration::from_millis(5)).ok();
        if self
            .follow_change()
            .map_err(|error| Error::failed(error.to_string()))?
        {
            self.counts.changes += 1;
            log::info!(
                "the input of {} is now {}",
                self.card.name,
                self.setting.format
            );
            return Ok(Next::Changed);
        }
        let now = clock::steady();
        match arrival {
            Some(_) => self.overdue = now + SILENCE,
            None if now < self.overdue => return Ok(Next::Wait),
            None => {
                (self.overdue, self.last_index) = (self.overdue + self.signal().rate.period(), None)
            }
        }
        Ok(Next::Frame(self.frame(arrival)))
    }

    fn tally(&self) -> Vec<Count> {
        let Counts {
            outside_pool,
            missed,
            without_signal,
            losses,
            changes,
            anc_dropped,
        } = self.counts;
        vec![
            Count::new("frames_outside_pool", outside_pool),
            Count::new("card_frames_missed", missed),
            Count::new("frames_without_signal", without_signal),
            Count::new("signal_losses", losses),
            Count::new("format_changes", changes),
            Count::new("anc_dropped", anc_dropped),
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
