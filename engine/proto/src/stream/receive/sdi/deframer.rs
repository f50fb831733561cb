//! Cutting a stream's packets, which come here in order, into the frames of its raster.
//!
//! ```text
//! packets   |      |      |      |   :fill|      |      |      |   :fill|
//! runs      |<------- one frame ---->|    |<------- one frame ---->|
//! frames    --->|<------------------------    --->|<-----------------
//!           |<->| the word offset
//! ```

use super::locate::{Lock, MediaPacket, Timing};
use crate::media::TaiTime;
use crate::sdi::words::WORD_BITS;
use crate::sdi::{Canvas, Disembedder, Raster, RasterReader, SDI_CLOCK};
use crate::wire::st2022_6::{self, MEDIA_BYTES};
use arrayvec::ArrayVec;

/// A frame's time is the median of what this many packets say, since one real sender stamps an
/// occasional packet 65536 ticks too early.
const TIMED_PACKETS: usize = 3;

/// A frame that has been read to its end.
#[derive(Clone, Copy)]
pub struct EndedFrame {
    /// The time of its alignment point on [`SDI_CLOCK`], and when it began to arrive.
    pub timing: Timing,
    /// Whether any of it was lost.
    pub is_damaged: bool,
}

/// What the frames of a signal are given to.
pub trait FrameTarget: Canvas {
    /// A frame of this raster begins.
    fn begin_frame(&mut self, raster: &Raster);

    /// It has ended, and `blanking` has its audio and its ancillary data.
    fn end_frame(&mut self, frame: EndedFrame, blanking: &mut Disembedder);

    /// So many frames have passed of which no packet came.
    fn lose_frames(&mut self, count: i64);

    /// A frame is passed over, because its start was missed.
    fn skip_frame(&mut self);

    /// The frames from now on are another sender's.
    fn restart(&mut self);
}

/// What has become of the frame that the stream is in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Its start was before our time.
    Skipped,
    /// Nothing of it has come so far.
    Unopened,
    /// It is being read.
    Open,
}

/// Follows a stream through its frames.
pub struct Deframer {
    /// Reads each frame.
    pub reader: RasterReader,
    /// The frames that have ended since it was tuned.
    pub frames: u64,
    /// Whether any of them was whole.
    pub has_had_whole_frame: bool,

    raster: Raster,
    run_packets: usize,
    /// The bits by which the raster's bytes lag the packets', from 0 to 6.
    shift: u32,
    /// The last byte of the packet before, unless that was lost.
    last_byte: Option<u8>,

    /// The next packet's place in its run.
    packet: usize,
    /// The place of its first byte in its frame.
    position: usize,
    stage: Stage,
    /// Whether a frame has begun since the raster was found.
    is_confirmed: bool,
    /// What is left over of the packets without a raster, when they are counted in lines.
    unreadable_bytes: usize,

    is_damaged: bool,
    /// The count of CRC errors when the frame first took a packet that had been rebuilt.
    crc_errors_before_repair: Option<u64>,
    timings: ArrayVec<Timing, TIMED_PACKETS>,
    last_timing: Timing,
}

impl Deframer {
    /// Makes a deframer of this raster.
    pub fn new(raster: Raster) -> Self {
        Self {
            reader: RasterReader::new(raster),
            frames: 0,
            has_had_whole_frame: false,
            raster,
            run_packets: st2022_6::packets_in(&raster),
            shift: 0,
            last_byte: None,
            packet: 0,
            position: 0,
            stage: Stage::Skipped,
            is_confirmed: false,
            unreadable_bytes: 0,
            is_damaged: false,
            crc_errors_before_repair: None,
            timings: ArrayVec::new(),
            last_timing: Timing {
                ticks: 0,
                arrival: TaiTime::EPOCH,
            },
        }
    }

    /// Forgets the signal, and expects this raster. No frame may be open.
    pub fn tune(&mut self, raster: Raster) {
        self.raster = raster;
        self.run_packets = st2022_6::packets_in(&raster);
        self.frames = 0;
        self.has_had_whole_frame = false;
        self.reader.tune(raster);
    }

    /// Returns the bytes of signal before a packet, which is counted from the start of a run.
    fn bytes_before(&self, packet: usize) -> usize {
        packet / self.run_packets * self.raster.frame_bytes()
            + packet % self.run_packets * MEDIA_BYTES
    }

    /// Returns the place of a packet in its run, and that of its first byte in its frame.
    pub fn place_of(&self, lock: Lock, sequence: i64) -> Place {
        let frame_bytes = self.raster.frame_bytes();
        let packet = (sequence - lock.origin).rem_euclid(self.run_packets as i64) as usize;
        // A byte that straddles two of the packets' is made when the second comes.
        let offset = (lock.word_offset * WORD_BITS).div_ceil(8);
        Place {
            packet,
            position: (self.bytes_before(packet) + frame_bytes - offset) % frame_bytes,
        }
    }

