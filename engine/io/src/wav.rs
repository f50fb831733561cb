//! WAV in and out: plain, extensible and RF64. The `hound` crate has no RF64, which 16 channels need after half an hour.

use super::{Count, Output, Sink, Track};
use grainline_proto::media::{AudioFormat, Frame};
use grainline_proto::{Context, Error, Result, fail, refuse};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::{os::unix::fs::FileExt, path::Path};

const PCM: u16 = 1;
const EXTENSIBLE: u16 = 0xfffe;
/// A size that is in the `ds64` chunk, or was not known when the header was written.
const UNSTATED: u32 = u32::MAX;

pub struct WavIn {
    name: String,
    reader: BufReader<File>,
    format: AudioFormat,
    /// Bytes of each sample in the file.
    width: usize,
    /// Where the samples start, their bytes if stated, and how many of those have been read.
    start: u64,
    size: Option<u64>,
    done: u64,
    looped: bool,
    bytes: Vec<u8>,
}

fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes
        .iter()
        .skip(at)
        .take(len)
        .rev()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The sound's format and the bytes of each sample.
fn read_format(chunk: &[u8]) -> Result<(AudioFormat, usize)> {
    let tag = number(
        chunk,
        if number(chunk, 0, 2) as u16 == EXTENSIBLE {
            24
        } else {
            0
        },
        2,
    ) as u16;
    let (channels, bits) = (number(chunk, 2, 2) as usize, number(chunk, 14, 2) as usize);
    if tag != PCM || !(9..=32).contains(&bits) {
        let found = if tag == 3 {
            "floating-point".to_owned()
        } else {
            format!("{bits}-bit in coding {tag}")
        };
        refuse!(
            "its samples are {found}, and must be PCM of 16, 24 or 32 bits; convert it with `ffmpeg -i IN -c:a pcm_s24le OUT.wav`"
        );
    }
    let format = AudioFormat {
        rate: number(chunk, 4, 4) as u32,
        channels,
        bits: if bits <= 16 { 16 } else { 24 },
    };
    format.validate().map(|()| (format, bits.div_ceil(8)))
}

impl WavIn {
    pub fn open(path: &Path, looped: bool) -> Result<Self> {
        let name = path.display().to_string();
        let mut reader =
            BufReader::new(File::open(path).or_input(format_args!("cannot read {name}"))?);
        let ((format, width), start, size) =
            Self::read_header(&mut reader).map_err(|error| error.within(&name))?;
        if width == 4 {
            log::info!("{name} has 32-bit samples, of which the top 24 bits are used");
        }
        Ok(Self {
            name,
            reader,
            format,
            width,
            start,
            size,
            done: 0,
            looped,
            bytes: Vec::new(),
        })
    }

    fn read_header(reader: &mut impl Read) -> Result<((AudioFormat, usize), u64, Option<u64>)> {
        // The first bytes of the next `len`.
        let mut read = |len: u64| {
            let (mut kept, mut chunk) = (Vec::new(), reader.take(len));
            let read = (&mut chunk)
                .take(64)
                .read_to_end(&mut kept)
                .and_then(|_| io::copy(&mut chunk, &mut io::sink()));
            let whole = read.or_input("cannot read it")? + kept.len() as u64 == len;
            whole.then_some(kept).ok_or_else(|| {
                Error::input(
                    "it ends before its sound starts, so it is cut short or not a WAV file",
                )
            })
        };
        let riff = read(12)?;
        if ![b"RIFF", b"RF64", b"BW64"]
            .iter()
            .any(|tag| riff.starts_with(*tag))
            || !riff.ends_with(b"WAVE")
        {
            refuse!("it does not start with RIFF or RF64 and WAVE, as a WAV file does");
        }
        let (mut at, mut format, mut long_size) = (12, None, None);
        loop {
            let header = read(8)?;
            let size = number(&header, 4, 4);
            at += 8;
            if header.starts_with(b"data") {
                let format =
                    format.ok_or_else(|| Error::input("it has no fmt chunk before its sound"))?;
                return Ok((
                    format,
                    at,
                    if size == u64::from(UNSTATED) {
                        long_size
                    } else {
                        Some(size)
                    }
                    .filter(|&size| size > 0),
                ));
            }
            let chunk = read(size.next_multiple_of(2))?;
            at += size.next_multiple_of(2);
            match &header[..4] {
                b"fmt " => format = Some(read_format(&chunk)?),
                b"ds64" => long_size = Some(number(&chunk, 8, 8)),
                _ => {}
            }
        }
    }
}

impl Track for WavIn {
    fn format(&self) -> AudioFormat {
        self.format
    }

