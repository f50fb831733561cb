//! When video is sent: what its SDP says of that, and whether a wire has the time for it.

use crate::spec::SendSpec;
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::stream::{Fit, Pacing, Plan, Schedule, traffic};
use grainline_proto::wire::sdp::{Description, Pace, Video};
use grainline_proto::{Result, refuse};

/// The wire pacer knows the time only roughly, and needs this much between a timestamp and a read.
const MIN_WIRE_OFFSET_MICROS: u32 = 100;

/// Gives video the timing that `spec` asks for.
///
/// A port may cut packets a little differently, which moves the first by some microseconds. An SDP
/// is written before the port is known, so its figures are those of the usual cut.
pub fn timed(spec: &SendSpec, mut video: Video) -> Result<Video> {
    let Some(pace) = video.pace else {
        return Ok(video);
    };
    let plan = Plan::new(&video, spec.flows.nmos_extensions, Fit::default())?;
    let pacing = spec.pacing.pacing();

    if let Some(micros) = spec.pacing.troff {
        if pacing == Pacing::Wire && micros < MIN_WIRE_OFFSET_MICROS {
            refuse!(
                "`troff` is {micros} µs, and the wire pacer needs at least {MIN_WIRE_OFFSET_MICROS}"
            );
        }
        video.read_offset = Some(checked_offset(micros, video.format)?);
    } else if pace == Pace::Wide {
        let usual = Schedule::of(&video, &plan, pacing);
        let offset = usual.offset_for_whole_buffer();
        let is_later = offset.as_nanos() as f64 > usual.reads.offset_ns;
        video.read_offset = is_later.then_some(offset);
    } else if pacing == Pacing::Wire && video.sdi.is_some() {
        // In HD, the usual offset of ST 2022-8 is less than the wire pacer needs.
        let least = TimeSpan::from_micros(MIN_WIRE_OFFSET_MICROS.into());
        let usual_ns = Schedule::of(&video, &plan, pacing).reads.offset_ns;
        video.read_offset = (usual_ns < least.as_nanos() as f64).then_some(least);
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

/// Returns the Mb/s that `links` take together on one path, during the active lines.
///
/// That is above their mean rate, since narrow video pauses in the vertical blanking.
pub fn peak_megabits(links: &[Description]) -> Result<f64> {
    let mut peak = 0.0;
    for link in links {
        let video_alone = Description {
            video: link.video.clone(),
            ..Description::default()
        };
        let video_rate = traffic(&video_alone, Fit::default()).bits_per_second();
        peak += traffic(link, Fit::default()).bits_per_second()
            + video_rate * (peak_over_mean(link)? - 1.0);
    }
    Ok(peak / 1e6)
}

/// Refuses `links` that together, `copies` times over, outrun a wire of this speed at any time.
pub fn check_wire_load(links: &[Description], copies: usize, megabits: u32) -> Result<()> {
    let needed = peak_megabits(links)? * copies as f64;
    if needed > f64::from(megabits) {
        refuse!(
            "this needs {needed:.0} Mb/s on the wire during the active lines, and the link runs at \
             {megabits} Mb/s; use a faster link, a lower rate or depth, or `pace = linear`"
        );
    }
    Ok(())
}

fn peak_over_mean(link: &Description) -> Result<f64> {
    let Some(flow) = &link.video else {
        return Ok(1.0);
    };
    let plan = Plan::new(
        &flow.essence,
        flow.transport.extensions.is_some(),
        Fit::default(),
    )?;
    let reads = Schedule::of(&flow.essence, &plan, Pacing::Wire).reads;
    Ok(reads.frame_ns / (reads.packets as f64 * reads.spacing_ns))
}
