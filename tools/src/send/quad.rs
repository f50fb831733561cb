//! Sending one picture as four flows.

use super::{Options, describe_packets, layout, status_line, summarise};
use crate::console;
use crate::summary::{Summary, addresses};
use grainline_io::Source;
use grainline_io::process::SplitLink;
use grainline_net::host::{Placement, drop_privileges};
use grainline_net::runtime::{Feed, FeedEnd, SendStatus, Transmitter};
use grainline_proto::pixel::Division;
use grainline_proto::stream::Sender;
use grainline_proto::wire::sdp::{Description, Origin};
use grainline_proto::{Error, Result, refuse};
use serde_json::json;
use std::net::SocketAddrV4;

/// From one address: the next three groups, or for unicast every tenth port.
fn destinations(named: &[SocketAddrV4]) -> Result<Vec<SocketAddrV4>> {
    let after = |first: SocketAddrV4, step: u16| match first.ip().is_multicast() {
        true => Some(SocketAddrV4::new(
            (first.ip().to_bits() + u32::from(step)).into(),
            first.port(),
        ))
        .filter(|next| next.ip().is_multicast()),
        false => Some(SocketAddrV4::new(
            *first.ip(),
            first.port().checked_add(10 * step)?,
        )),
    };
    match *named {
        [first] => (0..4)
            .map(|step| {
                after(first, step).ok_or_else(|| {
                    Error::input(format!("{first} leaves no room for three more above it"))
                })
            })
            .collect(),
        [a, b, c, d] if (1..4).all(|index| !named[..index].contains(&named[index])) => {
            Ok(vec![a, b, c, d])
        }
        _ => refuse!("--split takes one address, or four that differ, and has no second path"),
    }
}

pub fn run(
    options: &Options,
    source: Box<dyn Source>,
    division: Division,
    placement: &Placement,
    summary: &mut Summary,
) -> Result<()> {
    let (signal, links) = (
        source.signal(),
        SplitLink::all(source, division, options.source.frames)?,
    );
    let describe = |(link, to): (&SplitLink, SocketAddrV4)| {
        options
            .flows
            .describe(&link.signal(), &[to], &options.packets)
    };
    let descriptions = links
        .iter()
        .zip(destinations(&options.to)?)
        .map(describe)
        .collect::<Result<Vec<_>>>()?;
    let write = |origin: &Origin| Description::write_quad(&descriptions, division, origin);
    summary.signal(&signal);
    if options.source.frames == Some(0) && options.pcap.is_none() {
        summary.keys(json!({"backend": "null", "zero_copy": false, "frames": 0, "packets": 0}));
        return options
            .announcer(options.network().origins(&descriptions[0])?)
            .announce(&write);
    }
    let transmitter = Transmitter::start(options.open_ports(&descriptions[0])?, placement.clone())?;
    drop_privileges(false);
    console::catch_interrupts()?;
    summary.ports(transmitter.ports());
    let mut announcer =
        options.announcer(transmitter.ports().iter().map(|port| port.source).collect());
    let senders = descriptions
        .iter()
        .map(|link| Sender::new(link, layout(&signal), transmitter.fit()))
        .collect::<Result<Vec<_>>>()?;
    let mut routers = senders
        .iter()
        .zip(&descriptions)
        .map(|(sender, link)| transmitter.route(sender, link, options.flows.marking()))
        .collect::<Result<Vec<_>>>()?;
    describe_packets(&senders[0], &descriptions[0])(summary);
    announcer.announce(&write)?;
    log::info!(
        "sending {signal} to {}",
        descriptions
            .iter()
            .map(addresses)
            .collect::<Vec<_>>()
            .join(", ")
    );
    let start = |((link, sender), router)| {
        transmitter.add(
            Feed::start(Box::new(link), None, Some(placement.clone()))?,
            sender,
            router,
        )
    };
    let mut tasks = links
        .into_iter()
        .zip(senders)
        .zip(&routers)
        .map(start)
        .collect::<Result<Vec<_>>>()?;
    console::watch_until(&mut tasks[0], status_line, |_| {
        announcer.follow_clock(&write);
        routers.iter_mut().for_each(|router| router.follow());
        false
    });
    // The others end once the first has.
    let reports: Vec<_> = tasks.into_iter().map(|task| task.wait()).collect();
    let mut total = reports
        .iter()
        .map(|report| report.status)
        .fold(SendStatus::default(), SendStatus::followed_by);
    (total.elapsed, total.counters.frames) =
        (reports[0].status.elapsed, reports[0].status.counters.frames);
    announcer.summarise(summary);
    summarise(&total, false, summary);
    summary.counts(
        "source",
        &[
            &[(
                "source_frames_dropped",
                reports[0].source.dropped + reports[0].status.counters.frames_dropped,
            )],
            &crate::summary::pairs(&reports[0].source.tally)[..],
        ]
        .concat(),
    );
    let error = |report: grainline_net::runtime::SendReport| {
        if let FeedEnd::Failed(error) = report.source.end {
            Some(error)
        } else {
            report.error
        }
    };
    reports.into_iter().find_map(error).map_or(Ok(()), Err)
}
