//! Finding the flows and paths of a live stream that bring nothing.
//!
//! The aligner finds a flow that is silent while another goes on, and the path counters a path that
//! is silent while the other is not. Neither has anything to compare with once the whole stream
//! stops, or if it never starts. That takes the clock, and is found here.

use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::ReceiveCounters;
use grainline_proto::wire::sdp::{Kind, PerFlow};

/// A stream that has brought nothing for this long has stopped.
const TIMEOUT: TimeSpan = TimeSpan::from_secs(1);
/// The same before its first packet, which may have to wait for a switch to follow our join. It is
/// also for ancillary data alone, which some senders send only when they have any.
const LONG_TIMEOUT: TimeSpan = TimeSpan::from_secs(3);
/// No more than this counts of the time between two looks. If we were held up, so may the packet
/// thread have been, and its counts say nothing yet.
const LONGEST_STEP: TimeSpan = TimeSpan::from_millis(250);

/// Times the silence of a whole stream.
#[derive(Default)]
pub struct Silence {
    last_look: Option<SteadyTime>,
    /// How long no flow has brought anything.
    length: TimeSpan,
    /// Whether the present connection has brought anything.
    has_begun: bool,
    flows: PerFlow<Arrivals>,
    paths: [Arrivals; 2],
}

/// The packets of one flow or one path.
#[derive(Default)]
struct Arrivals {
    packets: u64,
    /// It stopped with the whole stream, and has brought nothing since.
    has_stopped: bool,
}

impl Arrivals {
    /// Takes the count, and returns whether it has risen.
    fn take(&mut self, packets: u64) -> bool {
        let has_risen = packets > self.packets;
        self.packets = packets;
        self.has_stopped &= !has_risen;
        has_risen
    }
}

impl Silence {
    /// Gives a new connection its time to begin. What has stopped stays so until it is heard.
    pub fn expect_new_stream(&mut self) {
        self.length = TimeSpan::ZERO;
        self.has_begun = false;
    }

    /// Forgets what had stopped, because nothing is connected any more.
    pub fn forget(&mut self) {
        self.expect_new_stream();
        for kind in Kind::ALL {
            self.flows[kind].has_stopped = false;
        }
        self.paths = Default::default();
    }

    /// Takes the receiver's totals, and the packets of each path if there are two. Call it often.
    pub fn look(
        &mut self,
        expected: PerFlow<bool>,
        totals: &ReceiveCounters,
        path_packets: Option<[u64; 2]>,
        now: SteadyTime,
    ) {
        let step = now - self.last_look.replace(now).unwrap_or(now);
        self.length += step.min(LONGEST_STEP);

        for kind in Kind::ALL {
            let flow = &totals.flows[kind];
            if self.flows[kind].take(flow.packets + flow.malformed) {
                self.length = TimeSpan::ZERO;
                self.has_begun = true;
            }
        }

        let is_steady = self.has_begun && (expected.video || expected.audio);
        let timeout = if is_steady { TIMEOUT } else { LONG_TIMEOUT };
        let period = totals.rate.map_or(TimeSpan::ZERO, |rate| rate.period());
        let has_stopped = self.length > timeout + period * 2;

        for kind in Kind::ALL {
            let flow = &mut self.flows[kind];
            flow.has_stopped = expected[kind] && (flow.has_stopped || has_stopped);
        }
        match path_packets {
            Some(counts) => {
                for (path, packets) in self.paths.iter_mut().zip(counts) {
                    path.take(packets);
                    path.has_stopped |= has_stopped;
                }
            }
            None => self.paths = Default::default(),
        }
    }

    /// The flows that stopped with the whole stream, and have not come back.
    pub fn stopped_flows(&self) -> PerFlow<bool> {
        PerFlow::from_fn(|kind| self.flows[kind].has_stopped)
    }

    /// The same of the two paths.
    pub fn stopped_paths(&self) -> [bool; 2] {
        self.paths.each_ref().map(|path| path.has_stopped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VIDEO_AND_AUDIO: PerFlow<bool> = PerFlow {
        video: true,
        audio: true,
        ancillary: false,
    };

    #[derive(Default)]
    struct Rig {
        silence: Silence,
        totals: ReceiveCounters,
        paths: [u64; 2],
        now: SteadyTime,
    }

    impl Rig {
        /// Lets time pass, in which these flows come on the first path.
        fn run(&mut self, millis: i64, flows: &[Kind]) {
            for _ in 0..millis / 10 {
                for &kind in flows {
                    self.totals.flows[kind].packets += 1;
                    self.paths[0] += 1;
                }
                self.now += TimeSpan::from_millis(10);
                self.silence
                    .look(VIDEO_AND_AUDIO, &self.totals, Some(self.paths), self.now);
            }
        }
    }

    #[test]
    fn what_stops_together_is_stopped_until_each_is_heard_again() {
        let mut rig = Rig::default();
        rig.run(100, &[Kind::Video, Kind::Audio]);
        rig.run(900, &[]);
        assert_eq!(rig.silence.stopped_flows(), PerFlow::default());

        rig.run(200, &[]);
        assert_eq!(rig.silence.stopped_flows(), VIDEO_AND_AUDIO);
        assert_eq!(rig.silence.stopped_paths(), [true, true]);

        rig.run(100, &[Kind::Video]);
        let stopped = rig.silence.stopped_flows();
        assert!(!stopped.video && stopped.audio);
        assert_eq!(rig.silence.stopped_paths(), [false, true]);

        rig.silence.forget();
        assert_eq!(rig.silence.stopped_flows(), PerFlow::default());
    }

    #[test]
    fn a_stream_has_longer_to_begin_and_our_own_stall_is_not_its_silence() {
        let mut rig = Rig::default();
        rig.run(2500, &[]);
        rig.now += TimeSpan::from_secs(60);
        rig.run(10, &[]);
        assert_eq!(rig.silence.stopped_flows(), PerFlow::default());

        rig.run(500, &[]);
        assert_eq!(rig.silence.stopped_flows(), VIDEO_AND_AUDIO);
    }
}
