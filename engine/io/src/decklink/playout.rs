//! A card's output as a sink. The card reads the frame's own buffer.

use super::abi::{
    Address, Com, Iid, Interface, Lent, OUTPUT_CALLBACK, Output, Packets, Status, VIDEO_FRAME,
    fetch,
};
use super::data::{self, OutputTimecode};
use super::device::{self, Card, NO_CONVERSION, SAMPLE_RATE, TIME_SCALE};
use super::object::{Implementation, Object, Ours, Out, table};
use crate::{Count, Sink, sync_tally};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    AudioBlock, AudioFormat, Buffer, Frame, Layout, Picture, Pool, Rate, Signal, TaiTime, TimeSpan,
    Unique, VideoFormat, VideoSignal,
};
use grainline_proto::pixel::Converter;
use grainline_proto::stream::{Delays, Synchroniser};
use grainline_proto::{Result, fail, refuse};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{mem::MaybeUninit, ptr::NonNull};

const WITH_ANCILLARY: u32 = 1;
const WITH_VITC: u32 = 2;
const WITH_RP188: u32 = 4;
const TIMESTAMPED: u32 = 2;
/// Frames that are scheduled ahead of a source which can wait.
const PREROLL: i64 = 3;
/// A card whose clock stands still for this long has failed.
const STALLED: TimeSpan = TimeSpan::from_secs(5);

/// What became of frames: shown, shown late, dropped and flushed.
#[derive(Default)]
struct Completions([AtomicU64; 4]);

impl Completions {
    extern "C" fn completed(this: &Object<Self>, _: *const (), result: u32) -> Status {
        this.0[result.min(3) as usize].fetch_add(1, Relaxed);
        Status::OK
    }

    extern "C" fn stopped(_: &Object<Self>) -> Status {
        Status::OK
    }
}

impl Implementation for Completions {
    const ID: Iid = OUTPUT_CALLBACK;
    const TABLE: &'static [*const ()] = table![Self::completed, Self::stopped];
}

struct OutputFrame {
    frame: Frame,
    picture: Picture,
    packets: Option<Packets>,
}

impl OutputFrame {
    extern "C" fn width(this: &Object<Self>) -> i64 {
        this.picture.format.width.into()
    }

    extern "C" fn height(this: &Object<Self>) -> i64 {
        this.picture.format.height.into()
    }

    extern "C" fn row_bytes(this: &Object<Self>) -> i64 {
        this.picture.layout.planes(&this.picture.format)[0].stride as i64
    }

    extern "C" fn pixels(this: &Object<Self>) -> u32 {
        device::pixels_of(this.picture.layout).unwrap_or(0)
    }

    extern "C" fn flags(_: &Object<Self>) -> u32 {
        0
    }

    extern "C" fn bytes(this: &Object<Self>, bytes: &mut MaybeUninit<Address>) -> Status {
        bytes.write(NonNull::new(this.picture.buffer.device_address()));
        Status::OK
    }

    extern "C" fn timecode(this: &Object<Self>, name: u32, out: Out) -> Status {
        let timecode =
            data::timecode_for(name, this.frame.ancillary.as_deref(), this.frame.timecode);
        let object = timecode
            .map(|timecode| Ours::new(OutputTimecode(timecode, this.picture.format.rate)).share());
        if out.write(object).is_some() {
            Status::OK
        } else {
            Status::FALSE
        }
    }

    /// The older way to pass ancillary data, as lines.
    extern "C" fn lines(_: &Object<Self>, out: Out) -> Status {
        out.write(None);
        Status::FALSE
    }
}

impl Implementation for OutputFrame {
    const ID: Iid = VIDEO_FRAME;
    const TABLE: &'static [*const ()] = table![
        Self::width,
        Self::height,
        Self::row_bytes,
        Self::pixels,
        Self::flags,
        Self::bytes,
        Self::timecode,
        Self::lines
    ];

    fn query(&self, id: Iid) -> Option<Com> {
        self.packets
            .as_ref()
            .filter(|_| id == Packets::ID)
            .map(|packets| packets.com().clone())
    }
}

/// What belongs to one format.
struct Setting {
    format: VideoFormat,
    layout: Layout,
    /// The channels that the card is set to, if there is sound.
    channels: Option<usize>,
    synchroniser: Synchroniser,
    converter: Converter,
    /// For pictures that the card cannot read where they are.
    copies: Pool<Buffer>,
}

