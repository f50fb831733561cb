//! The options on interfaces, cores and packets.

use super::parsers::word;
use grainline_net::host::{Placement, Role};
use grainline_proto::Result;
use grainline_session::spec::{
    BackendName, NetworkSpec, Numbers, PaceName, PacketSpec, PackingName,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkOptions {
    /// The interface, or one for each of two paths [default: from the routing table]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    iface: Vec<String>,
    /// The kind of port. auto is AF_XDP where it works, and otherwise UDP; null discards every
    /// packet
    #[arg(long, default_value = "auto", ignore_case = true)]
    #[arg(value_parser = word::<BackendName>(BackendName::WORDS))]
    backend: BackendName,
    /// Cores for the packet threads, such as 2,3 or 4-7. Senders start from the last, and receivers
    /// from the first
    #[arg(long, value_name = "LIST")]
    cores: Option<Numbers>,
}

impl NetworkOptions {
    pub fn spec(&self) -> NetworkSpec {
        NetworkSpec {
            iface: self.iface.clone(),
            backend: self.backend,
            cores: self.cores.clone(),
        }
    }

    /// The core of a packet thread that belongs to no session.
    pub fn placement(&self, role: Role) -> Result<Placement> {
        Placement::choose(role, self.spec().listed_cores())
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Packets")]
pub struct PacketOptions {
    /// The largest datagram, with its UDP header: up to 8960 [default: 1460; in the demo, 8960 over
    /// AF_XDP]
    #[arg(long, value_name = "BYTES")]
    max_udp: Option<usize>,
    /// The packing mode of ST 2110-20
    #[arg(long, default_value = "general", ignore_case = true)]
    #[arg(value_parser = word::<PackingName>(PackingName::WORDS))]
    packing: PackingName,
    /// The sender type of ST 2110-21
    #[arg(long, default_value = "narrow", ignore_case = true)]
    #[arg(value_parser = word::<PaceName>(PaceName::WORDS))]
    pace: PaceName,
}

impl PacketOptions {
    pub fn spec(&self) -> PacketSpec {
        PacketSpec {
            max_udp: self.max_udp,
            packing: self.packing,
            pace: self.pace,
        }
    }
}
