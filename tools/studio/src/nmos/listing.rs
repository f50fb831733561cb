//! Listing the senders of a whole plant, from the collections of the Query API.

use super::query::{Page, QueryClient};
use super::schema::{RTP_TRANSPORT, SDI_MEDIA_TYPE};
use super::time::parse_timestamp;
use grainline_net::host::clock;
use grainline_proto::media::{Rate, Scan, SteadyTime, TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Result, fail};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_json::Value;
use std::collections::BTreeMap;
use uuid::Uuid;

/// The format of ancillary data, as a list of sources gives it.
pub const ANCILLARY_FORMAT: &str = "ST 2110-40";
/// The same for an SDI signal.
pub const SDI_FORMAT: &str = "ST 2022-6";

/// The most resources of each type that are kept.
const MAX_RESOURCES: usize = 10_000;
/// The longest that the pages of one collection are followed for.
const COLLECTION_TIMEOUT: TimeSpan = TimeSpan::from_secs(10);
/// The size of page that is asked for. A registry may give less.
const PAGE_LIMIT: usize = 500;
const MAX_TEXT_CHARS: usize = 120;

/// The senders that a registry lists.
#[derive(Default)]
pub struct Listing {
    /// Those that send video, audio, data or an SDI signal by RTP, by their ids.
    pub senders: BTreeMap<Uuid, PlantSender>,
    /// Each way in which the list is not complete, in words.
    pub gaps: Vec<String>,
}

/// One sender, with what its flow and its node say of it.
#[derive(Clone)]
pub struct PlantSender {
    /// What it sends. An SDI signal is taken as the video.
    pub kind: Kind,
    /// Whether that is an SDI signal.
    pub is_sdi: bool,
    /// Its name.
    pub label: String,
    /// Its node's name, if the registry lists the node.
    pub node: Option<String>,
    /// Its flow's format in words.
    pub format: String,
    /// Whether it says that it is sending.
    pub active: bool,
}

/// A registry's text, cut to a length that can be shown.
#[derive(Default)]
struct Text(String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Ok(Self(text.chars().take(MAX_TEXT_CHARS).collect()))
    }
}

#[derive(Deserialize)]
struct Node {
    label: Text,
}

#[derive(Deserialize)]
struct Device {
    node_id: Uuid,
}

#[derive(Deserialize)]
struct Source {
    grain_rate: Option<Rational>,
    /// Only their number is kept.
    channels: Option<Vec<serde::de::IgnoredAny>>,
}

#[derive(Deserialize)]
struct Flow {
    format: Text,
    #[serde(default)]
    media_type: Text,
    source_id: Option<Uuid>,
    grain_rate: Option<Rational>,
    frame_width: Option<u32>,
    frame_height: Option<u32>,
    #[serde(default)]
    interlace_mode: Text,
    sample_rate: Option<Rational>,
}

#[derive(Deserialize)]
struct Sender {
    label: Text,
    transport: Text,
    device_id: Uuid,
    flow_id: Option<Uuid>,
    subscription: Option<Subscription>,
}

#[derive(Deserialize)]
struct Subscription {
    active: bool,
}

#[derive(Clone, Copy, Deserialize)]
struct Rational {
    numerator: u32,
    denominator: Option<u32>,
}

impl Rational {
    fn rate(self) -> Option<Rate> {
        Rate::new(self.numerator.into(), self.denominator.unwrap_or(1).into())
    }
}

/// Reads collections through `fetch`, which gives the page for a collection's name and a query.
/// It gives `None` if the registry does not implement that query.
struct Reader<F> {
    fetch: F,
    now: fn() -> SteadyTime,
    gaps: Vec<String>,
}

/// Lists the senders at the Query API on `server`. It blocks, for a bounded time.
pub fn list_senders(client: &QueryClient, server: &str) -> Result<Listing> {
    let reader = Reader {
        fetch: |collection: &str, query: &str| client.page(server, collection, query),
        now: clock::steady,
        gaps: Vec::new(),
    };
    reader.listing()
}

