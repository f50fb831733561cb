//! What the name of a source or a sink stands for, where it is not a plain file.

use grainline_io::Pattern;
use grainline_io::bus::Channel;
pub use grainline_io::has_extension;
use grainline_proto::{Context, Result};
use std::path::Path;

/// What a source can be, for help texts and errors.
pub const SOURCES: &str = "bars, ramp, zoneplate, lipsync, tone, decklink:N, bus:NAME, a raw file \
                           or any that FFmpeg reads, or - for standard input";

/// What a sink can be, for help texts and errors.
pub const SINKS: &str = "null, crc:FILE, decklink:N, bus:NAME, monitor, a raw, .y4m, .wav, .jsonl, \
                         .mxf, .mov, .png or .mpd file, or - for standard output";

/// Endings of files that are never raw video, whatever the settings say.
const CONTAINERS: [&str; 22] = [
    "mxf", "mov", "mp4", "m4v", "mkv", "webm", "avi", "ts", "m2ts", "mpg", "nut", "flv", "gif",
    "png", "jpg", "jpeg", "tif", "mp3", "m4a", "flac", "ogg", "aac",
];

/// Whether the name is that of a container or a compressed file.
pub fn is_container(name: &Path) -> bool {
    CONTAINERS.iter().any(|ending| has_extension(name, ending))
}

/// Whether a sink of this name is a recording.
pub fn is_recording(name: &Path) -> bool {
    has_extension(name, "mxf") || has_extension(name, "mov")
}

/// The N of `decklink:N`, or `None` for another kind of name.
pub fn card_index(name: &Path) -> Option<Result<usize>> {
    let name = name.to_str()?.to_lowercase();
    let index = if name == "decklink" {
        "0"
    } else {
        name.strip_prefix("decklink:")?
    };
    Some(index.parse().or_input(format_args!(
        "{name:?} needs a number from `grainline devices`, as in decklink:0"
    )))
}

/// The channel of `bus:NAME`, or `None` for another kind of name.
pub fn bus_channel(name: &Path) -> Option<Result<Channel>> {
    let (scheme, channel) = name.to_str()?.split_once(':')?;
    scheme
        .eq_ignore_ascii_case("bus")
        .then(|| Channel::named(channel))
}

/// The test pattern of this name, if there is one.
pub fn pattern(name: &Path) -> Option<Pattern> {
    Pattern::NAMES
        .into_iter()
        .find(|(word, _)| name.as_os_str().eq_ignore_ascii_case(word))
        .map(|(_, pattern)| pattern)
}
