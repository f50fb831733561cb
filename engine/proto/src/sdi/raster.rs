//! The rasters of SD, HD and 3G level A: their sizes, their lines, and their codes in ST 2022-6.

use super::references::{self, Packed, Reference};
use super::words::GROUP_BYTES;
use crate::media::{Rate, Sampling, Scan, VideoFormat};
use crate::{Error, Result, refuse};
use std::fmt;
use std::ops::RangeInclusive;

/// The clock of the RTP timestamps of ST 2022-6.
pub const SDI_CLOCK: Rate = Rate::whole(27_000_000);

/// Pixels are packed and unpacked in multiples of this, which is two cache lines of v210.
pub(super) const UNIT_BYTES: usize = 24 * GROUP_BYTES;

/// What a refusal offers instead.
const CARRIED: &str = "486i59.94, 480i59.94, 576i50, 720p from 25 to 60, and 1080i, 1080psf and \
    1080p up to 60";
/// The MAP of SD, HD and 3G level A.
const DIRECT_MAP: u8 = 0;
/// The SAMPLE of 4:2:2 at 10 bits.
const SAMPLE_422_10: u8 = 1;
/// The rows that 525-line video has when it is compressed (RP 202).
const CROPPED_ROWS: u32 = 480;

/// Each FRATE with its frame rate.
const RATES: [(u8, Rate); 10] = [
    (0x10, Rate::whole(60)),
    (0x11, Rate::ntsc(60)),
    (0x12, Rate::whole(50)),
    (0x14, Rate::whole(48)),
    (0x15, Rate::ntsc(48)),
    (0x16, Rate::whole(30)),
    (0x17, Rate::ntsc(30)),
    (0x18, Rate::whole(25)),
    (0x1a, Rate::whole(24)),
    (0x1b, Rate::ntsc(24)),
];

/// The lines of one scanning system, which are the same at all its rates.
#[derive(Debug, PartialEq, Eq)]
struct System {
    /// Its FRAME in ST 2022-6.
    code: u8,
    width: u32,
    height: u32,
    scan: Scan,
    lines: u16,
    /// The line that a frame is sent from.
    first_line: u16,
    /// The lines of the first field, which has F = 0.
    first_field: RangeInclusive<u16>,
    /// The lines of each field that have V = 0.
    active: &'static [RangeInclusive<u16>],
    switching: &'static [u16],
    /// The samples from a line's alignment point to its picture (ST 2059-1).
    alignment_to_active: usize,
    /// Each nominal frame rate, with the samples that a line has at it.
    samples: &'static [(u32, usize)],
}

const SD_525: System = System {
    code: 0x10,
    width: 720,
    height: 486,
    scan: Scan::Interlaced,
    lines: 525,
    first_line: 4,
    first_field: 4..=265,
    active: &[20..=263, 283..=525],
    switching: &[10, 273],
    alignment_to_active: 122,
    samples: &[(30, 858)],
};

const SD_625: System = System {
    code: 0x11,
    width: 720,
    height: 576,
    scan: Scan::Interlaced,
    lines: 625,
    first_line: 1,
    first_field: 1..=312,
    active: &[23..=310, 336..=623],
    switching: &[6, 319],
    alignment_to_active: 132,
    samples: &[(25, 864)],
};

/// At 24 frames a second its lines are not whole groups, so that rate is left out.
const HD_720P: System = System {
    code: 0x30,
    width: 1280,
    height: 720,
    scan: Scan::Progressive,
    lines: 750,
    first_line: 1,
    first_field: 1..=750,
    active: &[26..=745],
    switching: &[7],
    alignment_to_active: 260,
    samples: &[(60, 1650), (50, 1980), (30, 3300), (25, 3960)],
};

const HD_1080I: System = System {
    code: 0x20,
    width: 1920,
    height: 1080,
    scan: Scan::Interlaced,
    lines: 1125,
    first_line: 1,
    first_field: 1..=563,
    active: &[21..=560, 584..=1123],
    switching: &[7, 569],
    alignment_to_active: 192,
    samples: &[(30, 2200), (25, 2640)],
};

const HD_1080PSF: System = System {
    code: 0x22,
    scan: Scan::Segmented,
    samples: &[(30, 2200), (25, 2640), (24, 2750)],
    ..HD_1080I
};

