//! The objects that the driver calls while a card plays: each frame, and the count of what became
//! of them.

use crate::decklink::abi::{CardBuffer, Metadata, Packets, output_callback, video_frame};
use crate::decklink::colour::OutputMetadata;
use crate::decklink::com::{Address, Com, Iid, Interface, Status};
use crate::decklink::constants::metadata::HAS_HDR;
use crate::decklink::constants::output::{FRAME_DROPPED, FRAME_LATE, FRAME_SHOWN};
use crate::decklink::generation::Generation;
use crate::decklink::modes::pixel_format;
use crate::decklink::object::{Implementation, Object, Ours, Out, Table, table};
use crate::decklink::timecode::Timecodes;
use crate::decklink::video_buffer::{Memory, VideoBuffer};
use grainline_proto::media::Picture;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A frame as an object that the driver can read. It keeps its buffer until the driver lets it go.
pub struct OutputFrame {
    /// The frame's timecodes.
    pub timecodes: Timecodes,
    /// The frame's picture, in a layout that the card reads.
    pub picture: Picture,
    /// The frame's ancillary packets, as the driver holds them.
    pub packets: Option<Packets>,
}

impl Memory for Picture {
    fn address(&self) -> *mut u8 {
        self.buffer.device_address()
    }

    fn size(&self) -> usize {
        self.layout.frame_bytes(&self.format)
    }
}

impl OutputFrame {
    fn metadata(&self) -> OutputMetadata {
        OutputMetadata(self.picture.format.colorimetry)
    }

    extern "C" fn width(this: &Object<Self>) -> i64 {
        this.picture.format.width.into()
    }

    extern "C" fn height(this: &Object<Self>) -> i64 {
        this.picture.format.height.into()
    }

    extern "C" fn row_bytes(this: &Object<Self>) -> i64 {
        this.picture.layout.planes(&this.picture.format)[0].stride as i64
    }

    extern "C" fn pixels(this: &Object<Self>) -> u32 {
        pixel_format(this.picture.layout).unwrap_or(0)
    }

    extern "C" fn flags(this: &Object<Self>) -> u32 {
        if this.metadata().is_hdr() { HAS_HDR } else { 0 }
    }

    extern "C" fn bytes(this: &Object<Self>, bytes: &mut MaybeUninit<Address>) -> Status {
        bytes.write(NonNull::new(this.picture.address()));
        Status::OK
    }

    extern "C" fn timecode(this: &Object<Self>, name: u32, out: Out) -> Status {
        let Some(timecode) = this.timecodes.named(name) else {
            out.write(None);
            return Status::FALSE;
        };
        out.write(Some(Ours::new(timecode).share()));
        Status::OK
    }

    /// The older way to pass ancillary data, as whole lines, which we do not offer.
    extern "C" fn lines(_: &Object<Self>, out: Out) -> Status {
        out.write(None);
        Status::FALSE
    }
}

impl Implementation for OutputFrame {
    fn id() -> Iid {
        video_frame()
    }

    fn table() -> Table {
        if Generation::in_use() >= Generation::V14_3 {
            table![
                Self::width,
                Self::height,
                Self::row_bytes,
                Self::pixels,
                Self::flags,
                Self::timecode,
                Self::lines
            ]
        } else {
            table![
                Self::width,
                Self::height,
                Self::row_bytes,
                Self::pixels,
                Self::flags,
                Self::bytes,
                Self::timecode,
                Self::lines
            ]
        }
    }

    fn query(&self, id: Iid) -> Option<Com> {
        if id == CardBuffer::id() {
            Some(Ours::new(VideoBuffer(self.picture.clone())).share())
        } else if id == Metadata::id() {
            Some(Ours::new(self.metadata()).share())
        } else if id == Packets::id() {
            self.packets.as_ref().map(|packets| packets.com().clone())
        } else {
            None
        }
    }
}

/// Counts what became of the frames that were scheduled.
#[derive(Default)]
pub struct Completions {
    in_time: AtomicU64,
    late: AtomicU64,
    dropped: AtomicU64,
    /// Those that were still waiting when the output stopped.
    flushed: AtomicU64,
    /// The frames of black preroll that are still to come back. They come before all others.
    preroll: AtomicU64,
}

impl Completions {
    /// Leaves the next `frames` out of the counts.
    pub fn expect_preroll(&self, frames: u64) {
        self.preroll.store(frames, Relaxed);
    }

    /// The frames that were shown, in time or late.
    pub fn shown(&self) -> u64 {
        self.in_time.load(Relaxed) + self.late()
    }

    /// The frames that were shown late.
    pub fn late(&self) -> u64 {
        self.late.load(Relaxed)
    }

    /// The frames that the card dropped.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// All the frames that the card has finished with.
    pub fn total(&self) -> u64 {
        self.shown() + self.dropped() + self.flushed.load(Relaxed)
    }

    extern "C" fn completed(this: &Object<Self>, _frame: *const (), result: u32) -> Status {
        let one_less = |left: u64| left.checked_sub(1);
        if this
            .preroll
            .fetch_update(Relaxed, Relaxed, one_less)
            .is_ok()
        {
            return Status::OK;
        }

        let counter = match result {
            FRAME_SHOWN => &this.in_time,
            FRAME_LATE => &this.late,
            FRAME_DROPPED => &this.dropped,
            _ => &this.flushed,
        };
        counter.fetch_add(1, Relaxed);
        Status::OK
    }

    extern "C" fn stopped(_: &Object<Self>) -> Status {
        Status::OK
    }
}

impl Implementation for Completions {
    fn id() -> Iid {
        output_callback()
    }

    fn table() -> Table {
        table![Self::completed, Self::stopped]
    }
}
