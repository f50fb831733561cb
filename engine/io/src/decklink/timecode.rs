//! Timecode, between the card's form and ours. We carry it in ancillary packets, and the card keeps
//! it apart from them.

use super::abi::{CardTimecode, InputFrame};
use super::com::{Iid, Interface, Status, fetch, fetch_pointer};
use super::constants::timecode::{
    COLOUR_FRAME, DROP_FRAME, FIELD_MARK, RP188_ANY, RP188_HIGH_RATE, RP188_LTC, RP188_VITC1,
    RP188_VITC2, VITC, VITC_FIELD_2,
};
use super::object::{Implementation, Object, Table, table};
use grainline_proto::media::{
    AncPacket, Field, Frame, Rate, Scan, Timecode, TimecodeKind, VideoFormat,
};
use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

const KINDS: [TimecodeKind; 3] = [TimecodeKind::Vitc1, TimecodeKind::Vitc2, TimecodeKind::Ltc];
/// A progressive picture has no second field, so all its timecode comes by this line.
const LAST_PROGRESSIVE_LINE: u16 = 10;

/// The card's names for one kind of timecode: in HD, and then in SD.
fn card_names(kind: TimecodeKind) -> &'static [u32] {
    match kind {
        TimecodeKind::Vitc1 => &[RP188_VITC1, VITC],
        TimecodeKind::Vitc2 => &[RP188_VITC2, VITC_FIELD_2],
        TimecodeKind::Ltc => &[RP188_LTC],
    }
}

/// How many frames share one number in ST 12-1, which counts no higher than 30.
fn frames_per_number(rate: Rate) -> u8 {
    rate.nominal().div_ceil(30) as u8
}

/// An ancillary packet for each timecode that the card has captured with a frame.
pub fn captured_packets(frame: &InputFrame, format: &VideoFormat) -> Vec<AncPacket> {
    let rate = format.rate;
    let named = |name| fetch_pointer(|timecode| frame.timecode(name, timecode));

    let mut found = Vec::new();
    for kind in KINDS {
        let Some(timecode) = card_names(kind).iter().find_map(|&name| named(name)) else {
            continue;
        };
        let mut timecode = read(&timecode, rate, 1);
        // Above 30 Hz, VITC2 is the second frame of a pair whether or not it is marked as that.
        if kind == TimecodeKind::Vitc2 && frames_per_number(rate) > 1 {
            timecode = timecode.with_field_flag(rate, true);
        }
        found.push((kind, timecode));
    }

    if found.is_empty()
        && let Some(timecode) = named(RP188_HIGH_RATE)
    {
        let timecode = read(&timecode, rate, frames_per_number(rate));
        let kind = if timecode.field_flag(rate) {
            TimecodeKind::Vitc2
        } else {
            TimecodeKind::Vitc1
        };
        found.push((kind, timecode));
    }

    let to_packet = |(kind, timecode)| {
        let mut packet = AncPacket::of_timecode(timecode, kind);
        if format.scan == Scan::Progressive {
            packet.field = Field::None;
            packet.line = packet.line.min(LAST_PROGRESSIVE_LINE);
        }
        packet
    };
    found.into_iter().map(to_packet).collect()
}

/// Reads a timecode of which `counts_per_number` frame counts make one number of ST 12-1.
fn read(timecode: &CardTimecode, rate: Rate, counts_per_number: u8) -> Timecode {
    let mut parts = [0; 4];
    let [hours, minutes, seconds, frames] = &mut parts;
    timecode.parts(hours, minutes, seconds, frames);
    let flags = timecode.flags();

    let is_second = match counts_per_number {
        1 => flags & FIELD_MARK != 0,
        counts => *frames % counts >= counts / 2,
    };
    *frames /= counts_per_number;

    Timecode::new(parts, flags & DROP_FRAME != 0)
        .with_user_bits(fetch(|bits| timecode.user_bits(bits)).unwrap_or(0))
        .with_field_flag(rate, is_second)
        .with_colour_frame(flags & COLOUR_FRAME != 0)
}

/// Chooses the timecodes that each frame of one format is played with (ST 12-2).
///
/// An interlaced or PsF frame has VITC1 and VITC2. A progressive one has VITC1, but above 30 Hz the
/// second frame of each pair has VITC2 instead.
pub struct TimecodePlayer {
    format: VideoFormat,
    /// Whether the card plays the timecode of ST 12-3.
    has_high_rate: bool,
    previous: Option<Timecode>,
}

impl TimecodePlayer {
    /// A player for a card that has the high-frame-rate timecode, or has not.
    pub fn new(format: VideoFormat, has_high_rate: bool) -> Self {
        Self {
            format,
            has_high_rate,
            previous: None,
        }
    }

