//! Reading a channel file. Every refusal names its line.

use super::plan::{Channel, HttpSettings, NetworkSettings, NmosSettings, Pacing, Plan, Receiver, Sender};
use crate::args::{self, Cli, bus_channel, card_index};
use crate::sink::has_extension;
use crate::source::pattern;
use crate::target::{SinkOptions, Target};
use clap::CommandFactory;
use grainline_engine::host::{Link, Route};
use grainline_engine::io::{bus, read_text};
use grainline_engine::media::{AudioFormat, Timecode, VideoFormat};
use grainline_engine::wire::EXTENDED_UDP;
use grainline_engine::wire::sdp::{self, Audio, Description, Flow, Kind, Origin, Transport, Video};
use grainline_engine::{Context, Error, Result, refuse};
use serde::Deserialize;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use toml::{Spanned, Table, Value};

const VERSION: i64 = 1;
const MAX_CHANNELS: usize = 256;
/// Keys that are the options of `copy` with the same names.
const SOURCE_KEYS: [&str; 14] = [
    "format",
    "sampling",
    "depth",
    "colorimetry",
    "range",
    "layout",
    "loop",
    "audio",
    "channels",
    "audio_rate",
    "audio_bits",
    "select",
    "anc",
    "timecode",
];
const PROCESS_KEYS: [&str; 11] = [
    "with",
    "merge",
    "downscale",
    "filter",
    "filter_file",
    "to_format",
    "to_sampling",
    "to_depth",
    "to_range",
    "to_colorimetry",
    "afd",
];
const RECORD_KEYS: [&str; 2] = ["segment", "codec"];
const OWN_KEYS: [&str; 9] = ["name", "label", "from", "from_iface", "to", "iface", "pace", "record", "bus_group"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<i64>,
    name: Option<String>,
    recordings: Option<PathBuf>,
    #[serde(default)]
    network: NetworkSettings,
    #[serde(default)]
    http: HttpSettings,
    #[serde(default)]
    nmos: NmosSettings,
    #[serde(default)]
    channel: Vec<Spanned<std::collections::BTreeMap<Spanned<String>, Value>>>,
}

fn suggestion<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> String {
    let scored =
        known.map(|name| (strsim::jaro_winkler(&typed.to_lowercase(), name), name)).max_by(|a, b| a.0.total_cmp(&b.0));
    scored.filter(|best| best.0 > 0.8).map_or(String::new(), |best| format!("; did you mean `{}`?", best.1))
}

fn line_at(text: &str, offset: usize) -> String {
    format!("line {}", 1 + text.as_bytes()[..offset.min(text.len())].iter().filter(|&&byte| byte == b'\n').count())
}

pub fn read(path: &Path) -> Result<Plan> {
    let folder = std::path::absolute(path).ok().and_then(|path| Some(path.parent()?.to_owned())).unwrap_or_default();
    let text = read_text(path, 1 << 20)?.replace("\r\n", "\n").replace('\r', "\n");
    parse(&text, folder, &path.file_stem().unwrap_or_default().to_string_lossy())
        .map_err(|error| error.within(path.display()))
}

fn parse(text: &str, folder: PathBuf, stem: &str) -> Result<Plan> {
    let explain = |error: toml::de::Error| {
        let (mut quoted, at) =
            (error.message().split('`').skip(1).step_by(2), error.span().map_or(0, |span| span.start));
        let hint = match quoted.next().filter(|_| error.message().starts_with("unknown")) {
            Some(typed) => suggestion(typed, quoted),
            None if text.get(at..).is_some_and(|rest| rest.starts_with(['“', '”', '‘', '’'])) => {
                "; use straight quotes".to_owned()
            }
            None => String::new(),
        };
        Error::input(format!("{}: {}{hint}", line_at(text, at), error.message().trim().replace('\n', "; ")))
    };
    match text.parse::<Table>().map_err(explain)?.get("version").map(Value::as_integer) {
        Some(Some(VERSION)) => {}
        Some(Some(later @ 2..)) => {
            refuse!("it is of version {later}, and this Grainline reads up to {VERSION}; use a later one")
        }
        _ => refuse!("line 1: it must start with `version = {VERSION}`"),
    }
    let File { name, recordings, network, http, nmos, channel, .. } = toml::from_str(text).map_err(explain)?;
    let at_key = |key: &str| line_at(text, text.find(&format!("\n{key}")).map_or(0, |at| at + 1));
    let limits = [
        ("max_udp", (256..=EXTENDED_UDP).contains(&network.max_udp), "256 to 8960"),
        ("dscp", network.dscp < 64, "0 to 63"),
        ("ttl", network.ttl > 0, "1 to 255"),
        ("token", http.token.as_deref().is_none_or(is_token), TOKEN_FORM),
        (
            "registry",
            nmos.registry.as_ref().is_none_or(|url| url.starts_with("http://")),
            "a URL such as http://192.0.2.9:8010",
        ),
        ("[[channel]]", (1..=MAX_CHANNELS).contains(&channel.len()), "there 1 to 256 times"),
    ];
    if let Some((key, _, needed)) = limits.into_iter().find(|limit| !limit.1) {
        refuse!("{}: `{key}` must be {needed}", at_key(key));
    }
    let recordings = folder.join(recordings.unwrap_or("recordings".into()));
    let mut plan =
        Plan { name: name.unwrap_or(stem.to_owned()), folder, recordings, network, http, nmos, channels: Vec::new() };
    for table in &channel {
        let keys = table
            .get_ref()
            .iter()
            .map(|(key, value)| (key.get_ref().as_str(), line_at(text, key.span().start), value))
            .collect();
        let entry = Entry { start: line_at(text, table.span().start), keys, plan: &plan };
        plan.channels.push(entry.channel()?);
    }
    Ok(plan)
}

