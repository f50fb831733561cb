//! The filters that bring a file's pictures to the motion, shape and colours of a format.

use super::video::FileVideo;
use crate::ffmpeg::arguments::planar;
use crate::ffmpeg::colour::{conforming_filters, field_order, range_name};
use crate::field_order::FieldOrder;
use grainline_proto::media::{Colorimetry, Layout, Range, Sampling, Scan, VideoFormat};

const SCALER: &str = "flags=lanczos+accurate_rnd+full_chroma_int+full_chroma_inp";
/// Shapes that differ by less than this get no bars.
const SHAPE_TOLERANCE: f64 = 0.005;
/// The same in SD, where some take 704 of the 720 columns as the picture, and some all.
const SD_SHAPE_TOLERANCE: f64 = 0.04;
/// The light of reference white in HDR, in cd/m² (ITU-R BT.2408).
const REFERENCE_WHITE: u32 = 203;

/// The size of the picture within the bars.
#[derive(Clone, Copy, PartialEq)]
struct Window {
    width: u32,
    height: u32,
}

/// One file's pictures on their way to one format.
pub struct Conversion<'a> {
    video: &'a FileVideo,
    /// The colorimetry that the file's samples are taken to have.
    colorimetry: Colorimetry,
    to: VideoFormat,
    window: Window,
}

impl<'a> Conversion<'a> {
    /// A conversion to `to`. If the file states no colorimetry, it is taken to have `assumed`.
    pub fn new(video: &'a FileVideo, assumed: Option<Colorimetry>, to: VideoFormat) -> Self {
        let unstated = match assumed {
            Some(assumed) if !video.samples.is_rgb => assumed,
            _ => video.format.colorimetry,
        };
        Self {
            video,
            colorimetry: video.samples.colorimetry.unwrap_or(unstated),
            to,
            window: window(&video.format, &to),
        }
    }

    /// Whether the output cannot hold the file's highlights or its gamut.
    pub fn narrows_colours(&self) -> bool {
        is_hdr(self.colorimetry) && !is_hdr(self.to.colorimetry)
            || is_wide(self.colorimetry) && !is_wide(self.to.colorimetry)
    }

    /// Whether each field of the file becomes a field of the output, row for row.
    fn keeps_fields(&self) -> bool {
        let own = &self.video.format;
        own.scan == Scan::Interlaced
            && self.to.scan == Scan::Interlaced
            && own.rate == self.to.rate
            && own.height == self.window.height
    }

    /// Whether the output's two fields are taken from different pictures.
    fn weaves(&self) -> bool {
        let own = &self.video.format;
        let has_more_instants = own.scan == Scan::Interlaced || own.rate != self.to.rate;
        self.to.scan == Scan::Interlaced && has_more_instants && !self.keeps_fields()
    }

    fn has_bars(&self) -> bool {
        self.window.width != self.to.width || self.window.height != self.to.height
    }

    /// The format in which bars are added and fields are woven. FFmpeg does that properly only in
    /// narrow YCbCr of up to 12 bits.
    fn working_format(&self) -> VideoFormat {
        let to = self.to;
        let is_plain = to.sampling != Sampling::Rgb && to.range == Range::Narrow && to.depth < 16;
        let is_narrow_rgb = to.sampling == Sampling::Rgb && to.range == Range::Narrow;
        if is_plain || !(self.has_bars() || self.weaves() || is_narrow_rgb) {
            return to;
        }
        VideoFormat {
            sampling: Sampling::Yuv444,
            depth: 12,
            range: Range::Narrow,
            ..to
        }
    }

