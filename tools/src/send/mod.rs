//! `grainline send`: from a source to the network.

mod quad;

use crate::announce::Announcer;
use crate::args::{self, NetworkOptions};
use crate::flows::{FlowOptions, PacketOptions};
use crate::sound::DelayOptions;
use crate::source::SourceOptions;
use crate::summary::{Summary, addresses, bit_rate, count, duration, gigabits};
use crate::{console, sink};
use grainline_io::{Source, Synchronised};
use grainline_net::host::{Placement, Role, drop_privileges, unprivileged};
use grainline_net::port::{CaptureOut, Network, Outgoing};
use grainline_net::runtime::{Feed, FeedEnd, SendStatus, Transmitter};
use grainline_proto::media::{Layout, Signal, TimeSpan};
use grainline_proto::pixel::Division;
use grainline_proto::stream::{Fit, Plan, Sender};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Description, Origin, Pace};
use grainline_proto::wire::udp::HostAddress;
use grainline_proto::{Result, refuse};
use serde_json::json;
use std::net::SocketAddrV4;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// Where the video goes, unicast or multicast. Audio goes two ports above it, and ancillary data four. A second
    /// address is a second path (ST 2022-7)
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address, value_delimiter = ',', required = true, display_order = 1)]
    to: Vec<SocketAddrV4>,
    /// Write the SDP here before the first packet. With --frames 0, do nothing else
    #[arg(long, value_name = "FILE", display_order = 10, value_parser = args::or_standard("/dev/stdout"))]
    sdp: Option<PathBuf>,
    /// Send nothing, and write the packets to a capture file, each at the time that it was due
    #[arg(long, value_name = "FILE", display_order = 10, value_parser = args::or_standard("/dev/stdout"))]
    pcap: Option<PathBuf>,
    /// The management socket of ptp4l [default: where linuxptp puts it]
    #[arg(long, value_name = "PATH", display_order = 10)]
    ptp_socket: Option<PathBuf>,
    /// Send the picture as four flows (RP 2110-23): 2si or square. --to takes four addresses, or one to count up from
    #[arg(long, value_name = "DIVISION", display_order = 10)]
    split: Option<Division>,
    #[command(flatten)]
    source: SourceOptions,
    #[command(flatten)]
    packets: PacketOptions,
    #[command(flatten)]
    flows: FlowOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    delays: DelayOptions,
}

impl Options {
    fn describe(&self, signal: &Signal) -> Result<Description> {
        self.flows
            .describe(signal, &self.network.for_each_path(&self.to), &self.packets)
    }

    fn network(&self) -> Network {
        Network {
            marking: self.flows.marking(),
            ..self.network.network()
        }
    }

    fn open_ports(&self, description: &Description) -> Result<Outgoing> {
        match &self.pcap {
            Some(path) => Ok(Outgoing::new(vec![Box::new(CaptureOut::create(
                path,
                self.flows.marking(),
            )?)])),
            None => self.network().open_sending(description, 0),
        }
    }

    fn announcer(&self, sources: Vec<HostAddress>) -> Announcer<'_> {
        let drop_frame = self
            .source
            .timecode
            .as_ref()
            .is_some_and(|start| start.contains([';', '.']));
        let origin = Origin {
            sources,
            version: 0,
            ttl: self.flows.marking().ttl,
            drop_frame,
            ptp: None,
        };
        Announcer::new(self.sdp.as_deref(), self.ptp_socket.as_deref(), origin)
    }
}

fn layout(signal: &Signal) -> Layout {
    signal.layout()
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let outputs: Vec<_> = [&options.sdp, &options.pcap]
        .into_iter()
        .filter_map(|path| path.as_deref())
        .collect();
    sink::check_distinct(&options.source.files(), &outputs)?;
    outputs
        .iter()
        .filter(|path| **path == "/dev/stdout")
        .try_for_each(|_| summary.yield_output())?;
    if options.to.len() == 2
        && options.to[0] == options.to[1]
        && options.network().interfaces.len() < 2
    {
        refuse!(
            "both paths go to {} on one interface; give the second another address or another --iface",
            options.to[0]
        );
    }
    let (delays, placement) = (
        options.delays.delays(options.source.is_live())?,
        options.network.placement(Role::Send)?,
    );
    // Before any picture is allocated for it.
    if let Some(format) = options
        .source
        .format
        .format
        .filter(|_| !options.source.is_live())
    {
        Plan::check_rate(&options.packets.video(
            options.source.format.applied_to(format, None)?,
            STANDARD_UDP,
        ))?;
    }
    let mut source = unprivileged(|| {
        options
            .source
            .open(None, delays.frames + delays.video_frames)
    })?;
    if options.source.is_live() {
        source = Box::new(Synchronised::new(source, delays));
    }
    if let Some(division) = options.split {
        return quad::run(options, source, division, &placement, summary);
    }
    let description = options.describe(&source.signal())?;
    // Before any port is opened or file replaced.
    Sender::new(&description, layout(&source.signal()), Fit::default())?;
    if options.source.frames == Some(0) && options.pcap.is_none() {
        let mut announcer = options.announcer(options.network().origins(&description)?);
        summary.signal(&source.signal());
        announcer.summarise(summary);
        summary.keys(json!({"backend": "null", "zero_copy": false, "frames": 0, "packets": 0}));
        return announcer.announce(&|origin| description.write(origin));
    }
    let transmitter = Transmitter::start(options.open_ports(&description)?, placement.clone())?;
    drop_privileges(false);
    console::catch_interrupts()?;
    stream(options, source, &transmitter, &placement, summary)
}

