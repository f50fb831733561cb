//! Writing a description as ST 2110-10, -20, -21, -30 and -40 ask.

use super::{Audio, Description, Kind, Pace, Packing, Transport, Video};
use crate::media::{Colorimetry, Range, Rate, Scan, Signal};
use crate::wire::extension::{ITEMS, Item};
use crate::wire::{STANDARD_UDP, udp};
use std::net::Ipv4Addr;

/// Who sends.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub address: Ipv4Addr,
    /// Names the clock, which is the host's own.
    pub mac: udp::Mac,
    /// Higher in each later description.
    pub version: u64,
    pub drop_frame: bool,
}

impl Description {
    pub fn write(&self, origin: &Origin) -> String {
        let Origin { address, version, .. } = origin;
        let mut lines = vec![format!("v=0\r\no=- {version} {version} IN IP4 {address}\r\ns=Grainline\r\nt=0 0")];
        let rate = self.rate().unwrap_or(Signal::BLOCK_RATE);
        for (kind, transport) in self.transports() {
            let payload_type = transport.payload_type.unwrap_or(kind.usual_payload_type());
            let media = if kind == Kind::Audio { "audio" } else { "video" };
            lines.push(format!("m={media} {} RTP/AVP {payload_type}", transport.destination.port()));
            lines.extend(connection(transport, origin));
            let (encoding, parameters, clock) = match (kind, &self.video, &self.audio) {
                (Kind::Video, Some(flow), _) => ("raw/90000".to_owned(), video_parameters(&flow.essence), 90_000),
                (Kind::Audio, _, Some(flow)) => {
                    let format = flow.essence.format;
                    let encoding = format!("L{}/{}/{}", format.bits, format.rate, format.channels);
                    (encoding, channel_order(&flow.essence), format.rate)
                }
                _ => {
                    let parameters = format!("exactframerate={}; SSN=ST2110-40:2018", rate.fraction());
                    ("smpte291/90000".to_owned(), parameters, 90_000)
                }
            };
            lines.push(format!("a=rtpmap:{payload_type} {encoding}"));
            lines.push(format!("a=fmtp:{payload_type} {parameters}"));
            if let (Kind::Audio, Some(flow)) = (kind, &self.audio) {
                let microseconds = flow.essence.packet_samples * 1_000_000 / clock as usize;
                lines.push(format!("a=ptime:{}", microseconds as f64 / 1000.0));
            }
            lines.push(format!("a=ts-refclk:localmac={}", origin.mac.map(|byte| format!("{byte:02X}")).join("-")));
            lines.push("a=mediaclk:direct=0".to_owned());
            if transport.extensions.is_some() {
                lines.extend(extension_map(rate, origin.drop_frame));
            }
        }
        lines.join("\r\n") + "\r\n"
    }
}

fn connection(transport: &Transport, origin: &Origin) -> Vec<String> {
    let address = transport.destination.ip();
    if !address.is_multicast() {
        return vec![format!("c=IN IP4 {address}")];
    }
    let filter = format!("a=source-filter: incl IN IP4 {address} {}", origin.address);
    let known = !origin.address.is_unspecified();
    [format!("c=IN IP4 {address}/{}", udp::TTL)].into_iter().chain(known.then_some(filter)).collect()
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
        if video.packing == Packing::Block { "2110BPM" } else { "2110GPM" },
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
    let order = audio.channel_order.clone().unwrap_or_else(|| match audio.format.channels {
        1 => "M".to_owned(),
        2 => "ST".to_owned(),
        channels => format!("U{channels:02}"),
    });
    format!("channel-order=SMPTE2110.({order})")
}

fn extension_map(rate: Rate, drop_frame: bool) -> impl Iterator<Item = String> {
    // RFC 5484 §5: a frame's length at some clock rate, then the frames in a timecode second.
    let (ticks, clock) = match 90_000 * u64::from(rate.den()) {
        scaled if scaled.is_multiple_of(rate.num().into()) => (scaled / u64::from(rate.num()), 90_000),
        _ => (rate.den().into(), rate.num()),
    };
    let timing = format!(" {ticks}@{clock}/{}{}", rate.nominal(), if drop_frame { "/drop" } else { "" });
    let line =
        move |(item, id, urn)| format!("a=extmap:{id} {urn}{}", if item == Item::Timecode { &timing } else { "" });
    ITEMS.into_iter().map(line)
}
