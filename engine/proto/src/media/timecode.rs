//! ST 12-1 timecode, kept as its 64 bits so that flags and user bits pass unchanged.

use super::rate::Rate;
use crate::{Result, refuse};
use std::fmt;

/// The byte that has the tens of frames, and these two flags above them.
const FLAGS_BYTE: usize = 1;
const DROP_FRAME: u8 = 0x04;
const COLOUR_FRAME: u8 = 0x08;
/// Its byte depends on the rate.
const FIELD_FLAG: u8 = 0x08;

const TEN_MINUTES_PER_DAY: u64 = 144;

/// A timecode with its flags and user bits.
///
/// It is eight bytes: a BCD digit and flags in each low nibble, from frame units up to tens of
/// hours, and user bits in each high nibble (RFC 5484 §6.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Timecode([u8; 8]);

/// How frames are numbered at one rate.
struct Counting {
    /// Above 30 Hz, several frames share a number.
    frames_per_number: u64,
    numbers_per_second: u64,
    /// Numbers left out of every minute but each tenth.
    dropped: u64,
}

impl Counting {
    fn new(rate: Rate, drop_frame: bool) -> Self {
        let frames_per_number = u64::from(rate.nominal().div_ceil(30));
        let numbers_per_second = u64::from(rate.nominal()) / frames_per_number;
        Self {
            frames_per_number,
            numbers_per_second,
            dropped: if drop_frame { 2 } else { 0 },
        }
    }

    /// Hours, minutes, seconds and frames after `count` numbers have been used since midnight.
    ///
    /// Drop-frame counting leaves out the first two numbers of every minute but each tenth
    /// (RFC 5484 §5). Adding back all that were left out so far gives a count that divides evenly.
    fn parts_after(&self, count: u64) -> [u8; 4] {
        let short_minute = 60 * self.numbers_per_second - self.dropped;
        let ten_minutes = 10 * short_minute + self.dropped;
        let count = count % (ten_minutes * TEN_MINUTES_PER_DAY);

        // Each ten minutes are one full minute and then nine short ones.
        let in_earlier_tens = count / ten_minutes * 9;
        let in_this_ten = (count % ten_minutes).saturating_sub(self.dropped) / short_minute;
        let label = count + self.dropped * (in_earlier_tens + in_this_ten);

        let seconds = label / self.numbers_per_second;
        let number = label % self.numbers_per_second;
        [seconds / 3600, seconds / 60 % 60, seconds % 60, number].map(|part| part as u8)
    }
}

