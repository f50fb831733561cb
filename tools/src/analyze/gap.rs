//! What could not be judged, and why.

use super::input::Input;
use super::sdi::{contents_of, has_a_frame};
use crate::units::{count, duration};
use grainline_proto::measure::{
    Analyser, Content, FlowAnalysis, Lock, SdiAnalysis, TimeFlaw, Unread,
};

/// What a gap stands in the way of, from the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    /// No capture like this one could show it, and nobody asked for it. It is only said.
    Remark,
    /// The report is not a pass, but loss and pacing were judged.
    Strict,
    /// Loss or pacing is in doubt too.
    Every,
}

/// Something that was not judged.
pub struct Gap {
    /// What it stands in the way of.
    pub weight: Weight,
    /// What it is and why, as a clause that can follow "Not judged:".
    pub text: String,
}

impl Gap {
    /// A gap with these words.
    pub fn new(weight: Weight, text: impl Into<String>) -> Self {
        Self {
            weight,
            text: text.into(),
        }
    }
}

/// Finds what the capture as a whole leaves unjudged.
pub fn of_capture(analyser: &Analyser, input: &Input) -> Vec<Gap> {
    let mut texts = input.shortfalls.clone();
    if input.unseen > 0 {
        texts.push(format!(
            "loss and silences, since the capture itself dropped {} packets",
            count(input.unseen)
        ));
    }

    let unmeasured = analyser.flows.iter().filter(|flow| flow.is_unmeasured);
    let beyond_limit = analyser.unlisted + unmeasured.map(|flow| flow.packets).sum::<u64>();
    if beyond_limit > 0 {
        texts.push(format!(
            "{} packets of flows beyond the limit on their number",
            count(beyond_limit)
        ));
    }

    let mut gaps: Vec<_> = texts
        .into_iter()
        .map(|text| Gap::new(Weight::Every, text))
        .collect();
    let is_media = |flow: &FlowAnalysis| {
        flow.latency().is_some()
            || flow.drift().is_some()
            || matches!(flow.content, Content::Sdi(_))
    };
    if !analyser.flows.iter().any(is_media) {
        gaps.push(Gap::new(
            Weight::Strict,
            "any media, since none was recognised",
        ));
    }
    gaps
}

/// Finds what was not judged of one flow. The words fit any number of flows.
pub fn of_flow(flow: &FlowAnalysis) -> Vec<Gap> {
    let mut gaps = Vec::from_iter(of_content(flow));
    if let Content::Sdi(sdi) = &flow.content {
        gaps.extend(of_sdi(sdi, flow));
    }

    let is_video = flow.content.video().is_some();
    let weight = if is_video {
        Weight::Every
    } else {
        Weight::Strict
    };
    match flow.time_flaw {
        Some(TimeFlaw::Coarse(tick)) => {
            let text = format!(
                "timing, since the capture's times are only to {}",
                duration(tick)
            );
            gaps.push(Gap::new(weight, text));
        }
        Some(TimeFlaw::Backward(_)) => {
            gaps.push(Gap::new(
                weight,
                "timing, since the capture's times go backward",
            ));
        }
        None => gaps.extend(of_latency(flow)),
    }
    gaps
}

fn of_content(flow: &FlowAnalysis) -> Option<Gap> {
    let is_cut = flow.cut_short > 0;
    let (weight, text) = match &flow.content {
        Content::Video(video) if !video.can_be_judged() => {
            (Weight::Every, "pacing, which takes two frames")
        }
        Content::Other(_) if flow.headers_cut > 0 => (
            Weight::Every,
            "what it holds, since its headers are cut off; capture at least 128 bytes of each packet",
        ),
        Content::Video(video) if video.has_cut_headers() => (
            Weight::Every,
            "whether its frames are whole, since some headers are cut off; capture at least 128 bytes of each packet",
        ),
        Content::Other(_) if flow.is_too_short() => (
            Weight::Strict,
            "what it holds, since it has too few packets to be recognised",
        ),
        Content::Ancillary(_) if is_cut => (
            Weight::Strict,
            "parity and checksums, since packets are cut short",
        ),
        Content::Video(_) | Content::Audio(_) if is_cut => (
            Weight::Remark,
            "the payload, since only headers were captured",
        ),
        Content::Other(_) if flow.is_described => (
            Weight::Strict,
            "whether it matches its SDP, since it was not recognised",
        ),
        Content::Other(_) if flow.is_unreadable_video() => (
            Weight::Every,
            "pacing, since the video's format could not be told",
        ),
        Content::Other(_) if flow.sender.is_some() => (
            Weight::Remark,
            "pacing and latency, which are judged only for ST 2110-20, -30 and -40",
        ),
        _ => return None,
    };
    Some(Gap::new(weight, text))
}

/// Finds what was not judged of an SDI signal.
fn of_sdi(sdi: &SdiAnalysis, flow: &FlowAnalysis) -> Vec<Gap> {
    const RASTER: &str = "the raster, its audio, its ancillary data and what FEC repairs";
    let mut gaps = Vec::new();
    let mut add = |weight, text: &str| gaps.push(Gap::new(weight, text));

    if let Some(video) = &sdi.video {
        if !video.can_be_judged() {
            add(Weight::Every, "pacing, which takes a whole frame");
        } else if sdi.other_format.is_some() {
            add(Weight::Every, "the pacing of its other format");
        } else if sdi.unplaced > 0 {
            add(
                Weight::Remark,
                "the pacing of the frame with which its sender started again",
            );
        }
    }

    match &sdi.contents {
        Err(Unread::NotCarried) => add(
            Weight::Every,
            &format!(
                "pacing, latency and the raster, since {} is not carried",
                sdi.codes
            ),
        ),
        Err(Unread::CutShort) => add(
            Weight::Strict,
            &format!("{RASTER}, since packets are cut short"),
        ),
        Err(Unread::TooMany(most)) => add(
            Weight::Strict,
            &format!("{RASTER}, since only {most} SDI signals are read at once"),
        ),
        Ok(_) if contents_of(sdi).is_none() && !has_a_frame(sdi, flow) => add(
            Weight::Strict,
            "the raster, which was not found in so few packets",
        ),
        Ok(contents) if contents.counters.embedded.audio_unsupported > 0 => add(
            Weight::Remark,
            "embedded audio beyond 16 channels, or at another rate than 48 kHz",
        ),
        Ok(_) => {}
    }

    if sdi.announces_repair && !sdi.has_repair {
        add(
            Weight::Remark,
            "the FEC that its headers announce, since none was seen",
        );
    }
    gaps
}

fn of_latency(flow: &FlowAnalysis) -> Option<Gap> {
    let latency = flow.latency()?;
    let unless_asked = if latency.limit.is_chosen {
        Weight::Strict
    } else {
        Weight::Remark
    };

    match latency.lock {
        Lock::Free => Some(Gap::new(
            unless_asked,
            "latency, since the capture's clock is not the flow's",
        )),
        _ if latency.times.count == 0 => Some(Gap::new(
            Weight::Strict,
            "latency, since no frame was seen to begin",
        )),
        Lock::Unproven => Some(Gap::new(
            Weight::Strict,
            "latency, which is out of bounds unless the capture's clock is off; give --clock ptp or free",
        )),
        Lock::Judged | Lock::Unlocked => None,
    }
}
