//! The sink that records: it chooses each file's form and name, and starts the next when it must.

use super::description::RawDescription;
use super::direct::DirectFile;
use super::interlude::Interlude;
use super::mxf::MxfOut;
use super::names::{folder_of, next_numbered, refuse_existing};
use crate::wav::WavOut;
use grainline_net::memory;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::media::{
    AudioFormat, Buffer, Frame, Layout, Picture, Signal, TimeSpan, VideoSignal,
};
use grainline_proto::pixel::Converter;
use grainline_proto::{Context, ErrorKind, Result, refuse};
use nix::unistd::{AccessFlags, access};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// A sink that records video, audio and timecode without compression.
///
/// It starts another file when the format changes, when a segment is full, and when video that was
/// switched off comes back. It never replaces a file.
pub struct Recorder {
    path: PathBuf,
    /// The length of each file, if the recording is cut into segments.
    segment: Option<TimeSpan>,
    /// What the latest file holds, or what the first is expected to.
    signal: Signal,
    open: Option<OpenFile>,
    /// The files that have been started.
    files: u64,
    interlude: Interlude,
}

impl Recorder {
    /// Refuses what [`Recorder::new`] would, and touches nothing.
    ///
    /// Returns the layout that pictures are written in, or `None` if they keep their own.
    pub fn check(path: &Path, signal: &Signal, segmented: bool) -> Result<Option<Layout>> {
        let Some(video) = signal.video else {
            refuse!("a recording takes video, and the signal has only {signal}; use a .wav file")
        };

        // Segments are numbered on from whatever is there, so they cannot clash.
        if !segmented {
            for name in file_names(path, signal) {
                refuse_existing(&name)?;
            }
        }
        access(folder_of(path), AccessFlags::W_OK)
            .map_err(io::Error::from)
            .or_input(format_args!("cannot create {}", path.display()))?;

        Ok(MxfOut::layout(&video.format))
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
            interlude: Interlude::beside(path),
        })
    }

    /// Whether this frame's video or audio is of another format than the open file's.
    fn has_changed(&self, frame: &Frame, picture: &Picture) -> bool {
        let video_changed = self.signal.format() != Some(picture.format);
        let audio_changed = frame
            .audio
            .as_ref()
            .is_some_and(|audio| Some(audio.format.as_pcm()) != self.signal.audio);
        video_changed || audio_changed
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

        let mut new_names = file_names(&path, &self.signal);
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
        match self.open.take() {
            Some(open) => open.form.close(),
            None => Ok(()),
        }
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

        if self.has_changed(frame, picture) || self.is_segment_full() {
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
        Ok(vec![Count::new("files", self.files)])
    }
}

/// Whether the signal's video is of a format that MXF cannot hold.
fn needs_raw(signal: &Signal) -> bool {
    signal
        .format()
        .is_some_and(|format| MxfOut::layout(&format).is_none())
}

/// Every name that a recording of `signal` at this path may take.
fn file_names(path: &Path, signal: &Signal) -> Vec<PathBuf> {
    let mut names = vec![path.to_owned()];
    if needs_raw(signal) {
        names.push(path.with_extension("raw"));
        names.push(path.with_extension("raw.json"));
        if signal.audio.is_some() {
            names.push(path.with_extension("wav"));
        }
    }
    names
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
    },
}

impl Form {
    /// Creates the file or files for `signal`, of which `first` will be the first frame.
    fn create(path: &Path, signal: Signal, first: &Frame) -> Result<Self> {
        // Of ancillary data, only the timecode is recorded.
        let signal = Signal {
            ancillary: false,
            ..signal
        };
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

        let pictures = DirectFile::create(&raw)?;
        RawDescription::of(&signal, first.timecode).write_beside(&raw)?;
        let audio = match signal.audio {
            Some(format) => Some(WavOut::create(&path.with_extension("wav"), format)?),
            None => None,
        };
        Ok(Self::Raw { pictures, audio })
    }

    /// Appends a frame, whose `picture` is already in the file's layout.
    fn write(&mut self, frame: &Frame, picture: &[u8]) -> Result<()> {
        match self {
            Self::Mxf(file) => file.write(frame, picture),
            Self::Raw { pictures, audio } => {
                pictures.append(&[picture])?;
                if let Some(audio) = audio {
                    audio.write(frame)?;
                }
                Ok(())
            }
        }
    }

    fn close(self) -> Result<()> {
        match self {
            Self::Mxf(file) => file.close(),
            Self::Raw { pictures, audio } => {
                // The pictures are synced even if the audio cannot be finished.
                let finished = audio.map(|mut audio| audio.finish()).transpose();
                let synced = pictures.sync();
                finished.and(synced)
            }
        }
    }
}
