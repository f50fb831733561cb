//! The line CRC of HD and 3G SDI (ST 292-1), and the codes that picture words may not have.
//!
//! Both work on packed groups of five bytes, each of which holds two words of the chroma stream and
//! two of the luma stream. Vector code does the work where the processor has it, and is checked
//! against the scalar code.

mod scalar;
#[cfg(target_arch = "x86_64")]
mod x86;

use crate::pixel::Level;
use crate::sdi::words::{GROUP_BYTES, of_nine_bits, pack};
use arrayvec::ArrayVec;
use scalar::Remainders;

/// The bits of the CRC that each of its two words carries.
const BITS_PER_WORD: u32 = 9;

/// The CRC of a line, over its chroma and its luma stream. It has room for a line, so it is better
/// [reset](Self::reset) than made again.
#[derive(Debug, Clone)]
pub struct LineCrc {
    /// It is used only if there is no vector code.
    scalar: Remainders,
    /// The start of a group, which the scalar code cannot take yet.
    partial: ArrayVec<u8, GROUP_BYTES>,
    #[cfg(target_arch = "x86_64")]
    vector: Option<x86::Crc>,
}

impl LineCrc {
    /// A CRC of no words yet, which uses vector instructions up to `level`.
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    pub fn new(level: Level) -> Self {
        Self {
            scalar: Remainders::default(),
            partial: ArrayVec::new(),
            #[cfg(target_arch = "x86_64")]
            vector: x86::Kernel::best(level).map(x86::Crc::new),
        }
    }

    /// Takes in the next bytes of packed groups. The CRC can be read whenever a group has ended.
    #[inline]
    pub fn update(&mut self, bytes: &[u8]) {
        #[cfg(target_arch = "x86_64")]
        if let Some(vector) = &mut self.vector {
            return vector.update(bytes);
        }
        self.update_scalar(bytes);
    }

    fn update_scalar(&mut self, bytes: &[u8]) {
        let wanted = self.partial.remaining_capacity();
        let (start, rest) = bytes.split_at(wanted.min(bytes.len()));
        self.partial.extend(start.iter().copied());
        if !self.partial.is_full() {
            return;
        }

        let (groups, end) = rest.split_at(rest.len() - rest.len() % GROUP_BYTES);
        scalar::update(&mut self.scalar, &self.partial.take());
        scalar::update(&mut self.scalar, groups);
        self.partial.extend(end.iter().copied());
    }

    /// Does what [`clip`] and then [`LineCrc::update`] do, in one pass where nothing is to be clipped.
    #[inline]
    pub fn clip_and_update(&mut self, groups: &mut [u8]) -> u64 {
        #[cfg(target_arch = "x86_64")]
        if let Some(vector) = &mut self.vector
            && vector.update_if_legal(groups)
        {
            return 0;
        }
        let clipped = clip(groups);
        self.update(groups);
        clipped
    }

    /// The words CRC0 and CRC1 of both streams, packed as they follow the line number.
    pub fn words(&self) -> [u8; GROUP_BYTES] {
        let Remainders { chroma, luma } = self.remainders();
        pack([
            of_nine_bits(chroma as u16),
            of_nine_bits(luma as u16),
            of_nine_bits((chroma >> BITS_PER_WORD) as u16),
            of_nine_bits((luma >> BITS_PER_WORD) as u16),
        ])
    }

    /// Starts the next line's CRC.
    pub fn reset(&mut self) {
        self.scalar = Remainders::default();
        self.partial.clear();
        #[cfg(target_arch = "x86_64")]
        if let Some(vector) = &mut self.vector {
            vector.reset();
        }
    }

    fn remainders(&self) -> Remainders {
        #[cfg(target_arch = "x86_64")]
        if let Some(vector) = &self.vector {
            return vector.remainders();
        }
        self.scalar
    }
}

