//! One stream on a receiving packet thread: its packets in, its frames out, and its end.

use super::status::{Limits, ReceiveReport, ReceiveStatus};
use crate::host::clock;
use crate::port::{Backend, Polled, PortInfo, ReceivePort, Subscription};
use crate::runtime::fanout::Fanout;
use crate::runtime::task::{Control, Ending};
use grainline_proto::Error;
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};
use grainline_proto::stream::Receiver;
use grainline_proto::wire::udp::Datagram;
use std::net::SocketAddrV4;
use std::sync::Arc;

/// The time between two polls of a sink that has no room for a stream's last frames.
const SINK_POLL_INTERVAL: TimeSpan = TimeSpan::from_micros(100);

/// The index of a port's interface, if it is on one.
#[inline]
pub fn link_of(info: &PortInfo) -> Option<u32> {
    info.link.as_ref().map(|link| link.index)
}

/// Why a stream leaves its thread.
enum End {
    /// The stream ended or fell silent.
    Ended,
    /// We stop while it goes on.
    CutOff,
    Failed(Error),
}

/// When a stream's first packet came, and when its latest did.
#[derive(Default)]
struct Arrivals {
    first: Option<TaiTime>,
    last: TaiTime,
}

impl Arrivals {
    #[inline]
    fn note(&mut self, time: TaiTime) {
        self.first.get_or_insert(time);
        self.last = time;
    }

    fn elapsed(&self) -> TimeSpan {
        self.first.map_or(TimeSpan::ZERO, |first| self.last - first)
    }
}

/// A subscription, its receiver and its sinks, as the packet thread has them.
pub struct Stream {
    subscription: Subscription,
    receiver: Receiver,
    fanout: Fanout,
    control: Arc<Control<ReceiveStatus, ReceiveReport>>,
    /// The packets come from a network, which does not wait for us, and not from a capture.
    live: bool,
    /// The interface of the second path, if that has one of its own.
    second_link: Option<u32>,
    frames_left: u64,
    arrivals: Arrivals,
    end: Option<End>,
}

impl Stream {
    pub(super) fn new(
        subscription: Subscription,
        receiver: Receiver,
        fanout: Fanout,
        limits: Limits,
        control: Arc<Control<ReceiveStatus, ReceiveReport>>,
    ) -> Self {
        let infos = &subscription.infos;
        Self {
            live: infos.iter().all(|info| info.backend != Backend::Capture),
            second_link: infos.get(1).and_then(link_of),
            subscription,
            receiver,
            fanout,
            control,
            frames_left: limits.frames.unwrap_or(u64::MAX),
            arrivals: Arrivals::default(),
            end: None,
        }
    }

    /// The address of each path of each of its flows.
    pub fn destinations(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.receiver.destinations()
    }

    /// The ports that only it reads.
    pub fn own_ports(&self) -> impl Iterator<Item = &dyn ReceivePort> {
        self.subscription.own.iter().map(|own| own.port.as_ref())
    }

    /// Gives up the ports that were opened for it and that its whole core shares.
    pub fn take_shared_ports(&mut self) -> impl Iterator<Item = Box<dyn ReceivePort>> {
        self.subscription.shared.drain(..)
    }

    /// Takes a packet from a shared port on the interface `link`.
    #[inline]
    pub fn packet_from(&mut self, link: Option<u32>, datagram: &Datagram, time: TaiTime) {
        let is_second_path = link.is_some() && link == self.second_link;
        self.receiver
            .packet_on(usize::from(is_second_path), datagram, time);
        self.arrivals.note(time);
    }

    /// Ends the stream if a shared port on `link` has failed, and it has no path elsewhere.
    pub fn port_failed(&mut self, link: Option<u32>, error: &Error) {
        if self
            .subscription
            .infos
            .iter()
            .all(|info| link_of(info) == link)
        {
            self.end = Some(End::Failed(error.clone()));
        }
    }

    /// Takes one packet from its backlog, which must be read before any port is. Returns false if
    /// that is empty.
    #[inline]
    pub fn catch_up(&mut self) -> bool {
        let Some(kept) = self.subscription.backlog.take() else {
            return false;
        };
        self.receiver
            .packet_on(kept.path, &kept.datagram, kept.time);
        self.arrivals.note(kept.time);
        true
    }

