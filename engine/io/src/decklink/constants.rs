//! The SDK's numbers, grouped by the argument or result that they are for.

/// The only audio sample rate that a card has.
pub const SAMPLE_RATE: u32 = 48_000;
/// The bits of each audio sample that we exchange with the driver.
pub const SAMPLE_BITS: u32 = 32;
/// The time scale in which we ask the driver for times: nanoseconds.
pub const TIME_SCALE: i64 = 1_000_000_000;

/// The number that the SDK writes as four letters.
const fn code(letters: &[u8; 4]) -> u32 {
    u32::from_be_bytes(*letters)
}

/// The driver's version, a byte for each part from the top (`BMDDeckLinkAPIInformationID`).
pub const DRIVER_VERSION: u32 = code(b"vers");

/// What a card can do (`BMDDeckLinkAttributeID`).
pub mod attribute {
    use super::code;

    /// Whether its input detects the format of a signal.
    pub const DETECTS_FORMATS: u32 = code(b"infd");
    /// The most audio channels that it carries.
    pub const MAX_AUDIO_CHANNELS: u32 = code(b"mach");
    /// The fewest frames that must be scheduled ahead, counting the one that it is showing.
    pub const MIN_PREROLL_FRAMES: u32 = code(b"mprf");
    /// Whether it carries ancillary packets only with pictures in v210, as older cards do.
    pub const VANC_NEEDS_V210: u32 = code(b"vioY");
    /// Whether it can signal HDR.
    pub const HDR_METADATA: u32 = code(b"hdrm");
    /// Whether it carries the timecode of ST 12-3.
    pub const HIGH_RATE_TIMECODE: u32 = code(b"HFRT");
    /// Whether it can play on four links.
    pub const QUAD_LINK: u32 = code(b"sqls");
    /// Which of its board's sub-devices it is.
    pub const SUB_DEVICE: u32 = code(b"subi");
    /// Its board's [profile](super::profile).
    pub const PROFILE: u32 = code(b"prid");
    /// Its [duplex](super::duplex) in that profile.
    pub const DUPLEX: u32 = code(b"dupx");
}

/// Whether a sub-device can capture and play (`BMDDuplexMode`).
pub mod duplex {
    use super::code;

    /// Both at once.
    pub const FULL: u32 = code(b"dxfu");
    /// Either.
    pub const HALF: u32 = code(b"dxha");
    /// Only one of them.
    pub const SIMPLEX: u32 = code(b"dxsp");
    /// Neither.
    pub const INACTIVE: u32 = code(b"dxin");
}

/// How a board's connectors are divided among sub-devices (`BMDProfileID`).
pub mod profile {
    use super::code;

    /// One, with full duplex.
    pub const ONE_FULL: u32 = code(b"1dfd");
    /// One, with half duplex.
    pub const ONE_HALF: u32 = code(b"1dhd");
    /// Two, with full duplex.
    pub const TWO_FULL: u32 = code(b"2dfd");
    /// Two, with half duplex.
    pub const TWO_HALF: u32 = code(b"2dhd");
    /// Four, with half duplex.
    pub const FOUR_HALF: u32 = code(b"4dhd");
}

/// A card's settings (`BMDDeckLinkConfigurationID`), and their values.
pub mod setting {
    use super::code;

    /// Whether SDI is played as 4:4:4.
    pub const OUTPUT_444: u32 = code(b"444o");
    /// Whether 1080p is played as PsF.
    pub const OUTPUT_PSF: u32 = code(b"pfpr");
    /// Whether an input that looks like 1080i is taken as PsF.
    pub const CAPTURE_PSF: u32 = code(b"cfpr");
    /// Whether the output does without a frame of buffering.
    pub const LOW_LATENCY: u32 = code(b"llvo");
    /// Whether a frame that stands still is shown as one of its fields.
    pub const FLICKER_REMOVAL: u32 = code(b"fdfr");
    /// Whether 3G-SDI is played as level A.
    pub const LEVEL_A: u32 = code(b"smta");
    /// How many links the output has: one of the next three.
    pub const LINK: u32 = code(b"solc");
    /// One link.
    pub const SINGLE_LINK: u32 = code(b"lcsl");
    /// Two links.
    pub const DUAL_LINK: u32 = code(b"lcdl");
    /// Four links.
    pub const QUAD_LINK: u32 = code(b"lcql");
}

