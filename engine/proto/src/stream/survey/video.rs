//! Working out a picture's format from the row headers of a few frames.
//!
//! The row numbers and field bits give the height and the scan, and the timestamps give the rate.
//! Width, sampling and depth are harder, since a header gives a length in bytes and an offset in
//! pixels, but not the size of a pixel. So every sampling and depth is tried, and kept if:
//!
//! - every length and offset is a whole number of its pixel groups; and
//! - where a row is split, the bytes before the split make the pixels that its offset says.
//!
//! If some of those left have a width that is usual for the height, the others are discarded.

use crate::media::{Rate, Sampling, Scan, VideoFormat, gcd};
use crate::wire::rfc4175::{Payload, Segment};
use crate::wire::{EXTENDED_UDP, rtp::Header, sdp::Video};
use crate::{Result, refuse};
use std::ops::RangeInclusive;

/// The most frames whose timestamps are kept.
const MAX_FRAMES: usize = 8;
/// The steps of the timestamp that can be a frame period: from 1000 frames a second down to one.
const FRAME_STEPS: RangeInclusive<u32> = 90..=90_000;
/// The rate that a format is given until its own has been measured.
const PLACEHOLDER_RATE: Rate = Rate::whole(25);

/// Returns the widths that go with a height. Packets of whole rows say nothing else of pixels.
fn usual_widths(height: u32) -> &'static [u32] {
    match height {
        480 | 486 | 576 => &[720],
        720 => &[1280],
        1080 => &[1920, 2048],
        2160 => &[3840, 4096],
        4320 => &[7680, 8192],
        _ => &[],
    }
}

/// What the user has said of a video flow, to choose among formats that its packets allow.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hints {
    /// The sampling, if it is known.
    pub sampling: Option<Sampling>,
    /// The bits in a sample, if they are known.
    pub depth: Option<u8>,
}

/// The row numbers seen in one field.
#[derive(Clone, Copy)]
struct RowRange {
    lowest: u16,
    highest: u16,
}

/// A row that has been seen from its start.
#[derive(Clone, Copy)]
struct RowSoFar {
    row: u16,
    second_field: bool,
    bytes: usize,
}

/// A number of bytes that is known to hold a number of pixels.
#[derive(Clone, Copy)]
struct PixelScale {
    bytes: usize,
    pixels: usize,
}

/// What the row numbers show of the picture.
struct Rows {
    scan: Scan,
    height: u32,
    /// Each row header stands for two rows, as in 4:2:0.
    paired: bool,
}

/// Studies a flow's packets as if they were RFC 4175 video.
#[derive(Default)]
pub struct VideoSurvey {
    /// The rows of the first field and of the second.
    field_rows: [Option<RowRange>; 2],
    /// The greatest number that divides every step between rows.
    row_step: u64,
    /// The greatest number that divides every segment's length.
    length_unit: u64,
    /// The greatest number that divides every segment's offset.
    offset_unit: u64,

    next_sequence: u16,
    /// The row of the last segment, unless some of it was missed.
    current_row: Option<RowSoFar>,
    /// The bytes of the longest row.
    row_bytes: usize,
    /// Known once a row has been split between segments.
    scale: Option<PixelScale>,

    /// The timestamps of the first frames.
    frame_timestamps: Vec<u32>,
    /// A second field has had a timestamp of its own, which PsF's never does.
    fields_stamped_apart: bool,
    has_seen_marker: bool,
}