    /// Reads a batch from each of its own ports. Returns whether any of them had something.
    pub fn poll_own_ports(&mut self) -> bool {
        let mut busy = false;
        for own in &mut self.subscription.own {
            // A capture can wait, so it is read only while there is room for its frames.
            let may_read = self.live || (self.fanout.all_ready() && self.receiver.has_room());
            if !may_read {
                break;
            }

            let polled = own.port.poll(&mut |datagram, time| {
                self.receiver.packet_on(own.path, datagram, time);
                self.arrivals.note(time);
            });
            busy |= polled != Ok(Polled::Idle);
            match polled {
                Ok(Polled::Idle | Polled::Packets) => {}
                // A capture's own times stand in for the steady clock.
                Ok(Polled::Until(time)) => {
                    self.receiver.tick(SteadyTime::from_nanos(time.as_nanos()));
                }
                Ok(Polled::End) => self.end = Some(End::Ended),
                Err(error) => self.end = Some(End::Failed(error)),
            }
        }
        busy
    }

    /// Lets a live stream's timeouts run. Call it only when no packet is waiting, or a frame would
    /// be given up whose packets have come.
    #[inline]
    pub fn tick(&mut self, now: SteadyTime) {
        if self.live {
            self.receiver.tick(now);
        }
    }

    /// Gives the sinks the frames that are ready, and notes a limit or a stop.
    pub fn deliver(&mut self) {
        while self.frames_left > 0
            && self.receiver.may_have_frame()
            && self.may_offer()
            && let Some(frame) = self.receiver.pop()
        {
            self.fanout.offer(&frame);
            self.frames_left -= 1;
        }

        if self.frames_left == 0 {
            self.end.get_or_insert(End::CutOff);
        } else if self.control.should_stop() {
            let end = if self.control.is_concluded() {
                End::Ended
            } else {
                End::CutOff
            };
            self.end.get_or_insert(end);
        }
    }

    /// A capture's frames wait for the slowest sink. A live stream's wait only while every sink is
    /// behind, and only as long as the receiver has buffers.
    #[inline]
    fn may_offer(&self) -> bool {
        if self.live {
            self.fanout.any_ready() || !self.receiver.has_room()
        } else {
            self.fanout.all_ready()
        }
    }

    /// Whether frames are piling up behind every sink.
    pub fn is_crowded(&self) -> bool {
        self.live && self.receiver.may_have_frame() && !self.fanout.any_ready()
    }

    /// Publishes its status, and notes the reasons to end that are too costly for every poll.
    pub fn review(&mut self) {
        let status = self.status();
        self.control.publish(status);

        if self.receiver.is_wrong_format() || self.fanout.has_failed() {
            self.end.get_or_insert(End::CutOff);
        }
    }

    /// Whether it is time to hand it back.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.end.is_some()
    }

    /// Hands it back to its owner.
    pub fn end(self: Box<Self>) {
        self.control.clone().end(self);
    }

    fn status(&self) -> ReceiveStatus {
        ReceiveStatus {
            counters: self.receiver.counters(),
            sink_dropped: self.fanout.dropped(),
            elapsed: self.arrivals.elapsed(),
        }
    }

    /// Gives the sinks every frame that the finished receiver still has, waiting for them.
    fn deliver_last_frames(&mut self) {
        while self.frames_left > 0 && !self.fanout.has_failed() {
            if self.fanout.all_ready() {
                if let Some(frame) = self.receiver.pop() {
                    self.fanout.offer(&frame);
                    self.frames_left -= 1;
                    continue;
                }
                // Without a free block, a frame may only be waiting for a sink to give one back.
                if self.receiver.has_blocks() {
                    break;
                }
            }
            clock::sleep(SINK_POLL_INTERVAL);
        }
    }
}

impl Ending<ReceiveReport> for Stream {
    /// The sinks are waited for here, away from the packet thread.
    fn report(mut self: Box<Self>) -> ReceiveReport {
        self.receiver.finish(matches!(self.end, Some(End::CutOff)));
        self.deliver_last_frames();

        ReceiveReport {
            status: self.status(),
            drops: self.subscription.drops(),
            probe: self.receiver.probe.take(),
            stock: self.receiver.into_stock(),
            subscription: self.subscription,
            fanout: self.fanout,
            error: match self.end {
                Some(End::Failed(error)) => Some(error),
                Some(End::Ended | End::CutOff) | None => None,
            },
        }
    }
}
