//! What a video flow has besides pictures when it is a whole SDI signal (ST 2022-6), and the shape
//! of its error correction (ST 2022-5).

use crate::media::AudioFormat;
use crate::sdi::Raster;
use crate::{Error, Result, refuse};
use std::fmt;
use std::net::SocketAddrV4;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// What is embedded in an SDI signal, and how it is protected. No SDP states any of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sdi {
    /// The format of the audio that is embedded or taken out, if any is.
    pub audio: Option<AudioFormat>,
    /// Whether ancillary data is.
    pub ancillary: bool,
    /// The matrix that a sender protects it with. A receiver learns that from the packets.
    pub fec: Option<Matrix>,
    /// Which link it is, from 0 to 3, of a picture that a sender has divided by interleaving.
    pub quad_link: Option<u8>,
}

/// One of the two streams of FEC packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RepairStream {
    /// A packet for each column, which repairs a burst of up to a row.
    Columns,
    /// A packet for each row, which repairs what two losses in one column leave.
    Rows,
}

impl RepairStream {
    /// Both streams, in the order of their ports.
    pub const ALL: [Self; 2] = [Self::Columns, Self::Rows];
    /// The RTP payload type that is customary.
    pub const PAYLOAD_TYPE: u8 = 99;

    /// How far above the media's UDP port it goes.
    pub fn port_offset(self) -> u16 {
        match self {
            Self::Columns => 2,
            Self::Rows => 4,
        }
    }

    /// Where it goes if the media goes to `media`, or `None` if there is no such port.
    pub fn beside(self, media: SocketAddrV4) -> Option<SocketAddrV4> {
        let port = media.port().checked_add(self.port_offset())?;
        Some(SocketAddrV4::new(*media.ip(), port))
    }
}

/// The packets that are protected together, laid out row by row. It is written `LxD[+rows]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Matrix {
    /// L: the packets in a row.
    pub columns: u16,
    /// D: the packets in a column.
    pub rows: u16,
    /// Whether each row has an FEC packet, as each column has.
    pub protects_rows: bool,
}

impl Matrix {
    /// The most packets that a matrix has in any raster (ST 2022-6 §7.1).
    pub const MAX_PACKETS: usize = 6000;

    const COLUMNS: RangeInclusive<u16> = 1..=1020;
    const ROWS: RangeInclusive<u16> = 4..=255;
    const MIN_COLUMNS_WITH_ROWS: u16 = 4;

    /// Returns the media packets in it.
    pub fn packets(self) -> usize {
        usize::from(self.columns) * usize::from(self.rows)
    }

    /// Returns the streams that it is sent as.
    pub fn streams(self) -> &'static [RepairStream] {
        &RepairStream::ALL[..1 + usize::from(self.protects_rows)]
    }

    /// Returns the FEC packets that go with each media packet.
    pub fn overhead(self) -> f64 {
        let of_rows = if self.protects_rows { self.rows } else { 0 };
        f64::from(self.columns + of_rows) / self.packets() as f64
    }

    /// Returns the most packets that a matrix may have in this raster.
    pub fn most_packets(raster: &Raster) -> usize {
        if raster.is_sd() {
            Self::MAX_PACKETS / 4
        } else if raster.is_3g() {
            Self::MAX_PACKETS
        } else {
            Self::MAX_PACKETS / 2
        }
    }

    /// Refuses a matrix that is too large for a raster.
    pub fn check(self, raster: &Raster) -> Result<()> {
        let most = Self::most_packets(raster);
        if self.packets() > most {
            refuse!(
                "`fec` is {self}, which is {} packets, and ST 2022-6 allows {most} for {}; choose a \
                 smaller matrix",
                self.packets(),
                raster.format().name()
            );
        }
        Ok(())
    }
}

impl FromStr for Matrix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut text = text.to_lowercase().replace('×', "x");
        text.retain(|letter| !letter.is_whitespace());
        let size = text.strip_suffix("+rows");

        let sides = size.unwrap_or(&text).split_once('x');
        let matrix = sides.and_then(|(columns, rows)| {
            Some(Self {
                columns: columns.parse().ok()?,
                rows: rows.parse().ok()?,
                protects_rows: size.is_some(),
            })
        });
        let Some(matrix) = matrix else {
            refuse!("it must be LxD or LxD+rows, for L columns and D rows, such as 10x10+rows");
        };

        if !Self::COLUMNS.contains(&matrix.columns) || !Self::ROWS.contains(&matrix.rows) {
            refuse!("it must have 1 to 1020 columns (L), and 4 to 255 rows (D)");
        }
        if matrix.protects_rows && matrix.columns < Self::MIN_COLUMNS_WITH_ROWS {
            refuse!("with +rows it must have at least 4 columns (L)");
        }
        if matrix.packets() > Self::MAX_PACKETS {
            refuse!("L times D must be at most 1500 for SD, 3000 for HD and 6000 for 3G");
        }
        Ok(matrix)
    }
}

impl fmt::Display for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let rows = if self.protects_rows { "+rows" } else { "" };
        write!(f, "{}x{}{rows}", self.columns, self.rows)
    }
}
