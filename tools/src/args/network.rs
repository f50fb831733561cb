//! The options on interfaces, cores and packets.

use super::parsers::{bounded, word};
use grainline_net::host::{Cores, Link, Role};
use grainline_proto::Result;
use grainline_session::spec::{
    BackendName, Bounded, CatchUpName, FillerName, LinkSpeed, NetworkSpec, Numbers, PaceName,
    PacerName, PacingSpec, PacketSpec, PackingName,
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
    /// Cores to spread the flows over, such as 2,3 or 4-7. Senders start from the last, and
    /// receivers from the first [default: on the NIC's NUMA node]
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

    /// The cores for packet threads that belong to no session, and that use `nic`.
    pub fn cores(&self, role: Role, nic: Option<&Link>) -> Result<Cores> {
        Cores::of(role, self.spec().listed_cores(), nic)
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

#[derive(clap::Args)]
#[command(next_help_heading = "Pacing")]
pub struct PacingOptions {
    /// What times the packets: the processor's clock, or their places on a link that it fills
    #[arg(long, default_value = "software", ignore_case = true)]
    #[arg(value_parser = word::<PacerName>(PacerName::WORDS))]
    pacer: PacerName,
    /// How the software pacer makes up for a stall. burst is five times as fast, but breaks the
    /// declared type, so it suits only software receivers
    #[arg(long, default_value = "compliant", ignore_case = true)]
    #[arg(value_parser = word::<CatchUpName>(CatchUpName::WORDS))]
    catch_up: CatchUpName,
    /// When a receiver is to read a frame's first packet, from the frame's start [default: the
    /// standard's; for wide, as late as its buffer allows]
    #[arg(long, value_name = "MICROSECONDS")]
    troff: Option<u32>,
    /// The link's speed, such as 25G, for the wire pacer where the port cannot say
    #[arg(long, value_name = "SPEED")]
    link_speed: Option<LinkSpeed>,
    /// How far ahead the wire pacer queues: the stall that it survives, and the delay that a live
    /// source gains [default: 2000]
    #[arg(long, value_name = "MICROSECONDS", value_parser = bounded::<500, 20_000>())]
    wire_depth: Option<Bounded<500, 20_000>>,
    /// Where the wire pacer's fillers are addressed: our own MAC, or 01:80:C2:00:00:01
    #[arg(long, default_value = "own", ignore_case = true)]
    #[arg(value_parser = word::<FillerName>(FillerName::WORDS))]
    filler_to: FillerName,
}

impl PacingOptions {
    pub fn spec(&self) -> PacingSpec {
        PacingSpec {
            pacer: self.pacer,
            catch_up: self.catch_up,
            troff: self.troff,
            link_speed: self.link_speed,
            wire_depth: self.wire_depth,
            filler_to: self.filler_to,
        }
    }
}
