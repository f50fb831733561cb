//! The rasters of SD, HD and 3G level A.

/// How a frame's rows are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scan {
    Progressive,
    Interlaced,
    /// A progressive picture in two fields (PsF).
    Segmented,
}

/// One SDI format. Lines are numbered from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Raster {
    /// The name that `--format` takes.
    pub name: &'static str,
    pub lines: usize,
    /// The luma samples of a whole line, blanking included.
    pub samples: usize,
    pub scan: Scan,
    /// There are `frames` frames in `seconds` seconds.
    pub frames: i64,
    pub seconds: i64,
}

const fn raster(
    name: &'static str,
    (samples, lines): (usize, usize),
    scan: Scan,
    (frames, seconds): (i64, i64),
) -> Raster {
    Raster {
        name,
        lines,
        samples,
        scan,
        frames,
        seconds,
    }
}

impl Raster {
    /// Every raster that the model knows.
    #[rustfmt::skip]
    pub const ALL: [Self; 26] = [
        raster("486i59.94",    (858, 525),   Scan::Interlaced,  (30_000, 1001)),
        raster("576i50",       (864, 625),   Scan::Interlaced,  (25, 1)),
        raster("720p25",       (3960, 750),  Scan::Progressive, (25, 1)),
        raster("720p29.97",    (3300, 750),  Scan::Progressive, (30_000, 1001)),
        raster("720p30",       (3300, 750),  Scan::Progressive, (30, 1)),
        raster("720p50",       (1980, 750),  Scan::Progressive, (50, 1)),
        raster("720p59.94",    (1650, 750),  Scan::Progressive, (60_000, 1001)),
        raster("720p60",       (1650, 750),  Scan::Progressive, (60, 1)),
        raster("1080i50",      (2640, 1125), Scan::Interlaced,  (25, 1)),
        raster("1080i59.94",   (2200, 1125), Scan::Interlaced,  (30_000, 1001)),
        raster("1080i60",      (2200, 1125), Scan::Interlaced,  (30, 1)),
        raster("1080psf23.98", (2750, 1125), Scan::Segmented,   (24_000, 1001)),
        raster("1080psf24",    (2750, 1125), Scan::Segmented,   (24, 1)),
        raster("1080psf25",    (2640, 1125), Scan::Segmented,   (25, 1)),
        raster("1080psf29.97", (2200, 1125), Scan::Segmented,   (30_000, 1001)),
        raster("1080psf30",    (2200, 1125), Scan::Segmented,   (30, 1)),
        raster("1080p23.98",   (2750, 1125), Scan::Progressive, (24_000, 1001)),
        raster("1080p24",      (2750, 1125), Scan::Progressive, (24, 1)),
        raster("1080p25",      (2640, 1125), Scan::Progressive, (25, 1)),
        raster("1080p29.97",   (2200, 1125), Scan::Progressive, (30_000, 1001)),
        raster("1080p30",      (2200, 1125), Scan::Progressive, (30, 1)),
        raster("1080p47.95",   (2750, 1125), Scan::Progressive, (48_000, 1001)),
        raster("1080p48",      (2750, 1125), Scan::Progressive, (48, 1)),
        raster("1080p50",      (2640, 1125), Scan::Progressive, (50, 1)),
        raster("1080p59.94",   (2200, 1125), Scan::Progressive, (60_000, 1001)),
        raster("1080p60",      (2200, 1125), Scan::Progressive, (60, 1)),
    ];

    /// Finds a raster by its name.
    pub fn named(name: &str) -> Self {
        let found = Self::ALL.into_iter().find(|raster| raster.name == name);
        found.unwrap_or_else(|| panic!("the model has no raster {name}"))
    }

    /// Whether it is one stream of words, with no line numbers and no CRC.
    pub fn is_sd(&self) -> bool {
        self.lines < 750
    }

    /// Whether it needs a 3 Gbit/s link.
    pub fn is_3g(&self) -> bool {
        self.lines == 1125 && self.frames > 30 * self.seconds
    }

    /// The pixels of a row.
    pub fn width(&self) -> usize {
        match self.lines {
            750 => 1280,
            1125 => 1920,
            _ => 720,
        }
    }

    /// The rows of a picture.
    pub fn height(&self) -> usize {
        match self.lines {
            525 => 486,
            625 => 576,
            750 => 720,
            _ => 1080,
        }
    }

    /// The bytes of a row, as pixel groups.
    pub fn row_bytes(&self) -> usize {
        self.width() * 5 / 2
    }

    /// The words of a line, luma and chroma together.
    pub fn line_words(&self) -> usize {
        self.samples * 2
    }

    /// The words of a frame.
    pub fn frame_words(&self) -> usize {
        self.line_words() * self.lines
    }

    /// Where a line's horizontal blanking starts: after EAV, and in HD its number and CRC.
    pub fn horizontal_start(&self) -> usize {
        if self.is_sd() { 4 } else { 16 }
    }

    /// Where a line's SAV starts.
    pub fn sav_start(&self) -> usize {
        self.active_start() - if self.is_sd() { 4 } else { 8 }
    }

