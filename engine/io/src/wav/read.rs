//! A WAV file as an audio track.

use super::header::{self, Header, little_endian};
use crate::track::Track;
use grainline_proto::media::{AudioFormat, ChannelOrder};
use grainline_proto::{Context, Result};
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::Path;

/// An audio track that is read from a WAV file as it is needed.
pub struct WavIn {
    name: String,
    reader: BufReader<File>,
    header: Header,
    /// The bytes of samples that have been read since the start, or since the last loop.
    position: u64,
    looped: bool,
    /// One frame's samples as the file has them.
    bytes: Vec<u8>,
}

impl WavIn {
    /// Opens a file of 16-, 24- or 32-bit PCM. If it is `looped`, it starts again at its end.
    pub fn open(path: &Path, looped: bool) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::open(path).or_input(format_args!("cannot read {name}"))?;
        let mut reader = BufReader::new(file);

        let header = header::read(&mut reader).map_err(|error| error.within(&name))?;
        if header.coding.sample_bytes == 4 {
            log::info!("{name} has 32-bit samples, of which the top 24 bits are used");
        }

        Ok(Self {
            name,
            reader,
            header,
            position: 0,
            looped,
            bytes: Vec::new(),
        })
    }

    /// Says what its channels are for, as a recording's description does.
    #[must_use]
    pub fn with_order(mut self, order: Option<ChannelOrder>) -> Self {
        let format = &mut self.header.coding.format;
        *format = format.with_order(order.or(format.order));
        self
    }

    /// Appends `wanted` bytes to `self.bytes`, or as many as there are before the samples end.
    fn read_bytes(&mut self, wanted: usize) -> Result<()> {
        let left = self.header.data_bytes.unwrap_or(u64::MAX) - self.position;
        let wanted = left.min(wanted as u64);
        let read = (&mut self.reader)
            .take(wanted)
            .read_to_end(&mut self.bytes)
            .or_failed(format_args!("cannot read {}", self.name))? as u64;
        self.position += read;

        if read < wanted
            && let Some(stated) = self.header.data_bytes
        {
            log::warn!(
                "{} is cut short: it has {} of the {stated} bytes of sound that it states",
                self.name,
                self.position
            );
            // With the true size, the warning is not repeated on each loop.
            self.header.data_bytes = Some(self.position);
        }
        Ok(())
    }

    fn rewind(&mut self) -> Result<()> {
        self.reader
            .seek(SeekFrom::Start(self.header.data_start))
            .or_failed(format_args!("cannot read {}", self.name))?;
        self.position = 0;
        Ok(())
    }
}

impl Track for WavIn {
    fn format(&self) -> AudioFormat {
        self.header.coding.format
    }

    fn read(&mut self, _: u64, length: usize, samples: &mut Vec<i32>) -> Result<()> {
        let sample_bytes = self.header.coding.sample_bytes;
        // A block is one sample of every channel.
        let block_bytes = sample_bytes * self.format().channels;
        let wanted = length * block_bytes;

        self.bytes.clear();
        loop {
            self.read_bytes(wanted - self.bytes.len())?;
            // Part of a block at the file's end would shift the channels of all that follows.
            self.bytes
                .truncate(self.bytes.len() / block_bytes * block_bytes);

            let file_is_empty = self.position < block_bytes as u64;
            if self.bytes.len() == wanted || !self.looped || file_is_empty {
                break;
            }
            self.rewind()?;
        }

        // Each sample goes to the top of 32 bits, and at most 24 of them are kept.
        let shift = 32 - 8 * sample_bytes;
        let top_aligned =
            |bytes: &[u8]| (little_endian(bytes, 0, sample_bytes) << shift) as i32 & !0xff;
        samples.extend(self.bytes.chunks_exact(sample_bytes).map(top_aligned));
        Ok(())
    }
}
