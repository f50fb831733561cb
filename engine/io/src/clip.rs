//! Raw video and Y4M from a file or a pipe, read straight into frame buffers.

use super::{Next, Source, y4m};
use grainline_net::memory;
use grainline_net::memory::available_memory;
use grainline_proto::media::{Buffer, Frame, Layout, Picture, Pool, Shared, Signal, VideoFormat};
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, SeekFrom};
use std::{os::fd::AsFd, path::Path};

/// Two frames with the sender, and the rest read ahead.
const BUFFERS: usize = 7;
const MAX_LINE: u64 = 1024;

/// An opened file, of which no picture has been read yet.
pub struct ClipInput {
    name: String,
    /// The bytes that were read to tell what the file is, and then the rest.
    reader: BufReader<io::Chain<Cursor<Vec<u8>>, File>>,
    /// `None` for a pipe.
    size: Option<u64>,
    header: Option<VideoFormat>,
    header_bytes: u64,
}

impl ClipInput {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, file) = match path.to_str() {
            Some("-") => (
                "standard input".to_owned(),
                io::stdin().as_fd().try_clone_to_owned().map(File::from),
            ),
            _ => (path.display().to_string(), File::open(path)),
        };
        let doing = format!("cannot read {name}");
        let file = file.or_input(&doing)?;
        let size = file
            .metadata()
            .ok()
            .filter(|found| found.is_file())
            .map(|found| found.len());
        let mut start = Vec::new();
        (&file)
            .take(y4m::MAGIC.len() as u64)
            .read_to_end(&mut start)
            .or_input(&doing)?;
        let is_y4m = start == y4m::MAGIC;
        if size.is_some()
            && start.starts_with(&[0x1f, 0x8b, 8])
            && path.extension().is_some_and(|extension| extension == "gz")
        {
            refuse!("{name} is gzipped; unpack it, or pipe it through zcat to --from -");
        }
        if !is_y4m
            && path
                .extension()
                .is_some_and(|extension| extension.eq_ignore_ascii_case("y4m"))
        {
            refuse!(
                "{name} does not start with YUV4MPEG2, as Y4M does; if it is raw video, give it another name"
            );
        }
        let mut input = Self {
            name,
            reader: BufReader::new(Cursor::new(start).chain(file)),
            size,
            header: None,
            header_bytes: 0,
        };
        if is_y4m {
            let line = input.line()?;
            input.header = Some(
                y4m::parse_header(&String::from_utf8_lossy(&line))
                    .map_err(|error| error.within(&input.name))?,
            );
            input.header_bytes = line.len() as u64;
        }
        Ok(input)
    }

    /// Raw pictures from a child process.
    pub(super) fn of_pipe(name: String, pipe: File) -> Self {
        Self {
            name,
            reader: BufReader::new(Cursor::new(Vec::new()).chain(pipe)),
            size: None,
            header: None,
            header_bytes: 0,
        }
    }

    /// The format that a Y4M file states. Its layout is the planar one of that sampling and depth.
    pub fn stated_format(&self) -> Option<VideoFormat> {
        self.header
    }

    fn line(&mut self) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.reader)
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)
            .or_failed(format_args!("cannot read {}", self.name))?;
        Ok(line)
    }

    /// Returns false at a clean end.
    fn read_frame(&mut self, index: u64, frame: &mut [u8]) -> Result<bool> {
        if self.header.is_some() {
            match self.line()? {
                line if line.is_empty() => return Ok(false),
                line if line.starts_with(b"FRAME") => {}
                _ => refuse!(
                    "{}: frame {index} does not start with FRAME, so the file is damaged there",
                    self.name
                ),
            }
        }
        let mut filled = 0;
        while filled < frame.len() {
            match self.reader.read(&mut frame[filled..]) {
                Ok(0) if filled == 0 && self.header.is_none() => return Ok(false),
                Ok(0) => refuse!(
                    "{} is short: it ends {filled} bytes into frame {index}, which needs {}; check --format and --layout",
                    self.name,
                    frame.len()
                ),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => filled += read.or_failed(format_args!("cannot read {}", self.name))?,
            }
        }
        Ok(true)
    }

    fn rewind(&mut self) -> Result<()> {
        self.reader.consume(self.reader.buffer().len());
        let file = self.reader.get_mut().get_mut().1;
        file.seek(SeekFrom::Start(self.header_bytes))
            .or_failed(format_args!("cannot loop {}", self.name))
            .map(drop)
    }

    /// Refuses a raw file that is not whole frames, unless it has all the `wanted` ones.
    fn check_size(&self, format: &VideoFormat, layout: Layout, wanted: Option<u64>) -> Result<()> {
        let frame = layout.frame_bytes(format) as u64;
        match self.size.filter(|_| self.header.is_none()) {
            Some(0) if wanted != Some(0) => {
                refuse!(
                    "{} is empty; it needs at least one frame of {frame} bytes",
                    self.name
                )
            }
            Some(size)
                if size % frame != 0 && wanted.is_none_or(|wanted| wanted > size / frame) =>
            {
                refuse!(
                    "{} is short or in another format: its {size} bytes are {:.2} frames of {frame} bytes ({format} as \
                 {layout}); check --format and --layout, or take its whole frames with --frames {}",
                    self.name,
                    size as f64 / frame as f64,
                    size / frame
                )
            }
            _ => Ok(()),
        }
    }

    /// Every frame, up to `wanted`.
    fn read_all(
        &mut self,
        frame_bytes: usize,
        budget: usize,
        wanted: u64,
    ) -> Result<Vec<Shared<Buffer>>> {
        let mut frames = Vec::new();
        loop {
            if frames.len() * frame_bytes > budget {
                refuse!(
                    "{} is over the {} MiB that a looped pipe may take; loop a file instead",
                    self.name,
                    budget >> 20
                );
            }
            for mut buffer in
                memory::allocate(frame_bytes, ((16 << 20) / frame_bytes).clamp(1, 256))?
            {
                if frames.len() as u64 == wanted
                    || !self.read_frame(frames.len() as u64, &mut buffer)?
                {
                    return Ok(frames);
                }
                frames.push(Shared::new(buffer));
            }
        }
    }
}

