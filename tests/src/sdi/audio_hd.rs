//! Embedded audio in HD and 3G (ST 299-1): a packet for each sample of each group.

use super::ancillary::{Anc, FLAG, Space};
use super::content::Subframe;
use super::words::with_parity;

/// The DID of each group's data packets.
pub(super) const DATA_DIDS: [u8; 4] = [0xE7, 0xE6, 0xE5, 0xE4];
/// The DID of each group's control packets.
pub(super) const CONTROL_DIDS: [u8; 4] = [0xE3, 0xE2, 0xE1, 0xE0];

/// One sample of four channels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct DataPacket {
    /// From 0 to 3.
    pub group: usize,
    /// DBN.
    pub block_number: u8,
    /// The luma clocks from the start of its line to the sample.
    pub phase: usize,
    /// mpf: it is sent a line later than usual.
    pub is_displaced: bool,
    pub subframes: [Subframe; 4],
}

impl DataPacket {
    pub fn write(&self, line: usize) -> Anc {
        let phase_high = (self.phase >> 8 & 0xF) | (self.phase >> 12) << 5;
        let mut bytes = vec![
            self.phase as u8,
            phase_high as u8 | u8::from(self.is_displaced) << 4,
        ];

        for subframe in &self.subframes {
            let covered = (subframe.sample as u32 & 0xFF_FFFF) << 4 | subframe.flags() << 28;
            let parity = covered.count_ones() & 1;
            let bits = covered | parity << 31 | u32::from(subframe.starts_block) << 3;
            bytes.extend(bits.to_le_bytes());
        }

        let ids = [DATA_DIDS[self.group], self.block_number];
        let header = [FLAG.map(|word| word as u8), [ids[0], ids[1], 24]];
        bytes.extend(error_code(&[header.as_flattened(), &bytes].concat()));
        Anc::of_bytes(line, Space::HorizontalChroma, ids, &bytes)
    }

    /// Reads a packet, if it is audio data. Its parities and its error code must be right.
    pub fn read(packet: &Anc) -> Option<Self> {
        let [did, block_number] = packet.ids();
        let group = DATA_DIDS.iter().position(|&known| known == did)?;
        let bytes = packet.bytes();

        let subframe = |channel: usize| {
            let bits = u32::from_le_bytes(bytes[2 + 4 * channel..][..4].try_into().unwrap());
            Subframe::new(
                bits >> 4,
                bits >> 28,
                channel.is_multiple_of(2) && bits & 8 != 0,
            )
        };
        let [low, high] = [bytes[0], bytes[1]].map(usize::from);
        let read = Self {
            group,
            block_number,
            phase: low | (high & 0xF) << 8 | (high >> 5 & 1) << 12,
            is_displaced: high & 0x10 != 0,
            subframes: [0, 1, 2, 3].map(subframe),
        };

        assert_eq!(*packet, read.write(packet.line), "an audio packet");
        Some(read)
    }
}

/// Divides each bit plane by x⁶ + x⁵ + x³ + x² + x + 1. The remainder's x⁵ comes first.
fn error_code(bytes: &[u8]) -> [u8; 6] {
    let mut register = [0; 6];
    for byte in bytes {
        let [x5, x4, x3, x2, x1, x0] = register;
        let feedback = byte ^ x5;
        register = [
            x4 ^ feedback,
            x3,
            x2 ^ feedback,
            x1 ^ feedback,
            x0 ^ feedback,
            feedback,
        ];
    }
    register
}

/// The control packet of a group of synchronous 48 kHz audio. `active` has a bit for each channel.
pub(super) fn control_packet(line: usize, group: usize, active: u8) -> Anc {
    let mut words = [0x200; 11];
    words[2] = with_parity(active);
    Anc::of_words(
        line,
        Space::HorizontalLuma,
        [CONTROL_DIDS[group], 0],
        &words,
    )
}
