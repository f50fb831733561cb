//! Putting a frame's audio on its lines.

use super::group::{
    EMBEDDED_RATE, GROUP_CHANNELS, MAX_EMBEDDED_CHANNELS, Sample, next_block_number,
};
use super::hd::{self, DataPacket};
use super::schedule::Schedule;
use super::{control, sd};
use crate::media::{Aes3Framer, AudioBlock, AudioFormat, Shared, aes3};
use crate::sdi::blanking::payload_id::PayloadId;
use crate::sdi::blanking::space::{Space, SpaceWriter};
use crate::sdi::blanking::switching::FieldLines;
use crate::sdi::counters::EmbedCounters;
use crate::sdi::raster::Raster;
use crate::{Result, refuse};
use arrayvec::ArrayVec;

/// The end of the line before each SD switching line is left for an EDH packet (RP 165).
const EDH_WORDS: usize = 23;

/// One sample of every channel.
type Instant = [i32; MAX_EMBEDDED_CHANNELS];

/// The packets that carry the samples.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Carriage {
    Hd,
    Sd { is_extended: bool },
}

/// Writes the audio data and control packets of each line.
pub struct AudioWriter {
    carriage: Carriage,
    channels: usize,
    control_lines: FieldLines,
    schedule: Schedule,
    framer: Aes3Framer,
    block: Option<Shared<AudioBlock>>,
    /// The samples of this frame that have been written.
    written: usize,
    /// The number of the last packet, which is the same in every group.
    block_number: u8,
}

impl AudioWriter {
    /// Makes a writer, or refuses audio that SDI cannot carry.
    pub fn new(raster: Raster, format: AudioFormat) -> Result<Self> {
        let AudioFormat { rate, channels, .. } = format;
        if rate != EMBEDDED_RATE {
            refuse!(
                "the audio is sampled at {rate} Hz, and ST 2022-6 embeds it at {EMBEDDED_RATE}; \
                 resample it, or use `transport = 2110`"
            );
        }
        if !(1..=MAX_EMBEDDED_CHANNELS).contains(&channels) {
            refuse!(
                "the audio has {channels} channels, and ST 2022-6 embeds 1 to \
                 {MAX_EMBEDDED_CHANNELS}; send fewer, or use `transport = 2110`"
            );
        }

        let groups = channels.div_ceil(GROUP_CHANNELS);
        let carriage = if raster.is_sd() {
            let needed = groups * sd::words(sd::MAX_ON_LINE, true);
            let is_extended = needed <= Space::Horizontal.words(raster);
            Carriage::Sd { is_extended }
        } else {
            Carriage::Hd
        };
        let whole_pairs = AudioFormat {
            channels: channels.next_multiple_of(2),
            ..format
        };

        Ok(Self {
            carriage,
            channels,
            control_lines: FieldLines::switching(raster).later(control::LINES_AFTER_SWITCH),
            schedule: Schedule::new(raster, |index| line_limit(raster, carriage, groups, index)),
            framer: Aes3Framer::new(whole_pairs),
            block: None,
            written: 0,
            block_number: 0,
        })
    }

    /// Whether only the top 20 bits of each sample are sent.
    pub fn truncates(&self) -> bool {
        self.carriage == Carriage::Sd { is_extended: false }
    }

    /// Starts a frame. With no block, or one of other channels, the frame is silent.
    pub fn load(
        &mut self,
        block: Option<&Shared<AudioBlock>>,
        slot: i64,
        counters: &mut EmbedCounters,
    ) {
        self.block = block
            .filter(|block| block.format.channels == self.channels)
            .cloned();
        self.written = 0;

        let offered = self.block.as_ref().map_or(0, |block| block.length());
        let carried = self.schedule.plan(slot, offered);
        counters.samples += carried as u64;
        counters.samples_silent += carried.saturating_sub(offered) as u64;
        counters.samples_dropped += offered.saturating_sub(carried) as u64;
    }

    /// Lets go of the frame's block.
    pub fn unload(&mut self) {
        self.block = None;
    }

    /// The words that it will write to one stream of the line at `index`.
    pub fn words_on(&self, index: usize, is_chroma: bool) -> usize {
        let samples = self.schedule.count_on(index);
        let controls = usize::from(self.control_lines.contains(index));
        let of_group = match self.carriage {
            Carriage::Hd if is_chroma => samples * hd::WORDS,
            Carriage::Hd => controls * control::HD.words(),
            Carriage::Sd { is_extended } => {
                controls * control::SD.words() + sd::words(samples, is_extended)
            }
        };
        self.groups() * of_group
    }