    /// The whole chain, in FFmpeg's syntax.
    pub fn filters(&self) -> String {
        let to = &self.to;
        let working = self.working_format();

        let mut filters = self.motion_filters();
        filters.extend(self.sample_filters(&working));
        if self.keeps_fields() {
            filters.push(format!("fieldorder={}", field_order(to)));
        }
        if self.has_bars() {
            // An even offset keeps each row in its field. NTSC's 480 rows start at row 4 of 486.
            let left = (to.width - self.window.width) / 4 * 2;
            let top = (to.height - self.window.height + 2) / 4 * 2;
            filters.push(format!("pad={}:{}:{left}:{top}", to.width, to.height));
        }
        if self.weaves() {
            let first = if to.is_bottom_field_first() {
                "bottom"
            } else {
                "top"
            };
            // The last picture is doubled, so that one without a partner still makes a frame.
            filters.push(format!(
                "tpad=stop=1:stop_mode=clone,tinterlace=interleave_{first}"
            ));
        }
        if working != *to {
            filters.push(self.leaving(&working));
        }
        filters.join(",")
    }

    /// Goes from the working format to the output's.
    fn leaving(&self, working: &VideoFormat) -> String {
        let to = &self.to;
        if to.range == Range::Narrow {
            return conforming_filters(working, to);
        }

        let matrix = Light::of(to.colorimetry, false).matrix;
        let new_matrix = Light::of(to.colorimetry, to.sampling == Sampling::Rgb).matrix;
        format!(
            "setparams=range=tv:colorspace={matrix},zscale=r=pc:m={new_matrix},format={},{}",
            unsubsampled(to),
            conforming_filters(to, to)
        )
    }

    /// Gives one picture for each instant of the output, chosen by the file's timestamps.
    fn motion_filters(&self) -> Vec<String> {
        let mut filters = Vec::new();
        if let Some(order) = self.video.field_order {
            if !self.video.frames_state_order {
                filters.push(match order {
                    FieldOrder::TopFirst => "setfield=tff".to_owned(),
                    FieldOrder::BottomFirst => "setfield=bff".to_owned(),
                });
            }
            if !self.keeps_fields() {
                filters.push("bwdif=mode=send_field:deint=interlaced".to_owned());
            }
        }

        if self.weaves() {
            filters.push(format!("fps={}", self.to.rate.doubled().fraction()));
            // Video that starts late must still start with a first field.
            filters.push("select='n+not(mod(pts,2))'".to_owned());
        } else {
            // The last picture is kept, even if it is shorter than a frame of the output.
            filters.push(format!("fps={}:eof_action=pass", self.to.rate.fraction()));
        }
        filters
    }

    /// Brings the pictures to the window's size, and to the samples and colours of `to`.
    ///
    /// `scale` only resizes, because its matrices and ranges are out by a few codes. `zscale` is
    /// exact, but knows nothing of fields or of odd sizes.
    fn sample_filters(&self, to: &VideoFormat) -> Vec<String> {
        let own = self.video.samples;
        let to_rgb = to.sampling == Sampling::Rgb;
        let mut filters = Vec::new();

        if own.is_rgb {
            let depth = if own.is_deep {
                "9le|gbrp10le|gbrp12le|gbrp16le"
            } else {
                ""
            };
            // A palette may have transparent colours, and does not say so.
            if own.has_alpha && own.is_deep {
                filters.push("format=gbrap16le,premultiply=inplace=1".to_owned());
            } else if !own.is_deep {
                filters.push("format=gbrap,premultiply=inplace=1".to_owned());
            }
            filters.push(format!("format=gbrp{depth}"));
            filters.push(self.recolouring(to));
            filters.push(format!("format={}", unsubsampled(to)));
            filters.push(self.resizing(to.range, planar(to)));
            return filters;
        }

        if own.has_alpha {
            filters.push("premultiply=inplace=1".to_owned());
        }
        if !to_rgb && self.colorimetry == to.colorimetry && own.range == to.range {
            filters.push(self.resizing(own.range, planar(to)));
            return filters;
        }

        // `scale` adds bits by shifting, which is right only in the narrow range.
        let depth = if own.range == Range::Full && !own.is_deep {
            8
        } else {
            16
        };
        filters.push(self.resizing(own.range, Layout::Planar(Sampling::Yuv444, depth)));
        filters.push(self.recolouring(to));
        filters.push(format!("format={}", unsubsampled(to)));
        filters.push(self.resizing(to.range, planar(to)));
        filters
    }