impl<F: FnMut(&str, &str) -> Result<Option<Page>>> Reader<F> {
    fn listing(mut self) -> Result<Listing> {
        // A node registers a sender after all that it refers to, so senders are read first.
        let listed = self.collection::<Sender>("senders")?;
        let flows = self.collection::<Flow>("flows")?;
        let sources = self.collection::<Source>("sources")?;
        let devices = self.collection::<Device>("devices")?;
        let nodes = self.collection::<Node>("nodes")?;

        let mut senders = BTreeMap::new();
        let mut without_flow = 0;
        for (id, sender) in listed {
            let (true, Some(flow_id)) = (is_rtp(&sender), sender.flow_id) else {
                continue;
            };
            let Some(flow) = flows.get(&flow_id) else {
                without_flow += 1;
                continue;
            };
            let Some(kind) = flow.kind() else {
                continue;
            };

            let device = devices.get(&sender.device_id);
            let node = device.and_then(|device| nodes.get(&device.node_id));
            let source = flow.source_id.and_then(|id| sources.get(&id));
            let sender = PlantSender {
                kind,
                is_sdi: flow.is_sdi(),
                label: label_or_id(sender.label.0, id),
                node: node.map(|node| node.label.0.clone()),
                format: flow.format_in_words(source),
                active: sender.subscription.is_none_or(|own| own.active),
            };
            senders.insert(id, sender);
        }

        let mut gaps = self.gaps;
        if without_flow > 0 {
            gaps.push(format!("{without_flow} of its senders have no listed flow"));
        }
        Ok(Listing { senders, gaps })
    }

    /// Reads a collection from its newest page to its oldest (IS-04, "Pagination").
    ///
    /// Each query is made here from a timestamp. The `Link` header, which could name any address,
    /// is not followed.
    fn collection<T: DeserializeOwned>(&mut self, name: &str) -> Result<BTreeMap<Uuid, T>> {
        let deadline = (self.now)() + COLLECTION_TIMEOUT;
        // In the order of creation, a resource that changes meanwhile keeps its page.
        let first_query = format!("?paging.order=create&paging.limit={PAGE_LIMIT}");
        let mut query = first_query.clone();
        let mut until = None;
        let mut resources = BTreeMap::new();
        let mut unreadable = 0;

        let cut = loop {
            let page = self.page(name, &query)?;
            let Ok(items) = serde_json::from_str::<Vec<Value>>(&page.body) else {
                fail!("its {name} are not a JSON list");
            };
            for item in &items {
                match (Uuid::deserialize(&item["id"]), T::deserialize(item)) {
                    (Ok(id), Ok(resource)) => _ = resources.insert(id, resource),
                    _ => unreadable += 1,
                }
                if resources.len() > MAX_RESOURCES {
                    resources.pop_last();
                    self.gaps
                        .push(format!("it has over {MAX_RESOURCES} {name}"));
                    return Ok(resources);
                }
            }

            let Some(since) = page.since.filter(|_| !items.is_empty()) else {
                break None;
            };
            match parse_timestamp(&since) {
                Some(TimeSpan::ZERO) => break None,
                Some(time) if until.is_none_or(|until| time < until) => until = Some(time),
                _ => break Some("cannot be paged through"),
            }
            if (self.now)() >= deadline {
                break Some("take too long to read");
            }
            query = format!("{first_query}&paging.until={since}");
        };

        self.gaps.extend(cut.map(|why| format!("its {name} {why}")));
        if unreadable > 0 {
            self.gaps
                .push(format!("{unreadable} of its {name} cannot be read"));
        }
        Ok(resources)
    }

    /// A registry that has no paging says so, and gives everything when it is asked plainly.
    fn page(&mut self, name: &str, query: &str) -> Result<Page> {
        for query in [query, ""] {
            if let Some(page) = (self.fetch)(name, query)? {
                return Ok(page);
            }
        }
        fail!("it does not list its {name}")
    }
}