const HD_1080P: System = System {
    code: 0x21,
    scan: Scan::Progressive,
    first_field: 1..=1125,
    active: &[42..=1121],
    switching: &[7],
    samples: &[
        (60, 2200),
        (50, 2640),
        (48, 2750),
        (30, 2200),
        (25, 2640),
        (24, 2750),
    ],
    ..HD_1080I
};

const SYSTEMS: [&System; 6] = [
    &SD_525,
    &SD_625,
    &HD_720P,
    &HD_1080I,
    &HD_1080PSF,
    &HD_1080P,
];

/// How the payload header of ST 2022-6 names a signal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FormatCodes {
    /// MAP: how the signal is mapped onto its link.
    pub map: u8,
    /// FRAME: its size and its scan.
    pub frame: u8,
    /// FRATE: its frame rate.
    pub rate: u8,
    /// SAMPLE: its sampling and its depth.
    pub sample: u8,
}

impl FormatCodes {
    fn frame_rate(self) -> Option<Rate> {
        let entry = RATES.iter().find(|(code, _)| *code == self.rate);
        entry.map(|&(_, rate)| rate)
    }
}

/// Names the signal in words, whether or not we carry it.
impl fmt::Display for FormatCodes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.frame {
            0x10 => f.write_str("486i")?,
            0x11 => f.write_str("576i")?,
            0x20 => f.write_str("1080i")?,
            0x21 => f.write_str("1080p")?,
            0x22 => f.write_str("1080psf")?,
            0x23 => f.write_str("2048x1080p")?,
            0x24 => f.write_str("2048x1080psf")?,
            0x30 => f.write_str("720p")?,
            0 => f.write_str("a picture of unstated size, ")?,
            other => write!(f, "a picture of the unknown code {other:#04x}, ")?,
        }

        // An interlaced format is named by its field rate.
        let is_interlaced = matches!(self.frame, 0x10 | 0x11 | 0x20);
        match self.frame_rate() {
            Some(rate) if is_interlaced && rate.nominal() <= 30 => write!(f, "{}", rate.doubled())?,
            Some(rate) => write!(f, "{rate}")?,
            None => write!(f, " of no known rate (code {:#04x})", self.rate)?,
        }

        match self.sample {
            SAMPLE_422_10 => {}
            2 => f.write_str(" 4:4:4 10-bit")?,
            3 => f.write_str(" 4:4:4:4 10-bit")?,
            5 => f.write_str(" 4:2:2 12-bit")?,
            6 => f.write_str(" 4:4:4 12-bit")?,
            7 => f.write_str(" 4:4:4:4 12-bit")?,
            8 => f.write_str(" 4:2:2:4 12-bit")?,
            other => write!(f, " of no known sampling (code {other})")?,
        }
        match self.map {
            DIRECT_MAP => Ok(()),
            1 => f.write_str(" as 3G level B dual link"),
            2 => f.write_str(" as 3G level B dual stream"),
            other => write!(f, " in no known mapping (code {other})"),
        }
    }
}

/// One line of a raster.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Line {
    /// Its number, counted from 1.
    pub number: u16,
    /// F: whether it is in the second field.
    pub is_second_field: bool,
    /// V: whether it is in the vertical blanking.
    pub is_blanking: bool,
    /// The row in memory that it carries. A few active lines of the 525-line system have none.
    pub row: Option<usize>,
}

/// The SDI raster of one format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Raster {
    system: &'static System,
    format: VideoFormat,
    samples: usize,
    /// The sizes of a line and of its head, which every packet needs.
    line_bytes: usize,
    head_bytes: usize,
}

impl Raster {
    /// The most bytes that the active part of a line has in any raster.
    pub const MAX_ACTIVE_BYTES: usize = 1920 / 2 * GROUP_BYTES;
    /// The most bytes that the rest of a line has, which is at 720p25.
    pub const MAX_HEAD_BYTES: usize = (3960 - 1280) / 2 * GROUP_BYTES;

    /// Returns the raster that carries `format`, or says why there is none.
    pub fn of(format: &VideoFormat) -> Result<Self> {
        let has_picture = |system: &&System| {
            let is_cropped = **system == SD_525 && format.height == CROPPED_ROWS;
            system.width == format.width
                && (system.height == format.height || is_cropped)
                && system.scan == format.scan
        };
        let system = SYSTEMS.into_iter().find(has_picture);
        let Some(raster) = system.and_then(|system| Self::new(system, *format)) else {
            let fix = if format.height == 2160 {
                "send it as four links with `split = 2si`"
            } else {
                "choose one with `format`, or convert it with `to_format`"
            };
            refuse!(
                "the video is {}, and ST 2022-6 is carried as {CARRIED}; {fix}",
                format.name()
            );
        };

        if format.sampling != Sampling::Yuv422 || format.depth != 10 {
            refuse!(
                "the video is {} {}-bit, and ST 2022-6 is carried as 4:2:2 10-bit; convert it with \
                 `to_sampling = 422` and `to_depth = 10`",
                format.sampling,
                format.depth
            );
        }
        Ok(raster)
    }

