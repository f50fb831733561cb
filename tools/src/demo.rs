//! `grainline demo`: a sender and a receiver in one process, on a network of their own, with every frame verified.

use crate::args::{self, BackendName, FormatOptions};
use crate::flows::PacketOptions;
use crate::send::describe_packets;
use crate::summary::{Summary, count, duration};
use crate::{console, reception};
use grainline_io::{Generator, Pattern, Verifier};
use grainline_net::host::{self, End, HugepageLoan, Placement, Role, Route, VethPair, clock};
use grainline_net::memory;
use grainline_net::port::{
    Backend, BackendChoice, Incoming, Network, Outgoing, Subscription, UdpIn, UdpOut,
};
use grainline_net::runtime::{
    Fanout, Feed, Limits, Listener, ReceiveReport, SendReport, Transmitter,
};
use grainline_proto::media::{Layout, Signal, TimeSpan, VideoFormat};
use grainline_proto::stream::{Distribution, Probe, Receiver, Sender};
use grainline_proto::wire::sdp::{Description, Flow, Transport, Video};
use grainline_proto::wire::{EXTENDED_UDP, STANDARD_UDP, udp::Marking};
use grainline_proto::{Result, refuse};
use serde_json::json;
use std::net::{Ipv4Addr, SocketAddrV4};

const JUMBO_MTU: u32 = 9000;
const PORT: u16 = 5004;

#[derive(clap::Args)]
pub struct Options {
    /// How much video to send
    #[arg(long, value_name = "N", default_value = "10", value_parser = args::seconds)]
    seconds: TimeSpan,
    /// The port at both ends of the veth pair
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    backend: BackendName,
    #[command(flatten)]
    format: FormatOptions,
    #[command(flatten)]
    packets: PacketOptions,
}

/// Both ends, open, and what joins them.
struct Rig {
    description: Description,
    sending: Outgoing,
    receiving: Subscription,
    pair: Option<VethPair>,
}

fn describe(essence: Video, to: Ipv4Addr, port: u16) -> Description {
    Description {
        video: Some(Flow {
            transport: Transport::to(SocketAddrV4::new(to, port)),
            essence,
        }),
        ..Description::default()
    }
}

impl Rig {
    fn open(options: &Options, format: VideoFormat) -> Result<Self> {
        let choice = options.backend.into();
        if choice == BackendChoice::Null {
            refuse!(
                "the demo verifies what arrives, and the null port sends nothing; use --backend auto, xdp or udp"
            );
        }
        match VethPair::new(JUMBO_MTU) {
            Ok(pair) => Self::on_veth(options, format, choice, pair),
            Err(error) if choice == BackendChoice::Xdp => Err(error),
            Err(error) => {
                let cause = if host::is_privileged() {
                    error.to_string()
                } else {
                    "this is not root; for that, run it with sudo".to_owned()
                };
                log::info!("using UDP on loopback, not AF_XDP on a veth pair: {cause}");
                Self::on_loopback(options.packets.video(format, STANDARD_UDP))
            }
        }
    }

    fn on_veth(
        options: &Options,
        format: VideoFormat,
        choice: BackendChoice,
        pair: VethPair,
    ) -> Result<Self> {
        let video = options.packets.video(
            format,
            if choice == BackendChoice::Udp {
                STANDARD_UDP
            } else {
                EXTENDED_UDP
            },
        );
        let description = describe(video, pair.receiver.address, PORT);
        let network = |end: &End, choice| Network {
            interfaces: vec![end.interface.to_owned()],
            backend: choice,
            ..Network::default()
        };
        let receiving = pair
            .receiver
            .namespace
            .run(|| Incoming::new(network(&pair.receiver, choice), 1).subscribe(&description))?;
        let same = if receiving.infos[0].backend == Backend::Xdp {
            BackendChoice::Xdp
        } else {
            BackendChoice::Udp
        };
        let sending = pair
            .sender
            .namespace
            .run(|| network(&pair.sender, same).open_sending(&description, 0))?;
        Ok(Self {
            description,
            sending,
            receiving,
            pair: Some(pair),
        })
    }

