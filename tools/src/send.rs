//! `grainline send`: from a source to the network.

use crate::args::{self, NetworkOptions};
use crate::flows::{FlowOptions, PacketOptions};
use crate::sound::DelayOptions;
use crate::source::SourceOptions;
use crate::summary::{Summary, bit_rate, count, duration, gigabits};
use crate::{console, sink};
use grainline_engine::Result;
use grainline_engine::host::{Role, clock};
use grainline_engine::io::{Source, Synchronised, replace_file};
use grainline_engine::media::{Layout, Nanos, SECOND, Signal};
use grainline_engine::port::{CaptureOut, SendPort};
use grainline_engine::runtime::{Feed, FeedEnd, SendStatus, Sending};
use grainline_engine::stream::{Fit, Sender};
use grainline_engine::wire::sdp::{Description, Origin};
use grainline_engine::wire::udp::Mac;
use serde_json::json;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// Where the video goes, unicast or multicast. Audio goes two ports above it, and ancillary data four
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address, display_order = 1)]
    to: SocketAddrV4,
    /// Write the SDP here before the first packet. With --frames 0, do nothing else
    #[arg(long, value_name = "FILE", display_order = 10)]
    sdp: Option<PathBuf>,
    /// Send nothing, and write the packets to a capture file, each at the time that it was due
    #[arg(long, value_name = "FILE", display_order = 10)]
    pcap: Option<PathBuf>,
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
        self.flows.describe(signal, self.to, &self.packets)
    }

    fn open_port(&self, description: &Description) -> Result<Box<dyn SendPort>> {
        match &self.pcap {
            Some(path) => Ok(Box::new(CaptureOut::create(path, description)?)),
            None => self.network.network().open_sending(description),
        }
    }

    fn write_sdp(&self, description: &Description, (mac, address): (Mac, Ipv4Addr), changes: u64) -> Result<()> {
        let drop_frame = self.source.timecode.as_ref().is_some_and(|start| start.contains([';', '.']));
        let origin = Origin { address, mac, version: (clock::tai() / SECOND) as u64 + changes, drop_frame };
        self.sdp.as_ref().map_or(Ok(()), |path| replace_file(path, &description.write(&origin)))
    }
}

fn layout(signal: &Signal) -> Layout {
    signal.video.map_or(Layout::Pgroup, |video| video.1)
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let outputs: Vec<_> = [&options.sdp, &options.pcap].into_iter().filter_map(|path| path.as_deref()).collect();
    sink::check_distinct(&options.source.files(), &outputs)?;
    let delays = options.delays.delays(options.source.is_card())?;
    let mut source = options.source.open(None, delays.frames + delays.video_frames)?;
    if options.source.is_card() {
        source = Box::new(Synchronised::new(source, delays));
    }
    let description = options.describe(&source.signal())?;
    // Before any port is opened or file replaced.
    Sender::new(&description, layout(&source.signal()), Fit::default())?;
    if options.source.frames == Some(0) && options.pcap.is_none() {
        options.write_sdp(&description, options.network.network().origin(&description)?, 0)?;
        summary.signal(&source.signal());
        summary.keys(json!({"backend": "null", "zero_copy": false, "frames": 0, "packets": 0}));
        return Ok(());
    }
    let port = options.open_port(&description)?;
    console::catch_interrupts()?;
    stream(options, source, port, summary)
}

/// Sends until the source ends, starting afresh each time that its signal changes.
fn stream(
    options: &Options,
    mut source: Box<dyn Source>,
    mut port: Box<dyn SendPort>,
    summary: &mut Summary,
) -> Result<()> {
    let placement = options.network.placement(Role::Send)?;
    let (mut total, mut dropped, mut changes) = (SendStatus::default(), 0, 0);
    loop {
        let signal = source.signal();
        let description = options.describe(&signal)?;
        let sender = Sender::new(&description, layout(&signal), port.info().fit)?;
        Sending::check(&sender, port.as_ref())?;
        options.write_sdp(&description, port.info().source, changes)?;
        log::info!("sending {signal} to {}", options.to);
        let packets = describe_packets(&sender, &description);
        let left = options.source.frames.map(|limit| limit - total.counters.frames - total.counters.frames_dropped);
        let feed = Feed::start(source, left, Some(placement.clone()))?;
        let mut task = Sending::through(feed, sender, port, placement.clone())?;
        console::watch(&mut task, status_line);
        let report = task.wait();
        (total, dropped, port) = (total.followed_by(report.status), dropped + report.source.dropped, report.port);
        let error = match report.source.end {
            FeedEnd::Changed(changed) if report.error.is_none() && !console::interrupted() => {
                (source, changes) = (changed, changes + 1);
                continue;
            }
            FeedEnd::Failed(error) => Some(error),
            _ => report.error,
        };
        summary.signal(&signal);
        summary.port(port.info());
        packets(summary);
        summarise(&total, summary);
        summary.counts(
            "source",
            &[&[("source_frames_dropped", dropped + total.counters.frames_dropped)], &report.source.tally[..]].concat(),
        );
        return error.map_or(Ok(()), Err);
    }
}

fn status_line(now: SendStatus, before: Option<(SendStatus, Nanos)>) -> String {
    let (bytes, elapsed) = before.map_or((0, now.elapsed), |(before, elapsed)| (before.counters.bytes, elapsed));
    let counters = now.counters;
    format!(
        "{} frames  {}  {} packets  {} dropped  {} frame periods skipped",
        count(counters.frames),
        bit_rate(counters.bytes - bytes, elapsed),
        count(counters.packets),
        count(now.port_dropped),
        count(counters.periods_skipped)
    )
}

/// The summary's row on how the video is packed and paced, for use once the sender has gone to its thread.
pub fn describe_packets(sender: &Sender, description: &Description) -> impl Fn(&mut Summary) + use<> {
    let facts = sender.video().zip(description.video.as_ref().map(|flow| flow.essence.pace));
    move |summary| {
        let Some(((plan, schedule, level), pace)) = facts else { return };
        let name = pace.map_or("off", |pace| ["narrow", "linear", "wide"][pace as usize]);
        let pacing = pace.map_or("unpaced".to_owned(), |_| format!("paced {name} in batches of {}", schedule.batch));
        let (packets, size) = (count(plan.packets() as u64), plan.largest_udp());
        summary.row("packets", format!("{packets} a frame of up to {size} bytes, {pacing}, packed with {level}"));
        summary.keys(json!({"pacing": name, "largest_udp": size, "kernels": level.to_string()}));
    }
}

fn summarise(&SendStatus { counters, port_dropped, elapsed }: &SendStatus, summary: &mut Summary) {
    let (frames, packets) = (count(counters.frames), count(counters.packets));
    let speed = format!("in {}, {}", duration(elapsed), bit_rate(counters.bytes, elapsed));
    summary.row("sent", format!("{frames} frames, {packets} packets {speed}"));
    if counters.worst_lateness > 0 {
        summary.row("timing", format!("the latest packet left {} after it was due", duration(counters.worst_lateness)));
    }
    summary.keys(json!({
        "frames": counters.frames,
        "packets": counters.packets,
        "bytes": counters.bytes,
        "seconds": elapsed as f64 / 1e9,
        "gigabits_per_second": gigabits(counters.bytes, elapsed),
        "worst_lateness_us": counters.worst_lateness as f64 / 1e3,
    }));
    summary.counts("trouble", &[("packets_dropped", port_dropped), ("periods_skipped", counters.periods_skipped)]);
}