impl VideoSurvey {
    /// Takes a packet that reads as video.
    pub fn packet(&mut self, header: &Header, payload: &Payload) {
        if header.sequence != self.next_sequence {
            self.current_row = None;
        }
        self.next_sequence = header.sequence.wrapping_add(1);
        self.has_seen_marker |= header.marker;

        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            self.note_numbers(segment);
            self.measure_row(segment);
            self.note_timestamp(header.timestamp, segment.second_field);
        }
    }

    /// Notes the range of the rows, and what divides the numbers in the row headers.
    fn note_numbers(&mut self, segment: Segment) {
        let rows = self.field_rows[usize::from(segment.second_field)].get_or_insert(RowRange {
            lowest: segment.row,
            highest: segment.row,
        });
        self.row_step = gcd(self.row_step, segment.row.abs_diff(rows.lowest).into());
        rows.lowest = rows.lowest.min(segment.row);
        rows.highest = rows.highest.max(segment.row);

        self.length_unit = gcd(self.length_unit, segment.bytes.into());
        self.offset_unit = gcd(self.offset_unit, segment.offset.into());
    }

    /// Adds a segment to its row, if all of the row before it was seen.
    fn measure_row(&mut self, segment: Segment) {
        let bytes_before = match self.current_row.take() {
            _ if segment.offset == 0 => 0,
            Some(row) if row.row == segment.row && row.second_field == segment.second_field => {
                row.bytes
            }
            _ => return,
        };
        if bytes_before > 0 {
            self.scale.get_or_insert(PixelScale {
                bytes: bytes_before,
                pixels: segment.offset.into(),
            });
        }

        let bytes = bytes_before + usize::from(segment.bytes);
        self.row_bytes = self.row_bytes.max(bytes);
        self.current_row = Some(RowSoFar {
            row: segment.row,
            second_field: segment.second_field,
            bytes,
        });
    }

    fn note_timestamp(&mut self, timestamp: u32, second_field: bool) {
        if self.frame_timestamps.contains(&timestamp) {
            return;
        }
        if second_field {
            // If we joined in a second field, there is no first to compare it with.
            self.fields_stamped_apart |= !self.frame_timestamps.is_empty();
        } else if self.frame_timestamps.len() < MAX_FRAMES {
            self.frame_timestamps.push(timestamp);
        }
    }

    /// Returns whether a frame between two others, and so a whole one, has been seen.
    pub fn is_settled(&self) -> bool {
        self.frame_timestamps.len() >= 3
    }

    /// Returns the frame rate, once two frames have been seen.
    pub fn rate(&self) -> Option<Rate> {
        let steps = self
            .frame_timestamps
            .windows(2)
            .map(|pair| pair[1].wrapping_sub(pair[0]))
            .filter(|step| FRAME_STEPS.contains(step));

        // A long step is a lost frame. But at 119.88 Hz the steps are 750 and 751, so the shortest
        // alone does not tell.
        let shortest = steps.clone().min()?;
        let step = steps.filter(|&step| step <= shortest + 1).max()?;
        Rate::from_step(step)
    }

    fn rows(&self) -> Rows {
        let [_, second_field] = self.field_rows;
        let scan = match second_field {
            None => Scan::Progressive,
            Some(_) if self.fields_stamped_apart => Scan::Interlaced,
            Some(_) => Scan::Segmented,
        };

        // Rows go up in twos in 4:2:0, and where interlaced ones are numbered as in the frame.
        let step = self.row_step.max(1) as u32;
        let paired = scan == Scan::Progressive && step == 2;
        let lines: u32 = self
            .field_rows
            .iter()
            .flatten()
            .map(|rows| u32::from(rows.highest - rows.lowest) / step + 1)
            .sum();

        Rows {
            scan,
            height: if paired { 2 * lines } else { lines },
            paired,
        }
    }

    /// Returns whether the row headers could have come from this sampling and depth.
    fn allows(&self, sampling: Sampling, depth: u8, rows: &Rows) -> bool {
        let group = sampling.group(depth);
        let has_scale = |scale: PixelScale| scale.bytes * group.width == scale.pixels * group.bytes;

        (sampling == Sampling::Yuv420) == rows.paired
            && self.length_unit.is_multiple_of(group.bytes as u64)
            && self.offset_unit.is_multiple_of(group.width as u64)
            && self.scale.is_none_or(has_scale)
    }

    /// Returns every format that the packets and the hints allow.
    pub fn formats(&self, hints: &Hints) -> Vec<VideoFormat> {
        let rows = self.rows();
        let rate = self.rate().unwrap_or(PLACEHOLDER_RATE);

        let mut formats = Vec::new();
        for sampling in Sampling::ALL {
            for depth in VideoFormat::DEPTHS {
                let is_hinted = hints.sampling.is_none_or(|hint| hint == sampling)
                    && hints.depth.is_none_or(|hint| hint == depth);
                if is_hinted && self.allows(sampling, depth, &rows) {
                    let group = sampling.group(depth);
                    let width = (self.row_bytes / group.bytes * group.width) as u32;
                    formats.push(VideoFormat {
                        sampling,
                        depth,
                        ..VideoFormat::new(width, rows.height, rows.scan, rate)
                    });
                }
            }
        }

        let is_usual = |format: &VideoFormat| usual_widths(rows.height).contains(&format.width);
        if formats.iter().any(is_usual) {
            formats.retain(is_usual);
        }
        formats
    }

    /// Returns the one format that fits, or an error that says which settings would decide it.
    pub fn format(&self, hints: &Hints) -> Result<Video> {
        if !self.has_seen_marker && !self.is_settled() {
            refuse!("it is raw video, but ended before a whole frame had come; give `format`");
        }
        let seen = format!(
            "it has {} rows, sent as {} bytes each",
            self.rows().height,
            self.row_bytes
        );

        match self.formats(hints).as_slice() {
            [format] => {
                format.validate()?;
                Ok(Video {
                    rate_known: self.rate().is_some(),
                    max_udp: EXTENDED_UDP,
                    ..Video::of(*format)
                })
            }
            [] => refuse!(
                "{seen}, which fits no sampling and depth that the options allow; \
                 give the sender's `sdp`"
            ),
            several => {
                let choices: Vec<String> = several.iter().map(settings_for).collect();
                refuse!(
                    "{seen}, and its packets cannot say which of these that is; give {}",
                    choices.join(", or ")
                )
            }
        }
    }
}

/// Words the settings that would choose a format.
fn settings_for(format: &VideoFormat) -> String {
    let sampling = match format.sampling {
        Sampling::Yuv420 => "420",
        Sampling::Yuv422 => "422",
        Sampling::Yuv444 => "444",
        Sampling::Rgb => "rgb",
    };
    format!(
        "`sampling = {sampling}` `depth = {}` ({})",
        format.depth,
        format.name()
    )
}
