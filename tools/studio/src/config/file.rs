//! The channel file as a whole: its version, its tables, and where each channel lies in it.

use super::certificates::read_tls_files;
use super::channel::read_channel;
use super::exclusive::check_exclusive;
use super::keys::{Key, Keys, suggestion};
use super::overwrites::check_overwrites;
use super::wire::check_wire_interfaces;
use crate::alarm_settings::AlarmSettings;
use crate::nmos::{is_host_name, is_http_url};
use crate::plan::{HttpSettings, NetworkSettings, NmosSettings, Plan};
use crate::tls::TlsFiles;
use grainline_io::read_text;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::{Error, Result, refuse};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use toml::{Spanned, Table, Value};

const VERSION: i64 = 1;
const MAX_BYTES: u64 = 1 << 20;
const MAX_CHANNELS: usize = 256;

/// What a token must be, for messages.
pub const TOKEN_FORM: &str = "at least 12 letters, digits, dots, dashes and underscores";

/// Whether the text has the form of a token.
pub fn is_token(text: &str) -> bool {
    text.len() >= 12
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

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
    alarms: AlarmSettings,
    #[serde(default)]
    channel: Vec<Spanned<BTreeMap<Spanned<String>, Value>>>,
}

/// Reads and checks a channel file.
pub fn read(path: &Path) -> Result<Plan> {
    let absolute = std::path::absolute(path).unwrap_or_default();
    let folder = absolute.parent().map(Path::to_owned).unwrap_or_default();
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();

    let text = read_text(path, MAX_BYTES)?
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let in_file = |error: Error| error.within(path.display());
    let plan = parse(&text, folder, &stem).map_err(in_file)?;
    check_overwrites(&plan, &absolute).map_err(in_file)?;
    Ok(plan)
}

/// Reads the text of a file that lies in `folder`, and whose name without its ending is `stem`.
pub fn parse(text: &str, folder: PathBuf, stem: &str) -> Result<Plan> {
    check_version(text)?;
    let file: File = toml::from_str(text).map_err(|error| explain(text, &error))?;
    check_limits(text, &file)?;

    let mut plan = Plan {
        name: file.name.unwrap_or(stem.to_owned()),
        recordings: folder.join(file.recordings.unwrap_or("recordings".into())),
        folder,
        network: file.network,
        http: file.http,
        nmos: file.nmos,
        alarms: file.alarms,
        tls: TlsFiles::default(),
        channels: Vec::new(),
    };
    plan.tls = read_tls_files(&plan, |key| line_of_key(text, key))?;

    for table in &file.channel {
        let key = |(name, value): (&Spanned<String>, _)| {
            Key::new(name.get_ref(), line_at(text, name.span().start), value)
        };
        let keys = Keys {
            start: line_at(text, table.span().start),
            all: table.get_ref().iter().map(key).collect(),
        };
        plan.channels.push(read_channel(&keys, &plan)?);
    }
    check_wire_interfaces(&plan)?;
    check_exclusive(&plan)?;
    Ok(plan)
}

/// The version is read first, since a later one may have keys that this one would refuse.
fn check_version(text: &str) -> Result<()> {
    let table: Table = text.parse().map_err(|error| explain(text, &error))?;
    match table.get("version").and_then(Value::as_integer) {
        Some(VERSION) => Ok(()),
        Some(later) if later > VERSION => {
            refuse!(
                "it is of version {later}, and this Grainline reads up to {VERSION}; use a later one"
            )
        }
        _ => refuse!("line 1: it must start with `version = {VERSION}`, with no quotes"),
    }
}

fn check_limits(text: &str, file: &File) -> Result<()> {
    let require = |key: &str, holds: bool, needed: &str| {
        if !holds {
            refuse!("{}: `{key}` must be {needed}", line_of_key(text, key));
        }
        Ok(())
    };
    let File {
        network,
        http,
        nmos,
        channel,
        ..
    } = file;

    require(
        "max_udp",
        (256..=EXTENDED_UDP).contains(&network.max_udp),
        "256 to 8960",
    )?;
    require("dscp", network.dscp < 64, "0 to 63")?;
    require("ttl", network.ttl > 0, "1 to 255")?;
    require(
        "token",
        http.token.as_deref().is_none_or(is_token),
        TOKEN_FORM,
    )?;
    for (key, url) in [
        ("registry", &nmos.registry),
        ("query", &nmos.query),
        ("system", &nmos.system),
    ] {
        let is_url = url.as_deref().is_none_or(is_http_url);
        require(key, is_url, "a URL such as http://192.0.2.9:8010")?;
    }
    let domain = nmos
        .domain
        .as_deref()
        .map(|name| name.trim_end_matches('.'));
    require(
        "domain",
        domain.is_none_or(is_host_name),
        "a DNS name such as studio.example.com",
    )?;
    require(
        "[[channel]]",
        (1..=MAX_CHANNELS).contains(&channel.len()),
        "there 1 to 256 times",
    )
}

/// Finds the first line that sets a key or opens a table. Failing that, it names the file's first.
fn line_of_key(text: &str, key: &str) -> String {
    let is_its_line = |line: &str| {
        let rest = line.trim_start().strip_prefix(key).map(str::trim_start);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['=', '#']))
    };
    format!(
        "line {}",
        1 + text.lines().position(is_its_line).unwrap_or(0)
    )
}

fn line_at(text: &str, offset: usize) -> String {
    let before = &text.as_bytes()[..offset.min(text.len())];
    format!(
        "line {}",
        1 + before.iter().filter(|&&byte| byte == b'\n').count()
    )
}

/// The parser's error on one line, with a hint where the mistake is a common one.
fn explain(text: &str, error: &toml::de::Error) -> Error {
    let message = error.message();
    let offset = error.span().map_or(0, |span| span.start);

    // For an unknown key or word, serde quotes what was typed and then all that it knows.
    let mut quoted = message.split('`').skip(1).step_by(2);
    let hint = if message.starts_with("unknown") {
        suggestion(quoted.next().unwrap_or_default(), quoted)
    } else if text
        .get(offset..)
        .is_some_and(|rest| rest.starts_with(['“', '”', '‘', '’']))
    {
        "; use straight quotes".to_owned()
    } else {
        String::new()
    };
    Error::input(format!(
        "{}: {}{hint}",
        line_at(text, offset),
        message.trim().replace('\n', "; ")
    ))
}
