//! Setting a card's output to one signal, with fallbacks for what the card lacks.

use super::configuration::configure;
use super::options::PlayoutOptions;
use crate::decklink::abi::{Configuration, Output};
use crate::decklink::colour::OutputMetadata;
use crate::decklink::com::Status;
use crate::decklink::constants::attribute::{HDR_METADATA, HIGH_RATE_TIMECODE, VANC_NEEDS_V210};
use crate::decklink::constants::output::{
    TIMESTAMPED_AUDIO, WITH_ANCILLARY, WITH_RP188, WITH_VITC,
};
use crate::decklink::constants::{SAMPLE_BITS, SAMPLE_RATE};
use crate::decklink::device::Card;
use crate::decklink::modes::pixel_format;
use crate::decklink::recode::Recoder;
use crate::decklink::timecode::TimecodePlayer;
use grainline_net::memory;
use grainline_proto::media::{Layout, Picture, Sampling, Shared, Signal, VideoFormat, VideoSignal};
use grainline_proto::pixel::{Kernel, fill_black};
use grainline_proto::stream::Synchroniser;
use grainline_proto::{Result, refuse};

/// The most frames that are scheduled ahead, whatever a card asks for.
const MAX_LEAD: usize = 16;
/// A picture of up to this many lines is SD.
const MAX_SD_HEIGHT: u32 = 576;

/// What belongs to one video format, and is replaced when that changes.
pub struct Setup {
    /// The format of the frames that come.
    pub format: VideoFormat,
    /// The layout in which they are best given.
    pub layout: Layout,
    /// The pictures that the card is given.
    played: VideoSignal,
    /// The channels that the card is set to, if there is audio.
    pub card_channels: Option<usize>,
    /// Whether the card plays ancillary packets with these pictures.
    pub plays_ancillary: bool,
    /// The frames that are scheduled ahead of the one that is showing.
    pub lead: usize,
    /// It gives each frame its slot on the card's clock.
    pub synchroniser: Synchroniser,
    /// It copies the pictures that the card cannot read as they are.
    pub recoder: Recoder,
    /// It chooses each frame's timecodes.
    pub timecodes: TimecodePlayer,
}

impl Setup {
    /// Sets the card to the signal, and enables its output without starting it.
    pub fn enable(
        card: &Card,
        output: &Output,
        configuration: &Configuration,
        signal: &Signal,
        options: &PlayoutOptions,
    ) -> Result<Self> {
        let Some(video) = signal.video else {
            refuse!("a card needs video, and the signal has only {signal}")
        };
        let format = video.format;
        let layout = match pixel_format(video.layout) {
            Some(_) => video.layout,
            None => Card::layout(&format)?,
        };
        let card_channels = match signal.audio {
            Some(audio) if audio.rate != SAMPLE_RATE => refuse!(
                "SDI carries sound at 48 kHz, and this is {audio}; resample it, or leave it out \
                 with `audio = none`"
            ),
            Some(audio) => Some(card.channels_for(audio.channels)?),
            None => None,
        };
        let lead = lead_frames(card, options)?;

        // Which modes a card supports depends on its links, so those are set first.
        configure(card, configuration, &format, options)?;
        let played = played_signal(card, VideoSignal { format, layout }, signal.ancillary)?;
        let mode = card.output_mode(&played.format, played.layout)?;
        let recoder = Recoder::new(played.format, played.layout)?;

        let flags = enable_video(card, output, mode.display, &format)?;
        let plays_ancillary = flags & WITH_ANCILLARY != 0
            && (played.layout == Layout::V210 || !card.has(VANC_NEEDS_V210));
        if signal.ancillary && !plays_ancillary {
            log::warn!(
                "{} cannot play ancillary data with {format}, so it is left out",
                card.name
            );
        }
        if OutputMetadata(format.colorimetry).is_hdr() && !card.has(HDR_METADATA) {
            log::warn!(
                "{} cannot signal HDR; set the monitor to {} by hand",
                card.name,
                format.colorimetry
            );
        }

        if let Some(channels) = card_channels {
            let status =
                output.enable_audio(SAMPLE_RATE, SAMPLE_BITS, channels as u32, TIMESTAMPED_AUDIO);
            if !status.is_ok() {
                output.disable_video();
            }
            card.check("play sound", status)?;
        }

        Ok(Self {
            format,
            layout,
            played,
            card_channels,
            plays_ancillary,
            lead,
            synchroniser: Synchroniser::new(
                signal,
                format.rate.span_of(lead as i64),
                options.delays,
            ),
            recoder,
            timecodes: TimecodePlayer::new(format, card.has(HIGH_RATE_TIMECODE)),
        })
    }

    /// A black picture in the form that the card is given.
    pub fn black(&self) -> Result<Picture> {
        let VideoSignal { format, layout } = self.played;
        let mut buffer = memory::allocate_one(layout.frame_bytes(&format))?;
        fill_black(&format, &Kernel::new(&format, layout)?, &mut buffer);
        Ok(Picture {
            format,
            layout,
            buffer: Shared::new(buffer),
        })
    }
}

/// How many frames are scheduled ahead of the one that is showing.
fn lead_frames(card: &Card, options: &PlayoutOptions) -> Result<usize> {
    let card_preroll = card.min_preroll().unwrap_or(0).min(MAX_LEAD);
    // The card's least preroll counts the frame that it is showing.
    let least = card_preroll.saturating_sub(1);
    match options.preroll {
        Some(frames) if frames < least => refuse!(
            "`preroll` is {frames}, and {} needs {least} or more; raise it, or leave it out",
            card.name
        ),
        Some(frames) => Ok(frames),
        None => Ok(card_preroll.max(PlayoutOptions::USUAL_PREROLL)),
    }
}

/// The depth, range and layout in which the card is given the pictures of `video`.
fn played_signal(card: &Card, video: VideoSignal, has_ancillary: bool) -> Result<VideoSignal> {
    let VideoSignal {
        mut format,
        mut layout,
    } = video;

    if has_ancillary && layout == Layout::Uyvy && card.has(VANC_NEEDS_V210) {
        format.depth = 10;
        layout = Layout::V210;
    }
    if format.sampling == Sampling::Rgb
        && format.depth == 12
        && card.output_mode(&format, layout).is_err()
    {
        format.depth = 10;
        layout = Layout::R210;
        card.output_mode(&format, layout)?;
        log::warn!(
            "{} cannot play {}, so it plays 10 bits",
            card.name,
            video.format
        );
    }

    format.range = Card::range(&format);
    if format.range != video.format.range {
        log::info!(
            "{} takes these pictures in {} range, so each is converted from {}",
            card.name,
            format.range,
            video.format.range
        );
    }
    Ok(VideoSignal { format, layout })
}

/// Enables the output with as much of ancillary data and timecode as it takes, and returns those
/// flags.
fn enable_video(card: &Card, output: &Output, mode: u32, format: &VideoFormat) -> Result<u32> {
    let with_timecode = if format.height <= MAX_SD_HEIGHT {
        WITH_VITC
    } else {
        WITH_RP188
    };

    for flags in [WITH_ANCILLARY | with_timecode, with_timecode] {
        match output.enable_video(mode, flags) {
            Status::OK => return Ok(flags),
            Status::ACCESS_DENIED => card.check("enable its output", Status::ACCESS_DENIED)?,
            _ => {}
        }
    }
    card.check("enable its output", output.enable_video(mode, 0))?;
    log::warn!("{} cannot play timecode with {format}", card.name);
    Ok(0)
}
