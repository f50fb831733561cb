//! Following what an SDI signal (ST 2022-6) shows itself to be, since no SDP states that.

use super::streams::Streams;
use crate::spec::{FecName, ReceiveSpec, StreamSpec};
use grainline_proto::media::{AudioFormat, Rate, Scan, VideoFormat};
use grainline_proto::sdi::{EMBEDDED_RATE, MAX_EMBEDDED_CHANNELS, Raster};
use grainline_proto::stream::SdiSignal;
use grainline_proto::wire::sdp::{Description, Flow, Kind, RepairStream, Sdi, Transport, Video};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

/// The audio that a signal is taken to have until it shows its own, so that any sink accepts it.
const STAND_IN_CHANNELS: usize = 2;

/// What the packets of the latest SDI signal showed.
#[derive(Clone, Copy, PartialEq)]
struct Shown {
    format: VideoFormat,
    channels: usize,
}

/// Remembers what packets have shown, and completes descriptions with it.
///
/// Another stream is taken to be like the last until it shows otherwise, so that a switch between
/// two of one format needs no pause to look.
#[derive(Default)]
pub struct SdiFollower {
    shown: Option<Shown>,
    /// The addresses at which SDI came although no SDP said so.
    found_at: Vec<SocketAddrV4>,
}

impl SdiFollower {
    /// Notes that the video of these streams has turned out to be SDI.
    pub fn find_in(&mut self, streams: &Streams) {
        self.found_at = video_addresses(&streams.links[0]);
    }

    /// Forgets that, because something else has now been said of the streams.
    pub fn forget_place(&mut self) {
        self.found_at.clear();
    }

    /// Notes what a signal is, and returns whether that is news. It refuses one that we do not
    /// carry, or that contradicts the settings.
    pub fn learn(&mut self, signal: SdiSignal, spec: &ReceiveSpec, is_quad: bool) -> Result<bool> {
        let shown = match signal {
            SdiSignal::Carried { format, channels } => Shown { format, channels },
            SdiSignal::Refused(codes) => return Err(Raster::refusal(codes)),
        };
        agreed_format(spec, shown.format, is_quad)?;
        Ok(self.shown.replace(shown) != Some(shown))
    }

    /// Fills in all that is known of the streams' SDI signal, and where its FEC is listened for.
    pub fn complete(&self, streams: &mut Streams, spec: &ReceiveSpec) -> Result<()> {
        let first = &streams.links[0];
        let was_found = !self.found_at.is_empty() && self.found_at == video_addresses(first);
        if first.sdi().is_none() && !was_found {
            return Ok(());
        }

        if first.sdi().is_none() {
            leave_out_guessed_flows(&mut streams.links[0], &spec.stream);
        }
        let is_quad = streams.division.is_some();
        let taken: Vec<_> = streams
            .links
            .iter()
            .flat_map(|link| link.transports())
            .map(|(_, transport)| without_fec(transport))
            .collect();

        let (shown_format, channels) = match self.shown {
            Some(shown) => (agreed_format(spec, shown.format, is_quad)?, shown.channels),
            None => (stand_in_format(spec, is_quad), STAND_IN_CHANNELS),
        };

        for (index, link) in streams.links.iter_mut().enumerate() {
            let Some(Flow { transport, essence }) = &mut link.video else {
                continue;
            };
            listen_for_fec(transport, spec.reception.fec, &taken);
            if essence.sdi.is_none() {
                transport.payload_type = None;
                *essence = Video::of_unknown_sdi();
            }

            essence.format = shown_format;
            essence.rate_known = self.shown.is_some();
            // Of four links, the first has the audio and the ancillary data.
            if index == 0 {
                let wants_audio = link.audio.is_none() && !spec.essences.omits_audio();
                essence.sdi = Some(Sdi {
                    audio: if wants_audio {
                        embedded_audio(spec, channels)?
                    } else {
                        None
                    },
                    ancillary: link.ancillary.is_none() && !spec.essences.omits_ancillary(),
                    ..Sdi::default()
                });
            }
        }
        Ok(())
    }
}

