//! What a capture needs for one video format, and the pictures that it makes of the driver's frames.

use super::allocator::FrameMemory;
use super::options::CaptureOptions;
use crate::decklink::abi::Input;
use crate::decklink::abi::InputFrame;
use crate::decklink::colour;
use crate::decklink::com::Status;
use crate::decklink::constants::attribute::DETECTS_FORMATS;
use crate::decklink::constants::attribute::VANC_NEEDS_V210;
use crate::decklink::constants::input::{CAPTURED_AS_PSF, DETECT_FORMAT, NO_SIGNAL};
use crate::decklink::device::Card;
use crate::decklink::modes::VideoMode;
use crate::decklink::recode::Recoder;
use crate::decklink::video_buffer::OpenPicture;
use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::{Buffer, Layout, Picture, Sampling, Scan, Shared, VideoFormat};
use grainline_proto::pixel::{Kernel, fill_black};
use std::sync::Arc;

/// The frame buffers that the driver, the backlog, the latest picture and a sender need.
pub(super) const BUFFERS: usize = 11;

/// What keeps a picture in the driver's buffer valid. The fields are dropped in order, so the frame
/// goes back before its memory can go.
struct PictureOwner {
    _picture: OpenPicture,
    _memory: Arc<FrameMemory>,
}

/// What belongs to one video format, and is replaced when that changes.
pub struct VideoSetup {
    /// The format that the card has detected, or that is expected.
    pub detected: VideoFormat,
    /// The format that is delivered, with the scan and colorimetry that the latest frame stated.
    pub format: VideoFormat,
    /// The layout that is delivered.
    pub layout: Layout,
    /// What the card writes. It has more bits than `format` where there is a `recoder`.
    card_format: VideoFormat,
    card_layout: Layout,
    mode: VideoMode,
    recoder: Option<Recoder>,
    memory: Arc<FrameMemory>,
    /// The picture that is delivered while there is no signal.
    black: Shared<Buffer>,
}

impl VideoSetup {
    /// Prepares to capture the `detected` format, as the options change it and the card allows.
    pub fn new(card: &Card, detected: VideoFormat, options: &CaptureOptions) -> Result<Self> {
        let format = delivered_format(card, detected, options)?;
        let layout = Card::layout(&format)?;

        let mut card_format = format;
        if !options.no_ancillary && card.has(VANC_NEEDS_V210) {
            match format.sampling {
                Sampling::Rgb => log::warn!(
                    "{} captures ancillary data only with 4:2:2, and its input is RGB",
                    card.name
                ),
                _ => card_format.depth = 10,
            }
        }
        let card_layout = Card::layout(&card_format)?;
        let mode = card.input_mode(&card_format, card_layout)?;
        let recoder = if card_layout == layout {
            None
        } else {
            Some(Recoder::new(format, layout)?)
        };

        let memory = FrameMemory::new(card_layout.frame_bytes(&format), BUFFERS + options.held)?;
        let mut black = memory::allocate_one(layout.frame_bytes(&format))?;
        fill_black(&format, &Kernel::new(&format, layout)?, &mut black);

        Ok(Self {
            detected,
            format,
            layout,
            card_format,
            card_layout,
            mode,
            recoder,
            memory: Arc::new(memory),
            black: Shared::new(black),
        })
    }

    /// Sets the card's input to this format.
    pub fn enable(&self, card: &Card, input: &Input) -> Status {
        let flags = if card.has(DETECTS_FORMATS) {
            DETECT_FORMAT
        } else {
            0
        };
        self.memory.enable(input, self.mode, flags)
    }

    /// Whether a captured frame holds a signal, in the form that the card was set to.
    pub fn matches(&self, video: &InputFrame) -> bool {
        let plane = self.card_layout.planes(&self.card_format)[0];
        video.flags() & NO_SIGNAL == 0
            && video.height() == plane.rows as i64
            && video.row_bytes() == plane.stride as i64
            && video.pixels() == self.mode.pixels
    }

    /// Takes on the scan and colorimetry that a frame states, and returns whether they are new.
    ///
    /// Neither is part of a card's mode, so the card need not be set again.
    pub fn follow(&mut self, video: &InputFrame, options: &CaptureOptions) -> bool {
        if !self.matches(video) {
            return false;
        }
        let before = self.format;

        self.format.scan = match self.detected.scan {
            Scan::Progressive if video.flags() & CAPTURED_AS_PSF != 0 => Scan::Segmented,
            scan => scan,
        };
        let stated = options.colorimetry.or_else(|| colour::captured(video));
        self.format.colorimetry = stated.unwrap_or(self.detected.colorimetry);
        self.format != before
    }

    /// The picture that stands in for a missing signal.
    pub fn black(&self) -> Picture {
        Picture {
            format: self.format,
            layout: self.layout,
            buffer: self.black.clone(),
        }
    }

    /// The driver's own buffer, or `None` if the frame is empty or not what the card was set to.
    pub fn borrow(&self, video: &InputFrame) -> Option<Borrowed> {
        if !self.matches(video) {
            return None;
        }
        let picture = OpenPicture::new(video)?;
        let address = picture.address()?.as_ptr();
        let pool_buffer = self.memory.pool.buffer_at(address);

        let bytes = self.card_layout.frame_bytes(&self.card_format);
        let owner = Arc::new(PictureOwner {
            _picture: picture,
            _memory: self.memory.clone(),
        });
        // SAFETY: the frame has these rows, and the driver leaves them alone while we hold it.
        let buffer = unsafe { Buffer::borrowed(address, bytes, pool_buffer, owner) };
        Some(Borrowed {
            buffer: Shared::new(buffer),
            is_in_pool: pool_buffer.is_some(),
        })
    }

    /// Whether pictures are copies of the driver's buffers.
    pub fn copies(&self) -> bool {
        self.recoder.is_some()
    }

    /// The picture to deliver for one of the driver's buffers.
    pub fn picture(&mut self, buffer: Shared<Buffer>) -> Result<Picture> {
        let captured = Picture {
            format: VideoFormat {
                depth: self.card_format.depth,
                ..self.format
            },
            layout: self.card_layout,
            buffer,
        };
        match &mut self.recoder {
            Some(recoder) => recoder.copy(&captured),
            None => Ok(captured),
        }
    }
}

/// A buffer that the driver has filled.
pub struct Borrowed {
    /// The frame goes back to the driver with the last reference to this.
    pub buffer: Shared<Buffer>,
    /// Whether it is one of ours.
    pub is_in_pool: bool,
}

/// The detected format with the user's choices, and at a depth that the card has.
fn delivered_format(
    card: &Card,
    detected: VideoFormat,
    options: &CaptureOptions,
) -> Result<VideoFormat> {
    let mut format = detected;
    format.depth = options.depth.unwrap_or(detected.depth);

    if options.depth.is_none() && format.depth > 10 {
        if format.sampling != Sampling::Rgb {
            format.depth = 10;
        } else if card.input_mode(&format, Card::layout(&format)?).is_err() {
            log::warn!(
                "{} cannot capture {format}, so it captures 10 bits",
                card.name
            );
            format.depth = 10;
        }
    }
    format.colorimetry = options.colorimetry.unwrap_or(format.colorimetry);
    format.range = options.range.unwrap_or(Card::range(&format));
    Ok(format)
}
