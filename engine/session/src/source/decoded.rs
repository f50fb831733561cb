//! Which files are played through FFmpeg, and the format that they are converted to.

use crate::spec::{EssenceSpec, VideoSpec};
use grainline_io::ffmpeg::{Playing, Probed, has_media_signature};
use grainline_io::{Composition, Track, WavIn};
use grainline_proto::Result;
use grainline_proto::media::{Colorimetry, Layout, Range, Rate, Sampling, VideoFormat};
use std::path::Path;

/// The rate of an image sequence if no format is given, which is also FFmpeg's.
const USUAL_IMAGE_RATE: Rate = Rate::whole(25);

/// Opens numbered images, if `name` is a pattern such as `frame%04d.png` and no file.
pub fn probe_sequence(name: &Path, video: &VideoSpec) -> Result<Option<Probed>> {
    let text = name.to_string_lossy();
    let has_number = text.split('%').skip(1).any(|rest| {
        rest.trim_start_matches(|c: char| c.is_ascii_digit())
            .starts_with('d')
    });
    if !has_number || name.exists() {
        return Ok(None);
    }

    let rate = video.format.map_or(USUAL_IMAGE_RATE, |format| format.rate);
    Probed::open_sequence(name, rate).map(Some)
}

/// Finds out whether a file that could be raw video, with frames of `frame_bytes`, is something
/// else. Raw video of the right length that begins like nothing else never needs FFmpeg.
pub fn probe_unless_raw(name: &Path, frame_bytes: Option<usize>) -> Option<Probed> {
    let found = name.metadata().ok().filter(|found| found.is_file())?;
    let is_whole_frames = frame_bytes.is_some_and(|bytes| found.len().is_multiple_of(bytes as u64));
    if is_whole_frames && !has_media_signature(name) {
        return None;
    }
    Probed::open(name).ok().filter(Probed::is_certain)
}

/// Opens a file of audio. PCM in WAV is read as it is, and all else through FFmpeg.
pub fn open_audio_file(name: &Path, looped: bool) -> Result<Box<dyn Track>> {
    match WavIn::open(name, looped) {
        Ok(file) => Ok(Box::new(file)),
        Err(error) => match probe_unless_raw(name, None) {
            Some(probed) => probed.sound(looped),
            None => Err(error),
        },
    }
}

/// Plays a file in the format that the settings ask for. `layout` is the one that is wanted.
pub fn play(
    probed: &Probed,
    video: &VideoSpec,
    essences: &EssenceSpec,
    layout: Option<Layout>,
    looped: bool,
) -> Result<Composition> {
    let plays_audio = essences.audio.is_none();
    let Some(own) = probed.video_format() else {
        let mut composition = Composition::new(None);
        if plays_audio {
            composition.track = Some(probed.sound(looped)?);
        }
        return Ok(composition);
    };

    let format = output_format(own, video, layout)?;
    let mut composition = Composition::new(Some(probed.play(Playing {
        format,
        assumed_colorimetry: video.colorimetry,
        looped,
        audio: plays_audio,
        captions: essences.anc.is_none(),
    })?));
    composition.timecode = probed.timecode(format.rate);
    Ok(composition)
}

/// A named format means what it does everywhere else: the usual matrix, range and pixels of its
/// size. Only HDR, a wide gamut, and the pixels of a picture that keeps its size stay the file's.
fn output_format(
    own: VideoFormat,
    video: &VideoSpec,
    layout: Option<Layout>,
) -> Result<VideoFormat> {
    let mut base = video.raster_over(own);
    if let Some(named) = video.format {
        base.range = Range::Narrow;
        if matches!(own.colorimetry, Colorimetry::Bt601 | Colorimetry::Bt709) {
            base.colorimetry = named.colorimetry;
        }
        if named.width != own.width || named.height != own.height {
            base = base.with_pixel_aspect(Some(named.pixel_shape()));
        }
    }

    let mut format = video.applied_to(base, layout)?;
    if video.range.is_none() && own.sampling == Sampling::Rgb {
        format.range = match format.sampling {
            Sampling::Rgb => Range::Full,
            _ => Range::Narrow,
        };
    }
    Ok(format)
}
