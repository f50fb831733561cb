//! What an SDP says of when video is sent: `TROFF`, and the delay of `TSDELAY`.

use crate::spec::SendSpec;
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::stream::{Fit, Plan, Schedule};
use grainline_proto::wire::sdp::{Pace, Video};
use grainline_proto::{Result, refuse};

/// The video that `spec` makes of `format`, with its timing.
///
/// A port may cut packets a little differently, which moves the first by some microseconds. An SDP
/// is written before the port is known, so its figures are those of the usual cut.
pub fn timed_video(spec: &SendSpec, format: VideoFormat) -> Result<Video> {
    let mut video = spec.packets.video(format);
    let Some(pace) = video.pace else {
        return Ok(video);
    };
    let plan = Plan::new(&video, spec.flows.nmos_extensions, Fit::default())?;
    let pacing = spec.pacing.pacing();

    if let Some(micros) = spec.pacing.troff {
        video.read_offset = Some(checked_offset(micros, format)?);
    } else if pace == Pace::Wide {
        let usual = Schedule::of(&video, &plan, pacing);
        let offset = usual.offset_for_whole_buffer();
        let is_later = offset.as_nanos() as f64 > usual.reads.offset_ns;
        video.read_offset = is_later.then_some(offset);
    }

    video.send_delay = Some(Schedule::of(&video, &plan, pacing).release(0).offset);
    Ok(video)
}

fn checked_offset(micros: u32, format: VideoFormat) -> Result<TimeSpan> {
    let offset = TimeSpan::from_micros(micros.into());
    let period = format.rate.period();
    if micros == 0 || offset >= period {
        refuse!(
            "`troff` is {micros} µs, and must be above 0 and below the frame period of {}, which is \
             {:.0} µs",
            format.name(),
            period.as_micros_f64()
        );
    }
    Ok(offset)
}
