//! One direction's journal as intervals and losses, in the same memory however long it runs.

use super::ethernet::gigabits;
use super::spread::Direction;
use crate::console;
use crate::units::{count, duration};
use grainline_proto::measure::{Entry, Gap, Tick, TrialPlan};
use grainline_proto::media::TimeSpan;
use jiff::Timestamp;
use std::collections::BTreeMap;

/// When there are more rows than this, neighbours are merged in pairs.
const MAX_ROWS: usize = 400;
/// The losses that are kept for the report. Later ones are still printed and counted.
const MAX_LOSSES: usize = 1000;
/// The losses that are printed in each interval. Its own line counts them all.
const PRINTED_LOSSES: u32 = 10;
/// A flow that has fallen silent holds up the others' intervals for only this long.
const MAX_DELAY: TimeSpan = TimeSpan::from_secs(10);
/// Gaps that are no further apart than this are one loss.
const SAME_LOSS: TimeSpan = TimeSpan::from_millis(1);

/// One interval, or several in a row. A packet belongs to the one in which it was due.
#[derive(Debug, Clone, Copy, Default)]
pub struct Row {
    /// The time from the start of the test.
    pub start: TimeSpan,
    /// How long it lasted.
    pub length: TimeSpan,
    /// The packets that were sent.
    pub sent: u64,
    /// Those that arrived.
    pub arrived: u64,
    /// Those that arrived with a wrong payload.
    pub corrupted: u64,
    /// The longest time that one of them took.
    pub longest_transit: TimeSpan,
    total_transit_seconds: f64,
}

impl Row {
    /// Returns the packets that were sent, and did not arrive.
    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.arrived)
    }

    /// Returns the mean time that its packets took.
    pub fn mean_transit(&self) -> TimeSpan {
        TimeSpan::from_secs_f64(self.total_transit_seconds / self.arrived.max(1) as f64)
    }

    fn add(&mut self, other: &Self) {
        self.length += other.length;
        self.sent += other.sent;
        self.arrived = self.arrived.saturating_add(other.arrived);
        self.corrupted = self.corrupted.saturating_add(other.corrupted);
        self.longest_transit = self.longest_transit.max(other.longest_transit);
        self.total_transit_seconds += other.total_transit_seconds;
    }
}

/// Packets that were lost together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LossEvent {
    /// When the first was due, from the start of the test.
    pub start: TimeSpan,
    /// When the last was due.
    pub end: TimeSpan,
    /// How many there were.
    pub packets: u64,
}

/// The course of one direction of the timing test.
pub struct Timeline {
    /// The time of day at which it began.
    pub began: Timestamp,
    /// The intervals so far.
    pub rows: Vec<Row>,
    /// The first of the losses.
    pub losses: Vec<LossEvent>,
    /// How many losses there were in all.
    pub loss_count: u64,
    plan: TrialPlan,
    /// What its printed lines start with, if it prints any.
    prefix: Option<&'static str>,
    /// The packets of each flow that were sent, or until the end those that are due.
    sent: Vec<u64>,
    /// For each flow, the interval after the last that it has reported.
    reported: Vec<u64>,
    pending: BTreeMap<u64, Row>,
    /// The number of the next interval to be closed.
    closed: u64,
    intervals_per_row: u64,
    printed_losses: u32,
}

impl Timeline {
    /// Starts the timeline of a trial that keeps a journal.
    pub fn new(plan: &TrialPlan) -> Self {
        Self {
            began: Timestamp::now(),
            rows: Vec::new(),
            losses: Vec::new(),
            loss_count: 0,
            plan: *plan,
            prefix: None,
            sent: (0..plan.flows).map(|flow| plan.packets_of(flow)).collect(),
            reported: vec![0; plan.flows],
            pending: BTreeMap::new(),
            closed: 0,
            intervals_per_row: 1,
            printed_losses: 0,
        }
    }

    /// Has it print a line for each interval and each loss, with any direction's name.
    pub fn print_lines(&mut self, direction: Option<Direction>) {
        self.prefix = Some(match direction {
            None => "",
            Some(Direction::Outward) => "out   ",
            Some(Direction::Return) => "back  ",
        });
    }

    /// Takes in some entries, and closes the intervals that every flow has got past.
    pub fn take(&mut self, entries: &[Entry]) {
        let mut losses = Vec::new();
        for entry in entries {
            match entry {
                Entry::Tick(tick) => self.add_tick(tick),
                Entry::Gap(gap) => losses.extend(self.loss_of(gap)),
            }
        }
        self.add_losses(losses);

        let flows = self.reported.iter().zip(&self.sent);
        let active = flows.filter(|&(_, &sent)| sent > 0);
        let complete = active.map(|(&reported, _)| reported).min().unwrap_or(0);
        let newest = self.reported.iter().copied().max().unwrap_or(0);
        while self.closed < complete.max(newest.saturating_sub(self.max_pending())) {
            self.close_interval();
        }
    }

