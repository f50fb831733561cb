//! From one source's name to the open source.

use super::decoded::{self, probe_sequence, probe_unless_raw};
use crate::files::raw_layout;
use crate::spec::{
    EssenceSpec, LimitSpec, SOURCES, SourceSpec, VideoSpec, bus_channel, card_index,
    check_file_name, has_extension, is_container, pattern,
};
use grainline_io::bus::{BusReader, Channel};
use grainline_io::decklink::{Capture, CaptureOptions, Card};
use grainline_io::ffmpeg::Probed;
use grainline_io::record::{AncillaryBeside, MxfIn, RawDescription, RecordedSignal};
use grainline_io::{Clip, ClipInput, Composition, Generator, Pattern, Source, WavIn};
use grainline_net::alarm::Alarms;
use grainline_net::host::clock;
use grainline_proto::media::{Layout, TimeSpan, VideoFormat, VideoSignal};
use grainline_proto::{Result, refuse};
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// How long a bus channel may have no writer at the start.
const WRITER_TIMEOUT: TimeSpan = TimeSpan::from_secs(10);
/// After this long, the user is told what we are waiting for.
const QUIET_WAIT: TimeSpan = TimeSpan::from_secs(1);
/// Endings of files that hold bare pictures, unless FFmpeg is certain of the opposite.
const RAW_ENDINGS: [&str; 4] = ["v210", "raw", "yuv", "pgroup"];

/// What opening any one source needs to know.
pub struct Opener<'a> {
    pub video: &'a VideoSpec,
    pub essences: &'a EssenceSpec,
    pub alarms: &'a Alarms,
    pub looped: bool,
    pub limits: LimitSpec,
    /// The layout that a generator draws in, to spare the sinks a conversion.
    pub wanted_layout: Option<Layout>,
    /// Whether a decoded file is to be 4:2:2 10-bit, unless the settings say otherwise.
    pub is_for_sdi: bool,
    /// The frames that the rest of the pipeline holds, for which a capture card needs buffers.
    pub held: usize,
    /// Sources that are open already, to be taken in place of opening their names.
    pub supplied: HashMap<PathBuf, Vec<Box<dyn Source>>>,
}

impl<'a> Opener<'a> {
    /// An opener of sources that play once, to their end.
    pub fn new(video: &'a VideoSpec, essences: &'a EssenceSpec, alarms: &'a Alarms) -> Self {
        Self {
            video,
            essences,
            alarms,
            looped: false,
            limits: LimitSpec::default(),
            wanted_layout: None,
            is_for_sdi: false,
            held: 0,
            supplied: HashMap::new(),
        }
    }

    /// An opener of the sources that `spec` names.
    pub fn of(spec: &'a SourceSpec, alarms: &'a Alarms) -> Self {
        Self {
            looped: spec.input.looped,
            limits: spec.limits,
            ..Self::new(&spec.video, &spec.essences, alarms)
        }
    }

    /// Has `source` stand for `name`, once.
    pub fn supply(&mut self, name: &Path, source: Box<dyn Source>) {
        self.supplied
            .entry(name.to_owned())
            .or_default()
            .push(source);
    }

    /// Opens each of the names.
    pub fn open_all(&mut self, names: &[PathBuf]) -> Result<Vec<Box<dyn Source>>> {
        names
            .iter()
            .map(|name| Ok(Box::new(self.open(name)?) as Box<dyn Source>))
            .collect()
    }

    /// Opens a source, with the audio and timecode that are stored beside it.
    pub fn open(&mut self, name: &Path) -> Result<Composition> {
        let source = if let Some(source) = self.supplied.get_mut(name).and_then(Vec::pop) {
            source
        } else if let Some(index) = card_index(name) {
            self.open_card(index?)?
        } else if let Some(channel) = bus_channel(name) {
            self.agreed(Box::new(self.open_bus(channel?)?), name)?
        } else if let Some(pattern) = pattern(name) {
            self.open_generator(pattern, name)?
        } else {
            return self.with_recorded_data(self.open_file(name)?, name);
        };
        Ok(Composition::new(Some(source)))
    }

