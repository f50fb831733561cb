//! The one flow that a signal is sent as with ST 2022-6.

use super::timing::timed;
use crate::spec::{PackingName, SendSpec, TransportName};
use grainline_proto::media::Signal;
use grainline_proto::sdi::{Embedder, Raster, signalled};
use grainline_proto::stream::{Fit, Plan};
use grainline_proto::wire::sdp::{Description, Flow, Pace, Sdi, Transport, Video};
use grainline_proto::{Result, refuse};

/// Refuses the settings that the chosen transport has no use for.
pub fn check_transport(spec: &SendSpec) -> Result<()> {
    let flows = &spec.flows;
    if flows.transport == TransportName::St2110 {
        if flows.fec.is_some() {
            refuse!("`fec` protects only ST 2022-6; leave it out, or add `transport = 2022-6`");
        }
        return Ok(());
    }

    let embedded = "embeds the audio and the ancillary data in the video";
    let fixed = "has packets of one size and form";
    let unusable = [
        ("audio_to", !flows.audio_to.is_empty(), embedded),
        ("anc_to", !flows.anc_to.is_empty(), embedded),
        ("packet_time", flows.packet_time.is_some(), embedded),
        ("channel_order", flows.channel_order.is_some(), embedded),
        (
            "packing",
            spec.packets.packing != PackingName::General,
            fixed,
        ),
        ("nmos_extensions", flows.nmos_extensions, fixed),
    ];
    if let Some((name, _, reason)) = unusable.iter().find(|(_, is_set, _)| *is_set) {
        refuse!("`{name}` is for ST 2110, since ST 2022-6 {reason}; leave it out");
    }
    Ok(())
}

/// The flow that carries all of `signal` to the addresses of `transport`.
pub fn flow(spec: &SendSpec, signal: &Signal, mut transport: Transport) -> Result<Flow<Video>> {
    let Some(format) = signal.format() else {
        refuse!(
            "ST 2022-6 needs video to embed the rest in, and the channel has only {signal}; add a \
             source of pictures, or use `transport = 2110`"
        );
    };

    let streams = spec.flows.fec.map_or(&[][..], |matrix| matrix.streams());
    for path in &mut transport.paths {
        for stream in streams {
            let Some(address) = stream.beside(path.destination) else {
                refuse!(
                    "the port {} leaves no room for the FEC above it; use one below 65532",
                    path.destination.port()
                );
            };
            path.repair.push(address);
        }
    }
    for path in &transport.paths {
        let mut others = transport.paths.iter().flat_map(|other| &other.repair);
        if others.any(|&address| address == path.destination) {
            refuse!(
                "the FEC of one path goes to {}, where the other path is; move that by 6 ports or \
                 more",
                path.destination
            );
        }
    }

    let usual = spec.packets.video(format);
    let video = Video {
        // The blanking is sent too, so a narrow sender has no gap (ST 2022-8 §6).
        pace: usual.pace.map(|pace| match pace {
            Pace::Narrow | Pace::Linear => Pace::Linear,
            Pace::Wide => Pace::Wide,
        }),
        ..Video::of_sdi(
            format,
            Sdi {
                audio: signal.audio.map(|audio| spec.flows.audio_format(audio)),
                ancillary: signal.ancillary,
                fec: spec.flows.fec,
                quad_link: None,
            },
        )
    };

    let needed = Plan::new(&video, false, Fit::default())?.largest_udp();
    if usual.max_udp < needed {
        refuse!(
            "`max_udp` is {}, and these packets of ST 2022-6 always have {needed} bytes; leave it out",
            usual.max_udp
        );
    }
    Ok(Flow {
        transport,
        essence: timed(spec, video)?,
    })
}

/// Warns of what a link's raster cannot carry.
pub fn warn_of_losses(link: &Description) -> Result<()> {
    let (Some(flow), Some(sdi)) = (&link.video, link.sdi()) else {
        return Ok(());
    };
    let format = flow.essence.format;
    let raster = Raster::of(&format)?;

    if Embedder::new(raster, sdi.audio, None)?.truncates_audio() {
        log::warn!(
            "the audio is cut to 20 bits, since 525 lines have room for 24 in only 12 channels; \
             keep fewer with `select`"
        );
    }
    let stated = signalled(raster);
    if stated.colorimetry != format.colorimetry || stated.range != format.range {
        log::warn!(
            "the video is {format}, which this raster's payload id cannot state, so receivers will \
             take it as {stated}; convert it, or give them `colorimetry` and `range`"
        );
    }
    Ok(())
}
