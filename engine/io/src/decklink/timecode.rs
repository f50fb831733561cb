//! Timecode, between the card's form and ours. We carry it in ancillary packets, and the card keeps
//! it apart from them.

use super::abi::{CardTimecode, InputFrame};
use super::com::{Iid, Interface, Status, fetch, fetch_pointer};
use super::constants::timecode::{
    COLOUR_FRAME, DROP_FRAME, FIELD_MARK, RP188_ANY, RP188_LTC, RP188_VITC1, RP188_VITC2, VITC,
    VITC_FIELD_2,
};
use super::object::{Implementation, Object, table};
use grainline_proto::media::{
    AncPacket, Field, Frame, Rate, Scan, Timecode, TimecodeKind, VideoFormat,
};
use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

const KINDS: [TimecodeKind; 3] = [TimecodeKind::Vitc1, TimecodeKind::Vitc2, TimecodeKind::Ltc];
/// A progressive picture has no second field, so all its timecode comes by this line.
const LAST_PROGRESSIVE_LINE: u16 = 10;

/// The card's names for one kind of timecode: in HD, and then in SD.
fn card_names(kind: TimecodeKind) -> &'static [u32] {
    match kind {
        TimecodeKind::Vitc1 => &[RP188_VITC1, VITC],
        TimecodeKind::Vitc2 => &[RP188_VITC2, VITC_FIELD_2],
        TimecodeKind::Ltc => &[RP188_LTC],
    }
}

/// An ancillary packet for each timecode that the card has captured with a frame.
pub fn captured_packets(frame: &InputFrame, format: &VideoFormat) -> Vec<AncPacket> {
    let mut packets = Vec::new();
    for kind in KINDS {
        let found = card_names(kind)
            .iter()
            .find_map(|&name| fetch_pointer(|timecode| frame.timecode(name, timecode)));
        let Some(timecode) = found else {
            continue;
        };

        let mut packet = AncPacket::of_timecode(read(&timecode, format.rate), kind);
        if format.scan == Scan::Progressive {
            packet.field = Field::None;
            packet.line = packet.line.min(LAST_PROGRESSIVE_LINE);
        }
        packets.push(packet);
    }
    packets
}

fn read(timecode: &CardTimecode, rate: Rate) -> Timecode {
    let mut parts = [0; 4];
    let [hours, minutes, seconds, frames] = &mut parts;
    timecode.parts(hours, minutes, seconds, frames);
    let flags = timecode.flags();

    Timecode::new(parts, flags & DROP_FRAME != 0)
        .with_user_bits(fetch(|bits| timecode.user_bits(bits)).unwrap_or(0))
        .with_field_flag(rate, flags & FIELD_MARK != 0)
        .with_colour_frame(flags & COLOUR_FRAME != 0)
}

/// The timecode to play when the card asks a frame for the one called `name`.
///
/// A frame that has timecode packets plays just those. In one that has none, the frame's own
/// timecode is played as VITC1.
pub fn to_play(frame: &Frame, name: u32) -> Option<Timecode> {
    if name == RP188_ANY {
        return frame.timecode;
    }
    let kind = KINDS
        .into_iter()
        .find(|&kind| card_names(kind).contains(&name))?;

    let packets = match &frame.ancillary {
        Some(ancillary) => &ancillary.packets[..],
        None => &[],
    };
    if packets.iter().any(AncPacket::is_timecode) {
        packets
            .iter()
            .find(|packet| packet.is_timecode() && packet.timecode_kind() == Some(kind))?
            .timecode()
    } else if kind == TimecodeKind::Vitc1 {
        frame.timecode
    } else {
        None
    }
}

/// A timecode as an object that the driver can read.
pub struct OutputTimecode {
    /// The timecode that is played.
    pub timecode: Timecode,
    /// The frame rate, which decides which bit is the field flag.
    pub rate: Rate,
}

/// Where the driver wants one part of a timecode, if it wants that part.
type Part<'a> = Option<&'a mut MaybeUninit<u8>>;

impl OutputTimecode {
    /// Hours, minutes, seconds and frames, each as a byte of binary-coded decimal.
    extern "C" fn decimal(this: &Object<Self>) -> u32 {
        let to_decimal = |part: u8| ((part / 10) << 4) | (part % 10);
        u32::from_be_bytes(this.timecode.parts().map(to_decimal))
    }

    extern "C" fn parts(
        this: &Object<Self>,
        hours: Part,
        minutes: Part,
        seconds: Part,
        frames: Part,
    ) -> Status {
        let outs = [hours, minutes, seconds, frames];
        for (out, part) in outs.into_iter().zip(this.timecode.parts()) {
            if let Some(out) = out {
                out.write(part);
            }
        }
        Status::OK
    }

    extern "C" fn text(this: &Object<Self>, text: &mut MaybeUninit<*mut c_char>) -> Status {
        let ours = CString::new(this.timecode.to_string()).unwrap_or_default();
        // SAFETY: the string is terminated. The caller frees the copy.
        text.write(unsafe { libc::strdup(ours.as_ptr()) });
        Status::OK
    }

    extern "C" fn flags(this: &Object<Self>) -> u32 {
        let mut flags = 0;
        if this.timecode.drop_frame() {
            flags |= DROP_FRAME;
        }
        if this.timecode.field_flag(this.rate) {
            flags |= FIELD_MARK;
        }
        if this.timecode.colour_frame() {
            flags |= COLOUR_FRAME;
        }
        flags
    }

    extern "C" fn user_bits(this: &Object<Self>, bits: &mut MaybeUninit<u32>) -> Status {
        bits.write(this.timecode.user_bits());
        Status::OK
    }
}

impl Implementation for OutputTimecode {
    const ID: Iid = CardTimecode::ID;
    const TABLE: &'static [*const ()] = table![
        Self::decimal,
        Self::parts,
        Self::text,
        Self::flags,
        Self::user_bits
    ];
}
