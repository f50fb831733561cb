//! The sink that records: it chooses each file's form and name, and starts the next when it must.

use super::ancillary_beside::AncillaryBeside;
use super::description::RawDescription;
use super::direct::DirectFile;
use super::interlude::Interlude;
use super::mxf::MxfOut;
use super::names::{folder_of, next_numbered, refuse_existing};
use crate::wav::WavOut;
use grainline_net::memory;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::media::{
    AudioFormat, Buffer, Frame, Layout, MAX_ANC_PACKETS, Picture, Signal, TimeSpan, VideoSignal,
};
use grainline_proto::pixel::Converter;
use grainline_proto::{Context, ErrorKind, Result, refuse};
use nix::unistd::{AccessFlags, access};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// A sink that records video, audio, ancillary data and timecode without compression.
///
/// It starts another file when the format changes, when a segment is full, and when video that was
/// switched off comes back. It never replaces a file. In segments, it also takes a signal of audio
/// alone, and writes that to WAV files.
pub struct Recorder {
    path: PathBuf,
    /// The length of each file, if the recording is cut into segments.
    segment: Option<TimeSpan>,
    /// What the latest file holds, or what the first is expected to.
    signal: Signal,
    open: Option<OpenFile>,
    /// The files that have been started.
    files: u64,
    /// The packets that were left out of frames which had more than [`MAX_ANC_PACKETS`].
    packets_dropped: u64,
    interlude: Interlude,
}

impl Recorder {
    /// Refuses what [`Recorder::new`] would, and touches nothing.
    ///
    /// Returns the layout that pictures are written in, or `None` if they keep their own.
    pub fn check(path: &Path, signal: &Signal, segmented: bool) -> Result<Option<Layout>> {
        if signal.video.is_none() && !(segmented && signal.audio.is_some()) {
            refuse!("a recording takes video, and the signal has only {signal}; use a .wav file");
        }

        // Segments are numbered on from whatever is there, so they cannot clash.
        if !segmented {
            for name in Self::file_names(path, signal) {
                refuse_existing(&name)?;
            }
        }
        access(folder_of(path), AccessFlags::W_OK)
            .map_err(io::Error::from)
            .or_input(format_args!("cannot create {}", path.display()))?;

        Ok(signal.format().and_then(|format| MxfOut::layout(&format)))
    }

    /// Prepares to record `signal` at `path`. No file is made until the first picture comes.
    ///
    /// With a `segment`, the files are `NAME-0001.mxf` and so on, each of that length.
    pub fn new(path: &Path, signal: &Signal, segment: Option<TimeSpan>) -> Result<Self> {
        Self::check(path, signal, segment.is_some())?;
        Ok(Self {
            path: path.to_owned(),
            segment,
            signal: *signal,
            open: None,
            files: 0,
            packets_dropped: 0,
            interlude: Interlude::beside(path, segment),
        })
    }

    /// Every name that a recording of `signal` at `path` may take, unless it is cut into segments.
    pub fn file_names(path: &Path, signal: &Signal) -> Vec<PathBuf> {
        let mut names = vec![path.to_owned()];
        if needs_raw(signal) {
            let raw = path.with_extension("raw");
            names.push(RawDescription::path_beside(&raw));
            names.push(AncillaryBeside::path(&raw));
            names.push(raw);
            if signal.audio.is_some() {
                names.push(path.with_extension("wav"));
            }
        }
        names
    }

    /// Whether this frame has another format than the open file, or data that it has no track for.
    fn has_changed(&self, frame: &Frame, picture: &Picture) -> bool {
        let video_changed = self.signal.format() != Some(picture.format);
        let audio_changed = frame
            .audio
            .as_ref()
            .is_some_and(|audio| Some(audio.format.as_pcm()) != self.signal.audio);
        video_changed || audio_changed || (has_packets(frame) && !self.signal.ancillary)
    }

    /// Whether the open file cannot catch up with audio that comes faster than its frames.
    fn is_behind_with_audio(&self) -> bool {
        matches!(&self.open, Some(OpenFile { form: Form::Mxf(file), .. }) if file.is_behind_with_audio())
    }

    /// Counts the packets of this frame that an MXF file has no room for, and tells of the first.
    fn count_excess_packets(&mut self, frame: &Frame) {
        let packets = frame
            .ancillary
            .as_ref()
            .map_or(0, |ancillary| ancillary.packets.len());
        if packets <= MAX_ANC_PACKETS || needs_raw(&self.signal) {
            return;
        }
        if self.packets_dropped == 0 {
            log::warn!(
                "a frame has {packets} ancillary packets, and a recording keeps {MAX_ANC_PACKETS}"
            );
        }
        self.packets_dropped += (packets - MAX_ANC_PACKETS) as u64;
    }

    /// Whether the open file has reached the length of a segment, to the nearest frame.
    fn is_segment_full(&self) -> bool {
        let (Some(open), Some(length)) = (&self.open, self.segment) else {
            return false;
        };
        let rate = self.signal.rate;
        rate.span_of(open.frames) + rate.period() / 2 > length
    }

    /// Starts the next file with this frame, and removes it again if that fails.
    fn start_file(&mut self, frame: &Frame, picture: &Picture) -> Result<()> {
        let path = if self.segment.is_none() && self.files == 0 {
            self.path.clone()
        } else {
            next_numbered(&self.path)
        };
        self.files += 1;

        let video = VideoSignal {
            format: picture.format,
            layout: MxfOut::layout(&picture.format).unwrap_or(picture.layout),
        };
        self.signal.rate = video.format.rate;
        self.signal.video = Some(video);
        let frame_audio = frame.audio.as_ref().map(|audio| audio.format);
        self.signal.audio = frame_audio.or(self.signal.audio).map(AudioFormat::as_pcm);
        self.signal.ancillary |= has_packets(frame);

        let mut new_names = Self::file_names(&path, &self.signal);
        new_names.retain(|name| !name.exists());

        let started = Form::create(&path, self.signal, frame).and_then(|form| {
            let open = self.open.insert(OpenFile::new(form, video.layout));
            open.append(frame, picture)
        });

        // The disk had no room for even one frame, and whoever tries again would leave file after
        // file.
        if let Err(error) = &started
            && error.kind() == ErrorKind::Failed
        {
            self.open = None;
            for name in new_names {
                _ = fs::remove_file(name);
            }
        }
        started
    }

