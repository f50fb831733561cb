//! Colorimetry, between a frame's metadata and ours.

use super::abi::{InputFrame, Metadata};
use super::com::{Iid, Interface, Status, fetch};
use super::constants::metadata::{
    BT_601, BT_709, BT_2020, COLOUR_SPACE, HAS_HDR, HLG, MASTERING, PQ, SDR, TRANSFER,
};
use super::object::{Implementation, Object, Table, table};
use grainline_proto::media::Colorimetry;
use std::mem::MaybeUninit;

/// The colorimetry that a captured frame states, if it states one that we know.
pub fn captured(frame: &InputFrame) -> Option<Colorimetry> {
    let metadata = frame.query::<Metadata>()?;
    let number = |id| fetch(|value| metadata.number(id, value));

    if frame.flags() & HAS_HDR != 0 {
        match number(TRANSFER) {
            Some(PQ) => return Some(Colorimetry::Bt2100Pq),
            Some(HLG) => return Some(Colorimetry::Bt2100Hlg),
            _ => {}
        }
    }
    match number(COLOUR_SPACE)? as u32 {
        BT_601 => Some(Colorimetry::Bt601),
        BT_709 => Some(Colorimetry::Bt709),
        BT_2020 => Some(Colorimetry::Bt2020),
        _ => None,
    }
}

/// The colorimetry of a frame that is played, as an object that the driver can read.
#[derive(Clone, Copy)]
pub struct OutputMetadata(pub Colorimetry);

impl OutputMetadata {
    /// Whether the frame must be flagged as HDR, without which the driver asks for no transfer.
    pub fn is_hdr(self) -> bool {
        self.transfer() != SDR
    }

    fn transfer(self) -> i64 {
        match self.0 {
            Colorimetry::Bt2100Pq => PQ,
            Colorimetry::Bt2100Hlg => HLG,
            Colorimetry::Bt601 | Colorimetry::Bt709 | Colorimetry::Bt2020 => SDR,
        }
    }

    fn colour_space(self) -> u32 {
        match self.0 {
            Colorimetry::Bt601 => BT_601,
            Colorimetry::Bt709 => BT_709,
            Colorimetry::Bt2020 | Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg => BT_2020,
        }
    }

    extern "C" fn number(this: &Object<Self>, id: u32, value: &mut MaybeUninit<i64>) -> Status {
        match id {
            COLOUR_SPACE => value.write(this.colour_space().into()),
            TRANSFER => value.write(this.transfer()),
            _ => return Status::INVALID_ARGUMENT,
        };
        Status::OK
    }

    extern "C" fn real(this: &Object<Self>, id: u32, value: &mut MaybeUninit<f64>) -> Status {
        match MASTERING.iter().find(|(known, _)| *known == id) {
            Some(&(_, found)) if this.is_hdr() => {
                value.write(found);
                Status::OK
            }
            _ => Status::INVALID_ARGUMENT,
        }
    }

    /// This stands for the methods that give flags, strings and bytes, of which we have none.
    extern "C" fn absent(_: &Object<Self>) -> Status {
        Status::INVALID_ARGUMENT
    }
}

impl Implementation for OutputMetadata {
    fn id() -> Iid {
        Metadata::id()
    }

    fn table() -> Table {
        table![
            Self::number,
            Self::real,
            Self::absent,
            Self::absent,
            Self::absent
        ]
    }
}
