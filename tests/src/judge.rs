//! The two compliance models of ST 2110-21, written from the standard's formulas.
//!
//! This is the judge of the scheduler, so it must share no code and no constant with it. The names
//! are the standard's, and times are in nanoseconds.

/// The sender types of §7.1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SenderType {
    /// Type N, which follows the gapped schedule.
    Narrow,
    /// Type NL.
    NarrowLinear,
    /// Type W.
    Wide,
}

/// All that the models need to know of a stream.
#[derive(Debug, Clone, Copy)]
pub struct Stream {
    pub rows: u32,
    /// It is interlaced or segmented.
    pub has_two_fields: bool,
    /// There are `frames` frames in `seconds` seconds.
    pub frames: i128,
    pub seconds: i128,
    /// N: the packets of a frame, over both fields.
    pub packets: i128,
    /// The size limit that the stream declares.
    pub max_udp: i128,
    pub sender: SenderType,
}

/// What the models found.
#[derive(Debug, Clone, Copy, Default)]
pub struct Findings {
    /// The highest CINST, counting the packet that has just arrived.
    pub cinst: i128,
    /// The highest VRX.
    pub vrx: i128,
    /// Packets that came after they were to be read.
    pub late: usize,
    pub compliant: bool,
}

/// A raster's line counts.
struct Lines {
    /// RACTIVE is `active / total`.
    active: i128,
    total: i128,
    /// TROdefault, as a part of the frame period.
    offset: f64,
}

impl Stream {
    fn lines(&self) -> Lines {
        let lines = |active, total, offset| Lines {
            active,
            total,
            offset,
        };
        match (self.has_two_fields, self.rows) {
            (false, ..1080) => lines(1080, 1125, 28.0 / 750.0),
            (false, _) => lines(1080, 1125, 43.0 / 1125.0),
            (true, 480 | 486) => lines(487, 525, 20.0 / 525.0),
            (true, 576) => lines(576, 625, 26.0 / 625.0),
            (true, 1080) => lines(1080, 1125, 22.0 / 1125.0),
            (true, rows) => panic!("the standard has no interlaced raster of {rows} rows"),
        }
    }

    fn tframe(&self) -> f64 {
        1e9 * self.seconds as f64 / self.frames as f64
    }

    /// TROdefault: from the frame's start to the first read.
    pub fn troffset(&self) -> f64 {
        self.tframe() * self.lines().offset
    }

    /// TRS: from one read to the next.
    pub fn trs(&self) -> f64 {
        let Lines { active, total, .. } = self.lines();
        let linear = self.tframe() / self.packets as f64;
        match self.sender {
            SenderType::Narrow => linear * active as f64 / total as f64,
            SenderType::NarrowLinear | SenderType::Wide => linear,
        }
    }

    /// INT(N / (`per_second` × TFRAME)), in whole numbers since several quotients are exact.
    fn packets_in_one_over(&self, per_second: i128) -> i128 {
        self.packets * self.frames / (per_second * self.seconds)
    }

    /// CMAX (§7.1).
    pub fn cmax(&self) -> i128 {
        let Lines { active, total, .. } = self.lines();
        match self.sender {
            SenderType::Narrow => {
                (self.packets * self.frames * total / (43_200 * active * self.seconds)).max(4)
            }
            SenderType::NarrowLinear => self.packets_in_one_over(43_200).max(4),
            SenderType::Wide => self.packets_in_one_over(21_600).max(16),
        }
    }

    /// VRXFULL. Under the standard size limit MAXUDP is 1500 (§7.1.2).
    pub fn vrx_full(&self) -> i128 {
        let max_udp = self.max_udp.max(1500);
        match self.sender {
            SenderType::Wide => self.packets_in_one_over(300).max(1500 * 720 / max_udp),
            _ => self.packets_in_one_over(27_000).max(1500 * 8 / max_udp),
        }
    }

