//! Taking a flow's packets as they arrive, and giving them to the deframer in order.
//!
//! A missing packet is waited for until the stream is so far past it that no reordering, no second
//! path and no FEC could still bring it. Counting packets, and not time, means that a stall of the
//! sender's or of ours is never taken for loss. Only a stream that falls silent ends the wait by
//! the clock.

use super::counters::{FecCounters, SdiCounters, SdiSignal};
use super::deframer::{Deframer, FrameTarget};
use super::locate::{Lock, MediaPacket, Search, Timing};
use crate::media::{SteadyTime, TaiTime, TimeSpan};
use crate::sdi::{FormatCodes, Raster, SDI_CLOCK};
use crate::stream::fec::{Malformed, PacketWindow};
use crate::stream::receive::lane::{Lane, REORDER_TIMEOUT};
use crate::stream::receive::streak::Streak;
use crate::wire::sdp::{Matrix, Video};
use crate::wire::st2022_6::{self, Header, MEDIA_BYTES, Payload};
use crate::wire::udp::Datagram;

/// The most packets a second of any raster, which is at 3G.
const MAX_PACKET_RATE: f64 = 270e3;
/// The largest RTP packet that an Ethernet frame of the usual size holds.
const MAX_PACKET_BYTES: usize = 1472;
/// The packets in a row that must name another format before it is believed.
const OTHER_FORMAT_PACKETS: u64 = 16;
/// The frames after which a signal is described, even if none was whole.
const DESCRIBING_FRAMES: u64 = 3;
/// The packets between two searches for the raster.
const SEARCH_INTERVAL: i64 = 1024;
/// A marker starts one sooner, though not so soon that a flood of markers could keep us busy.
const MIN_SEARCH_INTERVAL: i64 = 128;
/// A sender with FEC may stall for this long before the repairs that it still owes are given up.
const FEC_STALL: TimeSpan = TimeSpan::from_millis(100);

/// Reads the frames of one ST 2022-6 flow, of whatever format its packets name.
pub struct SdiReader {
    window: PacketWindow<Timing>,
    /// The packets that the window has room for.
    capacity: i64,
    deframer: Deframer,
    /// How long a packet may be late, other than for its FEC.
    timeout: TimeSpan,
    /// Whether FEC is listened for.
    takes_fec: bool,
    /// The raster to read, if the stream's has the same lines.
    preferred: Option<Raster>,

    /// What the stream's headers name, and the raster of that if we carry it.
    codes: Option<FormatCodes>,
    raster: Option<Raster>,
    /// What the latest headers in a row have named.
    named: Streak<FormatCodes>,
    /// The time that one packet of the raster takes.
    packet_time: TimeSpan,
    /// The most packets that a matrix may have in it.
    largest_matrix: usize,

    /// Where the raster lies, unless it is being searched for.
    lock: Option<Lock>,
    /// Where it lay when it was last found.
    last_lock: Option<Lock>,
    /// The packet at which it was last searched for.
    searched_at: i64,
    /// The packet with which the stream is taken to begin.
    first: i64,
    /// What is added to the lane's number for a packet.
    numbering: i64,
    /// The next packet for the deframer, once one has come.
    next: Option<i64>,
    /// When the newest packet arrived.
    latest_arrival: TaiTime,
    /// The newest packet at the last tick, and the tick at which it became that.
    progress: Option<(Option<i64>, SteadyTime)>,

    /// The packets that were given up, and have not turned up since.
    lost: u64,
    relocks: u64,
    fec: FecCounters,
    has_ended: bool,
}

/// Returns how many packets a receiver keeps of an SDI signal whose paths may be `skew` apart.
pub fn sdi_window_packets(skew: TimeSpan) -> usize {
    let late_packets = ((REORDER_TIMEOUT + skew).as_secs_f64() * MAX_PACKET_RATE) as usize;
    // Two matrices are also enough for the two frames in which the raster is found.
    (2 * Matrix::MAX_PACKETS + late_packets).next_power_of_two()
}

