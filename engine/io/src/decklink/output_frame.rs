//! The objects that the driver calls while a card plays: each frame, and the count of what became
//! of them.

use super::abi::{OUTPUT_CALLBACK, Packets, VIDEO_FRAME};
use super::com::{Address, Com, Iid, Interface, Status};
use super::constants::output::{FRAME_DROPPED, FRAME_LATE, FRAME_SHOWN};
use super::modes::pixel_format;
use super::object::{Implementation, Object, Ours, Out, table};
use super::timecode::{self, OutputTimecode};
use grainline_proto::media::{Frame, Picture};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A frame as an object that the driver can read. It keeps its buffer until the driver lets it go.
pub struct OutputFrame {
    /// The frame, which gives the timecode.
    pub frame: Frame,
    /// The frame's picture, in a layout that the card reads.
    pub picture: Picture,
    /// The frame's ancillary packets, as the driver holds them.
    pub packets: Option<Packets>,
}

impl OutputFrame {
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

    extern "C" fn flags(_: &Object<Self>) -> u32 {
        0
    }

    extern "C" fn bytes(this: &Object<Self>, bytes: &mut MaybeUninit<Address>) -> Status {
        bytes.write(NonNull::new(this.picture.buffer.device_address()));
        Status::OK
    }

    extern "C" fn timecode(this: &Object<Self>, name: u32, out: Out) -> Status {
        let Some(timecode) = timecode::to_play(&this.frame, name) else {
            out.write(None);
            return Status::FALSE;
        };
        let rate = this.picture.format.rate;
        out.write(Some(Ours::new(OutputTimecode { timecode, rate }).share()));
        Status::OK
    }

    /// The older way to pass ancillary data, as whole lines, which we do not offer.
    extern "C" fn lines(_: &Object<Self>, out: Out) -> Status {
        out.write(None);
        Status::FALSE
    }
}

impl Implementation for OutputFrame {
    const ID: Iid = VIDEO_FRAME;
    const TABLE: &'static [*const ()] = table![
        Self::width,
        Self::height,
        Self::row_bytes,
        Self::pixels,
        Self::flags,
        Self::bytes,
        Self::timecode,
        Self::lines
    ];

    fn query(&self, id: Iid) -> Option<Com> {
        match &self.packets {
            Some(packets) if id == Packets::ID => Some(packets.com().clone()),
            _ => None,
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
}

impl Completions {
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
    const ID: Iid = OUTPUT_CALLBACK;
    const TABLE: &'static [*const ()] = table![Self::completed, Self::stopped];
}
