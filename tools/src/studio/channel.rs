//! Reading one `[[channel]]` of a channel file.

use super::config::suggestion;
use super::plan::{Channel, Pacing, Plan, Receiver, Sender};
use crate::args::{self, Cli, bus_channel, card_index};
use crate::opener::pattern;
use crate::sink::has_extension;
use crate::target::{SinkOptions, Target, is_recording};
use clap::CommandFactory;
use grainline_io::{bus, read_text};
use grainline_net::host::{Link, Route};
use grainline_proto::media::{AudioFormat, Timecode, VideoFormat};
use grainline_proto::wire::sdp::{self, Audio, Description, Flow, Kind, Origin, Transport, Video};
use grainline_proto::{Context, Error, Result, refuse};
use std::{net::SocketAddrV4, path::Path};
use toml::Value;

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
const OWN_KEYS: [&str; 9] = [
    "name",
    "label",
    "from",
    "from_iface",
    "to",
    "iface",
    "pace",
    "record",
    "bus_group",
];

pub struct Entry<'a> {
    pub start: String,
    /// Each with its line.
    pub keys: Vec<(&'a str, String, &'a Value)>,
    /// With the channels before it.
    pub plan: &'a Plan,
}

impl Entry<'_> {
    fn at<T>(&self, key: &str, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|error| {
            error.within(
                self.keys
                    .iter()
                    .find(|entry| entry.0 == key)
                    .map_or(&self.start, |entry| &entry.1),
            )
        })
    }

    /// A key's value or list of values, as the command line would have them.
    fn list(&self, key: &str) -> Vec<String> {
        let word = |value: &Value| {
            value
                .as_str()
                .map_or_else(|| value.to_string(), |text| text.trim().to_owned())
        };
        let value = self
            .keys
            .iter()
            .find(|entry| entry.0 == key)
            .map(|entry| entry.2);
        value
            .map(|value| {
                value.as_array().map_or_else(
                    || vec![word(value)],
                    |items| items.iter().map(word).collect(),
                )
            })
            .unwrap_or_default()
    }

    fn text(&self, key: &str) -> Option<String> {
        Some(self.list(key).join(",")).filter(|text| !text.is_empty())
    }

    fn required(&self, key: &str, example: &str) -> Result<String> {
        self.at(
            key,
            self.text(key).ok_or_else(|| {
                Error::input(format!(
                    "the channel needs `{key}`, such as {key} = \"{example}\""
                ))
            }),
        )
    }

    fn flag(&self, key: &str) -> Result<bool> {
        self.at(
            key,
            self.text(key).map_or(Ok(false), |text| {
                text.to_lowercase()
                    .parse()
                    .or_input(format_args!("`{key}`"))
            }),
        )
    }

    fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(&self, key: &str) -> Result<Option<T>> {
        self.at(
            key,
            self.text(key)
                .map(|text| text.parse().or_input(format_args!("`{key}`")))
                .transpose(),
        )
    }

    /// The keys as options, each checked as `copy` would.
    fn options(&self, keys: &[&str]) -> Result<Vec<String>> {
        let mut all = Vec::new();
        for &key in keys.iter().filter(|key| self.text(key).is_some()) {
            let option = format!("--{}", key.replace('_', "-"));
            let words: Vec<_> = match key {
                "loop" | "downscale" => self.flag(key)?.then_some(option).into_iter().collect(),
                "with" => self
                    .list(key)
                    .iter()
                    .map(|value| format!("{option}={value}"))
                    .collect(),
                _ => self
                    .text(key)
                    .iter()
                    .map(|value| format!("{option}={value}"))
                    .collect(),
            };
            let tried = Cli::command().try_get_matches_from(
                ["grainline", "copy", "--from=bars", "--to=null"]
                    .into_iter()
                    .chain(words.iter().map(String::as_str)),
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
        let Some(named) = self.parsed::<VideoFormat>("format")? else {
            return Ok(None);
        };
        let (sampling, depth, colorimetry, range) = (
            self.parsed("sampling")?,
            self.parsed("depth")?,
            self.parsed("colorimetry")?,
            self.parsed("range")?,
        );
        let (options, layout) = (
            args::FormatOptions {
                format: None,
                sampling,
                depth,
                colorimetry,
                range,
                layout: None,
            },
            self.parsed("layout")?,
        );
        self.at("depth", options.applied_to(named, layout))
            .map(Some)
    }

    pub fn channel(&self) -> Result<Channel> {
        let known = || {
            OWN_KEYS
                .into_iter()
                .chain(SOURCE_KEYS)
                .chain(PROCESS_KEYS)
                .chain(RECORD_KEYS)
        };
        if let Some((key, line, _)) = self
            .keys
            .iter()
            .find(|entry| known().all(|key| key != entry.0))
        {
            refuse!(
                "{line}: a channel has no key `{key}`{}",
                suggestion(key, known())
            );
        }
        let (name, from) = (
            self.required("name", "camera1")?,
            self.required("from", "bars")?,
        );
        if name.len() > 40
            || name.contains('.')
            || bus::Channel::named(&name).is_err()
            || self.plan.channel(&name).is_some()
        {
            return self.at("name", Err(Error::input(format!("the name {name:?} must be the channel's own, of up to 40 letters, digits, dashes and underscores; a `label` can say more"))));
        }
        let (source, mut processing, receiver) = (
            self.options(&SOURCE_KEYS)?,
            self.options(&PROCESS_KEYS)?,
            self.receiver(&from)?,
        );
        self.check_files(Some(&from).filter(|_| receiver.is_none()))?;
        processing.extend(self.options(&["bus_group"])?);
        let producer = match receiver {
            Some(_) => {
                processing.extend(self.options(&["select", "timecode", "audio", "anc", "loop"])?);
                (!processing.is_empty())
                    .then(|| [vec![format!("--from=bus:{name}.in")], processing].concat())
            }
            None => Some([vec![format!("--from={from}")], source, processing].concat()),
        };
        let (mut senders, mut sinks) = (Vec::new(), Vec::new());
        for to in self.list("to") {
            match self.at("to", addresses(&to))? {
                Some(addresses) => senders.push(self.sender(addresses, &senders)?),
                None if to == "-" => {
                    return self.at(
                        "to",
                        Err(Error::input("a channel has no standard output to write to")),
                    );
                }
                None if to == format!("bus:{name}") => {
                    return self.at(
                        "to",
                        Err(Error::input(format!(
                            "every channel is on {to} already; leave that out"
                        ))),
                    );
                }
                None => {
                    // A recording here always has numbered files, so that its name is never in use.

                    self.at(
                        "to",
                        (!is_recording(Path::new(&to)))
                            .then(|| Target::parse(Path::new(&to), None, &SinkOptions::default()))
                            .transpose(),
                    )?;
                    sinks.push(to);
                }
            }
        }
        let mut recorder = self.options(&RECORD_KEYS)?;
        recorder.extend(
            self.text("segment")
                .is_none()
                .then(|| "--segment=3600".to_owned()),
        );
        Ok(Channel {
            line: self.start.clone(),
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
        const WORDS: [&str; 9] = [
            "bars",
            "ramp",
            "zoneplate",
            "lipsync",
            "tone",
            "silence",
            "none",
            "network",
            "decklink:0",
        ];
        let others = ["audio", "anc", "filter_file", "with"]
            .into_iter()
            .flat_map(|key| self.list(key).into_iter().map(move |name| (key, name)));
        for (key, name) in from
            .map(|from| ("from", from.clone()))
            .into_iter()
            .chain(others)
        {
            let path = Path::new(&name);
            let device = card_index(path)
                .map(|index| index.map(drop))
                .or(bus_channel(path).map(|channel| channel.map(drop)));
            if self.at(key, device.transpose())?.is_none()
                && !WORDS.contains(&name.to_lowercase().as_str())
                && !self.plan.folder.join(path).exists()
            {
                return self.at(
                    key,
                    Err(Error::input(format!(
                        "there is no file {name:?}{}",
                        suggestion(&name, WORDS.into_iter())
                    ))),
                );
            }
        }
        let format = self.format()?;
        if from.is_some_and(|from| pattern(Path::new(from)).is_some()) {
            self.required("format", "1080p50")?;
        }
        self.at(
            "timecode",
            self.text("timecode")
                .zip(format)
                .map(|(text, format)| Timecode::parse(&text, format.rate))
                .transpose(),
        )
        .map(drop)
    }

    /// Those that are named under `key`, or else those that `find` gives, one for each path.
    fn interfaces(
        &self,
        key: &str,
        paths: usize,
        find: impl Fn(usize) -> Result<Link>,
    ) -> Result<Vec<String>> {
        let named: Vec<_> = self
            .list(key)
            .iter()
            .flat_map(|names| names.split(','))
            .map(|name| name.trim().to_owned())
            .collect();
        if named.len() > 2
            || named
                .iter()
                .any(|name| name.is_empty() || name.contains('/') || name.starts_with('-'))
        {
            return self.at(
                key,
                Err(Error::input(format!(
                    "`{key}` takes an interface's name, or two for two paths"
                ))),
            );
        }
        let each = |path: usize| {
            named
                .get(path)
                .or(named.last())
                .cloned()
                .map_or_else(|| find(path).map(|link| link.name), Ok)
        };
        self.at(
            key,
            (0..paths.max(named.len()))
                .map(each)
                .collect::<Result<_>>()
                .map_err(|error| {
                    Error::input(error.to_string().replace("--iface", &format!("`{key}`")))
                }),
        )
    }

    fn sender(&self, mut to: Vec<SocketAddrV4>, earlier: &[Sender]) -> Result<Sender> {
        let interfaces = self.interfaces("iface", to.len(), |path| {
            Ok(Route::to(*to[path].ip(), None)?.link)
        })?;
        to.resize(interfaces.len(), to[0]);
        self.at("to", Transport::beside(&to, Kind::Ancillary))?;
        let clashes = |other: &&Sender| {
            other.to.iter().any(|theirs| {
                to.iter().any(|ours| {
                    ours.ip() == theirs.ip()
                        && [0, 2, 4].contains(&ours.port().abs_diff(theirs.port()))
                })
            })
        };
        if let Some(other) = self
            .plan
            .channels
            .iter()
            .flat_map(|channel| &channel.senders)
            .chain(earlier)
            .find(clashes)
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
        Ok(Sender {
            to,
            interfaces,
            pacing: self.at("pace", pacing.transpose())?.unwrap_or_default(),
        })
    }

    fn receiver(&self, from: &str) -> Result<Option<Receiver>> {
        let key = if self.text("from_iface").is_some() {
            "from_iface"
        } else {
            "iface"
        };
        let sdp = match self.at("from", addresses(from))? {
            Some(mut addresses) => {
                // One group on two interfaces is two paths.
                let paths = self
                    .interfaces(key, 0, |_| refuse!("no interface is named"))?
                    .len();
                if addresses[0].ip().is_multicast() {
                    addresses.resize(paths.max(addresses.len()), addresses[0]);
                }
                Some(self.describe(&addresses)?)
            }
            None if has_extension(Path::new(from), "sdp") => Some(self.at(
                "from",
                read_text(&self.plan.folder.join(from), sdp::MAX_BYTES),
            )?),
            None if from.eq_ignore_ascii_case("network") => None,
            None => return Ok(None),
        };
        let read = sdp.as_deref().map(|text| {
            Description::read(text)
                .and_then(|read| Ok(read.description.first_paths()?.to_vec()))
                .map_err(|error| error.within(from))
        });
        let paths = self.at("from", read.transpose())?.unwrap_or_default();
        let find = |index: usize| {
            let found = paths
                .get(index)
                .map(|path| Link::receiving(path.destination, &path.sources))
                .transpose()?
                .flatten();
            found.ok_or_else(|| {
                Error::input(
                    "it is not clear which interface receives this; name it with `from_iface`",
                )
            })
        };
        Ok(Some(Receiver {
            interfaces: self.interfaces(key, paths.len().max(1), find)?,
            sdp,
        }))
    }

    /// The SDP of a stream that is given by its address and the keys on format.
    fn describe(&self, addresses: &[SocketAddrV4]) -> Result<String> {
        let format = self.format()?.map_or_else(
            || {
                self.required("format", "1080p50")
                    .and_then(|text| text.parse())
            },
            Ok,
        )?;
        let transport = |kind| self.at("from", Transport::beside(addresses, kind));
        let (rate, bits) = (
            self.parsed("audio_rate")?.unwrap_or(48_000),
            self.parsed("audio_bits")?.unwrap_or(24),
        );
        let sound = self.parsed("channels")?.map(|channels| AudioFormat {
            rate,
            channels,
            bits,
        });
        self.at("channels", sound.iter().try_for_each(AudioFormat::validate))?;
        let description = Description {
            video: Some(Flow {
                transport: transport(Kind::Video)?,
                essence: Video {
                    max_udp: self.plan.network.max_udp,
                    ..Video::of(format)
                },
            }),
            audio: sound
                .map(|sound| {
                    transport(Kind::Audio).map(|transport| Flow {
                        transport,
                        essence: Audio::of(sound),
                    })
                })
                .transpose()?,
            ancillary: Some(Flow {
                transport: transport(Kind::Ancillary)?,
                essence: sdp::Ancillary {
                    rate: Some(format.rate),
                },
            }),
            skew: None,
        };
        Ok(description.write(&Origin {
            sources: Vec::new(),
            version: 1,
            ttl: 64,
            drop_frame: false,
            ptp: None,
        }))
    }
}

/// `None` for a name that is not meant as one or two addresses.
fn addresses(text: &str) -> Result<Option<Vec<SocketAddrV4>>> {
    if args::address(text).is_err()
        && !(text.matches('.').count() >= 3
            && text
                .chars()
                .all(|c| c.is_ascii_digit() || ".:, ".contains(c)))
    {
        return Ok(None);
    }
    match text
        .split(',')
        .map(args::address)
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(found) if found.len() <= 2 => Ok(Some(found)),
        found => refuse!(
            "{text:?}: {}",
            found
                .err()
                .unwrap_or("a stream has at most two paths".to_owned())
        ),
    }
}
