//! Exact rates and the frame grid. Every time is computed from a frame's index, never accumulated.

use super::time::{NANOS_PER_SECOND, TaiTime, TimeSpan};
use crate::{Error, Result};
use std::{fmt, str::FromStr};

/// The RTP clock of video and ancillary data.
pub const VIDEO_CLOCK: Rate = Rate::whole(90_000);

/// The largest numerator or denominator of a rate.
const MAX_TERM: u64 = 100_000_000;

/// Events a second, as a reduced fraction. Event `n` happens `n / rate` seconds after the epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rate {
    num: u32,
    den: u32,
}

impl Rate {
    /// The frame rates of broadcast video, in rising order.
    pub const STANDARD: [Rate; 13] = [
        Rate::ntsc(24),
        Rate::whole(24),
        Rate::whole(25),
        Rate::ntsc(30),
        Rate::whole(30),
        Rate::ntsc(48),
        Rate::whole(48),
        Rate::whole(50),
        Rate::ntsc(60),
        Rate::whole(60),
        Rate::whole(100),
        Rate::ntsc(120),
        Rate::whole(120),
    ];

    /// A rate of a whole number of events a second, which must not be zero.
    pub const fn whole(per_second: u32) -> Self {
        Self {
            num: per_second,
            den: 1,
        }
    }

    /// The rate that is 1000/1001 of `nominal`: 29.97 for 30.
    pub(crate) const fn ntsc(nominal: u32) -> Self {
        Self {
            num: nominal * 1000,
            den: 1001,
        }
    }

    /// The rate `num / den`. It is `None` if either part is zero, or too large for a real rate once
    /// reduced.
    pub fn new(num: u64, den: u64) -> Option<Self> {
        let common = gcd(num, den).max(1);
        let num = num / common;
        let den = den / common;

        let usable = 1..=MAX_TERM;
        if !usable.contains(&num) || !usable.contains(&den) {
            return None;
        }
        Some(Self {
            num: num as u32,
            den: den as u32,
        })
    }

    /// The rate whose events lie `ticks` apart on the 90 kHz clock: a standard one if any is within
    /// a tick.
    pub fn from_step(ticks: u32) -> Option<Self> {
        let miss = |rate: &Rate| (VIDEO_CLOCK.as_f64() / rate.as_f64() - f64::from(ticks)).abs();
        let nearest = Self::STANDARD
            .into_iter()
            .min_by(|a, b| miss(a).total_cmp(&miss(b)));
        match nearest {
            Some(standard) if miss(&standard) <= 1.0 => Some(standard),
            _ => Self::new(VIDEO_CLOCK.num.into(), ticks.into()),
        }
    }

    /// The numerator of the reduced fraction: 30000 for 29.97.
    pub fn num(self) -> u32 {
        self.num
    }

    /// The denominator of the reduced fraction: 1001 for 29.97.
    pub fn den(self) -> u32 {
        self.den
    }

    /// The events a second, for display and estimates. Times are never computed from this.
    pub fn as_f64(self) -> f64 {
        f64::from(self.num) / f64::from(self.den)
    }

    /// The whole number that timecode counts in: 30 for 29.97.
    pub fn nominal(self) -> u32 {
        self.num.div_ceil(self.den)
    }

    /// Twice the rate, as from frames to fields. It is unchanged if the result cannot be held.
    pub fn doubled(self) -> Self {
        Self::new(u64::from(self.num) * 2, self.den.into()).unwrap_or(self)
    }

    /// Half the rate, as from fields to frames. It is unchanged if the result cannot be held.
    pub fn halved(self) -> Self {
        Self::new(self.num.into(), u64::from(self.den) * 2).unwrap_or(self)
    }

    /// The time between two events, rounded up.
    pub fn period(self) -> TimeSpan {
        self.span_of(1)
    }

    /// How long `count` periods last, rounded up so that [`Rate::count_in`] gives `count` back.
    pub fn span_of(self, count: i64) -> TimeSpan {
        let scaled = i128::from(count) * i128::from(self.den) * i128::from(NANOS_PER_SECOND);
        let nanos = (scaled + i128::from(self.num) - 1).div_euclid(self.num.into());
        TimeSpan::from_nanos(nanos as i64)
    }

    /// The whole periods that fit in `span`, rounded down.
    pub fn count_in(self, span: TimeSpan) -> i64 {
        (i128::from(span.as_nanos()) * i128::from(self.num))
            .div_euclid(i128::from(self.den) * i128::from(NANOS_PER_SECOND)) as i64
    }