/// Moves the reserved codes in whole packed groups to 4 and 1019, and returns how many there were.
///
/// SDI keeps 0 to 3 and 1020 to 1023 for timing references, but a full-range picture has them.
#[inline]
pub fn clip(groups: &mut [u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if let Some(vector) = x86::Kernel::best(Level::best()) {
        return vector.clip(groups);
    }
    scalar::clip(groups)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sdi::words::{BLANK_GROUP, unpack};

    /// The scalar code, and each vector kernel that this processor can run.
    fn every_kernel() -> Vec<LineCrc> {
        let mut all = vec![LineCrc::new(Level::Scalar)];
        #[cfg(target_arch = "x86_64")]
        all.extend(x86::Kernel::supported().map(|kernel| LineCrc {
            vector: Some(x86::Crc::new(kernel)),
            scalar: Remainders::default(),
            partial: ArrayVec::new(),
        }));
        all
    }

    fn random_groups(random: &mut fastrand::Rng, count: usize) -> Vec<u8> {
        let group = |_| pack([(); 4].map(|()| random.u16(4..1020)));
        (0..count).flat_map(group).collect()
    }

    /// The standard's shift register, one bit at a time.
    fn bit_by_bit(groups: &[u8], stream: usize) -> u32 {
        let words = groups.as_chunks().0.iter().flat_map(|group| unpack(*group));
        let mut register = 0;
        for word in words.skip(stream).step_by(2) {
            for bit in 0..10 {
                let feedback = (register ^ u32::from(word >> bit)) & 1;
                register = (register >> 1) ^ (feedback * 0x23000);
            }
        }
        register
    }

    #[test]
    fn line_1_of_720p_has_the_crc_that_real_equipment_sent() {
        for mut crc in every_kernel() {
            crc.update(&[0xff; 6000]);
            crc.reset();

            crc.update(&BLANK_GROUP.repeat(640));
            crc.update(&pack([0x3ff, 0x3ff, 0, 0]));
            crc.update(&pack([0, 0, 0x2d8, 0x2d8]));
            crc.update(&pack([0x204, 0x204, 0x200, 0x200]));
            assert_eq!(unpack(crc.words()), [0x201, 0x1a5, 0x13c, 0x1b2]);
        }
    }

    #[test]
    fn every_kernel_equals_the_shift_register_however_a_line_is_cut() {
        let mut random = fastrand::Rng::with_seed(19);
        for count in (0..300).chain([640, 960, 961, 1375, 2500]) {
            let groups = random_groups(&mut random, count);
            let expected = Remainders {
                chroma: bit_by_bit(&groups, 0),
                luma: bit_by_bit(&groups, 1),
            };

            for cut in [0, random.usize(..=count * 5)] {
                for mut crc in every_kernel() {
                    let (first, second) = groups.split_at(cut);
                    crc.update(first);
                    crc.update(second);
                    assert_eq!(crc.remainders(), expected, "{count} cut at {cut}");
                }
            }
        }
    }

    #[test]
    fn a_reserved_code_is_found_and_clipped_in_any_place() {
        let mut random = fastrand::Rng::with_seed(20);
        for count in (1..=14).chain([24, 25]) {
            check_each_place(&random_groups(&mut random, count));
        }
    }

    /// Puts each code near the limits in each place of legal groups in turn.
    fn check_each_place(legal: &[u8]) {
        let with_code = |place: usize, code: u16| {
            let mut groups = legal.to_vec();
            let group = &mut groups.as_chunks_mut().0[place / 4];
            let mut words = unpack(*group);
            words[place % 4] = code;
            *group = pack(words);
            groups
        };

        for place in 0..legal.len() / 5 * 4 {
            for code in (0..=5).chain(1018..=1023) {
                let clipped = code.clamp(4, 1019);
                for mut crc in every_kernel() {
                    let mut groups = with_code(place, code);
                    assert_eq!(crc.clip_and_update(&mut groups), u64::from(code != clipped));
                    assert_eq!(groups, with_code(place, clipped));
                    assert_eq!(crc.remainders().luma, bit_by_bit(&groups, 1));
                    assert_eq!(crc.remainders().chroma, bit_by_bit(&groups, 0));
                }
                for clip in [clip, scalar::clip] {
                    let mut groups = with_code(place, code);
                    assert_eq!(clip(&mut groups), u64::from(code != clipped));
                    assert_eq!(groups, with_code(place, clipped));
                }
            }
        }
    }

    #[test]
    fn every_word_of_a_full_range_picture_is_counted() {
        let mut groups = pack([0, 1023, 3, 1020]).repeat(100_001);
        assert_eq!(clip(&mut groups), 400_004);
        assert!(groups == pack([4, 1019, 4, 1019]).repeat(100_001));
    }
}
