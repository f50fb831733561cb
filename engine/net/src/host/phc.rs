//! A NIC's PTP hardware clock (PHC), measured against media time. It is only ever read.

use super::clock;
use grainline_proto::media::{TaiTime, TimeSpan};
use nix::time::{ClockId, clock_gettime};
use std::os::fd::AsRawFd;
use std::{fs::File, io};

/// The readings in one measurement. The quickest is kept, since it was the least disturbed.
const READINGS: usize = 9;
/// The low bits of a clock id that stands for an open file.
const CLOCK_OF_FILE: libc::clockid_t = 3;

/// An open PTP hardware clock.
pub struct Phc(File);

/// How media time stands to another clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClockOffset {
    /// `CLOCK_TAI` less the other clock.
    pub offset: TimeSpan,
    /// The most by which the measurement can be wrong, either way.
    pub uncertainty: TimeSpan,
}

impl Phc {
    /// Opens `/dev/ptpN` for reading. Most distributions let only root do that.
    pub fn open(index: u32) -> io::Result<Self> {
        File::open(format!("/dev/ptp{index}")).map(Self)
    }

    /// Measures `CLOCK_TAI` against this clock, which takes some tens of microseconds.
    pub fn measure(&self) -> io::Result<ClockOffset> {
        // This is `FD_TO_CLOCKID` of clock_gettime(2).
        let id = ClockId::from_raw((!self.0.as_raw_fd() << 3) | CLOCK_OF_FILE);
        let read = || {
            let time = clock_gettime(id)?;
            let seconds = TimeSpan::from_secs(time.tv_sec());
            Ok(TaiTime::EPOCH + seconds + TimeSpan::from_nanos(time.tv_nsec()))
        };
        compare(clock::tai, read)
    }
}

/// Reads the other clock between two readings of TAI, and compares it with their midpoint.
fn compare(
    tai: impl Fn() -> TaiTime,
    other: impl Fn() -> io::Result<TaiTime>,
) -> io::Result<ClockOffset> {
    let mut best = ClockOffset {
        offset: TimeSpan::ZERO,
        uncertainty: TimeSpan::MAX,
    };

    for _ in 0..READINGS {
        let before = tai();
        let time = other()?;
        let half = (tai() - before) / 2;

        // TAI may have been stepped back between the two.
        if half.abs() < best.uncertainty {
            best = ClockOffset {
                offset: before + half - time,
                uncertainty: half.abs(),
            };
        }
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    #[test]
    fn the_least_disturbed_reading_of_a_phc_is_kept() {
        let now = Cell::new(TaiTime::EPOCH);
        let readings = Cell::new(0);
        let phc = || {
            readings.set(readings.get() + 1);
            let time = now.get() + TimeSpan::from_micros(1);
            // The thread is held up after every reading but the fourth.
            let held_up = if readings.get() == 4 { 1 } else { 900 };
            now.set(time + TimeSpan::from_micros(held_up));
            Ok(time + TimeSpan::from_secs(37))
        };

        let measured = compare(|| now.get(), phc).unwrap();
        assert_eq!(measured.offset, TimeSpan::from_secs(-37));
        assert_eq!(measured.uncertainty, TimeSpan::from_micros(1));
    }
}
