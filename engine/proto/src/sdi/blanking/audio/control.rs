//! Audio control packets, which give a group's sample rate and active channels once a field.
//!
//! ```text
//! HD: | frame number | rate | active | 6 of delay | 2 reserved |
//! SD: | 2 frame numbers | rate | active | 12 of delay | 2 reserved |
//! ```

use crate::sdi::blanking::packet::{self, HD_CONTROL, Packet, SD_CONTROL, with_parity};

/// Control packets lie this many lines after each switching line.
pub const LINES_AFTER_SWITCH: usize = 2;

const MAX_USER_WORDS: usize = 18;

// The rate codes, in bits 3 to 1 of their word, that may be 48 kHz.
const AT_48_KHZ: u16 = 0;
const FREE_RUNNING: u16 = 7;

/// The form of a control packet.
pub struct Layout {
    dids: [u8; 4],
    user_words: usize,
    /// The place of the rate among the user words. The active channels follow it.
    rate_word: usize,
}

/// The control packet of ST 299-1.
pub const HD: Layout = Layout {
    dids: HD_CONTROL,
    user_words: 11,
    rate_word: 1,
};

/// The control packet of ST 272.
pub const SD: Layout = Layout {
    dids: SD_CONTROL,
    user_words: MAX_USER_WORDS,
    rate_word: 2,
};

/// What a control packet says.
pub struct Control {
    /// The highest active channel of its group, from 1 to 4, or 0.
    pub channels: usize,
    /// Whether it states a rate other than 48 kHz.
    pub has_other_rate: bool,
}

impl Layout {
    /// The words of a whole packet.
    pub fn words(&self) -> usize {
        packet::OVERHEAD + self.user_words
    }

    /// Adds the packet of a group whose first `channels` are active.
    ///
    /// The other words are zero: 48 kHz locked to the video, with no frame number and no delay.
    pub fn append(&self, stream: &mut Vec<u16>, group: usize, channels: usize) {
        let mut user = [with_parity(0); MAX_USER_WORDS];
        user[self.rate_word + 1] = with_parity((1 << channels) - 1);
        packet::append(stream, self.dids[group], 0, &user[..self.user_words]);
    }

    /// Reads a packet. It is `None` if that is too short.
    pub fn read(&self, packet: Packet) -> Option<Control> {
        let &[rate, active] = packet.user().get(self.rate_word..)?.first_chunk()?;
        Some(Control {
            channels: (u16::BITS - (active & 0x0f).leading_zeros()) as usize,
            has_other_rate: !matches!(rate >> 1 & 7, AT_48_KHZ | FREE_RUNNING),
        })
    }
}