impl SdiReader {
    /// Makes a reader of a flow whose paths may be `skew` apart.
    pub fn new(preferred: Option<Raster>, skew: TimeSpan, takes_fec: bool) -> Self {
        let timeout = REORDER_TIMEOUT + skew;
        let capacity = sdi_window_packets(skew);
        let any_raster = Raster::of(&Video::of_unknown_sdi().format);

        Self {
            window: PacketWindow::new(capacity),
            capacity: capacity as i64,
            deframer: Deframer::new(any_raster.expect("the stand-in format has a raster")),
            timeout,
            takes_fec,
            preferred,
            codes: None,
            raster: None,
            named: Streak::new(),
            packet_time: TimeSpan::from_micros(1),
            largest_matrix: 0,
            lock: None,
            last_lock: None,
            searched_at: 0,
            first: 0,
            numbering: 0,
            next: None,
            latest_arrival: TaiTime::EPOCH,
            progress: None,
            lost: 0,
            relocks: 0,
            fec: FecCounters::default(),
            has_ended: false,
        }
    }

    /// Has all its memory mapped now, so that none is on the packet path.
    pub fn touch(&mut self) {
        self.window.touch();
    }

    /// Takes a datagram that came to one of the flow's addresses, or to one of its FEC's.
    #[inline]
    pub fn packet(
        &mut self,
        lane: &mut Lane,
        path: usize,
        datagram: &Datagram,
        time: TaiTime,
        target: &mut impl FrameTarget,
    ) {
        if !lane.is_media(datagram) {
            return self.repair_packet(lane, datagram, target);
        }
        let Some(packet) = lane.screen(datagram, path) else {
            return;
        };

        let bytes = datagram.payload.head();
        let is_in_one_piece = bytes.len() == datagram.payload.len();
        let payload = match Payload::parse(packet.rtp.payload.head()) {
            Some(payload) if is_in_one_piece && bytes.len() <= MAX_PACKET_BYTES => payload,
            _ => {
                lane.counters.malformed += 1;
                return;
            }
        };
        if !lane.may_be_ours(&packet.rtp.header, time) && Some(payload.header.codes) != self.codes {
            lane.counters.foreign += 1;
            return;
        }
        if !self.follow_format(lane, &payload.header, time, target) {
            lane.counters.malformed += 1;
            return;
        }

        let Some(arrival) = lane.place(&packet, 0, time) else {
            return;
        };
        if arrival.restart {
            self.start_again(target);
        }
        if self.next.is_none() {
            // FEC names packets by their RTP sequence numbers, so ours must end in those.
            self.first = packet.rtp.header.sequence.into();
            self.numbering = self.first - arrival.sequence;
        }
        let sequence = arrival.sequence + self.numbering;
        self.fec.is_announced = payload.header.repair_streams > 0;
        self.latest_arrival = time;

        let timing = Timing {
            ticks: arrival.ticks,
            arrival: time,
        };
        let media = MediaPacket {
            marker: arrival.marker,
            payload,
            timing: Some(timing),
        };
        if !self.read_at_once(sequence, &media, target) {
            if !self.hold(sequence, bytes, timing, target) {
                lane.counters.late += 1;
            }
            self.search_if_due(sequence, arrival.marker, target);
            self.read_held(i64::MIN, target);
        } else if self.uses_fec() {
            self.window
                .remember(sequence, bytes, timing, self.matrix_packets());
        } else {
            self.window.pass(sequence);
        }
    }

    /// Notes the format that a header names, and returns whether its packet can be read.
    #[inline]
    fn follow_format(
        &mut self,
        lane: &mut Lane,
        header: &Header,
        time: TaiTime,
        target: &mut impl FrameTarget,
    ) -> bool {
        self.named.observe(Some(header.codes));
        if Some(header.codes) != self.codes {
            let has_changed = self.named.repeated(OTHER_FORMAT_PACKETS).is_some();
            if !has_changed && !lane.is_vacant(time) {
                return false;
            }
            self.tune(header.codes, lane, target);
        }
        self.raster.is_some()
    }