/// A frame's metadata (`BMDDeckLinkFrameMetadataID`), and their values.
pub mod metadata {
    use super::code;

    /// Its primaries and matrix: one of the next three.
    pub const COLOUR_SPACE: u32 = code(b"cspc");
    /// ITU-R BT.601.
    pub const BT_601: u32 = code(b"r601");
    /// ITU-R BT.709.
    pub const BT_709: u32 = code(b"r709");
    /// ITU-R BT.2020.
    pub const BT_2020: u32 = code(b"2020");
    /// Its transfer function as CTA-861.3 numbers them: one of the next three.
    pub const TRANSFER: u32 = code(b"eotf");
    /// Standard dynamic range.
    pub const SDR: i64 = 0;
    /// The perceptual quantizer.
    pub const PQ: i64 = 2;
    /// Hybrid log-gamma.
    pub const HLG: i64 = 3;
    /// Marks a frame that has a transfer function among its metadata (`BMDFrameFlags`).
    pub const HAS_HDR: u32 = 1 << 1;

    /// What an HDR frame says of its mastering, which ST 2110 does not carry: the primaries and
    /// white of BT.2020, a display of 0.005 to 1000 cd/m², and content that stays within it.
    pub const MASTERING: [(u32, f64); 12] = [
        (code(b"hdrx"), 0.708),
        (code(b"hdry"), 0.292),
        (code(b"hdgx"), 0.170),
        (code(b"hdgy"), 0.797),
        (code(b"hdbx"), 0.131),
        (code(b"hdby"), 0.046),
        (code(b"hdwx"), 0.3127),
        (code(b"hdwy"), 0.3290),
        (code(b"hmil"), 0.005),
        (code(b"hdml"), 1000.0),
        (code(b"mcll"), 1000.0),
        (code(b"fall"), 400.0),
    ];
}

/// What a card is doing (`BMDDeckLinkStatusID`).
pub mod state {
    use super::code;

    /// Whether its input is locked to a signal.
    pub const SIGNAL_LOCKED: u32 = code(b"visl");
    /// The id of the mode that its input has detected.
    pub const DETECTED_MODE: u32 = code(b"dvim");
    /// Which of its parts are in use, as bits.
    pub const BUSY: u32 = code(b"busy");
    /// The bit of [`BUSY`] for the input.
    pub const BUSY_CAPTURING: i64 = 1 << 0;
    /// The bit of [`BUSY`] for the output.
    pub const BUSY_PLAYING: i64 = 1 << 1;
}

/// How a picture lies in memory (`BMDPixelFormat`).
pub mod pixels {
    use super::code;

    /// 4:2:2 at 10 bits.
    pub const V210: u32 = code(b"v210");
    /// 4:2:2 at 8 bits.
    pub const UYVY: u32 = code(b"2vuy");
    /// RGB at 8 bits.
    pub const BGRA: u32 = code(b"BGRA");
    /// RGB at 10 bits.
    pub const R210: u32 = code(b"r210");
    /// RGB at 12 bits, big-endian.
    pub const R12B: u32 = code(b"R12B");
    /// RGB at 12 bits, little-endian.
    pub const R12L: u32 = code(b"R12L");
}

/// How a mode is scanned (`BMDFieldDominance`). Any other value is taken as progressive.
pub mod dominance {
    use super::code;

    /// Interlaced, with the lower field first.
    pub const LOWER_FIRST: u32 = code(b"lowr");
    /// Interlaced, with the upper field first.
    pub const UPPER_FIRST: u32 = code(b"uppr");
    /// Progressive segmented frame.
    pub const SEGMENTED: u32 = code(b"psf ");
}

/// The arguments with which an input or output is asked whether it supports a mode.
pub mod support {
    use super::code;

