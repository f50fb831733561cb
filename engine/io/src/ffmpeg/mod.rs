//! What we leave to FFmpeg, which runs as a child process and never through a shell.

mod child;
mod codec;
mod filter;
mod play;
mod retime;
mod view;

pub use codec::{Codec, CodecRecorder};
pub use filter::{Filtered, Target};
pub use play::Probed;
pub use view::Viewer;

use grainline_proto::media::{AudioFormat, Colorimetry, Layout, Range, Scan, VideoFormat};
use std::{ffi::OsString, path::Path};

/// So that no name is taken for an option or a URL.
fn as_file(path: &Path) -> OsString {
    OsString::from_iter(["file:".as_ref(), path.as_os_str()])
}

fn words(text: &str) -> impl Iterator<Item = OsString> {
    text.split_whitespace().map(OsString::from)
}

fn planar(format: &VideoFormat) -> Layout {
    Layout::Planar(format.sampling, format.depth)
}

const AT_ONCE: &str = "-probesize 32 -analyzeduration 0 -thread_queue_size 4";

fn picture_input(format: &VideoFormat) -> String {
    format!(
        "{AT_ONCE} -f rawvideo -pixel_format {} -video_size {}x{} -framerate {}",
        planar(format),
        format.width,
        format.height,
        format.rate.fraction()
    )
}

fn sound_input(format: &AudioFormat) -> String {
    format!(
        "{AT_ONCE} -f s{}le -ar {} -ac {}",
        format.bits, format.rate, format.channels
    )
}

/// FFmpeg's names for a format's primaries, transfer and matrix, for that matrix in its scaler, and for the range.
fn colours(format: &VideoFormat) -> [&'static str; 5] {
    let range = if format.range == Range::Full {
        "pc"
    } else {
        "tv"
    };
    match format.colorimetry {
        Colorimetry::Bt601 if format.height == 576 => {
            ["bt470bg", "smpte170m", "bt470bg", "bt601", range]
        }
        Colorimetry::Bt601 => ["smpte170m", "smpte170m", "smpte170m", "bt601", range],
        Colorimetry::Bt709 => ["bt709", "bt709", "bt709", "bt709", range],
        Colorimetry::Bt2020 => ["bt2020", "bt2020-10", "bt2020nc", "bt2020", range],
        Colorimetry::Bt2100Pq => ["bt2020", "smpte2084", "bt2020nc", "bt2020", range],
        Colorimetry::Bt2100Hlg => ["bt2020", "arib-std-b67", "bt2020nc", "bt2020", range],
    }
}

/// The filter that tells FFmpeg what raw pictures cannot.
fn tagged(format: &VideoFormat) -> String {
    let ([primaries, transfer, matrix, _, range], fields) = (
        colours(format),
        if format.scan == Scan::Interlaced {
            "tff"
        } else {
            "prog"
        },
    );
    format!(
        "setparams=field_mode={fields}:range={range}:color_primaries={primaries}:color_trc={transfer}:colorspace={matrix}"
    )
}

/// The filters that bring any picture to a format's size and samples. They do nothing where it is so already.
fn conformed(from: &VideoFormat, to: &VideoFormat) -> String {
    use grainline_proto::media::Sampling::Rgb;
    // The scaler takes all RGB as full range.
    let levels = |format: &VideoFormat, other: &VideoFormat| {
        format.sampling == Rgb && other.sampling != Rgb && format.range == Range::Narrow
    };
    let widen = if levels(from, to) {
        "colorlevels=rimin=0.06256:gimin=0.06256:bimin=0.06256:rimax=0.9189:gimax=0.9189:bimax=0.9189,"
    } else {
        ""
    };
    let narrow = if levels(to, from) {
        ",colorlevels=romin=0.06256:gomin=0.06256:bomin=0.06256:romax=0.9189:gomax=0.9189:bomax=0.9189"
    } else {
        ""
    };
    let ([.., matrix, _], [.., from_range], [.., to_range]) = (
        colours(if to.sampling == Rgb { from } else { to }),
        colours(from),
        colours(to),
    );
    let fields = u8::from(from.scan == Scan::Interlaced && to.scan == Scan::Interlaced);
    format!(
        "{widen}scale={}:{}:interl={fields}:flags=lanczos+accurate_rnd+full_chroma_int:in_color_matrix={matrix}:out_color_matrix={matrix}:\
         in_range={from_range}:out_range={to_range},format={}{narrow}",
        to.width,
        to.height,
        planar(to)
    )
}