    /// Where a line's active words start.
    pub fn active_start(&self) -> usize {
        self.line_words() - self.width() * 2
    }

    /// The lines in the order in which they are sent.
    pub fn line_numbers(&self) -> impl Iterator<Item = usize> + use<> {
        let first = if self.lines == 525 { 4 } else { 1 };
        (first..=self.lines).chain(1..first)
    }

    /// The F bit of a line.
    pub fn is_second_field(&self, line: usize) -> bool {
        match (self.lines, self.scan) {
            (_, Scan::Progressive) => false,
            (525, _) => !(4..266).contains(&line),
            (625, _) => line >= 313,
            _ => line >= 564,
        }
    }

    /// The V bit of a line.
    pub fn is_blanking(&self, line: usize) -> bool {
        !matches!(
            (self.lines, self.scan, line),
            (525, _, 20..=263 | 283..=525)
                | (625, _, 23..=310 | 336..=623)
                | (750, _, 26..=745)
                | (1125, Scan::Progressive, 42..=1121)
                | (1125, Scan::Interlaced | Scan::Segmented, 21..=560 | 584..=1123)
        )
    }

    /// The row of the picture that a line carries. In 525, line 20 has none, and the top row is
    /// the second field's, as a capture card holds it.
    pub fn row(&self, line: usize) -> Option<usize> {
        if self.is_blanking(line) {
            return None;
        }

        let (top, next) = match (self.lines, self.scan) {
            (750, _) => return Some(line - 26),
            (_, Scan::Progressive) => return Some(line - 42),
            (525, _) => (283, 21),
            (625, _) => (23, 336),
            _ => (21, 584),
        };
        if self.is_second_field(line) == self.is_second_field(top) {
            Some((line - top) * 2)
        } else {
            Some(line.checked_sub(next)? * 2 + 1)
        }
    }

    /// The switching line of each field.
    pub fn switching_lines(&self) -> &'static [usize] {
        match (self.lines, self.scan) {
            (525, _) => &[10, 273],
            (625, _) => &[6, 319],
            (_, Scan::Progressive) => &[7],
            _ => &[7, 569],
        }
    }

    /// Whether a line comes `distance` lines after a switching line.
    pub fn follows_switching(&self, line: usize, distance: usize) -> bool {
        let is_before = |switching: &usize| switching + distance == line;
        self.switching_lines().iter().any(is_before)
    }

    /// The frames of a second, rounded up.
    fn nominal_rate(&self) -> i64 {
        (self.frames + self.seconds - 1) / self.seconds
    }

    /// FRAME of the payload header.
    pub fn frame_code(&self) -> u8 {
        match (self.lines, self.scan) {
            (525, _) => 0x10,
            (625, _) => 0x11,
            (750, _) => 0x30,
            (_, Scan::Interlaced) => 0x20,
            (_, Scan::Progressive) => 0x21,
            (_, Scan::Segmented) => 0x22,
        }
    }

    /// FRATE of the payload header.
    pub fn rate_code(&self) -> u8 {
        let whole = match self.nominal_rate() {
            60 => 0x10,
            50 => 0x12,
            48 => 0x14,
            30 => 0x16,
            25 => 0x18,
            _ => 0x1A,
        };
        whole + u8::from(self.seconds == 1001)
    }

    /// The four bytes of ST 352, for 4:2:2 at 10 bits with the usual colours.
    pub fn payload_id(&self) -> [u8; 4] {
        let standard = match self.lines {
            525 | 625 => 0x81,
            750 => 0x84,
            _ if self.is_3g() => 0x89,
            _ => 0x85,
        };
        let scan = match self.scan {
            Scan::Progressive => 0xC0,
            Scan::Segmented => 0x40,
            Scan::Interlaced => 0,
        };
        let rate = match (self.nominal_rate(), self.seconds) {
            (24, 1001) => 2,
            (24, _) => 3,
            (48, 1001) => 4,
            (25, _) => 5,
            (30, 1001) => 6,
            (30, _) => 7,
            (48, _) => 8,
            (50, _) => 9,
            (_, 1001) => 10,
            _ => 11,
        };
        [standard, scan | rate, 0, 1]
    }

    /// The samples from the first EAV to the frame's alignment point (ST 2022-8).
    pub fn alignment_samples(&self) -> usize {
        match self.lines {
            525 => 16,
            625 => 12,
            750 => self.samples - 1540,
            _ => self.samples - 2112,
        }
    }

    /// The most audio packets of one group that a line of HD holds.
    pub fn most_audio_packets(&self) -> usize {
        self.audio_samples(0).div_ceil(self.lines).max(2)
    }

    /// Whether so many channels leave room for the extended packets of SD, or need none.
    pub fn has_room_for_24_bits(&self, channels: usize) -> bool {
        self.lines != 525 || channels <= 12
    }

    /// The samples of 48 kHz audio in one channel of frame `number`.
    pub fn audio_samples(&self, number: usize) -> usize {
        let before = |number: usize| number as i64 * 48_000 * self.seconds / self.frames;
        (before(number + 1) - before(number)) as usize
    }
}
