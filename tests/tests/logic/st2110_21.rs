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
    fn reads(&self) -> Vec<f64> {
        let is_gapped = self.sender == SenderType::Narrow && self.has_two_fields;
        let half = self.packets / 2;
        let tline = self.tframe() / self.lines().total as f64;
        let second_field = self.troffset() + self.tframe() / 2.0 + tline / 2.0;
        let first_field = self.troffset();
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

    /// The burst model (§6.6.1): each packet joins a bucket, and one leaves at every TDRAIN from
    /// the epoch, which is TFRAME / (N × 1.1). Returns the highest level.
    fn highest_cinst(&self, times: &[i64]) -> i128 {
        let drains_by = |time: i64| {
            i128::from(time) * self.packets * self.frames * 11 / (self.seconds * 10_000_000_000)
        };
        let mut drains = drains_by(times[0]);
        let mut level = 0;
        let mut highest = 0;
        for batch in times.chunk_by(|a, b| a == b) {
            let drains_now = drains_by(batch[0]);
            level = (level - (drains_now - drains)).max(0) + batch.len() as i128;
            drains = drains_now;
            highest = highest.max(level);
        }
        highest
    }

    /// Runs both models on the times, since the epoch, of the packets of whole frames in a row.
    pub fn judge(&self, times: &[i64]) -> Findings {
        let reads = self.reads();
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

/// The figures of the EBU's LIST for 1080i59.94.
#[test]
fn the_model_gives_the_published_figures() {
    let stream = Stream {
        rows: 1080,
        has_two_fields: true,
        frames: 30_000,
        seconds: 1001,
        packets: 4320,
        max_udp: 1460,
        sender: SenderType::Narrow,
    };
    assert!((stream.trs() - 7414.815).abs() < 0.001);
    assert!((stream.troffset() - 652_504.0).abs() < 1.0);
    assert_eq!((stream.cmax(), stream.vrx_full()), (4, 8));
}