    /// On whichever connector.
    pub const ANY_CONNECTION: u32 = 0;
    /// Without the card's own up- or down-conversion.
    pub const NO_CONVERSION: u32 = code(b"none");
    /// With no special feature.
    pub const NO_FLAGS: u32 = 0;
}

/// The flags of an input and of what it captures.
pub mod input {
    /// Makes an input report changes of format (`BMDVideoInputFlags`).
    pub const DETECT_FORMAT: u32 = 1 << 0;
    /// Marks a frame that was captured without a signal (`BMDFrameFlags`).
    pub const NO_SIGNAL: u32 = 1 << 31;
    /// Marks a progressive frame that came as PsF (`BMDFrameFlags`).
    pub const CAPTURED_AS_PSF: u32 = 1 << 30;
    /// The detected signal is RGB (`BMDDetectedVideoInputFormatFlags`, as are the next three).
    pub const DETECTED_RGB: u32 = 1 << 1;
    /// The detected signal has 12 bits.
    pub const DETECTED_12_BITS: u32 = 1 << 3;
    /// The detected signal has 10 bits.
    pub const DETECTED_10_BITS: u32 = 1 << 4;
    /// The detected signal has 8 bits.
    pub const DETECTED_8_BITS: u32 = 1 << 5;
}

/// The flags of an output, and what becomes of the frames that it is given.
pub mod output {
    /// Makes it play ancillary packets (`BMDVideoOutputFlags`, as are the next two).
    pub const WITH_ANCILLARY: u32 = 1 << 0;
    /// Makes it play timecode as VITC, as SD has it.
    pub const WITH_VITC: u32 = 1 << 1;
    /// Makes it play timecode as RP 188 packets, as HD has it.
    pub const WITH_RP188: u32 = 1 << 2;
    /// Each block of audio is scheduled with its own time (`BMDAudioOutputStreamType`).
    pub const TIMESTAMPED_AUDIO: u32 = 2;
    /// The frame was shown in time (`BMDOutputFrameCompletionResult`, as are the next two).
    pub const FRAME_SHOWN: u32 = 0;
    /// The frame was shown late.
    pub const FRAME_LATE: u32 = 1;
    /// The frame was dropped.
    pub const FRAME_DROPPED: u32 = 2;
    /// The card has no reference input (`BMDReferenceStatus`, as is the next).
    pub const NO_REFERENCE_INPUT: u32 = 1 << 0;
    /// The output is locked to its reference.
    pub const REFERENCE_LOCKED: u32 = 1 << 1;
}

/// Which of a frame's timecodes (`BMDTimecodeFormat`), and the flags of one (`BMDTimecodeFlags`).
pub mod timecode {
    use super::code;

    /// VITC1 in an RP 188 packet.
    pub const RP188_VITC1: u32 = code(b"rpv1");
    /// VITC2 in an RP 188 packet.
    pub const RP188_VITC2: u32 = code(b"rp12");
    /// LTC in an RP 188 packet.
    pub const RP188_LTC: u32 = code(b"rplt");
    /// The timecode of ST 12-3, which alone counts frames beyond 30.
    pub const RP188_HIGH_RATE: u32 = code(b"rphr");
    /// Whichever RP 188 packet there is.
    pub const RP188_ANY: u32 = code(b"rp18");
    /// The VITC of SD's first field.
    pub const VITC: u32 = code(b"vitc");
    /// The VITC of SD's second field.
    pub const VITC_FIELD_2: u32 = code(b"vit2");

    /// The timecode counts in drop-frame.
    pub const DROP_FRAME: u32 = 1 << 0;
    /// The timecode's field flag is set.
    pub const FIELD_MARK: u32 = 1 << 1;
    /// The timecode's colour frame flag is set.
    pub const COLOUR_FRAME: u32 = 1 << 2;
}

/// The form of an ancillary packet's data in which each word is a byte, without its parity.
pub const PACKET_AS_BYTES: u32 = code(b"ui08");
/// The data space of a packet in the vertical blanking (`BMDAncillaryDataSpace`).
pub const VANC: u32 = 0;
/// Access to a video buffer for reading (`BMDBufferAccessFlags`).
pub const BUFFER_READ: u32 = 1 << 0;
