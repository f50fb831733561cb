//! Numbers as people read them.

use grainline_proto::media::TimeSpan;

/// A count with commas between the thousands.
pub fn count(value: u64) -> String {
    if value < 1000 {
        value.to_string()
    } else {
        format!("{},{:03}", count(value / 1000), value % 1000)
    }
}

/// The rate of `bytes` in `elapsed`, in Gb/s or Mb/s.
pub fn bit_rate(bytes: u64, elapsed: TimeSpan) -> String {
    let rate = gigabits(bytes, elapsed);
    if rate >= 1.0 {
        format!("{rate:.2} Gb/s")
    } else {
        format!("{:.2} Mb/s", rate * 1000.0)
    }
}

/// The gigabits a second of `bytes` in `elapsed`, or 0 if no time has passed.
pub fn gigabits(bytes: u64, elapsed: TimeSpan) -> f64 {
    if elapsed > TimeSpan::ZERO {
        bytes as f64 * 8.0 / elapsed.as_nanos() as f64
    } else {
        0.0
    }
}

/// A length of time in the unit that suits it.
pub fn duration(time: TimeSpan) -> String {
    let nanos = time.as_nanos();
    match nanos.unsigned_abs() {
        1_000_000_000.. => format!("{:.2} s", nanos as f64 / 1e9),
        1_000_000.. => format!("{:.2} ms", nanos as f64 / 1e6),
        1000.. => format!("{:.1} µs", nanos as f64 / 1e3),
        _ => format!("{nanos} ns"),
    }
}
