//! Opening ports for the wire pacer, and refusing those whose link is no clock.

use crate::spec::{LinkSpeed, PacingSpec};
use grainline_net::host::{Link, Placement, clock};
use grainline_net::port::Network;
use grainline_net::runtime::{Transmitter, check_link_rate};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Result, refuse};

/// Set to 1, it lets the wire pacer run on any AF_XDP port. The packets are then right and their
/// times mean nothing, which serves only tests.
const UNCHECKED: &str = "GRAINLINE_WIRE_UNCHECKED";

/// Opens the ports that reach a description's addresses, checks their links, and starts the thread.
pub fn start_transmitter(
    description: &Description,
    network: &Network,
    pacing: &PacingSpec,
    queue: u32,
    placement: &Placement,
) -> Result<Transmitter> {
    let is_checked = is_checked();
    let links = network.links(description)?;
    if !is_checked {
        log::warn!(
            "{UNCHECKED} is set, so the link is not checked, and packets may not be on time"
        );
    }

    let settings = pacing.wire_settings(checked_speed(pacing, &links)?);
    let mut outgoing = network.open_wire(description, queue, &settings)?;
    if is_checked {
        // A spare path that is down cannot be measured, and must not stop the other.
        let has_carrier = |link: &Link| Link::usable(&link.name).is_ok();
        for port in &mut outgoing.ports {
            if port.info().link.as_ref().is_some_and(has_carrier) {
                placement.run(|| check_link_rate(&mut **port, &settings, clock::tai))?;
            }
        }
    }
    Transmitter::start_wire(outgoing, settings, placement.clone())
}

fn is_checked() -> bool {
    std::env::var_os(UNCHECKED).is_none_or(|value| value != "1")
}

/// The speed at which the wire pacer would fill `links`, or why it cannot.
pub fn checked_speed(pacing: &PacingSpec, links: &[Link]) -> Result<LinkSpeed> {
    if is_checked() {
        links.iter().try_for_each(refuse_virtual)?;
    }
    speed_of(pacing, links)
}

fn refuse_virtual(link: &Link) -> Result<()> {
    if !link.is_virtual() {
        return Ok(());
    }
    refuse!(
        "`pacer = wire` counts bytes on a real link, and {} is {}, which has no wire to count; use \
         `pacer = software`",
        link.name,
        match &link.kind {
            Some(kind) => format!("a virtual interface ({kind})"),
            None => "loopback or a virtual NIC".to_owned(),
        }
    )
}

/// The speed that is stated, or else the one that all of `links` have.
pub fn speed_of(pacing: &PacingSpec, links: &[Link]) -> Result<LinkSpeed> {
    if let Some(speed) = pacing.link_speed {
        return Ok(speed);
    }

    let mut speeds: Vec<_> = links
        .iter()
        .filter_map(Link::megabits)
        .map(LinkSpeed)
        .collect();
    speeds.dedup();
    match speeds[..] {
        [speed] => Ok(speed),
        [first, second, ..] => refuse!(
            "`pacer = wire` needs both paths at one speed, and they run at {first} and {second}"
        ),
        [] => refuse!(
            "`pacer = wire` needs the link's speed, and this port cannot say; give it, as in \
             `link_speed = 25G`"
        ),
    }
}
