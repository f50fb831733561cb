//! `grainline demo`: a sender and a receiver in one process, on a network of their own, with every
//! frame verified.

use crate::args::{self, FormatOptions, PacketOptions};
use crate::console::{self, RateMeter};
use crate::summary::Summary;
use crate::units::{count, duration};
use crate::{receive, send};
use grainline_io::{Generator, Pattern, Verifier};
use grainline_net::host::{self, HugepageLoan, Route, VethPair, clock};
use grainline_net::port::{Backend, Outgoing, Subscription, UdpIn, UdpOut};
use grainline_proto::media::{Layout, TimeSpan, VideoFormat};
use grainline_proto::stream::{Distribution, Probe};
use grainline_proto::wire::sdp::Transport;
use grainline_proto::wire::{EXTENDED_UDP, STANDARD_UDP, udp::Marking};
use grainline_proto::{Result, refuse};
use grainline_session::spec::{
    BackendName, CatchUpName, PaceName, PackingName, ReceiveSpec, SendSpec, StreamSpec, VideoSpec,
};
use grainline_session::{
    PortPool, ReceiveParts, ReceiveReport, ReceiveSession, SendParts, SendReport, SendSession,
    Session,
};
use serde_json::{Map, json};
use std::net::{Ipv4Addr, SocketAddrV4};

const JUMBO_MTU: u32 = 9000;
const PORT: u16 = 5004;
/// What is on its way when the sender ends arrives in far less than this.
const ARRIVAL_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    /// How much video to send
    #[arg(long, value_name = "N", default_value = "10", value_parser = args::seconds)]
    seconds: TimeSpan,
    /// The port at both ends of the veth pair
    #[arg(long, default_value = "auto", ignore_case = true)]
    #[arg(value_parser = args::word::<BackendName>(BackendName::WORDS))]
    backend: BackendName,
    #[command(flatten)]
    video: FormatOptions,
    #[command(flatten)]
    packets: PacketOptions,
}

/// The settings of both ends, before it is known what joins them.
struct Script {
    send: SendSpec,
    receive: ReceiveSpec,
    receive_parts: ReceiveParts,
}

/// Both ends, open.
struct Rig {
    sender: SendSession,
    receiver: ReceiveSession,
    pair: Option<VethPair>,
}

impl Script {
    fn new(options: &Options, format: VideoFormat, frames: u64) -> Result<Self> {
        let layout = options
            .video
            .spec()
            .layout
            .unwrap_or(Layout::natural(&format));
        let video = VideoSpec::of(format, layout);

        let mut send = SendSpec {
            packets: options.packets.spec(),
            ..SendSpec::default()
        };
        if send.packets.pace != PaceName::Off {
            // The receiver is our own, which takes bursts.
            send.pacing.catch_up = CatchUpName::Burst;
        }
        send.source.input.from = "zoneplate".into();
        send.source.video = video.clone();
        send.source.limits.frames = Some(frames);

        let receive = ReceiveSpec {
            video,
            limits: send.source.limits,
            ..ReceiveSpec::default()
        };
        let verifier = Verifier::new(Generator::new(Pattern::ZonePlate, format, layout)?);
        let receive_parts = ReceiveParts {
            sink: Some(Box::new(verifier)),
            subscription: None,
        };
        Ok(Self {
            send,
            receive,
            receive_parts,
        })
    }

    fn open(self, backend: BackendName, format: VideoFormat) -> Result<Rig> {
        match VethPair::new(JUMBO_MTU) {
            Ok(pair) => self.open_on_veth(backend, pair),
            Err(error) if backend == BackendName::Xdp => Err(error),
            Err(error) => {
                let cause = if host::is_privileged() {
                    error.to_string()
                } else {
                    "this is not root; for that, run it with sudo".to_owned()
                };
                log::info!("using UDP on loopback, not AF_XDP on a veth pair: {cause}");
                self.open_on_loopback(format)
            }
        }
    }

