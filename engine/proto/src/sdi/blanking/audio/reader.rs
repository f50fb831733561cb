//! Gathering a frame's audio from the packets on its lines.
//!
//! A frame has the samples that its lines hold. Only when every group has lost some is its length
//! estimated, from the cadence of the frames before it.

use super::group::{EMBEDDED_RATE, GROUP_CHANNELS, GROUPS, SLACK, Sample};
use super::hd::DataPacket;
use super::track::{Arrival, Track};
use super::{control, sd};
use crate::media::{AudioBlock, Rate, aes3};
use crate::sdi::blanking::packet::{Kind, Packet};
use crate::sdi::blanking::switching::FieldLines;
use crate::sdi::counters::DisembedCounters;
use crate::sdi::raster::Raster;

/// Reads audio data and control packets.
pub struct AudioReader {
    groups: [Group; GROUPS],
    cadence: Cadence,
    samples_per_line: f64,
    /// The index of the first line with control packets.
    control_line: usize,
    /// Whether that line of this frame came whole.
    has_control_line: bool,
    /// The samples that an even spread puts before the current line.
    expected: usize,
    /// The samples of the finished frame.
    length: usize,
    channels: usize,
}

/// One group of four channels.
struct Group {
    track: Track,
    /// Whether a control packet has said which of its channels are active.
    has_control: bool,
    /// The samples of its SD data packet on this line, which an extended packet may add to.
    extendable: usize,
}

/// The lengths of the latest frames. At every rate, five frames hold a whole number of samples.
#[derive(Default)]
struct Cadence {
    /// The whole samples in a frame's period.
    share: usize,
    in_five_frames: usize,
    latest: [usize; 4],
}

impl Cadence {
    fn new(rate: Rate) -> Self {
        let before =
            |frame: usize| rate.ticks_at(frame as i64, Rate::whole(EMBEDDED_RATE)) as usize;
        Self {
            share: before(1),
            in_five_frames: before(5),
            latest: std::array::from_fn(|frame| before(frame + 2) - before(frame + 1)),
        }
    }

    fn next(&self) -> usize {
        let rest = self.in_five_frames.saturating_sub(self.latest.iter().sum());
        rest.clamp(self.share, self.in_five_frames.div_ceil(5))
    }

    fn note(&mut self, length: usize) {
        self.latest.rotate_left(1);
        self.latest[3] = length;
    }
}

impl AudioReader {
    /// Makes a reader with room for any raster.
    pub fn new() -> Self {
        Self {
            groups: std::array::from_fn(|_| Group {
                track: Track::new(),
                has_control: false,
                extendable: 0,
            }),
            cadence: Cadence::default(),
            samples_per_line: 0.0,
            control_line: 0,
            has_control_line: false,
            expected: 0,
            length: 0,
            channels: 0,
        }
    }

    /// Sets the raster, and forgets all else.
    pub fn tune(&mut self, raster: Raster) {
        let rate = raster.format().rate;
        self.cadence = Cadence::new(rate);
        self.samples_per_line = f64::from(EMBEDDED_RATE) / rate.as_f64() / raster.lines() as f64;
        self.control_line = FieldLines::switching(raster)
            .later(control::LINES_AFTER_SWITCH)
            .first;

        self.length = 0;
        self.channels = 0;
        for group in &mut self.groups {
            group.has_control = false;
            group.track.reset(self.cadence.share);
        }
    }

    /// Says that the next frame does not follow on. The finished frame can still be copied.
    pub fn interrupt(&mut self) {
        for group in &mut self.groups {
            group.track.interrupt(self.length);
        }
    }

    /// Starts a frame.
    pub fn begin(&mut self) {
        for group in &mut self.groups {
            group.track.begin(self.length);
        }
        self.length = 0;
        self.has_control_line = false;
    }

    /// Starts the line at `index`.
    pub fn start_line(&mut self, index: usize, is_damaged: bool) {
        self.expected = (index as f64 * self.samples_per_line) as usize;
        self.has_control_line |= index == self.control_line && !is_damaged;
        for group in &mut self.groups {
            group.extendable = 0;
        }
    }

    /// Notes that packets of any group may have been lost here.
    pub fn note_loss(&mut self) {
        for group in &mut self.groups {
            group.track.note_loss();
        }
    }

    /// Takes an intact packet of audio.
    #[inline]
    pub fn take(&mut self, packet: Packet, counters: &mut DisembedCounters) {
        match packet.kind() {
            Kind::HdAudio(_) => {
                // With its checksum right, a wrong code is likelier the sender's fault than noise.
                let data = DataPacket::at(packet.words());
                let is_taken = data.is_some_and(|data| self.take_hd(&data, counters));
                let is_right = is_taken && data.is_some_and(|data| data.code_ok());
                counters.audio_faulty += u64::from(!is_right);
            }
            Kind::SdAudio(group) => self.take_sd(group, packet, false, counters),
            Kind::SdExtension(group) => {
                let group = &mut self.groups[group];
                let samples = group.track.latest(std::mem::take(&mut group.extendable));
                sd::read_extension(packet.user(), samples);
            }
            Kind::HdControl(group) => self.take_control(group, &control::HD, packet, counters),
            Kind::SdControl(group) => self.take_control(group, &control::SD, packet, counters),
            _ => counters.audio_unsupported += 1,
        }
    }

