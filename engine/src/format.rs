use crate::Result;
use grainline_proto::media::{self, Layout, Scan, VideoFormat};
use std::{fmt, ops::Range};

/// A video format, and the layout of its pictures in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub(crate) video: VideoFormat,
    pub(crate) layout: Layout,
}

impl Format {
    /// Takes the words of `--format` and `--layout`. The layout sets the sampling and depth; `pgroup` is 4:2:2 at
    /// 10 bits.
    ///
    /// ```
    /// let format = grainline_engine::Format::new("2160p59.94", "v210")?;
    /// assert_eq!((format.rate(), format.picture_bytes()), ((60000, 1001), 22_118_400));
    /// # Ok::<(), grainline_engine::Error>(())
    /// ```
    pub fn new(name: &str, layout: &str) -> Result<Self> {
        let (video, layout): (VideoFormat, Layout) = (name.parse()?, layout.parse()?);
        let media::SampleFormat { sampling, depth } =
            layout.sample_format().unwrap_or(video.sample_format());
        let video = VideoFormat {
            sampling,
            depth,
            ..video
        };
        video.validate().map(|()| Self { video, layout })
    }

    /// The same with the words of `--colorimetry` and `--range`, such as `bt2020` and `narrow`, for the SDP.
    pub fn with_colours(self, colorimetry: &str, range: &str) -> Result<Self> {
        let video = VideoFormat {
            colorimetry: colorimetry.parse()?,
            range: range.parse()?,
            ..self.video
        };
        video.validate().map(|()| Self { video, ..self })
    }

    /// In pixels.
    pub fn width(&self) -> usize {
        self.video.width as usize
    }

    /// The rows of a whole frame, with both fields.
    pub fn height(&self) -> usize {
        self.video.height as usize
    }

    /// Frames a second, as a numerator and a denominator.
    pub fn rate(&self) -> (u32, u32) {
        (self.video.rate.num(), self.video.rate.den())
    }

    /// Whether the two fields are from different instants. The first has the top row.
    pub fn is_interlaced(&self) -> bool {
        self.video.scan == Scan::Interlaced
    }

    /// As an SDP has it: `YCbCr-4:2:0`, `YCbCr-4:2:2`, `YCbCr-4:4:4` or `RGB`.
    pub fn sampling(&self) -> String {
        self.video.sampling.to_string()
    }

    /// The bits in a sample.
    pub fn depth(&self) -> u32 {
        self.video.depth.into()
    }

    /// A name that [`Format::with_colours`] takes, such as `BT.709`.
    pub fn colorimetry(&self) -> String {
        self.video.colorimetry.to_string()
    }

    /// Whether samples use every code, and not the narrow range of SDI.
    pub fn is_full_range(&self) -> bool {
        self.video.range == media::Range::Full
    }

    /// The size of one picture.
    pub fn picture_bytes(&self) -> usize {
        self.layout.frame_bytes(&self.video)
    }

    /// Where a row lies in a picture, if there is one. The planes are Y, Cb, Cr or R, G, B; a packed layout has one.
    pub fn row(&self, plane: usize, row: usize) -> Option<Range<usize>> {
        let plane = *self.layout.planes(&self.video).get(plane)?;
        (row < plane.rows).then(|| plane.row(row)..plane.row(row + 1))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} as {}", self.video, self.layout)
    }
}
