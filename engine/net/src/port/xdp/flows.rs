//! The XDP program on one interface, and the flows that it steers to our sockets.

use super::explain::explain;
use super::names::Name;
use super::nic::Nic;
use crate::host::{Link, Rules};
use crate::port::socket::{self, BoundSocket, Sharing};
use grainline_bpf::{Counters, Mode, Steering};
use grainline_proto::wire::sdp::Path;
use grainline_proto::{Context, Result, fail};
use std::collections::{HashMap, hash_map::Entry};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};

/// `HWTSTAMP_FILTER_ALL`: the NIC stamps every packet that it receives.
const STAMPS_ALL: u32 = 1;

/// Where a flow's packets are to be read.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    /// The listener's core.
    pub core: usize,
    /// The queue that a rule in the NIC is to put them on. `None` if the core reads every queue.
    pub queue: Option<u32>,
}

struct Flow {
    /// The source filter of each subscription. An empty one admits any sender.
    subscribers: Vec<Vec<Ipv4Addr>>,
    core: usize,
    /// The place of its rule in the NIC.
    rule: Option<u32>,
    /// Holds the port number and the multicast membership, neither of which AF_XDP does.
    socket: BoundSocket,
    _name: Option<Name>,
}

impl Flow {
    /// The senders that any subscriber admits. Empty means all.
    fn sources(&self) -> Vec<Ipv4Addr> {
        if self.subscribers.iter().any(Vec::is_empty) {
            return Vec::new();
        }
        let mut sources = self.subscribers.concat();
        sources.sort();
        sources.dedup();
        sources
    }

    /// Takes one subscriber away, and leaves the senders that only it wanted.
    fn unsubscribe(&mut self, path: &Path) -> Result<()> {
        let before = self.sources();
        if let Some(index) = self
            .subscribers
            .iter()
            .position(|other| *other == path.sources)
        {
            self.subscribers.swap_remove(index);
        }

        let remaining = self.sources();
        if self.subscribers.is_empty() || remaining == before {
            return Ok(());
        }
        self.socket.membership.narrow(&remaining)
    }
}

/// The program and its flows.
///
/// Attaching a program can reset the link, so that is done once, and flows change through its maps.
#[derive(Default)]
pub struct SteeredFlows {
    program: Option<Steering>,
    attached: bool,
    /// The driver bound sockets in zero-copy, and then would not take the program.
    refused_for_zero_copy: bool,
    flows: HashMap<SocketAddrV4, Flow>,
}

impl SteeredFlows {
    /// The program, which is loaded on first use.
    pub fn program(&mut self, nic: &Nic) -> Result<&mut Steering> {
        let program = match self.program.take() {
            Some(loaded) => loaded,
            None => load(nic)?,
        };
        Ok(self.program.insert(program))
    }

    pub fn is_attached(&self) -> bool {
        self.attached
    }

    /// Whether an attach has failed since this was last asked, and might succeed in copy mode.
    pub fn take_zero_copy_refusal(&mut self) -> bool {
        std::mem::take(&mut self.refused_for_zero_copy)
    }

