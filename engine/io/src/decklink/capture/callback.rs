//! What the driver's thread runs while a card captures. It only queues what it is given.

use crate::decklink::abi::{AudioPacket, InputFrame, Mode, input_callback};
use crate::decklink::com::{Iid, Status};
use crate::decklink::constants::input::{
    DETECTED_8_BITS, DETECTED_10_BITS, DETECTED_12_BITS, DETECTED_RGB,
};
use crate::decklink::modes::DisplayMode;
use crate::decklink::object::{Implementation, Object, Table, table};
use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{Sampling, VideoFormat};
use std::mem::ManuallyDrop;

/// An argument of a callback, whose reference stays the driver's.
type Borrowed<T> = ManuallyDrop<Option<T>>;

/// One frame as the driver has captured it.
pub struct Arrival {
    /// The picture, with its times and ancillary data. A driver that is short of buffers gives
    /// only the audio.
    pub video: Option<InputFrame>,
    /// The audio that came with it.
    pub audio: Option<AudioPacket>,
}

/// The object that an input tells of its frames and of changes in its format.
pub struct InputCallback {
    arrivals: Sender<Arrival>,
    /// It holds only the latest change.
    change: ArrayQueue<VideoFormat>,
}

impl InputCallback {
    /// A callback that sends frames to `arrivals`, as long as there is room.
    pub fn new(arrivals: Sender<Arrival>) -> Self {
        Self {
            arrivals,
            change: ArrayQueue::new(1),
        }
    }

    /// The format that the card has detected, if it has reported one since the last call.
    pub fn take_change(&self) -> Option<VideoFormat> {
        self.change.pop()
    }

    extern "C" fn format_changed(
        this: &Object<Self>,
        _what_changed: u32,
        mode: Borrowed<Mode>,
        flags: u32,
    ) -> Status {
        if let Some(mode) = mode.as_ref().and_then(DisplayMode::read) {
            this.change.force_push(VideoFormat {
                sampling: detected_sampling(flags),
                depth: detected_depth(flags),
                ..mode.format
            });
        }
        Status::OK
    }

    extern "C" fn frame_arrived(
        this: &Object<Self>,
        video: Borrowed<InputFrame>,
        audio: Borrowed<AudioPacket>,
    ) -> Status {
        if video.is_some() || audio.is_some() {
            // A frame that finds no room shows as a gap in the next one's stream time.
            _ = this.arrivals.try_send(Arrival {
                video: video.as_ref().cloned(),
                audio: audio.as_ref().cloned(),
            });
        }
        Status::OK
    }
}

impl Implementation for InputCallback {
    fn id() -> Iid {
        input_callback()
    }

    fn table() -> Table {
        table![Self::format_changed, Self::frame_arrived]
    }
}

fn detected_sampling(flags: u32) -> Sampling {
    if flags & DETECTED_RGB != 0 {
        Sampling::Rgb
    } else {
        Sampling::Yuv422
    }
}

/// The least depth among the flags, or 10 bits if they state none.
fn detected_depth(flags: u32) -> u8 {
    if flags & DETECTED_8_BITS != 0 {
        8
    } else if flags & (DETECTED_10_BITS | DETECTED_12_BITS) == DETECTED_12_BITS {
        12
    } else {
        10
    }
}
