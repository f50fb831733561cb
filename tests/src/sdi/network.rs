//! Ethernet frames and capture files for the model's packets.

use crate::captures::{SECOND, records};
use grainline_net::port::Packet;
use grainline_proto::media::TaiTime;
use std::net::{Ipv4Addr, SocketAddrV4};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
/// Where the media goes.
pub const MEDIA: SocketAddrV4 = SocketAddrV4::new(GROUP, 5004);
/// Where the FEC of the columns goes.
pub const COLUMNS: SocketAddrV4 = SocketAddrV4::new(GROUP, 5006);
/// Where the FEC of the rows goes.
pub const ROWS: SocketAddrV4 = SocketAddrV4::new(GROUP, 5008);

/// Wraps a UDP payload for a multicast group.
pub fn datagram(to: SocketAddrV4, time: TaiTime, payload: &[u8]) -> Packet {
    let group = to.ip().octets();
    let mut ip = [
        &[0x45, 0][..],
        &(payload.len() as u16 + 28).to_be_bytes(),
        &[0, 0, 0x40, 0, 64, 17, 0, 0, 192, 0, 2, 1],
        &group,
    ]
    .concat();
    let sum: u32 = ip
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
        .sum();
    ip[10..12].copy_from_slice(&(!(sum % 0xFFFF) as u16).to_be_bytes());

    let ethernet = [
        &[1, 0, 0x5E, group[1] & 0x7F, group[2], group[3]][..],
        &[2, 0, 0, 0, 0, 1, 0x08, 0x00],
        &ip,
        &to.port().to_be_bytes(),
        &to.port().to_be_bytes(),
        &(payload.len() as u16 + 8).to_be_bytes(),
        &[0, 0],
        payload,
    ];
    Packet {
        time,
        ethernet: ethernet.concat(),
    }
}

/// Where a packet goes.
pub fn destination(packet: &Packet) -> SocketAddrV4 {
    let bytes = &packet.ethernet;
    let ip = Ipv4Addr::new(bytes[30], bytes[31], bytes[32], bytes[33]);
    SocketAddrV4::new(ip, u16::from_be_bytes([bytes[36], bytes[37]]))
}

/// Picks out the packets that go to one address.
pub fn only_to(address: SocketAddrV4, packets: &[Packet]) -> Vec<Packet> {
    let is_wanted = |packet: &&Packet| destination(packet) == address;
    packets.iter().filter(is_wanted).cloned().collect()
}

/// Returns a packet whose UDP payload has been changed.
pub fn edited(packet: &Packet, edit: impl FnOnce(&mut Vec<u8>)) -> Packet {
    let mut payload = packet.payload().to_vec();
    edit(&mut payload);
    datagram(destination(packet), packet.time, &payload)
}

/// Reads a little-endian capture, whose stamps are in microseconds or nanoseconds.
pub fn read_capture(mut file: Vec<u8>) -> Vec<Packet> {
    let is_coarse = file[..4] == 0xA1B2_C3D4_u32.to_le_bytes();
    file[..4].copy_from_slice(&0xA1B2_3C4D_u32.to_le_bytes());

    let mut packets = Vec::new();
    for record in records(&file) {
        let fraction = record.time % SECOND;
        let nanos = record.time - fraction + fraction * if is_coarse { 1000 } else { 1 };
        packets.push(Packet {
            time: TaiTime::from_nanos(nanos),
            ethernet: record.data.to_vec(),
        });
    }
    packets
}

/// Makes a capture file with stamps in nanoseconds.
pub fn write_capture(packets: &[Packet]) -> Vec<u8> {
    let mut file = [0xA1B2_3C4D, 0x4_0002, 0, 0, 65_535, 1]
        .map(u32::to_le_bytes)
        .concat();
    for packet in packets {
        let nanos = packet.time.as_nanos();
        let length = packet.ethernet.len() as i64;
        for field in [nanos / SECOND, nanos % SECOND, length, length] {
            file.extend((field as u32).to_le_bytes());
        }
        file.extend_from_slice(&packet.ethernet);
    }
    file
}
