//! Ten-bit words: their packing into bytes, timing references, line numbers and the line CRC.

use super::raster::Raster;

/// Blanking in the chroma stream, then in the luma stream.
pub const BLANK: [u16; 2] = [0x200, 0x040];

/// Packs four words into each five bytes, most significant bit first.
pub fn pack(words: &[u16]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(words.len() * 5 / 4 + 5);
    for group in words.chunks(4) {
        let mut bits = 0;
        for (index, &word) in group.iter().enumerate() {
            bits |= u64::from(word) << (30 - 10 * index);
        }
        bytes.extend_from_slice(&bits.to_be_bytes()[3..]);
    }
    bytes
}

/// Reads four words from each five bytes.
pub fn unpack(bytes: &[u8]) -> Vec<u16> {
    let mut words = Vec::with_capacity(bytes.len() * 4 / 5);
    for group in bytes.chunks_exact(5) {
        let bits = group
            .iter()
            .fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        words.extend([30, 20, 10, 0].map(|shift| (bits >> shift) as u16 & 0x3FF));
    }
    words
}

/// Nine bits, with the inverse of bit 8 in bit 9.
pub(super) fn nine_bits(value: u32) -> u16 {
    let value = value as u16 & 0x1FF;
    if value & 0x100 == 0 {
        value | 0x200
    } else {
        value
    }
}

/// A byte, with even parity in bit 8 and its inverse in bit 9.
pub(super) fn with_parity(byte: u8) -> u16 {
    nine_bits(u32::from(byte) | (byte.count_ones() & 1) << 8)
}

/// The words of one stream as a line holds them. In HD the other stream has the same.
fn in_each_stream(raster: &Raster, words: &[u16]) -> Vec<u16> {
    if raster.is_sd() {
        words.to_vec()
    } else {
        words.iter().flat_map(|&word| [word; 2]).collect()
    }
}

fn timing_reference(raster: &Raster, line: usize, is_eav: bool) -> Vec<u16> {
    let f = raster.is_second_field(line);
    let v = raster.is_blanking(line);
    let h = is_eav;

    let bits = [true, f, v, h, v ^ h, f ^ h, f ^ v, f ^ v ^ h, false, false];
    let xyz = bits.iter().fold(0, |word, &bit| word << 1 | u16::from(bit));
    in_each_stream(raster, &[0x3FF, 0, 0, xyz])
}

/// The words that open a line: EAV, and in HD the line's number.
pub fn line_start(raster: &Raster, line: usize) -> Vec<u16> {
    let mut words = timing_reference(raster, line, true);
    if !raster.is_sd() {
        let low = nine_bits((line as u32 & 0x7F) << 2);
        let high = nine_bits((line as u32 >> 7) << 2);
        words.extend(in_each_stream(raster, &[low, high]));
    }
    words
}

/// The SAV of a line.
pub fn sav(raster: &Raster, line: usize) -> Vec<u16> {
    timing_reference(raster, line, false)
}

/// So many words of blanking.
pub fn blank(count: usize) -> Vec<u16> {
    BLANK.repeat(count / 2)
}

/// What ten steps of x¹⁸ + x⁵ + x⁴ + 1 make of each value of the register's low ten bits.
static CRC_STEPS: [u32; 1024] = {
    let mut table = [0; 1024];
    let mut index = 0;
    while index < table.len() {
        let mut register = index as u32;
        let mut bit = 0;
        while bit < 10 {
            register = (register >> 1) ^ ((register & 1) * 0x23000);
            bit += 1;
        }
        table[index] = register;
        index += 1;
    }
    table
};

/// The four CRC words of an HD line, which cover the active words before its EAV, and its start.
pub fn line_crc(active_before: &[u16], start: &[u16]) -> [u16; 4] {
    let step = |register: u32, word: u16| {
        (register >> 10) ^ CRC_STEPS[(register as usize ^ usize::from(word)) & 0x3FF]
    };

    let mut chroma = 0;
    let mut luma = 0;
    for pair in active_before.chunks_exact(2).chain(start.chunks_exact(2)) {
        chroma = step(chroma, pair[0]);
        luma = step(luma, pair[1]);
    }
    [chroma, luma, chroma >> 9, luma >> 9].map(nine_bits)
}