    /// Takes in the last entries, now that it is known what each flow `sent`, and closes the rest.
    pub fn finish(&mut self, sent: &[u64], entries: &[Entry]) {
        for (due, &sent) in self.sent.iter_mut().zip(sent) {
            *due = sent.min(*due);
        }
        self.take(entries);
        while self.has_packets_from(self.closed) {
            self.close_interval();
        }
    }

    /// Returns the Gb/s on the wire of so many packets in a row's time.
    pub fn gigabits(&self, packets: u64, row: &Row) -> f64 {
        let rate = packets as f64 / row.length.as_secs_f64().max(1e-9);
        gigabits(rate, self.plan.traffic.bytes)
    }

    /// Returns the time of day, in UTC and to the millisecond, so long after the start.
    pub fn time_of_day(&self, after: TimeSpan) -> String {
        let time = self.began.checked_add(after.to_duration());
        format!("{:.3}", time.unwrap_or(self.began))
    }

    /// Returns how many intervals may wait for a flow. A slow flow has some with no packet.
    fn max_pending(&self) -> u64 {
        let spacing = self.plan.flows as f64 / self.plan.traffic.packets_per_second();
        let interval = self.plan.interval.unwrap_or(MAX_DELAY).as_secs_f64();
        ((MAX_DELAY.as_secs_f64() + 2.0 * spacing) / interval) as u64 + 2
    }

    fn has_packets_from(&self, interval: u64) -> bool {
        let mut flows = self.sent.iter().enumerate();
        flows.any(|(flow, &sent)| self.plan.first_in(flow, interval) < sent)
    }

    /// An entry may come from another machine, so one that lies outside the trial is left out.
    fn add_tick(&mut self, tick: &Tick) {
        let Some(&sent) = self.sent.get(tick.flow) else {
            return;
        };
        if tick.interval < self.closed || self.plan.first_in(tick.flow, tick.interval) >= sent {
            return;
        }
        self.reported[tick.flow] = tick.interval + 1;
        self.pending.entry(tick.interval).or_default().add(&Row {
            arrived: tick.packets,
            corrupted: tick.corrupted,
            longest_transit: tick.longest_transit,
            total_transit_seconds: tick.total_transit.as_secs_f64(),
            ..Row::default()
        });
    }

    fn loss_of(&self, gap: &Gap) -> Option<LossEvent> {
        let end = gap.end.min(*self.sent.get(gap.flow)?);
        let share = self.plan.share(gap.flow)?;
        let due = |index| self.plan.traffic.delay_of(gap.flow) + share.due(index).after_start;
        (gap.first < end).then(|| LossEvent {
            start: due(gap.first),
            end: due(end - 1),
            packets: end - gap.first,
        })
    }

    fn add_losses(&mut self, mut losses: Vec<LossEvent>) {
        losses.sort_by_key(|loss| loss.start);
        losses.dedup_by(|later, earlier| {
            let is_same = later.start - earlier.end <= SAME_LOSS;
            if is_same {
                earlier.end = earlier.end.max(later.end);
                earlier.packets += later.packets;
            }
            is_same
        });

        for loss in losses {
            self.loss_count += 1;
            if self.losses.len() < MAX_LOSSES {
                self.losses.push(loss);
            }
            if self.printed_losses < PRINTED_LOSSES {
                self.printed_losses += 1;
                self.print(loss.start, &format!("LOST {}", loss.in_words()));
            }
        }
    }

    fn close_interval(&mut self) {
        let number = self.closed;
        let mut row = self.pending.remove(&number).unwrap_or_default();
        for (flow, &sent) in self.sent.iter().enumerate() {
            let first_in = |interval| self.plan.first_in(flow, interval).min(sent);
            row.sent += first_in(number + 1) - first_in(number);
        }
        row.length = self.plan.interval.unwrap_or_default();
        row.start = row.length * number as i64;
        if !self.has_packets_from(number + 1) {
            let seconds = row.sent as f64 / self.plan.traffic.packets_per_second();
            row.length = TimeSpan::from_secs_f64(seconds);
        }

        self.print_row(&row);
        self.closed += 1;
        self.printed_losses = 0;
        match self.rows.last_mut() {
            Some(last) if !number.is_multiple_of(self.intervals_per_row) => last.add(&row),
            _ => self.rows.push(row),
        }

        if self.rows.len() > MAX_ROWS {
            let merged = |pair: &[Row]| {
                let mut row = pair[0];
                pair[1..].iter().for_each(|second| row.add(second));
                row
            };
            self.rows = self.rows.chunks(2).map(merged).collect();
            self.intervals_per_row *= 2;
        }
    }