pub struct Playout {
    card: Card,
    output: Output,
    completions: Ours<Completions>,
    setting: Setting,
    audio: Option<AudioFormat>,
    live: bool,
    delays: Delays,
    samples_refused: u64,
    samples: Vec<i32>,
    scheduled: u64,
    copied: u64,
    anc_dropped: u64,
}

impl Setting {
    /// Sets the card to the signal, and starts its clock.
    fn start(
        card: &Card,
        output: &Output,
        signal: &Signal,
        live: bool,
        delays: Delays,
    ) -> Result<Self> {
        let Some(VideoSignal { format, layout }) = signal.video else {
            refuse!("a card needs video, and the signal has only {signal}")
        };
        let layout =
            device::pixels_of(layout).map_or_else(|| Card::layout(&format), |_| Ok(layout))?;
        let (mode, pixels) = (
            card.mode_for(&card.output_modes(), &format)?,
            device::pixels_of(layout).unwrap_or(0),
        );
        if fetch(|supported| output.supports(0, mode, pixels, NO_CONVERSION, 0, &mut 0, supported))
            == Some(false)
        {
            return Err(card.unsupported(&format.to_string()));
        }
        if let Some(audio) = signal.audio.filter(|audio| audio.rate != SAMPLE_RATE) {
            refuse!(
                "SDI carries sound at 48 kHz, and this is {audio}; resample it, or leave it out with --audio none"
            );
        }
        let channels = signal
            .audio
            .map(|audio| card.channels_for(audio.channels))
            .transpose()?;
        let timecode = if format.height <= 576 {
            WITH_VITC
        } else {
            WITH_RP188
        };
        card.check(
            "enable its output",
            output.enable_video(mode, WITH_ANCILLARY | timecode),
        )?;
        if let Some(channels) = channels {
            card.check(
                "play sound",
                output.enable_audio(SAMPLE_RATE, 32, channels as u32, TIMESTAMPED),
            )?;
            output.begin_audio_preroll();
            output.end_audio_preroll();
        }
        card.check("start", output.start(0, TIME_SCALE, 1.0))?;
        let synchroniser =
            Synchroniser::new(signal, format.rate.span_of(lead_frames(card, live)), delays);
        Ok(Self {
            format,
            layout,
            channels,
            synchroniser,
            converter: Converter::new(layout),
            copies: Pool::new([]),
        })
    }
}

/// The card's least preroll counts the frame that it is showing.
fn lead_frames(card: &Card, live: bool) -> i64 {
    (card.attribute(b"mprf").unwrap_or(PREROLL) - 1).clamp(if live { 1 } else { PREROLL }, 16)
}

impl Playout {
    /// Frames that are `live` come on a clock of their own. Others are waited for, and made to wait.
    pub fn open(card: Card, signal: &Signal, live: bool, delays: Delays) -> Result<Self> {
        let (output, completions) = (card.output()?, Ours::new(Completions::default()));
        card.check("call us", output.set_callback(completions.lend()))?;
        let setting = Setting::start(&card, &output, signal, live, delays)?;
        Ok(Self {
            card,
            output,
            completions,
            setting,
            live,
            delays,
            audio: signal.audio,
            samples_refused: 0,
            samples: Vec::new(),
            scheduled: 0,
            copied: 0,
            anc_dropped: 0,
        })
    }

    /// The card's clock.
    fn now(&self) -> Result<TaiTime> {
        let mut time = 0;
        self.card
            .check(
                "tell its time",
                self.output.stream_time(TIME_SCALE, &mut time, &mut 0.0),
            )
            .map(|()| TaiTime::from_nanos(time))
    }

    fn wait_until(&self, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
        let deadline =
            clock::steady() + STALLED + self.setting.format.rate.span_of(self.delays.frames as i64);
        while !done()? {
            if clock::steady() > deadline {
                fail!(
                    "{} has stopped playing; check that it is still in its slot or on its cable",
                    self.card.name
                );
            }
            clock::sleep(TimeSpan::from_millis(1));
        }
        Ok(())
    }

    fn disable(&self) {
        self.output.stop(0, &mut 0, TIME_SCALE);
        self.output.disable_audio();
        self.output.disable_video();
    }

    fn drain(&self) -> Result<()> {
        self.wait_until(|| {
            Ok(self
                .completions
                .0
                .iter()
                .map(|count| count.load(Relaxed))
                .sum::<u64>()
                >= self.scheduled)
        })
    }

