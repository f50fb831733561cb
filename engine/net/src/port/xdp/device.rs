//! What all of a process's AF_XDP ports on one interface share.

use super::flows::{SteeredFlows, Target};
use super::names::Name;
use super::nic::Nic;
use super::pool::SocketPool;
use super::starvation::StarvationWatch;
use crate::host::{Ethtool, Link, Namespace};
use crate::port::PortInfo;
use grainline_proto::{Context, Result};
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// The control side of one core's receiving port.
pub struct Reader {
    pub info: PortInfo,
    /// Its core, and the queue that rules send its flows to.
    pub target: Target,
    /// The largest frame that its sockets take, unless they chain buffers and so take any.
    pub room: Option<usize>,
    /// Duplicates of its sockets, through which other threads read the kernel's counters.
    pub sockets: Vec<OwnedFd>,
    /// What its stalls have cost, if it is in zero-copy.
    pub starvation: Option<StarvationWatch>,
    /// Packets that were steered to it and are not UDP datagrams.
    pub unreadable: AtomicU64,
    /// Packets whose time of arrival is the NIC's own reading.
    pub hardware_stamps: AtomicU64,
}

/// What changes as ports and subscriptions come and go.
#[derive(Default)]
pub struct State {
    pub flows: SteeredFlows,
    /// The receiving ports that are open, by core.
    pub readers: BTreeMap<usize, Arc<Reader>>,
    pub pool: SocketPool,
}

/// An interface that this process uses through AF_XDP. It lives as long as any port or claim on it.
pub struct Device {
    pub nic: Nic,
    namespace: u64,
    state: Mutex<State>,
    _name: Option<Name>,
}

impl Device {
    /// The device for an interface, or for the one under a VLAN interface.
    pub fn of(link: &Link) -> Result<Arc<Self>> {
        static DEVICES: Mutex<Vec<Weak<Device>>> = Mutex::new(Vec::new());

        let link = link.device()?;
        link.check_ethernet()?;

        let namespace = Namespace::current();
        let mut devices = DEVICES.lock().unwrap_or_else(PoisonError::into_inner);
        devices.retain(|device| device.strong_count() > 0);
        for known in devices.iter().filter_map(Weak::upgrade) {
            if known.namespace == namespace && known.nic.link.index == link.index {
                return Ok(known);
            }
        }

        let ethtool = Ethtool::of(&link.name).or_failed("cannot open a socket")?;
        let name = Name::of_interface(&link);
        let device = Arc::new(Self {
            nic: Nic {
                link,
                ethtool,
                is_ours: name.is_some(),
                must_copy: false.into(),
            },
            namespace,
            state: Mutex::default(),
            _name: name,
        });
        devices.push(Arc::downgrade(&device));
        Ok(device)
    }

    /// Locks the state. The packet path never does; a port or a claim does as it is dropped.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Opens a port on `link`, and does so again in copy mode if zero-copy turns out not to work.
///
/// A driver may bind a socket in zero-copy, and only then refuse the program, as Intel's do at an
/// MTU above the size of their buffers. Copy mode can do with a generic program, or with none.
pub fn or_in_copy_mode<P>(link: &Link, mut open: impl FnMut() -> Result<P>) -> Result<P> {
    let device = Device::of(link)?;
    let refusal = match open() {
        Err(error) if device.state().flows.take_zero_copy_refusal() => error,
        outcome => return outcome,
    };

    let Link { name, mtu, .. } = &device.nic.link;
    log::warn!(
        "{name} refused zero-copy at its MTU of {mtu} ({refusal}), so packets are copied; most \
         drivers have it for an MTU of 1500"
    );
    device.nic.must_copy.store(true, Relaxed);
    device.state().pool.close_zero_copy();
    open()
}
