//! One stream from one interface to the other, and what became of it.

use super::pictures::{LAYOUT, Tally, TestPictures};
use crate::console;
use crate::units::count;
use grainline_io::Source;
use grainline_net::host::{Link, clock};
use grainline_net::port::{PortDrops, PortInfo};
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::{Result, fail};
use grainline_session::spec::{
    BackendName, Bounded, CatchUpName, NetworkSpec, Numbers, ReceiveSpec, SendSpec, StreamSpec,
    VideoSpec,
};
use grainline_session::{PortPool, ReceiveParts, ReceiveSession, SendParts, SendSession, Session};
use std::fmt;
use std::net::SocketAddrV4;

/// More than a sender holds at once, and a prime, so that no pool of buffers turns in step with it.
pub const PICTURES: usize = 7;
/// The frames that a trial lasts at least, however slow the machine.
const LEAST_FRAMES: u64 = 3;
/// How long a trial lasts at least when the machine is too slow for it, to show the path's faults.
const LEAST_TIME: TimeSpan = TimeSpan::from_secs(2);
/// The stream has all arrived, or never will, when no packet has come for this long after its end.
const QUIET_TIME: TimeSpan = TimeSpan::from_millis(300);

/// What every trial is told by the command line.
#[derive(Clone)]
pub struct Settings {
    /// The one format to try, in place of the highest that fits.
    pub format: Option<VideoFormat>,
    /// The multicast group, whose port the unicast trials use too.
    pub group: SocketAddrV4,
    /// How long a long trial is judged for.
    pub length: TimeSpan,
    /// How long a trial waits for its first packet, since links and switches take time to come up.
    pub wait: TimeSpan,
    pub cores: Option<Numbers>,
}

/// One direction between the two interfaces.
///
/// Its ports stay open from trial to trial, since opening and closing them resets most links.
pub struct Direction<'a> {
    pub from: &'a Link,
    pub to: &'a Link,
    pub settings: &'a Settings,
    pool: PortPool,
}

/// What became of one stream.
#[derive(Debug, Clone)]
pub struct Trial {
    pub format: VideoFormat,
    pub destination: SocketAddrV4,
    pub sending_port: PortInfo,
    pub receiving_port: PortInfo,
    /// Whether the receiving NIC held a steering rule for it.
    pub was_steered: bool,
    pub tally: Tally,
    /// The frames of which nothing reached the checker.
    pub frames_missing: u64,
    pub packets_arrived: u64,
    /// The gaps in the sequence numbers.
    pub packets_lost: u64,
    pub shortfall: Shortfall,
    pub drops: PortDrops,
}

/// The ways in which this machine itself fell behind, once the stream had begun to arrive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Shortfall {
    /// The frame periods in which the sender sent nothing.
    pub periods_skipped: u64,
    /// The packets that the sending port could not send.
    pub packets_unsent: u64,
    /// The packets that the receiving NIC or port had no room for.
    pub packets_overflowed: u64,
    /// The frames that the receiver or the checker had no room for.
    pub frames_dropped: u64,
}

impl Shortfall {
    /// Whether this machine threw away some of the stream.
    pub fn has_losses(&self) -> bool {
        self.packets_unsent + self.packets_overflowed + self.frames_dropped > 0
    }
}

/// What a trial shows, from the worst to the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// No packet arrived.
    Silent,
    /// Frames arrived whole, and were not what was sent.
    Altered,
    /// Packets were lost, and not by this machine.
    LostOnPath,
    /// This machine lost packets or frames.
    LostHere,
    /// Every frame was exact, but the sender did not hold the frame rate.
    Slow,
    /// Every frame was exact, at the full rate.
    Held,
}

impl Trial {
    pub fn finding(&self) -> Finding {
        let has_lost = self.packets_lost + self.frames_missing + self.tally.damaged > 0;
        if self.packets_arrived == 0 {
            Finding::Silent
        } else if self.tally.altered > 0 {
            Finding::Altered
        } else if self.shortfall.has_losses() {
            Finding::LostHere
        } else if has_lost || self.tally.exact == 0 {
            Finding::LostOnPath
        } else if self.shortfall.periods_skipped > 0 {
            Finding::Slow
        } else {
            Finding::Held
        }
    }

