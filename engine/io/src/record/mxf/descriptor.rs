//! The essence descriptors, which tell a reader the formats of the pictures and the audio.

use super::klv::{Label, batch, label, rational};
use super::labels::{
    ANCILLARY_CONTAINER, ANCILLARY_TRACK_ID, MULTIPLE_CONTAINER, PICTURE_CONTAINER,
    PICTURE_TRACK_ID, SOUND_CONTAINER, SOUND_TRACK_ID, edit_rate,
};
use super::sets::{InstanceUid, Properties, SetKind, Sets};
use super::tags;
use grainline_proto::media::{
    AudioFormat, Colorimetry, PixelAspect, Range, Scan, Signal, VideoFormat,
};

// Picture essence codings: uncompressed 4:2:2 as UYVY, and as v210.
const CODING_8_BIT: Label = label(0x0401_010a_0401_0201_0102_0101);
const CODING_10_BIT: Label = label(0x0401_010a_0401_0201_0102_0201);

const TRANSFER_BT709: Label = label(0x0401_0101_0401_0101_0102_0000);
const TRANSFER_BT2020: Label = label(0x0401_010e_0401_0101_0109_0000);
const TRANSFER_PQ: Label = label(0x0401_010d_0401_0101_010a_0000);
const TRANSFER_HLG: Label = label(0x0401_010d_0401_0101_010b_0000);

const EQUATIONS_BT601: Label = label(0x0401_0101_0401_0101_0201_0000);
const EQUATIONS_BT709: Label = label(0x0401_0101_0401_0101_0202_0000);
const EQUATIONS_BT2020: Label = label(0x0401_010d_0401_0101_0206_0000);

const PRIMARIES_525_LINES: Label = label(0x0401_0106_0401_0101_0301_0000);
const PRIMARIES_625_LINES: Label = label(0x0401_0106_0401_0101_0302_0000);
const PRIMARIES_BT709: Label = label(0x0401_0106_0401_0101_0303_0000);
const PRIMARIES_BT2020: Label = label(0x0401_010d_0401_0101_0304_0000);

// Frame layouts.
const FULL_FRAME: u8 = 0;
/// Interlaced, with heights that count one field's rows. It is the only layout that FFmpeg and
/// MediaInfo take as interlaced, and FFmpeg reads and writes it with the fields' rows alternating.
const SEPARATE_FIELDS: u8 = 1;
/// Interlaced, with heights that count the whole frame's rows, which may then be an odd number.
const MIXED_FIELDS: u8 = 3;

/// Adds the file package's descriptor: the picture's alone, or a multiple descriptor of all.
pub fn add_descriptor(sets: &mut Sets, signal: &Signal) -> InstanceUid {
    let mut descriptors = Vec::new();
    if let Some(video) = &signal.video {
        descriptors.push(sets.add(SetKind::CdciDescriptor, cdci(signal, &video.format)));
    }
    if let Some(audio) = &signal.audio {
        descriptors.push(sets.add(SetKind::WaveAudioDescriptor, wave_audio(audio)));
    }
    if signal.ancillary {
        let ancillary = Properties::default()
            .with_u32(tags::LINKED_TRACK_ID, ANCILLARY_TRACK_ID)
            .with(tags::SAMPLE_RATE, edit_rate(signal))
            .with(tags::ESSENCE_CONTAINER, ANCILLARY_CONTAINER);
        descriptors.push(sets.add(SetKind::AncillaryDescriptor, ancillary));
    }
    if let [only] = descriptors[..] {
        return only;
    }

    let multiple = Properties::default()
        .with(tags::SAMPLE_RATE, edit_rate(signal))
        .with(tags::ESSENCE_CONTAINER, MULTIPLE_CONTAINER)
        .with(tags::SUB_DESCRIPTOR_UIDS, batch(&descriptors));
    sets.add(SetKind::MultipleDescriptor, multiple)
}

/// The descriptor of a colour difference component image (CDCI), which for us is always 4:2:2.
fn cdci(signal: &Signal, format: &VideoFormat) -> Properties {
    let (frame_layout, height) = match format.scan {
        Scan::Interlaced if format.height.is_multiple_of(2) => (SEPARATE_FIELDS, format.height / 2),
        Scan::Interlaced => (MIXED_FIELDS, format.height),
        Scan::Progressive | Scan::Segmented => (FULL_FRAME, format.height),
    };
    let coding = if format.depth == 8 {
        CODING_8_BIT
    } else {
        CODING_10_BIT
    };
    let line_map = video_line_map(format).map(u32::to_be_bytes);
    let levels = Levels::of(format);

    Properties::default()
        .with_u32(tags::LINKED_TRACK_ID, PICTURE_TRACK_ID)
        .with(tags::SAMPLE_RATE, edit_rate(signal))
        .with(tags::ESSENCE_CONTAINER, PICTURE_CONTAINER)
        .with(tags::FRAME_LAYOUT, [frame_layout])
        .with_u32(tags::STORED_WIDTH, format.width)
        .with_u32(tags::STORED_HEIGHT, height)
        .with_u32(tags::DISPLAY_WIDTH, format.width)
        .with_u32(tags::DISPLAY_HEIGHT, height)
        .with(tags::ASPECT_RATIO, aspect_ratio(format))
        .with(tags::VIDEO_LINE_MAP, batch(&line_map))
        .with(tags::PICTURE_ESSENCE_CODING, coding)
        .with(
            tags::TRANSFER_CHARACTERISTIC,
            transfer_characteristic(format),
        )
        .with(tags::CODING_EQUATIONS, coding_equations(format))
        .with(tags::COLOR_PRIMARIES, color_primaries(format))
        .with_u32(tags::COMPONENT_DEPTH, format.depth.into())
        .with_u32(tags::HORIZONTAL_SUBSAMPLING, 2)
        .with_u32(tags::VERTICAL_SUBSAMPLING, 1)
        .with_u32(tags::BLACK_REF_LEVEL, levels.black)
        .with_u32(tags::WHITE_REF_LEVEL, levels.white)
        .with_u32(tags::COLOR_RANGE, levels.color_range)
}

