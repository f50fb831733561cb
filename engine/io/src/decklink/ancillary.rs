//! Ancillary packets, between the card's form and ours. The card adds and removes parity and
//! checksums itself.

use super::abi::{CardPacket, InputFrame, Packets};
use super::com::{Address, Iid, Interface, Status, fetch, fetch_pointer};
use super::constants::{PACKET_AS_BYTES, VANC};
use super::object::{Implementation, Object, Ours, Table, table};
use super::timecode;
use grainline_proto::media::{AncPacket, Ancillary, Field, Scan, VideoFormat};
use std::mem::MaybeUninit;
use std::ptr::NonNull;

/// From this one up, RFC 8331's line numbers do not name one line.
const FIRST_UNSPECIFIC_LINE: u16 = 0x7fd;
/// The line number that lets the card choose a line.
const CARD_ANY_LINE: u32 = 0;

/// Adds a captured frame's packets to `ancillary`, and returns how many found no room there.
///
/// If none of them holds timecode, packets are made of the timecode that the card keeps apart.
pub fn read(frame: &InputFrame, format: &VideoFormat, ancillary: &mut Ancillary) -> u64 {
    let mut packets = Vec::new();
    if let Some(all) = frame.query::<Packets>()
        && let Some(iterator) = fetch_pointer(|iterator| all.iterator(iterator))
    {
        while let Some(packet) = fetch_pointer(|packet| iterator.next(packet)) {
            packets.extend(read_packet(&packet, format));
        }
    }
    if !packets.iter().any(AncPacket::is_timecode) {
        packets.extend(timecode::captured_packets(frame, format));
    }

    let mut dropped = 0;
    for packet in packets {
        if !ancillary.add(packet) {
            dropped += 1;
        }
    }
    dropped
}

fn read_packet(packet: &CardPacket, format: &VideoFormat) -> Option<AncPacket> {
    let mut size = 0;
    let bytes = match fetch(|address| packet.bytes(PACKET_AS_BYTES, address, &mut size))? {
        // SAFETY: the driver's packet holds that many bytes for as long as we hold it.
        Some(address) => unsafe { std::slice::from_raw_parts(address.as_ptr(), size as usize) },
        None => &[],
    };

    let line = packet.line().min(FIRST_UNSPECIFIC_LINE.into()) as u16;
    Some(AncPacket {
        field: field_of(line, format),
        stream: match packet.stream() {
            0 => None,
            stream => Some(stream),
        },
        ..AncPacket::new(packet.did(), packet.sdid(), line, bytes)
    })
}

/// The field that an SDI line lies in.
fn field_of(line: u16, format: &VideoFormat) -> Field {
    // These are the systems of 525, 625 and 1125 lines.
    let second_field_start = match format.height {
        ..=487 => 266,
        576 => 313,
        _ => 564,
    };

    if format.scan == Scan::Progressive {
        Field::None
    } else if line < second_field_start {
        Field::First
    } else {
        Field::Second
    }
}

/// Gives the card a frame's packets other than timecode, and returns how many were left out.
///
/// A damaged packet is left out, since the card would give it a good checksum. All are left out if
/// there is no `destination`.
pub fn attach(ancillary: &Ancillary, destination: Option<&Packets>) -> u64 {
    let mut dropped = 0;
    for packet in &ancillary.packets {
        if packet.is_timecode() {
            continue;
        }
        let attached = packet.parity_ok()
            && packet.checksum_ok()
            && destination.is_some_and(|packets| attach_packet(packet, packets));
        if !attached {
            dropped += 1;
        }
    }
    dropped
}

fn attach_packet(packet: &AncPacket, destination: &Packets) -> bool {
    let object = Ours::new(OutputPacket {
        packet: packet.clone(),
        user_data: packet.data().collect(),
    });
    destination.attach(object.lend()).is_ok()
}

/// An ancillary packet as an object that the driver can read.
struct OutputPacket {
    packet: AncPacket,
    user_data: Vec<u8>,
}

impl OutputPacket {
    extern "C" fn bytes(
        this: &Object<Self>,
        format: u32,
        bytes: Option<&mut MaybeUninit<Address>>,
        size: Option<&mut MaybeUninit<u32>>,
    ) -> Status {
        if format != PACKET_AS_BYTES {
            return Status::NOT_IMPLEMENTED;
        }
        if let Some(bytes) = bytes {
            bytes.write(NonNull::new(this.user_data.as_ptr().cast_mut()));
        }
        if let Some(size) = size {
            size.write(this.user_data.len() as u32);
        }
        Status::OK
    }

    extern "C" fn did(this: &Object<Self>) -> u8 {
        this.packet.did()
    }

    extern "C" fn sdid(this: &Object<Self>) -> u8 {
        this.packet.sdid()
    }

    extern "C" fn line(this: &Object<Self>) -> u32 {
        match this.packet.line {
            FIRST_UNSPECIFIC_LINE.. => CARD_ANY_LINE,
            line => line.into(),
        }
    }

    extern "C" fn stream(this: &Object<Self>) -> u8 {
        this.packet.stream.unwrap_or(0)
    }

    /// Drivers from 15.3 on ask this. Older ones have a destructor here, which they never call.
    extern "C" fn data_space(_: &Object<Self>) -> u32 {
        VANC
    }
}

impl Implementation for OutputPacket {
    fn id() -> Iid {
        CardPacket::id()
    }

    fn table() -> Table {
        table![
            Self::bytes,
            Self::did,
            Self::sdid,
            Self::line,
            Self::stream,
            Self::data_space
        ]
    }
}
