//! Writing a description as ST 2110-10, -20, -21, -30, -31 and -40 ask.

use super::description::Description;
use super::essence::{Audio, Pace, Packing, Video};
use super::kind::Kind;
use super::origin::{Origin, dashed};
use super::transport::{Path, Transport};
use crate::media::{Colorimetry, Range, Rate, Scan, Signal, VIDEO_CLOCK};
use crate::wire::extension::Item;
use crate::wire::udp::{Mac, STANDARD_UDP};
use std::net::Ipv4Addr;

impl Description {
    /// The SDP text for these flows, with a section for each path of each.
    pub fn write(&self, origin: &Origin) -> String {
        let mut lines = session_lines(origin);
        for (kind, transport) in self.transports() {
            if transport.paths.len() > 1 {
                lines.push(format!("a=group:DUP {} {}", label(kind, 0), label(kind, 1)));
            }
        }

        for (kind, transport) in self.transports() {
            for path in 0..transport.paths.len() {
                lines.extend(self.section_lines(kind, transport, path, origin));
            }
        }
        join_lines(&lines)
    }

    /// The `m=` line of one path of one flow, and the lines under it.
    pub(super) fn section_lines(
        &self,
        kind: Kind,
        transport: &Transport,
        path: usize,
        origin: &Origin,
    ) -> Vec<String> {
        let rate = self.rate().unwrap_or(Signal::BLOCK_RATE);
        let source = origin.source_of(path, &transport.paths[path]);
        let port = transport.paths[path].destination.port();
        let payload_type = transport.payload_type.unwrap_or(kind.usual_payload_type());
        let media = match kind {
            Kind::Audio => "audio",
            Kind::Video | Kind::Ancillary => "video",
        };

        let mut lines = vec![format!("m={media} {port} RTP/AVP {payload_type}")];
        lines.extend(connection_lines(
            &transport.paths[path],
            source.ip,
            origin.ttl,
        ));
        lines.extend(match (kind, &self.video, &self.audio) {
            (Kind::Video, Some(flow), _) => video_lines(&flow.essence, payload_type),
            (Kind::Audio, _, Some(flow)) => audio_lines(&flow.essence, payload_type),
            _ => ancillary_lines(rate, payload_type),
        });

        lines.push(reference_clock_line(origin, source.mac));
        lines.push("a=mediaclk:direct=0".to_owned());
        if transport.extensions.is_some() {
            lines.extend(Item::ALL.map(|item| extension_line(item, rate, origin.drop_frame)));
        }
        if transport.paths.len() > 1 {
            lines.push(format!("a=mid:{}", label(kind, path)));
        }
        lines
    }
}

/// The lines that open every description.
pub(super) fn session_lines(origin: &Origin) -> Vec<String> {
    let version = origin.version;
    let clock = match origin.ptp {
        Some(ptp) => ptp.to_string(),
        None => "free-running".to_owned(),
    };

    vec![
        "v=0".to_owned(),
        format!("o=- {version} {version} IN IP4 {}", origin.source(0).ip),
        "s=Grainline".to_owned(),
        format!("i=Clock: {clock}"),
        "t=0 0".to_owned(),
    ]
}

/// Ends every line with CR LF.
pub(super) fn join_lines(lines: &[String]) -> String {
    lines.join("\r\n") + "\r\n"
}

/// The `a=mid` of one path of a flow.
fn label(kind: Kind, path: usize) -> String {
    format!("{}{}", kind.name(), path + 1)
}

/// The address. A multicast one has a TTL, and a source filter if the sender is known.
fn connection_lines(path: &Path, source: Ipv4Addr, ttl: u8) -> Vec<String> {
    let address = path.destination.ip();
    if !address.is_multicast() {
        return vec![format!("c=IN IP4 {address}")];
    }

    let mut lines = vec![format!("c=IN IP4 {address}/{ttl}")];
    if !source.is_unspecified() {
        lines.push(format!("a=source-filter: incl IN IP4 {address} {source}"));
    }
    lines
}

/// Names the grandmaster, or else the sender's own NIC (ST 2110-10 §8.2).
fn reference_clock_line(origin: &Origin, mac: Mac) -> String {
    if let Some(ptp) = origin.ptp
        && let Some(grandmaster) = ptp.grandmaster()
    {
        format!("a=ts-refclk:ptp=IEEE1588-2008:{grandmaster}:{}", ptp.domain)
    } else {
        format!("a=ts-refclk:localmac={}", dashed(&mac))
    }
}

fn video_lines(video: &Video, payload_type: u8) -> Vec<String> {
    vec![
        format!("a=rtpmap:{payload_type} raw/90000"),
        format!("a=fmtp:{payload_type} {}", video_parameters(video)),
    ]
}

