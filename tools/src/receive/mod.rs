//! `grainline receive`: from the network or a capture to sinks.

mod processed;

use crate::args::{self, FormatOptions, NetworkOptions};
use crate::console;
use crate::detect::Detector;
use crate::diagnose::Diagnosis;
use crate::processing::ProcessOptions;
use crate::reception::{PathHealth, status_line, summarise};
use crate::sink::{self, Sinks, SlowSinks, Timing};
use crate::sound::{DelayOptions, SoundOptions};
use crate::summary::{Summary, addresses};
use crate::target::SinkOptions;
use grainline_io::{Selecting, read_text};
use grainline_net::host::{Placement, Role, drop_privileges};
use grainline_net::memory;
use grainline_net::port::{CaptureIn, Incoming, Network, Subscription};
use grainline_net::runtime::{Fanout, Limits, Listener, ReceiveStatus};
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::{self, Description, Flow};
use grainline_proto::{Result, refuse};
use serde_json::json;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

#[derive(clap::Args)]
#[group(id = "stream", required = true, multiple = false, args = ["sdp", "listen"])]
pub struct Options {
    /// The sender's description of the stream. A change to the file is followed
    #[arg(long, value_name = "FILE", value_parser = args::or_standard("/dev/stdin"))]
    sdp: Option<PathBuf>,
    /// Or the video's address. What --format and the rest leave open is found from the stream. A second address is a second path (ST 2022-7)
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address, value_delimiter = ',')]
    listen: Vec<SocketAddrV4>,
    /// How much later than the other one of two paths may be [default: 10]
    #[arg(long, value_name = "MS", value_parser = clap::value_parser!(u8).range(1..=150))]
    skew: Option<u8>,
    /// Spin, and drive the card's queue from the packet thread, even on a core that is shared
    #[arg(long)]
    busy_poll: bool,
    #[arg(long, value_name = "SINK", required = true, num_args = 1.., help = sink::HELP)]
    to: Vec<PathBuf>,
    /// Stop after this many frames
    #[arg(long, value_name = "N")]
    frames: Option<u64>,
    /// Stop after this long without a packet
    #[arg(long, value_name = "SECONDS", value_parser = args::seconds)]
    idle: Option<TimeSpan>,
    /// Read the packets from a capture file
    #[arg(long, value_name = "FILE", value_parser = args::or_standard("/dev/stdin"))]
    pcap: Option<PathBuf>,
    /// Frames that may wait for a slow sink before it loses its oldest [default: 4 for UHD, more for smaller frames]
    #[arg(long, value_name = "FRAMES", value_parser = clap::value_parser!(u16).range(1..=1000))]
    queue: Option<u16>,
    #[command(flatten)]
    format: FormatOptions,
    #[command(flatten)]
    sound: SoundOptions,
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
    fn describe(&self, sinks: &Sinks) -> Result<Description> {
        let sound = &self.sound;
        if (sound.audio.is_some() && !sound.no_audio()) || (sound.anc.is_some() && !sound.no_anc())
        {
            refuse!(
                "a receiver's --audio and --anc take only none; to save them, add a .wav or .jsonl file to --to"
            );
        }
        let mut description = match &self.sdp {
            Some(path) => self.read_sdp(path)?,
            None => self.detector(sinks).assumed()?,
        };
        description.skew = self.skew.map(|skew| TimeSpan::from_millis(skew.into()));
        description.audio.take_if(|_| sound.no_audio());
        description.ancillary.take_if(|_| sound.no_anc());
        description.validate().map(|()| description)
    }

    fn read_sdp(&self, path: &Path) -> Result<Description> {
        let name = path.display().to_string();
        let mut description = Description::parse(&read_text(path, sdp::MAX_BYTES)?)
            .map_err(|error| error.within(&name))?;
        if let Some(Flow { essence, .. }) = &mut description.video {
            essence.format = self.format.agreeing_with(essence.format, &name)?;
            essence.rate_known |= self.format.format.is_some();
        }
        description
            .audio
            .iter()
            .try_for_each(|flow| self.sound.check_against(flow.essence.format, &name))?;
        Ok(description)
    }

    fn detector<'a>(&'a self, sinks: &'a Sinks) -> Detector<'a> {
        Detector {
            addresses: self.network.for_each_path(&self.listen),
            format: &self.format,
            sound: &self.sound,
            sinks,
        }
    }

    /// The signal, in the layout that suits the sinks.
    fn signal(&self, description: &Description, sinks: &Sinks) -> Result<Signal> {
        Ok(description.signal(
            sinks
                .check(&description.signal(None))?
                .or(self.format.layout),
        ))
    }

    fn open_sinks(&self, sinks: &Sinks, signal: &Signal, placement: &Placement) -> Result<Fanout> {
        let timing = Timing {
            live: self.pcap.is_none(),
            delays: self.delays.delays(sinks.has_card())?,
        };
        let selected = self
            .sound
            .selection(signal)?
            .map_or(*signal, |selection| selection.signal(*signal));
        let select = |sink| {
            Ok(match self.sound.selection(signal)? {
                Some(selection) => Box::new(Selecting::new(selection, sink)),
                None => sink,
            })
        };
        let open = sinks
            .open(&selected, timing)?
            .into_iter()
            .map(select)
            .collect::<Result<_>>()?;
        let frame_bytes = signal
            .video
            .map_or(0, |video| video.layout.frame_bytes(&video.format));
        Fanout::start(
            open,
            self.queue
                .map_or(Fanout::usual_depth(frame_bytes), usize::from),
            Some(placement),
        )
    }

    /// When the SDP file was last written.
    fn sdp_time(&self) -> Option<Option<SystemTime>> {
        let found = self
            .sdp
            .as_ref()
            .filter(|_| self.pcap.is_none())?
            .metadata()
            .ok();
        found
            .filter(|found| found.is_file())
            .map(|found| found.modified().ok())
    }

    /// A watcher that gives the new description once the SDP file has changed to another that can be received.
    fn follow_sdp(
        &self,
        sinks: &Sinks,
        current: &Description,
        mut seen: Option<Option<SystemTime>>,
    ) -> impl FnMut() -> Option<Description> {
        move || {
            let time = self.sdp_time()?;
            (seen.replace(time) != Some(time)).then_some(())?;
            let new = self
                .describe(sinks)
                .and_then(|new| self.signal(&new, sinks).map(|_| new));
            new.inspect_err(|error| log::warn!("the changed SDP is not followed: {error}"))
                .ok()
                .filter(|new| new != current)
        }
    }

    fn subscribe(
        &self,
        description: &Description,
        incoming: &mut Incoming,
    ) -> Result<Subscription> {
        match &self.pcap {
            Some(path) => Ok(Subscription::of(Box::new(CaptureIn::open(path)?))),
            None => incoming.subscribe(description),
        }
    }
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let inputs: Vec<_> = [&options.sdp, &options.pcap]
        .into_iter()
        .filter_map(|path| path.as_deref())
        .collect();
    let sinks = Sinks::parse(
        &options.to,
        options.format.layout,
        &options.sinks,
        &inputs,
        summary,
    )?;
    // A pipe can be read only once.
    let text = options
        .sdp
        .as_ref()
        .filter(|path| path.is_file())
        .map(|path| read_text(path, sdp::MAX_BYTES))
        .transpose()?;
    let named = |error: grainline_proto::Error| {
        error.within(options.sdp.as_deref().unwrap_or(Path::new("")).display())
    };
    if let Some(sdp::QuadLinks { division, links }) = text
        .map(|text| Description::read_quad(&text))
        .transpose()
        .map_err(named)?
        .flatten()
    {
        return processed::run_quad(options, &sinks, division, links, summary);
    }
    let (sdp_time, mut description) = (options.sdp_time(), options.describe(&sinks)?);
    let detector = Some(options.detector(&sinks))
        .filter(|detector| options.sdp.is_none() && detector.is_needed());
    if detector.is_none() && !options.processing.is_wanted() {
        // Before a program is attached, which may reset the link.
        options.signal(&description, &sinks)?;
    }
    let mut placement = options.network.placement(Role::Receive)?;
    placement.dedicated |= options.busy_poll;
    let mut incoming = Incoming::new(
        Network {
            busy_poll: placement.dedicated,
            ..options.network.network()
        },
        1,
    );
    let mut subscription = options.subscribe(&description, &mut incoming)?;
    let mut diagnosis = Diagnosis::new(options.pcap.as_deref(), &subscription.infos);
    let listener = Listener::start([options.pcap.is_none().then(|| placement.clone())])?;
    drop_privileges(subscription.has_rules());
    console::catch_interrupts()?;

    if let Some(detector) = detector {
        if options.pcap.as_ref().is_some_and(|path| !path.is_file()) {
            refuse!(
                "finding the format reads the capture twice, which a pipe does not allow; give --format or --sdp"
            );
        }
        log::info!(
            "listening on {} to find the stream's format",
            addresses(&description)
        );
        let waiting = || _ = diagnosis.watch(&description, &Default::default());
        let Some(found) =
            detector.detect(&description, &mut subscription, options.idle, waiting)?
        else {
            summary.ports(&subscription.infos);
            summarise(&ReceiveStatus::default(), &subscription.drops(), summary);
            return diagnosis.judge(&description, &Default::default(), &subscription.drops());
        };
        description = found;
        if options.pcap.is_some() {
            subscription = options.subscribe(&description, &mut incoming)?;
        }
    }
    if options.processing.is_wanted() {
        subscription.skip_stale()?;
        return processed::run(
            options,
            &sinks,
            (listener, placement, diagnosis),
            vec![(description, subscription)],
            None,
            summary,
        );
    }
    let fanout = options.open_sinks(&sinks, &options.signal(&description, &sinks)?, &placement)?;
    Session {
        options,
        sinks,
        incoming,
        listener,
        diagnosis,
        description,
        sdp_time,
    }
    .run(subscription, fanout, summary)
}

