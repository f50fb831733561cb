//! Ancillary packets and timecode, between the card's forms and ours. The card keeps timecode apart, and adds parity
//! and checksums itself.

use super::abi::{
    Address, CardPacket, CardTimecode, Iid, InputFrame, Interface, Packets, Status, code, fetch,
};
use super::object::{Implementation, Object, Ours, table};
use grainline_proto::media::{
    AncPacket, Ancillary, Field, Rate, Scan, Timecode, TimecodeKind, VideoFormat,
};
use std::mem::MaybeUninit;
use std::{ffi::CString, ffi::c_char, ptr::NonNull};

const BYTES: u32 = code(b"ui08");
const DROP_FRAME: u32 = 1;
const FIELD_MARK: u32 = 2;
const COLOUR_FRAME: u32 = 4;

/// The card's names for each kind of timecode: in HD, and in SD.
const KINDS: [(TimecodeKind, [u32; 2]); 3] = [
    (TimecodeKind::Vitc1, [code(b"rpv1"), code(b"vitc")]),
    (TimecodeKind::Vitc2, [code(b"rp12"), code(b"vit2")]),
    (TimecodeKind::Ltc, [code(b"rplt"); 2]),
];

fn field_of(line: u16, format: &VideoFormat) -> Field {
    let second = match format.height {
        ..=487 => 266,
        576 => 313,
        _ => 564,
    };
    match format.scan {
        Scan::Progressive => Field::None,
        _ if line >= second => Field::Second,
        _ => Field::First,
    }
}

/// Returns how many packets found no room.
pub fn read(frame: &InputFrame, format: &VideoFormat, data: &mut Ancillary) -> u64 {
    let iterator = frame
        .query::<Packets>()
        .and_then(|packets| fetch(|iterator| packets.iterator(iterator))?);
    let next = || {
        fetch(|packet| {
            iterator
                .as_ref()
                .map_or(Status::FALSE, |iterator| iterator.next(packet))
        })?
    };
    let mut packets: Vec<_> = std::iter::from_fn(next)
        .filter_map(|packet| read_packet(&packet, format))
        .collect();
    if !packets.iter().any(AncPacket::is_timecode) {
        for (kind, names) in KINDS {
            let found = names
                .iter()
                .find_map(|&name| fetch(|timecode| frame.timecode(name, timecode))?);
            let mut packet = found.map(|timecode| {
                AncPacket::of_timecode(read_timecode(&timecode, format.rate), kind)
            });
            if let Some(packet) = packet.as_mut().filter(|_| format.scan == Scan::Progressive) {
                (packet.field, packet.line) = (Field::None, packet.line.min(10));
            }
            packets.extend(packet);
        }
    }
    packets
        .into_iter()
        .map(|packet| u64::from(!data.add(packet)))
        .sum()
}

fn read_packet(packet: &CardPacket, format: &VideoFormat) -> Option<AncPacket> {
    let mut size = 0;
    let address = fetch(|address| packet.bytes(BYTES, address, &mut size))?;
    // SAFETY: the driver's packet holds that many bytes for as long as we hold it.
    let bytes = address.map_or(&[][..], |address| unsafe {
        std::slice::from_raw_parts(address.as_ptr(), size as usize)
    });
    let (line, stream) = (
        packet.line().min(0x7fd) as u16,
        Some(packet.stream()).filter(|&stream| stream > 0),
    );
    Some(AncPacket {
        field: field_of(line, format),
        stream,
        ..AncPacket::new(packet.did(), packet.sdid(), line, bytes)
    })
}

fn read_timecode(timecode: &CardTimecode, rate: Rate) -> Timecode {
    let (mut parts, flags) = ([0; 4], timecode.flags());
    let [hours, minutes, seconds, frames] = &mut parts;
    timecode.parts(hours, minutes, seconds, frames);
    Timecode::new(parts, flags & DROP_FRAME != 0)
        .with_user_bits(fetch(|bits| timecode.user_bits(bits)).unwrap_or(0))
        .with_field_flag(rate, flags & FIELD_MARK != 0)
        .with_colour_frame(flags & COLOUR_FRAME != 0)
}

