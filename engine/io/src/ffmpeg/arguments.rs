//! Files, raw inputs and timecode, as FFmpeg's command line writes them.

use grainline_proto::media::{AudioFormat, Layout, Rate, Timecode, VideoFormat};
use std::ffi::OsString;
use std::path::Path;

/// Input options that make FFmpeg start on a raw pipe at once, without reading ahead to probe it.
pub const NO_PROBING: &str = "-probesize 32 -analyzeduration 0 -thread_queue_size 4";
/// Input options under which a playlist may name other files, and nothing else.
pub const LOCAL_FILES_ONLY: &str = "-protocol_whitelist file";

/// The length of `HH:MM:SS:`, after which a timecode has its frames.
const BEFORE_FRAMES: usize = 9;

/// A path with the `file:` protocol in front, so that it is never taken for an option or a URL.
pub fn as_file(path: &Path) -> OsString {
    OsString::from_iter(["file:".as_ref(), path.as_os_str()])
}

/// The layout in which pictures of this format go to FFmpeg and come back.
pub fn planar(format: &VideoFormat) -> Layout {
    Layout::Planar(format.sampling, format.depth)
}

/// The input options for raw pictures in the [`planar`] layout.
pub fn picture_input(format: &VideoFormat) -> String {
    format!(
        "{NO_PROBING} -f rawvideo -pixel_format {} -video_size {}x{} -framerate {}",
        planar(format),
        format.width,
        format.height,
        format.rate.fraction()
    )
}

/// The input options for interleaved little-endian samples.
pub fn audio_input(format: &AudioFormat) -> String {
    format!(
        "{NO_PROBING} -f s{}le -ar {} -ac {}",
        format.as_pcm().bits,
        format.rate,
        format.channels
    )
}

/// Above 30 Hz, several frames share each count of a timecode, but FFmpeg counts every frame.
fn frames_per_count(rate: Rate) -> u32 {
    rate.nominal().div_ceil(30).max(1)
}

/// A timecode in FFmpeg's form.
pub fn write_timecode(timecode: Timecode, rate: Rate) -> String {
    let text = timecode.to_string();
    let [.., count] = timecode.parts();
    let frames = u32::from(count) * frames_per_count(rate);
    format!("{}{frames:02}", &text[..BEFORE_FRAMES])
}

/// Reads a timecode in FFmpeg's form.
pub fn read_timecode(text: &str, rate: Rate) -> Option<Timecode> {
    let (start, frames) = text.split_at_checked(BEFORE_FRAMES)?;
    let count = frames.parse::<u32>().ok()? / frames_per_count(rate);
    Timecode::parse(&format!("{start}{count}"), rate).ok()
}
