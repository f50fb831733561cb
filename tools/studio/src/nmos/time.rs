//! Time as NMOS writes it: TAI, in the form `seconds:nanoseconds`.

use grainline_net::host::clock;
use grainline_proto::media::{TaiTime, TimeSpan};

/// How far TAI has been ahead of UTC since 2017.
const USUAL_TAI_OFFSET: TimeSpan = TimeSpan::from_secs(37);

/// Returns the time in TAI, also where nothing has told the kernel its offset from UTC.
pub fn now() -> TaiTime {
    if clock::tai_offset() == TimeSpan::ZERO {
        clock::tai() + USUAL_TAI_OFFSET
    } else {
        clock::tai()
    }
}

/// Writes a time as `seconds:nanoseconds`.
pub fn timestamp(time: TaiTime) -> String {
    let seconds = time.since_epoch().as_secs();
    let fraction = time.since_epoch() - TimeSpan::from_secs(seconds);
    format!("{seconds}:{}", fraction.as_nanos())
}

/// Reads `seconds:nanoseconds`, which may be a delay or a time since the epoch.
pub fn parse_timestamp(text: &str) -> Option<TimeSpan> {
    let (seconds, nanos) = text.split_once(':')?;
    let seconds: u32 = seconds.parse().ok()?;
    let nanos: u32 = nanos.parse().ok()?;
    Some(TimeSpan::from_secs(seconds.into()) + TimeSpan::from_nanos(nanos.into()))
}