    /// When event `index` happens, rounded up so that [`Rate::index_at`] gives `index` back.
    #[inline]
    pub fn time_of(self, index: i64) -> TaiTime {
        TaiTime::EPOCH + self.span_of(index)
    }

    /// The last event at or before `time`.
    #[inline]
    pub fn index_at(self, time: TaiTime) -> i64 {
        self.count_in(time.since_epoch())
    }

    /// How far `clock` has counted at our event `index`: an RTP timestamp, or a frame's first
    /// sample.
    pub fn ticks_at(self, index: i64, clock: Rate) -> i64 {
        (i128::from(index) * i128::from(self.den) * i128::from(clock.num))
            .div_euclid(i128::from(self.num) * i128::from(clock.den)) as i64
    }

    /// Extends a 32-bit RTP timestamp: gives the count nearest to `near` that has these low 32
    /// bits.
    pub fn unwrap(timestamp: u32, near: i64) -> i64 {
        near + i64::from(timestamp.wrapping_sub(near as u32) as i32)
    }

    /// The form that SDP wants: `25` or `30000/1001`.
    pub fn fraction(self) -> String {
        if self.den == 1 {
            self.num.to_string()
        } else {
            format!("{}/{}", self.num, self.den)
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // The cap keeps `ntsc` from overflowing on a rate such as a sample clock.
        if *self == Rate::ntsc(self.nominal().min(1000)) {
            write!(f, "{:.2}", self.as_f64())
        } else {
            f.write_str(&self.fraction())
        }
    }
}

impl FromStr for Rate {
    type Err = Error;

    /// Reads `25`, `60000/1001`, `59.94`, `59,94` and `5994`.
    fn from_str(text: &str) -> Result<Self> {
        parse(text).ok_or_else(|| {
            Error::input(format!(
                "{text:?} is not a rate; write it like 50, 59.94 or 60000/1001"
            ))
        })
    }
}

fn parse(text: &str) -> Option<Rate> {
    if let Some((num, den)) = text.split_once(['/', ':']) {
        return Rate::new(num.trim().parse().ok()?, den.trim().parse().ok()?);
    }

    let value: f64 = text.trim().replace(',', ".").parse().ok()?;
    for nominal in [24, 30, 48, 60, 120] {
        let exact = Rate::ntsc(nominal).as_f64();
        // The point may be left out, as in 5994 and 23976, and the decimals may be rounded.
        let is_rounded = [value, value / 100.0, value / 1000.0]
            .iter()
            .any(|candidate| (candidate - exact).abs() < 0.008);
        // The decimals may be cut off altogether, as in 59.
        let is_truncated = value == exact.floor() && nominal != 48;
        if is_rounded || is_truncated {
            return Some(Rate::ntsc(nominal));
        }
    }

    Rate::new((value * 1000.0).round() as u64, 1000)
}

/// The greatest common divisor, by Euclid's algorithm.
pub(crate) fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn published_timestamps_at_59_94() {
        let stamp = |frame| Rate::ntsc(60).ticks_at(frame, VIDEO_CLOCK) as u32;
        assert_eq!(
            [101898101899, 101898101900, 101898101901].map(stamp),
            [380015940, 380017442, 380018943]
        );
    }

    #[test]
    fn times_and_indices_invert_each_other() {
        for rate in Rate::STANDARD {
            for index in (0..50).map(|n| 107_000_000_000 + n) {
                assert_eq!(rate.index_at(rate.time_of(index)), index);
                assert_eq!(
                    rate.index_at(rate.time_of(index) - TimeSpan::from_nanos(1)),
                    index - 1
                );
            }
        }
    }

    #[test]
    fn spellings() {
        for text in [
            "59.94",
            "5994",
            "60000/1001",
            " 59,94",
            "59.940",
            "120000 / 2002",
            "59",
        ] {
            assert_eq!(text.parse(), Ok(Rate::ntsc(60)), "{text}");
        }
        for rate in Rate::STANDARD {
            assert_eq!(rate.to_string().parse(), Ok(rate));
        }
        assert_eq!("23.976".parse(), Ok(Rate::ntsc(24)));
        for text in ["", "0", "1/0", "-25", "NaN", "inf", "fast"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn steps_name_their_rate() {
        let named = [1500, 1501, 1502, 3753, 3754, 9000]
            .map(|step| Rate::from_step(step).unwrap().to_string());
        assert_eq!(named, ["60", "59.94", "59.94", "23.98", "23.98", "10"]);
    }
}
