//! A plant's signal in an MXF file, as FFmpeg reads it back.

use super::at_every_rate;
use grainline_tests::Lab;
use grainline_tests::edited::Flow::{Ancillary, Audio, Video};
use grainline_tests::edited::Run::{self, Blank, Held, Sent};

/// What FFmpeg finds in an MXF file.
pub struct Recording {
    pub pictures: Vec<Run>,
    /// Little-endian stereo at 24 bits.
    pub pcm: Vec<u8>,
}

impl Recording {
    /// Reads `out.mxf`, in which FFmpeg must find no fault, and deletes it.
    #[track_caller]
    pub fn take(lab: &Lab) -> Self {
        let read = lab.run(
            "ffmpeg -v error -y -i out.mxf -map 0:v -c copy -f rawvideo mxf.uyvy \
             -map 0:a -f s24le mxf.pcm; rm out.mxf",
        );
        assert!(read.stderr.is_empty(), "{read}");

        Self {
            pictures: Run::of_pictures(&lab.read("mxf.uyvy")),
            pcm: lab.read("mxf.pcm"),
        }
    }
}

#[test]
fn flows_that_are_late_step_and_stop_make_one_mxf_in_sync() {
    at_every_rate(7, &[Audio, Video], |plant, late| {
        let mut capture = plant.capture();
        capture
            .delay(late, .., 100)
            .delay(Ancillary, .., 20)
            .step(Audio, 1000.., -37_000)
            .lose(Video, 2000..4000)
            .lose(Audio, 5000..6000);
        plant.receive(&capture, "out.mxf");
        let recording = Recording::take(&plant.lab);

        let second = plant.signal.frames_in(1000);
        assert_eq!(
            recording.pictures,
            [
                Sent(0..2 * second),
                Held(2 * second),
                Sent(4 * second..7 * second)
            ]
        );
        let second = plant.signal.samples_in(1000);
        assert_eq!(
            Run::of_samples(&recording.pcm),
            [
                Sent(0..5 * second),
                Blank(second),
                Sent(6 * second..7 * second)
            ]
        );
    });
}

#[test]
fn shifted_audio_is_whole_in_an_mxf() {
    at_every_rate(3, &[400], |plant, millis| {
        let outcome = plant.receive(plant.capture().delay(Audio, .., millis), "out.mxf");
        let recording = Recording::take(&plant.lab);
        outcome.assert_unbroken([Video, Audio]);

        // The file has a cadence of its own, so the silence at its end may differ by a sample.
        assert_eq!(recording.pictures, outcome.pictures);
        assert_eq!(Run::of_samples(&recording.pcm)[..2], outcome.samples[..2]);
    });
}
