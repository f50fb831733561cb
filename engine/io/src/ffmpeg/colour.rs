//! The filters that state a raw picture's colours to FFmpeg, and that convert between formats.

use super::arguments::planar;
use grainline_proto::media::{Colorimetry, Range, Sampling, Scan, VideoFormat};

// Narrow range has black at 64 and white at 940 of 1023.
const WIDEN_RGB: &str = "colorlevels=rimin=0.06256:gimin=0.06256:bimin=0.06256:\
                         rimax=0.9189:gimax=0.9189:bimax=0.9189";
const NARROW_RGB: &str = "colorlevels=romin=0.06256:gomin=0.06256:bomin=0.06256:\
                          romax=0.9189:gomax=0.9189:bomax=0.9189";

/// FFmpeg's names for the parts of a colorimetry.
struct ColourNames {
    primaries: &'static str,
    transfer: &'static str,
    matrix: &'static str,
    /// The `scale` filter has names of its own for the matrices.
    scaler_matrix: &'static str,
}

impl ColourNames {
    const BT601_525: Self = Self {
        primaries: "smpte170m",
        transfer: "smpte170m",
        matrix: "smpte170m",
        scaler_matrix: "bt601",
    };
    const BT601_625: Self = Self {
        primaries: "bt470bg",
        matrix: "bt470bg",
        ..Self::BT601_525
    };
    const BT709: Self = Self {
        primaries: "bt709",
        transfer: "bt709",
        matrix: "bt709",
        scaler_matrix: "bt709",
    };
    const BT2020: Self = Self {
        primaries: "bt2020",
        transfer: "bt2020-10",
        matrix: "bt2020nc",
        scaler_matrix: "bt2020",
    };
    const BT2100_PQ: Self = Self {
        transfer: "smpte2084",
        ..Self::BT2020
    };
    const BT2100_HLG: Self = Self {
        transfer: "arib-std-b67",
        ..Self::BT2020
    };

    fn of(format: &VideoFormat) -> Self {
        match format.colorimetry {
            Colorimetry::Bt601 if format.height == 576 => Self::BT601_625,
            Colorimetry::Bt601 => Self::BT601_525,
            Colorimetry::Bt709 => Self::BT709,
            Colorimetry::Bt2020 => Self::BT2020,
            Colorimetry::Bt2100Pq => Self::BT2100_PQ,
            Colorimetry::Bt2100Hlg => Self::BT2100_HLG,
        }
    }
}

/// FFmpeg's name for a range.
pub fn range_name(range: Range) -> &'static str {
    match range {
        Range::Narrow => "tv",
        Range::Full => "pc",
    }
}

/// The filter that tells FFmpeg what raw pictures cannot: their field order, range and colours.
pub fn tagging_filter(format: &VideoFormat) -> String {
    let ColourNames {
        primaries,
        transfer,
        matrix,
        ..
    } = ColourNames::of(format);
    let range = range_name(format.range);
    let fields = match format.scan {
        Scan::Interlaced => field_order(format),
        Scan::Progressive | Scan::Segmented => "prog",
    };

    format!(
        "setparams=field_mode={fields}:range={range}:color_primaries={primaries}:\
         color_trc={transfer}:colorspace={matrix}"
    )
}

/// FFmpeg's name for the order of an interlaced format's fields.
pub fn field_order(format: &VideoFormat) -> &'static str {
    if format.is_bottom_field_first() {
        "bff"
    } else {
        "tff"
    }
}

/// The filters that bring any picture to the size, sampling, depth and range of `to`. They do
/// nothing where it is so already.
pub fn conforming_filters(from: &VideoFormat, to: &VideoFormat) -> String {
    let from_rgb = from.sampling == Sampling::Rgb;
    let to_rgb = to.sampling == Sampling::Rgb;
    let matrix = ColourNames::of(if to_rgb { from } else { to }).scaler_matrix;
    let by_fields = from.scan == Scan::Interlaced && to.scan == Scan::Interlaced;
    let mut scale = format!(
        "scale={}:{}:interl={}:flags=lanczos+accurate_rnd+full_chroma_int:\
         in_color_matrix={matrix}:out_color_matrix={matrix}:in_range={}:out_range={},format={}",
        to.width,
        to.height,
        u8::from(by_fields),
        range_name(from.range),
        range_name(to.range),
        planar(to)
    );
    if by_fields && field_order(from) != field_order(to) {
        scale += &format!(",fieldorder={}", field_order(to));
    }

    // The scaler takes all RGB as full range.
    if from_rgb && !to_rgb && from.range == Range::Narrow {
        format!("{WIDEN_RGB},{scale}")
    } else if to_rgb && !from_rgb && to.range == Range::Narrow {
        format!("{scale},{NARROW_RGB}")
    } else {
        scale
    }
}
