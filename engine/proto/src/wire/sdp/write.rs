//! Writing a description as ST 2110-10, -20, -21, -30 and -40 ask.

use super::origin::dashed;
use super::{Audio, Description, Kind, Origin, Pace, Packing, Path, Transport, Video};
use crate::media::{Colorimetry, Range, Rate, Scan, Signal};
use crate::wire::STANDARD_UDP;
use crate::wire::extension::{ITEMS, Item};
use crate::wire::udp::HostAddress;
use std::net::Ipv4Addr;

impl Description {
    pub(super) fn session(origin: &Origin) -> String {
        let (version, address) = (origin.version, source(origin, 0).ip);
        let clock = origin
            .ptp
            .map_or("free-running".to_owned(), |ptp| ptp.to_string());
        format!(
            "v=0\r\no=- {version} {version} IN IP4 {address}\r\ns=Grainline\r\ni=Clock: {clock}\r\nt=0 0"
        )
    }

    pub fn write(&self, origin: &Origin) -> String {
        let mut lines = vec![Self::session(origin)];
        let doubled = self
            .transports()
            .filter(|(_, transport)| transport.paths.len() > 1);
        lines.extend(
            doubled.map(|(kind, _)| format!("a=group:DUP {} {}", label(kind, 0), label(kind, 1))),
        );
        for (kind, transport) in self.transports() {
            (0..transport.paths.len())
                .for_each(|path| lines.extend(self.section(kind, transport, path, origin)));
        }
        lines.join("\r\n") + "\r\n"
    }

    pub(super) fn section(
        &self,
        kind: Kind,
        transport: &Transport,
        path: usize,
        origin: &Origin,
    ) -> Vec<String> {
        let (rate, HostAddress { mac, ip: address }) = (
            self.rate().unwrap_or(Signal::BLOCK_RATE),
            source(origin, path),
        );
        let payload_type = transport.payload_type.unwrap_or(kind.usual_payload_type());
        let media = if kind == Kind::Audio {
            "audio"
        } else {
            "video"
        };
        let mut lines = vec![format!(
            "m={media} {} RTP/AVP {payload_type}",
            transport.paths[path].destination.port()
        )];
        lines.extend(connection(&transport.paths[path], address, origin.ttl));
        let (encoding, parameters) = match (kind, &self.video, &self.audio) {
            (Kind::Video, Some(flow), _) => {
                ("raw/90000".to_owned(), video_parameters(&flow.essence))
            }
            (Kind::Audio, _, Some(flow)) => {
                let format = flow.essence.format;
                (
                    format!("L{}/{}/{}", format.bits, format.rate, format.channels),
                    channel_order(&flow.essence),
                )
            }
            _ => (
                "smpte291/90000".to_owned(),
                format!("exactframerate={}; SSN=ST2110-40:2018", rate.fraction()),
            ),
        };
        lines.extend([
            format!("a=rtpmap:{payload_type} {encoding}"),
            format!("a=fmtp:{payload_type} {parameters}"),
        ]);
        if let (Kind::Audio, Some(flow)) = (kind, &self.audio) {
            let microseconds =
                flow.essence.packet_samples * 1_000_000 / flow.essence.format.rate as usize;
            lines.push(format!("a=ptime:{}", microseconds as f64 / 1000.0));
        }
        let reference = origin.ptp.and_then(|ptp| {
            Some(format!(
                "ptp=IEEE1588-2008:{}:{}",
                ptp.grandmaster()?,
                ptp.domain
            ))
        });
        lines.push(format!(
            "a=ts-refclk:{}",
            reference.unwrap_or_else(|| format!("localmac={}", dashed(&mac)))
        ));
        lines.push("a=mediaclk:direct=0".to_owned());
        lines.extend(
            extension_map(rate, origin.drop_frame).filter(|_| transport.extensions.is_some()),
        );
        lines.extend((transport.paths.len() > 1).then(|| format!("a=mid:{}", label(kind, path))));
        lines
    }
}

fn source(origin: &Origin, path: usize) -> HostAddress {
    origin
        .sources
        .get(path)
        .or(origin.sources.last())
        .copied()
        .unwrap_or(HostAddress::UNSPECIFIED)
}

fn label(kind: Kind, path: usize) -> String {
    format!("{}{}", kind.name(), path + 1)
}

fn connection(path: &Path, source: Ipv4Addr, ttl: u8) -> Vec<String> {
    let address = path.destination.ip();
    if !address.is_multicast() {
        return vec![format!("c=IN IP4 {address}")];
    }
    let filter = format!("a=source-filter: incl IN IP4 {address} {source}");
    [format!("c=IN IP4 {address}/{ttl}")]
        .into_iter()
        .chain((!source.is_unspecified()).then_some(filter))
        .collect()
}

fn video_parameters(video: &Video) -> String {
    let format = &video.format;
    let (colorimetry, transfer) = match format.colorimetry {
        Colorimetry::Bt601 => ("BT601", "SDR"),
        Colorimetry::Bt709 => ("BT709", "SDR"),
        Colorimetry::Bt2020 => ("BT2020", "SDR"),
        Colorimetry::Bt2100Pq => ("BT2100", "PQ"),
        Colorimetry::Bt2100Hlg => ("BT2100", "HLG"),
    };
    let required = format!(
        "sampling={}; width={}; height={}; exactframerate={}; depth={}; TCS={transfer}; colorimetry={colorimetry}; \
         PM={}; SSN=ST2110-20:2017",
        format.sampling,
        format.width,
        format.height,
        format.rate.fraction(),
        format.depth,
        if video.packing == Packing::Block {
            "2110BPM"
        } else {
            "2110GPM"
        },
    );
    let pace = video.pace.map(|pace| match pace {
        Pace::Narrow => "TP=2110TPN",
        Pace::Linear => "TP=2110TPNL",
        Pace::Wide => "TP=2110TPW",
    });
    let max_udp = format!("MAXUDP={}", video.max_udp);
    let items = [
        Some(required.as_str()),
        pace,
        (format.scan != Scan::Progressive).then_some("interlace"),
        (format.scan == Scan::Segmented).then_some("segmented"),
        (format.range == Range::Full).then_some("RANGE=FULL"),
        (video.max_udp > STANDARD_UDP).then_some(&max_udp),
    ];
    items.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn channel_order(audio: &Audio) -> String {
    let order = audio
        .channel_order
        .clone()
        .unwrap_or_else(|| match audio.format.channels {
            1 => "M".to_owned(),
            2 => "ST".to_owned(),
            channels => format!("U{channels:02}"),
        });
    format!("channel-order=SMPTE2110.({order})")
}

fn extension_map(rate: Rate, drop_frame: bool) -> impl Iterator<Item = String> {
    // RFC 5484 §5: a frame's length at some clock rate, then the frames in a timecode second.
    let (ticks, clock) = match 90_000 * u64::from(rate.den()) {
        scaled if scaled.is_multiple_of(rate.num().into()) => {
            (scaled / u64::from(rate.num()), 90_000)
        }
        _ => (rate.den().into(), rate.num()),
    };
    let timing = format!(
        " {ticks}@{clock}/{}{}",
        rate.nominal(),
        if drop_frame { "/drop" } else { "" }
    );
    let line = move |(item, id, urn)| {
        format!(
            "a=extmap:{id} {urn}{}",
            if item == Item::Timecode { &timing } else { "" }
        )
    };
    ITEMS.into_iter().map(line)
}
