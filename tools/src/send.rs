//! `grainline send`: from a source to the network.

use crate::args::{
    self, DelayOptions, NetworkOptions, PacingOptions, PacketOptions, SourceOptions,
};
use crate::console::{self, RateMeter};
use crate::summary::Summary;
use crate::units::{bit_rate, count, duration, gigabits};
use grainline_io::Count;
use grainline_net::host::drop_privileges;
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_proto::pixel::Division;
use grainline_proto::stream::{Pacing, VideoPacking};
use grainline_proto::wire::sdp::{Lock, Matrix, Pace, Ptp};
use grainline_session::spec::{
    AudioEncodingName, Bounded, FlowSpec, MarkingSpec, OnFailure, PacketTime, SendFileSpec,
    SendSpec, TransportName, parse_address,
};
use grainline_session::{
    ClockState, PortPool, SendParts, SendReport, SendSession, SendStatus, Transmission,
};
use serde_json::json;
use std::net::SocketAddrV4;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// Where the video goes, unicast or multicast. Audio goes two ports above it, and ancillary
    /// data four. A second address is a second path (ST 2022-7)
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address, value_delimiter = ',')]
    #[arg(required = true, display_order = 1)]
    to: Vec<SocketAddrV4>,
    /// Send a flow for each essence (2110), or the whole SDI signal in one (2022-6)
    #[arg(long, default_value = "2110", display_order = 10)]
    #[arg(value_parser = args::word::<TransportName>(TransportName::WORDS))]
    transport: TransportName,
    /// Protect ST 2022-6 with ST 2022-5: a matrix of L columns and D rows, such as 10x10. The
    /// columns' FEC goes two ports above --to, and with +rows the rows' goes four above
    #[arg(long, value_name = "LxD[+rows]", display_order = 10)]
    fec: Option<Matrix>,
    /// Write the SDP here before the first packet. With --frames 0, do nothing else
    #[arg(long, value_name = "FILE", display_order = 10)]
    #[arg(value_parser = args::or_standard("/dev/stdout"))]
    sdp: Option<PathBuf>,
    /// Send nothing, and write the packets to a capture file, each at the time that it was due
    #[arg(long, value_name = "FILE", display_order = 10)]
    #[arg(value_parser = args::or_standard("/dev/stdout"))]
    pcap: Option<PathBuf>,
    /// The management socket of ptp4l [default: where linuxptp puts it]
    #[arg(long, value_name = "PATH", display_order = 10)]
    ptp_socket: Option<PathBuf>,
    /// Send the picture as four flows (RP 2110-23): 2si or square. --to takes four addresses, or
    /// one to count up from
    #[arg(long, value_name = "DIVISION", display_order = 10)]
    split: Option<Division>,
    #[command(flatten)]
    source: SourceOptions,
    #[command(flatten)]
    packets: PacketOptions,
    /// Send the audio as pcm (ST 2110-30) or aes3 (ST 2110-31) [default: as the source has it]
    #[arg(long, value_name = "ENCODING", value_parser = args::word::<AudioEncodingName>(AudioEncodingName::WORDS))]
    audio_encoding: Option<AudioEncodingName>,
    /// The audio in each packet: 1ms or 125us [default: 1ms for up to 8 channels at 48 kHz]
    #[arg(long, value_name = "TIME")]
    packet_time: Option<PacketTime>,
    /// What the audio channels are, in the groups of ST 2110-30, such as 51,ST
    #[arg(long, value_name = "GROUPS")]
    channel_order: Option<String>,
    /// Another address for the audio
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address, value_delimiter = ',')]
    audio_to: Vec<SocketAddrV4>,
    /// Another address for the ancillary data
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address, value_delimiter = ',')]
    anc_to: Vec<SocketAddrV4>,
    /// Send NMOS identity and timing as RTP header extensions, which some receivers cannot skip
    #[arg(long)]
    nmos_extensions: bool,
    /// Tag every packet. Naming a VLAN interface does the same
    #[arg(long, value_name = "ID", value_parser = args::bounded::<0, 4094>())]
    vlan: Option<Bounded<0, 4094>>,
    /// The class of service, such as 34 for AF41
    #[arg(long, value_name = "N", default_value = "0", value_parser = args::bounded::<0, 63>())]
    dscp: Option<Bounded<0, 63>>,
    /// The time to live, in hops
    #[arg(long, value_name = "N", default_value = "64", value_parser = args::bounded::<1, 255>())]
    ttl: Option<Bounded<1, 255>>,
    #[command(flatten)]
    pacing: PacingOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    delays: DelayOptions,
}