    /// The same picture in a buffer that the card can read, and that we may keep for as long as the delays need.
    fn playable(&mut self, picture: &Picture) -> Result<Picture> {
        let Setting {
            format,
            layout,
            converter,
            copies,
            ..
        } = &mut self.setting;
        if picture.layout == *layout
            && (self.live || self.delays.frames + self.delays.video_frames == 0)
        {
            return Ok(picture.clone());
        }
        let mut buffer = match copies.take() {
            Some(buffer) => buffer,
            None => Unique::new(memory::allocate_one(layout.frame_bytes(format))?),
        };
        converter.convert(picture, &mut buffer)?;
        self.copied += 1;
        Ok(Picture {
            format: *format,
            layout: *layout,
            buffer: copies.share(buffer),
        })
    }

    fn schedule(&mut self, frame: Frame) -> Result<()> {
        let (Some(picture), Some(slot)) = (frame.picture.clone(), frame.slot) else {
            return Ok(());
        };
        let rate = picture.format.rate;
        if let Some(sound) = &frame.audio {
            self.schedule_sound(sound, rate.ticks_at(slot, Rate::whole(SAMPLE_RATE)))?;
        }
        let packets = frame.ancillary.as_ref().and_then(|_| device::new_packets());
        self.anc_dropped += frame
            .ancillary
            .as_ref()
            .map_or(0, |ancillary| data::attach(ancillary, packets.as_ref()));
        let (object, duration) = (
            Ours::new(OutputFrame {
                frame,
                picture,
                packets,
            }),
            i64::from(rate.den()),
        );
        self.card.check(
            "schedule a frame",
            self.output
                .schedule_frame(object.lend(), slot * duration, duration, rate.num().into()),
        )?;
        self.scheduled += 1;
        Ok(())
    }

    fn schedule_sound(&mut self, sound: &AudioBlock, first: i64) -> Result<()> {
        let Some(channels) = self.setting.channels else {
            return Ok(());
        };
        self.samples.clear();
        for instant in sound.samples.chunks_exact(sound.format.channels) {
            self.samples
                .extend(instant.iter().chain(std::iter::repeat(&0)).take(channels));
        }
        let (length, mut taken) = (sound.length() as u32, 0);
        let status = self.output.schedule_audio(
            self.samples.as_ptr(),
            length,
            first,
            SAMPLE_RATE.into(),
            &mut taken,
        );
        self.samples_refused += u64::from(length.saturating_sub(taken));
        self.card.check("schedule sound", status)
    }
}

impl Sink for Playout {
    fn layout(&self) -> Option<Layout> {
        Some(self.setting.layout)
    }

    fn holds(&self) -> usize {
        lead_frames(&self.card, self.live) as usize
            + 3
            + self.delays.frames
            + self.delays.video_frames
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        if picture.format != self.setting.format {
            self.drain()?;
            self.disable();
            let signal = Signal {
                audio: frame
                    .audio
                    .as_ref()
                    .map(|sound| sound.format)
                    .or(self.audio),
                ..Signal::of_video(picture.format, picture.layout)
            };
            let counters = self.setting.synchroniser.counters;
            self.setting =
                Setting::start(&self.card, &self.output, &signal, self.live, self.delays)?;
            self.setting.synchroniser.counters = counters;
        }
        let frame = Frame {
            picture: Some(self.playable(picture)?),
            ..frame.clone()
        };
        if let Some(time) = self
            .setting
            .synchroniser
            .wants_frame_at()
            .filter(|_| !self.live)
        {
            self.wait_until(|| Ok(self.now()? >= time))?;
        }
        let (now, mut ready) = (self.now()?, Vec::new());
        self.setting
            .synchroniser
            .push(frame, now, &mut |frame| ready.push(frame));
        ready.into_iter().try_for_each(|frame| self.schedule(frame))
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.drain()?;
        let [shown, late, dropped, _] = self
            .completions
            .0
            .each_ref()
            .map(|count| count.load(Relaxed));
        let own = [
            Count::new("card_frames_shown", shown + late),
            Count::new("card_frames_late", late),
            Count::new("card_frames_dropped", dropped),
            Count::new("card_samples_dropped", self.samples_refused),
            Count::new("frames_copied", self.copied),
            Count::new("anc_dropped", self.anc_dropped),
        ];
        Ok([&own[..], &sync_tally(self.setting.synchroniser.counters)].concat())
    }
}

impl Drop for Playout {
    fn drop(&mut self) {
        self.disable();
        self.output.set_callback(Lent::NONE);
    }
}
