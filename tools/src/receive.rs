//! `grainline receive`: from the network or a capture to sinks.

use crate::alignment;
use crate::args::{
    self, DelayOptions, EssenceOptions, FormatOptions, NetworkOptions, ProcessOptions, SinkOptions,
};
use crate::console::{self, RateMeter};
use crate::summary::Summary;
use crate::units::{bit_rate, count, duration, gigabits};
use grainline_io::Count;
use grainline_net::host::drop_privileges;
use grainline_net::port::PortDrops;
use grainline_proto::Result;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::pixel::Level;
use grainline_proto::stream::{ReceiveCounters, VideoUnpacking};
use grainline_session::spec::{
    Bounded, FecName, LimitSpec, MissingVideoName, OnFailure, ReceiveSpec, ReceptionSpec, Seconds,
    StreamSpec, parse_address,
};
use grainline_session::{
    PathStatus, PortPool, ReceiveParts, ReceiveReport, ReceiveSession, ReceiveStatus,
};
use serde_json::{Map, json};
use std::net::SocketAddrV4;
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(id = "stream", required = true, multiple = false, args = ["sdp", "listen"])]
pub struct Options {
    /// The sender's description of the stream. Repeat it if each flow has a file of its own. A
    /// change to a file is followed
    #[arg(long, value_name = "FILE", value_parser = args::or_standard("/dev/stdin"))]
    sdp: Vec<PathBuf>,
    /// Or the video's address. What --format and the rest leave open is found from the stream. A
    /// second address is a second path (ST 2022-7)
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address, value_delimiter = ',')]
    listen: Vec<SocketAddrV4>,
    /// How much later than another one of two paths, or one of four links, may be [default: 10]
    #[arg(long, value_name = "MS", value_parser = args::bounded::<1, 150>())]
    skew: Option<Bounded<1, 150>>,
    /// How long the earlier flows may be held for the latest. A flow that is later still is
    /// shifted [default: 200]
    #[arg(long, value_name = "MS", value_parser = args::bounded::<0, 2000>())]
    max_delay: Option<Bounded<0, 2000>>,
    /// What stands in for pictures that do not come: the last one, or black
    #[arg(long, default_value = "hold", ignore_case = true)]
    #[arg(value_parser = args::word::<MissingVideoName>(MissingVideoName::WORDS))]
    missing_video: MissingVideoName,
    /// Repair ST 2022-6 with any FEC (ST 2022-5) that comes two and four ports above it
    #[arg(long, default_value = "auto", ignore_case = true)]
    #[arg(value_parser = args::word::<FecName>(FecName::WORDS))]
    fec: FecName,
    /// Spin, and drive the card's queue from the packet thread, even on a core that is shared
    #[arg(long)]
    busy_poll: bool,
    /// The largest datagram that --listen expects, with its UDP header [default: 8960]
    #[arg(long, value_name = "BYTES")]
    max_udp: Option<usize>,
    /// Stop after this many frames
    #[arg(long, value_name = "N")]
    frames: Option<u64>,
    /// Stop after this long without a packet
    #[arg(long, value_name = "SECONDS")]
    idle: Option<Seconds>,
    /// Read the packets from a capture file
    #[arg(long, value_name = "FILE", value_parser = args::or_standard("/dev/stdin"))]
    pcap: Option<PathBuf>,
    /// Frames that may wait for a slow sink before it loses its oldest [default: 4 for UHD, more
    /// for smaller frames]
    #[arg(long, value_name = "FRAMES", value_parser = args::bounded::<1, 1000>())]
    queue: Option<Bounded<1, 1000>>,
    #[command(flatten)]
    video: FormatOptions,
    #[command(flatten)]
    essences: EssenceOptions,
    #[command(flatten)]
    processing: ProcessOptions,
    #[command(flatten)]
    sinks: SinkOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    delays: DelayOptions,
}

