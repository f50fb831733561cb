//! Reading a channel file. Every refusal names its line.

use super::channel::Entry;
use super::plan::{HttpSettings, NetworkSettings, NmosSettings, Plan};
use grainline_io::read_text;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::{Error, Result, refuse};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use toml::{Spanned, Table, Value};

const VERSION: i64 = 1;
const MAX_CHANNELS: usize = 256;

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

pub fn suggestion<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> String {
    let scored = known
        .map(|name| (strsim::jaro_winkler(&typed.to_lowercase(), name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    scored
        .filter(|best| best.0 > 0.8)
        .map_or(String::new(), |best| {
            format!("; did you mean `{}`?", best.1)
        })
}

fn line_at(text: &str, offset: usize) -> String {
    format!(
        "line {}",
        1 + text.as_bytes()[..offset.min(text.len())]
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count()
    )
}

pub fn read(path: &Path) -> Result<Plan> {
    let folder = std::path::absolute(path)
        .ok()
        .and_then(|path| Some(path.parent()?.to_owned()))
        .unwrap_or_default();
    let text = read_text(path, 1 << 20)?
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    parse(
        &text,
        folder,
        &path.file_stem().unwrap_or_default().to_string_lossy(),
    )
    .map_err(|error| error.within(path.display()))
}

fn parse(text: &str, folder: PathBuf, stem: &str) -> Result<Plan> {
    let explain = |error: toml::de::Error| {
        let (mut quoted, at) = (
            error.message().split('`').skip(1).step_by(2),
            error.span().map_or(0, |span| span.start),
        );
        let hint = match quoted
            .next()
            .filter(|_| error.message().starts_with("unknown"))
        {
            Some(typed) => suggestion(typed, quoted),
            None if text
                .get(at..)
                .is_some_and(|rest| rest.starts_with(['“', '”', '‘', '’'])) =>
            {
                "; use straight quotes".to_owned()
            }
            None => String::new(),
        };
        Error::input(format!(
            "{}: {}{hint}",
            line_at(text, at),
            error.message().trim().replace('\n', "; ")
        ))
    };
    match text
        .parse::<Table>()
        .map_err(explain)?
        .get("version")
        .map(Value::as_integer)
    {
        Some(Some(VERSION)) => {}
        Some(Some(later @ 2..)) => {
            refuse!(
                "it is of version {later}, and this Grainline reads up to {VERSION}; use a later one"
            )
        }
        _ => refuse!("line 1: it must start with `version = {VERSION}`"),
    }
    let File {
        name,
        recordings,
        network,
        http,
        nmos,
        channel,
        ..
    } = toml::from_str(text).map_err(explain)?;
    let at_key = |key: &str| line_at(text, text.find(&format!("\n{key}")).map_or(0, |at| at + 1));
    let limits = [
        (
            "max_udp",
            (256..=EXTENDED_UDP).contains(&network.max_udp),
            "256 to 8960",
        ),
        ("dscp", network.dscp < 64, "0 to 63"),
        ("ttl", network.ttl > 0, "1 to 255"),
        (
            "token",
            http.token.as_deref().is_none_or(is_token),
            TOKEN_FORM,
        ),
        (
            "registry",
            nmos.registry
                .as_ref()
                .is_none_or(|url| url.starts_with("http://")),
            "a URL such as http://192.0.2.9:8010",
        ),
        (
            "[[channel]]",
            (1..=MAX_CHANNELS).contains(&channel.len()),
            "there 1 to 256 times",
        ),
    ];
    if let Some((key, _, needed)) = limits.into_iter().find(|limit| !limit.1) {
        refuse!("{}: `{key}` must be {needed}", at_key(key));
    }
    let recordings = folder.join(recordings.unwrap_or("recordings".into()));
    let mut plan = Plan {
        name: name.unwrap_or(stem.to_owned()),
        folder,
        recordings,
        network,
        http,
        nmos,
        channels: Vec::new(),
    };
    for table in &channel {
        let keys = table
            .get_ref()
            .iter()
            .map(|(key, value)| {
                (
                    key.get_ref().as_str(),
                    line_at(text, key.span().start),
                    value,
                )
            })
            .collect();
        let entry = Entry {
            start: line_at(text, table.span().start),
            keys,
            plan: &plan,
        };
        plan.channels.push(entry.channel()?);
    }
    Ok(plan)
}

pub const TOKEN_FORM: &str = "at least 12 letters, digits, dots, dashes and underscores";

pub fn is_token(text: &str) -> bool {
    text.len() >= 12
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}