    fn read(&mut self, _: u64, length: usize, samples: &mut Vec<i32>) -> Result<()> {
        let (block, doing) = (
            self.width * self.format.channels,
            format_args!("cannot read {}", self.name),
        );
        self.bytes.clear();
        loop {
            let wanted = ((length * block - self.bytes.len()) as u64)
                .min(self.size.unwrap_or(u64::MAX) - self.done);
            let read = (&mut self.reader)
                .take(wanted)
                .read_to_end(&mut self.bytes)
                .or_failed(doing)? as u64;
            self.done += read;
            self.bytes.truncate(self.bytes.len() / block * block);
            if let Some(size) = self.size.filter(|_| read < wanted) {
                log::warn!(
                    "{} is cut short: it has {} of the {size} bytes of sound that it states",
                    self.name,
                    self.done
                );
                self.size = Some(self.done);
            }
            if self.bytes.len() == length * block || !self.looped || self.done < block as u64 {
                break;
            }
            self.done = self
                .reader
                .seek(SeekFrom::Start(self.start))
                .or_failed(doing)
                .map(|_| 0)?;
        }
        let top_aligned =
            |bytes: &[u8]| (number(bytes, 0, self.width) << (32 - 8 * self.width)) as i32 & !0xff;
        samples.extend(self.bytes.chunks_exact(self.width).map(top_aligned));
        Ok(())
    }
}

/// Its header is rewritten with every block, so the file is whole however the process ends.
pub struct WavOut {
    output: Output,
    format: AudioFormat,
    size: u64,
    bytes: Vec<u8>,
}

impl WavOut {
    pub fn create(path: &Path, format: AudioFormat) -> Result<Self> {
        let mut output = Output::create(path)?;
        output.write(&header(&format, None))?;
        Ok(Self {
            output,
            format,
            size: 0,
            bytes: Vec::new(),
        })
    }

    fn state_size(&self) {
        // A pipe cannot be rewritten, and keeps the header that states no size.
        _ = self
            .output
            .file
            .write_all_at(&header(&self.format, Some(self.size)), 0);
    }
}

/// Past 4 GiB the file becomes RF64, whose `ds64` chunk takes the room that `JUNK` kept.
fn header(format: &AudioFormat, size: Option<u64>) -> Vec<u8> {
    const AFTER_RIFF: u64 = 72;
    let (block, riff_size) = (
        format.block_bytes() as u64,
        size.map(|size| AFTER_RIFF + size.next_multiple_of(2)),
    );
    let long = size
        .zip(riff_size)
        .filter(|sizes| sizes.1 >= u64::from(UNSTATED));
    let short = |size: Option<u64>| {
        size.filter(|_| long.is_none())
            .map_or(UNSTATED, |size| size as u32)
            .to_le_bytes()
    };
    let sizes = long
        .map_or([0; 3], |(size, riff_size)| [riff_size, size, size / block])
        .map(u64::to_le_bytes);
    let fields: [&[u8]; 16] = [
        if long.is_some() { b"RF64" } else { b"RIFF" },
        &short(riff_size),
        if long.is_some() {
            b"WAVEds64"
        } else {
            b"WAVEJUNK"
        },
        &28u32.to_le_bytes(),
        sizes.as_flattened(),
        &[0; 4],
        b"fmt ",
        &16u32.to_le_bytes(),
        &PCM.to_le_bytes(),
        &(format.channels as u16).to_le_bytes(),
        &format.rate.to_le_bytes(),
        &(format.rate * block as u32).to_le_bytes(),
        &(block as u16).to_le_bytes(),
        &u16::from(format.bits).to_le_bytes(),
        b"data",
        &short(size),
    ];
    fields.concat()
}

impl Sink for WavOut {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let sound = &*frame.audio_or_silence(self.format);
        if sound.format != self.format {
            fail!(
                "the sound changed from {} to {}, and one file cannot hold both; start another",
                self.format,
                sound.format
            );
        }
        self.bytes.clear();
        sound.append_to(&mut self.bytes);
        self.output.write(&self.bytes)?;
        self.size += self.bytes.len() as u64;
        self.state_size();
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.state_size();
        self.output.write(&[0][..self.size as usize % 2])?;
        Ok(vec![Count::new(
            "samples",
            self.size / self.format.block_bytes() as u64,
        )])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_4_gib_the_header_is_rf64_and_no_longer() {
        let format = AudioFormat {
            rate: 48_000,
            channels: 16,
            bits: 24,
        };
        for (size, tag) in [(48 << 20, b"RIFF"), (48 << 30, b"RF64")] {
            let bytes = header(&format, Some(size));
            assert!(bytes.starts_with(tag));
            assert_eq!(
                WavIn::read_header(&mut &bytes[..]),
                Ok(((format, 3), 80, Some(size)))
            );
        }
    }
}