    /// The frames that were sent since the stream began to arrive.
    pub fn frames(&self) -> u64 {
        self.tally.frames() + self.frames_missing
    }

    /// Says how many frames were exact.
    pub fn exactness(&self) -> String {
        format!(
            "{} of {} frames of {} were exact",
            count(self.tally.exact),
            count(self.frames()),
            self.format.name()
        )
    }
}

#[cfg(test)]
impl Trial {
    /// A trial of 1000 packets with no fault, on ports that copy.
    pub fn perfect(format: &str) -> Self {
        let port = PortInfo::of(grainline_net::port::Backend::Xdp);
        Self {
            format: format.parse().unwrap(),
            destination: "192.0.2.2:5004".parse().unwrap(),
            sending_port: port.clone(),
            receiving_port: port,
            was_steered: false,
            tally: Tally {
                exact: 10,
                ..Tally::default()
            },
            frames_missing: 0,
            packets_arrived: 1000,
            packets_lost: 0,
            shortfall: Shortfall::default(),
            drops: PortDrops::default(),
        }
    }
}

/// All of its figures, for the report's file.
impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "To {}, from [{}] to [{}]: {}; {} altered, {} damaged, {} missing, {} dropped here; \
             {} periods skipped; packets: {} arrived, {} lost, {} not sent, {} overflowed, {} on \
             a wrong queue, {} stamped by the NIC",
            self.destination,
            self.sending_port,
            self.receiving_port,
            self.exactness(),
            self.tally.altered,
            self.tally.damaged,
            self.frames_missing,
            self.shortfall.frames_dropped,
            self.shortfall.periods_skipped,
            self.packets_arrived,
            self.packets_lost,
            self.shortfall.packets_unsent,
            self.shortfall.packets_overflowed,
            self.drops.wrong_queue,
            self.drops.hardware_stamps,
        )
    }
}

/// Polls a session once, and logs what it has to tell. It is an error if the user has interrupted.
pub fn attend(session: &mut impl Session) -> Result<()> {
    console::tell(session.poll(console::POLL));
    check_not_interrupted()
}

/// Says what is tried next, unless the user has interrupted.
pub fn announce(step: &str) -> Result<()> {
    check_not_interrupted()?;
    console::progress(step);
    Ok(())
}

fn check_not_interrupted() -> Result<()> {
    if console::interrupted() {
        fail!("it was interrupted");
    }
    Ok(())
}

impl<'a> Direction<'a> {
    pub fn new(from: &'a Link, to: &'a Link, settings: &'a Settings) -> Self {
        Self {
            from,
            to,
            settings,
            pool: PortPool::exclusive(),
        }
    }

    /// The settings of one end. UDP would not do, since the kernel can deliver that between two of
    /// its own interfaces without the cable.
    pub fn network(&self, link: &Link) -> NetworkSpec {
        NetworkSpec {
            iface: vec![link.name.clone()],
            backend: BackendName::Xdp,
            cores: self.settings.cores.clone(),
        }
    }

    /// The settings of a sender as a user would run it, whose packets no router passes on.
    pub fn sender_spec(&self, destination: SocketAddrV4) -> SendSpec {
        let mut spec = SendSpec {
            network: self.network(self.from),
            ..SendSpec::default()
        };
        spec.flows.to = vec![destination];
        spec.marking.ttl = Some(Bounded::clamped(1));
        spec
    }

    /// Opens a sender on this direction's ports, and starts it.
    pub fn start_sender(
        &self,
        spec: SendSpec,
        source: impl Source + 'static,
    ) -> Result<SendSession> {
        let parts = SendParts {
            source: Some(Box::new(source)),
            ..SendParts::default()
        };
        let mut sender = SendSession::open(spec, &self.pool, parts)?;
        sender.start()?;
        Ok(sender)
    }