impl Options {
    fn spec(self) -> ReceiveSpec {
        ReceiveSpec {
            stream: if self.sdp.is_empty() {
                StreamSpec::Listen(self.listen)
            } else {
                StreamSpec::SdpFiles(self.sdp)
            },
            reception: ReceptionSpec {
                skew: self.skew,
                max_delay: self.max_delay,
                missing_video: self.missing_video,
                fec: self.fec,
                busy_poll: self.busy_poll,
                max_udp: self.max_udp,
                pcap: self.pcap,
                queue: self.queue,
            },
            limits: LimitSpec {
                frames: self.frames,
                idle: self.idle,
            },
            video: self.video.spec(),
            essences: self.essences.spec(),
            processing: self.processing.spec(),
            sinks: self.sinks.spec(),
            delays: self.delays.spec(),
            network: self.network.spec(),
            on_failure: OnFailure::End,
        }
    }
}

pub fn run(options: Options, summary: &mut Summary) -> Result<()> {
    let spec = options.spec();
    for _ in 0..spec.sinks.standard_outputs() {
        summary.yield_output()?;
    }

    let mut session = ReceiveSession::open(spec, &PortPool::exclusive(), ReceiveParts::default())?;
    drop_privileges(session.has_steering_rules());
    console::catch_interrupts()?;
    session.start()?;

    let mut meter = RateMeter::default();
    console::watch(&mut session, |session, since_shown| {
        status_line(&session.status(), &mut meter, since_shown)
    });

    let report = session.finish();
    summarise(&report, summary);
    report.error.map_or(Ok(()), Err)
}

/// The line that is shown while a stream is received. There is none while its format is unknown.
pub fn status_line(status: &ReceiveStatus, meter: &mut RateMeter, since_shown: TimeSpan) -> String {
    if status.signal.is_none() {
        return String::new();
    }
    let counters = &status.counters;
    format!(
        "{} frames  {}  {} packets lost  {} frames damaged  {} dropped{}",
        count(counters.frames),
        meter.read(
            counters.total(|flow| flow.bytes),
            status.elapsed,
            since_shown
        ),
        count(counters.total(|flow| flow.lost)),
        count(counters.frames_damaged),
        count(counters.frames_dropped + status.sink_dropped),
        if counters.mismatch.is_some() {
            "  WRONG FORMAT"
        } else {
            ""
        }
    )
}

fn summarise(report: &ReceiveReport, summary: &mut Summary) {
    let status = &report.status;
    let Some(signal) = &status.signal else {
        // The stream's format was never found.
        summary.ports(&status.ports);
        summarise_traffic(status, &report.drops, summary);
        return;
    };

    summary.signal(signal);
    summary.ports(&status.ports);
    summary.spread(&status.spread);
    if let Some(level) = summarise_unpacking(status, summary) {
        summary.keys(json!({"kernels": level.to_string()}));
    }
    summarise_traffic(status, &report.drops, summary);
    if let Some(sdi) = &status.counters.sdi {
        crate::sdi::summarise_received(signal, sdi, summary);
    }
    alignment::summarise(signal, &status.counters, summary);
    if let Some(paths) = &status.paths {
        summarise_paths(paths, summary);
    }
    if signal.ancillary {
        summarise_ancillary(&status.counters, summary);
    }
    summarise_identity(&status.counters, summary);

    if let Some(stages) = &report.stages {
        summary.copied(stages);
    }
    summary.sinks(&report.sinks);
    summary.alarms(&status.alarms);
}

/// Says how the video was unpacked, and returns the instructions that did it.
pub fn summarise_unpacking(status: &ReceiveStatus, summary: &mut Summary) -> Option<Level> {
    let VideoUnpacking { level, pages } = status.unpacking?;
    summary.row("frames", format!("unpacked with {level} into {pages}"));
    Some(level)
}

