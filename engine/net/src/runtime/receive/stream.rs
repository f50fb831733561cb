//! One stream on a receiving packet thread: its packets in, its frames out, and its end.

use super::status::{Limits, ReceiveReport, ReceiveStatus};
use super::supply::Supplier;
use super::switch::{Exchange, Switch, Switched};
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
    /// A capture's receiver cannot be given the memory that it waits for.
    OutOfMemory,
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
    /// It has one if its receiver may want more frame memory.
    supplier: Option<Supplier>,
    switches: Arc<Exchange>,
    /// The switch under way, whose subscription is read as well.
    switch: Option<Box<Switch>>,
    control: Arc<Control<ReceiveStatus, ReceiveReport>>,
    /// The packets come from a network, which does not wait for us, and not from a capture.
    live: bool,
    /// The interface of the second path, if that has one of its own.
    second_link: Option<u32>,
    frames_left: u64,
    /// The receiver may have frames that could not be offered yet.
    is_held_up: bool,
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
            supplier: None,
            switches: Exchange::new(),
            switch: None,
            control,
            frames_left: limits.frames.unwrap_or(u64::MAX),
            is_held_up: false,
            arrivals: Arrivals::default(),
            end: None,
        }
    }

    /// Whether its packets come from a network, and not from a capture.
    pub(super) fn is_live(&self) -> bool {
        self.live
    }

    pub(super) fn supply_from(&mut self, supplier: Supplier) {
        self.supplier = Some(supplier);
    }

    /// The way by which switches reach it.
    pub(super) fn switches(&self) -> Arc<Exchange> {
        self.switches.clone()
    }

    /// The address of each path of each of its flows.
    pub fn destinations(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.receiver.destinations()
    }

    /// The ports that only it reads.
    pub fn own_ports(&self) -> impl Iterator<Item = &dyn ReceivePort> {
        let incoming = self
            .switch
            .iter()
            .flat_map(|switch| &switch.subscription.own);
        let all = self.subscription.own.iter().chain(incoming);
        all.map(|own| own.port.as_ref())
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
        if !self.live && !self.may_read_capture() {
            return false;
        }

        let mut busy = false;
        let incoming = self
            .switch
            .iter_mut()
            .flat_map(|switch| &mut switch.subscription.own);
        for own in self.subscription.own.iter_mut().chain(incoming) {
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

    /// A capture can wait, so it is read only when all that came of it so far has been delivered,
    /// and there is room for more. So its result does not depend on the speed of the machine.
    fn may_read_capture(&self) -> bool {
        !self.is_held_up && self.may_offer() && self.receiver.has_room()
    }

    /// Lets a live stream's timeouts run. Call it only when no packet is waiting, or a frame would
    /// be given up whose packets have come.
    #[inline]
    pub fn tick(&mut self, now: SteadyTime) {
        if self.live {
            self.receiver.tick(now);
        }
    }

    /// Begins a switch that has been ordered, or ends one that is done. Returns whether its
    /// destinations may have changed.
    #[inline]
    pub fn poll_switch(&mut self) -> bool {
        if self.switch.is_some() {
            return self.end_switch_if_cut();
        }
        let Some(switch) = self.switches.take_order() else {
            return false;
        };
        self.begin_switch(switch);
        true
    }

    #[cold]
    fn begin_switch(&mut self, mut switch: Box<Switch>) {
        if self.supplier.is_none() {
            self.supplier = switch.supplier.take();
        }
        match switch.flows.take() {
            Some(flows) => {
                self.receiver.begin_change(flows);
                self.switch = Some(switch);
            }
            None => self.end_switch(switch),
        }
    }

    #[cold]
    fn end_switch_if_cut(&mut self) -> bool {
        if self.switches.is_urgent() {
            self.receiver.hurry_change();
        }
        let Some(old_flows) = self.receiver.take_finished_change() else {
            return false;
        };

        if let Some(mut switch) = self.switch.take() {
            switch.flows = Some(old_flows);
            self.end_switch(switch);
        }
        true
    }

    fn end_switch(&mut self, mut switch: Box<Switch>) {
        std::mem::swap(&mut self.subscription, &mut switch.subscription);
        switch.outcome = Switched {
            frame_need: self.receiver.frame_need(),
            unpacking: self.receiver.video(),
        };
        self.switches.finish(switch);
    }

    /// Gives the receiver the frame memory that has been made for it, and asks for more.
    #[inline]
    pub fn restock(&mut self) {
        let Some(supplier) = &mut self.supplier else {
            return;
        };
        supplier.restock(&mut self.receiver);

        // To go on without it would make a capture's result depend on the machine.
        if !self.live && supplier.has_failed() {
            self.end.get_or_insert(End::OutOfMemory);
        }
    }

    /// Gives the sinks the frames that are ready, and notes a limit or a stop.
    pub fn deliver(&mut self) {
        self.is_held_up = false;
        while self.frames_left > 0 && self.receiver.may_have_frame() {
            if !self.may_offer() {
                self.is_held_up = true;
                break;
            }
            let Some(frame) = self.receiver.pop() else {
                break;
            };
            self.fanout.offer(&frame);
            self.frames_left -= 1;
        }

        if self.frames_left == 0 {
            self.end.get_or_insert(End::CutOff);
        } else if !self.live && self.receiver.has_other_sdi() {
            // The rest of the capture waits for the receiver that the signal needs.
            self.end.get_or_insert(End::Ended);
        } else if self.control.should_stop() {
            let end = if self.control.is_concluded() {
                End::Ended
            } else {
                End::CutOff
            };
            self.end.get_or_insert(end);
        }
    }

    /// A capture's frames wait for the slowest sink, and for memory. A live stream's wait while
    /// every sink is behind, are paced while some are, and go at once when buffers run out.
    #[inline]
    fn may_offer(&self) -> bool {
        if self.live {
            (self.fanout.any_ready() && self.fanout.is_due()) || !self.receiver.has_room()
        } else {
            let awaits_memory = self.supplier.is_some() && self.receiver.frames_wanted() > 0;
            self.fanout.all_ready() && self.receiver.has_blocks() && !awaits_memory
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
        if let Some(supplier) = &mut self.supplier {
            supplier.review(&mut self.receiver);
        }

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
            // Without a free block, a frame may only be waiting for a sink to give one back.
            if !self.fanout.all_ready() || !self.receiver.has_blocks() {
                clock::sleep(SINK_POLL_INTERVAL);
                continue;
            }
            let Some(frame) = self.receiver.pop() else {
                break;
            };
            self.fanout.offer(&frame);
            self.frames_left -= 1;
        }
    }
}

impl Ending<ReceiveReport> for Stream {
    /// The sinks are waited for here, away from the packet thread.
    fn report(mut self: Box<Self>) -> ReceiveReport {
        let is_cut_off = matches!(self.end, Some(End::CutOff | End::OutOfMemory));
        self.receiver.finish(is_cut_off);
        self.deliver_last_frames();
        let memory_failure = self.supplier.take().and_then(Supplier::finish);

        ReceiveReport {
            status: self.status(),
            drops: self.subscription.drops(),
            probe: self.receiver.probe.take(),
            stock: self.receiver.into_stock(),
            subscription: self.subscription,
            fanout: self.fanout,
            error: match self.end {
                Some(End::Failed(error)) => Some(error),
                Some(End::OutOfMemory) => memory_failure,
                Some(End::Ended | End::CutOff) | None => None,
            },
        }
    }
}