    /// Returns the raster that a payload header names, or `None` if we do not carry it.
    pub fn named_by(codes: FormatCodes) -> Option<Self> {
        if codes.map != DIRECT_MAP || codes.sample != SAMPLE_422_10 {
            return None;
        }
        let system = SYSTEMS.into_iter().find(|own| own.code == codes.frame)?;

        let rate = match (system.lines, codes.frame_rate()) {
            // SD has one rate, which a sender may leave unstated.
            (525, None) => Rate::ntsc(30),
            (625, None) => Rate::whole(25),
            // Some senders state the rate of the fields.
            (_, Some(rate)) if system.scan != Scan::Progressive && rate.nominal() > 30 => {
                rate.halved()
            }
            (_, rate) => rate?,
        };
        let format = VideoFormat::new(system.width, system.height, system.scan, rate);
        Self::new(system, format)
    }

    /// The error for a stream whose codes [`Raster::named_by`] does not take.
    pub fn refusal(codes: FormatCodes) -> Error {
        Error::input(format!(
            "the stream is ST 2022-6 of {codes}; Grainline carries 4:2:2 10-bit SD, HD and 3G \
             level A as {CARRIED}, so set the sender to one of those"
        ))
    }

    fn new(system: &'static System, format: VideoFormat) -> Option<Self> {
        let rate = format.rate;
        let is_standard = RATES.iter().any(|&(_, own)| own == rate);
        if !is_standard || (*system == SD_525 && rate != Rate::ntsc(30)) {
            return None;
        }

        let mut sizes = system.samples.iter();
        let &(_, samples) = sizes.find(|(nominal, _)| *nominal == rate.nominal())?;
        Some(Self {
            system,
            format,
            samples,
            line_bytes: samples / 2 * GROUP_BYTES,
            head_bytes: (samples - system.width as usize) / 2 * GROUP_BYTES,
        })
    }

    /// Returns how a payload header names it.
    pub fn codes(&self) -> FormatCodes {
        let entry = RATES.iter().find(|(_, rate)| *rate == self.format.rate);
        FormatCodes {
            map: DIRECT_MAP,
            frame: self.system.code,
            rate: entry.map_or(0, |&(code, _)| code),
            sample: SAMPLE_422_10,
        }
    }

    /// Returns whether the two have the same words in the same places. That is so of 480i and
    /// 486i, and of 1080i and PsF.
    pub fn has_lines_of(&self, other: &Self) -> bool {
        self.system.active == other.system.active && self.format.rate == other.format.rate
    }

    /// Returns the format of its pictures.
    pub fn format(&self) -> VideoFormat {
        self.format
    }

    /// Returns whether it is SD, which has one stream of words, and no line numbers or CRCs.
    #[inline]
    pub fn is_sd(&self) -> bool {
        self.system.lines < HD_720P.lines
    }

    /// Returns whether it takes a link of 3 Gb/s.
    pub fn is_3g(&self) -> bool {
        self.system.lines == HD_1080P.lines && self.format.rate.nominal() > 30
    }

    /// Returns the lines of a frame, with both fields and their blanking.
    #[inline]
    pub fn lines(&self) -> usize {
        self.system.lines.into()
    }

    /// Returns the luma samples of a whole line. It has twice as many words.
    #[inline]
    pub fn samples(&self) -> usize {
        self.samples
    }

    /// Returns the bytes of a whole line.
    #[inline]
    pub fn line_bytes(&self) -> usize {
        self.line_bytes
    }

    /// Returns the bytes of a whole frame.
    #[inline]
    pub fn frame_bytes(&self) -> usize {
        self.line_bytes() * self.lines()
    }

    /// Returns the bytes of a line after its SAV.
    #[inline]
    pub fn active_bytes(&self) -> usize {
        self.line_bytes - self.head_bytes
    }

    /// Returns the bytes of a line's *head*: all from its EAV to its SAV, and those two.
    #[inline]
    pub fn head_bytes(&self) -> usize {
        self.head_bytes
    }

