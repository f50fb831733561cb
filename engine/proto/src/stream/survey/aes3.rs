//! Recognising AES3 (ST 2110-31) by the flags of its subframes.

use crate::media::aes3::{BLOCK_FRAMES, BLOCK_START, ChannelStatus, FRAME_START, STATUS};

/// The bytes of one AES3 frame, which is two subframes.
pub const AES3_FRAME_BYTES: usize = 8;
/// The bits of a subframe's first byte that are always zero.
const UNUSED_FLAGS: u8 = 0xc0;
/// One AES3 frame in 192 starts a block. A short capture may show as many as one in this number.
const FEWEST_FRAMES_A_BLOCK: u64 = 16;
/// The well-framed packets must outnumber the others by more than this.
const FRAMED_RATIO: u64 = 4;

/// How far a flow's payloads read as AES3 frames.
///
/// PCM would have to stay positive and within narrow bounds to pass for them, and a constant level
/// that does so starts either no block or one in every frame.
#[derive(Default)]
pub struct Aes3Signs {
    /// The packets whose flags are all in place.
    framed_packets: u64,
    other_packets: u64,
    frames: u64,
    block_starts: u64,
    /// The first channel's status, as far as it has been seen.
    status: ChannelStatus,
    /// The next frame's place in its block, once a block has started.
    position: Option<usize>,
}

impl Aes3Signs {
    /// Takes a payload, or the start of one.
    pub fn packet(&mut self, payload: &[u8]) {
        let mut frames = 0;
        let mut block_starts = 0;
        for frame in payload.chunks_exact(AES3_FRAME_BYTES) {
            // A sender may leave a pair that has no input empty.
            if frame == [0; AES3_FRAME_BYTES] {
                continue;
            }

            let first = frame[0];
            let second = frame[AES3_FRAME_BYTES / 2];
            let is_framed = (first | second) & UNUSED_FLAGS == 0
                && first & (FRAME_START | BLOCK_START) != 0
                && second & FRAME_START == 0;
            if !is_framed {
                self.other_packets += 1;
                return;
            }
            frames += 1;
            block_starts += u64::from(first & BLOCK_START != 0);
        }

        self.framed_packets += u64::from(frames > 0);
        self.frames += frames;
        self.block_starts += block_starts;
    }

    /// Reads the first channel's status from a payload with `block_bytes` for each instant.
    pub fn read_status(&mut self, payload: &[u8], block_bytes: usize) {
        for flags in payload.iter().step_by(block_bytes) {
            if flags & BLOCK_START != 0 {
                self.position = Some(0);
            }
            if let Some(position) = self.position {
                self.status.set_bit(position, flags & STATUS != 0);
                self.position = Some((position + 1) % BLOCK_FRAMES);
            }
        }
    }

    /// Returns whether the first channel's status gives its rate as 44.1 kHz.
    pub fn says_44_1_khz(&self) -> bool {
        self.status.says_44_1_khz()
    }

    /// Returns whether the flow is AES3.
    pub fn are_convincing(&self) -> bool {
        self.framed_packets > FRAMED_RATIO * self.other_packets
            && (1..=self.frames / FEWEST_FRAMES_A_BLOCK).contains(&self.block_starts)
    }
}
