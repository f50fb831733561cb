//! Adding audio, ancillary data and timecode to a source's frames.

use crate::anc_file::AncTrack;
use crate::selection::Selection;
use crate::track::Track;
use grainline_net::runtime::{Count, Next, Source};
use grainline_proto::Result;
use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, Frame, Pool, Signal, TimeSpan, Timecode, TimecodeKind,
};

/// The most lines of standard definition. A taller picture is taken to be 16:9.
const MAX_SD_HEIGHT: u32 = 576;
/// An SD picture that is wider than 14:9 is anamorphic 16:9.
const MIN_WIDE_ASPECT: f64 = 14.0 / 9.0;

/// A source put together from parts: another source's frames, an audio track and ancillary data.
///
/// Each part that is set takes the place of the source's own. With no source, the track's end ends
/// the signal.
pub struct Composition {
    source: Option<Box<dyn Source>>,
    /// The audio to carry in place of the source's.
    pub track: Option<Box<dyn Track>>,
    /// The audio channels to keep, whether they come from the track or the source.
    pub selection: Option<Selection>,
    /// The ancillary packets to carry in place of the source's.
    pub data: Option<AncTrack>,
    /// The first frame's timecode, from which later frames count on.
    pub timecode: Option<Timecode>,
    /// The code of an active format description to put in every frame.
    pub afd: Option<u8>,
    /// Whether to leave out the source's own audio.
    pub no_audio: bool,
    /// Whether to leave out the source's own ancillary data.
    pub no_ancillary: bool,
    audio_pool: Pool<AudioBlock>,
    ancillary_pool: Pool<Ancillary>,
    /// The frames that have been given out so far.
    number: u64,
}

impl Composition {
    /// A composition that passes `source` on unchanged until its fields are set.
    pub fn new(source: Option<Box<dyn Source>>) -> Self {
        Self {
            source,
            track: None,
            selection: None,
            data: None,
            timecode: None,
            afd: None,
            no_audio: false,
            no_ancillary: false,
            audio_pool: Pool::new([]),
            ancillary_pool: Pool::new([]),
            number: 0,
        }
    }

    /// Gives the frame its share of the track, if there is one. Returns false once that has ended.
    fn add_audio(&mut self, frame: &mut Frame) -> Result<bool> {
        let rate = self.signal().rate;
        let Some(track) = &mut self.track else {
            return Ok(true);
        };

        let format = track.format();
        let length = format.samples_in(rate, self.number as i64);
        let mut block = self.audio_pool.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.samples.clear();
        track.read(self.number, length, &mut block.samples)?;
        let has_samples = !block.samples.is_empty();

        // Pictures that outlast the track go on with silence.
        if self.source.is_some() {
            block.samples.resize(length * format.channels, 0);
        }
        frame.audio = Some(self.audio_pool.share(block));
        Ok(has_samples)
    }

    fn adds_ancillary(&self) -> bool {
        self.data.is_some() || self.timecode.is_some() || self.afd.is_some()
    }

    fn add_ancillary(&mut self, frame: &mut Frame) {
        let signal = self.signal();
        let mut block = self.ancillary_pool.take_or(Ancillary::default);
        let packets = &mut block.packets;
        packets.clear();

        if let Some(data) = &self.data {
            packets.extend(data.packets(self.number).cloned());
        } else if let Some(own) = &frame.ancillary {
            packets.extend_from_slice(&own.packets);
        }

        if let Some(first) = self.timecode {
            let timecode = first.plus(self.number, signal.rate);
            packets.retain(|packet| !packet.is_timecode());
            packets.insert(0, AncPacket::of_timecode(timecode, TimecodeKind::Vitc1));
        }

        if let Some(code) = self.afd {
            let is_wide = signal.video.is_some_and(|video| {
                video.format.height > MAX_SD_HEIGHT
                    || (video.format.is_sd_raster()
                        && video.format.display_aspect() > MIN_WIDE_ASPECT)
            });
            packets.retain(|packet| !packet.is_afd());
            packets.insert(0, AncPacket::of_afd(code, is_wide));
        }

        frame.timecode = block.timecode().or(frame.timecode);
        frame.ancillary = Some(self.ancillary_pool.share(block));
    }
}

impl Source for Composition {
    fn signal(&self) -> Signal {
        let mut signal = match &self.source {
            Some(source) => source.signal(),
            None => Signal {
                rate: Signal::BLOCK_RATE,
                video: None,
                audio: None,
                ancillary: false,
            },
        };

        if let Some(track) = &self.track {
            signal.audio = Some(track.format());
        } else if self.no_audio {
            signal.audio = None;
        }
        signal.ancillary = (signal.ancillary && !self.no_ancillary) || self.adds_ancillary();

        match &self.selection {
            Some(selection) => selection.signal(signal),
            None => signal,
        }
    }

    fn backlog(&self) -> Option<usize> {
        self.source.as_ref()?.backlog()
    }

    fn allow_blocking(&mut self, timeout: TimeSpan) {
        if let Some(source) = &mut self.source {
            source.allow_blocking(timeout);
        }
    }

    fn next(&mut self) -> Result<Next> {
        let mut frame = match &mut self.source {
            Some(source) => match source.next()? {
                Next::Frame(frame) => frame,
                other => return Ok(other),
            },
            None => Frame {
                number: self.number,
                ..Frame::default()
            },
        };

        if self.no_audio {
            frame.audio = None;
        }
        let track_goes_on = self.add_audio(&mut frame)?;
        if !track_goes_on && self.source.is_none() {
            return Ok(Next::End);
        }
        if let Some(selection) = &mut self.selection {
            selection.apply(&mut frame);
        }

        if self.no_ancillary {
            frame.ancillary = None;
        }
        if self.adds_ancillary() {
            self.add_ancillary(&mut frame);
        }

        self.number += 1;
        Ok(Next::Frame(frame))
    }

    fn tally(&self) -> Vec<Count> {
        match &self.source {
            Some(source) => source.tally(),
            None => Vec::new(),
        }
    }
}
