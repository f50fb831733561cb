//! The output of a live MPEG-DASH proxy: H.264 and AAC in segments of a second, of which the last
//! few are kept beside the manifest.

use super::arguments::as_file;
use super::child::Launch;
use grainline_proto::media::Rate;
use grainline_proto::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// H.264 in 4:2:0 needs an even width and height.
const PICTURE_OPTIONS: &str = "\
    -vf scale=ceil(iw/2)*2:ceil(ih/2)*2:out_color_matrix=bt709,format=yuv420p \
    -colorspace bt709 -color_primaries bt709 -color_trc bt709 \
    -c:v libx264 -preset ultrafast -tune zerolatency -threads 1 -crf 24 -maxrate 2M -bufsize 2M";
const AUDIO_OPTIONS: &str = "-c:a aac -aac_coder fast -b:a 128k";
const SEGMENT_OPTIONS: &str = "-f dash -seg_duration 1 -window_size 8 -extra_window_size 2";

/// Adds the proxy to FFmpeg's command line, for pictures at `rate` or else for audio alone. It also
/// makes the manifest's folder, and removes the segments of an earlier run.
pub fn add_output(mut launch: Launch, manifest: &Path, rate: Option<Rate>) -> Result<Launch> {
    let stem = segment_stem(manifest);
    let absolute = std::path::absolute(manifest).ok();
    let folder = absolute.as_deref().and_then(Path::parent);
    let folder = folder.unwrap_or(Path::new(""));

    fs::create_dir_all(folder).or_input(format_args!("cannot create {}", folder.display()))?;
    for file in proxy_leftovers(manifest) {
        // One that stays only takes room.
        _ = fs::remove_file(file);
    }

    // An absolute path is no option or URL, and without a protocol in front FFmpeg renames its
    // files into place.
    let output = match absolute {
        Some(path) => path.into_os_string(),
        None => as_file(manifest),
    };
    if let Some(rate) = rate {
        // A key frame every second starts each segment.
        launch = launch.options(&format!("{PICTURE_OPTIONS} -g {}", rate.nominal()));
    }
    Ok(launch
        .options(AUDIO_OPTIONS)
        .options(SEGMENT_OPTIONS)
        .options(&format!(
            "-init_seg_name {stem}-$RepresentationID$-init.m4s \
             -media_seg_name {stem}-$RepresentationID$-$Number$.m4s"
        ))
        .argument(output))
}

/// The files beside `manifest` that a proxy would remove or replace: segments, and drafts.
pub fn proxy_leftovers(manifest: &Path) -> Vec<PathBuf> {
    let stem = segment_stem(manifest);
    let mut draft = manifest.file_name().unwrap_or_default().to_owned();
    draft.push(".tmp");

    let folder = Path::new(".").join(manifest.parent().unwrap_or(Path::new("")));
    let entries = folder.read_dir().into_iter().flatten().flatten();
    entries
        .map(|entry| entry.file_name())
        .filter(|name| *name == draft || is_segment(&name.to_string_lossy(), &stem))
        .map(|name| manifest.with_file_name(name))
        .collect()
}

/// The start of every segment's name, with nothing in it that is special in a template or a URL.
fn segment_stem(manifest: &Path) -> String {
    let stem = manifest.file_stem().unwrap_or_default().to_string_lossy();
    stem.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
}

/// Whether a file is named like `STEM-0-init.m4s` or `STEM-0-17.m4s`, perhaps with `.tmp` after it.
fn is_segment(name: &str, stem: &str) -> bool {
    let Some(rest) = name.strip_prefix(&format!("{stem}-")) else {
        return false;
    };
    let Some(rest) = rest.trim_end_matches(".tmp").strip_suffix(".m4s") else {
        return false;
    };
    let numbers = rest.trim_end_matches("init");
    numbers.chars().all(|c| c.is_ascii_digit() || c == '-')
}
