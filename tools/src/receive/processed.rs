//! Receiving with something between the streams and the sinks: a merge of four links, or processing.

use super::Options;
use crate::diagnose::Diagnosis;
use crate::opener::Opener;
use crate::relay::Relay;
use crate::sink::{Sinks, Timing};
use crate::summary::{Summary, addresses};
use crate::{console, copy};
use grainline_io::process::Merged;
use grainline_io::{Composition, Source};
use grainline_net::host::{Placement, Role, drop_privileges};
use grainline_net::port::{Incoming, Subscription};
use grainline_net::runtime::{Fanout, Listener};
use grainline_proto::Result;
use grainline_proto::pixel::Division;
use grainline_proto::wire::sdp::Description;

pub fn run_quad(
    options: &Options,
    sinks: &Sinks,
    division: Division,
    links: Vec<Description>,
    summary: &mut Summary,
) -> Result<()> {
    let (placement, mut incoming) = (
        options.network.placement(Role::Receive)?,
        Incoming::new(options.network.network(), 1),
    );
    let links = links
        .into_iter()
        .map(|link| {
            options
                .subscribe(&link, &mut incoming)
                .map(|subscription| (link, subscription))
        })
        .collect::<Result<Vec<_>>>()?;
    let diagnosis = Diagnosis::new(options.pcap.as_deref(), &links[0].1.infos);
    let listener = Listener::start([options.pcap.is_none().then(|| placement.clone())])?;
    drop_privileges(links[0].1.has_rules());
    console::catch_interrupts()?;
    run(
        options,
        sinks,
        (listener, placement, diagnosis),
        links,
        Some(division),
        summary,
    )
}

pub fn run(
    options: &Options,
    sinks: &Sinks,
    (listener, placement, diagnosis): (Listener, Placement, Diagnosis),
    streams: Vec<(Description, Subscription)>,
    division: Option<Division>,
    summary: &mut Summary,
) -> Result<()> {
    summary.ports(&streams[0].1.infos);
    let (mut relay, places) = (
        Relay::default(),
        streams
            .iter()
            .map(|stream| addresses(&stream.0))
            .collect::<Vec<_>>()
            .join(", "),
    );
    let add = |(description, subscription)| {
        relay.add(
            &listener,
            description,
            subscription,
            options.idle,
            &placement,
        )
    };
    let mut sources = streams.into_iter().map(add).collect::<Result<Vec<_>>>()?;
    let mut whole = Composition::new(Some(match division {
        Some(division) => Box::new(Merged::new(sources, division)?),
        None => sources.remove(0),
    }));
    (whole.no_audio, whole.no_ancillary) = (options.sound.no_audio(), options.sound.no_anc());
    whole.selection = options.sound.selection(&whole.signal())?;
    let opener = Opener {
        looped: true,
        held: 4,
        ..Opener::new(&options.format, &options.sound)
    };
    let source = options
        .processing
        .apply(Box::new(whole), opener.open_others(&options.processing)?)?;
    let timing = Timing {
        live: options.pcap.is_none(),
        delays: options.delays.delays(sinks.has_card())?,
    };
    let fanout = Fanout::start(
        sinks.open(&source.signal(), timing)?,
        options.queue.map_or(copy::depth(timing.live), usize::from),
        Some(&placement),
    )?;
    log::info!("listening on {places} for {}", source.signal());
    let copied = copy::pump(source, fanout, options.frames, true)?;
    let received = relay.finish(diagnosis, summary);
    copied.summarise(sinks, summary).and(received)
}