    /// When each packet of a frame is read, from the frame's start.
    fn reads(&self, troffset: f64) -> Vec<f64> {
        let is_gapped = self.sender == SenderType::Narrow && self.has_two_fields;
        let half = self.packets / 2;
        let tline = self.tframe() / self.lines().total as f64;
        let second_field = troffset + self.tframe() / 2.0 + tline / 2.0;
        let first_field = troffset;
        let trs = self.trs();

        let tpr = |j| {
            if is_gapped && j >= half {
                second_field + (j - half) as f64 * trs
            } else {
                first_field + j as f64 * trs
            }
        };
        (0..self.packets).map(tpr).collect()
    }

    /// How many packets the burst model has let out by `time`: one at every TDRAIN from the epoch,
    /// which is TFRAME / (N × 1.1).
    fn drains_by(&self, time: i64) -> i128 {
        i128::from(time) * self.packets * self.frames * 11 / (self.seconds * 10_000_000_000)
    }

    /// The burst model (§6.6.1): each packet joins a bucket that drains. Returns the highest level.
    fn highest_cinst(&self, times: &[i64]) -> i128 {
        let mut drains = self.drains_by(times[0]);
        let mut level = 0;
        let mut highest = 0;
        for batch in times.chunk_by(|a, b| a == b) {
            let drains_now = self.drains_by(batch[0]);
            level = (level - (drains_now - drains)).max(0) + batch.len() as i128;
            drains = drains_now;
            highest = highest.max(level);
        }
        highest
    }

    /// Runs both models on the times, since the epoch, of the packets of whole frames in a row.
    pub fn judge(&self, times: &[i64]) -> Findings {
        self.judge_at(self.troffset(), times)
    }

    /// The same, for a stream whose first read is `troffset` after each frame's start.
    pub fn judge_at(&self, troffset: f64, times: &[i64]) -> Findings {
        let reads = self.reads(troffset);
        assert!(!times.is_empty() && times.len().is_multiple_of(reads.len()));
        let mut found = Findings {
            cinst: self.highest_cinst(times),
            ..Findings::default()
        };

        // The buffer model (§6.6.2): a packet waits from its arrival until its read.
        let period = self.seconds * 1_000_000_000;
        let first_frame = i128::from(times[0]) * self.frames / period;
        for (frame, times) in (first_frame..).zip(times.chunks(reads.len())) {
            let whole = (frame * period / self.frames) as i64;
            let fraction = (frame * period % self.frames) as f64 / self.frames as f64;
            let mut read = 0;
            for (index, time) in times.iter().enumerate() {
                let arrival = (time - whole) as f64 - fraction;
                while reads.get(read).is_some_and(|&tpr| tpr <= arrival) {
                    read += 1;
                }
                found.late += usize::from(arrival > reads[index]);
                found.vrx = found.vrx.max(index as i128 + 1 - read as i128);
            }
        }

        found.compliant =
            found.cinst <= self.cmax() && found.vrx <= self.vrx_full() && found.late == 0;
        found
    }
}

/// What a [`Judge`] has found so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Verdict {
    /// The highest CINST, counting the packet that has just arrived.
    pub cinst: i128,
    /// The highest CINST that the sender's type allows.
    pub cmax: i128,
    /// The highest VRX.
    pub vrx: i128,
    /// The highest VRX that the sender's type allows.
    pub vrx_full: i128,
    /// Packets that came after they were to be read.
    pub late_packets: u64,
    /// Frames that have ended, whole or not.
    pub frames: u64,
    /// Those of them that were whole and kept both models.
    pub compliant_frames: u64,
}

/// The frame whose packets are arriving.
struct OpenFrame {
    /// Its number since the epoch, by its RTP timestamp.
    number: i128,
    /// The RTP timestamp of its latest packet.
    timestamp: u32,
    /// The start of the frame period in which it is read: the whole nanoseconds, and the rest.
    start: i64,
    start_fraction: f64,
    arrived: usize,
    read: usize,
    is_compliant: bool,
}