    fn on_loopback(video: Video) -> Result<Self> {
        let any_port = Transport::to(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
        let mut receiving =
            UdpIn::open(&[&any_port.paths[0]], video.format.bits_per_second(), None)?;
        let description = describe(
            video,
            Ipv4Addr::LOCALHOST,
            receiving.local_port().unwrap_or(PORT),
        );
        let mut sending = UdpOut::open(&Route::to(Ipv4Addr::LOCALHOST, None)?, Marking::default())?;
        if receiving.shortfall().is_some() {
            log::info!(
                "this user's socket buffers are small (net.core.rmem_max), so the sender waits for the receiver"
            );
            sending.window = Some(receiving.window());
        }
        Ok(Self {
            description,
            sending: Outgoing::new(vec![Box::new(sending)]),
            receiving: Subscription::of(Box::new(receiving)),
            pair: None,
        })
    }
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let format = options
        .format
        .format
        .map_or_else(|| "2160p60".parse(), Ok)?;
    let format = options.format.applied_to(format, options.format.layout)?;
    let layout = options.format.layout.unwrap_or(Layout::natural(&format));
    let frames = format
        .rate
        .count_in(options.seconds + format.rate.period() / 2)
        .max(1) as u64;
    console::catch_interrupts()?;

    let loan = HugepageLoan::open();
    let Rig {
        description,
        sending,
        receiving,
        pair,
    } = Rig::open(options, format)?;
    let (send_place, receive_place) = (
        Placement::choose(Role::Send, &[])?,
        Placement::choose(Role::Receive, &[])?,
    );
    let (transmitter, listener) = (
        Transmitter::start(sending, send_place.clone())?,
        Listener::start([Some(receive_place.clone())])?,
    );
    let sender = Sender::new(&description, layout, transmitter.fit())?;
    let route = || transmitter.route(&sender, &description, Marking::default());
    let routing = pair
        .as_ref()
        .map_or_else(route, |pair| pair.sender.namespace.run(route))?;
    let generator = || Generator::new(Pattern::ZonePlate, format, layout);
    let (source, verifier) = (
        Box::new(generator()?),
        Box::new(Verifier::new(generator()?)),
    );
    let fanout = Fanout::start(
        vec![verifier],
        Fanout::usual_depth(layout.frame_bytes(&format)),
        Some(&receive_place),
    )?;
    let mut receiver = Receiver::new(
        &description,
        layout,
        fanout.held() + 1,
        memory::allocate_frames,
    )?;
    drop(loan);

    let paced = description
        .video
        .as_ref()
        .is_some_and(|flow| flow.essence.pace.is_some());
    receiver.probe = sender
        .video()
        .filter(|_| paced)
        .map(|video| Probe::new(video.schedule, format.rate).into());
    summary.signal(&Signal::of_video(format, layout));
    summary.row(
        "link",
        if pair.is_some() {
            "a veth pair between two private namespaces, MTU 9000"
        } else {
            "loopback"
        },
    );
    summary.ports(&receiving.infos);
    describe_packets(&sender, &description)(summary);
    if let Some(grainline_proto::stream::VideoUnpacking { level, pages }) = receiver.video() {
        summary.row("frames", format!("unpacked with {level} into {pages}"));
    }
    log::info!("sending {} frames of {format}", count(frames));
    let mut receiving = listener.add(
        receiving,
        receiver,
        fanout,
        Limits {
            frames: Some(frames),
            idle: None,
        },
    )?;
    let mut sending = transmitter.add(
        Feed::start(source, Some(frames), Some(send_place))?,
        sender,
        &routing,
    )?;
    console::watch(&mut sending, {
        let mut shown = None;
        let receiving = &mut receiving;
        move |_, before| {
            let status = receiving.status();
            reception::status_line(
                status,
                shown.replace(status).zip(before.map(|before| before.1)),
            )
        }
    });
    let sent = sending.wait();
    // What is on its way arrives in far less than this.
    let deadline = clock::steady() + TimeSpan::from_secs(1);
    while !receiving.is_finished()
        && receiving.status().counters.frames < sent.status.counters.frames
        && clock::steady() < deadline
    {
        clock::sleep(TimeSpan::from_millis(10));
    }
    receiving.stop();
    conclude(&format, sent, receiving.wait(), summary)
}

fn conclude(
    format: &VideoFormat,
    sent: SendReport,
    mut received: ReceiveReport,
    summary: &mut Summary,
) -> Result<()> {
    // The receiver cannot know of packets lost after the last that it saw.
    let video = &mut received.status.counters.flows.video;
    video.lost = sent.status.counters.packets.saturating_sub(video.packets);
    let lost = video.lost;
    reception::summarise(&received.status, &received.drops, summary);
    let (frames, skipped) = (
        sent.status.counters.frames,
        sent.status.counters.periods_skipped,
    );
    let verifier = received.fanout.finish().remove(0);
    let tallied = |name| {
        verifier
            .tally
            .iter()
            .find(|entry| entry.name == name)
            .map_or(0, |entry| entry.value)
    };
    let (exact, wrong) = (tallied("frames_exact"), tallied("frames_wrong"));

    // A paced stream's last frame ends a little before its period does.
    let periods = (sent.status.elapsed.as_secs_f64() * format.rate.as_f64()).max(1.0);
    let reached = format.rate.as_f64() * frames as f64
        / if received.probe.is_some() {
            periods.max(frames as f64)
        } else {
            periods
        };
    let held = skipped == 0 && periods < frames as f64 + 1.0;
    let picture = format.wire_bytes() as f64 * 8.0 * reached / 1e9;
    let remark = if held {
        "the full rate".to_owned()
    } else {
        format!("this machine did not hold {} frames/s", format.rate)
    };
    summary.row(
        "rate",
        format!("{reached:.2} frames/s, {picture:.2} Gb/s of picture: {remark}"),
    );
    if let Some(meter) = received.probe.as_mut().map(|probe| probe.meter()) {
        percentiles(
            "latency",
            "from a packet's due time to its arrival",
            &meter.latency,
            summary,
        );
        percentiles("jitter", "RFC 3550", &meter.jitter, summary);
    }
    summary.missed_limit = exact != frames || lost > 0;
    let verdict = if summary.missed_limit {
        "FAILED"
    } else {
        "passed"
    };
    summary.row(
        "verified",
        format!(
            "{} of {} frames exact, byte for byte: {verdict}",
            count(exact),
            count(frames)
        ),
    );
    summary.keys(json!({
        "frames_sent": frames,
        "frames_exact": exact,
        "frames_wrong": wrong,
        "frames_per_second": reached,
        "full_rate": held,
        "periods_skipped": skipped,
    }));
    [sent.error, received.error, verifier.error]
        .into_iter()
        .flatten()
        .next()
        .map_or(Ok(()), Err)
}

fn percentiles(name: &'static str, meaning: &str, histogram: &Distribution, summary: &mut Summary) {
    let points = [
        ("p50", 50.0),
        ("p99", 99.0),
        ("p99.9", 99.9),
        ("max", 100.0),
    ];
    let points = points.map(|(label, percent)| (label, histogram.at(percent)));
    let text = points
        .map(|(label, value)| format!("{label} {}", duration(value)))
        .join(", ");
    summary.row(name, format!("{text} ({meaning})"));
    let object: serde_json::Map<_, _> = points
        .iter()
        .map(|&(label, value)| (label.to_owned(), json!(value.as_micros_f64())))
        .collect();
    summary.keys(json!({format!("{name}_us"): object}));
}
