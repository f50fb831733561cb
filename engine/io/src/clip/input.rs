//! Opening a clip, telling raw video from Y4M, and reading its frames in order.

use crate::field_order::{FieldOrder, RowShift};
use crate::record::RecordedSignal;
use crate::y4m;
use grainline_net::memory;
use grainline_proto::media::{Buffer, Layout, Range, Shared, VideoFormat, VideoSignal};
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The longest line of a Y4M file that is read.
const MAX_LINE: u64 = 1024;
/// The magic number of gzip, and its one compression method.
const GZIP_START: &[u8] = &[0x1f, 0x8b, 8];

/// A clip that is read into memory gets its buffers in batches of about this size.
const BATCH_BYTES: usize = 16 << 20;
const MAX_BATCH_FRAMES: usize = 256;

/// An opened file or pipe, of which no picture has been read yet.
pub struct ClipInput {
    /// What errors call it.
    pub(super) name: String,
    /// The bytes that were read to tell what the file is, and then the rest.
    reader: BufReader<io::Chain<Cursor<Vec<u8>>, File>>,
    /// The file's length. A pipe has none.
    pub(super) size: Option<u64>,
    /// The format in a Y4M header. Raw video has none.
    header: Option<VideoFormat>,
    /// The range, if a Y4M header states one.
    range: Option<Range>,
    /// Where the first frame starts.
    header_bytes: u64,
    /// The order of the fields, if the file or its description can be believed on that.
    field_order: Option<FieldOrder>,
    /// What is done to each picture, to bring its fields into order.
    shift: Option<RowShift>,
}

impl ClipInput {
    /// Opens `path`, and reads its header if it is Y4M. `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let is_standard_input = path.as_os_str() == "-";
        let name = if is_standard_input {
            "standard input".to_owned()
        } else {
            path.display().to_string()
        };
        let doing = format!("cannot read {name}");
        let file = if is_standard_input {
            io::stdin()
                .as_fd()
                .try_clone_to_owned()
                .or_input(&doing)?
                .into()
        } else {
            File::open(path).or_input(&doing)?
        };
        let size = match file.metadata() {
            Ok(found) if found.is_file() => Some(found.len()),
            _ => None,
        };

        let mut start = Vec::new();
        (&file)
            .take(y4m::MAGIC.len() as u64)
            .read_to_end(&mut start)
            .or_input(&doing)?;
        let is_y4m = start == y4m::MAGIC;

        // Raw video can start with any bytes, so the name must agree before it is called gzip.
        let extension = path.extension().unwrap_or_default();
        if size.is_some() && start.starts_with(GZIP_START) && extension == "gz" {
            refuse!("{name} is gzipped; unpack it, or pipe it through zcat to `from = -`");
        }
        if !is_y4m && extension.eq_ignore_ascii_case("y4m") {
            refuse!(
                "{name} does not start with YUV4MPEG2, as Y4M does; \
                 if it is raw video, give it another name"
            );
        }

