//! A file's video as a player would show it: upright, in its shape, and with its fields in order.

use crate::ffmpeg::probe::{Report, Stream};
use crate::field_order::FieldOrder;
use grainline_proto::media::{
    Colorimetry, Layout, PixelAspect, Range, Rate, Sampling, Scan, VideoFormat,
};

/// The rate of a video stream that states none, or one that no signal has.
const FALLBACK_RATE: Rate = Rate::whole(25);
/// A stated rate above this is only the resolution of the timestamps.
const MAX_LIKELY_RATE: f64 = 240.0;

/// The video stream of a file.
pub struct FileVideo {
    /// Its place among the file's streams.
    pub index: usize,
    /// The format in which it is best sent: 4:2:0 and 8 bits become 4:2:2 at 10 bits.
    pub format: VideoFormat,
    /// What its samples are before any conversion.
    pub samples: Samples,
    /// Which field is the earlier, if it is interlaced.
    pub field_order: Option<FieldOrder>,
    /// Whether its frames say that themselves, so that the order may change on the way.
    pub frames_state_order: bool,
    /// Whether A/53 captions come with its pictures.
    pub has_captions: bool,
}

/// What a decoder's samples mean.
#[derive(Clone, Copy)]
pub struct Samples {
    /// Whether they are RGB, a palette or grey, and so have no matrix.
    pub is_rgb: bool,
    pub has_alpha: bool,
    /// Whether they have more than 8 bits.
    pub is_deep: bool,
    pub range: Range,
    /// The colorimetry, if the file states one.
    pub colorimetry: Option<Colorimetry>,
}

impl FileVideo {
    /// Describes the video that is played, if the file has any.
    pub fn of(report: &Report) -> Option<Self> {
        let stream = report.video()?;
        let side_data = || {
            let of_frames = report
                .frames_of(stream)
                .flat_map(|frame| &frame.side_data_list);
            of_frames.chain(&stream.side_data_list)
        };
        let rotation = side_data().find_map(|data| data.rotation).unwrap_or(0.0);
        let is_on_its_side = (rotation.abs() % 180.0 - 90.0).abs() < 1.0;

        let order_of_frames = report
            .frames_of(stream)
            .find(|frame| frame.interlaced_frame == 1)
            .map(|frame| match frame.top_field_first {
                1 => FieldOrder::TopFirst,
                _ => FieldOrder::BottomFirst,
            });
        let mut field_order = order_of_frames.or(stated_order(stream));

        let mut width = stream.width;
        let mut height = stream.height;
        let mut aspect: Option<PixelAspect> = stream.sample_aspect_ratio.parse().ok();
        if is_on_its_side {
            // FFmpeg turns the picture before any filter of ours, and then its rows are no fields.
            std::mem::swap(&mut width, &mut height);
            aspect =
                aspect.and_then(|own| PixelAspect::new(own.height().into(), own.width().into()));
            field_order = None;
        }

        let scan = match field_order {
            Some(_) => Scan::Interlaced,
            None => Scan::Progressive,
        };
        let samples = Samples::of(stream);
        let raster = VideoFormat::new(width, height, scan, rate(stream, scan));
        Some(Self {
            index: stream.index,
            format: best_format(raster.with_pixel_aspect(aspect), stream, samples),
            samples,
            field_order,
            frames_state_order: order_of_frames.is_some(),
            has_captions: stream.closed_captions == 1
                || side_data().any(|data| data.side_data_type.contains("A53")),
        })
    }
}

/// Gives a raster the samples and colours in which a stream is best sent.
fn best_format(mut format: VideoFormat, stream: &Stream, samples: Samples) -> VideoFormat {
    if let Ok(layout) = stream.pix_fmt.parse::<Layout>()
        && let Some(own) = layout.sample_format()
        && own.sampling != Sampling::Yuv420
        && own.depth > 8
    {
        format.sampling = own.sampling;
        format.depth = own.depth;
        format.range = samples.range;
    }

    // No equipment expects BT.601 above SD, which is what a JPEG has at any size.
    if let Some(stated) = samples.colorimetry
        && stated != Colorimetry::Bt601
    {
        format.colorimetry = stated;
    }
    format
}

fn stated_order(stream: &Stream) -> Option<FieldOrder> {
    match stream.field_order.as_str() {
        "tt" | "tb" => Some(FieldOrder::TopFirst),
        "bb" | "bt" => Some(FieldOrder::BottomFirst),
        _ => None,
    }
}

/// Chooses between the two rates that ffprobe gives: the average, and the lowest on whose grid
/// every frame lies. They differ if the rate varies, or if fields are counted.
fn rate(stream: &Stream, scan: Scan) -> Rate {
    let likely = |text: &str| {
        let rate = text.parse::<Rate>().ok()?;
        (1.0..=MAX_LIKELY_RATE)
            .contains(&rate.as_f64())
            .then_some(rate)
    };
    let average = likely(&stream.avg_frame_rate);
    let mut grid = likely(&stream.r_frame_rate);
    if scan == Scan::Interlaced && average != grid {
        grid = grid.map(|rate| {
            if rate.nominal() > 30 {
                rate.halved()
            } else {
                rate
            }
        });
    }

    let standard = [average, grid]
        .into_iter()
        .flatten()
        .find(|rate| Rate::STANDARD.contains(rate));
    let next_standard = average.and_then(|average| {
        Rate::STANDARD
            .into_iter()
            .find(|rate| rate.as_f64() >= average.as_f64())
    });
    standard.or(grid).or(next_standard).unwrap_or(FALLBACK_RATE)
}

impl Samples {
    fn of(stream: &Stream) -> Self {
        let name = stream.pix_fmt.as_str();
        let has_any = |parts: &[&str]| parts.iter().any(|part| name.contains(part));

        let is_grey = has_any(&["gray", "mono", "ya8", "ya16"]) && stream.color_range != "tv";
        let is_rgb = is_grey || has_any(&["rgb", "bgr", "gbr", "pal8", "bayer", "xyz"]);
        let is_full = is_rgb || stream.color_range == "pc" || name.starts_with("yuvj");
        Self {
            is_rgb,
            has_alpha: has_any(&[
                "rgba", "bgra", "argb", "abgr", "gbrap", "yuva", "ya8", "ya16",
            ]),
            is_deep: name.ends_with("le") || name.ends_with("be"),
            range: if is_full { Range::Full } else { Range::Narrow },
            colorimetry: colorimetry(stream),
        }
    }
}

fn colorimetry(stream: &Stream) -> Option<Colorimetry> {
    match (stream.color_transfer.as_str(), stream.color_space.as_str()) {
        ("smpte2084", _) => Some(Colorimetry::Bt2100Pq),
        ("arib-std-b67", _) => Some(Colorimetry::Bt2100Hlg),
        (_, "bt2020nc" | "bt2020c") => Some(Colorimetry::Bt2020),
        (_, "bt709" | "smpte240m") => Some(Colorimetry::Bt709),
        (_, "bt470bg" | "smpte170m" | "fcc") => Some(Colorimetry::Bt601),
        _ if stream.color_primaries == "bt2020" => Some(Colorimetry::Bt2020),
        _ if stream.pix_fmt.starts_with("yuvj") => Some(Colorimetry::Bt601),
        _ => None,
    }
}