    /// Adds the ancillary data that lies beside a raw or compressed recording.
    fn with_recorded_data(&self, mut file: Composition, name: &Path) -> Result<Composition> {
        if self.essences.anc.is_none() && !self.essences.omits_ancillary() {
            let recording = if name.exists() {
                name
            } else {
                &name.with_extension("raw")
            };
            if let Some(track) = AncillaryBeside::read(recording, file.signal().rate, self.looped)?
            {
                file.data = Some(track);
            }
        }
        Ok(file)
    }

    /// Refuses settings that contradict a source which states its whole format.
    fn agreed(&self, source: Box<dyn Source>, name: &Path) -> Result<Box<dyn Source>> {
        let name = name.display().to_string();
        if let Some(stated) = source.signal().format()
            && self.video.agreeing_with(stated, &name)? != stated
        {
            refuse!(
                "{name} holds {stated}; leave out the options on format, or convert it with \
                 `to_format`"
            );
        }
        Ok(source)
    }

    fn required_format(&self, name: &Path) -> Result<VideoFormat> {
        let Some(format) = self.video.format else {
            refuse!(
                "{} has no format of its own; give one, such as `format = 2160p60`",
                name.display()
            );
        };
        Ok(format)
    }

    fn open_generator(&self, pattern: Pattern, name: &Path) -> Result<Box<dyn Source>> {
        let layout = self.video.layout.or(self.wanted_layout);
        let format = self.video.applied_to(self.required_format(name)?, layout)?;
        let layout = layout.unwrap_or(Layout::natural(&format));
        Ok(Box::new(Generator::new(pattern, format, layout)?))
    }

    fn open_card(&self, index: usize) -> Result<Box<dyn Source>> {
        let Self {
            video, essences, ..
        } = self;
        let has_other_audio = essences.audio.is_some();
        let options = CaptureOptions {
            format: video
                .format
                .map(|named| video.applied_to(named, None))
                .transpose()?,
            depth: video.depth,
            colorimetry: video.colorimetry,
            range: video.range,
            channels: if has_other_audio {
                Some(0)
            } else {
                essences.channel_count()
            },
            audio_bits: essences.audio_bits,
            no_ancillary: essences.omits_ancillary(),
            held: self.held,
            alarms: self.alarms.clone(),
        };
        Ok(Box::new(Capture::open(Card::open(index)?, options)?))
    }

    /// Waits for the channel's first frame, which tells its signal.
    fn open_bus(&self, channel: Channel) -> Result<BusReader> {
        let name = channel.to_string();
        let idle = self.limits.idle_timeout();
        let mut reader = BusReader::new(channel, self.alarms.clone());
        reader.idle = idle;

        let start = clock::steady();
        let mut has_told = false;
        while !reader.await_signal()? {
            let waited = clock::steady() - start;
            if waited > QUIET_WAIT && !has_told {
                let awaited = if reader.has_writer() {
                    "frames on"
                } else {
                    "a writer of"
                };
                log::info!("waiting for {awaited} {name}");
                has_told = true;
            }

            let usual_timeout = if reader.has_writer() {
                TimeSpan::MAX
            } else {
                WRITER_TIMEOUT
            };
            if waited >= idle.unwrap_or(usual_timeout) {
                return Err(reader.timeout_error());
            }
        }
        Ok(reader)
    }

