//! The kinds of value that settings take. Each checks itself when it is read, from text or by serde,
//! so every front end refuses the same values in the same words.

use grainline_proto::media::TimeSpan;
use grainline_proto::{Error, Result};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::SocketAddrV4;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// A whole number from `MIN` to `MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Bounded<const MIN: u16, const MAX: u16>(u16);

impl<const MIN: u16, const MAX: u16> Bounded<MIN, MAX> {
    /// The number in range that is nearest to `value`.
    pub fn clamped(value: u16) -> Self {
        Self(value.clamp(MIN, MAX))
    }

    /// The number.
    pub fn get(self) -> u16 {
        self.0
    }
}

impl<const MAX: u16> Default for Bounded<0, MAX> {
    fn default() -> Self {
        Self(0)
    }
}

impl<const MIN: u16, const MAX: u16> TryFrom<i64> for Bounded<MIN, MAX> {
    type Error = Error;

    fn try_from(value: i64) -> Result<Self> {
        match u16::try_from(value) {
            Ok(value) if (MIN..=MAX).contains(&value) => Ok(Self(value)),
            _ => Err(Error::input(format!(
                "it must be a whole number from {MIN} to {MAX}"
            ))),
        }
    }
}

/// A length of time above zero, written in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seconds(pub TimeSpan);

impl Seconds {
    const RANGE: RangeInclusive<f64> = 0.001..=1e9;

    /// Longer than any run: over thirty years.
    pub const FOREVER: Self = Self(TimeSpan::from_secs(1_000_000_000));
}

impl FromStr for Seconds {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().parse() {
            Ok(seconds) if Self::RANGE.contains(&seconds) => {
                Ok(Self(TimeSpan::from_nanos((seconds * 1e9).round() as i64)))
            }
            _ => Err(Error::input(
                "it must be a number of seconds above zero, such as 10 or 0.5",
            )),
        }
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.as_secs_f64().fmt(f)
    }
}

/// The length of the audio in one packet, written like `1ms` or `125us`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PacketTime(pub TimeSpan);

impl FromStr for PacketTime {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let usable = TimeSpan::from_micros(20)..=TimeSpan::from_millis(4);

        let text = text.trim().to_lowercase().replace('µ', "u");
        let nanos = match text.strip_suffix("us") {
            Some(micros) => micros.trim().parse().map(|micros: f64| micros * 1e3),
            None => text
                .trim_end_matches("ms")
                .trim()
                .parse()
                .map(|millis: f64| millis * 1e6),
        };
        match nanos.map(|nanos| TimeSpan::from_nanos(nanos.round() as i64)) {
            Ok(time) if usable.contains(&time) => Ok(Self(time)),
            _ => Err(Error::input("it must be 20us to 4ms, such as 1ms or 125us")),
        }
    }
}

impl fmt::Display for PacketTime {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}us", self.0.as_micros_f64())
    }
}

/// Numbers and rising ranges of them, written like `1,2` or `4-7`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Numbers(pub Vec<usize>);

impl Numbers {
    /// Above any core's or channel's number. It bounds what a short text can expand to.
    const LIMIT: usize = 4096;

    fn range(item: &str) -> Option<RangeInclusive<usize>> {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let first: usize = first.trim().parse().ok()?;
        let last: usize = last.trim().parse().ok()?;
        (first <= last && last < Self::LIMIT).then_some(first..=last)
    }
}

impl FromStr for Numbers {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut numbers = Vec::new();
        for item in text.split(',') {
            let Some(range) = Self::range(item) else {
                return Err(Error::input(
                    "it must be numbers and rising ranges, such as 1,2 or 4-7",
                ));
            };
            numbers.extend(range);
        }
        Ok(Self(numbers))
    }
}

impl fmt::Display for Numbers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&joined(&self.0))
    }
}

/// Reads `ADDR:PORT`, also with `rtp://` or `udp://` in front, or with `localhost` as the address.
pub fn parse_address(text: &str) -> Result<SocketAddrV4> {
    let bare = text
        .trim()
        .trim_start_matches("rtp://")
        .trim_start_matches("udp://");
    match bare
        .replace("localhost:", "127.0.0.1:")
        .parse::<SocketAddrV4>()
    {
        Ok(address) if address.port() > 0 => Ok(address),
        _ => Err(Error::input(
            "it must be an IPv4 address and a port from 1 to 65535, such as 239.1.1.1:5004",
        )),
    }
}

fn joined<T: ToString>(items: &[T]) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(",")
}

/// Defines a setting that is one of a few words, in any case.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)*
        }

        impl $name {
            /// The words that it is written as.
            pub const WORDS: &[&str] = &[$($word),*];
        }

        impl std::str::FromStr for $name {
            type Err = grainline_proto::Error;

            fn from_str(text: &str) -> grainline_proto::Result<Self> {
                match text.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => grainline_proto::refuse!("it must be one of {}", Self::WORDS.join(", ")),
                }
            }
        }
    };
}
pub(super) use words;

/// For `#[serde(with)]`: an optional value as the text that a user would type.
pub(super) mod text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
    use std::{fmt::Display, str::FromStr};

    pub fn serialize<T: Display, S: Serializer>(
        value: &Option<T>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        value.as_ref().map(T::to_string).serialize(to)
    }

    pub fn deserialize<'de, T, D>(from: D) -> Result<Option<T>, D::Error>
    where
        T: FromStr<Err: Display>,
        D: Deserializer<'de>,
    {
        let text = Option::<String>::deserialize(from)?;
        text.map(|text| text.parse().map_err(D::Error::custom))
            .transpose()
    }
}

/// For `#[serde(with)]`: an optional video format by its name, such as `1080i50`.
pub(super) mod format_name {
    use grainline_proto::media::VideoFormat;
    use serde::{Serialize, Serializer};

    pub use super::text::deserialize;

    pub fn serialize<S: Serializer>(
        format: &Option<VideoFormat>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        format.map(|format| format.name()).serialize(to)
    }
}

/// For `#[serde(with)]`: addresses as one text, with commas between them.
pub(super) mod addresses {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use std::net::SocketAddrV4;

    pub fn serialize<S: Serializer>(all: &[SocketAddrV4], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&super::joined(all))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<SocketAddrV4>, D::Error> {
        let text = String::deserialize(from)?;
        if text.is_empty() {
            return Ok(Vec::new());
        }
        text.split(',')
            .map(|item| super::parse_address(item).map_err(D::Error::custom))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bounded_number_takes_both_its_ends_and_nothing_beyond() {
        let read = |value| Bounded::<1, 150>::try_from(value).map(Bounded::get).ok();
        assert_eq!([1, 150].map(read), [Some(1), Some(150)]);
        assert_eq!([0, 151, -1, 65_686].map(read), [None; 4]);
    }

    #[test]
    fn times_and_lists_read_back_what_they_write() {
        for text in ["125us", "1ms", "0.333", "333.333 µs"] {
            let time: PacketTime = text.parse().unwrap();
            assert_eq!(time.to_string().parse(), Ok(time), "{text}");
        }
        for text in ["0.001", "0.29", "3600", "1e9"] {
            let time: Seconds = text.parse().unwrap();
            assert_eq!(time.to_string().parse(), Ok(time), "{text}");
        }
        assert_eq!(
            "2,1,5-7".parse::<Numbers>().unwrap().to_string(),
            "2,1,5,6,7"
        );
    }
}
