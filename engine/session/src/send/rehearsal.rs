//! What a sender would refuse on this machine, found with no port opened.

use super::flows::Flows;
use super::session::check;
use crate::spec::{PacerName, SendSpec};
use crate::wire::checked_speed;
use grainline_proto::Result;
use grainline_proto::media::Signal;
use grainline_proto::stream::{Fit, Plan};

/// Refuses a sender whose routes, backend, pacer or packets do not suit its interfaces. The size
/// of its packets is known only with its `signal`.
pub fn rehearse_sender(spec: &SendSpec, signal: Option<&Signal>) -> Result<()> {
    check(spec)?;
    if spec.files.pcap.is_some() {
        return Ok(());
    }

    let mut addresses = spec.network.for_each_path(&spec.flows.to);
    if spec.flows.split.is_some() {
        addresses.truncate(1);
    }
    let destinations: Vec<_> = addresses.iter().map(|address| *address.ip()).collect();
    let network = spec.network();
    let routes = network.usable_routes(&destinations)?;
    let links: Vec<_> = routes.iter().map(|route| route.link.clone()).collect();

    if spec.pacing.pacer == PacerName::Wire {
        for route in &routes {
            network.check_wire_route(route)?;
        }
        checked_speed(&spec.pacing, &links)?;
    }

    if let Some(signal) = signal
        && let Some(video) = &Flows::of(spec, signal)?.links[0].video
    {
        let plan = Plan::new(&video.essence, spec.flows.nmos_extensions, Fit::default())?;
        for link in &links {
            link.check_mtu(plan.largest_udp())?;
        }
    }
    Ok(())
}