    /// The timecodes of the next frame: those of its packets, or else the frame's own.
    pub fn next(&mut self, frame: &Frame) -> Timecodes {
        let rate = self.format.rate;
        let packets = frame.ancillary.as_ref().map_or(&[][..], |all| &all.packets);
        let of_kind = |kind| {
            let packet = packets
                .iter()
                .find(|packet| packet.timecode_kind() == Some(kind));
            packet?.timecode()
        };
        let ltc = of_kind(TimecodeKind::Ltc);
        let mut first = of_kind(TimecodeKind::Vitc1);
        let mut second = of_kind(TimecodeKind::Vitc2);
        if !packets.iter().any(AncPacket::is_timecode) {
            first = frame.timecode;
        }

        if self.format.scan != Scan::Progressive {
            second = second.or(first.map(|first| first.with_field_flag(rate, true)));
        } else if frames_per_number(rate) > 1 {
            let marked = first.take_if(|first| first.field_flag(rate));
            second = second
                .or(marked)
                .map(|second| second.with_field_flag(rate, true));
        }

        let playable = |timecode| OutputTimecode::new(timecode, rate);
        Timecodes {
            vitc1: first.map(playable),
            vitc2: second.map(playable),
            ltc: ltc.map(playable),
            high_rate: self.high_rate(first.or(second)),
        }
    }

    /// The same time with every frame counted, where the rate and the card call for that.
    fn high_rate(&mut self, timecode: Option<Timecode>) -> Option<OutputTimecode> {
        let rate = self.format.rate;
        let per_number = frames_per_number(rate);
        let is_repeat = std::mem::replace(&mut self.previous, timecode) == timecode;
        if !self.has_high_rate || per_number == 1 {
            return None;
        }

        let timecode = timecode?;
        let mut played = OutputTimecode::new(timecode.with_field_flag(rate, false), rate);
        played.parts[3] *= per_number;
        if timecode.field_flag(rate) {
            played.parts[3] += per_number / 2;
        }
        // Above 60 Hz, two frames in a row have the same number and flag.
        if per_number > 2 && is_repeat {
            played.parts[3] += 1;
        }
        Some(played)
    }
}

/// The timecodes that one frame is played with.
#[derive(Default)]
pub struct Timecodes {
    vitc1: Option<OutputTimecode>,
    vitc2: Option<OutputTimecode>,
    ltc: Option<OutputTimecode>,
    high_rate: Option<OutputTimecode>,
}

impl Timecodes {
    /// The one that the card calls `name`.
    pub fn named(&self, name: u32) -> Option<OutputTimecode> {
        match name {
            RP188_VITC1 | VITC => self.vitc1,
            RP188_VITC2 | VITC_FIELD_2 => self.vitc2,
            RP188_LTC => self.ltc,
            RP188_HIGH_RATE => self.high_rate,
            RP188_ANY => self.high_rate.or(self.vitc1).or(self.vitc2).or(self.ltc),
            _ => None,
        }
    }
}

/// A timecode as an object that the driver can read.
#[derive(Clone, Copy)]
pub struct OutputTimecode {
    /// Hours, minutes, seconds and frames, which may be more frames than `timecode` can hold.
    parts: [u8; 4],
    /// It gives the flags and the user bits.
    timecode: Timecode,
    /// The frame rate, which decides which bit is the field flag.
    rate: Rate,
}

/// Where the driver wants one part of a timecode, if it wants that part.
type Part<'a> = Option<&'a mut MaybeUninit<u8>>;

impl OutputTimecode {
    fn new(timecode: Timecode, rate: Rate) -> Self {
        Self {
            parts: timecode.parts(),
            timecode,
            rate,
        }
    }

    /// Hours, minutes, seconds and frames, each as a byte of binary-coded decimal.
    extern "C" fn decimal(this: &Object<Self>) -> u32 {
        let to_decimal = |part: u8| ((part / 10) << 4) | (part % 10);
        u32::from_be_bytes(this.parts.map(to_decimal))
    }

    extern "C" fn parts(
        this: &Object<Self>,
        hours: Part,
        minutes: Part,
        seconds: Part,
        frames: Part,
    ) -> Status {
        let outs = [hours, minutes, seconds, frames];
        for (out, part) in outs.into_iter().zip(this.parts) {
            if let Some(out) = out {
                out.write(part);
            }
        }
        Status::OK
    }

    extern "C" fn text(this: &Object<Self>, text: &mut MaybeUninit<*mut c_char>) -> Status {
        let [hours, minutes, seconds, frames] = this.parts;
        let mark = if this.timecode.drop_frame() { ';' } else { ':' };
        let ours = format!("{hours:02}:{minutes:02}:{seconds:02}{mark}{frames:02}");
        let ours = CString::new(ours).unwrap_or_default();
        // SAFETY: the string is terminated. The caller frees the copy.
        text.write(unsafe { libc::strdup(ours.as_ptr()) });
        Status::OK
    }

    extern "C" fn flags(this: &Object<Self>) -> u32 {
        let mut flags = 0;
        if this.timecode.drop_frame() {
            flags |= DROP_FRAME;
        }
        if this.timecode.field_flag(this.rate) {
            flags |= FIELD_MARK;
        }
        if this.timecode.colour_frame() {
            flags |= COLOUR_FRAME;
        }
        flags
    }

    extern "C" fn user_bits(this: &Object<Self>, bits: &mut MaybeUninit<u32>) -> Status {
        bits.write(this.timecode.user_bits());
        Status::OK
    }
}

impl Implementation for OutputTimecode {
    fn id() -> Iid {
        CardTimecode::id()
    }

    fn table() -> Table {
        table![
            Self::decimal,
            Self::parts,
            Self::text,
            Self::flags,
            Self::user_bits
        ]
    }
}