    /// Adds the packets of the line at `index` to its horizontal space.
    pub fn write(&mut self, index: usize, space: &mut SpaceWriter, counters: &mut EmbedCounters) {
        if self.control_lines.contains(index) {
            self.write_control(&mut space.luma);
        }

        let count = self.schedule.count_on(index);
        if count == 0 {
            return;
        }
        let mut instants = [[0; MAX_EMBEDDED_CHANNELS]; sd::MAX_ON_LINE];
        let instants = &mut instants[..count];
        for (offset, instant) in instants.iter_mut().enumerate() {
            self.fetch(self.written + offset, instant);
        }

        match self.carriage {
            Carriage::Hd => self.write_hd(instants, &mut space.chroma),
            Carriage::Sd { is_extended } => self.write_sd(instants, is_extended, &mut space.luma),
        }
        if self.truncates() {
            let loses_bits =
                |instant: &&Instant| instant.iter().any(|sample| sample & sd::EXTENDED_BITS != 0);
            counters.samples_truncated += instants.iter().filter(loses_bits).count() as u64;
        }
        self.written += count;
    }

    fn groups(&self) -> usize {
        self.channels.div_ceil(GROUP_CHANNELS)
    }

    /// Fills a silent `instant` with the subframes of one of the frame's samples.
    fn fetch(&mut self, sample: usize, instant: &mut Instant) {
        if let Some(block) = &self.block
            && let Some(source) = block.samples.chunks_exact(self.channels).nth(sample)
        {
            let kept = if block.format.is_pcm() {
                aes3::without_flags(!0)
            } else {
                !0
            };
            for (subframe, sample) in instant.iter_mut().zip(source) {
                *subframe = sample & kept;
            }
        }
        self.framer
            .complete(&mut instant[..self.channels.next_multiple_of(2)]);
    }

    fn write_control(&self, stream: &mut Vec<u16>) {
        let layout = match self.carriage {
            Carriage::Hd => control::HD,
            Carriage::Sd { .. } => control::SD,
        };
        for group in 0..self.groups() {
            let active = (self.channels - group * GROUP_CHANNELS).min(GROUP_CHANNELS);
            layout.append(stream, group, active);
        }
    }

    fn write_hd(&mut self, instants: &[Instant], stream: &mut Vec<u16>) {
        let phases = &self.schedule.phases()[self.written..];
        let last_number = self.block_number;

        for group in 0..self.groups() {
            self.block_number = last_number;
            for (instant, &phase) in instants.iter().zip(phases) {
                self.block_number = next_block_number(self.block_number);
                let sample = &instant.as_chunks().0[group];
                DataPacket::new(group, self.block_number, phase, sample).append_to(stream);
            }
        }
    }

    fn write_sd(&mut self, instants: &[Instant], is_extended: bool, stream: &mut Vec<u16>) {
        self.block_number = next_block_number(self.block_number);

        for group in 0..self.groups() {
            let samples: ArrayVec<Sample, { sd::MAX_ON_LINE }> = instants
                .iter()
                .map(|instant| instant.as_chunks().0[group])
                .collect();
            sd::append_data(stream, group, self.block_number, &samples);
            if is_extended {
                sd::append_extension(stream, group, self.block_number, &samples);
            }
        }
    }
}

/// The most samples that the line at `index` may carry.
fn line_limit(raster: Raster, carriage: Carriage, groups: usize, index: usize) -> usize {
    // A switch upsets the line that follows it.
    let switching = FieldLines::switching(raster);
    if switching.later(1).contains(index) {
        return 0;
    }

    let Carriage::Sd { is_extended } = carriage else {
        return Schedule::most_samples(raster)
            .div_ceil(raster.lines())
            .max(2);
    };

    let mut room = Space::Horizontal.words(raster);
    if switching.contains(index + 1) {
        room -= EDH_WORDS;
    }
    if switching.later(control::LINES_AFTER_SWITCH).contains(index) {
        room -= groups * control::SD.words();
    }
    if switching
        .later(PayloadId::LINES_AFTER_SWITCH)
        .contains(index)
    {
        room -= PayloadId::WORDS;
    }
    (1..=sd::MAX_ON_LINE)
        .take_while(|&samples| groups * sd::words(samples, is_extended) <= room)
        .count()
}