    fn resizing(&self, range: Range, layout: Layout) -> String {
        let Window { width, height } = self.window;
        let by_fields = u8::from(self.keeps_fields());
        let range = range_name(range);
        format!(
            "scale={width}:{height}:interl={by_fields}:{SCALER}:in_range={range}:\
             out_range={range},format={layout}"
        )
    }

    /// Converts the matrix and the range, and where they differ the gamut and the transfer.
    fn recolouring(&self, to: &VideoFormat) -> String {
        let own = self.video.samples;
        let from = Light::of(self.colorimetry, own.is_rgb);
        let into = Light::of(to.colorimetry, to.sampling == Sampling::Rgb);

        // What the decoder says of the colours may be missing, or unknown to `zscale`.
        let input = format!(
            "setparams=range={}:colorspace={}:color_primaries={}:color_trc={},\
             zscale=npl={REFERENCE_WHITE}",
            range_name(own.range),
            from.matrix,
            from.primaries,
            from.transfer
        );
        let output = format!(
            "r={}:m={}:p={}:t={}",
            range_name(to.range),
            into.matrix,
            into.primaries,
            into.transfer
        );

        if is_hdr(self.colorimetry) && !is_hdr(to.colorimetry) {
            format!(
                "{input}:t=linear,format=gbrpf32le,zscale=p={},tonemap=mobius:desat=0,zscale={output}",
                into.primaries
            )
        } else {
            format!("{input}:{output}")
        }
    }
}

/// A colorimetry in the names that both `setparams` and `zscale` know.
struct Light {
    matrix: &'static str,
    primaries: &'static str,
    transfer: &'static str,
}

impl Light {
    /// As in any SD to HD converter, BT.601 and BT.709 differ only in their matrix.
    fn of(colorimetry: Colorimetry, is_rgb: bool) -> Self {
        Self {
            matrix: match colorimetry {
                _ if is_rgb => "gbr",
                Colorimetry::Bt601 => "smpte170m",
                Colorimetry::Bt709 => "bt709",
                _ => "bt2020nc",
            },
            primaries: if is_wide(colorimetry) {
                "bt2020"
            } else {
                "bt709"
            },
            transfer: match colorimetry {
                Colorimetry::Bt2100Pq => "smpte2084",
                Colorimetry::Bt2100Hlg => "arib-std-b67",
                _ => "bt709",
            },
        }
    }
}

/// The layout of a format's samples before its chroma is subsampled.
fn unsubsampled(format: &VideoFormat) -> Layout {
    match format.sampling {
        Sampling::Rgb => planar(format),
        _ => Layout::Planar(Sampling::Yuv444, format.depth),
    }
}

fn is_hdr(colorimetry: Colorimetry) -> bool {
    matches!(colorimetry, Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg)
}

fn is_wide(colorimetry: Colorimetry) -> bool {
    !matches!(colorimetry, Colorimetry::Bt601 | Colorimetry::Bt709)
}

/// The largest part of `to` that has the shape of `from`.
fn window(from: &VideoFormat, to: &VideoFormat) -> Window {
    let whole = Window {
        width: to.width,
        height: to.height,
    };
    let even = |length: f64| ((length / 2.0).round() as u32 * 2).max(2);
    let tolerance = if from.is_sd_raster() || to.is_sd_raster() {
        SD_SHAPE_TOLERANCE
    } else {
        SHAPE_TOLERANCE
    };

    let wider_by = from.display_aspect() / to.display_aspect();
    if wider_by > 1.0 + tolerance {
        let height = even(f64::from(to.height) / wider_by).min(to.height);
        Window { height, ..whole }
    } else if wider_by < 1.0 - tolerance {
        let width = even(f64::from(to.width) * wider_by).min(to.width);
        Window { width, ..whole }
    } else if from.is_sd_raster() && from.height == 480 && to.height == 486 {
        // These are the same lines, so the rows are kept as they are.
        Window {
            height: from.height,
            ..whole
        }
    } else {
        whole
    }
}
