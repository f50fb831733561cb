//! All that comes before the samples.
//!
//! A WAV file is `RIFF`, its size and `WAVE`, and then chunks. Each chunk is a four-letter name, a
//! 32-bit size, and that many bytes, padded to an even number. `fmt ` describes the samples and
//! `data` holds them. RF64 is the same, except that a `ds64` chunk holds the sizes in 64 bits.
//! Every number is little-endian.

use grainline_proto::media::AudioFormat;
use grainline_proto::{Context, Error, Result, refuse};
use std::io::{self, Read};

// The format tags, which say how samples are coded.
const PCM: u16 = 1;
const FLOATING_POINT: u16 = 3;
/// The real tag is at the start of the sub-format, further on in the chunk.
const EXTENSIBLE: u16 = 0xfffe;
/// The channel masks of 5.1, with its surround pair at the back or at the sides.
const SURROUND_MASKS: [u64; 2] = [0x3f, 0x60f];

/// A size that is in the `ds64` chunk, or was not known when the header was written.
const UNSTATED: u32 = u32::MAX;

const FILE_HEADER_BYTES: u64 = 12;
const CHUNK_HEADER_BYTES: u64 = 8;
const DS64_BYTES: u32 = 28;
const FMT_BYTES: u32 = 16;
/// The bytes of our own header that follow the file's size, and so count towards it.
const BYTES_AFTER_RIFF_SIZE: u64 = 72;
/// Nothing that we use lies further into a chunk than this.
const KEPT_CHUNK_BYTES: u64 = 64;

/// What a file's `fmt ` chunk says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Coding {
    /// The audio as we carry it, at 16 or 24 bits.
    pub format: AudioFormat,
    /// The bytes of each sample in the file.
    pub sample_bytes: usize,
}

/// What a file's header says.
#[derive(Debug, PartialEq)]
pub struct Header {
    /// How the samples are coded.
    pub coding: Coding,
    /// Where in the file the samples start.
    pub data_start: u64,
    /// The bytes of samples, if that is stated.
    pub data_bytes: Option<u64>,
}