    /// Attaches the program if it is not yet, and in the driver if it can.
    pub fn attach(&mut self, nic: &Nic, zero_copy: bool) -> Result<()> {
        if self.attached {
            return Ok(());
        }
        let Link { index, name, .. } = &nic.link;
        let program = self.program(nic)?;
        let is_taken =
            |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST));

        // A bond would take it natively, and pass it on to its ports. The kernel then discards what
        // it steers, as being from another device than the socket's (6.12, net/xdp/xsk.c,
        // `xsk_rcv_check`).
        let mut outcome = if nic.link.is_stacked()? {
            Err(io::Error::other("it is stacked on other interfaces"))
        } else {
            program.attach(*index, Mode::Native)
        };
        // Zero-copy works only with the program in the driver.
        if let Err(native) = &outcome
            && !zero_copy
            && !is_taken(native)
        {
            let generic = program.attach(*index, Mode::Generic);
            if generic.is_ok() {
                log::info!(
                    "{name} has no native XDP ({native}), so the slower generic mode is used"
                );
            }
            outcome = generic;
        }

        match outcome {
            Ok(()) => self.attached = true,
            Err(error) if is_taken(&error) => {
                fail!("{name} has another XDP program attached, which we never replace")
            }
            Err(error) => {
                self.refused_for_zero_copy = zero_copy;
                return Err(explain("attach the steering program", &error));
            }
        }

        // If that reset the link, the switch has forgotten the groups.
        nic.await_carrier();
        if let Some((_, flow)) = self.flows.iter().find(|(to, _)| to.ip().is_multicast()) {
            flow.socket.membership.renew_if_due();
        }
        Ok(())
    }

    /// The core that has this flow already.
    pub fn core_of(&self, flow: SocketAddrV4) -> Option<usize> {
        self.flows.get(&flow).map(|flow| flow.core)
    }

    /// What the program has counted for a flow since it was first steered.
    pub fn counters(&self, flow: SocketAddrV4) -> Counters {
        match &self.program {
            Some(program) => program.counters(flow),
            None => Counters::default(),
        }
    }

    /// Steers each flow for one more subscriber, and joins its group on `link`: all, or none.
    pub fn add(&mut self, nic: &Nic, link: &Link, paths: &[Path], target: Target) -> Result<()> {
        // A port's own membership would lapse, since the switch's queries go to its master.
        let link = &link.outermost()?;
        for (added, path) in paths.iter().enumerate() {
            if let Err(error) = self.add_one(nic, link, path, target) {
                self.remove(nic, &paths[..added]);
                return Err(error);
            }
        }
        Ok(())
    }

    fn add_one(&mut self, nic: &Nic, link: &Link, path: &Path, target: Target) -> Result<()> {
        let to = path.destination;
        let flow = match self.flows.entry(to) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                // Not shared: steering a flow would take it from any socket that has it.
                let socket = socket::bind(to, Some(link), Sharing::Exclusive)?;
                let rule = target.queue.map(|queue| nic.ethtool.steer(to, queue));
                let doing = format_args!("the card takes no rule for {to}");
                new.insert(Flow {
                    subscribers: Vec::new(),
                    core: target.core,
                    rule: rule.transpose().or_failed(doing)?,
                    socket,
                    _name: Name::of_steered_flow(to, &nic.link),
                })
            }
        };

        flow.subscribers.push(path.sources.clone());
        let outcome = flow
            .socket
            .join(path, link)
            .and_then(|()| self.update(nic, to));
        if outcome.is_err() {
            self.remove(nic, std::slice::from_ref(path));
        }
        outcome
    }

    /// Takes one subscriber from each flow. A flow that has none left goes to the kernel again.
    pub fn remove(&mut self, nic: &Nic, paths: &[Path]) {
        for path in paths {
            let Some(flow) = self.flows.get_mut(&path.destination) else {
                continue;
            };
            let left = flow.unsubscribe(path);
            if let Err(error) = self.update(nic, path.destination).and(left) {
                log::warn!("{error}");
            }
        }
    }

    /// Brings the program's map, and the NIC's rules, into line with a flow's subscribers.
    fn update(&mut self, nic: &Nic, to: SocketAddrV4) -> Result<()> {
        if let Some(flow) = self.flows.get(&to)
            && !flow.subscribers.is_empty()
        {
            let sources = flow.sources();
            let steered = self.program(nic)?.add_flow(to, &sources);
            return steered.map_err(|error| explain("steer the flow", &error));
        }

        if let Some(program) = &self.program {
            program.remove_flow(to);
        }
        if let Some(rule) = self.flows.remove(&to).and_then(|flow| flow.rule) {
            let doing = format_args!("cannot remove the card's rule {rule}");
            nic.ethtool.unsteer(rule).or_failed(doing)?;
        }
        Ok(())
    }
}

/// Loads the program. If the NIC stamps every packet it is bound to it, so that it can read those.
fn load(nic: &Nic) -> Result<Steering> {
    if nic.ethtool.timestamp_filter() == Some(STAMPS_ALL)
        && let Ok(bound) = Steering::load_for(nic.link.index)
    {
        return Ok(bound);
    }
    Steering::load()
        .map_err(|error| explain("load the steering program, which needs Linux 6.1", &error))
}
