//! The memory that a session will take, worked out before it is opened.
//!
//! Pools of a fixed size are counted from the constants that size them. What grows with demand,
//! and FFmpeg, are counted at what they were measured to take in steady running.

use crate::copy::LIVE_DEPTH;
use crate::source::Rehearsal;
use crate::spec::{
    CopySpec, ReceiveSpec, SendSpec, SinkSpec, SourceSpec, bus_channel, card_index, has_extension,
    is_container, is_recording, pattern,
};
use grainline_io::bus::BusWriter;
use grainline_io::decklink::Capture;
use grainline_io::ffmpeg::Probed;
use grainline_io::record::STAGE_BYTES;
use grainline_io::{Clip, Generator};
use grainline_net::memory::{available_memory, footprint};
use grainline_net::runtime::Fanout;
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::wire::sdp::USUAL_SKEW;
use std::path::Path;

/// The frames that are on their way at once, for a pool that grows to what is needed.
const FRAMES_UNDER_WAY: usize = 7;
/// A receiver's frames besides those of its sinks: two that are being assembled, the one that is
/// being delivered, and the one that the bus is writing.
const RECEIVER_FRAMES: usize = 4;
/// A receiver's tables and packet buffers, and its threads' stacks.
const RECEIVER_BYTES: usize = 512 << 10;
/// The same for a sender.
const SENDER_BYTES: usize = 200 << 10;
/// A receiver's ring holds this much audio besides that of `max_delay`.
const RING_SPARE: TimeSpan = TimeSpan::from_millis(1100);
/// An FFmpeg process with no pictures, and a part of the libraries that all of them share.
const FFMPEG_BYTES: usize = 22 << 20;
/// The pictures that an FFmpeg process holds.
const FFMPEG_FRAMES: usize = 8;

/// The bytes that a copy session takes, with any FFmpeg that it starts.
pub fn of_copy(spec: &CopySpec, signals: &Rehearsal) -> usize {
    let Rehearsal { input, output } = signals;
    let source = &spec.source;
    let processing = &source.processing;

    let mut bytes = audio(output, FRAMES_UNDER_WAY);
    for name in std::iter::once(&source.input.from).chain(&processing.with) {
        bytes += of_input(name, source, input);
    }

    let own_stages = usize::from(processing.merge.is_some())
        + usize::from(processing.downscale)
        + usize::from(spec.split.is_some());
    bytes += own_stages * pictures_made_singly(output);
    if processing.uses_ffmpeg() {
        bytes += pictures_made_singly(output) + ffmpeg(input);
    }

    // A card's pictures, and those that a stage draws for a live source, are lent as they are.
    let is_lent = source.is_live() && (processing.replaces_pictures() || !source.is_bus());
    for name in &spec.sinks.to {
        bytes += of_sink(name, &spec.sinks, output, is_lent);
    }
    bytes
}

/// The bytes that a receiver takes to put `signal` on the bus, if its flows arrive together.
pub fn of_receiver(spec: &ReceiveSpec, signal: &Signal, has_two_paths: bool) -> usize {
    let depth = match spec.reception.queue {
        Some(frames) => frames.get().into(),
        None => Fanout::usual_depth(picture_bytes(signal)),
    };
    let mut frames = depth + BusWriter::LENT_FRAMES + RECEIVER_FRAMES;

    if has_two_paths {
        // Frames are begun by the faster path, and finished ones wait for the slower one's audio.
        let skew = spec.reception.skew().unwrap_or(USUAL_SKEW);
        let within_skew = signal.rate.count_in(skew) as usize + 1;
        frames += within_skew * (1 + usize::from(signal.audio.is_some()));
    }
    let mut bytes = RECEIVER_BYTES + pictures(signal, frames);

    if signal.audio.is_some() {
        let ring = spec.reception.alignment().max_delay + RING_SPARE;
        let blocks = frames + FRAMES_UNDER_WAY + signal.rate.count_in(ring) as usize;
        bytes += audio(signal, blocks);
    }
    bytes
}

/// The bytes that a sender takes to send `signal` from the bus, apart from its ports.
pub fn of_sender(spec: &SendSpec, signal: &Signal) -> usize {
    let links = match spec.flows.split {
        Some(_) => pictures_made_singly(signal),
        None => 0,
    };
    SENDER_BYTES + links + audio(signal, FRAMES_UNDER_WAY)
}

fn of_input(name: &Path, spec: &SourceSpec, signal: &Signal) -> usize {
    if bus_channel(name).is_some() || signal.video.is_none() {
        0
    } else if pattern(name).is_some() {
        pictures(signal, Generator::PICTURES)
    } else if card_index(name).is_some() {
        pictures(
            signal,
            Capture::PICTURES + LIVE_DEPTH + BusWriter::LENT_FRAMES,
        )
    } else if has_extension(name, "mxf") {
        pictures(signal, Clip::PICTURES)
    } else if is_container(name) {
        of_decoding(name, spec, signal)
    } else {
        let file_bytes = name.metadata().map_or(0, |found| found.len() as usize);
        let is_held_whole = spec.input.looped && file_bytes <= available_memory() / 2;
        if is_held_whole {
            file_bytes
        } else {
            pictures(signal, Clip::PICTURES)
        }
    }
}

/// The bytes that it takes to play a file through FFmpeg.
fn of_decoding(name: &Path, spec: &SourceSpec, signal: &Signal) -> usize {
    if !spec.input.looped {
        return pictures_made_singly(signal) + ffmpeg(signal);
    }
    let probed = Probed::open(name).ok().zip(signal.format());
    match probed.and_then(|(file, format)| file.frames_if_kept(&format)) {
        Some(frames) => frames * pictures(signal, 1),
        // The next pass's decoder is started in advance.
        None => pictures_made_singly(signal) + 2 * ffmpeg(signal),
    }
}

fn of_sink(name: &Path, spec: &SinkSpec, signal: &Signal, is_lent: bool) -> usize {
    let is_encoded = has_extension(name, "mpd")
        || has_extension(name, "mov")
        || (is_recording(name) && spec.codec.is_some());

    if bus_channel(name).is_some() {
        let copies = if is_lent {
            0
        } else {
            BusWriter::RESERVED_COPIES
        };
        pictures(signal, copies) + audio(signal, FRAMES_UNDER_WAY)
    } else if is_encoded {
        ffmpeg(signal)
    } else if is_recording(name) {
        STAGE_BYTES + pictures(signal, 1)
    } else if name.as_os_str() == "null" || has_extension(name, "wav") {
        0
    } else {
        // It converts each picture into a buffer of its own.
        pictures(signal, 1)
    }
}

fn picture_bytes(signal: &Signal) -> usize {
    let video = signal.video;
    video.map_or(0, |video| video.layout.frame_bytes(&video.format))
}

/// A pool of `count` pictures in one mapping.
fn pictures(signal: &Signal, count: usize) -> usize {
    match picture_bytes(signal) {
        0 => 0,
        bytes => footprint(bytes, count),
    }
}

/// A pool that makes a picture whenever it has none free.
fn pictures_made_singly(signal: &Signal) -> usize {
    FRAMES_UNDER_WAY * pictures(signal, 1)
}

/// The audio of `count` frames.
fn audio(signal: &Signal, count: usize) -> usize {
    signal.audio.map_or(0, |format| {
        count * format.samples_in(signal.rate, 0) * format.channels * size_of::<i32>()
    })
}

fn ffmpeg(signal: &Signal) -> usize {
    FFMPEG_BYTES + pictures(signal, FFMPEG_FRAMES)
}
