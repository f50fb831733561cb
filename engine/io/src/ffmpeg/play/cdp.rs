//! Caption data as the caption distribution packets of ST 334-2, one for each frame.

use grainline_proto::media::{AncPacket, Rate};
use std::collections::VecDeque;

const DID: u8 = 0x61;
const SDID: u8 = 0x01;
const LINE: u16 = 10;

const IDENTIFIER: [u8; 2] = [0x96, 0x69];
/// Caption data is present, and the service is active. The lowest bit is reserved.
const FLAGS: u8 = 0x43;
const DATA_SECTION: u8 = 0x72;
const FOOTER: u8 = 0x74;
/// The bytes of a packet apart from its triplets.
const OVERHEAD: usize = 13;

/// The first byte of a triplet is five marker bits, this flag, and two bits of type.
const VALID: u8 = 0x04;
const MARKER: u8 = 0xf8;
const DTVCC_PADDING: Triplet = [0xfa, 0, 0];
/// Triplets go out at 600 a second, whatever the frame rate.
const TRIPLETS_A_SECOND: u32 = 600;
/// The frame rates that a packet can state, from code 1 on.
const RATES: [&str; 8] = ["23.98", "24", "25", "29.97", "30", "50", "59.94", "60"];

/// One `cc_data` construct of CTA-708: a type, and two bytes.
pub type Triplet = [u8; 3];

/// Takes caption data at the pace of one frame rate, and gives it out at that of another.
#[derive(Clone)]
pub struct CdpWriter {
    rate: Rate,
    rate_code: u8,
    /// The CTA-608 data of each field that waits to go out.
    fields: [VecDeque<Triplet>; 2],
    /// The CTA-708 data that waits to go out.
    dtvcc: VecDeque<Triplet>,
    sequence: u16,
}

impl CdpWriter {
    /// A writer for this frame rate, if packets can state it.
    pub fn new(rate: Rate) -> Option<Self> {
        let index = RATES.iter().position(|name| name.parse() == Ok(rate))?;
        Some(Self {
            rate,
            rate_code: index as u8 + 1,
            fields: Default::default(),
            dtvcc: VecDeque::new(),
            sequence: 0,
        })
    }

    /// Queues a triplet, unless it is only padding.
    pub fn push(&mut self, triplet: Triplet) {
        let [head, first, second] = triplet;
        if head & VALID == 0 {
            return;
        }

        let triplet = [head | MARKER, first, second];
        match self.fields.get_mut(usize::from(head & 3)) {
            Some(_) if (first | second) & 0x7f == 0 => {}
            Some(field) => field.push_back(triplet),
            None => self.dtvcc.push_back(triplet),
        }
    }

    /// The fields whose CTA-608 data the next frame carries. Each field has 30 pairs a second.
    fn next_fields(&self) -> &'static [usize] {
        let is_even = self.sequence.is_multiple_of(2);
        let is_behind = |field: usize| self.fields[field].len() > 1;
        match self.rate.nominal() {
            50.. if is_even => &[0],
            50.. => &[1],
            ..30 if is_behind(0) => &[0, 1, 0],
            ..30 if is_behind(1) => &[1, 0, 1],
            _ => &[0, 1],
        }
    }

    /// The next frame's packet.
    pub fn packet(&mut self) -> AncPacket {
        let count = (TRIPLETS_A_SECOND / self.rate.nominal()) as usize;
        let mut triplets = Vec::new();
        for &field in self.next_fields() {
            let nothing = [MARKER | VALID | field as u8, 0x80, 0x80];
            triplets.push(self.fields[field].pop_front().unwrap_or(nothing));
        }
        triplets.resize_with(count, || self.dtvcc.pop_front().unwrap_or(DTVCC_PADDING));

        let sequence = self.sequence.to_be_bytes();
        self.sequence = self.sequence.wrapping_add(1);

        let mut data = IDENTIFIER.to_vec();
        data.extend([
            (OVERHEAD + 3 * count) as u8,
            self.rate_code << 4 | 0x0f,
            FLAGS,
        ]);
        data.extend(sequence);
        data.extend([DATA_SECTION, 0xe0 | count as u8]);
        data.extend(triplets.as_flattened());
        data.push(FOOTER);
        data.extend(sequence);
        // All the bytes of a packet add up to zero.
        data.push(data.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte)));
        AncPacket::new(DID, SDID, LINE, &data)
    }
}