/// The transport may have a subclass, as in `rtp.mcast`.
fn is_rtp(sender: &Sender) -> bool {
    let subclass = sender.transport.0.strip_prefix(RTP_TRANSPORT);
    subclass.is_some_and(|subclass| subclass.is_empty() || subclass.starts_with('.'))
}

fn label_or_id(label: String, id: Uuid) -> String {
    if label.trim().is_empty() {
        id.to_string()
    } else {
        label
    }
}

impl Flow {
    fn kind(&self) -> Option<Kind> {
        match self.format.0.strip_prefix("urn:x-nmos:format:")? {
            "video" => Some(Kind::Video),
            "audio" => Some(Kind::Audio),
            "data" => Some(Kind::Ancillary),
            "mux" if self.is_sdi() => Some(Kind::Video),
            _ => None,
        }
    }

    fn is_sdi(&self) -> bool {
        self.media_type.0.eq_ignore_ascii_case(SDI_MEDIA_TYPE)
    }

    /// Falls back on the media type, which is also what names a coding that we cannot receive.
    fn format_in_words(&self, source: Option<&Source>) -> String {
        let words = match self.media_type.0.split_once('/') {
            _ if self.is_sdi() => Some(SDI_FORMAT.to_owned()),
            Some(("video", "raw")) => self.video_format(source),
            Some(("video", "smpte291")) => Some(ANCILLARY_FORMAT.to_owned()),
            Some(("audio", encoding)) => self.audio_format(encoding, source),
            _ => None,
        };
        words.unwrap_or_else(|| self.media_type.0.clone())
    }

    fn video_format(&self, source: Option<&Source>) -> Option<String> {
        let rate = self.grain_rate.or_else(|| source?.grain_rate)?.rate()?;
        let scan = match self.interlace_mode.0.as_str() {
            "interlaced_tff" | "interlaced_bff" => Scan::Interlaced,
            "interlaced_psf" => Scan::Segmented,
            _ => Scan::Progressive,
        };
        let format = VideoFormat::new(self.frame_width?, self.frame_height?, scan, rate);
        format.validate().ok()?;
        Some(format.name())
    }