    #[cold]
    fn tune(&mut self, codes: FormatCodes, lane: &mut Lane, target: &mut impl FrameTarget) {
        self.start_again(target);
        self.codes = Some(codes);
        self.raster = Raster::named_by(codes).map(|named| match self.preferred {
            Some(preferred) if preferred.has_lines_of(&named) => preferred,
            _ => named,
        });

        if let Some(raster) = self.raster {
            self.deframer.tune(raster);
            self.largest_matrix = Matrix::most_packets(&raster);
            self.packet_time = raster.format().rate.period() / st2022_6::packets_in(&raster) as i64;
            let packets_a_second =
                st2022_6::packets_in(&raster) as f64 * raster.format().rate.as_f64();
            lane.expect_even_stamps(SDI_CLOCK.as_f64() / packets_a_second);
        }
    }

    /// Reads all that is held, and forgets the stream, because another takes its place.
    #[cold]
    fn start_again(&mut self, target: &mut impl FrameTarget) {
        if self.next.is_none() {
            return;
        }
        self.close_all(target);
        target.restart();
        self.window.clear();
        self.lock = None;
        self.last_lock = None;
        self.next = None;
        if let Some(raster) = self.raster {
            self.deframer.tune(raster);
        }
    }

    fn repair_packet(&mut self, lane: &Lane, datagram: &Datagram, target: &mut impl FrameTarget) {
        // Without media there is nothing to repair, and no telling which packets are meant.
        if self.next.is_none() || !lane.takes_source(datagram.source) {
            return;
        }
        let bytes = datagram.payload.head();
        let is_whole = datagram.missing == 0 && bytes.len() == datagram.payload.len();
        match is_whole.then(|| self.window.repair_packet(bytes)) {
            Some(Ok(())) => {
                self.fec.packets += 1;
                self.read_held(i64::MIN, target);
            }
            Some(Err(Malformed::OutOfReach)) => self.fec.out_of_reach += 1,
            Some(Err(_)) | None => self.fec.malformed += 1,
        }
    }

    #[inline]
    fn uses_fec(&self) -> bool {
        self.takes_fec && (self.fec.is_announced || self.fec.packets > 0)
    }

    /// Reads a packet where it lies if it is the next, and none is held. Returns whether it did.
    #[inline]
    fn read_at_once(
        &mut self,
        sequence: i64,
        packet: &MediaPacket,
        target: &mut impl FrameTarget,
    ) -> bool {
        let is_next = self.next == Some(sequence) && self.window.newest() < Some(sequence);
        if self.lock.is_none() || !is_next {
            return false;
        }
        if !self.deframer.take(packet, target) {
            self.lose_lock(sequence);
            return false;
        }
        self.next = Some(sequence + 1);
        true
    }

    fn lose_lock(&mut self, sequence: i64) {
        self.lock = None;
        self.searched_at = sequence;
    }

    /// Puts a packet in the window. Returns false if it had been given up.
    fn hold(
        &mut self,
        sequence: i64,
        bytes: &[u8],
        timing: Timing,
        target: &mut impl FrameTarget,
    ) -> bool {
        let Some(next) = self.next else {
            self.next = Some(sequence);
            self.searched_at = sequence;
            self.window.insert(sequence, bytes, timing);
            return true;
        };

        let is_in_reach = self.end() - sequence < self.capacity;
        let mut is_in_time = true;
        if sequence >= next {
            self.read_held(sequence + 1 - self.capacity, target);
        } else if self.last_lock.is_none() && is_in_reach {
            self.next = Some(sequence);
        } else {
            // One that was rebuilt, or is from before our time, has not been missed.
            is_in_time = sequence < self.first || self.window.get(sequence).is_some();
            self.lost = self.lost.saturating_sub(u64::from(!is_in_time));
        }

        // Even a late one may let FEC rebuild another.
        if is_in_reach {
            self.window.insert(sequence, bytes, timing);
        }
        is_in_time
    }

    /// Returns the sequence number after the newest.
    fn end(&self) -> i64 {
        self.window.newest().map_or(0, |newest| newest + 1)
    }

    fn search_if_due(&mut self, sequence: i64, is_marked: bool, target: &mut impl FrameTarget) {
        let interval = if is_marked {
            MIN_SEARCH_INTERVAL
        } else {
            SEARCH_INTERVAL
        };
        if self.lock.is_none() && sequence - self.searched_at >= interval {
            self.searched_at = sequence;
            self.search(|search| search.find(), target);
        }
    }