impl Options {
    fn spec(self) -> SendSpec {
        SendSpec {
            source: self.source.spec(),
            delays: self.delays.spec(),
            packets: self.packets.spec(),
            pacing: self.pacing.spec(),
            flows: FlowSpec {
                transport: self.transport,
                fec: self.fec,
                to: self.to,
                audio_to: self.audio_to,
                anc_to: self.anc_to,
                split: self.split,
                audio_encoding: self.audio_encoding,
                packet_time: self.packet_time,
                channel_order: self.channel_order,
                nmos_extensions: self.nmos_extensions,
            },
            routes: None,
            marking: MarkingSpec {
                vlan: self.vlan,
                dscp: self.dscp,
                ttl: self.ttl,
            },
            files: SendFileSpec {
                sdp: self.sdp,
                pcap: self.pcap,
                ptp_socket: self.ptp_socket,
            },
            network: self.network.spec(),
            on_failure: OnFailure::End,
        }
    }
}

pub fn run(options: Options, summary: &mut Summary) -> Result<()> {
    let spec = options.spec();
    for output in [&spec.files.sdp, &spec.files.pcap].into_iter().flatten() {
        if output == "/dev/stdout" {
            summary.yield_output()?;
        }
    }

    let mut session = SendSession::open(spec, &PortPool::exclusive(), SendParts::default())?;
    drop_privileges(false);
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

fn status_line(status: &SendStatus, meter: &mut RateMeter, since_shown: TimeSpan) -> String {
    let counters = status.counters;
    format!(
        "{} frames  {}  {} packets  {} dropped  {} frame periods skipped",
        count(counters.frames),
        meter.read(counters.bytes, status.elapsed, since_shown),
        count(counters.packets),
        count(status.packets_dropped.iter().sum()),
        count(counters.periods_skipped)
    )
}

fn summarise(report: &SendReport, summary: &mut Summary) {
    let Some(transmission) = &report.status.transmission else {
        return;
    };
    summary.signal(&transmission.signal);
    if transmission.ports.is_empty() {
        // Only the SDP was asked for.
        summarise_clock(&report.clock, summary);
        summary.keys(json!({"backend": "null", "zero_copy": false, "frames": 0, "packets": 0}));
        return;
    }

    summary.ports(&transmission.ports);
    summary.spread(&transmission.spread);
    summarise_packing(transmission, summary);
    summarise_clock(&report.clock, summary);
    summarise_traffic(&report.status, transmission.has_two_paths, summary);
    if let Some(sent) = &report.status.counters.sdi {
        crate::sdi::summarise_sent(sent, summary);
    }
    summarise_pacing(transmission, &report.status, summary);
    summary.source(report.source_dropped, &report.source_counts);
    summary.alarms(&report.status.alarms);
}

/// How the video is packed and paced.
pub fn summarise_packing(transmission: &Transmission, summary: &mut Summary) {
    let Some(VideoPacking {
        plan,
        schedule,
        level,
    }) = transmission.packing
    else {
        return;
    };
    let pacing = match transmission.pace {
        Some(pace) => format!("paced {} in batches of {}", pace.name(), schedule.batch),
        None => "unpaced".to_owned(),
    };
    let packets = count(plan.packets() as u64);
    let size = plan.largest_udp();

    summary.row(
        "packets",
        format!("{packets} a frame of up to {size} bytes, {pacing}, packed with {level}"),
    );
    summary.keys(json!({
        "pacing": transmission.pace.map_or("off", Pace::name),
        "largest_udp": size,
        "kernels": level.to_string(),
    }));
}

/// How well the declared type was kept, and what the pacer costs.
pub fn summarise_pacing(transmission: &Transmission, status: &SendStatus, summary: &mut Summary) {
    let method = transmission.timing_method();
    let on_time = status.counters.frames_on_time;
    summary.keys(json!({
        "pacer": if transmission.wire.is_some() { "wire" } else { "software" },
        "frames_on_time": method.map(|_| on_time),
        "frames_on_time_method": method,
    }));
    if let Some((pace, method)) = transmission.pace.zip(method) {
        let frames = count(status.counters.frames);
        summary.row(
            "on time",
            format!(
                "{} of {frames} frames were {}, {method}",
                count(on_time),
                pace.name()
            ),
        );
    }
    if transmission
        .packing
        .is_some_and(|packing| packing.schedule.pacing == Pacing::Burst)
    {
        summary.row("", "after a stall it sends bursts above CMAX, which a hardware receiver or a switch may drop".to_owned());
    }

    let Some(wire) = transmission.wire else {
        return;
    };
    summary.row("wire", format!(
        "{} Gb/s, queued {} ahead: it survives a stall that long, and delays a live source as much",
        f64::from(wire.megabits) / 1e3,
        duration(wire.depth)
    ));
    summary.row(
        "",
        format!(
            "{} fillers, {} underruns, {} clock steps",
            count(status.wire.fillers),
            count(status.wire.underruns),
            count(status.wire.clock_steps)
        ),
    );
    summary.keys(json!({"wire": {
        "link_megabits": wire.megabits,
        "depth_us": wire.depth.as_micros_f64(),
        "stall_survived_us": wire.depth.as_micros_f64(),
        "live_delay_us": wire.depth.as_micros_f64(),
        "fillers": status.wire.fillers,
        "underruns": status.wire.underruns,
        "clock_steps": status.wire.clock_steps,
    }}));
}

fn summarise_clock(clock: &ClockState, summary: &mut Summary) {
    let ptp = clock.ptp.as_ref().ok();
    let state = match ptp.map(|ptp| ptp.lock) {
        Some(Lock::Locked) => "locked",
        Some(Lock::Acquiring) => "acquiring",
        Some(Lock::Unverified) => "unverified",
        Some(Lock::Grandmaster) => "grandmaster",
        Some(Lock::Searching) | None => "free-running",
    };
    summary.row("clock", clock.to_string());
    summary.keys(json!({"clock": {
        "state": state,
        "grandmaster": ptp.and_then(Ptp::grandmaster),
        "domain": ptp.map(|ptp| ptp.domain),
        "offset_ns": ptp.filter(|ptp| ptp.lock != Lock::Searching).map(|ptp| ptp.offset),
        "tai_offset": clock.tai_offset.as_secs(),
    }}));
}

fn summarise_traffic(status: &SendStatus, has_two_paths: bool, summary: &mut Summary) {
    let SendStatus {
        counters,
        packets_dropped,
        elapsed,
        ..
    } = *status;
    summary.row(
        "sent",
        format!(
            "{} frames, {} packets in {}, {}",
            count(counters.frames),
            count(counters.packets),
            duration(elapsed),
            bit_rate(counters.bytes, elapsed)
        ),
    );
    if counters.worst_lateness > TimeSpan::ZERO {
        let lateness = duration(counters.worst_lateness);
        summary.row(
            "timing",
            format!("the latest packet left {lateness} after it was due"),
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

    if has_two_paths {
        let [first, second] = packets_dropped.map(count);
        summary.row(
            "paths",
            format!("{first} packets dropped on the first, {second} on the second"),
        );
        let paths = packets_dropped.map(|dropped| json!({"packets_dropped": dropped}));
        summary.keys(json!({"paths": paths}));
    }
    summary.counts(
        "trouble",
        &[
            Count::new("packets_dropped", packets_dropped.iter().sum()),
            Count::new("periods_skipped", counters.periods_skipped),
        ],
    );
}
