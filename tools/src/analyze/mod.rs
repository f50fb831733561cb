//! `grainline analyze`: the flows in a capture or on an interface, and how well they keep to ST 2110.

mod describe;
mod essences;

use crate::args;
use crate::console::{self, StatusLine};
use crate::sink::{check_distinct, check_writable};
use crate::summary::{Summary, count};
use clap::ValueEnum;
use grainline_io::read_text;
use grainline_net::host::{Link, clock, drop_privileges};
use grainline_net::port::{CaptureIn, Polled, ReceivePort, Tap};
use grainline_proto::measure::{Analyser, CaptureClock, Content};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{self, Description, Review};
use grainline_proto::{Result, refuse};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, ValueEnum)]
enum ClockName {
    Auto,
    Ptp,
    Free,
}

#[derive(Clone, Copy, ValueEnum)]
enum Required {
    Narrow,
    Linear,
    Wide,
}

#[derive(clap::Args)]
pub struct Options {
    /// A pcap or pcapng file, gzipped or not, or - for standard input
    #[arg(required_unless_present = "iface", conflicts_with = "iface", value_parser = args::or_standard("/dev/stdin"))]
    capture: Option<PathBuf>,
    /// Watch this interface instead
    #[arg(long, value_name = "NAME")]
    iface: Option<String>,
    /// For how long
    #[arg(long, value_name = "N", default_value = "10", value_parser = args::seconds, conflicts_with = "capture")]
    seconds: TimeSpan,
    /// Multicast groups to join meanwhile, besides those of the SDPs
    #[arg(long, value_name = "GROUP", value_delimiter = ',', requires = "iface")]
    join: Vec<Ipv4Addr>,
    /// What some of the flows are said to be. It settles colours, sampling and TROFF, and may be repeated
    #[arg(long, value_name = "FILE")]
    sdp: Vec<PathBuf>,
    /// Write a report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Whether the times of arrival are PTP time. auto finds that from each flow's timestamps
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    clock: ClockName,
    /// Exit with 3 if any packet is lost, there is no video, or some is not at least this well paced
    #[arg(long, value_enum, value_name = "PACING", ignore_case = true)]
    require: Option<Required>,
}

/// What was read, apart from the flows.
struct Input {
    name: String,
    packets: u64,
    /// Packets that the kernel had no room to show us.
    unseen: u64,
}

fn read_sdp(path: &Path) -> Result<Vec<Description>> {
    let review = Review::of(&read_text(path, sdp::MAX_BYTES)?)
        .map_err(|error| error.within(path.display()))?;
    Ok(review
        .streams
        .into_iter()
        .filter_map(|stream| stream.description.ok())
        .collect())
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let inputs: Vec<_> = options
        .capture
        .iter()
        .chain(&options.sdp)
        .map(PathBuf::as_path)
        .collect();
    check_distinct(&inputs, options.html.as_deref().as_slice())?;
    check_writable(options.html.as_deref().as_slice())?;
    let mut analyser = Analyser::default();
    analyser.described = options
        .sdp
        .iter()
        .map(|path| read_sdp(path))
        .collect::<Result<Vec<_>>>()?
        .concat();
    analyser.clock =
        [None, Some(CaptureClock::Ptp), Some(CaptureClock::Free)][options.clock as usize];
    analyser.pictures = options.html.is_some();
    let input = match (&options.capture, &options.iface) {
        (Some(path), _) => read_file(path, &mut analyser)?,
        (_, Some(name)) => watch(name, options, &mut analyser)?,
        _ => refuse!("give a capture file, or --iface"),
    };
    analyser.finish();
    for path in analyser
        .described
        .iter()
        .flat_map(Description::transports)
        .flat_map(|(_, transport)| &transport.paths)
    {
        if analyser
            .flows
            .iter()
            .all(|flow| flow.destination != path.destination)
        {
            log::warn!(
                "the SDP names {}, and no packet went there",
                path.destination
            );
        }
    }
    let report = describe::report(&analyser, &input, summary)?;
    summary.missed_limit = options.require.is_some_and(|least| {
        let videos = analyser.flows.iter().filter_map(|flow| {
            if let Content::Video(video) = &flow.content {
                Some(video)
            } else {
                None
            }
        });
        let worst = videos
            .map(|video| {
                video
                    .verdict()
                    .pace
                    .map_or(usize::MAX, |pace| pace as usize)
            })
            .max();
        worst.is_none_or(|worst| worst > least as usize)
            || analyser.flows.iter().any(|flow| flow.count().lost > 0)
    });
    summary.text(report.text());
    options
        .html
        .as_ref()
        .map_or(Ok(()), |path| report.write_page(path))
}

fn read_file(path: &Path, analyser: &mut Analyser) -> Result<Input> {
    drop_privileges(false);
    let (mut capture, mut status) = (CaptureIn::open_ahead(path)?, StatusLine::default());
    console::catch_interrupts()?;
    let mut name = path.display().to_string();
    while capture.poll(&mut |datagram, time| analyser.packet(datagram, time))? != Polled::End {
        if capture.packets().is_multiple_of(8192) {
            let share = || {
                capture
                    .progress()
                    .map_or(String::new(), |share| format!("{:.0}%  ", 100.0 * share))
            };
            status.show(|_| {
                format!(
                    "{}{} packets  {} flows",
                    share(),
                    count(capture.packets()),
                    analyser.flows.len()
                )
            });
            if console::interrupted() {
                name = format!("the start of {name}");
                break;
            }
        }
    }
    Ok(Input {
        name,
        packets: capture.packets(),
        unseen: 0,
    })
}

fn watch(name: &str, options: &Options, analyser: &mut Analyser) -> Result<Input> {
    let described = analyser
        .described
        .iter()
        .flat_map(Description::transports)
        .flat_map(|(_, transport)| &transport.paths);
    let mut groups: Vec<_> = described
        .map(|path| *path.destination.ip())
        .chain(options.join.iter().copied())
        .collect();
    groups.sort();
    groups.dedup();
    let (mut tap, mut status) = (
        Tap::open(&Link::usable(name)?, &groups)?,
        StatusLine::default(),
    );
    drop_privileges(false);
    console::catch_interrupts()?;
    log::info!("listening on {name}");
    let (end, mut packets) = (clock::steady() + options.seconds, 0);
    let mut going = true;
    // What had come by the end is read, and nothing later.
    while going {
        let ending = (clock::steady() >= end || console::interrupted()).then(clock::tai);
        loop {
            let mut later = false;
            let polled = tap.poll(&mut |datagram, time| {
                analyser.packet(datagram, time);
                later = ending.is_some_and(|ending| time > ending);
            })?;
            packets += u64::from(polled == Polled::Packets);
            if polled == Polled::Idle || later || (ending.is_none() && packets.is_multiple_of(4096))
            {
                break;
            }
        }
        status.show(|_| format!("{} packets  {} flows", count(packets), analyser.flows.len()));
        going = ending.is_none();
        clock::sleep(TimeSpan::from_micros(200));
    }
    if analyser.flows.is_empty() {
        log::info!(
            "a flow that AF_XDP sends or receives here is not seen; watch another port, or use --backend udp there"
        );
    }
    let packets = packets.max(analyser.flows.iter().map(|flow| flow.count().packets).sum());
    Ok(Input {
        name: name.to_owned(),
        packets,
        unseen: tap.drops().overflow,
    })
}
