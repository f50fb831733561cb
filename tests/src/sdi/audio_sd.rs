//! Embedded audio in SD (ST 272): a packet for each group in a line, with 20 bits a sample, and
//! perhaps an extended packet with the other four.

use super::ancillary::{Anc, Space};
use super::content::Subframe;
use super::words::{nine_bits, with_parity};

/// The DID of each group's data packets.
pub(super) const DATA_DIDS: [u8; 4] = [0xFF, 0xFD, 0xFB, 0xF9];
/// The DID of each group's extended packets.
pub(super) const EXTENDED_DIDS: [u8; 4] = [0xFE, 0xFC, 0xFA, 0xF8];
/// The DID of each group's control packets.
pub(super) const CONTROL_DIDS: [u8; 4] = [0xEF, 0xEE, 0xED, 0xEC];

/// One sample in a packet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Entry {
    /// Its channel within the group, from 0 to 3.
    pub channel: usize,
    pub subframe: Subframe,
}

/// The three words of a sample's top 20 bits.
fn sample_words(Entry { channel, subframe }: Entry) -> [u16; 3] {
    let covered = u32::from(subframe.starts_block)
        | (channel as u32) << 1
        | (subframe.sample as u32 >> 4 & 0xF_FFFF) << 3
        | subframe.flags() << 23;
    let bits = covered | (covered.count_ones() & 1) << 26;
    [bits, bits >> 9, bits >> 18].map(nine_bits)
}

pub(super) fn data_packet(line: usize, group: usize, block_number: u8, entries: &[Entry]) -> Anc {
    let words: Vec<u16> = entries.iter().copied().flat_map(sample_words).collect();
    let ids = [DATA_DIDS[group], block_number];
    Anc::of_words(line, Space::HorizontalLuma, ids, &words)
}

/// Reads the samples of a data packet, whose parities must be right.
pub(super) fn read_data(packet: &Anc) -> Vec<Entry> {
    let entry = |words: &[u16]| {
        let nine = |index: usize| u32::from(words[index] & 0x1FF);
        let bits = nine(0) | nine(1) << 9 | nine(2) << 18;
        let mut entry = Entry {
            channel: bits as usize >> 1 & 3,
            subframe: Subframe::new(bits >> 3 << 4, bits >> 23, bits & 1 != 0),
        };
        assert_eq!(
            words,
            sample_words(entry),
            "a sample on line {}",
            packet.line
        );

        entry.subframe.starts_block &= entry.channel.is_multiple_of(2);
        entry
    };
    packet.user_words().chunks(3).map(entry).collect()
}

/// Each word has the low four bits of a pair of channels, and in bit 8 which pair that is.
pub(super) fn extended_packet(
    line: usize,
    group: usize,
    block_number: u8,
    entries: &[Entry],
) -> Anc {
    let word = |pair: &[Entry]| {
        let [first, second] = [0, 1].map(|index| pair[index].subframe.sample as u32 & 0xF);
        nine_bits(first | second << 4 | (pair[0].channel as u32 / 2) << 8)
    };
    let words: Vec<u16> = entries.chunks(2).map(word).collect();
    let ids = [EXTENDED_DIDS[group], block_number];
    Anc::of_words(line, Space::HorizontalLuma, ids, &words)
}

/// Adds the bits of an extended packet to the samples of the data packet before it.
pub(super) fn read_extended(packet: &Anc, group: usize, entries: &mut [Entry]) {
    for (pair, &word) in entries.chunks_mut(2).zip(packet.user_words()) {
        pair[0].subframe.sample |= i32::from(word & 0xF);
        pair[1].subframe.sample |= i32::from(word >> 4 & 0xF);
    }
    let expected = extended_packet(packet.line, group, packet.ids()[1], entries);
    assert_eq!(*packet, expected, "an extended packet");
}

/// The control packet of a group of synchronous 48 kHz audio. `active` has a bit for each channel.
pub(super) fn control_packet(line: usize, group: usize, active: u8) -> Anc {
    let mut words = [0x200; 18];
    words[3] = with_parity(active);
    Anc::of_words(
        line,
        Space::HorizontalLuma,
        [CONTROL_DIDS[group], 0],
        &words,
    )
}
