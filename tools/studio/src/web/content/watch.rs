//! Since when a channel has been black, frozen or silent. It reads no clock.

use super::picture::Sweep;
use crate::alarm_settings::ContentSettings;
use grainline_proto::media::{AudioBlock, DataDetector, Frame, Picture, SteadyTime};

/// The magnitude of a sample at 0 dBFS.
const FULL_SCALE: f64 = (1u32 << 31) as f64;

/// Since when each condition has held without a break, if it holds now.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct ContentOnsets {
    /// The pictures are black.
    pub black: Option<SteadyTime>,
    /// They do not change, and are not black.
    pub frozen: Option<SteadyTime>,
    /// Every audio channel is below the level of silence, and none carries data.
    pub silent: Option<SteadyTime>,
}

/// Follows the content of one channel's frames.
#[derive(Default)]
pub struct ContentWatch {
    /// What to look for.
    pub settings: ContentSettings,
    /// What has been found.
    pub onsets: ContentOnsets,
    sweep: Option<Sweep>,
    last_change: SteadyTime,
}

impl ContentWatch {
    /// Forgets what has been seen, as it must after a gap in the signal.
    pub fn restart(&mut self) {
        self.onsets = ContentOnsets::default();
        self.sweep = None;
    }

    /// Takes the next frame. `has_audio` says whether its signal has any, and `data` must have seen
    /// the frame already.
    pub fn take(&mut self, frame: &Frame, has_audio: bool, data: &DataDetector, now: SteadyTime) {
        let ContentSettings {
            black_after,
            freeze_after,
            ..
        } = self.settings;
        let is_wanted = black_after.0.is_some() || freeze_after.0.is_some();
        match &frame.picture {
            Some(picture) if is_wanted => self.take_picture(picture, now),
            _ => {
                self.sweep = None;
                self.onsets.black = None;
                self.onsets.frozen = None;
            }
        }

        let is_silent = has_audio
            && self.settings.silence_after.0.is_some()
            && (frame.audio.as_deref()).is_none_or(|audio| self.is_silent(audio, data));
        self.onsets.silent = is_silent.then(|| self.onsets.silent.unwrap_or(now));
    }

    fn take_picture(&mut self, picture: &Picture, now: SteadyTime) {
        if !self.sweep.as_ref().is_some_and(|sweep| sweep.fits(picture)) {
            // The bus carries no picture that lacks a kernel.
            self.sweep = Sweep::new(picture).ok();
            self.last_change = now;
        }
        let Some(sweep) = &mut self.sweep else {
            return;
        };

        let found = sweep.read(picture);
        if found.has_changed {
            self.last_change = now;
        }
        self.onsets.black = (found.is_black).then(|| self.onsets.black.unwrap_or(now));
        self.onsets.frozen = (found.is_still && !found.is_black).then_some(self.last_change);
    }

    fn is_silent(&self, audio: &AudioBlock, data: &DataDetector) -> bool {
        let level = self.settings.silence_level as f64;
        let loudest = (FULL_SCALE * 10f64.powf(level / 20.0)) as u32;

        // Data has long runs of zeros between its bursts.
        let has_data = (0..audio.format.channels).any(|channel| data.is_data(channel));
        !has_data && audio.samples.iter().all(|own| own.unsigned_abs() < loudest)
    }
}

#[cfg(test)]
mod tests {
    use super::super::picture::tests::{format, grey};
    use super::*;
    use grainline_proto::media::{AudioFormat, Layout, Shared, TimeSpan};

    #[derive(Default)]
    struct Feed {
        watch: ContentWatch,
        data: DataDetector,
        now: SteadyTime,
    }

    impl Feed {
        /// Gives frames of one grey, whose stereo audio starts with `samples` and is then zeros.
        fn play(&mut self, frames: usize, level: u32, samples: &[i32]) -> ContentOnsets {
            let mut audio = AudioBlock {
                format: AudioFormat {
                    rate: 48_000,
                    channels: 2,
                    bits: 24,
                    order: None,
                },
                samples: samples.to_vec(),
            };
            audio.samples.resize(2 * 1920, 0);
            let frame = Frame {
                picture: Some(grey(format(48, 40, 25), Layout::V210, |_, _| level)),
                audio: Some(Shared::new(audio.clone())),
                ..Frame::default()
            };

            for _ in 0..frames {
                self.now += TimeSpan::from_millis(40);
                self.data.watch(&audio);
                self.watch.take(&frame, true, &self.data, self.now);
            }
            self.watch.onsets
        }
    }

    #[test]
    fn black_is_not_frozen_and_each_keeps_its_onset() {
        let mut feed = Feed::default();
        let still = feed.play(20, 50, &[]);
        assert!(still.frozen.is_some() && still.black.is_none());
        assert_eq!(feed.play(20, 50, &[]), still);

        let black = feed.play(20, 0, &[]);
        assert!(black.black > still.frozen && black.frozen.is_none());
        assert_eq!(feed.play(20, 0, &[]), black);
        assert_eq!(feed.play(1, 50, &[]).black, None);
    }

    #[test]
    fn a_freeze_after_a_gap_starts_anew() {
        let mut feed = Feed::default();
        feed.play(20, 50, &[]);
        let gap = feed.now;
        feed.watch.restart();
        assert!(feed.play(20, 50, &[]).frozen > Some(gap));
    }

    #[test]
    fn silence_is_every_channel_below_its_level_and_no_data() {
        let at_minus_60_db = (FULL_SCALE / 1000.0) as i32;
        let mut feed = Feed::default();
        assert!(feed.play(1, 50, &[at_minus_60_db - 99]).silent.is_some());
        assert!(
            feed.play(1, 50, &[0, -at_minus_60_db - 99])
                .silent
                .is_none()
        );

        feed.play(1, 50, &[0, 0, 0, 0, 0xf872 << 16, 0x4e1f << 16]);
        assert!(feed.play(2, 50, &[]).silent.is_none());
        assert!(feed.play(5, 50, &[]).silent.is_some());
    }
}
