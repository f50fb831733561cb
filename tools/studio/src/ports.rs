//! What would keep a channel's receiver and senders from their ports on this machine.

use crate::plan::{Channel, Plan, Receiver, Sender};
use crate::rehearsal::received_reading;
use grainline_net::host::Link;
use grainline_net::port::Incoming;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Error, Result, refuse};
use grainline_session::{Streams, rehearse_sender};
use std::net::SocketAddrV4;

/// Each refusal that can be known with no port opened. `signal` is the channel's, if it is known.
pub fn port_faults(plan: &Plan, channel: &Channel, signal: Option<&Signal>) -> Vec<Error> {
    let mut checks = vec![check_unshared(plan, channel)];
    checks.extend(channel.receiver.iter().map(check_receiver));
    for sender in &channel.senders {
        checks.push(check_sender(sender, signal));
    }
    checks.into_iter().filter_map(Result::err).collect()
}

/// An interface that is missing is reported once, and not for each of its streams.
fn are_present(interfaces: &[String]) -> bool {
    interfaces.iter().all(|name| Link::named(name).is_ok())
}

fn check_sender(sender: &Sender, signal: Option<&Signal>) -> Result<()> {
    if !are_present(&sender.interfaces) {
        return Ok(());
    }

    let mut spec = sender.spec.clone();
    spec.network.iface.clone_from(&sender.interfaces);
    spec.network.iface.dedup();
    // These too are reported once.
    spec.network.cores = None;
    rehearse_sender(&spec, signal)
}

fn check_receiver(receiver: &Receiver) -> Result<()> {
    if receiver.spec.reception.pcap.is_some() || !are_present(&receiver.interfaces) {
        return Ok(());
    }

    let description = received_reading(receiver).map(|reading| reading.description);
    let mut network = receiver.spec.network.network();
    network.interfaces.clone_from(&receiver.interfaces);
    if let Some(description) = &description {
        // A stream of one path takes the first interface.
        network
            .interfaces
            .truncate(description.first_paths()?.len());
    }
    Incoming::new(network, 1).check(description.as_ref())
}

/// Refuses a unicast address that an earlier channel receives, since only one would get its packets.
fn check_unshared(plan: &Plan, channel: &Channel) -> Result<()> {
    let ours = unicast_addresses(channel);
    if ours.is_empty() {
        return Ok(());
    }

    let all = plan.channels.iter();
    for other in all.take_while(|other| other.name != channel.name) {
        for theirs in unicast_addresses(other) {
            if ours.iter().any(|&own| overlap(own, theirs)) {
                refuse!(
                    "`from`: channel {} receives {theirs} already, and a unicast address has one \
                     receiver, whose audio and ancillary data, or FEC, take ports too; use another \
                     port, or `from = bus:{}`",
                    other.name,
                    other.name
                );
            }
        }
    }
    Ok(())
}

/// Those of every flow, path and link that a channel receives from the network.
fn unicast_addresses(channel: &Channel) -> Vec<SocketAddrV4> {
    let receiver = channel.receiver.as_ref();
    let Some(receiver) = receiver.filter(|own| own.spec.reception.pcap.is_none()) else {
        return Vec::new();
    };
    let streams = received_reading(receiver).map(Streams::from);

    let mut addresses = Vec::new();
    for link in streams.iter().flat_map(|streams| &streams.links) {
        for (kind, transport) in link.transports() {
            for path in &transport.paths {
                if kind == Kind::Video && link.sdi().is_some() {
                    addresses.extend(receiver.sdi_addresses(path));
                } else {
                    addresses.push(path.destination);
                }
            }
        }
    }
    addresses.retain(|address| !address.ip().is_multicast());
    addresses
}

fn overlap(a: SocketAddrV4, b: SocketAddrV4) -> bool {
    let is_any = a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() == b.port() && (is_any || a.ip() == b.ip())
}