    fn close_file(&mut self) -> Result<()> {
        let Some(OpenFile { form, .. }) = self.open.take() else {
            return Ok(());
        };
        let excess = match &form {
            Form::Mxf(file) => file.waiting_audio(),
            Form::Raw { .. } => None,
        };
        form.close()?;
        excess.map_or(Ok(()), |audio| self.interlude.write_excess(audio))
    }
}

impl Sink for Recorder {
    fn layout(&self) -> Option<Layout> {
        MxfOut::layout(&self.signal.format()?)
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            self.close_file()?;
            return self.interlude.write(frame);
        };
        self.interlude.end()?;
        self.count_excess_packets(frame);

        if self.has_changed(frame, picture) || self.is_segment_full() || self.is_behind_with_audio()
        {
            self.close_file()?;
        }
        match &mut self.open {
            Some(open) => open.append(frame, picture),
            None => self.start_file(frame, picture),
        }
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.close_file()?;
        self.interlude.end()?;

        let mut counts = vec![Count::new("files", self.files)];
        if self.packets_dropped > 0 {
            counts.push(Count::new("anc_packets_dropped", self.packets_dropped));
        }
        Ok(counts)
    }
}

/// Whether the signal's video is of a format that MXF cannot hold.
fn needs_raw(signal: &Signal) -> bool {
    signal
        .format()
        .is_some_and(|format| MxfOut::layout(&format).is_none())
}

fn has_packets(frame: &Frame) -> bool {
    frame
        .ancillary
        .as_ref()
        .is_some_and(|ancillary| !ancillary.packets.is_empty())
}

/// The file that is being written.
struct OpenFile {
    form: Form,
    /// The layout of the pictures in it.
    layout: Layout,
    frames: i64,
    /// It is made when a picture first comes in another layout.
    conversion: Option<Conversion>,
}

/// What it takes to put a picture into the file's layout.
struct Conversion {
    converter: Converter,
    /// Frame memory, which is aligned for direct I/O.
    buffer: Buffer,
}

impl OpenFile {
    fn new(form: Form, layout: Layout) -> Self {
        Self {
            form,
            layout,
            frames: 0,
            conversion: None,
        }
    }

    fn append(&mut self, frame: &Frame, picture: &Picture) -> Result<()> {
        let mut bytes = picture.bytes();
        if picture.layout != self.layout {
            let conversion = match &mut self.conversion {
                Some(conversion) => conversion,
                empty => empty.insert(Conversion {
                    converter: Converter::new(self.layout),
                    buffer: memory::allocate_one(self.layout.frame_bytes(&picture.format))?,
                }),
            };
            conversion
                .converter
                .convert(picture, &mut conversion.buffer)?;
            bytes = &conversion.buffer;
        }

        self.frames += 1;
        self.form.write(frame, bytes)
    }
}

/// The two forms that a recording takes on the disk.
enum Form {
    Mxf(MxfOut),
    Raw {
        pictures: DirectFile,
        audio: Option<WavOut>,
        ancillary: AncillaryBeside,
    },
}

impl Form {
    /// Creates the file or files for `signal`, of which `first` will be the first frame.
    fn create(path: &Path, signal: Signal, first: &Frame) -> Result<Self> {
        if !needs_raw(&signal) {
            return Ok(Self::Mxf(MxfOut::create(path, signal, first.timecode)?));
        }

        let raw = path.with_extension("raw");
        if let Some(format) = signal.format() {
            log::info!(
                "MXF holds 4:2:2 at 8 or 10 bits, so {format} goes to {}, \
                 with a description beside it",
                raw.display()
            );
        }

        for name in Recorder::file_names(path, &signal) {
            refuse_existing(&name)?;
        }
        let pictures = DirectFile::create(&raw)?;
        // The description is of the pictures and the audio. Ancillary data has a file of its own.
        let described = Signal {
            ancillary: false,
            ..signal
        };
        RawDescription::of(&described, first.timecode).write_beside(&raw)?;
        let audio = match signal.audio {
            Some(format) => Some(WavOut::create(&path.with_extension("wav"), format)?),
            None => None,
        };
        Ok(Self::Raw {
            pictures,
            audio,
            ancillary: AncillaryBeside::new(&raw, signal.rate),
        })
    }

    /// Appends a frame, whose `picture` is already in the file's layout.
    fn write(&mut self, frame: &Frame, picture: &[u8]) -> Result<()> {
        match self {
            Self::Mxf(file) => file.write(frame, picture),
            Self::Raw {
                pictures,
                audio,
                ancillary,
            } => {
                pictures.append(&[picture])?;
                if let Some(audio) = audio {
                    audio.write(frame)?;
                }
                ancillary.write(frame)
            }
        }
    }

    fn close(self) -> Result<()> {
        match self {
            Self::Mxf(file) => file.close(),
            Self::Raw {
                pictures,
                audio,
                ancillary,
            } => {
                // The pictures are synced even if the audio cannot be finished.
                let finished = audio.map(|mut audio| audio.finish()).transpose();
                let synced = pictures.sync();
                finished.and(synced).and(ancillary.close())
            }
        }
    }
}