/// Sends until the source ends, starting afresh each time that its signal changes.
fn stream(
    options: &Options,
    mut source: Box<dyn Source>,
    transmitter: &Transmitter,
    placement: &Placement,
    summary: &mut Summary,
) -> Result<()> {
    let mut announcer =
        options.announcer(transmitter.ports().iter().map(|port| port.source).collect());
    let (mut total, mut dropped) = (SendStatus::default(), 0);
    log::info!("the clock is {}", announcer.describe());
    loop {
        let signal = source.signal();
        let description = options.describe(&signal)?;
        let sender = Sender::new(&description, layout(&signal), transmitter.fit())?;
        let (mut router, packets) = (
            transmitter.route(&sender, &description, options.flows.marking())?,
            describe_packets(&sender, &description),
        );
        announcer.announce(&|origin| description.write(origin))?;
        log::info!("sending {signal} to {}", addresses(&description));
        let left = options
            .source
            .frames
            .map(|limit| limit - total.counters.frames - total.counters.frames_dropped);
        let mut task = transmitter.add(
            Feed::start(source, left, Some(placement.clone()))?,
            sender,
            &router,
        )?;
        console::watch_until(&mut task, status_line, |_| {
            announcer.follow_clock(&|origin| description.write(origin));
            router.follow();
            false
        });
        let report = task.wait();
        (total, dropped) = (
            total.followed_by(report.status),
            dropped + report.source.dropped,
        );
        let error = match report.source.end {
            FeedEnd::Changed(changed) if report.error.is_none() && !console::interrupted() => {
                source = changed;
                continue;
            }
            FeedEnd::Failed(error) => Some(error),
            _ => report.error,
        };
        summary.signal(&signal);
        summary.ports(transmitter.ports());
        packets(summary);
        announcer.summarise(summary);
        summarise(&total, description.skew() > TimeSpan::ZERO, summary);
        let dropped = [(
            "source_frames_dropped",
            dropped + total.counters.frames_dropped,
        )];
        summary.counts(
            "source",
            &[&dropped, &crate::summary::pairs(&report.source.tally)[..]].concat(),
        );
        return error.map_or(Ok(()), Err);
    }
}

fn status_line(now: SendStatus, before: Option<(SendStatus, TimeSpan)>) -> String {
    let (bytes, elapsed) = before.map_or((0, now.elapsed), |(before, elapsed)| {
        (before.counters.bytes, elapsed)
    });
    let counters = now.counters;
    format!(
        "{} frames  {}  {} packets  {} dropped  {} frame periods skipped",
        count(counters.frames),
        bit_rate(counters.bytes - bytes, elapsed),
        count(counters.packets),
        count(now.port_dropped.iter().sum()),
        count(counters.periods_skipped)
    )
}

/// The summary's row on how the video is packed and paced, for use once the sender has gone to its thread.
pub fn describe_packets(
    sender: &Sender,
    description: &Description,
) -> impl Fn(&mut Summary) + use<> {
    let facts = sender
        .video()
        .zip(description.video.as_ref().map(|flow| flow.essence.pace));
    move |summary| {
        let Some((
            grainline_proto::stream::VideoPacking {
                plan,
                schedule,
                level,
            },
            pace,
        )) = facts
        else {
            return;
        };
        let name = pace.map_or("off", Pace::name);
        let pacing = pace.map_or("unpaced".to_owned(), |_| {
            format!("paced {name} in batches of {}", schedule.batch)
        });
        let (packets, size) = (count(plan.packets() as u64), plan.largest_udp());
        summary.row(
            "packets",
            format!("{packets} a frame of up to {size} bytes, {pacing}, packed with {level}"),
        );
        summary.keys(json!({"pacing": name, "largest_udp": size, "kernels": level.to_string()}));
    }
}

fn summarise(
    &SendStatus {
        counters,
        port_dropped,
        elapsed,
    }: &SendStatus,
    two_paths: bool,
    summary: &mut Summary,
) {
    let (frames, packets) = (count(counters.frames), count(counters.packets));
    let speed = format!(
        "in {}, {}",
        duration(elapsed),
        bit_rate(counters.bytes, elapsed)
    );
    summary.row(
        "sent",
        format!("{frames} frames, {packets} packets {speed}"),
    );
    if counters.worst_lateness > TimeSpan::ZERO {
        summary.row(
            "timing",
            format!(
                "the latest packet left {} after it was due",
                duration(counters.worst_lateness)
            ),
        );
    }
    summary.keys(json!({
        "frames": counters.frames,
        "packets": counters.packets,
        "bytes": counters.bytes,
        "seconds": elapsed.as_secs_f64(),
        "gigabits_per_second": gigabits(counters.bytes, elapsed),
        "worst_lateness_us": counters.worst_lateness.as_micros_f64(),
    }));
    if two_paths {
        summary.row(
            "paths",
            format!(
                "{} packets dropped on the first, {} on the second",
                count(port_dropped[0]),
                count(port_dropped[1])
            ),
        );
        summary.keys(
            json!({"paths": port_dropped.map(|dropped| json!({"packets_dropped": dropped}))}),
        );
    }
    summary.counts(
        "trouble",
        &[
            ("packets_dropped", port_dropped.iter().sum()),
            ("periods_skipped", counters.periods_skipped),
        ],
    );
}
