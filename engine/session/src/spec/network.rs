//! The settings on how packets leave and arrive.

use super::value::{Numbers, text, words};
use grainline_net::port::{BackendChoice, Network};
use serde::{Deserialize, Serialize};
use std::net::SocketAddrV4;

words! {
    /// The kind of port.
    #[derive(Default)]
    BackendName {
        /// AF_XDP where it works, and otherwise UDP.
        #[default]
        Auto = "auto",
        /// AF_XDP, or an error.
        Xdp = "xdp",
        /// The kernel's UDP sockets.
        Udp = "udp",
        /// Builds every packet, and sends none.
        Null = "null",
    }
}

impl From<BackendName> for BackendChoice {
    fn from(name: BackendName) -> Self {
        match name {
            BackendName::Auto => Self::Auto,
            BackendName::Xdp => Self::Xdp,
            BackendName::Udp => Self::Udp,
            BackendName::Null => Self::Null,
        }
    }
}

/// The interfaces, the backend and the cores.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSpec {
    /// The interface, or one for each of two paths. With none, the routing table decides.
    pub iface: Vec<String>,
    /// The kind of port.
    pub backend: BackendName,
    /// Cores to spread the streams over. Senders start from the last, and receivers from the first.
    #[serde(with = "text")]
    pub cores: Option<Numbers>,
}

impl NetworkSpec {
    /// What the ports are opened with.
    pub fn network(&self) -> Network {
        Network {
            interfaces: self.iface.clone(),
            backend: self.backend.into(),
            ..Network::default()
        }
    }

    /// The cores that are listed. None stands for all that are allowed.
    pub fn listed_cores(&self) -> &[usize] {
        self.cores.as_ref().map_or(&[], |Numbers(cores)| cores)
    }

    /// An address for each path. One address on two interfaces is two paths.
    pub fn for_each_path(&self, addresses: &[SocketAddrV4]) -> Vec<SocketAddrV4> {
        if addresses.len() == 1 && self.iface.len() == 2 {
            addresses.repeat(2)
        } else {
            addresses.to_vec()
        }
    }
}

/// What a session does when its stream fails.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    /// It ends, and its report has the error.
    #[default]
    End,
    /// It raises an alarm, and tries again every second.
    Retry,
}