    /// Starts on a stream whose next packet has this sequence number.
    pub fn join(&mut self, lock: Lock, sequence: i64, target: &mut impl FrameTarget) {
        let Place { packet, position } = self.place_of(lock, sequence);
        self.packet = packet;
        self.position = position;
        self.shift = (lock.word_offset * WORD_BITS % 8) as u32;
        self.last_byte = None;
        self.is_confirmed = false;
        self.reader.interrupt();

        // A sender whose runs open a little late never sent the start of its first frame.
        let is_at_start = position == 0 || (packet == 0 && position < self.raster.line_bytes());
        let is_at_end = self.raster.frame_bytes() - position < self.raster.active_bytes();
        let is_uncounted = self.frames == 0 || self.stage == Stage::Unopened;
        if !is_at_start && !is_at_end && is_uncounted {
            target.skip_frame();
        }
        self.stage = if is_at_start {
            Stage::Unopened
        } else {
            Stage::Skipped
        };
    }

    /// Goes on after the raster has been found again where it was.
    pub fn resume(&mut self) {
        self.is_confirmed = false;
        self.reader.interrupt();
    }

    /// Counts the lines in so many packets that came, and in which no raster could be found.
    pub fn count_unreadable(&mut self, packets: usize) {
        self.unreadable_bytes += packets * MEDIA_BYTES;
        self.reader.timing_errors += (self.unreadable_bytes / self.raster.line_bytes()) as u64;
        self.unreadable_bytes %= self.raster.line_bytes();
    }

    /// Reads the next packet. Returns false if the raster is no longer where it was, and must be
    /// found again from this packet on.
    #[inline]
    pub fn take(&mut self, packet: &MediaPacket, target: &mut impl FrameTarget) -> bool {
        let length = (self.raster.frame_bytes() - self.packet * MEDIA_BYTES).min(MEDIA_BYTES);
        let media = &packet.payload.media[..length];
        let start = self.position;
        let is_in_place = if self.shift == 0 {
            self.read(media, 0, packet.timing, target)
        } else {
            self.read_shifted(media, packet.timing, target)
        };

        if !is_in_place {
            self.step_back(start, target);
            return false;
        }
        self.packet += 1;
        if self.packet == self.run_packets {
            self.packet = 0;
        }
        true
    }

    /// Ends the open frame, and returns to the `start` of the packet in which the raster was lost.
    #[cold]
    fn step_back(&mut self, start: usize, target: &mut impl FrameTarget) {
        self.close(target);
        // The frame that the packet began in has been counted, unless it was never opened.
        if self.position < start {
            self.stage = Stage::Skipped;
        }
        self.position = start;
        self.last_byte = None;
    }

    /// Reads a packet whose bytes are not the raster's, since it is offset by part of a group.
    #[inline(never)]
    fn read_shifted(
        &mut self,
        media: &[u8],
        timing: Option<Timing>,
        target: &mut impl FrameTarget,
    ) -> bool {
        let shift = self.shift;
        let join = |earlier: u8, later: u8| earlier << shift | later >> (8 - shift);

        let mut shifted = [0; MEDIA_BYTES];
        for ((byte, &earlier), &later) in shifted[1..].iter_mut().zip(media).zip(&media[1..]) {
            *byte = join(earlier, later);
        }
        let lost = match std::mem::replace(&mut self.last_byte, media.last().copied()) {
            Some(earlier) => {
                shifted[0] = join(earlier, media[0]);
                0
            }
            None => {
                self.lose_bytes(1, target);
                1
            }
        };
        self.read(&shifted[lost..media.len()], lost, timing, target)
    }

    /// Reads the bytes of a packet that follow its first `done`.
    #[inline]
    fn read(
        &mut self,
        mut bytes: &[u8],
        mut done: usize,
        timing: Option<Timing>,
        target: &mut impl FrameTarget,
    ) -> bool {
        while !bytes.is_empty() {
            let left = self.raster.frame_bytes() - self.position;
            let (piece, rest) = bytes.split_at(left.min(bytes.len()));

            if self.stage == Stage::Unopened && !self.open(piece, target) {
                return false;
            }
            if self.stage == Stage::Open {
                self.note_timing(timing, done);
                self.reader.read(piece, target);
            }
            self.advance(piece.len(), target);
            if self.stage == Stage::Open && self.reader.is_lost() {
                return false;
            }

            done += piece.len();
            bytes = rest;
        }
        true
    }

    /// Opens a frame for the first bytes of it that have come, unless they should be its first EAV
    /// and are not. Nothing is lost by searching for it from here.
    #[cold]
    fn open(&mut self, piece: &[u8], target: &mut impl FrameTarget) -> bool {
        let opening = self.raster.opening(self.raster.line_at(0));
        let has_moved = opening.starts(piece) == Some(false);
        if self.position == 0 && self.is_confirmed && has_moved {
            return false;
        }

        // A first frame that lacks only its first references has lost nothing.
        let harmless = if self.is_confirmed || self.packet > 0 {
            0
        } else {
            self.raster.horizontal_start()
        };
        self.is_damaged = self.position > harmless;
        self.stage = Stage::Open;
        self.is_confirmed = true;
        self.crc_errors_before_repair = None;
        self.timings.clear();

        target.begin_frame(&self.raster);
        self.reader.begin();
        self.reader.lose(self.position, target);
        true
    }

