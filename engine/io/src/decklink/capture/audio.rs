//! The audio that a card captures.

use super::options::CaptureOptions;
use crate::decklink::abi::{AudioPacket, Input};
use crate::decklink::com::{Status, fetch_pointer};
use crate::decklink::constants::{SAMPLE_BITS, SAMPLE_RATE};
use crate::decklink::device::Card;
use grainline_proto::Result;
use grainline_proto::media::{AudioBlock, AudioFormat, Pool, Shared};

const USUAL_CHANNELS: usize = 16;
const USUAL_AUDIO_BITS: u8 = 24;

/// The channels that a card captures, and the blocks that they are delivered in.
pub struct AudioSetup {
    /// The audio that we deliver.
    pub format: AudioFormat,
    /// The channels that the card is set to, of which we deliver the first.
    card_channels: usize,
    blocks: Pool<AudioBlock>,
}

impl AudioSetup {
    /// Returns `None` if no audio is wanted.
    pub fn new(card: &Card, options: &CaptureOptions) -> Result<Option<Self>> {
        let usual_channels = card.max_channels().min(USUAL_CHANNELS);
        let channels = options.channels.unwrap_or(usual_channels);
        if channels == 0 {
            return Ok(None);
        }

        let format = AudioFormat {
            rate: SAMPLE_RATE,
            channels,
            bits: options.audio_bits.unwrap_or(USUAL_AUDIO_BITS),
            order: None,
        };
        format.require_pcm()?;
        format.validate()?;
        Ok(Some(Self {
            format,
            card_channels: card.channels_for(channels)?,
            blocks: Pool::new([]),
        }))
    }

    /// Sets the card's input to these channels.
    pub fn enable(&self, input: &Input) -> Status {
        input.enable_audio(SAMPLE_RATE, SAMPLE_BITS, self.card_channels as u32)
    }

    /// Copies the channels that we deliver out of the driver's packet.
    pub fn read(&mut self, packet: &AudioPacket) -> Option<Shared<AudioBlock>> {
        let Self {
            format,
            card_channels,
            ..
        } = *self;
        let address = fetch_pointer(|address| packet.bytes(address))?;
        let length = packet.length().max(0) as usize * card_channels * size_of::<i32>();
        // SAFETY: the packet holds that many 32-bit samples of each channel while we hold it.
        let bytes = unsafe { std::slice::from_raw_parts(address.as_ptr(), length) };
        let (samples, _) = bytes.as_chunks();

        let mut block = self.blocks.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.samples.clear();
        for instant in samples.chunks_exact(card_channels) {
            let wanted = instant[..format.channels].iter().copied();
            block.samples.extend(wanted.map(i32::from_ne_bytes));
        }
        Some(self.blocks.share(block))
    }
}