    fn print_row(&self, row: &Row) {
        let transit = match row.arrived {
            0 => "nothing arrived".to_owned(),
            _ => format!(
                "transit {} mean, {} at most",
                duration(row.mean_transit()),
                duration(row.longest_transit)
            ),
        };
        let text = format!(
            "{:.2} Mb/s, {} of {} lost, {} corrupted, {transit}",
            1e3 * self.gigabits(row.arrived, row),
            count(row.lost()),
            count(row.sent),
            count(row.corrupted)
        );
        self.print(row.start, &text);
    }

    fn print(&self, after: TimeSpan, text: &str) {
        if let Some(prefix) = self.prefix {
            let time = self.time_of_day(after);
            console::progress(&format!(
                "{time} {:9.3} s  {prefix}{text}",
                after.as_secs_f64()
            ));
        }
    }
}

impl LossEvent {
    /// Says how many were lost, and over how long.
    pub fn in_words(&self) -> String {
        match self.packets {
            1 => "1 packet".to_owned(),
            packets => format!(
                "{} packets in {}",
                count(packets),
                duration(self.end - self.start)
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_proto::measure::{Cadence, FlowTally, Payload, TestPacket, Traffic};
    use grainline_proto::media::TaiTime;
    use grainline_proto::wire::{Gather, Scatter};

    const RATE: u32 = 20;

    /// Runs a soak in virtual time, in which the packets arrive in the order of these indices.
    fn soak(seconds: i64, indices: impl Iterator<Item = u32>) -> Timeline {
        let traffic = Traffic {
            bytes: 30,
            cadence: Cadence::Even(RATE.into()),
        };
        let plan = TrialPlan {
            interval: Some(TimeSpan::from_secs(1)),
            ..TrialPlan::new(1, traffic, TimeSpan::from_secs(seconds))
        };
        let mut timeline = Timeline::new(&plan);
        let mut tally = FlowTally::new(&plan, 0, Payload::default());

        let mut time = TaiTime::EPOCH;
        for index in indices {
            let packet = TestPacket {
                trial: 1,
                index,
                due: TaiTime::EPOCH + traffic.due(index.into()).after_start,
                late: TimeSpan::ZERO,
                ends_frame: false,
            };
            let mut bytes = [0; 30];
            Payload::default().write(&packet, 30, Scatter::whole(&mut bytes));
            time = time.max(packet.due);
            tally.packet(Gather::whole(&bytes), time, &mut |entry| {
                timeline.take(&[entry])
            });
            assert!(timeline.rows.len() <= MAX_ROWS && timeline.pending.len() <= 1);
        }

        let mut last = Vec::new();
        tally.finish(&mut |entry| last.push(entry));
        timeline.finish(&[plan.packets_of(0)], &last);
        timeline
    }

    #[test]
    fn each_loss_has_its_time_and_an_overtaken_packet_is_none() {
        // One is lost at 1.5 s, three seconds from 4 s on, and the last two.
        let is_lost = |index: &u32| matches!(index, 30 | 80..140 | 198..);
        let mut indices: Vec<_> = (0..10 * RATE).filter(|index| !is_lost(index)).collect();
        indices.swap(19, 20);
        let timeline = soak(10, indices.into_iter());

        let lost: Vec<_> = timeline.rows.iter().map(Row::lost).collect();
        assert_eq!(lost, [0, 1, 0, 0, 20, 20, 20, 0, 0, 2]);
        let losses = timeline.losses.iter();
        let losses: Vec<_> = losses
            .map(|loss| (loss.start.as_secs_f64(), loss.packets))
            .collect();
        assert_eq!(losses, [(1.5, 1), (4.0, 60), (9.9, 2)]);
    }

    #[test]
    fn an_hour_keeps_its_totals_in_a_few_rows() {
        let timeline = soak(3600, (0..3600 * RATE).filter(|index| index % 50 != 7));

        assert_eq!(timeline.rows.iter().map(Row::lost).sum::<u64>(), 1440);
        assert_eq!(
            timeline.rows.iter().map(|row| row.sent).sum::<u64>(),
            72_000
        );
        assert_eq!(timeline.loss_count, 1440);
        assert_eq!(timeline.losses.len(), MAX_LOSSES);
    }
}
