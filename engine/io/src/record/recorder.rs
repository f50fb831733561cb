//! The sink that records: it chooses each file's form and name, and starts the next when it must.

use super::RawDescription;
use super::direct::{DirectFile, refuse_existing};
use super::mxf::MxfOut;
use crate::{Count, Sink, WavOut};
use grainline_net::memory;
use grainline_proto::media::{Buffer, Frame, Layout, Picture, Signal, TimeSpan, VideoSignal};
use grainline_proto::pixel::Converter;
use grainline_proto::{Context, ErrorKind, Result, refuse};
use std::path::{Path, PathBuf};

enum Form {
    Mxf(MxfOut),
    Raw(DirectFile, Option<WavOut>),
}

pub struct Recorder {
    path: PathBuf,
    segment: Option<TimeSpan>,
    signal: Signal,
    /// The file in hand, and its frames so far.
    open: Option<(Form, i64)>,
    /// For pictures that come in another layout.
    converted: Option<(Converter, Buffer)>,
    files: u64,
}

/// Every name that a recording at this path may take.
fn names(path: &Path, signal: &Signal) -> Vec<PathBuf> {
    let raw = signal
        .video
        .is_some_and(|video| MxfOut::layout(&video.format).is_none());
    let others = [
        (raw, "raw"),
        (raw, "raw.json"),
        (raw && signal.audio.is_some(), "wav"),
    ]
    .into_iter()
    .filter(|name| name.0);
    [path.to_owned()]
        .into_iter()
        .chain(others.map(|name| path.with_extension(name.1)))
        .collect()
}

/// `NAME-0001.mxf`, or the number after the highest that is there.
pub(crate) fn next_numbered(path: &Path) -> PathBuf {
    let (stem, folder) = (
        path.file_stem().unwrap_or_default().to_string_lossy(),
        folder_of(path),
    );
    let number = |entry: std::fs::DirEntry| {
        entry
            .file_name()
            .to_string_lossy()
            .strip_prefix(&format!("{stem}-"))?
            .split('.')
            .next()?
            .parse::<u32>()
            .ok()
    };
    let highest = folder
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(number)
        .max()
        .map_or(0, u64::from);
    path.with_file_name(format!(
        "{stem}-{:04}.{}",
        highest + 1,
        path.extension().unwrap_or_default().display()
    ))
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| *folder != "")
        .unwrap_or(Path::new("."))
}

impl Recorder {
    /// Refuses what [`Recorder::new`] would, and touches nothing. Returns the layout that it writes.
    pub fn check(path: &Path, signal: &Signal, segmented: bool) -> Result<Option<Layout>> {
        let Some(VideoSignal { format, .. }) = signal.video else {
            refuse!("a recording takes video, and the signal has only {signal}; use a .wav file")
        };
        names(path, signal)
            .iter()
            .filter(|_| !segmented)
            .try_for_each(|name| refuse_existing(name))?;
        nix::unistd::access(folder_of(path), nix::unistd::AccessFlags::W_OK)
            .map_err(std::io::Error::from)
            .or_input(format_args!("cannot create {}", path.display()))?;
        Ok(MxfOut::layout(&format))
    }

    /// With a `segment`, the files are `NAME-0001.mxf` and so on, each of that length.
    pub fn new(path: &Path, signal: &Signal, segment: Option<TimeSpan>) -> Result<Self> {
        Self::check(path, signal, segment.is_some())?;
        Ok(Self {
            path: path.to_owned(),
            segment,
            signal: *signal,
            open: None,
            converted: None,
            files: 0,
        })
    }

    fn start(&mut self, path: &Path, first: &Frame, picture: &Picture) -> Result<Form> {
        let (format, held) = (picture.format, MxfOut::layout(&picture.format));
        let layout = held.unwrap_or(picture.layout);
        (self.signal.rate, self.signal.video, self.files) = (
            format.rate,
            Some(VideoSignal { format, layout }),
            self.files + 1,
        );
        self.signal.audio = first
            .audio
            .as_ref()
            .map(|sound| sound.format)
            .or(self.signal.audio);
        self.converted = None;
        let signal = Signal {
            ancillary: false,
            ..self.signal
        };
        if held.is_some() {
            return MxfOut::create(path, signal, first.timecode).map(Form::Mxf);
        }
        let raw = path.with_extension("raw");
        log::info!(
            "MXF holds 4:2:2 at 8 or 10 bits, so {format} goes to {}, with a description beside it",
            raw.display()
        );
        let file = DirectFile::create(&raw)?;
        RawDescription::of(&signal, first.timecode).write_beside(&raw)?;
        Ok(Form::Raw(
            file,
            signal
                .audio
                .map(|audio| WavOut::create(&path.with_extension("wav"), audio))
                .transpose()?,
        ))
    }

    fn append(&mut self, open: (Form, i64), frame: &Frame, picture: &Picture) -> Result<()> {
        let ((form, frames), layout) = (
            self.open.insert(open),
            self.signal
                .video
                .map_or(picture.layout, |video| video.layout),
        );
        let mut bytes = picture.bytes();
        if layout != picture.layout {
            let made = || {
                memory::allocate(layout.frame_bytes(&picture.format), 1)
                    .map(|mut buffers| (Converter::new(layout), buffers.remove(0)))
            };
            let ready = self.converted.take().map_or_else(made, Ok)?;
            let (converter, buffer) = self.converted.insert(ready);
            converter.convert(picture, buffer)?;
            bytes = buffer;
        }
        *frames += 1;
        match form {
            Form::Mxf(file) => file.write(frame, bytes),
            Form::Raw(file, sound) => file
                .append(&[bytes])
                .and_then(|()| sound.iter_mut().try_for_each(|sound| sound.write(frame))),
        }
    }

    fn close(&mut self) -> Result<()> {
        match self.open.take() {
            Some((Form::Mxf(file), _)) => file.close(),
            Some((Form::Raw(file, mut sound), _)) => sound
                .iter_mut()
                .try_for_each(|sound| sound.finish().map(drop))
                .and(file.sync()),
            None => Ok(()),
        }
    }
}

impl Sink for Recorder {
    fn layout(&self) -> Option<Layout> {
        MxfOut::layout(&self.signal.video?.format)
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        let changed = self
            .signal
            .video
            .is_none_or(|video| video.format != picture.format)
            || frame
                .audio
                .as_ref()
                .is_some_and(|sound| Some(sound.format) != self.signal.audio);
        let rate = picture.format.rate;
        if changed
            || self
                .open
                .as_ref()
                .zip(self.segment)
                .is_some_and(|(open, length)| rate.span_of(open.1) + rate.period() / 2 > length)
        {
            self.close()?;
        }
        if let Some(open) = self.open.take() {
            return self.append(open, frame, picture);
        }
        let path = if self.segment.is_none() && self.files == 0 {
            self.path.clone()
        } else {
            next_numbered(&self.path)
        };
        let taken: Vec<_> = ["mxf", "raw", "raw.json", "wav"]
            .map(|kind| path.with_extension(kind))
            .into_iter()
            .chain([path.clone()])
            .filter(|name| name.exists())
            .collect();
        let begun = self
            .start(&path, frame, picture)
            .and_then(|form| self.append((form, 0), frame, picture));
        if begun
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::Failed)
        {
            // The disk had no room for even one frame, and whoever tries again would leave file after file.
            self.open = None;
            let ours = names(&path, &self.signal)
                .into_iter()
                .filter(|name| !taken.contains(name));
            ours.for_each(|name| _ = std::fs::remove_file(name));
        }
        begun
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.close().map(|()| vec![Count::new("files", self.files)])
    }
}