    fn audio_format(&self, encoding: &str, source: Option<&Source>) -> Option<String> {
        let channels = source?.channels.as_ref()?.len();
        let kilohertz = self.sample_rate?.rate()?.as_f64() / 1000.0;
        let encoding = encoding.replace("AM824", "AES3");
        Some(format!("{channels}-channel {encoding} at {kilohertz} kHz"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;
    use std::cell::Cell;

    thread_local!(static SECONDS: Cell<i64> = const { Cell::new(0) });

    fn reader<F: FnMut(&str, &str) -> Result<Option<Page>>>(fetch: F) -> Reader<F> {
        Reader {
            fetch,
            now: || SteadyTime::EPOCH + TimeSpan::from_secs(SECONDS.get()),
            gaps: Vec::new(),
        }
    }

    fn id(number: u128) -> Uuid {
        Uuid::from_u128(number)
    }

    fn page(body: Value, since: Option<String>) -> Result<Option<Page>> {
        let body = body.to_string();
        Ok(Some(Page { body, since }))
    }

    /// A page of up to 100 of `count` nodes, each of which was made at the second of its number.
    fn nodes(count: u128, query: &str) -> Result<Option<Page>> {
        let until = query.split_once("until=");
        let until = until.map_or(count, |(_, time)| time.replace(":0", "").parse().unwrap());
        let since = until.saturating_sub(100);
        let items = (since + 1..=until).map(|number| json!({"id": id(number), "label": "n"}));
        page(items.collect(), Some(format!("{since}:0")))
    }

    #[track_caller]
    fn check(fetch: impl Fn(&str) -> Result<Option<Page>>, count: usize, gaps: &[&str]) {
        let mut reader = reader(|_, query| fetch(query));
        assert_eq!(reader.collection::<Node>("nodes").unwrap().len(), count);
        assert_eq!(reader.gaps, gaps);
    }

    #[test]
    fn every_page_is_read_within_the_bounds_and_a_cut_is_told() {
        check(|query| nodes(250, query), 250, &[]);
        check(|query| nodes(10_000, query), 10_000, &[]);
        check(
            |query| nodes(1_000_000, query),
            10_000,
            &["it has over 10000 nodes"],
        );
        check(
            |_| nodes(250, ""),
            100,
            &["its nodes cannot be paged through"],
        );

        let slow = |query: &str| {
            SECONDS.set(SECONDS.get() + 2);
            nodes(5000, query)
        };
        check(slow, 500, &["its nodes take too long to read"]);

        let unpaged = |query: &str| match query {
            "" => page(json!([{"id": id(1), "label": "n"}, {"id": 2}, 3]), None),
            _ => Ok(None),
        };
        check(unpaged, 1, &["2 of its nodes cannot be read"]);
    }

    #[test]
    fn a_sender_is_described_by_its_flow_its_source_and_its_node() {
        let sender = |number, label: &str, transport: &str, flow| {
            json!({
                "id": id(number), "label": label, "device_id": id(20), "flow_id": id(flow),
                "transport": format!("urn:x-nmos:transport:{transport}"),
                "subscription": {"active": number != 2},
            })
        };
        let plant = json!({
            "senders": [
                sender(1, &"é".repeat(500), "rtp.mcast", 11), sender(2, "", "rtp", 12),
                sender(3, "XS", "rtp", 13), sender(4, "tally", "websocket", 11),
                sender(5, "orphan", "rtp", 99), sender(6, "SDI", "rtp", 14),
                sender(7, "TS", "rtp", 15),
            ],
            "flows": [
                {"id": id(11), "format": "urn:x-nmos:format:video", "media_type": "video/raw",
                 "frame_width": 1920, "frame_height": 1080, "interlace_mode": "interlaced_tff",
                 "source_id": id(40)},
                {"id": id(12), "format": "urn:x-nmos:format:audio", "media_type": "audio/L24",
                 "sample_rate": {"numerator": 48000}, "source_id": id(40)},
                {"id": id(13), "format": "urn:x-nmos:format:video", "media_type": "video/jxsv"},
                {"id": id(14), "format": "urn:x-nmos:format:mux",
                 "media_type": "video/SMPTE2022-6"},
                {"id": id(15), "format": "urn:x-nmos:format:mux", "media_type": "video/MP2T"},
            ],
            "sources": [{"id": id(40), "channels": [{}, {}],
                         "grain_rate": {"numerator": 30000, "denominator": 1001}}],
            "devices": [{"id": id(20), "node_id": id(30)}],
            "nodes": [{"id": id(30), "label": "Truck"}],
        });

        let listing = reader(|name, _| page(plant[name].clone(), None)).listing();
        let Listing { senders, gaps } = listing.unwrap();
        let formats: Vec<_> = senders.values().map(|sender| &sender.format).collect();
        assert_eq!(
            formats,
            [
                "1080i59.94",
                "2-channel L24 at 48 kHz",
                "video/jxsv",
                "ST 2022-6"
            ]
        );
        assert!(senders[&id(6)].is_sdi && senders[&id(6)].kind == Kind::Video);
        assert_eq!(senders[&id(1)].label.chars().count(), MAX_TEXT_CHARS);
        assert_eq!(senders[&id(1)].node.as_deref(), Some("Truck"));
        assert_eq!(senders[&id(2)].label, id(2).to_string());
        assert!(senders[&id(1)].active && !senders[&id(2)].active);
        assert_eq!(gaps, ["1 of its senders have no listed flow"]);
    }
}
