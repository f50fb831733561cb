//! What the wire pacer asks of a channel file: a port that it can fill, and that port to itself.

use super::keys::Keys;
use crate::plan::{Channel, Plan, Sender};
use grainline_proto::{Result, refuse};
use grainline_session::spec::{BackendName, PacerName, SendSpec};

/// Refuses the wire pacer on a port that has no wire, or no speed.
pub fn check_wire_port(keys: &Keys, spec: &SendSpec) -> Result<()> {
    if spec.pacing.pacer != PacerName::Wire {
        return Ok(());
    }

    let port = match spec.network.backend {
        _ if spec.files.pcap.is_some() => "a capture file",
        BackendName::Null => "the null backend",
        BackendName::Udp => {
            return keys.refuse(
                "pacer",
                "`pacer = wire` needs AF_XDP, since a UDP socket can neither send fillers nor tell \
                 when a packet left; use `backend = xdp` or `pacer = software`",
            );
        }
        BackendName::Auto | BackendName::Xdp => return Ok(()),
    };
    if spec.pacing.link_speed.is_none() {
        let message = format!(
            "`pacer = wire` needs the link's speed, and {port} has none; give it, as in \
             `link_speed = 25G`"
        );
        return keys.refuse("pacer", message);
    }
    Ok(())
}

/// Refuses any use of an interface that a wire pacer fills, but by senders with that pacer's settings.
pub fn check_wire_interfaces(plan: &Plan) -> Result<()> {
    for (index, channel) in plan.channels.iter().enumerate() {
        refuse_other_uses(plan, channel)?;
        for earlier in &plan.channels[..=index] {
            refuse_other_settings(channel, earlier)?;
        }
    }
    Ok(())
}

fn refuse_other_uses(plan: &Plan, channel: &Channel) -> Result<()> {
    let receiving = channel
        .receiver
        .iter()
        .flat_map(|receiver| &receiver.interfaces);
    let others = channel
        .senders
        .iter()
        .filter(|sender| !sender.is_wire_paced() && sender.spec.files.pcap.is_none());
    let mut used = receiving.chain(others.flat_map(|sender| &sender.interfaces));

    if let Some(name) = used.find(|name| plan.is_wire_paced(name)) {
        refuse!(
            "{}: a wire pacer fills {name}, so that can carry only senders with \
             pacer = \"wire\"; give this channel another interface",
            channel.line
        );
    }
    Ok(())
}

/// One thread places all the packets of an interface, so its senders must agree on that thread.
fn refuse_other_settings(channel: &Channel, earlier: &Channel) -> Result<()> {
    for ours in channel.senders.iter().filter(|ours| ours.fills_a_link()) {
        for theirs in earlier
            .senders
            .iter()
            .filter(|theirs| theirs.fills_a_link())
        {
            let is_shared = |name: &&String| theirs.interfaces.contains(name);
            if let Some(name) = ours.interfaces.iter().find(is_shared)
                && let Some(key) = differing_key(ours, theirs)
            {
                refuse!(
                    "{}: one wire pacer fills {name}, and channel {} has another `{key}` at {}; \
                     give all the senders there the same",
                    channel.line_of(key),
                    earlier.name,
                    earlier.line_of(key)
                );
            }
        }
    }
    Ok(())
}

/// The first key in which two senders differ, of those that a wire pacer's senders share.
fn differing_key(ours: &Sender, theirs: &Sender) -> Option<&'static str> {
    // Two paths on one interface take one port, as one path does.
    let ports = |sender: &Sender| {
        let mut names = sender.interfaces.clone();
        names.dedup();
        names
    };
    if ports(ours) != ports(theirs) {
        return Some("iface");
    }

    let ours = &ours.spec;
    let theirs = &theirs.spec;
    if ours.pacing.link_speed != theirs.pacing.link_speed {
        Some("link_speed")
    } else if ours.pacing.wire_depth != theirs.pacing.wire_depth {
        Some("wire_depth")
    } else if ours.pacing.filler_to != theirs.pacing.filler_to {
        Some("filler_to")
    } else if ours.network.backend != theirs.network.backend {
        Some("backend")
    } else if ours.network.listed_cores() != theirs.network.listed_cores() {
        Some("cores")
    } else {
        None
    }
}