/// The shape of the whole picture as it is shown, in lowest terms.
fn aspect_ratio(format: &VideoFormat) -> [u8; 8] {
    let pixel = format.pixel_shape();
    let width = u64::from(format.width) * u64::from(pixel.width());
    let height = u64::from(format.height) * u64::from(pixel.height());
    match PixelAspect::new(width, height) {
        Some(shape) => rational(shape.width(), shape.height()),
        // No real picture is of such a shape, so whole pixels are near enough.
        None => rational(
            (f64::from(format.width) * pixel.as_f64()).ceil() as u32,
            format.height,
        ),
    }
}

/// The SDI line on which each field's picture starts. A progressive format has no second one.
fn video_line_map(format: &VideoFormat) -> [u32; 2] {
    match (format.scan, format.height) {
        (Scan::Interlaced, 576) => [23, 336],
        // The second field starts above the first.
        _ if format.is_bottom_field_first() => [21, 283],
        // The second field ends on line 525, and the first starts above it (RP 2110-24 §4.3).
        (Scan::Interlaced, rows @ 480..=487) => [263 - rows / 2, 526 - rows / 2],
        (Scan::Interlaced, _) => [21, 584],
        (_, 720) => [26, 0],
        _ => [42, 0],
    }
}

fn transfer_characteristic(format: &VideoFormat) -> Label {
    match format.colorimetry {
        Colorimetry::Bt601 | Colorimetry::Bt709 => TRANSFER_BT709,
        Colorimetry::Bt2020 => TRANSFER_BT2020,
        Colorimetry::Bt2100Pq => TRANSFER_PQ,
        Colorimetry::Bt2100Hlg => TRANSFER_HLG,
    }
}

fn coding_equations(format: &VideoFormat) -> Label {
    match format.colorimetry {
        Colorimetry::Bt601 => EQUATIONS_BT601,
        Colorimetry::Bt709 => EQUATIONS_BT709,
        Colorimetry::Bt2020 | Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg => EQUATIONS_BT2020,
    }
}

fn color_primaries(format: &VideoFormat) -> Label {
    match format.colorimetry {
        Colorimetry::Bt601 if format.height == 576 => PRIMARIES_625_LINES,
        Colorimetry::Bt601 => PRIMARIES_525_LINES,
        Colorimetry::Bt709 => PRIMARIES_BT709,
        Colorimetry::Bt2020 | Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg => PRIMARIES_BT2020,
    }
}

/// The code values that say whether a picture is of narrow or of full range.
struct Levels {
    black: u32,
    white: u32,
    /// How many values a colour difference can take.
    color_range: u32,
}

impl Levels {
    fn of(format: &VideoFormat) -> Self {
        let values = 1 << format.depth;
        // Narrow range is defined at 8 bits, and doubles with each bit more.
        let step = 1 << (format.depth - 8);

        match format.range {
            Range::Full => Self {
                black: 0,
                white: values - 1,
                color_range: values,
            },
            Range::Narrow => Self {
                black: 16 * step,
                white: 235 * step,
                color_range: 224 * step + 1,
            },
        }
    }
}

/// The descriptor of PCM audio whose clock is locked to the video's (ST 382).
fn wave_audio(audio: &AudioFormat) -> Properties {
    let rate = rational(audio.rate, 1);
    let block_bytes = audio.block_bytes() as u32;

    Properties::default()
        .with_u32(tags::LINKED_TRACK_ID, SOUND_TRACK_ID)
        .with(tags::SAMPLE_RATE, rate)
        .with(tags::ESSENCE_CONTAINER, SOUND_CONTAINER)
        .with(tags::LOCKED, [u8::from(true)])
        .with(tags::AUDIO_SAMPLING_RATE, rate)
        .with_u32(tags::CHANNEL_COUNT, audio.channels as u32)
        .with_u32(tags::QUANTIZATION_BITS, audio.bits.into())
        .with(tags::BLOCK_ALIGN, (block_bytes as u16).to_be_bytes())
        .with_u32(tags::AVERAGE_BYTES_PER_SECOND, audio.rate * block_bytes)
}