    /// Points both ends at `address`, with packets of `usual_udp` unless the options give a size.
    fn aim(&mut self, address: SocketAddrV4, usual_udp: usize) {
        let packets = &mut self.send.packets;
        let usual_udp = if packets.packing == PackingName::Block {
            STANDARD_UDP
        } else {
            usual_udp
        };
        self.receive.reception.max_udp = Some(*packets.max_udp.get_or_insert(usual_udp));
        self.send.flows.to = vec![address];
        self.receive.stream = StreamSpec::Listen(vec![address]);
    }

    fn open_on_veth(mut self, backend: BackendName, pair: VethPair) -> Result<Rig> {
        // veth has no zero-copy, and carries UHD through AF_XDP only in large packets.
        let usual_udp = if backend == BackendName::Udp {
            STANDARD_UDP
        } else {
            EXTENDED_UDP
        };
        self.aim(SocketAddrV4::new(pair.receiver.address, PORT), usual_udp);
        let Self {
            mut send,
            mut receive,
            receive_parts,
        } = self;
        let pool = PortPool::exclusive();

        receive.network.iface = vec![pair.receiver.interface.to_owned()];
        receive.network.backend = backend;
        let mut receiver = pair
            .receiver
            .namespace
            .run(|| ReceiveSession::open(receive, &pool, receive_parts))?;

        send.network.iface = vec![pair.sender.interface.to_owned()];
        send.network.backend = match receiver.status().ports[0].backend {
            Backend::Xdp => BackendName::Xdp,
            _ => BackendName::Udp,
        };
        let sender = pair
            .sender
            .namespace
            .run(|| SendSession::open(send, &pool, SendParts::default()))?;
        Ok(Rig {
            sender,
            receiver,
            pair: Some(pair),
        })
    }