    fn open_file(&self, named: &Path) -> Result<Composition> {
        check_file_name(named)?;

        // A recording that MXF could not hold is found under the name that was asked for.
        let raw = named.with_extension("raw");
        let is_raw_recording = has_extension(named, "mxf") && !named.exists() && raw.exists();
        let name = if is_raw_recording { &raw } else { named };

        if let Some(recording) = MxfIn::open(name, self.looped)? {
            return Ok(Composition::new(Some(
                self.agreed(Box::new(recording), name)?,
            )));
        }
        if let Some(images) = probe_sequence(name, self.video)? {
            return self.open_with_ffmpeg(images);
        }
        if is_container(name) {
            return self.open_with_ffmpeg(Probed::open(name)?);
        }

        let input = match ClipInput::open(name) {
            Ok(input) => input,
            Err(error) if name.extension().is_none() && !name.exists() => {
                refuse!("{error}; a source is {SOURCES}")
            }
            // FFmpeg converts the kinds of Y4M that cannot be sent as they are.
            Err(error) => return self.open_with_ffmpeg(probe_unless_raw(name, None).ok_or(error)?),
        };
        if let (Some(stated), Some(wanted)) = (input.stated_range(), self.video.range)
            && stated != wanted
        {
            if name == "-" || !name.is_file() {
                refuse!(
                    "the Y4M in {} states another range than `range`, and a pipe is not \
                     converted; leave out `range`, or play it from a file",
                    name.display()
                );
            }
            return self.open_with_ffmpeg(Probed::open(name)?);
        }
        let recorded = match self.video.format {
            Some(_) => None,
            None => RawDescription::read_beside(name)?,
        };

        let states_format = input.stated_format().is_some()
            || recorded
                .as_ref()
                .is_some_and(|recorded| recorded.signal.video.is_some());
        let looks_raw = !name.is_file() || RAW_ENDINGS.iter().any(|raw| has_extension(name, raw));
        if !states_format && !looks_raw && self.video.format.is_none() {
            // If FFmpeg does not know it either, it is raw video whose format was not given.
            let probed =
                Probed::open(name).or_else(|error| self.required_format(name).and(Err(error)))?;
            return self.open_with_ffmpeg(probed);
        }
        if !states_format && let Some(probed) = probe_unless_raw(name, self.raw_frame_bytes(name)) {
            return self.open_with_ffmpeg(probed);
        }
        self.open_clip(name, input, recorded)
    }

    /// Opens raw or Y4M video. `recorded` is what the description beside a raw recording says.
    fn open_clip(
        &self,
        name: &Path,
        mut input: ClipInput,
        recorded: Option<RecordedSignal>,
    ) -> Result<Composition> {
        let shown = name.display().to_string();
        let mut frames = self.limits.frames;

        let VideoSignal { format, layout } = if let Some(stated) = input.stated_format() {
            VideoSignal {
                format: self.video.agreeing_with(stated, &shown)?,
                layout: Layout::Planar(stated.sampling, stated.depth),
            }
        } else if let Some(video) = recorded.as_ref().and_then(|recorded| recorded.signal.video) {
            // A recording that was cut off is good up to its last whole frame.
            let bytes = name.metadata().map_or(0, |found| found.len());
            let whole_frames = bytes / video.layout.frame_bytes(&video.format) as u64;
            frames = Some(whole_frames.min(frames.unwrap_or(u64::MAX)));

            if self.video.agreeing_with(video.format, &shown)? != video.format {
                refuse!(
                    "{shown} holds {}, and is not converted; leave out `range` and \
                     `colorimetry`, or give `format` too if its description is wrong",
                    video.format
                );
            }
            video
        } else {
            let layout = raw_layout(name, self.video.layout);
            let format = self
                .video
                .applied_to(self.required_format(name)?, Some(layout))?;
            VideoSignal { format, layout }
        };

        if let Some(recorded) = &recorded {
            input.describe(recorded);
        }
        let clip = Clip::new(input, format, layout, self.looped, frames)?;
        let mut composition = Composition::new(Some(Box::new(clip)));
        if let Some(RecordedSignal {
            signal, timecode, ..
        }) = recorded
        {
            composition.timecode = timecode;
            if let Some(described) = signal.audio
                && self.essences.audio.is_none()
            {
                let audio = WavIn::open(&name.with_extension("wav"), self.looped)?;
                composition.track = Some(Box::new(audio.with_order(described.order)));
            }
        }
        Ok(composition)
    }

    fn open_with_ffmpeg(&self, probed: Probed) -> Result<Composition> {
        // A still lasts for as many frames as are asked for.
        let looped = self.looped || (probed.is_still() && self.limits.frames.is_some());
        let of_sdi = self.is_for_sdi.then_some(Layout::V210);
        let layout = self.video.layout.or(self.wanted_layout).or(of_sdi);
        decoded::play(&probed, self.video, self.essences, layout, looped)
    }

    /// The size of a frame of this file, if the settings say how to read it as raw video.
    fn raw_frame_bytes(&self, name: &Path) -> Option<usize> {
        let layout = raw_layout(name, self.video.layout);
        let format = self
            .video
            .applied_to(self.video.format?, Some(layout))
            .ok()?;
        layout.check(&format).ok()?;
        Some(layout.frame_bytes(&format))
    }
}