pub const TOKEN_FORM: &str = "at least 12 letters, digits, dots, dashes and underscores";

pub fn is_token(text: &str) -> bool {
    text.len() >= 12 && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// One `[[channel]]`.
struct Entry<'a> {
    start: String,
    /// Each with its line.
    keys: Vec<(&'a str, String, &'a Value)>,
    /// With the channels before it.
    plan: &'a Plan,
}

impl Entry<'_> {
    fn at<T>(&self, key: &str, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|error| {
            error.within(self.keys.iter().find(|entry| entry.0 == key).map_or(&self.start, |entry| &entry.1))
        })
    }

    /// A key's value or list of values, as the command line would have them.
    fn list(&self, key: &str) -> Vec<String> {
        let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned());
        let value = self.keys.iter().find(|entry| entry.0 == key).map(|entry| entry.2);
        value
            .map(|value| value.as_array().map_or_else(|| vec![word(value)], |items| items.iter().map(word).collect()))
            .unwrap_or_default()
    }

    fn text(&self, key: &str) -> Option<String> {
        Some(self.list(key).join(",")).filter(|text| !text.is_empty())
    }

    fn required(&self, key: &str, example: &str) -> Result<String> {
        self.at(
            key,
            self.text(key)
                .ok_or_else(|| Error::input(format!("the channel needs `{key}`, such as {key} = \"{example}\""))),
        )
    }

    fn flag(&self, key: &str) -> Result<bool> {
        self.at(
            key,
            self.text(key).map_or(Ok(false), |text| text.to_lowercase().parse().or_input(format_args!("`{key}`"))),
        )
    }

    fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(&self, key: &str) -> Result<Option<T>> {
        self.at(key, self.text(key).map(|text| text.parse().or_input(format_args!("`{key}`"))).transpose())
    }

    /// The keys as options, each checked as `copy` would.
    fn options(&self, keys: &[&str]) -> Result<Vec<String>> {
        let mut all = Vec::new();
        for &key in keys.iter().filter(|key| self.text(key).is_some()) {
            let option = format!("--{}", key.replace('_', "-"));
            let words: Vec<_> = match key {
                "loop" | "downscale" => self.flag(key)?.then_some(option).into_iter().collect(),
                "with" => self.list(key).iter().map(|value| format!("{option}={value}")).collect(),
                _ => self.text(key).iter().map(|value| format!("{option}={value}")).collect(),
            };
            let tried = Cli::command().try_get_matches_from(
                ["grainline", "copy", "--from=bars", "--to=null"].into_iter().chain(words.iter().map(String::as_str)),
            );
            let cause = |error: clap::Error| {
                Error::input(
                    error
                        .to_string()
                        .split("\n\nFor more")
                        .next()
                        .unwrap_or_default()
                        .trim_start_matches("error: ")
                        .split_whitespace()
                        .collect::<Vec<_>>()
                        .join(" "),
                )
            };
            self.at(key, tried.map_err(cause))?;
            all.extend(words);
        }
        Ok(all)
    }

    fn format(&self) -> Result<Option<VideoFormat>> {
        let Some(named) = self.parsed::<VideoFormat>("format")? else { return Ok(None) };
        let (sampling, depth, colorimetry, range) =
            (self.parsed("sampling")?, self.parsed("depth")?, self.parsed("colorimetry")?, self.parsed("range")?);
        let (options, layout) = (
            args::FormatOptions { format: None, sampling, depth, colorimetry, range, layout: None },
            self.parsed("layout")?,
        );
        self.at("depth", options.applied_to(named, layout)).map(Some)
    }

    fn channel(&self) -> Result<Channel> {
        let known = || OWN_KEYS.into_iter().chain(SOURCE_KEYS).chain(PROCESS_KEYS).chain(RECORD_KEYS);
        if let Some((key, line, _)) = self.keys.iter().find(|entry| known().all(|key| key != entry.0)) {
            refuse!("{line}: a channel has no key `{key}`{}", suggestion(key, known()));
        }
        let (name, from) = (self.required("name", "camera1")?, self.required("from", "bars")?);
        if name.len() > 40
            || name.contains('.')
            || bus::Channel::named(&name).is_err()
            || self.plan.channel(&name).is_some()
        {
            return self.at("name", Err(Error::input(format!("the name {name:?} must be the channel's own, of up to 40 letters, digits, dashes and underscores; a `label` can say more"))));
        }
        let (source, mut processing, receiver) =
            (self.options(&SOURCE_KEYS)?, self.options(&PROCESS_KEYS)?, self.receiver(&from)?);
        self.check_files(Some(&from).filter(|_| receiver.is_none()))?;
        processing.extend(self.options(&["bus_group"])?);
        let producer = match receiver {
            Some(_) => {
                processing.extend(self.options(&["select", "timecode"])?);
                (!processing.is_empty()).then(|| [vec![format!("--from=bus:{name}.in")], processing].concat())
            }
            None => Some([vec![format!("--from={from}")], source, processing].concat()),
        };
        let (mut senders, mut sinks) = (Vec::new(), Vec::new());
        for to in self.list("to") {
            match self.at("to", addresses(&to))? {
                Some(addresses) => senders.push(self.sender(addresses, &senders)?),
                None if to == "-" => {
                    return self.at("to", Err(Error::input("a channel has no standard output to write to")));
                }
                None => {
                    // A recording here always has numbered files, so that its name is never in use.
                    let is_recording = ["mxf", "mov"].iter().any(|kind| has_extension(Path::new(&to), kind));
                    self.at(
                        "to",
                        (!is_recording)
                            .then(|| Target::parse(Path::new(&to), None, &SinkOptions::default()))
                            .transpose(),
                    )?;
                    sinks.push(to);
                }
            }
        }
        let mut recorder = self.options(&RECORD_KEYS)?;
        recorder.extend(self.text("segment").is_none().then(|| "--segment=3600".to_owned()));
        Ok(Channel {
            label: self.text("label").unwrap_or(name.clone()),
            name,
            receiver,
            producer,
            senders,
            sinks,
            recorder,
            record: self.flag("record")?,
        })
    }

    /// `from` is a source of this machine's, if it has one.
    fn check_files(&self, from: Option<&String>) -> Result<()> {
        const WORDS: [&str; 9] =
            ["bars", "ramp", "zoneplate", "lipsync", "tone", "silence", "none", "network", "decklink:0"];
        let others = ["audio", "anc", "filter_file", "with"]
            .into_iter()
            .flat_map(|key| self.list(key).into_iter().map(move |name| (key, name)));
        for (key, name) in from.map(|from| ("from", from.clone())).into_iter().chain(others) {
            let path = Path::new(&name);
            let device =
                card_index(path).map(|index| index.map(drop)).or(bus_channel(path).map(|channel| channel.map(drop)));
            if self.at(key, device.transpose())?.is_none()
                && !WORDS.contains(&name.to_lowercase().as_str())
                && !self.plan.folder.join(path).exists()
            {
                return self.at(
                    key,
                    Err(Error::input(format!("there is no file {name:?}{}", suggestion(&name, WORDS.into_iter())))),
                );
            }
        }
        let format = self.format()?;
        if from.is_some_and(|from| pattern(Path::new(from)).is_some()) {
            self.required("format", "1080p50")?;
        }
        self.at(
            "timecode",
            self.text("timecode").zip(format).map(|(text, format)| Timecode::parse(&text, format.rate)).transpose(),
        )
        .map(drop)
    }

    /// Those that are named under `key`, or else those that `find` gives, one for each path.
    fn interfaces(&self, key: &str, paths: usize, find: impl Fn(usize) -> Result<Link>) -> Result<Vec<String>> {
        let named: Vec<_> =
            self.list(key).iter().flat_map(|names| names.split(',')).map(|name| name.trim().to_owned()).collect();
        if named.len() > 2 || named.iter().any(|name| name.is_empty() || name.contains('/') || name.starts_with('-')) {
            return self.at(key, Err(Error::input(format!("`{key}` takes an interface's name, or two for two paths"))));
        }
        let each = |path: usize| {
            named.get(path).or(named.last()).cloned().map_or_else(|| find(path).map(|link| link.name), Ok)
        };
        self.at(
            key,
            (0..paths.max(named.len()))
                .map(each)
                .collect::<Result<_>>()
                .map_err(|error| Error::input(error.to_string().replace("--iface", &format!("`{key}`")))),
        )
    }

    fn sender(&self, mut to: Vec<SocketAddrV4>, earlier: &[Sender]) -> Result<Sender> {
        let interfaces = self.interfaces("iface", to.len(), |path| Ok(Route::to(*to[path].ip(), None)?.link))?;
        to.resize(interfaces.len(), to[0]);
        self.at("to", Transport::beside(&to, Kind::Ancillary))?;
        let clashes = |other: &&Sender| {
            other.to.iter().any(|theirs| {
                to.iter()
                    .any(|ours| ours.ip() == theirs.ip() && [0, 2, 4].contains(&ours.port().abs_diff(theirs.port())))
            })
        };
        if let Some(other) = self.plan.channels.iter().flat_map(|channel| &channel.senders).chain(earlier).find(clashes)
        {
            return self.at(
                "to",
                Err(Error::input(format!(
                    "another sender has {}, and each takes three ports, two apart; use another address",
                    other.to[0]
                ))),
            );
        }
        let pacing = self.text("pace").map(|name| {
            Value::String(name.to_lowercase())
                .try_into::<Pacing>()
                .map_err(|error| Error::input(error.message().to_owned()))
        });
        Ok(Sender { to, interfaces, pacing: self.at("pace", pacing.transpose())?.unwrap_or_default() })
    }

    fn receiver(&self, from: &str) -> Result<Option<Receiver>> {
        let sdp = match self.at("from", addresses(from))? {
            Some(addresses) => Some(self.describe(&addresses)?),
            None if has_extension(Path::new(from), "sdp") => {
                Some(self.at("from", read_text(&self.plan.folder.join(from), sdp::MAX_BYTES))?)
            }
            None if from.eq_ignore_ascii_case("network") => None,
            None => return Ok(None),
        };
        let read = sdp.as_deref().map(|text| {
            Description::read(text)
                .and_then(|read| Ok(read.0.first_paths()?.to_vec()))
                .map_err(|error| error.within(from))
        });
        let paths = self.at("from", read.transpose())?.unwrap_or_default();
        let find = |index: usize| {
            let found =
                paths.get(index).map(|path| Link::receiving(path.destination, &path.sources)).transpose()?.flatten();
            found
                .ok_or_else(|| Error::input("it is not clear which interface receives this; name it with `from_iface`"))
        };
        let key = if self.text("from_iface").is_some() { "from_iface" } else { "iface" };
        Ok(Some(Receiver { interfaces: self.interfaces(key, paths.len().max(1), find)?, sdp }))
    }

    /// The SDP of a stream that is given by its address and the keys on format.
    fn describe(&self, addresses: &[SocketAddrV4]) -> Result<String> {
        let format =
            self.format()?.map_or_else(|| self.required("format", "1080p50").and_then(|text| text.parse()), Ok)?;
        let transport = |kind| self.at("from", Transport::beside(addresses, kind));
        let (rate, bits) = (self.parsed("audio_rate")?.unwrap_or(48_000), self.parsed("audio_bits")?.unwrap_or(24));
        let sound = self.parsed("channels")?.map(|channels| AudioFormat { rate, channels, bits });
        self.at("channels", sound.iter().try_for_each(AudioFormat::validate))?;
        let description = Description {
            video: Some(Flow {
                transport: transport(Kind::Video)?,
                essence: Video { max_udp: self.plan.network.max_udp, ..Video::of(format) },
            }),
            audio: sound
                .map(|sound| transport(Kind::Audio).map(|transport| Flow { transport, essence: Audio::of(sound) }))
                .transpose()?,
            ancillary: Some(Flow {
                transport: transport(Kind::Ancillary)?,
                essence: sdp::Ancillary { rate: Some(format.rate) },
            }),
            skew: None,
        };
        Ok(description.write(&Origin { sources: Vec::new(), version: 1, ttl: 64, drop_frame: false, ptp: None }))
    }
}

/// `None` for a name that is not meant as one or two addresses.
fn addresses(text: &str) -> Result<Option<Vec<SocketAddrV4>>> {
    if args::address(text).is_err()
        && !(text.matches('.').count() >= 3 && text.chars().all(|c| c.is_ascii_digit() || ".:, ".contains(c)))
    {
        return Ok(None);
    }
    match text.split(',').map(args::address).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.len() <= 2 => Ok(Some(found)),
        found => refuse!("{text:?}: {}", found.err().unwrap_or("a stream has at most two paths".to_owned())),
    }
}