/// The little-endian number in the `len` bytes at `at`. Bytes past the end count as zero.
pub fn little_endian(bytes: &[u8], at: usize, len: usize) -> u64 {
    let field = bytes.iter().skip(at).take(len);
    field
        .rev()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Reads up to the first sample. It never seeks, so `reader` may be a pipe.
pub fn read(reader: &mut impl Read) -> Result<Header> {
    let start = read_start_of(reader, FILE_HEADER_BYTES)?;
    if !matches!(&start[..4], b"RIFF" | b"RF64" | b"BW64") || !start.ends_with(b"WAVE") {
        refuse!("it does not start with RIFF or RF64 and WAVE, as a WAV file does");
    }

    let mut position = FILE_HEADER_BYTES;
    let mut coding = None;
    let mut ds64_data_bytes = None;
    loop {
        let chunk_header = read_start_of(reader, CHUNK_HEADER_BYTES)?;
        let name = &chunk_header[..4];
        let size = little_endian(&chunk_header, 4, 4);
        position += CHUNK_HEADER_BYTES;

        if name == b"data" {
            let Some(coding) = coding else {
                refuse!("it has no fmt chunk before its sound");
            };
            let stated = if size == u64::from(UNSTATED) {
                ds64_data_bytes
            } else {
                Some(size)
            };
            return Ok(Header {
                coding,
                data_start: position,
                // A writer that cannot go back to its header may leave zero there.
                data_bytes: stated.filter(|&size| size > 0),
            });
        }

        let padded_size = size.next_multiple_of(2);
        let chunk = read_start_of(reader, padded_size)?;
        position += padded_size;
        match name {
            b"fmt " => coding = Some(parse_fmt(&chunk)?),
            b"ds64" => ds64_data_bytes = Some(little_endian(&chunk, 8, 8)),
            _ => {}
        }
    }
}

/// Consumes the next `len` bytes, and returns the first [`KEPT_CHUNK_BYTES`] of them.
fn read_start_of(reader: &mut impl Read, len: u64) -> Result<Vec<u8>> {
    let mut chunk = reader.take(len);
    let mut kept = Vec::new();
    (&mut chunk)
        .take(KEPT_CHUNK_BYTES)
        .read_to_end(&mut kept)
        .or_input("cannot read it")?;
    let skipped = io::copy(&mut chunk, &mut io::sink()).or_input("cannot read it")?;

    if kept.len() as u64 + skipped != len {
        return Err(Error::input(
            "it ends before its sound starts, so it is cut short or not a WAV file",
        ));
    }
    Ok(kept)
}

fn parse_fmt(chunk: &[u8]) -> Result<Coding> {
    let mut tag = little_endian(chunk, 0, 2) as u16;
    let channels = little_endian(chunk, 2, 2) as usize;
    let rate = little_endian(chunk, 4, 4) as u32;
    let bits = little_endian(chunk, 14, 2) as usize;
    let is_extensible = tag == EXTENSIBLE;
    if is_extensible {
        tag = little_endian(chunk, 24, 2) as u16;
    }

    if tag != PCM || !(9..=32).contains(&bits) {
        let found = match tag {
            FLOATING_POINT => "floating-point".to_owned(),
            _ => format!("{bits}-bit in coding {tag}"),
        };
        refuse!(
            "its samples are {found}, and must be PCM of 16, 24 or 32 bits; \
             convert it with `ffmpeg -i IN -c:a pcm_s24le OUT.wav`"
        );
    }

    let format = AudioFormat {
        rate,
        channels,
        bits: if bits <= 16 { 16 } else { 24 },
        order: None,
    };
    format.validate()?;

    let is_surround =
        is_extensible && channels == 6 && SURROUND_MASKS.contains(&little_endian(chunk, 20, 4));
    let order = if is_surround { "51".parse().ok() } else { None };
    Ok(Coding {
        format: format.with_order(order),
        sample_bytes: bits.div_ceil(8),
    })
}

/// The header of a file with `data_bytes` of samples, or with an unknown number.
///
/// Its length is always the same. Past 4 GiB the file becomes RF64, whose `ds64` chunk takes the
/// room that a `JUNK` chunk kept.
pub fn encode(format: &AudioFormat, data_bytes: Option<u64>) -> Vec<u8> {
    let block_bytes = format.block_bytes() as u64;

    // The sizes go either in the 32-bit fields or in `ds64`.
    let mut riff_size = UNSTATED;
    let mut data_size = UNSTATED;
    let mut ds64 = None;
    if let Some(data_bytes) = data_bytes {
        let riff_bytes = BYTES_AFTER_RIFF_SIZE + data_bytes.next_multiple_of(2);
        if riff_bytes < u64::from(UNSTATED) {
            riff_size = riff_bytes as u32;
            data_size = data_bytes as u32;
        } else {
            let samples = data_bytes / block_bytes;
            ds64 = Some([riff_bytes, data_bytes, samples]);
        }
    }

    let mut bytes = Vec::new();
    bytes.extend(if ds64.is_some() { b"RF64" } else { b"RIFF" });
    bytes.extend(riff_size.to_le_bytes());
    bytes.extend(b"WAVE");

    bytes.extend(if ds64.is_some() { b"ds64" } else { b"JUNK" });
    bytes.extend(DS64_BYTES.to_le_bytes());
    for size in ds64.unwrap_or_default() {
        bytes.extend(size.to_le_bytes());
    }
    // The table of other chunks' sizes has no entries.
    bytes.extend(0u32.to_le_bytes());

    bytes.extend(b"fmt ");
    bytes.extend(FMT_BYTES.to_le_bytes());
    bytes.extend(PCM.to_le_bytes());
    bytes.extend((format.channels as u16).to_le_bytes());
    bytes.extend(format.rate.to_le_bytes());
    bytes.extend((format.rate * block_bytes as u32).to_le_bytes());
    bytes.extend((block_bytes as u16).to_le_bytes());
    bytes.extend(u16::from(format.bits).to_le_bytes());

    bytes.extend(b"data");
    bytes.extend(data_size.to_le_bytes());
    bytes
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
            order: None,
        };
        for (size, tag) in [(48 << 20, b"RIFF"), (48 << 30, b"RF64")] {
            let bytes = encode(&format, Some(size));
            assert!(bytes.starts_with(tag));

            let expected = Header {
                coding: Coding {
                    format,
                    sample_bytes: 3,
                },
                data_start: 80,
                data_bytes: Some(size),
            };
            assert_eq!(read(&mut &bytes[..]), Ok(expected));
        }
    }
}
