//! Ancillary data (ST 2110-40): each field's data goes at its start, under the video's timestamp.
//!
//! One RTP packet holds as many ANC packets as fit, and the marker ends the field (RFC 8331 §2).

use super::packer::{Packer, ReadyPacket};
use crate::media::{AncPacket, Ancillary, Field, Frame, Rate, Scan, Shared, VIDEO_CLOCK};
use crate::wire::{STANDARD_UDP, Scatter, extension, rfc8331, rtp, udp};

/// The largest RTP payload, which always leaves room for a header extension.
const MAX_PAYLOAD: usize = STANDARD_UDP - udp::UDP_HEADER - rtp::HEADER - extension::MAX_BYTES;

/// Cuts each frame's ANC packets into RFC 8331 payloads.
pub struct AncillaryPacker {
    frame_rate: Rate,
    scan: Scan,

    /// The current frame's ancillary data.
    data: Option<Shared<Ancillary>>,
    /// The current frame's slot.
    slot: i64,
    /// The field being sent, which is [`Field::None`] in progressive video.
    field: Field,
    /// The ANC packets of that field that have been sent.
    anc_sent: usize,
    /// The ANC packets that the ready RTP packet holds.
    anc_ready: usize,
    ready: Option<ReadyPacket>,
}

impl AncillaryPacker {
    /// Makes a packer for frames at `frame_rate`. `scan` is the video's, if there is video.
    pub fn new(frame_rate: Rate, scan: Option<Scan>) -> Self {
        Self {
            frame_rate,
            scan: scan.unwrap_or(Scan::Progressive),
            data: None,
            slot: 0,
            field: Field::None,
            anc_sent: 0,
            anc_ready: 0,
            ready: None,
        }
    }

    /// Returns the ANC packets of the current field that are yet to be sent.
    fn unsent(&self) -> impl Iterator<Item = &AncPacket> {
        // An ANC packet that names no field goes with the first.
        let is_in_field = |packet: &&AncPacket| match self.field {
            Field::None => true,
            Field::First => packet.field != Field::Second,
            Field::Second => packet.field == Field::Second,
        };
        self.data
            .iter()
            .flat_map(|data| &data.packets)
            .filter(is_in_field)
            .skip(self.anc_sent)
    }

    /// Describes the field's next RTP packet.
    ///
    /// A field with nothing in it still gets a marked, empty packet (ST 2110-40 §5.5).
    fn prepare(&mut self) -> Option<ReadyPacket> {
        let mut count = 0;
        let mut payload_bytes = rfc8331::HEADER;
        let mut ends_field = true;
        for packet in self.unsent() {
            let bytes = rfc8331::packet_bytes(packet.words.len());
            if payload_bytes + bytes > MAX_PAYLOAD {
                ends_field = false;
                break;
            }
            count += 1;
            payload_bytes += bytes;
        }

        let field_rate = self.frame_rate.doubled();
        let first_field = 2 * self.slot;
        let this_field = first_field + i64::from(self.field == Field::Second);
        // The two segments of PsF leave half a frame apart, but share one timestamp.
        let stamped_field = if self.scan == Scan::Interlaced {
            this_field
        } else {
            first_field
        };

        self.anc_ready = count;
        self.ready = Some(ReadyPacket {
            due: field_rate.time_of(this_field),
            payload_bytes,
            timestamp: field_rate.ticks_at(stamped_field, VIDEO_CLOCK) as u32,
            marker: ends_field,
            ends_frame: ends_field && self.field != Field::First,
        });
        self.ready
    }
}

impl Packer for AncillaryPacker {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<ReadyPacket> {
        self.data = frame.ancillary;
        self.slot = slot;
        self.field = if self.scan == Scan::Progressive {
            Field::None
        } else {
            Field::First
        };
        self.anc_sent = 0;
        self.prepare()
    }

    fn write(
        &mut self,
        _: &rtp::Header,
        sequence_high: u16,
        out: &mut Scatter,
    ) -> Option<ReadyPacket> {
        let ready = self.ready?;
        let packets = self.unsent().take(self.anc_ready);
        let payload = out.take(ready.payload_bytes);
        rfc8331::write(sequence_high, self.field, packets, payload);
        self.anc_sent += self.anc_ready;

        if ready.ends_frame {
            self.data = None;
            return None;
        }
        if ready.marker {
            self.field = Field::Second;
            self.anc_sent = 0;
        }
        self.prepare()
    }
}