    /// Sends noise until it has been arriving for `length`, and checks every frame.
    ///
    /// It ends early if the machine falls behind, since a lower format is then to be tried.
    pub fn run(
        &self,
        format: VideoFormat,
        destination: SocketAddrV4,
        length: TimeSpan,
    ) -> Result<Trial> {
        announce(&format!(
            "sending {} from {} to {} at {destination}",
            format.name(),
            self.from.name,
            self.to.name
        ))?;
        let pictures = TestPictures::new(format, PICTURES)?;

        let spec = ReceiveSpec {
            stream: StreamSpec::Listen(vec![destination]),
            video: VideoSpec::of(format, LAYOUT),
            network: self.network(self.to),
            ..ReceiveSpec::default()
        };
        let parts = ReceiveParts {
            sink: Some(Box::new(pictures.checker)),
            ..ReceiveParts::default()
        };
        let mut receiver = ReceiveSession::open(spec, &self.pool, parts)?;
        let was_steered = receiver.has_steering_rules();
        receiver.start()?;

        let mut spec = self.sender_spec(destination);
        if self.from.is_virtual() {
            // There is no switch to overrun, and a shared host stalls too often to do without it.
            spec.pacing.catch_up = CatchUpName::Burst;
        }
        let mut ends = Ends {
            sender: self.start_sender(spec, pictures.source)?,
            receiver,
        };

        let has_begun = ends.run_until(self.settings.wait, |ends| ends.packets_arrived() > 0)?;
        let at_start = ends.sender.status();
        if has_begun {
            ends.run_until(self.settings.wait, |_| {
                pictures.tally.read().frames() >= LEAST_FRAMES
            })?;
            let earliest_end = clock::steady() + LEAST_TIME;
            ends.run_until(length, |ends| {
                let skipped = ends.sender.status().counters.periods_skipped;
                skipped > at_start.counters.periods_skipped && clock::steady() > earliest_end
            })?;
        }
        ends.drain()?;

        let sent = ends.sender.finish();
        let received = ends.receiver.finish();
        if let Some(error) = sent.error.or(received.error) {
            return Err(error);
        }

        let mut sending_ports = sent.status.transmission.iter().flat_map(|sent| &sent.ports);
        let (Some(sending_port), Some(receiving_port)) = (
            sending_ports.next().cloned(),
            received.status.ports.first().cloned(),
        ) else {
            fail!("a port closed before it could say what it was");
        };
        let tally = pictures.tally.read();
        let counters = received.status.counters;
        Ok(Trial {
            format,
            destination,
            sending_port,
            receiving_port,
            was_steered,
            tally,
            frames_missing: tally.missing_of(sent.status.counters.frames),
            packets_arrived: counters.flows.video.packets,
            packets_lost: counters.flows.video.lost,
            shortfall: Shortfall {
                periods_skipped: sent.status.counters.periods_skipped
                    - at_start.counters.periods_skipped,
                packets_unsent: sent.status.packets_dropped[0] - at_start.packets_dropped[0],
                packets_overflowed: received.drops.overflow,
                frames_dropped: counters.frames_dropped + received.status.sink_dropped,
            },
            drops: received.drops,
        })
    }
}

/// Both ends of a stream that is running.
struct Ends {
    sender: SendSession,
    receiver: ReceiveSession,
}

impl Ends {
    fn packets_arrived(&mut self) -> u64 {
        self.receiver.status().counters.flows.video.packets
    }

    /// Lets the stream run until `is_done`, or for `limit`. Returns whether it was done in time.
    fn run_until(
        &mut self,
        limit: TimeSpan,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> Result<bool> {
        let deadline = clock::steady() + limit;
        while !is_done(self) {
            let has_failed = self.sender.error().is_some() || self.receiver.is_finished();
            if has_failed || clock::steady() >= deadline {
                return Ok(false);
            }
            attend(&mut self.sender)?;
            attend(&mut self.receiver)?;
        }
        Ok(true)
    }

    /// Stops the sender at the end of its frame, and waits for what is still on its way.
    fn drain(&mut self) -> Result<()> {
        self.sender.stop();
        while !self.sender.is_finished() {
            attend(&mut self.sender)?;
        }

        loop {
            let before = self.packets_arrived();
            if !self.run_until(QUIET_TIME, |ends| ends.packets_arrived() > before)? {
                return Ok(());
            }
        }
    }
}