/// What arrived, and all that was lost or turned away.
pub fn summarise_traffic(status: &ReceiveStatus, drops: &PortDrops, summary: &mut Summary) {
    let ReceiveStatus {
        counters, elapsed, ..
    } = *status;
    let packets = counters.total(|flow| flow.packets);
    let bytes = counters.total(|flow| flow.bytes);
    let lost = counters.total(|flow| flow.lost);

    let speed = format!("in {}, {}", duration(elapsed), bit_rate(bytes, elapsed));
    summary.row(
        "received",
        format!(
            "{} frames, {} packets {speed}",
            count(counters.frames),
            count(packets)
        ),
    );
    summary.row(
        "loss",
        format!(
            "{} packets lost, {} frames damaged",
            count(lost),
            count(counters.frames_damaged)
        ),
    );
    summary.keys(json!({
        "frames": counters.frames,
        "frames_damaged": counters.frames_damaged,
        "packets": packets,
        "packets_lost": lost,
        "bytes": bytes,
        "seconds": elapsed.as_secs_f64(),
        "gigabits_per_second": gigabits(bytes, elapsed),
    }));

    let others = [
        Count::new(
            "frames_dropped",
            counters.frames_dropped + status.sink_dropped,
        ),
        Count::new("frames_skipped", counters.frames_skipped),
        Count::new(
            "packets_malformed",
            counters.total(|flow| flow.malformed) + drops.unreadable,
        ),
        Count::new("packets_duplicate", counters.total(|flow| flow.duplicate)),
        Count::new("packets_reordered", counters.total(|flow| flow.reordered)),
        Count::new("packets_late", counters.total(|flow| flow.late)),
        Count::new(
            "packets_foreign",
            counters.total(|flow| flow.foreign) + drops.filtered,
        ),
        Count::new("packets_rtcp", counters.total(|flow| flow.rtcp)),
        Count::new("port_overflows", drops.overflow),
        Count::new("port_out_of_buffers", drops.starved),
        Count::new("packets_on_wrong_queue", drops.wrong_queue),
        Count::new("hardware_timestamps", drops.hardware_stamps),
        Count::new("sender_restarts", counters.total(|flow| flow.restarts)),
    ];
    summary.counts("also", &others);
}

fn summarise_paths(paths: &[PathStatus; 2], summary: &mut Summary) {
    let mut objects = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        let state = if path.is_up { "up" } else { "down" };
        let mut text = format!(
            "{state}, {} packets, {} lost",
            count(path.packets),
            count(path.packets_lost)
        );
        if path.lag > TimeSpan::ZERO {
            text += &format!(", {} behind the other", duration(path.lag));
        }

        summary.row(&format!("path {}", index + 1), text);
        objects.push(json!({
            "state": state,
            "packets": path.packets,
            "packets_lost": path.packets_lost,
            "lag_us": path.lag.as_micros_f64(),
        }));
    }
    summary.keys(json!({"paths": objects}));
}

fn summarise_ancillary(counters: &ReceiveCounters, summary: &mut Summary) {
    let counts = [
        Count::new("anc_packets", counters.anc.packets),
        Count::new("anc_faulty", counters.anc.faulty),
        Count::new("anc_dropped", counters.anc.dropped),
        Count::new("anc_shifted", counters.anc.shifted),
        Count::new("anc_skipped", counters.anc.skipped),
    ];
    summary.counts("ancillary", &counts);
}

/// What the stream said of its latest frame: its timecode, and its NMOS header extensions.
fn summarise_identity(counters: &ReceiveCounters, summary: &mut Summary) {
    if let Some(timecode) = counters.timecode {
        summary.row("timecode", timecode.to_string());
        summary.keys(json!({"timecode": timecode.to_string()}));
    }

    let identity = &counters.identity;
    let items = [
        ("flow_id", identity.flow.map(|id| id.to_string())),
        ("source_id", identity.source.map(|id| id.to_string())),
        ("origin_timestamp", identity.origin.map(nmos_time)),
        ("sync_timestamp", identity.sync.map(nmos_time)),
        (
            "duration",
            identity.duration.map(|duration| duration.to_string()),
        ),
    ];
    let mut object = Map::new();
    for (key, value) in items {
        let Some(value) = value else { continue };
        let label = if object.is_empty() { "NMOS" } else { "" };
        summary.row(label, format!("{} {value}", key.replace('_', " ")));
        object.insert(key.to_owned(), value.into());
    }
    if !object.is_empty() {
        summary.keys(json!({"nmos": object}));
    }
}

/// Seconds and nanoseconds, as NMOS writes a time.
fn nmos_time(time: TaiTime) -> String {
    let since_epoch = time.since_epoch();
    let fraction = since_epoch - TimeSpan::from_secs(since_epoch.as_secs());
    format!("{}:{:09}", since_epoch.as_secs(), fraction.as_nanos())
}