/// Runs both models on one video flow, a packet at a time, in constant memory.
///
/// A frame that lacks packets is not compliant. The exceptions are the first and the last, which
/// the capture may have cut, and which are then not counted.
pub struct Judge {
    stream: Stream,
    troffset: f64,
    reads: Vec<f64>,
    /// The burst model's level, and its count of drains at the latest packet.
    level: i128,
    drains: i128,
    open: Option<OpenFrame>,
    is_first_frame: bool,
    verdict: Verdict,
}

impl Judge {
    /// Makes a judge. `troff_micros` is the SDP's TROFF, if it has one.
    pub fn new(stream: Stream, troff_micros: Option<u32>) -> Self {
        let troffset = troff_micros.map_or(stream.troffset(), |micros| f64::from(micros) * 1e3);
        Self {
            stream,
            troffset,
            reads: stream.reads(troffset),
            level: 0,
            drains: 0,
            open: None,
            is_first_frame: true,
            verdict: Verdict {
                cmax: stream.cmax(),
                vrx_full: stream.vrx_full(),
                ..Verdict::default()
            },
        }
    }

    /// Returns what has been found so far.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// Takes the next packet, which arrived `time` nanoseconds after the TAI epoch.
    pub fn packet(&mut self, time: i64, timestamp: u32, marker: bool) {
        let mut frame = self.frame_of(time, timestamp);

        // The burst model (§6.6.1).
        let drains = self.stream.drains_by(time);
        self.level = (self.level - (drains - self.drains)).max(0) + 1;
        self.drains = drains;

        // The buffer model (§6.6.2).
        let arrival = (time - frame.start) as f64 - frame.start_fraction;
        let is_late = arrival > self.reads[frame.arrived];
        while self
            .reads
            .get(frame.read)
            .is_some_and(|&tpr| tpr <= arrival)
        {
            frame.read += 1;
        }
        frame.arrived += 1;
        let vrx = frame.arrived as i128 - frame.read as i128;

        let verdict = &mut self.verdict;
        verdict.cinst = verdict.cinst.max(self.level);
        verdict.vrx = verdict.vrx.max(vrx);
        verdict.late_packets += u64::from(is_late);
        frame.is_compliant &= self.level <= verdict.cmax && vrx <= verdict.vrx_full && !is_late;

        if frame.arrived == self.reads.len() {
            verdict.frames += 1;
            verdict.compliant_frames += u64::from(frame.is_compliant && marker);
            self.is_first_frame = false;
        } else {
            self.open = Some(frame);
        }
    }

    /// Takes the open frame if the packet belongs to it. Otherwise it ends that, and begins another.
    fn frame_of(&mut self, time: i64, timestamp: u32) -> OpenFrame {
        if let Some(open) = self.open.take() {
            if open.timestamp == timestamp || open.number == self.frame_number(time, timestamp) {
                return OpenFrame { timestamp, ..open };
            }
            self.verdict.frames += u64::from(!self.is_first_frame);
            self.is_first_frame = false;
        }

        // A receiver reads the frame in the period whose first read is nearest to its first packet.
        let Stream {
            frames, seconds, ..
        } = self.stream;
        let period = seconds * 1_000_000_000;
        let slot = ((i128::from(time) - self.troffset as i128) * frames + period / 2) / period;
        OpenFrame {
            number: self.frame_number(time, timestamp),
            timestamp,
            start: (slot * period / frames) as i64,
            start_fraction: (slot * period % frames) as f64 / frames as f64,
            arrived: 0,
            read: 0,
            is_compliant: true,
        }
    }

    /// Returns the number since the epoch of the frame that a timestamp near `time` belongs to.
    fn frame_number(&self, time: i64, timestamp: u32) -> i128 {
        let now = i128::from(time) * 90_000 / 1_000_000_000;
        let ticks = now + i128::from(timestamp.wrapping_sub(now as u32) as i32);

        // A quarter of a frame is added, since timestamps are rounded down and fields are halves.
        let period = self.stream.seconds * 90_000;
        (ticks * self.stream.frames + period / 4) / period
    }
}
