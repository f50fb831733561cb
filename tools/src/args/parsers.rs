//! Parsers for values that clap does not know by their type alone.

use clap::builder::{PathBufValueParser, PossibleValuesParser, TypedValueParser};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Error, Result};
use grainline_session::spec::{Bounded, Seconds};
use std::path::PathBuf;
use std::str::FromStr;

/// A length of time above zero, in seconds.
pub fn seconds(text: &str) -> Result<TimeSpan> {
    text.parse().map(|Seconds(length)| length)
}

/// A whole number within the bounds of its setting.
pub fn bounded<const MIN: u16, const MAX: u16>() -> impl TypedValueParser<Value = Bounded<MIN, MAX>>
{
    clap::value_parser!(u16)
        .range(i64::from(MIN)..=i64::from(MAX))
        .map(Bounded::clamped)
}

/// One of a few words, which the help and the shell's completion list.
pub fn word<T>(words: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(words).try_map(|word| word.parse())
}

/// A path, where `-` stands for this standard stream.
pub fn or_standard(stream: &'static str) -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(move |path| {
        if path.as_os_str() == "-" {
            stream.into()
        } else {
            path
        }
    })
}