fn video_addresses(link: &Description) -> Vec<SocketAddrV4> {
    let paths = link
        .transport(Kind::Video)
        .into_iter()
        .flat_map(|own| &own.paths);
    paths.map(|path| path.destination).collect()
}

/// Leaves out the audio and the ancillary data that were listened for only in case they came.
fn leave_out_guessed_flows(link: &mut Description, stream: &StreamSpec) {
    let is_guessed = |kind: Kind| match stream {
        StreamSpec::Routed(routes) => routes[kind].as_ref().is_some_and(|route| route.is_guessed),
        other => matches!(other, StreamSpec::Listen(_)),
    };
    link.audio.take_if(|_| is_guessed(Kind::Audio));
    link.ancillary.take_if(|_| is_guessed(Kind::Ancillary));
}

fn without_fec(transport: &Transport) -> Transport {
    let destinations: Vec<_> = transport
        .paths
        .iter()
        .map(|path| path.destination)
        .collect();
    Transport::along(&destinations)
}

/// Adds the usual addresses of FEC to any that an SDP names, but for those that are `taken`.
fn listen_for_fec(transport: &mut Transport, fec: FecName, taken: &[Transport]) {
    let is_free = |address: &SocketAddrV4| {
        let alone = Transport::to(*address);
        taken
            .iter()
            .all(|other| other.destination_shared_with(&alone).is_none())
    };

    for path in &mut transport.paths {
        if fec == FecName::Off {
            path.repair.clear();
            continue;
        }
        let usual = RepairStream::ALL.map(|stream| stream.beside(path.destination));
        for address in usual.into_iter().flatten().filter(is_free) {
            if !path.repair.contains(&address) {
                path.repair.push(address);
            }
        }
    }
}

/// The format that a link is taken to have until it shows its own. No frame is delivered in it.
fn stand_in_format(spec: &ReceiveSpec, is_quad: bool) -> VideoFormat {
    if is_quad || spec.processing.is_wanted() {
        // Not every stage takes interlaced SD.
        VideoFormat::new(1920, 1080, Scan::Progressive, Rate::whole(25))
    } else {
        Video::of_unknown_sdi().format
    }
}

/// The format to deliver of a link that has `shown` this one.
///
/// The settings may correct its colours, and may choose between formats that have the same raster:
/// 480 rows for 486, or PsF for interlace. Of four links they may name the whole picture.
fn agreed_format(spec: &ReceiveSpec, shown: VideoFormat, is_quad: bool) -> Result<VideoFormat> {
    let mut format = spec.video.applied_to(spec.video.raster_over(shown), None)?;
    if is_quad && format.width == 2 * shown.width {
        format.width /= 2;
        format.height /= 2;
    }

    let own = Raster::of(&shown)?;
    if !Raster::of(&format).is_ok_and(|asked| asked.has_lines_of(&own)) {
        refuse!(
            "the ST 2022-6 stream holds {shown}, and the options say {format}; leave out `format`, \
             `sampling` and `depth`, or convert it with `to_format`"
        );
    }
    Ok(format)
}

/// The audio to deliver of a signal that has so many channels in use.
fn embedded_audio(spec: &ReceiveSpec, in_use: usize) -> Result<Option<AudioFormat>> {
    let essences = &spec.essences;
    if let Some(rate) = essences.audio_rate.filter(|&rate| rate != EMBEDDED_RATE) {
        refuse!("`audio_rate` is {rate}, and the audio of SDI is at 48000; leave it out");
    }

    let mut channels = essences.channel_count().unwrap_or(in_use);
    if channels > MAX_EMBEDDED_CHANNELS {
        refuse!(
            "`channels` is {channels}, and SDI is received with up to {MAX_EMBEDDED_CHANNELS}; \
             leave it out to get those that are in use"
        );
    }
    let bits = essences.audio_bits.unwrap_or(24);
    if bits == AudioFormat::AES3_BITS && essences.channels.is_none() {
        channels = channels.next_multiple_of(2);
    }
    if channels == 0 {
        return Ok(None);
    }

    let format = AudioFormat {
        rate: EMBEDDED_RATE,
        channels,
        bits,
        order: None,
    };
    format.validate()?;
    Ok(Some(format))
}
