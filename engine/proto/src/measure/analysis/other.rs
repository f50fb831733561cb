//! RTP payloads that are recognised and not measured further: ST 2022-6 and JPEG XS.

/// The bytes of an ST 2022-6 payload header, without its video timestamp and extension.
const SDI_HEADER: usize = 8;
/// The bytes of media in each packet of ST 2022-6.
const SDI_BYTES: usize = 1376;
/// The rate of ST 2022-6's RTP timestamps.
const SDI_TICKS: f64 = 27e6;

/// The rate of JPEG XS's RTP timestamps.
const JPEG_XS_TICKS: f64 = 90e3;
/// The bit of the RFC 9134 payload header that is set in the last packet of a unit.
const JPEG_XS_LAST: u32 = 1 << 29;
/// The bits of that header that count the packets of a unit.
const JPEG_XS_COUNTER: u32 = 0x7ff;
/// The marker that starts a JPEG XS codestream.
const JPEG_XS_START: [u8; 2] = [0xff, 0x10];

/// A payload format that was recognised.
pub(super) struct Recognised {
    pub name: String,
    /// The rate of its RTP timestamps.
    pub ticks_per_second: f64,
}

/// Counts how many of a flow's RTP payloads look like each format.
#[derive(Default)]
pub(super) struct Signs {
    packets: u64,
    /// The payloads that have the header and the length of ST 2022-6.
    sdi_packets: u64,
    /// The format that the last of those named.
    sdi_format: Option<SdiFormat>,
    /// The payloads whose first word counts on from the one before, as that of RFC 9134 does.
    counting_packets: u64,
    last_word: u32,
    /// Whether a payload has begun with JPEG XS's video support box, or its first marker.
    has_jpeg_xs_start: bool,
}

impl Signs {
    /// Takes in the start of a payload that had `length` bytes when it was sent.
    pub fn packet(&mut self, payload: &[u8], length: usize) {
        self.packets += 1;
        let Some(header) = payload.first_chunk::<SDI_HEADER>() else {
            return;
        };

        if let Some(format) = SdiFormat::of_packet(header, length) {
            self.sdi_packets += 1;
            self.sdi_format = Some(format);
        }

        let word = u32::from_be_bytes([header[0], header[1], header[2], header[3]]);
        let counts_on = word.wrapping_sub(self.last_word) & !JPEG_XS_LAST == 1;
        self.counting_packets += u64::from(counts_on);
        self.last_word = word;

        let starts_unit = word & JPEG_XS_COUNTER == 0;
        self.has_jpeg_xs_start |=
            starts_unit && (payload.get(8..12) == Some(b"jpvs") || header[4..6] == JPEG_XS_START);
    }

    /// Names the format, if nine payloads in ten look like ST 2022-6, or half like JPEG XS.
    pub fn recognised(&self) -> Option<Recognised> {
        if let Some(SdiFormat { raster, rate }) = self.sdi_format
            && self.sdi_packets * 10 >= self.packets * 9
        {
            return Some(Recognised {
                name: format!("ST 2022-6, {raster}{rate}"),
                ticks_per_second: SDI_TICKS,
            });
        }

        if self.has_jpeg_xs_start && self.counting_packets * 2 >= self.packets {
            return Some(Recognised {
                name: "JPEG XS (ST 2110-22)".to_owned(),
                ticks_per_second: JPEG_XS_TICKS,
            });
        }
        None
    }
}

/// The two halves of the name of an SDI format, such as `1080i` and `50`.
#[derive(Clone, Copy)]
struct SdiFormat {
    raster: &'static str,
    rate: &'static str,
}

impl SdiFormat {
    /// Reads an ST 2022-6 payload header, if the payload's length is the one that it implies.
    fn of_packet(header: &[u8; SDI_HEADER], length: usize) -> Option<Self> {
        let extension_words = usize::from(header[0] >> 4);
        let names_format = header[0] & 0x08 != 0;
        let clock_code = (u16::from_be_bytes([header[2], header[3]]) >> 5) & 0x0f;
        let timestamp_words = usize::from(clock_code > 0);

        let expected = SDI_HEADER + 4 * (timestamp_words + extension_words) + SDI_BYTES;
        if length != expected || !names_format {
            return None;
        }

        // Each code straddles two bytes.
        let raster_code = header[4] << 4 | header[5] >> 4;
        let rate_code = header[5] << 4 | header[6] >> 4;
        Self::from_codes(raster_code, rate_code)
    }

    fn from_codes(raster_code: u8, rate_code: u8) -> Option<Self> {
        let raster = match raster_code {
            0x10 => "486i",
            0x11 => "576i",
            0x20 => "1080i",
            0x21 => "1080p",
            0x22 => "1080psf",
            0x30 => "720p",
            _ => return None,
        };
        let (frames, fields) = match rate_code {
            0x10 => ("60", "120"),
            0x11 => ("59.94", "119.88"),
            0x12 => ("50", "100"),
            0x16 => ("30", "60"),
            0x17 => ("29.97", "59.94"),
            0x18 => ("25", "50"),
            0x1a => ("24", "48"),
            0x1b => ("23.98", "47.95"),
            _ => return None,
        };

        // An interlaced format is named by its field rate.
        let rate = if raster.ends_with('i') {
            fields
        } else {
            frames
        };
        Some(Self { raster, rate })
    }
}