/// The frame's timecode of the kind that the card asks for.
pub fn timecode_for(
    name: u32,
    data: Option<&Ancillary>,
    other: Option<Timecode>,
) -> Option<Timecode> {
    let mut packets = data
        .iter()
        .flat_map(|data| &data.packets)
        .filter(|packet| packet.is_timecode())
        .peekable();
    match KINDS.iter().find(|kind| kind.1.contains(&name)) {
        Some(&(kind, _)) if packets.peek().is_some() => packets
            .find(|packet| packet.timecode_kind() == Some(kind))?
            .timecode(),
        Some((TimecodeKind::Vitc1, _)) => other,
        _ => other.filter(|_| name == code(b"rp18")),
    }
}

pub struct OutputTimecode(pub Timecode, pub Rate);

impl OutputTimecode {
    extern "C" fn decimal(this: &Object<Self>) -> u32 {
        u32::from_be_bytes(this.0.parts().map(|part| ((part / 10) << 4) | (part % 10)))
    }

    extern "C" fn parts(
        this: &Object<Self>,
        hours: Part,
        minutes: Part,
        seconds: Part,
        frames: Part,
    ) -> Status {
        [hours, minutes, seconds, frames]
            .into_iter()
            .zip(this.0.parts())
            .for_each(|(out, part)| _ = out.map(|out| out.write(part)));
        Status::OK
    }

    extern "C" fn text(this: &Object<Self>, text: &mut MaybeUninit<*mut c_char>) -> Status {
        let ours = CString::new(this.0.to_string()).unwrap_or_default();
        // SAFETY: the string is terminated. The caller frees the copy.
        text.write(unsafe { libc::strdup(ours.as_ptr()) });
        Status::OK
    }

    extern "C" fn flags(this: &Object<Self>) -> u32 {
        let flags = [
            (this.0.drop_frame(), DROP_FRAME),
            (this.0.field_flag(this.1), FIELD_MARK),
            (this.0.colour_frame(), COLOUR_FRAME),
        ];
        flags.iter().filter(|flag| flag.0).map(|flag| flag.1).sum()
    }

    extern "C" fn user_bits(this: &Object<Self>, bits: &mut MaybeUninit<u32>) -> Status {
        bits.write(this.0.user_bits());
        Status::OK
    }
}

type Part<'a> = Option<&'a mut MaybeUninit<u8>>;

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

struct OutputPacket(AncPacket, Vec<u8>);

impl OutputPacket {
    extern "C" fn bytes(
        this: &Object<Self>,
        format: u32,
        bytes: Option<&mut MaybeUninit<Address>>,
        size: Option<&mut MaybeUninit<u32>>,
    ) -> Status {
        if format != BYTES {
            return Status::NOT_IMPLEMENTED;
        }
        _ = (
            bytes.map(|out| out.write(NonNull::new(this.1.as_ptr().cast_mut()))),
            size.map(|out| out.write(this.1.len() as u32)),
        );
        Status::OK
    }

    extern "C" fn did(this: &Object<Self>) -> u8 {
        this.0.did()
    }

    extern "C" fn sdid(this: &Object<Self>) -> u8 {
        this.0.sdid()
    }

    /// RFC 8331's highest numbers mean any line, which to the card is 0.
    extern "C" fn line(this: &Object<Self>) -> u32 {
        if this.0.line >= 0x7fd {
            0
        } else {
            this.0.line.into()
        }
    }

    extern "C" fn stream(this: &Object<Self>) -> u8 {
        this.0.stream.unwrap_or(0)
    }
}

impl Implementation for OutputPacket {
    const ID: Iid = CardPacket::ID;
    const TABLE: &'static [*const ()] =
        table![Self::bytes, Self::did, Self::sdid, Self::line, Self::stream];
}

/// Returns how many packets were left out. A damaged one is, since the card would give it a good checksum.
pub fn attach(data: &Ancillary, packets: Option<&Packets>) -> u64 {
    let attached = |packet: &AncPacket| {
        let ours = Ours::new(OutputPacket(packet.clone(), packet.data().collect()));
        packet.parity_ok()
            && packet.checksum_ok()
            && packets.is_some_and(|packets| packets.attach(ours.lend()).is_ok())
    };
    data.packets
        .iter()
        .filter(|packet| !packet.is_timecode() && !attached(packet))
        .count() as u64
}
