//! Adding sound, data and timecode to a source's frames, and choosing channels.

use super::{AncTrack, Count, Next, Sink, Source};
use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, AudioFormat, Frame, Layout, Pool, Signal, Timecode,
    TimecodeKind,
};
use grainline_proto::{Result, refuse};

/// Sound that is read in step with pictures.
pub trait Track: Send {
    fn format(&self) -> AudioFormat;

    /// Appends up to `length` samples of each channel for frame `number`. Fewer means that it has ended.
    fn read(&mut self, number: u64, length: usize, samples: &mut Vec<i32>) -> Result<()>;
}

/// Picks and orders channels.
pub struct Selection {
    /// Counted from 0.
    channels: Vec<usize>,
    pool: Pool<AudioBlock>,
}

impl Selection {
    /// `channels` count from 1, as they are labelled.
    pub fn new(channels: &[usize], signal: &Signal) -> Result<Self> {
        let Some(format) = signal.audio else {
            refuse!("--select picks audio channels, and the signal has no sound")
        };
        if let Some(missing) = channels
            .iter()
            .find(|channel| !(1..=format.channels).contains(channel))
        {
            refuse!(
                "--select names channel {missing}, and the sound has channels 1 to {}",
                format.channels
            );
        }
        AudioFormat {
            channels: channels.len(),
            ..format
        }
        .validate()?;
        Ok(Self {
            channels: channels.iter().map(|channel| channel - 1).collect(),
            pool: Pool::new([]),
        })
    }

    pub fn signal(&self, signal: Signal) -> Signal {
        Signal {
            audio: signal.audio.map(|format| AudioFormat {
                channels: self.channels.len(),
                ..format
            }),
            ..signal
        }
    }

    fn apply(&mut self, frame: &mut Frame) {
        let Some(sound) = &frame.audio else { return };
        let format = AudioFormat {
            channels: self.channels.len(),
            ..sound.format
        };
        let mut block = self.pool.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.format = format;
        block.samples.clear();
        for instant in sound.samples.chunks_exact(sound.format.channels) {
            block.samples.extend(
                self.channels
                    .iter()
                    .map(|&channel| instant.get(channel).unwrap_or(&0)),
            );
        }
        frame.audio = Some(self.pool.share(block));
    }
}

/// A sink that gets only some channels.
pub struct Selecting {
    selection: Selection,
    sink: Box<dyn Sink>,
}

impl Selecting {
    /// Passes `sink` the channels of `selection`.
    pub fn new(selection: Selection, sink: Box<dyn Sink>) -> Self {
        Self { selection, sink }
    }
}

impl Sink for Selecting {
    fn layout(&self) -> Option<Layout> {
        self.sink.layout()
    }

    fn holds(&self) -> usize {
        self.sink.holds()
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let mut frame = frame.clone();
        self.selection.apply(&mut frame);
        self.sink.write(&frame)
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.sink.finish()
    }
}

/// Each part that is set takes the place of the source's own. With no source, the track's end ends the signal.
pub struct Composition {
    source: Option<Box<dyn Source>>,
    pub track: Option<Box<dyn Track>>,
    pub selection: Option<Selection>,
    pub data: Option<AncTrack>,
    /// The first frame's.
    pub timecode: Option<Timecode>,
    /// The code of an active format description.
    pub afd: Option<u8>,
    /// These leave out what the source has of its own.
    pub no_audio: bool,
    pub no_ancillary: bool,
    sounds: Pool<AudioBlock>,
    blocks: Pool<Ancillary>,
    number: u64,
}

impl Composition {
    pub fn new(source: Option<Box<dyn Source>>) -> Self {
        let (sounds, blocks) = (Pool::new([]), Pool::new([]));
        Self {
            source,
            track: None,
            selection: None,
            data: None,
            timecode: None,
            afd: None,
            no_audio: false,
            no_ancillary: false,
            sounds,
            blocks,
            number: 0,
        }
    }

    /// Returns false once the track has ended.
    fn add_sound(&mut self, frame: &mut Frame) -> Result<bool> {
        let rate = self.signal().rate;
        let Some(track) = &mut self.track else {
            return Ok(true);
        };
        let (format, length) = (
            track.format(),
            track.format().samples_in(rate, self.number as i64),
        );
        let mut block = self.sounds.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.samples.clear();
        track.read(self.number, length, &mut block.samples)?;
        let going = !block.samples.is_empty();
        if self.source.is_some() {
            block.samples.resize(length * format.channels, 0);
        }
        frame.audio = Some(self.sounds.share(block));
        Ok(going)
    }

    fn adds_data(&self) -> bool {
        self.data.is_some() || self.timecode.is_some() || self.afd.is_some()
    }

    fn add_data(&mut self, frame: &mut Frame) {
        let (mut block, signal) = (self.blocks.take_or(Ancillary::default), self.signal());
        block.packets.clear();
        match &self.data {
            Some(data) => block.packets.extend(data.packets(self.number).cloned()),
            None => block
                .packets
                .extend(frame.ancillary.iter().flat_map(|own| &own.packets).cloned()),
        }
        if let Some(timecode) = self
            .timecode
            .map(|first| first.plus(self.number, signal.rate))
        {
            block.packets.retain(|packet| !packet.is_timecode());
            block
                .packets
                .insert(0, AncPacket::of_timecode(timecode, TimecodeKind::Vitc1));
        }
        if let Some(code) = self.afd {
            block.packets.retain(|packet| !packet.is_afd());
            block.packets.insert(
                0,
                AncPacket::of_afd(
                    code,
                    signal.video.is_some_and(|video| video.format.height > 576),
                ),
            );
        }
        frame.timecode = block.timecode().or(frame.timecode);
        frame.ancillary = Some(self.blocks.share(block));
    }
}

impl Source for Composition {
    fn signal(&self) -> Signal {
        let empty = Signal {
            rate: Signal::BLOCK_RATE,
            video: None,
            audio: None,
            ancillary: false,
        };
        let mut signal = self.source.as_ref().map_or(empty, |source| source.signal());
        signal.audio = self
            .track
            .as_ref()
            .map(|track| track.format())
            .or(signal.audio.filter(|_| !self.no_audio));
        signal.ancillary = (signal.ancillary && !self.no_ancillary) || self.adds_data();
        self.selection
            .as_ref()
            .map_or(signal, |selection| selection.signal(signal))
    }

    fn backlog(&self) -> Option<usize> {
        self.source.as_ref()?.backlog()
    }

    fn next(&mut self) -> Result<Next> {
        let mut frame = match self
            .source
            .as_mut()
            .map(|source| source.next())
            .transpose()?
        {
            Some(Next::Frame(frame)) => frame,
            Some(other) => return Ok(other),
            None => Frame {
                number: self.number,
                ..Frame::default()
            },
        };
        frame.audio.take_if(|_| self.no_audio);
        frame.ancillary.take_if(|_| self.no_ancillary);
        if !self.add_sound(&mut frame)? && self.source.is_none() {
            return Ok(Next::End);
        }
        if let Some(selection) = &mut self.selection {
            selection.apply(&mut frame);
        }
        if self.adds_data() {
            self.add_data(&mut frame);
        }
        self.number += 1;
        Ok(Next::Frame(frame))
    }

    fn tally(&self) -> Vec<Count> {
        self.source
            .as_ref()
            .map(|source| source.tally())
            .unwrap_or_default()
    }
}
