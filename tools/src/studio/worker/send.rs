//! One sender: from its channel's bus to the network.

use super::{Ports, Post};
use grainline_io::bus::{BusReader, Channel};
use grainline_io::{Source, Synchronised};
use grainline_net::alarm::Alarms;
use grainline_net::runtime::{Feed, FeedEnd, SendStatus};
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::{Delays, Sender};
use grainline_proto::{Error, Result};

pub fn run(mut post: Post, ports: &Ports) {
    let mut total = SendStatus::default();
    while !post.closed {
        post.status.on = post.duty.flows.iter().any(Option::is_some);
        if !post.status.on {
            (post.status.error, _) = (None, post.wait(20));
        } else if let Err(error) = send(&mut post, ports, &mut total) {
            post.rest(&error);
        }
    }
}

/// Returns when the duty or the signal changes.
fn send(post: &mut Post, ports: &Ports, total: &mut SendStatus) -> Result<()> {
    let mut changed = false;
    let opened = BusReader::open(Channel::named(&post.duty.bus)?, Alarms::default(), |_| {
        changed = post.wait(0);
        !changed
    });
    if changed {
        return Ok(());
    }
    let (source, interfaces) = (
        Synchronised::new(Box::new(opened?), Delays::default()),
        post.duty.interfaces.clone(),
    );
    let (signal, description) = (source.signal(), post.duty.to_send(&source.signal()));
    description.validate()?;
    description.first_paths().map_err(|_| {
        Error::input(format!(
            "the channel has only {signal}, of which nothing is to be sent"
        ))
    })?;
    let (transmitter, placement) = ports.transmitter(&description, &interfaces)?;
    let sender = Sender::at_rate(
        &description,
        signal.rate,
        signal.layout(),
        transmitter.fit(),
    )?;
    let mut router = transmitter.route(&sender, &description, ports.marking())?;
    let mut task = transmitter.add(
        Feed::start(Box::new(source), None, Some(placement))?,
        sender,
        &router,
    )?;
    (post.status.error, post.status.port) = (None, Some(transmitter.ports()[0].to_string()));
    let mut before = [0; 2];
    while !task.is_finished() && !post.wait(10) {
        let (
            SendStatus {
                counters,
                port_dropped,
                ..
            },
            status,
        ) = (total.followed_by(task.status()), &mut post.status);
        (status.frames, status.packets, status.bytes) =
            (counters.frames, counters.packets, counters.bytes);
        (status.packets_lost, status.frames_dropped) =
            (port_dropped.iter().sum(), counters.frames_dropped);
        // Judged at each report: a path is up while it drops nothing.
        if post.reported == status.bytes || status.paths.is_none() {
            status.paths = (description.skew() > TimeSpan::ZERO).then(|| {
                [0, 1].map(|path| (port_dropped[path] == before[path], port_dropped[path]))
            });
            before = port_dropped;
        }
        router.follow();
    }
    task.stop();
    let report = task.wait();
    *total = total.followed_by(report.status);
    report.error.iter().for_each(|_| ports.forget(&interfaces));
    if let FeedEnd::Failed(error) = report.source.end {
        Err(error)
    } else {
        report.error.map_or(Ok(()), Err)
    }
}