    /// Looks for the raster in the packets that are held, and starts the deframer on them.
    #[cold]
    fn search(&mut self, find: impl Fn(&Search) -> Option<Lock>, target: &mut impl FrameTarget) {
        if let Some(end) = self.held().and_then(|held| held.end_of_noise()) {
            self.read_held(end, target);
        }
        let (Some(lock), Some(next)) = (self.held().and_then(|held| find(&held)), self.next) else {
            return;
        };

        self.lock = Some(lock);
        match self.last_lock.replace(lock) {
            None => {
                self.first = self.first_packet(lock, next);
                self.next = Some(self.first);
                self.deframer.join(lock, self.first, target);
            }
            Some(last) if last == lock => self.deframer.resume(),
            Some(_) => {
                self.relocks += 1;
                self.deframer.join(lock, next, target);
            }
        }
    }

    /// Returns the packets that are held, to be searched.
    fn held(&self) -> Option<Search<'_>> {
        Some(Search {
            window: &self.window,
            packets: self.next?..self.end(),
            raster: self.raster?,
        })
    }

    /// Returns where to start on a stream whose `first` packet to arrive was this one.
    ///
    /// That is the start of its run, if FEC has rebuilt the packets between. A run that lacks only
    /// its very first packet is taken to have lost it, and not to have been joined late.
    fn first_packet(&self, lock: Lock, first: i64) -> i64 {
        let run_start = first - self.deframer.place_of(lock, first).packet as i64;
        let mut between = run_start + 1..first;
        let opens_with_frame = lock.word_offset < MEDIA_BYTES;
        if opens_with_frame && between.all(|sequence| self.window.get(sequence).is_some()) {
            run_start
        } else {
            first
        }
    }

    /// Reads the packets that are held, as far as the first gap at or after `limit`.
    fn read_held(&mut self, limit: i64, target: &mut impl FrameTarget) {
        while let Some(next) = self.next {
            // While the raster is searched for, packets leave only to make room.
            if self.lock.is_none() && next >= limit {
                return;
            }

            let held = MediaPacket::held_in(&self.window, next);
            match held.filter(|packet| Some(packet.payload.header.codes) == self.codes) {
                Some(packet) => {
                    let is_rebuilt = packet.timing.is_none();
                    if self.lock.is_none() {
                        self.deframer.count_unreadable(1);
                        self.pass_over(1, target);
                    } else if !self.deframer.take(&packet, target) {
                        self.lose_lock(next);
                        continue;
                    }
                    if is_rebuilt {
                        self.count_repair(next);
                    }
                    self.next = Some(next + 1);
                }
                None if next < limit => self.give_up(next, limit, target),
                None => return,
            }
        }
    }

    #[cold]
    fn count_repair(&mut self, sequence: i64) {
        self.fec.repaired += 1;
        let follower = self.window.get(sequence + 1).and_then(|held| held.note);
        if let Some(follower) = follower {
            let wait = self.latest_arrival - follower.arrival;
            self.fec.longest_wait = self.fec.longest_wait.max(wait);
        }
    }

    /// Gives up the missing packets from `first` on, short of `limit`.
    #[cold]
    fn give_up(&mut self, first: i64, limit: i64, target: &mut impl FrameTarget) {
        let mut later = first + 1..limit.min(self.end());
        let next = later
            .find(|&sequence| self.window.get(sequence).is_some())
            .unwrap_or(limit);
        let count = (next - first) as u64;

        self.lost += count;
        if self.uses_fec() {
            self.fec.unrepaired += count;
        }
        self.pass_over(count as usize, target);
        self.next = Some(next);
    }

    /// Moves on by packets that cannot be read. While the raster is searched for, frames are still
    /// counted by where it last lay.
    fn pass_over(&mut self, packets: usize, target: &mut impl FrameTarget) {
        if self.last_lock.is_some() {
            self.deframer.lose(packets, target);
        }
    }

    /// Returns the packets that a matrix of its FEC has, or may have.
    #[inline]
    fn matrix_packets(&self) -> usize {
        // The columns come a whole matrix after the rows, and theirs may be the largest.
        let is_young = self.end() - self.first < 2 * self.largest_matrix as i64;
        match self.window.matrix() {
            Some(matrix) if matrix.columns > 1 || !is_young => {
                self.window.span().min(Matrix::MAX_PACKETS)
            }
            _ => self.largest_matrix,
        }
    }

    /// Returns the packets after a lost one within which its FEC must come.
    fn fec_packets(&self) -> i64 {
        if self.uses_fec() {
            2 * self.matrix_packets() as i64
        } else {
            0
        }
    }

    /// Gives up on packets that have been waited for long enough. Call it only when no packet is
    /// waiting to be read.
    pub fn tick(&mut self, now: SteadyTime, target: &mut impl FrameTarget) {
        let newest = self.window.newest();
        let since = match self.progress {
            Some((before, since)) if before == newest => since,
            _ => now,
        };
        self.progress = Some((newest, since));
        if self.lock.is_none() {
            return;
        }

        let stall = if self.uses_fec() {
            FEC_STALL
        } else {
            TimeSpan::ZERO
        };
        if now - since >= self.timeout + stall {
            self.window.repair_tail();
            self.read_held(self.end(), target);
            self.deframer.close_if_all_but_over(target);
        } else if self.next < Some(self.end()) {
            let late_packets = self.timeout.as_nanos() / self.packet_time.as_nanos();
            self.read_held(self.end() - late_packets - self.fec_packets(), target);
        }
    }

    /// Reads all that is held, and ends the open frame, because the stream has stopped.
    pub fn close_all(&mut self, target: &mut impl FrameTarget) {
        self.read_all(target);
        self.deframer.close(target);
    }

    /// Reads all that is held, and waits for no packet that is missing.
    pub fn read_all(&mut self, target: &mut impl FrameTarget) {
        self.window.repair_tail();
        self.read_held(i64::MIN, target);

        // The raster may be lost again in what is held, so this goes on while it makes progress.
        let mut reached = None;
        while self.next != reached {
            reached = self.next;
            if self.lock.is_none() {
                self.search(|search| search.find().or_else(|| search.guess()), target);
            }
            if self.lock.is_some() {
                self.read_held(self.end(), target);
            }
        }

        // Less than a frame may simply be too little to find a raster in.
        let run = self
            .raster
            .map_or(0, |raster| st2022_6::packets_in(&raster) as i64);
        let left = self.next.map_or(0, |next| self.end() - next);
        if self.last_lock.is_some() || left >= run {
            self.read_held(self.end(), target);
        }
    }

    /// Ends the stream. With `cut_off` it is we who stop, so what is still coming is left out.
    pub fn finish(&mut self, cut_off: bool, target: &mut impl FrameTarget) {
        self.has_ended = true;
        if cut_off {
            self.deframer.close_if_all_but_over(target);
        } else {
            self.close_all(target);
        }
    }

    /// Leaves the open frame, whose memory is being taken away.
    pub fn abandon_frame(&mut self) {
        self.deframer.abandon();
    }

    /// Returns the packets that neither arrived nor could be rebuilt.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// Returns what the signal is, once enough of it has come.
    pub fn signal(&self) -> Option<SdiSignal> {
        let codes = self.codes?;
        let is_steady = self.named.repeated(OTHER_FORMAT_PACKETS) == Some(codes);
        let Some(named) = Raster::named_by(codes) else {
            return (is_steady || self.has_ended).then_some(SdiSignal::Refused(codes));
        };

        let deframer = &self.deframer;
        let has_been_read = deframer.has_had_whole_frame || deframer.frames >= DESCRIBING_FRAMES;
        let blanking = &deframer.reader.disembedder;
        (has_been_read || (self.has_ended && is_steady)).then(|| SdiSignal::Carried {
            format: blanking.described(named.format()),
            channels: blanking.channels(),
        })
    }

    /// Returns the totals since the reader was made, and the present state of its signal.
    pub fn counters(&self) -> SdiCounters {
        let reader = &self.deframer.reader;
        SdiCounters {
            signal: self.signal(),
            word_offset: self.last_lock.map(|lock| lock.word_offset),
            crc_errors: reader.crc_errors,
            timing_errors: reader.timing_errors,
            relocks: self.relocks,
            embedded: reader.disembedder.counters(),
            fec: FecCounters {
                matrix: self.window.matrix(),
                delay: self.packet_time * self.fec_packets(),
                ..self.fec
            },
        }
    }
}
