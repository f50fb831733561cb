//! Telling from its first bytes that a file may be more than raw video.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const BYTES_READ: u64 = 2048;
const TS_SYNC: u8 = 0x47;
/// The sizes of a transport stream's packets: plain, with a timestamp, and with parity.
const TS_PACKET_BYTES: [usize; 3] = [188, 192, 204];

/// How containers, elementary streams and stills begin.
const STARTS: [&[u8]; 27] = [
    b"\x1a\x45\xdf\xa3", // Matroska and WebM
    b"\x06\x0e\x2b\x34", // MXF
    b"\x30\x26\xb2\x75", // ASF
    b"\x1f\x07\x00",     // DV
    b"\0\0\x01",         // MPEG program and elementary streams
    b"\0\0\0\x01",       // H.264 and HEVC
    b"\0\0\x02\x80",     // DNxHD
    b"\xff\xd8\xff",     // JPEG
    b"\0\0\0\x0cjP",     // JPEG 2000
    b"\x76\x2f\x31\x01", // OpenEXR
    b"\x89PNG",
    b"II*\0",
    b"MM\0*",
    b"SDPX",
    b"XPDS",
    b"BM",
    b"GIF8",
    b"RIFF",
    b"RF64",
    b"FORM",
    b"FLV",
    b"OggS",
    b"fLaC",
    b"ID3",
    b"DKIF",
    b"nut/",
    b"YUV4MPEG2",
];
/// The boxes with which a QuickTime or MP4 file begins, after their size.
const FIRST_BOXES: [&[u8]; 5] = [b"ftyp", b"moov", b"mdat", b"wide", b"free"];

/// Whether a file begins as a well-known kind of media file does.
///
/// Raw video may do so by chance, so this only says that FFmpeg is worth asking.
pub fn has_media_signature(path: &Path) -> bool {
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(BYTES_READ).read_to_end(&mut start));

    read.is_ok()
        && (STARTS.iter().any(|known| start.starts_with(known))
            || start
                .get(4..8)
                .is_some_and(|name| FIRST_BOXES.contains(&name))
            || is_transport_stream(&start))
}

/// A transport stream may have been cut anywhere, so its first packet is looked for.
fn is_transport_stream(start: &[u8]) -> bool {
    TS_PACKET_BYTES.into_iter().any(|size| {
        (0..size)
            .any(|first| (0..5).all(|packet| start.get(first + packet * size) == Some(&TS_SYNC)))
    })
}