struct Session<'a> {
    options: &'a Options,
    sinks: Sinks,
    incoming: Incoming,
    listener: Listener,
    diagnosis: Diagnosis<'a>,
    description: Description,
    sdp_time: Option<Option<SystemTime>>,
}

impl Session<'_> {
    /// Receives until the end, starting afresh each time that the SDP changes.
    fn run(
        self,
        mut subscription: Subscription,
        mut fanout: Fanout,
        summary: &mut Summary,
    ) -> Result<()> {
        let Self {
            options,
            sinks,
            mut incoming,
            listener,
            mut diagnosis,
            mut description,
            mut sdp_time,
        } = self;
        let mut total = ReceiveStatus::default();
        let (report, unpacking, mut signal) = loop {
            let signal = options.signal(&description, &sinks)?;
            let receiver = Receiver::new(
                &description,
                signal.layout(),
                fanout.held() + 1,
                memory::allocate_frames,
            )?;
            let limits = Limits {
                frames: options.frames.map(|limit| limit - total.counters.frames),
                idle: options.idle,
            };
            subscription.skip_stale()?;
            let (unpacking, mut task) = (
                receiver.video(),
                listener.add(subscription, receiver, fanout, limits)?,
            );
            log::info!("listening on {} for {signal}", addresses(&description));
            let (mut follow, mut changed) = (
                options.follow_sdp(&sinks, &description, sdp_time.take()),
                None,
            );
            let (mut health, mut slow) = (PathHealth::new(&description), SlowSinks::default());
            console::watch_until(&mut task, status_line, |status| {
                health.watch(&status.counters);
                slow.watch(status.sink_dropped);
                changed = changed.take().or_else(&mut follow);
                diagnosis.watch(&description, &status.counters) || changed.is_some()
            });
            let (report, changed) = (task.wait(), changed.or_else(follow));
            total = total.followed_by(report.status);
            let Some(new) = changed.filter(|_| report.error.is_none() && !console::interrupted())
            else {
                break (report, unpacking, signal);
            };
            (subscription, fanout) = (report.subscription, report.fanout);
            if !new.transports().eq(description.transports()) {
                drop(subscription);
                subscription = options.subscribe(&new, &mut incoming)?;
            }
            description = new;
        };

        let counters = total.counters;
        if let (Some(grainline_proto::media::VideoSignal { format, .. }), Some(rate)) =
            (&mut signal.video, counters.rate)
        {
            format.rate = rate;
        }
        summary.signal(&signal);
        summary.ports(&report.subscription.infos);
        if let Some(grainline_proto::stream::VideoUnpacking { level, pages }) = unpacking {
            summary.row("frames", format!("unpacked with {level} into {pages}"));
            summary.keys(json!({"kernels": level.to_string()}));
        }
        summarise(&total, &report.drops, summary);
        PathHealth::new(&description).summarise(&counters, summary);
        if signal.ancillary {
            let counts = [
                ("anc_packets", counters.anc_packets),
                ("anc_faulty", counters.anc_faulty),
                ("anc_dropped", counters.anc_dropped),
            ];
            summary.counts("ancillary", &counts);
        }
        summary.identity(&counters.identity, counters.timecode);
        sinks.summarise(report.fanout.finish(), summary)?;
        report.error.map_or(Ok(()), Err)?;
        if options.frames == Some(0) {
            Ok(())
        } else {
            diagnosis.judge(&description, &counters, &report.drops)
        }
    }
}
