//! A picture's format, from the row headers of a few frames.

use crate::media::{Rate, Sampling, Scan, VideoFormat, gcd};
use crate::wire::rfc4175::{Payload, Segment};
use crate::wire::{EXTENDED_UDP, rtp::Header, sdp::Video};
use crate::{Result, refuse};

/// The widths that go with a height, for packets of whole rows, which say nothing of pixels.
const WIDTHS: [(u32, &[u32]); 7] = [
    (480, &[720]),
    (486, &[720]),
    (576, &[720]),
    (720, &[1280]),
    (1080, &[1920, 2048]),
    (2160, &[3840, 4096]),
    (4320, &[7680, 8192]),
];

/// What the user has said of the stream.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hints {
    pub sampling: Option<Sampling>,
    pub depth: Option<u8>,
}

#[derive(Default)]
pub struct Shape {
    /// The lowest and highest row of each field.
    rows: [Option<(u16, u16)>; 2],
    /// What divides every step between rows, every length, and every offset.
    row_step: u64,
    length_unit: u64,
    offset_unit: u64,
    /// The last segment, and the bytes of its row up to its end if those have all been seen.
    last: Option<(Segment, Option<usize>)>,
    next_sequence: u16,
    row_bytes: usize,
    /// The bytes before some pixel of a row, and that pixel.
    scale: Option<(usize, usize)>,
    /// The timestamps of the first frames, and whether a second field ever had its own.
    stamps: Vec<u32>,
    fields_apart: bool,
    has_end: bool,
}

impl Shape {
    pub fn packet(&mut self, header: &Header, payload: &Payload) {
        if std::mem::replace(&mut self.next_sequence, header.sequence.wrapping_add(1))
            != header.sequence
        {
            self.last = None;
        }
        self.has_end |= header.marker;
        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            let rows = self.rows[usize::from(segment.second_field)]
                .get_or_insert((segment.row, segment.row));
            self.row_step = gcd(self.row_step, segment.row.abs_diff(rows.0).into());
            *rows = (rows.0.min(segment.row), rows.1.max(segment.row));
            self.length_unit = gcd(self.length_unit, segment.bytes.into());
            self.offset_unit = gcd(self.offset_unit, segment.offset.into());
            let same_row = |last: &(Segment, _)| {
                (last.0.row, last.0.second_field) == (segment.row, segment.second_field)
            };
            let before = if segment.offset == 0 {
                Some(0)
            } else {
                self.last.filter(same_row).and_then(|last| last.1)
            };
            self.scale = self.scale.or(before
                .filter(|&bytes| bytes > 0)
                .map(|bytes| (bytes, segment.offset.into())));
            let through = before.map(|bytes| bytes + usize::from(segment.bytes));
            (self.last, self.row_bytes) = (
                Some((segment, through)),
                self.row_bytes.max(through.unwrap_or(0)),
            );
            match self.stamps.contains(&header.timestamp) {
                false if segment.second_field => self.fields_apart |= !self.stamps.is_empty(),
                false if self.stamps.len() < 8 => self.stamps.push(header.timestamp),
                _ => {}
            }
        }
    }

    /// One frame between two others has been seen whole.
    pub fn is_settled(&self) -> bool {
        self.stamps.len() >= 3
    }

    /// At 119.88 Hz the steps are 750 and 751, so the shortest alone does not tell.
    pub fn rate(&self) -> Option<Rate> {
        let steps = self
            .stamps
            .windows(2)
            .map(|pair| pair[1].wrapping_sub(pair[0]))
            .filter(|step| (90..=90_000).contains(step));
        let least = steps.clone().min()?;
        Rate::from_step(steps.filter(|&step| step <= least + 1).max()?)
    }

    /// The scan, the height, and whether rows go in pairs.
    fn raster(&self) -> (Scan, u32, bool) {
        let scan = match (self.rows[1], self.fields_apart) {
            (None, _) => Scan::Progressive,
            (_, true) => Scan::Interlaced,
            (_, false) => Scan::Segmented,
        };
        // Rows go up in twos in 4:2:0, and where interlaced ones are numbered as in the frame.
        let (step, subsampled) = (
            self.row_step.max(1) as u32,
            scan == Scan::Progressive && self.row_step == 2,
        );
        let lines: u32 = self
            .rows
            .iter()
            .flatten()
            .map(|rows| u32::from(rows.1 - rows.0) / step + 1)
            .sum();
        (scan, lines * if subsampled { 2 } else { 1 }, subsampled)
    }

    pub fn formats(&self, hints: &Hints) -> Vec<VideoFormat> {
        let ((scan, height, subsampled), rate) = (self.raster(), self.rate());
        let usual = WIDTHS
            .iter()
            .find(|entry| entry.0 == height)
            .map(|entry| entry.1);
        let fitting = |(sampling, depth): (Sampling, u8)| {
            let group = sampling.group(depth);
            let width = (self.row_bytes / group.bytes * group.width) as u32;
            let fits = (sampling == Sampling::Yuv420) == subsampled
                && self.length_unit.is_multiple_of(group.bytes as u64)
                && self.offset_unit.is_multiple_of(group.width as u64)
                && self
                    .scale
                    .is_none_or(|(bytes, pixels)| bytes * group.width == pixels * group.bytes)
                && hints.sampling.is_none_or(|hint| hint == sampling)
                && hints.depth.is_none_or(|hint| hint == depth);
            fits.then(|| VideoFormat {
                sampling,
                depth,
                ..VideoFormat::new(width, height, scan, rate.unwrap_or(Rate::whole(25)))
            })
        };
        let all = Sampling::ALL
            .into_iter()
            .flat_map(|sampling| VideoFormat::DEPTHS.map(|depth| (sampling, depth)));
        let mut formats: Vec<_> = all.filter_map(fitting).collect();
        let is_usual =
            |format: &VideoFormat| usual.is_some_and(|widths| widths.contains(&format.width));
        if formats.iter().any(is_usual) {
            formats.retain(is_usual);
        }
        formats
    }

    pub fn format(&self, hints: &Hints) -> Result<Video> {
        if !self.has_end && !self.is_settled() {
            refuse!("it is raw video, but ended before a whole frame had come; give --format");
        }
        let (formats, rate) = (self.formats(hints), self.rate());
        let seen = format!(
            "it has {} rows, sent as {} bytes each",
            self.raster().1,
            self.row_bytes
        );
        match formats[..] {
            [format] => format.validate().map(|()| Video {
                rate_known: rate.is_some(),
                max_udp: EXTENDED_UDP,
                ..Video::of(format)
            }),
            [] => refuse!(
                "{seen}, which fits no sampling and depth that the options allow; give the sender's --sdp"
            ),
            _ => {
                let choice = |format: &VideoFormat| {
                    let sampling = ["420", "422", "444", "rgb"][format.sampling as usize];
                    format!(
                        "--sampling {sampling} --depth {} ({})",
                        format.depth,
                        format.name()
                    )
                };
                refuse!(
                    "{seen}, and its packets cannot say which of these that is; give {}",
                    formats.iter().map(choice).collect::<Vec<_>>().join(", or ")
                )
            }
        }
    }
}