impl Timecode {
    /// Takes the eight bytes as they are, without checking the digits.
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(bytes)
    }

    /// The eight bytes, as RFC 5484 carries them.
    pub fn bytes(self) -> [u8; 8] {
        self.0
    }

    /// Makes a timecode from hours, minutes, seconds and frames, with no user bits.
    pub fn new(parts: [u8; 4], drop_frame: bool) -> Self {
        let [hours, minutes, seconds, frames] = parts.map(|part| [part % 10, part / 10]);
        let mut bytes = [0; 8];
        bytes.copy_from_slice([frames, seconds, minutes, hours].as_flattened());
        Self(bytes).with_flag(FLAGS_BYTE, DROP_FRAME, drop_frame)
    }

    /// Its hours, minutes, seconds and frames.
    pub fn parts(self) -> [u8; 4] {
        // Flags share a nibble with each tens digit.
        let part =
            |at: usize, tens_mask: u8| (self.0[at] & 0x0f) + (self.0[at + 1] & tens_mask) * 10;
        [
            part(6, 0b011),
            part(4, 0b111),
            part(2, 0b111),
            part(0, 0b011),
        ]
    }

    fn with_flag(mut self, byte: usize, flag: u8, set: bool) -> Self {
        if set {
            self.0[byte] |= flag;
        } else {
            self.0[byte] &= !flag;
        }
        self
    }

    /// Whether it counts in drop-frame, as 29.97 Hz needs to keep up with the clock.
    pub fn drop_frame(self) -> bool {
        self.0[FLAGS_BYTE] & DROP_FRAME != 0
    }

    /// Whether its colour frame flag is set.
    pub fn colour_frame(self) -> bool {
        self.0[FLAGS_BYTE] & COLOUR_FRAME != 0
    }

    /// The same timecode with the colour frame flag set or cleared.
    pub fn with_colour_frame(self, set: bool) -> Self {
        self.with_flag(FLAGS_BYTE, COLOUR_FRAME, set)
    }

    /// Its 32 user bits, with the first binary group lowest.
    pub fn user_bits(self) -> u32 {
        self.0
            .iter()
            .rev()
            .fold(0, |bits, byte| bits << 4 | u32::from(byte >> 4))
    }

    /// The same timecode with other user bits.
    pub fn with_user_bits(self, bits: u32) -> Self {
        Self(std::array::from_fn(|at| {
            let nibble = (bits >> (4 * at)) as u8;
            nibble << 4 | self.0[at] & 0x0f
        }))
    }

    /// ST 12-1 keeps the field flag in bit 59 at 25 and 50 Hz, and in bit 27 otherwise.
    fn field_flag_byte(rate: Rate) -> usize {
        if rate.nominal().is_multiple_of(25) {
            7
        } else {
            3
        }
    }

    /// Whether it marks a second field, or the second frame of a pair above 30 Hz.
    pub fn field_flag(self, rate: Rate) -> bool {
        self.0[Self::field_flag_byte(rate)] & FIELD_FLAG != 0
    }

    /// The same timecode with the field flag set or cleared.
    pub fn with_field_flag(self, rate: Rate, set: bool) -> Self {
        self.with_flag(Self::field_flag_byte(rate), FIELD_FLAG, set)
    }

    /// The frames since midnight.
    pub fn frame_count(self, rate: Rate) -> u64 {
        let counting = Counting::new(rate, self.drop_frame());
        let [hours, minutes, seconds, number] = self.parts().map(u64::from);

        let minutes = hours * 60 + minutes;
        let label = (minutes * 60 + seconds) * counting.numbers_per_second + number;
        let left_out = counting.dropped * (minutes - minutes / 10);

        let mut frames = (label - left_out) * counting.frames_per_number;
        if self.field_flag(rate) {
            frames += counting.frames_per_number / 2;
        }
        frames
    }

    /// The same time of day at another rate. It stays drop-frame only if that rate has drop-frame.
    pub fn converted(self, from: Rate, to: Rate) -> Self {
        let [hours, minutes, seconds, number] = self.parts();
        let old_per_second = Counting::new(from, false).numbers_per_second;
        let new_per_second = Counting::new(to, false).numbers_per_second;
        let number = (u64::from(number) * new_per_second / old_per_second) as u8;

        let drop_frame = self.drop_frame() && to.den() == 1001 && to.nominal().is_multiple_of(30);
        Self::new([hours, minutes, seconds, number], drop_frame).with_user_bits(self.user_bits())
    }

    /// The timecode `frames` after this one. It wraps at midnight.
    pub fn plus(self, frames: u64, rate: Rate) -> Self {
        let counting = Counting::new(rate, self.drop_frame());
        let frames = self.frame_count(rate) + frames;

        let parts = counting.parts_after(frames / counting.frames_per_number);
        let is_later_half = frames % counting.frames_per_number * 2 >= counting.frames_per_number;
        Self::new(parts, self.drop_frame())
            .with_user_bits(self.user_bits())
            .with_field_flag(rate, is_later_half)
    }

    /// Reads `10:00:00:00`, or `10:00:00;00` for drop-frame, and checks that it exists at this
    /// rate.
    pub fn parse(text: &str, rate: Rate) -> Result<Self> {
        let parts: Option<Vec<u8>> = text
            .trim()
            .split([':', ';', '.'])
            .map(|part| part.parse().ok())
            .collect();
        let Some(&[hours, minutes, seconds, frames]) = parts.as_deref() else {
            refuse!("{text:?} is not a timecode; write HH:MM:SS:FF, or HH:MM:SS;FF for drop-frame");
        };

        let drop_frame = text.contains([';', '.']);
        let last = Counting::new(rate, drop_frame).numbers_per_second - 1;
        if drop_frame && (rate.den() != 1001 || last != 29) {
            refuse!(
                "{text} is drop-frame, which exists only at 29.97, 59.94 and 119.88 Hz, not at \
                 {rate}; use colons"
            );
        }

        if hours > 23 || minutes > 59 || seconds > 59 || u64::from(frames) > last {
            refuse!(
                "the timecode {text} is out of range; at {rate} Hz the last is 23:59:59:{last}"
            );
        }
        if drop_frame && seconds == 0 && frames < 2 && minutes % 10 != 0 {
            refuse!("drop-frame timecode skips {text}; the minute starts at frame 02");
        }
        Ok(Self::new([hours, minutes, seconds, frames], drop_frame))
    }
}

impl fmt::Display for Timecode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [hours, minutes, seconds, frames] = self.parts();
        let separator = if self.drop_frame() { ';' } else { ':' };
        write!(
            f,
            "{hours:02}:{minutes:02}:{seconds:02}{separator}{frames:02}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(start: &str, frames: u64, rate: &str) -> String {
        let rate = rate.parse().unwrap();
        Timecode::parse(start, rate)
            .unwrap()
            .plus(frames, rate)
            .to_string()
    }

    #[test]
    fn drop_frame_skips_two_numbers_in_nine_minutes_of_ten() {
        assert_eq!(after("00:00:59;29", 1, "29.97"), "00:01:00;02");
        assert_eq!(after("00:09:59;29", 1, "29.97"), "00:10:00;00");
        assert_eq!(after("00:00:00;00", 107_892, "29.97"), "01:00:00;00");
        assert_eq!(after("23:59:59;29", 2, "59.94"), "00:00:00;00");
        assert_eq!(after("10:00:59:24", 1, "25"), "10:01:00:00");
    }

    #[test]
    fn pairs_of_frames_share_a_number_above_30_hz() {
        let rate = Rate::whole(50);
        let second = Timecode::default().plus(3, rate);
        assert_eq!(
            (second.to_string().as_str(), second.field_flag(rate)),
            ("00:00:00:01", true)
        );
    }

    #[test]
    fn impossible_timecodes_are_refused() {
        for (text, rate) in [
            ("00:01:00;00", "29.97"),
            ("00:00:00;00", "25"),
            ("00:00:00:25", "25"),
            ("noon", "25"),
        ] {
            assert!(
                Timecode::parse(text, rate.parse().unwrap()).is_err(),
                "{text}"
            );
        }
    }
}