    /// Takes what it can of the faulty packet that opens `words`, and returns whether it is audio.
    pub fn salvage(&mut self, words: &[u16], counters: &mut DisembedCounters) -> bool {
        // The wrong bit may be in the DID or the count, so those are looked at last.
        if let Some(data) = DataPacket::at(words).and_then(DataPacket::corrected)
            && self.take_hd(&data, counters)
        {
            counters.audio_corrected += 1;
            return true;
        }

        if let Some(packet) = Packet::at(words)
            && let Kind::SdAudio(group) = packet.kind()
            && packet.header_ok()
        {
            self.take_sd(group, packet, true, counters);
        } else {
            self.note_loss();
        }

        let is_audio = words
            .first()
            .is_some_and(|&did| Kind::of(did as u8, 0).is_audio());
        counters.audio_faulty += u64::from(is_audio);
        is_audio
    }

    #[inline]
    fn take_hd(&mut self, packet: &DataPacket, counters: &mut DisembedCounters) -> bool {
        let Some(group) = packet.group() else {
            return false;
        };
        let arrival = Arrival {
            block_number: packet.block_number(),
            is_one_sample: true,
            expected: self.expected,
        };
        self.groups[group]
            .track
            .add(&[packet.sample()], arrival, counters);
        true
    }

    #[inline(never)]
    fn take_sd(
        &mut self,
        group: usize,
        packet: Packet,
        is_suspect: bool,
        counters: &mut DisembedCounters,
    ) {
        let samples = sd::read_data(packet.user(), is_suspect);
        let arrival = Arrival {
            block_number: packet.second(),
            is_one_sample: false,
            expected: self.expected,
        };
        self.groups[group].track.add(&samples, arrival, counters);
        self.groups[group].extendable = samples.len();
    }

    fn take_control(
        &mut self,
        group: usize,
        layout: &control::Layout,
        packet: Packet,
        counters: &mut DisembedCounters,
    ) {
        let Some(control) = layout.read(packet) else {
            counters.audio_faulty += 1;
            return;
        };
        counters.audio_unsupported += u64::from(control.has_other_rate);
        self.groups[group].has_control = true;
        self.note_active(group, control.channels);
    }

    /// Notes that the highest active channel of a group is at least this one, counted from 1.
    fn note_active(&mut self, group: usize, channel: usize) {
        if channel > 0 {
            self.channels = self.channels.max(group * GROUP_CHANNELS + channel);
        }
    }

    /// Ends the frame, and brings its groups to one length.
    pub fn finish(&mut self, counters: &mut DisembedCounters) {
        self.length = self.frame_length();
        self.cadence.note(self.length);

        let mut is_heard = false;
        let mut silent = 0;
        for index in 0..GROUPS {
            let group = &mut self.groups[index];
            silent = silent.max(group.track.finish(self.length, counters));
            if !group.track.is_heard() {
                continue;
            }
            is_heard = true;

            if !group.has_control && self.has_control_line {
                self.note_active(index, GROUP_CHANNELS);
            } else if self.channels < (index + 1) * GROUP_CHANNELS {
                let channel = highest_sounding(group.track.samples());
                self.note_active(index, channel);
            }
        }

        counters.samples_silent += silent as u64;
        if is_heard {
            counters.samples += self.length.saturating_sub(silent) as u64;
        }
    }

    fn frame_length(&self) -> usize {
        let tracks = || self.groups.iter().map(|group| &group.track);

        // A sender may end a frame between the groups of one sample. The rest then open the next.
        let whole = || tracks().filter_map(Track::whole_length);
        if let Some(longest) = whole().max() {
            let near_longest = whole().filter(|length| length + SLACK >= longest);
            return near_longest.min().unwrap_or(longest);
        }

        // Silence cannot be taken back, so it is kept short where the next packet will say more.
        let estimate = if tracks().any(Track::will_count_its_loss) {
            self.cadence.share
        } else {
            self.cadence.next()
        };
        tracks()
            .map(Track::certain_length)
            .fold(estimate, usize::max)
    }

    /// Replaces a block's samples with those of the finished frame.
    pub fn copy_to(&self, block: &mut AudioBlock) {
        let channels = block.format.channels;
        let kept_bits = !0 << (32 - u32::from(block.format.bits));
        block.samples.clear();
        block.samples.resize(self.length * channels, 0);

        for (first, group) in (0..channels).step_by(GROUP_CHANNELS).zip(&self.groups) {
            let instants = block.samples.chunks_exact_mut(channels);
            for (instant, sample) in instants.zip(group.track.samples()) {
                let sample = sample.map(|subframe| subframe & kept_bits);
                match instant[first..].first_chunk_mut() {
                    Some(whole_group) => *whole_group = sample,
                    None => instant[first..].copy_from_slice(&sample[..channels - first]),
                }
            }
        }
    }

    /// The highest channel that has been active since it was tuned, or 0.
    pub fn channels(&self) -> usize {
        self.channels
    }
}

/// The highest channel of a group that is not silent, counted from 1, or 0.
fn highest_sounding(samples: &[Sample]) -> usize {
    let mut bits = [0; GROUP_CHANNELS];
    for sample in samples {
        for (bits, subframe) in bits.iter_mut().zip(sample) {
            *bits |= subframe;
        }
    }
    let highest = bits
        .iter()
        .rposition(|&bits| aes3::without_flags(bits) != 0);
    highest.map_or(0, |channel| channel + 1)
}
