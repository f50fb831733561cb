//! Writing a description as ST 2110-10, -20, -21, -30, -31 and -40 ask, and ST 2022-8.

use super::description::Description;
use super::essence::{Audio, Pace, Packing, Video};
use super::kind::Kind;
use super::origin::{Origin, dashed};
use super::repair::{FEC_ENCODING, FEC_GROUP, SDI_ENCODING};
use super::sdi::RepairStream;
use super::transport::{Path, Transport};
use crate::media::{Colorimetry, Range, Rate, Scan, Signal, VIDEO_CLOCK};
use crate::sdi::SDI_CLOCK;
use crate::wire::extension::Item;
use crate::wire::st2022_6;
use crate::wire::udp::{Mac, STANDARD_UDP};
use std::iter::zip;
use std::net::Ipv4Addr;

/// The FEC Encoding ID that ST 2022-8 §7.2 gives to ST 2022-5.
const FEC_ENCODING_ID: u8 = 10;

impl Description {
    /// The SDP text for these flows, with a section for each path of each, and after
    /// those one for each stream of FEC.
    pub fn write(&self, origin: &Origin) -> String {
        let mut lines = session_lines(origin);
        for (kind, transport) in self.transports() {
            if transport.paths.len() > 1 {
                lines.push(format!("a=group:DUP {} {}", label(kind, 0), label(kind, 1)));
            }
            for (index, path) in transport.paths.iter().enumerate() {
                lines.extend(fec_group_line(&label(kind, index), path, index + 1));
            }
        }

        for (kind, transport) in self.transports() {
            for path in 0..transport.paths.len() {
                lines.extend(self.section_lines(kind, transport, path, origin));
                if transport.paths.len() > 1 || !transport.paths[path].repair.is_empty() {
                    lines.push(format!("a=mid:{}", label(kind, path)));
                }
            }
        }
        if let Some(video) = self.transport(Kind::Video) {
            for path in 0..video.paths.len() {
                lines.extend(fec_section_lines(video, path, path + 1, origin));
            }
        }
        join_lines(&lines)
    }

    /// The `m=` line of one path of one flow, and the lines under it but for its `a=mid`.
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
        let usual_type = match (kind, self.sdi()) {
            (Kind::Video, Some(_)) => st2022_6::PAYLOAD_TYPE,
            _ => kind.usual_payload_type(),
        };
        let payload_type = transport.payload_type.unwrap_or(usual_type);
        let media = match kind {
            Kind::Audio => "audio",
            Kind::Video | Kind::Ancillary => "video",
        };

        let mut lines = vec![format!("m={media} {port} RTP/AVP {payload_type}")];
        lines.extend(connection_lines(
            *transport.paths[path].destination.ip(),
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
        lines
    }
}

/// The line that ties a path to its FEC, if it has any. `number` is that of the path or the link.
pub(super) fn fec_group_line(media_label: &str, path: &Path, number: usize) -> Option<String> {
    let streams = RepairStream::ALL.into_iter().take(path.repair.len());
    let labels: Vec<_> = streams.map(|stream| fec_label(stream, number)).collect();
    (!labels.is_empty()).then(|| format!("a=group:{FEC_GROUP} {media_label} {}", labels.join(" ")))
}

/// The sections of the FEC of one path. `number` is as for [`fec_group_line`].
pub(super) fn fec_section_lines(
    transport: &Transport,
    path: usize,
    number: usize,
    origin: &Origin,
) -> Vec<String> {
    let source = origin.source_of(path, &transport.paths[path]);
    let payload_type = RepairStream::PAYLOAD_TYPE;
    let clock = SDI_CLOCK.num();

    let mut lines = Vec::new();
    for (stream, address) in zip(RepairStream::ALL, &transport.paths[path].repair) {
        let port = address.port();
        lines.push(format!("m=application {port} RTP/AVP {payload_type}"));
        lines.extend(connection_lines(*address.ip(), source.ip, origin.ttl));
        lines.extend([
            format!("a=rtpmap:{payload_type} {FEC_ENCODING}/{clock}"),
            format!("a=fec-repair-flow: encoding-id={FEC_ENCODING_ID}"),
            reference_clock_line(origin, source.mac),
            "a=mediaclk:direct=0".to_owned(),
            format!("a=mid:{}", fec_label(stream, number)),
        ]);
    }
    lines
}

fn fec_label(stream: RepairStream, number: usize) -> String {
    match stream {
        RepairStream::Columns => format!("columns{number}"),
        RepairStream::Rows => format!("rows{number}"),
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
fn connection_lines(address: Ipv4Addr, source: Ipv4Addr, ttl: u8) -> Vec<String> {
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
    if video.sdi.is_some() {
        return sdi_lines(video, payload_type);
    }
    vec![
        format!("a=rtpmap:{payload_type} raw/90000"),
        format!("a=fmtp:{payload_type} {}", video_parameters(video)),
    ]
}

/// ST 2022-8 §7.1 states only the pacing, so an unpaced sender has no `a=fmtp`.
fn sdi_lines(video: &Video, payload_type: u8) -> Vec<String> {
    let clock = SDI_CLOCK.num();
    let mut lines = vec![format!("a=rtpmap:{payload_type} {SDI_ENCODING}/{clock}")];

    let items: Vec<_> = sender_type(video)
        .into_iter()
        .chain(read_offset(video))
        .collect();
    if !items.is_empty() {
        lines.push(format!("a=fmtp:{payload_type} {}", items.join("; ")));
    }
    lines
}

fn sender_type(video: &Video) -> Option<String> {
    let name = match video.pace? {
        Pace::Narrow => "2110TPN",
        Pace::Linear => "2110TPNL",
        Pace::Wide => "2110TPW",
    };
    Some(format!("TP={name}"))
}

fn read_offset(video: &Video) -> Option<String> {
    Some(format!("TROFF={:.0}", video.read_offset?.as_micros_f64()))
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

    items.extend(sender_type(video));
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
    items.extend(read_offset(video));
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