/// The parameters of ST 2110-20 §7.2 and §7.3, and the sender type of ST 2110-21 §8.1.
fn video_parameters(video: &Video) -> String {
    let format = &video.format;
    let colorimetry = match format.colorimetry {
        Colorimetry::Bt601 => "BT601",
        Colorimetry::Bt709 => "BT709",
        Colorimetry::Bt2020 => "BT2020",
        Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg => "BT2100",
    };
    let transfer = match format.colorimetry {
        Colorimetry::Bt601 | Colorimetry::Bt709 | Colorimetry::Bt2020 => "SDR",
        Colorimetry::Bt2100Pq => "PQ",
        Colorimetry::Bt2100Hlg => "HLG",
    };
    let packing = match video.packing {
        Packing::General => "2110GPM",
        Packing::Block => "2110BPM",
    };

    let mut items = vec![
        format!("sampling={}", format.sampling),
        format!("width={}", format.width),
        format!("height={}", format.height),
        format!("exactframerate={}", format.rate.fraction()),
        format!("depth={}", format.depth),
        format!("TCS={transfer}"),
        format!("colorimetry={colorimetry}"),
        format!("PM={packing}"),
        "SSN=ST2110-20:2017".to_owned(),
    ];

    if let Some(pace) = video.pace {
        let sender_type = match pace {
            Pace::Narrow => "2110TPN",
            Pace::Linear => "2110TPNL",
            Pace::Wide => "2110TPW",
        };
        items.push(format!("TP={sender_type}"));
    }
    if format.scan != Scan::Progressive {
        items.push("interlace".to_owned());
    }
    if format.scan == Scan::Segmented {
        items.push("segmented".to_owned());
    }
    if format.range == Range::Full {
        items.push("RANGE=FULL".to_owned());
    }
    if let Some(aspect) = format.pixel_aspect {
        items.push(format!("PAR={aspect}"));
    }
    if video.max_udp > STANDARD_UDP {
        items.push(format!("MAXUDP={}", video.max_udp));
    }
    if let Some(offset) = video.read_offset {
        items.push(format!("TROFF={:.0}", offset.as_micros_f64()));
    }
    if let Some(delay) = video.send_delay {
        // ST 2110-10 §8.7. Each timestamp is made at the output, and the delay is above zero.
        items.push("TSMODE=NEW".to_owned());
        items.push(format!("TSDELAY={:.0}", delay.as_micros_f64().max(1.0)));
    }
    items.join("; ")
}

fn audio_lines(audio: &Audio, payload_type: u8) -> Vec<String> {
    let format = audio.format;
    let order = match (&audio.channel_order, format.channels) {
        (Some(order), _) => order.clone(),
        (None, channels) if !format.is_pcm() => vec!["AES3"; channels / 2].join(","),
        (None, 1) => "M".to_owned(),
        (None, 2) => "ST".to_owned(),
        (None, channels) => format!("U{channels:02}"),
    };
    let packet_micros = audio.packet_samples * 1_000_000 / format.rate as usize;
    let ptime = match audio.aes3_ptime() {
        Some(ptime) => ptime.to_owned(),
        None => (packet_micros as f64 / 1000.0).to_string(),
    };

    vec![
        format!(
            "a=rtpmap:{payload_type} {}/{}/{}",
            format.encoding(),
            format.rate,
            format.channels
        ),
        format!("a=fmtp:{payload_type} channel-order=SMPTE2110.({order})"),
        format!("a=ptime:{ptime}"),
    ]
}

fn ancillary_lines(rate: Rate, payload_type: u8) -> Vec<String> {
    let rate = rate.fraction();
    vec![
        format!("a=rtpmap:{payload_type} smpte291/90000"),
        format!("a=fmtp:{payload_type} exactframerate={rate}; SSN=ST2110-40:2018"),
    ]
}

fn extension_line(item: Item, rate: Rate, drop_frame: bool) -> String {
    let line = format!("a=extmap:{} {}", item.usual_id(), item.urn());
    if item != Item::Timecode {
        return line;
    }

    // RFC 5484 §5: a frame's length at some clock rate, then the frames in a timecode second. The
    // clock is RTP's where a frame is a whole number of its ticks.
    let clock = VIDEO_CLOCK.num();
    let scaled = u64::from(clock) * u64::from(rate.den());
    let length = if scaled.is_multiple_of(rate.num().into()) {
        format!("{}@{clock}", scaled / u64::from(rate.num()))
    } else {
        format!("{}@{}", rate.den(), rate.num())
    };
    let drop = if drop_frame { "/drop" } else { "" };
    format!("{line} {length}/{}{drop}", rate.nominal())
}
