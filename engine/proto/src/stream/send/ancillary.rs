//! Ancillary data (ST 2110-40): each field's packets go at its start, under the video's timestamp.

use super::lane::{self, Next};
use crate::media::{AncPacket, Ancillary, Field, Frame, Rate, Scan, Shared, VIDEO_CLOCK};
use crate::wire::{STANDARD_UDP, Scatter, extension, rfc8331, rtp, udp};

const ROOM: usize = STANDARD_UDP - udp::UDP_HEADER - rtp::HEADER - extension::MAX_BYTES;

pub struct Packer {
    rate: Rate,
    scan: Scan,
    data: Option<Shared<Ancillary>>,
    slot: i64,
    field: Field,
    /// How many of the field's packets have gone, and how many the ready one holds.
    sent: usize,
    count: usize,
    ready: Option<Next>,
}

impl Packer {
    pub fn new(rate: Rate, scan: Option<Scan>) -> Self {
        let scan = scan.unwrap_or(Scan::Progressive);
        Self {
            rate,
            scan,
            data: None,
            slot: 0,
            field: Field::None,
            sent: 0,
            count: 0,
            ready: None,
        }
    }

    fn unsent(&self) -> impl Iterator<Item = &AncPacket> {
        let in_field = |packet: &&AncPacket| {
            self.field == Field::None
                || (packet.field == Field::Second) == (self.field == Field::Second)
        };
        self.data
            .iter()
            .flat_map(|data| &data.packets)
            .filter(in_field)
            .skip(self.sent)
    }

    /// A field with nothing in it still gets a marked, empty packet (ST 2110-40 §5.5).
    fn prepare(&mut self) -> Option<Next> {
        let (mut count, mut payload_bytes, mut marker) = (0, rfc8331::HEADER, true);
        for bytes in self
            .unsent()
            .map(|packet| rfc8331::packet_bytes(packet.words.len()))
        {
            if payload_bytes + bytes > ROOM {
                marker = false;
                break;
            }
            (count, payload_bytes) = (count + 1, payload_bytes + bytes);
        }
        let (fields, index) = (
            self.rate.doubled(),
            2 * self.slot + i64::from(self.field == Field::Second),
        );
        let stamped = if self.scan == Scan::Interlaced {
            index
        } else {
            2 * self.slot
        };
        let timestamp = fields.ticks_at(stamped, VIDEO_CLOCK) as u32;
        let ends_frame = marker && self.field != Field::First;
        self.count = count;
        self.ready = Some(Next {
            due: fields.time_of(index),
            payload_bytes,
            timestamp,
            marker,
            ends_frame,
        });
        self.ready
    }
}

impl lane::Packer for Packer {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<Next> {
        self.field = if self.scan == Scan::Progressive {
            Field::None
        } else {
            Field::First
        };
        (self.data, self.slot, self.sent) = (frame.ancillary, slot, 0);
        self.prepare()
    }

    fn write(&mut self, sequence_high: u16, out: &mut Scatter) -> Option<Next> {
        let ready = self.ready?;
        rfc8331::write(
            sequence_high,
            self.field,
            self.unsent().take(self.count),
            out.take(ready.payload_bytes),
        );
        self.sent += self.count;
        if ready.ends_frame {
            self.data = None;
            return None;
        }
        if ready.marker {
            (self.field, self.sent) = (Field::Second, 0);
        }
        self.prepare()
    }
}