    fn open_on_loopback(mut self, format: VideoFormat) -> Result<Rig> {
        let any_port = Transport::to(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
        let mut incoming = UdpIn::open(&[&any_port.paths[0]], format.bits_per_second(), None)?;
        let mut outgoing =
            UdpOut::open(&Route::to(Ipv4Addr::LOCALHOST, None)?, Marking::default())?;
        if incoming.shortfall().is_some() {
            log::info!(
                "this user's socket buffers are small (net.core.rmem_max), so the sender waits for \
                 the receiver"
            );
            outgoing.window = Some(incoming.window());
        }
        self.aim(
            SocketAddrV4::new(Ipv4Addr::LOCALHOST, incoming.local_port().unwrap_or(PORT)),
            STANDARD_UDP,
        );

        let pool = PortPool::exclusive();
        self.receive_parts.subscription = Some(Subscription::of(Box::new(incoming)));
        let send_parts = SendParts {
            source: None,
            ports: Some(Outgoing::new(vec![Box::new(outgoing)])),
        };
        Ok(Rig {
            receiver: ReceiveSession::open(self.receive, &pool, self.receive_parts)?,
            sender: SendSession::open(self.send, &pool, send_parts)?,
            pair: None,
        })
    }
}

pub fn run(options: Options, summary: &mut Summary) -> Result<()> {
    if options.backend == BackendName::Null {
        refuse!(
            "the demo verifies what arrives, and the null port sends nothing; use --backend auto, \
             xdp or udp"
        );
    }
    let format = options.video.or_uhd()?;
    let frames = format
        .rate
        .count_in(options.seconds + format.rate.period() / 2)
        .max(1) as u64;
    console::catch_interrupts()?;

    // Hugepages are borrowed for as long as frame and packet memory is being made.
    let loan = HugepageLoan::open();
    let mut rig = Script::new(&options, format, frames)?.open(options.backend, format)?;
    let transmission = rig
        .sender
        .status()
        .transmission
        .expect("an open sender has one");
    if let (Some(packing), Some(_)) = (transmission.packing, transmission.pace) {
        rig.receiver
            .set_probe(Probe::new(packing.schedule, format.rate));
    }
    rig.receiver.start()?;
    drop(loan);

    let link = if rig.pair.is_some() {
        "a veth pair between two private namespaces, MTU 9000"
    } else {
        "loopback"
    };
    summary.signal(&transmission.signal);
    summary.row("link", link);
    summary.ports(&rig.receiver.status().ports);
    send::summarise_packing(&transmission, summary);
    receive::summarise_unpacking(&rig.receiver.status(), summary);

    log::info!("sending {} frames of {format}", count(frames));
    let Rig {
        sender,
        mut receiver,
        pair,
    } = rig;
    let sent = match &pair {
        Some(pair) => pair
            .sender
            .namespace
            .run(|| send_all(sender, &mut receiver))?,
        None => send_all(sender, &mut receiver)?,
    };

    let deadline = clock::steady() + ARRIVAL_TIMEOUT;
    while !receiver.is_finished()
        && receiver.status().counters.frames < sent.status.counters.frames
        && clock::steady() < deadline
    {
        receiver.poll(console::POLL);
    }
    conclude(&format, sent, receiver.finish(), summary)
}

/// Runs the sender to its end, and shows how the receiver is doing. The summary tells all that the
/// two sessions' events would.
fn send_all(mut sender: SendSession, receiver: &mut ReceiveSession) -> Result<SendReport> {
    let mut status_line = console::StatusLine::default();
    let mut meter = RateMeter::default();

    sender.start()?;
    while !sender.is_finished() {
        if console::interrupted() {
            sender.stop();
        }
        sender.poll(console::POLL * 2);
        status_line
            .show(|since_shown| receive::status_line(&receiver.status(), &mut meter, since_shown));
    }
    Ok(sender.finish())
}

fn conclude(
    format: &VideoFormat,
    sent: SendReport,
    mut received: ReceiveReport,
    summary: &mut Summary,
) -> Result<()> {
    let counters = sent.status.counters;
    let frames = counters.frames;

    // The receiver cannot know of packets lost after the last that it saw.
    let video = &mut received.status.counters.flows.video;
    video.lost = counters.packets.saturating_sub(video.packets);
    let lost = video.lost;
    receive::summarise_traffic(&received.status, &received.drops, summary);

    // A paced stream's last frame ends a little before its period does.
    let rate = format.rate.as_f64();
    let periods = (sent.status.elapsed.as_secs_f64() * rate).max(1.0);
    let is_paced = received.probe.is_some();
    let reached = rate * frames as f64
        / if is_paced {
            periods.max(frames as f64)
        } else {
            periods
        };
    let held_rate = counters.periods_skipped == 0 && periods < frames as f64 + 1.0;
    let gigabits = format.wire_bytes() as f64 * 8.0 * reached / 1e9;
    let remark = if held_rate {
        "the full rate".to_owned()
    } else {
        format!("this machine did not hold {} frames/s", format.rate)
    };
    summary.row(
        "rate",
        format!("{reached:.2} frames/s, {gigabits:.2} Gb/s of picture: {remark}"),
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

    let verified = |name: &str| {
        let mut counts = received.sinks.iter().flat_map(|sink| &sink.report.tally);
        counts
            .find(|each| each.name == name)
            .map_or(0, |each| each.value)
    };
    let exact = verified("frames_exact");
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
        "frames_wrong": verified("frames_wrong"),
        "frames_per_second": reached,
        "full_rate": held_rate,
        "periods_skipped": counters.periods_skipped,
    }));
    sent.error.or(received.error).map_or(Ok(()), Err)
}

fn percentiles(name: &str, meaning: &str, times: &Distribution, summary: &mut Summary) {
    let mut texts = Vec::new();
    let mut object = Map::new();
    for (label, percent) in [
        ("p50", 50.0),
        ("p99", 99.0),
        ("p99.9", 99.9),
        ("max", 100.0),
    ] {
        let time = times.at(percent);
        texts.push(format!("{label} {}", duration(time)));
        object.insert(label.to_owned(), json!(time.as_micros_f64()));
    }
    summary.row(name, format!("{} ({meaning})", texts.join(", ")));
    summary.keys(json!({format!("{name}_us"): object}));
}
