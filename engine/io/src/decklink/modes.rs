//! The card's display modes and pixel formats, beside our formats and layouts.

use super::abi::{Mode, Modes};
use super::com::fetch_pointer;
use super::constants::{dominance, pixels};
use grainline_proto::media::{Layout, Rate, Scan, VideoFormat};

/// The layouts that a card reads and writes. Of two that hold the same samples, the first is used.
pub const LAYOUTS: [Layout; 6] = [
    Layout::V210,
    Layout::Uyvy,
    Layout::Bgra,
    Layout::R210,
    Layout::R12b,
    Layout::R12l,
];

/// The card's pixel format for a layout, if that is one of [`LAYOUTS`].
pub fn pixel_format(layout: Layout) -> Option<u32> {
    match layout {
        Layout::V210 => Some(pixels::V210),
        Layout::Uyvy => Some(pixels::UYVY),
        Layout::Bgra => Some(pixels::BGRA),
        Layout::R210 => Some(pixels::R210),
        Layout::R12b => Some(pixels::R12B),
        Layout::R12l => Some(pixels::R12L),
        _ => None,
    }
}

/// A raster, rate and scan that an input or output can be set to.
#[derive(Clone, Copy)]
pub struct DisplayMode {
    /// The driver's number for the mode.
    pub id: u32,
    /// The mode as a format, with the usual sampling and depth.
    pub format: VideoFormat,
}

impl DisplayMode {
    /// Reads one of the driver's modes. Returns `None` if it makes no valid format.
    pub fn read(mode: &Mode) -> Option<Self> {
        let mut frame_duration = 0;
        let mut time_scale = 0;
        mode.rate(&mut frame_duration, &mut time_scale);
        let rate = Rate::new(time_scale as u64, frame_duration as u64)?;

        let scan = match mode.dominance() {
            dominance::LOWER_FIRST | dominance::UPPER_FIRST => Scan::Interlaced,
            dominance::SEGMENTED => Scan::Segmented,
            _ => Scan::Progressive,
        };

        let format = VideoFormat::new(mode.width() as u32, mode.height() as u32, scan, rate);
        format.validate().ok()?;
        Some(Self {
            id: mode.id(),
            format,
        })
    }

    /// Reads all the modes of an input or output.
    pub fn read_all(modes: &Modes) -> Vec<Self> {
        std::iter::from_fn(|| fetch_pointer(|mode| modes.next(mode)))
            .filter_map(|mode| Self::read(&mode))
            .collect()
    }

    /// Whether the mode can carry a format. Progressive and PsF can stand in for each other.
    pub fn carries(&self, format: &VideoFormat) -> bool {
        let own = &self.format;
        own.width == format.width
            && own.height == format.height
            && own.rate == format.rate
            && (own.scan == Scan::Interlaced) == (format.scan == Scan::Interlaced)
    }
}

/// What the driver is told in order to set an input or output to a format and layout.
#[derive(Clone, Copy)]
pub struct VideoMode {
    /// The id of a [`DisplayMode`].
    pub display: u32,
    /// The result of [`pixel_format`].
    pub pixels: u32,
}
