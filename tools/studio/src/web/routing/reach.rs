//! Whether a source would arrive at a receiver, judged before anything on air is given up for it.
//!
//! A sender is never moved to suit a receiver, since that would take it from whoever has it now.

use crate::connection::{Connection, Leg};
use crate::endpoint::Endpoint;
use crate::nmos::Connectable;
use crate::plan::Channel;
use crate::web::studio::Studio;
use grainline_net::host::Link;
use grainline_net::port::sent_from_here;
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{Description, Kind, Path, PerFlow, Reading, SdpText};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

const LOOPBACK: &str = "lo";

/// Gives each of a receiver's legs one of a flow's paths that can arrive on it.
///
/// A leg takes the path of its own number if it can, and else another that no leg has. One that
/// gets none is switched off. It fails if that leaves no leg.
pub fn legs(
    studio: &Studio,
    target: &Connectable,
    paths: &[Path],
    is_sdi: bool,
) -> Result<Vec<Leg>> {
    let chosen = assign(target.addresses.len(), paths.len(), |leg, path| {
        check_path(studio, target, leg, &paths[path], is_sdi)
    })?;

    let leg_of = |chosen: Option<usize>| {
        let path = &paths[chosen.unwrap_or(0)];
        Leg {
            enabled: chosen.is_some(),
            destination: path.destination,
            source: path.sources.first().copied(),
        }
    };
    Ok(chosen.into_iter().map(leg_of).collect())
}

/// Returns the path of each leg, by its place. `check` says whether a leg can have a path.
fn assign(
    legs: usize,
    paths: usize,
    check: impl Fn(usize, usize) -> Result<()>,
) -> Result<Vec<Option<usize>>> {
    let fits = |leg, path| path < paths && check(leg, path).is_ok();
    let mut chosen: Vec<_> = (0..legs).map(|leg| fits(leg, leg).then_some(leg)).collect();

    for leg in 0..legs {
        if chosen[leg].is_none() {
            chosen[leg] = (0..paths).find(|&path| !chosen.contains(&Some(path)) && fits(leg, path));
        }
    }

    if chosen.iter().all(Option::is_none) {
        check(0, 0)?;
    }
    Ok(chosen)
}

fn check_path(
    studio: &Studio,
    target: &Connectable,
    leg: usize,
    path: &Path,
    is_sdi: bool,
) -> Result<()> {
    let interface = &target.endpoint.interfaces()[leg];
    let destination = path.destination;

    if destination.ip().is_multicast() {
        // An interface that is not there has an alarm of its own.
        let link = Link::named(interface).ok();
        return match link.and_then(|link| sent_from_here(&[path], &link)) {
            Some(refusal) => Err(refusal),
            None => Ok(()),
        };
    }

    let own = target.addresses[leg];
    if !destination.ip().is_unspecified() && *destination.ip() != own {
        refuse!(
            "it is sent to {destination} alone, and {interface} receives at {own}; send it to a \
             multicast group, or to this receiver"
        );
    }

    let needed = match &target.endpoint.channel.receiver {
        Some(receiver) if is_sdi => receiver.sdi_addresses(path),
        _ => vec![destination],
    };
    for address in needed.iter().filter(|own| !own.ip().is_multicast()) {
        check_unclaimed(studio, target, SocketAddrV4::new(own, address.port()))?;
    }
    Ok(())
}

/// Returns a leg for each address at which a receiver's endpoint listens, with those of any FEC.
fn listening(endpoint: &Endpoint, connection: &Connection) -> Vec<Leg> {
    let reading = connection.sdp.as_deref().map(Description::read);
    let is_sdi = endpoint.kind == Kind::Video
        && matches!(reading, Some(Ok(reading)) if reading.description.sdi().is_some());

    let mut legs = Vec::new();
    for (_, &leg) in connection.legs_in_use() {
        let addresses = match &endpoint.channel.receiver {
            Some(receiver) if is_sdi => receiver.sdi_addresses(&Path::to(leg.destination)),
            _ => vec![leg.destination],
        };
        legs.extend(
            addresses
                .into_iter()
                .map(|destination| Leg { destination, ..leg }),
        );
    }
    legs
}

