//! The health of each of a flow's two paths (ST 2022-7), before they are merged.

use crate::media::{TaiTime, TimeSpan};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PathCounters {
    pub packets: u64,
    /// Missing on this path, whether or not the other brought them.
    pub lost: u64,
    /// How long it has been silent while the other was not.
    pub silence: TimeSpan,
    /// How long after the other path its packets come, when it is the later.
    pub lag: TimeSpan,
}

#[derive(Default)]
pub struct Paths {
    counters: [PathCounters; 2],
    /// Each path's highest sequence number, and when it was last heard.
    latest: [Option<(i64, TaiTime)>; 2],
    /// The stream's first sequence number and time.
    first: Option<(i64, TaiTime)>,
    /// A packet that one path has brought and the other not yet: that path, its number and its time.
    awaited: Option<(usize, i64, TaiTime)>,
}

impl Paths {
    pub fn restart(&mut self) {
        *self = Self {
            counters: self.counters,
            ..Self::default()
        };
    }

    /// Returns whether the packet is in order on its own path. `new` says that no copy came before it.
    #[inline]
    pub fn record(&mut self, path: usize, sequence: i64, new: bool, time: TaiTime) -> bool {
        self.first.get_or_insert((sequence, time));
        let highest = self.latest[path].map_or(sequence - 1, |latest| latest.0);
        let own = &mut self.counters[path];
        own.packets += 1;
        own.lost = if sequence > highest {
            own.lost + (sequence - highest - 1) as u64
        } else {
            own.lost.saturating_sub(u64::from(new))
        };
        self.latest[path] = Some((highest.max(sequence), time));
        match self.awaited {
            Some((earlier, number, at)) if earlier != path && sequence >= number => {
                if sequence == number {
                    (self.counters[path].lag, self.counters[earlier].lag) = (
                        (time - at).max(TimeSpan::ZERO),
                        (at - time).max(TimeSpan::ZERO),
                    );
                }
                self.awaited = None;
            }
            None if new => self.awaited = Some((path, sequence, time)),
            _ => {}
        }
        sequence > highest
    }

    /// A path that has been silent for longer than `skew` has lost all that the other brought since.
    pub fn counters(&self, skew: TimeSpan) -> [PathCounters; 2] {
        let start = self.first.map(|(sequence, time)| (sequence - 1, time));
        let [a, b] = self
            .latest
            .map(|latest| latest.or(start).unwrap_or_default());
        [(0, a, b), (1, b, a)].map(|(path, own, other)| {
            let (counters, silence) = (self.counters[path], (other.1 - own.1).max(TimeSpan::ZERO));
            let behind = if silence > skew {
                (other.0 - own.0).max(0) as u64
            } else {
                0
            };
            PathCounters {
                lost: counters.lost + behind,
                silence,
                ..counters
            }
        })
    }
}