        let mut input = Self {
            name,
            reader: BufReader::new(Cursor::new(start).chain(file)),
            size,
            header: None,
            range: None,
            header_bytes: 0,
            field_order: None,
            shift: None,
        };
        if is_y4m {
            input.read_y4m_header()?;
        }
        Ok(input)
    }

    /// The format that a Y4M file states. Its layout is the planar one of that sampling and depth.
    pub fn stated_format(&self) -> Option<VideoFormat> {
        self.header
    }

    /// The range that a Y4M file states. Many state none.
    pub fn stated_range(&self) -> Option<Range> {
        self.range
    }

    /// Takes the order of the fields from a recording's description, if that states one.
    pub fn describe(&mut self, recorded: &RecordedSignal) {
        self.field_order = self.field_order.or(recorded.field_order);
    }

    /// Finds whether the pictures must be shifted to have their fields in order, and sees to it.
    pub(super) fn order_fields(&mut self, video: VideoSignal) -> Result<()> {
        let marker = if self.is_y4m() { y4m::FRAME.len() } else { 0 } as u64;
        let stride = marker + video.layout.frame_bytes(&video.format) as u64;
        let frames = self.size.unwrap_or(0).saturating_sub(self.header_bytes) / stride;

        let (_, file) = self.reader.get_ref().get_ref();
        let read = |index: u64, picture: &mut [u8]| {
            file.read_exact_at(picture, self.header_bytes + index * stride + marker)
        };
        self.shift = RowShift::for_file(&self.name, video, self.field_order, frames, read)?;
        Ok(())
    }

    /// The length of a raw file. It is `None` for Y4M and for a pipe.
    pub(super) fn raw_size(&self) -> Option<u64> {
        if self.is_y4m() { None } else { self.size }
    }

    fn is_y4m(&self) -> bool {
        self.header.is_some()
    }

    fn read_y4m_header(&mut self) -> Result<()> {
        let line = self.read_line()?;
        let text = String::from_utf8_lossy(&line);
        let format = y4m::parse_header(&text).map_err(|error| error.within(&self.name))?;

        // A pipe's pictures cannot be looked at beforehand, so its header has to do.
        if self.size.is_none() || !y4m::is_of_first_release(&text, &format) {
            self.field_order = y4m::field_order(&text);
        }

        self.header = Some(format);
        self.range = y4m::range(&text);
        self.header_bytes = line.len() as u64;
        Ok(())
    }

    fn read_line(&mut self) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.reader)
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)
            .or_failed(format_args!("cannot read {}", self.name))?;
        Ok(line)
    }

    /// Fills `frame` with the next picture, which errors call `index`.
    ///
    /// Returns false if the input ended cleanly, after the frame before.
    pub(super) fn read_frame(&mut self, index: u64, frame: &mut [u8]) -> Result<bool> {
        if self.is_y4m() {
            let line = self.read_line()?;
            if line.is_empty() {
                return Ok(false);
            }
            if !line.starts_with(b"FRAME") {
                refuse!(
                    "{}: frame {index} does not start with FRAME, so the file is damaged there",
                    self.name
                );
            }
        }

        let mut filled = 0;
        while filled < frame.len() {
            match self.reader.read(&mut frame[filled..]) {
                Ok(0) if filled == 0 && !self.is_y4m() => return Ok(false),
                Ok(0) => refuse!(
                    "{} is short: it ends {filled} bytes into frame {index}, which needs {}; \
                     check `format` and `layout`",
                    self.name,
                    frame.len()
                ),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => filled += read.or_failed(format_args!("cannot read {}", self.name))?,
            }
        }

        if let Some(shift) = &self.shift {
            shift.apply(frame);
        }
        Ok(true)
    }

    /// Goes back to the first frame.
    pub(super) fn rewind(&mut self) -> Result<()> {
        // A chain cannot seek, so we drop what was read ahead and move the file beneath it.
        self.reader.consume(self.reader.buffer().len());
        let (_, file) = self.reader.get_mut().get_mut();
        file.seek(SeekFrom::Start(self.header_bytes))
            .or_failed(format_args!("cannot loop {}", self.name))?;
        Ok(())
    }

    /// Refuses a raw file that is not whole frames, unless it has all the `wanted` ones.
    pub(super) fn check_size(
        &self,
        format: &VideoFormat,
        layout: Layout,
        wanted: Option<u64>,
    ) -> Result<()> {
        let Some(size) = self.raw_size() else {
            return Ok(());
        };
        let name = &self.name;
        let frame_bytes = layout.frame_bytes(format) as u64;

        if size == 0 && wanted != Some(0) {
            refuse!("{name} is empty; it needs at least one frame of {frame_bytes} bytes");
        }

        let whole_frames = size / frame_bytes;
        if size % frame_bytes != 0 && wanted.is_none_or(|wanted| wanted > whole_frames) {
            let frames = size as f64 / frame_bytes as f64;
            refuse!(
                "{name} is short or in another format: its {size} bytes are {frames:.2} frames \
                 of {frame_bytes} bytes ({format} as {layout}); check `format` and `layout`, \
                 or take its whole frames with `frames = {whole_frames}`"
            );
        }
        Ok(())
    }

    /// Reads every frame, up to `wanted`, into about `budget` bytes of memory at most.
    pub(super) fn read_all(
        &mut self,
        frame_bytes: usize,
        budget: usize,
        wanted: u64,
    ) -> Result<Vec<Shared<Buffer>>> {
        let batch = (BATCH_BYTES / frame_bytes).clamp(1, MAX_BATCH_FRAMES);
        let mut frames = Vec::new();
        loop {
            if frames.len() * frame_bytes > budget {
                refuse!(
                    "{} is over the {} MiB that a looped pipe may take; loop a file instead",
                    self.name,
                    budget >> 20
                );
            }

            for mut buffer in memory::allocate(frame_bytes, batch)? {
                let index = frames.len() as u64;
                if index == wanted || !self.read_frame(index, &mut buffer)? {
                    return Ok(frames);
                }
                frames.push(Shared::new(buffer));
            }
        }
    }
}
