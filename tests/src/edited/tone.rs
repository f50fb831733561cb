//! Audio that can be judged after resampling: a tone shows clicks, and pulses show the time.

use std::f64::consts::{PI, TAU};

const RATE: usize = 48_000;
/// The tone's frequency is prime, so that no packet or frame is a whole number of cycles.
const RADIANS_A_SAMPLE: f64 = TAU * 997.0 / RATE as f64;
const LEVEL: f64 = (1 << 22) as f64;
/// Each second has a pulse of this many samples, which peaks at the middle of the second.
const PULSE: usize = 96;

/// The tone and the pulse at one sample.
pub(super) fn sample(number: usize) -> [i32; 2] {
    let within_second = number % RATE;
    let tone = (within_second as f64 * RADIANS_A_SAMPLE).cos();

    let from_peak = within_second.abs_diff(RATE / 2);
    let pulse = if from_peak < PULSE / 2 {
        (PI * from_peak as f64 / PULSE as f64).cos().powi(2)
    } else {
        0.0
    };
    [tone, pulse].map(|value| (value * LEVEL) as i32)
}

/// One channel of little-endian 24-bit stereo, in units of the source's level.
fn channel(pcm: &[u8], index: usize) -> Vec<f64> {
    let value = |sample: &[u8]| {
        let bytes = &sample[3 * index..];
        f64::from(i32::from_le_bytes([0, bytes[0], bytes[1], bytes[2]]) >> 8) / LEVEL
    };
    pcm.chunks_exact(6).map(value).collect()
}

/// Fails unless the tone, once begun, has no click, gap or dip until it ends. Returns its length in
/// samples.
#[track_caller]
pub fn assert_unbroken(pcm: &[u8]) -> usize {
    // A resampler rings where the tone starts and stops.
    const EDGE: usize = 256;

    let all = channel(pcm, 0);
    let is_heard = |value: &f64| value.abs() > 0.5;
    let start = all.iter().position(is_heard).expect("a tone, not silence");
    let end = all.iter().rposition(is_heard).unwrap() + 1;
    assert!(end - start > 4 * EDGE, "the tone is only {start}..{end}");
    let tone = &all[start + EDGE..end - EDGE];

    // A sine's second difference is the sine itself, scaled. One sample that is dropped or repeated
    // leaves at least 0.008 beside that, and a change of pitch by 1% leaves 0.0004.
    let scale = 2.0 * RADIANS_A_SAMPLE.cos() - 2.0;
    for (at, three) in (start + EDGE..).zip(tone.windows(3)) {
        let second_difference = three[0] - 2.0 * three[1] + three[2];
        let excess = (second_difference - scale * three[1]).abs();
        assert!(
            excess < 0.002,
            "a click of {excess:.4} at sample {at} of the tone in {start}..{end}"
        );
    }

    // A smooth fade is no click, so each cycle must also reach its level.
    for (cycle, values) in tone.chunks_exact(50).enumerate() {
        let peak = values.iter().copied().fold(0.0, f64::max);
        let at = start + EDGE + 50 * cycle;
        assert!(peak > 0.95, "a dip to {peak:.2} at sample {at}");
    }
    end - start
}

/// The times of the pulses in milliseconds. The source has them at 500, 1500 and so on.
pub fn pulses(pcm: &[u8]) -> Vec<f64> {
    let values = channel(pcm, 1);
    let rises = |&at: &usize| values[at - 1] < 0.5 && values[at] >= 0.5;
    let peak_millis = |at: usize| (at + PULSE / 4) as f64 * 1000.0 / RATE as f64;
    (1..values.len()).filter(rises).map(peak_millis).collect()
}