    /// Returns the bytes of a line's [opening](Raster::opening).
    #[inline]
    pub(super) fn opening_bytes(&self) -> usize {
        GROUP_BYTES * if self.is_sd() { 1 } else { 3 }
    }

    /// Returns where the horizontal blanking starts in a line: after the CRC, or in SD the EAV.
    #[inline]
    pub fn horizontal_start(&self) -> usize {
        GROUP_BYTES * if self.is_sd() { 1 } else { 4 }
    }

    /// Returns the bytes of horizontal blanking in a line.
    #[inline]
    pub fn horizontal_bytes(&self) -> usize {
        let sav_bytes = GROUP_BYTES * if self.is_sd() { 1 } else { 2 };
        self.head_bytes() - self.horizontal_start() - sav_bytes
    }

    /// Returns the lines at which a router may switch, one for each field (RP 168).
    pub fn switching_lines(&self) -> &'static [u16] {
        self.system.switching
    }

    /// Returns the ticks of [`SDI_CLOCK`] from a frame's first EAV to its alignment point
    /// (ST 2022-8 §5.3).
    pub fn alignment_ticks(&self) -> i64 {
        let samples = self.samples - self.system.width as usize - self.system.alignment_to_active;
        let frame_ticks = self.format.rate.ticks_at(1, SDI_CLOCK);
        samples as i64 * frame_ticks / (self.samples * self.lines()) as i64
    }

    /// Returns the place in a frame, as it is sent, of the line with this number.
    pub fn index_of(&self, number: u16) -> Option<usize> {
        let System {
            lines, first_line, ..
        } = *self.system;
        let is_line = (1..=lines).contains(&number);
        is_line.then(|| usize::from((number + lines - first_line) % lines))
    }

    /// Returns the place in a frame of the line with which its first or its second field starts.
    pub fn field_start(&self, is_second: bool) -> usize {
        if is_second {
            self.system.first_field.len()
        } else {
            0
        }
    }

    /// Returns the line that has this place in a frame as it is sent.
    #[inline]
    pub fn line_at(&self, index: usize) -> Line {
        let system = self.system;
        let mut number = index as u16 + system.first_line;
        if number > system.lines {
            number -= system.lines;
        }

        let mut fields = system.active.iter();
        let field = fields.position(|lines| lines.contains(&number));
        Line {
            number,
            is_second_field: !system.first_field.contains(&number),
            is_blanking: field.is_none(),
            row: field.and_then(|field| self.row_of(field, number)),
        }
    }

    /// Returns the row in memory of an active line of field 0 or field 1.
    #[inline]
    fn row_of(&self, field: usize, number: u16) -> Option<usize> {
        let fields = self.system.active.len();
        let field_line = usize::from(number - self.system.active[field].start());
        let row = field_line * fields + field;
        if self.system.lines != SD_525.lines {
            return Some(row);
        }

        // Counted so, line 20 is row 0. But 486 rows start with line 283, and 480 with line 23.
        let rows_above = match self.format.height {
            CROPPED_ROWS => 6,
            _ => 1,
        };
        let row = row.checked_sub(rows_above)?;
        (row < self.format.height as usize).then_some(row)
    }

    /// Returns the words that open a line: its EAV, and in HD its number.
    #[inline]
    pub fn opening(&self, line: Line) -> Packed {
        let eav = Self::reference(line, true).packed(self.is_sd());
        if self.is_sd() {
            eav
        } else {
            eav.then(references::packed_line_number(line.number))
        }
    }

    /// Returns a line's SAV.
    #[inline]
    pub(super) fn sav(&self, line: Line) -> Packed {
        Self::reference(line, false).packed(self.is_sd())
    }

    /// Returns whether a head has the opening and the SAV of a line.
    #[inline]
    pub(super) fn has_references(&self, line: Line, head: &[u8]) -> bool {
        let are_those_of = |line| {
            self.opening(line).starts(head) == Some(true) && self.sav(line).ends(head) == Some(true)
        };
        // Older 525-line equipment ends the vertical blanking anywhere from line 10 to line 20.
        let may_be_active = self.system.lines == SD_525.lines && line.is_blanking;
        let as_active = Line {
            is_blanking: false,
            ..line
        };
        are_those_of(line) || (may_be_active && are_those_of(as_active))
    }

    #[inline]
    fn reference(line: Line, is_end: bool) -> Reference {
        Reference {
            is_second_field: line.is_second_field,
            is_blanking: line.is_blanking,
            is_end,
        }
    }
}
