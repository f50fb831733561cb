//! ST 12-1 timecode, kept as its 64 bits so that flags and user bits pass unchanged.

use super::Rate;
use crate::{Error, Result, refuse};
use std::fmt;

const DROP_FRAME: u8 = 0x04;
const COLOUR_FRAME: u8 = 0x08;
const FIELD_FLAG: u8 = 0x08;

/// Eight bytes: a BCD digit and flags in each low nibble, from frame units up to tens of hours, and user bits in
/// each high nibble (RFC 5484 §6.2).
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
}

impl Timecode {
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(bytes)
    }

    pub fn bytes(self) -> [u8; 8] {
        self.0
    }

    /// From hours, minutes, seconds and frames.
    pub fn new(parts: [u8; 4], drop_frame: bool) -> Self {
        let [hours, minutes, seconds, frames] = parts.map(|part| [part % 10, part / 10]);
        let mut bytes = [0; 8];
        bytes.copy_from_slice([frames, seconds, minutes, hours].as_flattened());
        bytes[1] |= if drop_frame { DROP_FRAME } else { 0 };
        Self(bytes)
    }

    /// Hours, minutes, seconds and frames.
    pub fn parts(self) -> [u8; 4] {
        [(6, 3), (4, 7), (2, 7), (0, 3)]
            .map(|(at, tens)| (self.0[at] & 15) + (self.0[at + 1] & tens) * 10)
    }

    pub fn drop_frame(self) -> bool {
        self.0[1] & DROP_FRAME != 0
    }

    pub fn colour_frame(self) -> bool {
        self.0[1] & COLOUR_FRAME != 0
    }

    pub fn with_colour_frame(mut self, set: bool) -> Self {
        self.0[1] = self.0[1] & !COLOUR_FRAME | if set { COLOUR_FRAME } else { 0 };
        self
    }

    pub fn user_bits(self) -> u32 {
        self.0
            .iter()
            .rev()
            .fold(0, |bits, byte| bits << 4 | u32::from(byte >> 4))
    }

    pub fn with_user_bits(self, bits: u32) -> Self {
        Self(std::array::from_fn(|at| {
            self.0[at] & 15 | ((bits >> (4 * at)) as u8) << 4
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

    /// Marks a second field, or the second frame of a pair above 30 Hz.
    pub fn field_flag(self, rate: Rate) -> bool {
        self.0[Self::field_flag_byte(rate)] & FIELD_FLAG != 0
    }

    pub fn with_field_flag(mut self, rate: Rate, set: bool) -> Self {
        let byte = &mut self.0[Self::field_flag_byte(rate)];
        *byte = *byte & !FIELD_FLAG | if set { FIELD_FLAG } else { 0 };
        self
    }

    /// The frames since midnight.
    pub fn frame_count(self, rate: Rate) -> u64 {
        let Counting {
            frames_per_number,
            numbers_per_second,
            dropped,
        } = Counting::new(rate, self.drop_frame());
        let [hours, minutes, seconds, number] = self.parts().map(u64::from);
        let minutes = hours * 60 + minutes;
        let numbers = (minutes * 60 + seconds) * numbers_per_second + number
            - dropped * (minutes - minutes / 10);
        numbers * frames_per_number
            + if self.field_flag(rate) {
                frames_per_number / 2
            } else {
                0
            }
    }

    /// The same time of day at another rate.
    pub fn converted(self, from: Rate, to: Rate) -> Self {
        let ([hours, minutes, seconds, number], drop_frame) = (
            self.parts(),
            self.drop_frame() && to.den() == 1001 && to.nominal().is_multiple_of(30),
        );
        let [old, new] = [from, to].map(|rate| Counting::new(rate, false).numbers_per_second);
        Self::new(
            [
                hours,
                minutes,
                seconds,
                (u64::from(number) * new / old) as u8,
            ],
            drop_frame,
        )
        .with_user_bits(self.user_bits())
    }

    /// The timecode `frames` after this one.
    pub fn plus(self, frames: u64, rate: Rate) -> Self {
        let Counting {
            frames_per_number,
            numbers_per_second,
            dropped,
        } = Counting::new(rate, self.drop_frame());
        let frames = frames + self.frame_count(rate);
        let minute = 60 * numbers_per_second - dropped;
        let ten_minutes = 10 * minute + dropped;
        let count = frames / frames_per_number % (ten_minutes * 144);
        let short_minutes =
            count / ten_minutes * 9 + (count % ten_minutes).saturating_sub(dropped) / minute;
        let label = count + dropped * short_minutes;
        let seconds = label / numbers_per_second;
        let parts = [
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60,
            label % numbers_per_second,
        ];
        Self::new(parts.map(|part| part as u8), self.drop_frame())
            .with_user_bits(self.user_bits())
            .with_field_flag(rate, frames % frames_per_number * 2 >= frames_per_number)
    }

    /// Reads `10:00:00:00`, or `10:00:00;00` for drop-frame, and checks that it exists at this rate.
    pub fn parse(text: &str, rate: Rate) -> Result<Self> {
        let parts: Option<Vec<u8>> = text
            .trim()
            .split([':', ';', '.'])
            .map(|part| part.parse().ok())
            .collect();
        let parts: [u8; 4] = parts
            .and_then(|parts| parts.try_into().ok())
            .ok_or_else(|| {
                Error::input(format!(
                    "{text:?} is not a timecode; write HH:MM:SS:FF, or HH:MM:SS;FF for drop-frame"
                ))
            })?;
        let drop_frame = text.contains([';', '.']);
        let last = Counting::new(rate, drop_frame).numbers_per_second - 1;
        if drop_frame && (rate.den() != 1001 || last != 29) {
            refuse!(
                "{text} is drop-frame, which exists only at 29.97, 59.94 and 119.88 Hz, not at {rate}; use colons"
            );
        }
        let [hours, minutes, seconds, frames] = parts;
        if hours > 23 || minutes > 59 || seconds > 59 || u64::from(frames) > last {
            refuse!(
                "the timecode {text} is out of range; at {rate} Hz the last is 23:59:59:{last}"
            );
        }
        if drop_frame && seconds == 0 && frames < 2 && minutes % 10 != 0 {
            refuse!("drop-frame timecode skips {text}; the minute starts at frame 02");
        }
        Ok(Self::new(parts, drop_frame))
    }
}

impl fmt::Display for Timecode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [hours, minutes, seconds, frames] = self.parts();
        write!(
            f,
            "{hours:02}:{minutes:02}:{seconds:02}{}{frames:02}",
            if self.drop_frame() { ';' } else { ':' }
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
