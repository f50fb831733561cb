//! Choosing audio channels and their order.

use grainline_net::runtime::{Count, Sink};
use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Layout, Pool, Signal};
use grainline_proto::{Result, refuse};

/// Picks and orders the audio channels of frames.
///
/// AES3 stays AES3 if whole pairs are picked. Otherwise it becomes PCM, since its flags belong to
/// a pair.
pub struct Selection {
    /// For each channel that goes out, the channel that it is taken from, counted from 0.
    channels: Vec<usize>,
    /// Whether the user has been told that flags are dropped.
    has_warned: bool,
    pool: Pool<AudioBlock>,
}

impl Selection {
    /// Selects these `channels` of `signal`. They count from 1, as they are labelled.
    pub fn new(channels: &[usize], signal: &Signal) -> Result<Self> {
        let Some(format) = signal.audio else {
            refuse!("`select` picks audio channels, and the signal has no sound")
        };
        for channel in channels {
            if !(1..=format.channels).contains(channel) {
                refuse!(
                    "`select` names channel {channel}, and the sound has channels 1 to {}",
                    format.channels
                );
            }
        }

        let selection = Self {
            channels: channels.iter().map(|channel| channel - 1).collect(),
            has_warned: false,
            pool: Pool::new([]),
        };
        selection.format(format).validate()?;
        Ok(selection)
    }

    /// What `signal` becomes once its channels are selected.
    pub fn signal(&self, signal: Signal) -> Signal {
        Signal {
            audio: signal.audio.map(|format| self.format(format)),
            ..signal
        }
    }

    fn format(&self, whole: AudioFormat) -> AudioFormat {
        let format = AudioFormat {
            channels: self.channels.len(),
            ..whole
        };
        let format = format.with_order(
            whole
                .order
                .and_then(|order| order.of_selected(&self.channels)),
        );
        if self.keeps_pairs() {
            format
        } else {
            format.as_pcm()
        }
    }

    fn keeps_pairs(&self) -> bool {
        self.channels
            .chunks(2)
            .all(|pair| pair[0].is_multiple_of(2) && pair.get(1) == Some(&(pair[0] + 1)))
    }

    /// Replaces the frame's audio with the selected channels.
    pub(crate) fn apply(&mut self, frame: &mut Frame) {
        let Some(audio) = &frame.audio else { return };

        let format = self.format(audio.format);
        let mut block = self.pool.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.format = AudioFormat {
            bits: audio.format.bits,
            ..format
        };
        block.samples.clear();

        for instant in audio.samples.chunks_exact(audio.format.channels) {
            // A channel that the signal has lost since the selection was made is silent.
            let sample_of = |&channel: &usize| instant.get(channel).unwrap_or(&0);
            block.samples.extend(self.channels.iter().map(sample_of));
        }

        if block.format != format {
            block.make_pcm();
            if !std::mem::replace(&mut self.has_warned, true) {
                log::warn!(
                    "`select` splits a pair of AES3, so the audio becomes {format} and loses its \
                     flags; to keep them, and any data, select whole pairs such as 3,4"
                );
            }
        }
        frame.audio = Some(self.pool.share(block));
    }
}

/// A sink that gets only some audio channels.
pub struct Selecting {
    selection: Selection,
    sink: Box<dyn Sink>,
}

impl Selecting {
    /// Passes every frame on to `sink`, with only the channels of `selection`.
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
