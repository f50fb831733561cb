//! One stream's hold on the ports that its flows arrive on.

use super::backlog::Backlog;
use super::holdings::{HeldFlows, HeldPath, Holdings};
use super::info::PortInfo;
use super::receive_port::{Polled, PortDrops, ReceivePort};
use super::udp::UdpIn;
use super::xdp::Claim;
use crate::host::Link;
use grainline_proto::Result;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::udp::Datagram;
use std::sync::Arc;

/// The most batches that are thrown away to empty the rings, so that a flood cannot keep us.
const MAX_STALE_POLLS: usize = 10_000;

/// A port that only one subscription reads.
pub struct OwnPort {
    /// The ST 2022-7 path that its packets belong to: 0 or 1.
    pub path: usize,
    /// The port itself.
    pub port: Box<dyn ReceivePort>,
}

/// A stream's flows, arriving. Dropping it leaves their groups and stops steering them.
#[derive(Default)]
pub struct Subscription {
    /// Which of the listener's cores its packets reach.
    pub core: usize,
    /// What its ports turned out to be: one for each path, or one for both.
    pub infos: Vec<PortInfo>,
    /// Ports that only it reads.
    pub own: Vec<OwnPort>,
    /// Ports that were opened for it, and that later subscriptions on its core share.
    pub shared: Vec<Box<dyn ReceivePort>>,
    /// The packets that came before a receiver was ready.
    pub backlog: Backlog,
    pub(super) holdings: Holdings,
}

impl Subscription {
    /// A subscription with one port for everything, such as a capture file.
    pub fn of(port: Box<dyn ReceivePort>) -> Self {
        Self {
            infos: vec![port.info().clone()],
            own: vec![OwnPort { path: 0, port }],
            ..Self::default()
        }
    }

    /// Reads a batch from each port, and shows `deliver` each packet with its path and its time.
    ///
    /// This is for the time before a listener has the subscription. It cannot read a shared port
    /// that was already open when the subscription was made.
    pub fn poll(&mut self, deliver: &mut dyn FnMut(usize, &Datagram, TaiTime)) -> Result<Polled> {
        let mut outcome = Polled::Idle;
        let mut poll_port = |path: usize, port: &mut dyn ReceivePort| -> Result<()> {
            let polled = port.poll(&mut |datagram, time| deliver(path, datagram, time))?;
            if polled != Polled::Idle {
                outcome = polled;
            }
            Ok(())
        };

        for port in &mut self.shared {
            let is_second_path = self.infos.get(1) == Some(port.info());
            poll_port(usize::from(is_second_path), port.as_mut())?;
        }
        for own in &mut self.own {
            poll_port(own.path, own.port.as_mut())?;
        }
        Ok(outcome)
    }

    /// Empties the rings if the backlog has overflowed, so that the stream is joined afresh and not
    /// with a gap.
    pub fn skip_stale(&mut self) -> Result<()> {
        if self.backlog.has_overflowed() {
            for _ in 0..MAX_STALE_POLLS {
                if self.poll(&mut |_, _, _| {})? != Polled::Packets {
                    break;
                }
            }
        }
        Ok(())
    }

    /// What its ports have lost or turned away since it was made, or for what it shares with an
    /// earlier subscription, since that was. Not for the packet path.
    ///
    /// `filtered` and `wrong_queue` count only its own flows' packets. AF_XDP rings are shared by
    /// all the streams on a core, and the kernel does not say whose packet found a ring full. So
    /// `overflow` there counts every stream's, and each subscription that was open at the time
    /// reports it. The same holds for `unreadable` and `hardware_stamps`. A stream's own loss
    /// shows in its sequence numbers.
    pub fn drops(&self) -> PortDrops {
        let own = self.own.iter().map(|own| own.port.drops());
        let shared = self.holdings.claims().map(Claim::drops);
        own.chain(shared).sum()
    }

    /// The drops of several subscriptions that were made together, with those of a port that they
    /// share counted once.
    pub fn drops_of<'a>(subscriptions: impl IntoIterator<Item = &'a Self>) -> PortDrops {
        let mut drops = Vec::new();
        let mut counted: Vec<&Claim> = Vec::new();
        for subscription in subscriptions {
            drops.extend(subscription.own.iter().map(|own| own.port.drops()));
            for claim in subscription.holdings.claims() {
                drops.push(
                    match counted.iter().find(|other| other.shares_port_with(claim)) {
                        Some(other) => claim.drops_beyond(other),
                        None => claim.drops(),
                    },
                );
                counted.push(claim);
            }
        }
        drops.into_iter().sum()
    }

    /// Whether a NIC holds steering rules for it, which take a privilege to remove.
    pub fn has_rules(&self) -> bool {
        self.holdings.claims().any(Claim::has_rules)
    }

    /// A handle on its flows, for a subscription that is to [follow](super::Incoming::follow) it.
    pub fn holdings(&self) -> Holdings {
        self.holdings.clone()
    }

    /// Adds a path that is read from UDP sockets.
    pub(super) fn add_sockets(&mut self, port: UdpIn, link: Option<&Link>) {
        self.holdings.paths.push(HeldPath {
            link: link.cloned(),
            flows: HeldFlows::Sockets(port.sockets()),
        });
        let path = self.infos.len();
        self.infos.push(port.info().clone());
        self.own.push(OwnPort {
            path,
            port: Box::new(port),
        });
    }

    /// Adds a path that is read by AF_XDP, with its port if that was opened for it.
    pub(super) fn add_claim(
        &mut self,
        claim: Claim,
        link: &Link,
        opened: Option<impl ReceivePort + 'static>,
    ) {
        self.core = claim.core();
        self.infos.push(claim.info().clone());
        self.holdings.paths.push(HeldPath {
            link: Some(link.clone()),
            flows: HeldFlows::Steered(Arc::new(claim)),
        });
        if let Some(port) = opened {
            self.shared.push(Box::new(port));
        }
    }
}