    /// Notes what a packet, whose first `done` bytes are behind us, says of the frame's time.
    #[inline]
    fn note_timing(&mut self, timing: Option<Timing>, done: usize) {
        match timing {
            None => {
                let errors = self.reader.crc_errors;
                self.crc_errors_before_repair.get_or_insert(errors);
            }
            Some(timing) if !self.timings.is_full() => {
                let frame_ticks = self.raster.format().rate.ticks_at(1, SDI_CLOCK);
                let frame_bytes = self.raster.frame_bytes() as i64;
                let bytes = self.position as i64 - done as i64;
                let first_eav = timing.ticks - bytes * frame_ticks / frame_bytes;
                self.timings.push(Timing {
                    ticks: first_eav + self.raster.alignment_ticks(),
                    ..timing
                });
            }
            Some(_) => {}
        }
    }

    /// Passes over so many packets, which are lost.
    #[cold]
    pub fn lose(&mut self, packets: usize, target: &mut impl FrameTarget) {
        // The few words of blanking that a frame has in the next run are not worth a mark.
        if self.packet == 0 {
            self.close_if_all_but_over(target);
        }

        let bytes = self.bytes_before(self.packet + packets) - self.bytes_before(self.packet);
        self.packet = (self.packet + packets) % self.run_packets;
        self.last_byte = None;
        self.lose_bytes(bytes, target);
    }

    fn lose_bytes(&mut self, bytes: usize, target: &mut impl FrameTarget) {
        let frame_bytes = self.raster.frame_bytes();
        let in_this_frame = bytes.min(frame_bytes - self.position);
        if self.stage == Stage::Open {
            self.is_damaged = true;
            self.reader.lose(in_this_frame, target);
        }
        self.advance(in_this_frame, target);

        let later = bytes - in_this_frame;
        if later >= frame_bytes {
            target.lose_frames((later / frame_bytes) as i64);
            self.reader.interrupt();
        }
        self.position += later % frame_bytes;
    }

    #[inline]
    fn advance(&mut self, bytes: usize, target: &mut impl FrameTarget) {
        self.position += bytes;
        if self.position < self.raster.frame_bytes() {
            return;
        }

        match self.stage {
            Stage::Open => self.end_frame(target),
            Stage::Unopened => {
                target.lose_frames(1);
                self.reader.interrupt();
            }
            Stage::Skipped => {}
        }
        self.position = 0;
        self.stage = Stage::Unopened;
    }

    /// Ends the open frame if its run has ended, and it lacks only some blanking of its last line.
    pub fn close_if_all_but_over(&mut self, target: &mut impl FrameTarget) {
        let left = self.raster.frame_bytes() - self.position;
        if self.stage == Stage::Open && self.packet == 0 && left < self.raster.active_bytes() {
            self.end_frame(target);
        }
    }

    /// Ends the open frame, of which no more will come.
    pub fn close(&mut self, target: &mut impl FrameTarget) {
        self.close_if_all_but_over(target);
        if self.stage == Stage::Open {
            self.is_damaged = true;
            let left = self.raster.frame_bytes() - self.position;
            self.reader.lose(left, target);
            self.end_frame(target);
        }
    }

    /// Leaves the open frame, and passes over the rest of it.
    pub fn abandon(&mut self) {
        self.stage = Stage::Skipped;
    }

    #[cold]
    fn end_frame(&mut self, target: &mut impl FrameTarget) {
        self.stage = Stage::Skipped;
        self.reader.finish();

        // FEC of other packets than ours rebuilds noise, which only the CRC can show.
        let errors = self.reader.crc_errors;
        let is_repair_in_doubt = self
            .crc_errors_before_repair
            .is_some_and(|before| errors > before);
        let is_damaged = self.is_damaged || is_repair_in_doubt || self.reader.is_lost();

        let rate = self.raster.format().rate;
        self.last_timing = match self.timings.first().copied() {
            Some(first) => {
                self.timings.sort_unstable_by_key(|timing| timing.ticks);
                Timing {
                    ticks: self.timings[self.timings.len() / 2].ticks,
                    ..first
                }
            }
            None => Timing {
                ticks: self.last_timing.ticks + rate.ticks_at(1, SDI_CLOCK),
                arrival: self.last_timing.arrival + rate.period(),
            },
        };

        self.frames += 1;
        self.has_had_whole_frame |= !is_damaged;
        let frame = EndedFrame {
            timing: self.last_timing,
            is_damaged,
        };
        target.end_frame(frame, &mut self.reader.disembedder);
    }
}

/// Where a packet lies.
#[derive(Clone, Copy)]
pub struct Place {
    /// Its place in its run.
    pub packet: usize,
    /// The place of its first byte in its frame.
    pub position: usize,
}