/// Refuses a unicast flow that another running channel receives.
fn check_unclaimed(studio: &Studio, target: &Connectable, address: SocketAddrV4) -> Result<()> {
    let Studio { plan, state, .. } = studio;

    for channel in &plan.channels {
        let name = &channel.name;
        let is_rival = channel.receiver.is_some()
            && *name != target.endpoint.channel.name
            && !state.stopped.contains(name);
        if !is_rival {
            continue;
        }

        for endpoint in Endpoint::of(channel, None) {
            let legs = listening(&endpoint, &endpoint.connection(state));
            if legs.iter().any(|leg| leg.receives(address)) {
                refuse!(
                    "it is sent to {address} alone, which the channel {name} receives; disconnect \
                     it there, or send it to a multicast group"
                );
            }
        }
    }
    Ok(())
}

/// Refuses one of this node's senders that cannot feed this receiver.
pub fn check_local(studio: &Studio, sender: &Endpoint, receiver: &Endpoint) -> Result<()> {
    let Studio { plan, state, .. } = studio;
    let label = sender.source_label();

    let is_looped = |endpoint: &Endpoint| endpoint.interfaces().iter().all(|own| own == LOOPBACK);
    if is_looped(sender) != is_looped(receiver) {
        refuse!(
            "{label:?} is sent on {} and this channel receives on {}, and loopback reaches no \
             other interface",
            sender.interfaces().join(" and "),
            receiver.interfaces().join(" and ")
        );
    }

    // Goes upstream through the channels that pass this essence on.
    let mut upstream = sender.channel;
    for _ in &plan.channels {
        if upstream.name == receiver.channel.name {
            refuse!("{label:?} comes from this channel, which would feed itself");
        }

        let mut input = Endpoint {
            channel: upstream,
            ..*receiver
        };
        if input.is_mux() {
            input.kind = Kind::Video;
        }
        let connection = input.connection(state);
        let peer = connection.peer.filter(|_| connection.enabled);
        match peer.and_then(|id| Endpoint::sender_with_id(plan, state, id)) {
            Some(feeder) => upstream = feeder.channel,
            None => break,
        }
    }
    Ok(())
}

/// Refuses flows that each could arrive, but that the channel cannot take together.
pub fn check_together(channel: &Channel, connections: &PerFlow<Connection>) -> Result<()> {
    let mut texts = Vec::new();
    for kind in Kind::ALL {
        if let (true, Some(sdp)) = (connections[kind].enabled, &connections[kind].sdp) {
            texts.push(SdpText {
                only: Some(kind),
                ..SdpText::new(kind.noun(), sdp)
            });
        }
    }
    let description = Reading::of(&texts)?.description;
    description.validate()?;

    let needed = channel.fewest_audio_channels();
    if let Some(audio) = &description.audio
        && audio.essence.format.channels < needed
    {
        let format = audio.essence.format;
        refuse!("the audio is {format}, and the channel's `select` needs {needed} channels");
    }

    let load = traffic(&description, Fit::default());
    for interface in channel.receiver.iter().flat_map(|own| &own.interfaces) {
        if let Ok(link) = Link::named(interface) {
            link.carry(load)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `reaches` lists the paths that can arrive on each leg.
    fn assigned(reaches: &[&[usize]], paths: usize) -> Result<Vec<Option<usize>>> {
        assign(reaches.len(), paths, |leg, path| {
            if !reaches[leg].contains(&path) {
                refuse!("path {path} does not reach leg {leg}");
            }
            Ok(())
        })
    }

    #[test]
    fn each_leg_gets_a_path_of_its_own_that_reaches_it() {
        let any: &[usize] = &[0, 1];
        assert_eq!(assigned(&[any, any], 2).unwrap(), [Some(0), Some(1)]);
        assert_eq!(assigned(&[any, any], 1).unwrap(), [Some(0), None]);
        assert_eq!(assigned(&[any], 2).unwrap(), [Some(0)]);
        assert_eq!(assigned(&[&[1]], 2).unwrap(), [Some(1)]);
        assert_eq!(assigned(&[&[1], &[0]], 2).unwrap(), [Some(1), Some(0)]);
        assert_eq!(assigned(&[&[1], any], 2).unwrap(), [None, Some(1)]);
        assert!(assigned(&[&[], &[]], 2).is_err());
    }
}
