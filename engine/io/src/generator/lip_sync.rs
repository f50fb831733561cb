//! The timing of the lip-sync signal, on which its pictures and its audio must agree.

use grainline_proto::media::Rate;

/// Whether the signal flashes and beeps in frame `number`.
///
/// It does in the first frame of each second, as timecode counts them.
pub fn flashes(number: u64, rate: Rate) -> bool {
    number.is_multiple_of(rate.nominal().into())
}