enum Store {
    /// A looped clip, read once.
    Memory(Vec<Shared<Buffer>>),
    Streamed {
        pool: Pool<Buffer>,
        looped: bool,
    },
}

pub struct Clip {
    input: ClipInput,
    format: VideoFormat,
    layout: Layout,
    store: Store,
    wanted: u64,
    number: u64,
}

impl Clip {
    /// `wanted` is the most frames that will be asked for.
    pub fn new(
        mut input: ClipInput,
        format: VideoFormat,
        layout: Layout,
        looped: bool,
        wanted: Option<u64>,
    ) -> Result<Self> {
        format.validate()?;
        layout
            .check(&format)
            .map_err(|error| error.within(&input.name))?;
        input.check_size(&format, layout, wanted)?;
        let (frame_bytes, budget) = (layout.frame_bytes(&format), available_memory() / 2);
        let store = if looped && input.size.is_none_or(|size| size <= budget as u64) {
            Store::Memory(input.read_all(frame_bytes, budget, wanted.unwrap_or(u64::MAX))?)
        } else {
            Store::Streamed {
                pool: memory::frame_pool(frame_bytes, BUFFERS)?,
                looped,
            }
        };
        Ok(Self {
            input,
            format,
            layout,
            store,
            wanted: wanted.unwrap_or(u64::MAX),
            number: 0,
        })
    }
}

impl Source for Clip {
    fn signal(&self) -> Signal {
        Signal::of_video(self.format, self.layout)
    }

    fn next(&mut self) -> Result<Next> {
        let buffer = match &mut self.store {
            Store::Memory(frames) => frames
                .get(self.number as usize % frames.len().max(1))
                .cloned(),
            Store::Streamed { pool, looped } => {
                let Some(mut buffer) = pool.take() else {
                    return Ok(Next::Wait);
                };
                // What follows the wanted frames may be part of one.
                let is_cut = self.input.size.is_some_and(|size| {
                    self.input.header.is_none() && size / buffer.len() as u64 == self.wanted
                });
                let at_cut = is_cut && self.number > 0 && self.number.is_multiple_of(self.wanted);
                let mut read = !at_cut && self.input.read_frame(self.number, &mut buffer)?;
                if !read && *looped {
                    self.input.rewind()?;
                    read = self.input.read_frame(self.number, &mut buffer)?;
                }
                Some(pool.share(buffer)).filter(|_| read)
            }
        };
        let Some(buffer) = buffer else {
            if self.number == 0 {
                refuse!(
                    "{} is empty; it needs at least one frame of {} bytes",
                    self.input.name,
                    self.layout.frame_bytes(&self.format)
                );
            }
            return Ok(Next::End);
        };
        let picture = Some(Picture {
            format: self.format,
            layout: self.layout,
            buffer,
        });
        self.number += 1;
        Ok(Next::Frame(Frame {
            number: self.number - 1,
            picture,
            ..Frame::default()
        }))
    }
}
