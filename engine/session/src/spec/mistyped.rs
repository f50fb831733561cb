//! Names that would be taken for files, though they were surely meant as something else.

use super::names::pattern;
use grainline_proto::{Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

const USUAL_PORT: u16 = 5004;
const EXAMPLE_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
/// A bare number below this is more likely a file than a port.
const LEAST_LIKELY_PORT: u16 = 1024;
const MAX_ENDING_BYTES: usize = 6;

/// Refuses a file's name that looks like a mistyped address, card, bus channel or word.
///
/// A name that starts with `./`, `../` or `/` is always a file's.
pub fn check_file_name(name: &Path) -> Result<()> {
    let text = name.to_string_lossy();
    let lies_in_a_folder = text
        .split_once('/')
        .is_some_and(|(folder, _)| folder.is_empty() || Path::new(folder).is_dir());
    if !lies_in_a_folder && let Some(meaning) = likely_meaning(text.trim()) {
        refuse!("{text:?} {meaning}; for a file of that name, write \"./{text}\"");
    }
    Ok(())
}

/// Refuses a sink's name that is a word for a source, and so was hardly meant as a file's.
pub fn check_sink_name(name: &Path) -> Result<()> {
    let text = name.to_string_lossy();
    let meant = match text.to_lowercase().as_str() {
        "network" => "to send, give an address such as \"239.1.1.1:5004\"",
        "none" => "to discard the signal, write \"null\"",
        "tone" | "silence" => "it belongs in `from` or `audio`",
        _ if pattern(name).is_some() => "it belongs in `from`",
        _ => return Ok(()),
    };
    refuse!(
        "{text:?} is a word for a source, and as a sink it is a file of raw video; {meant}; for \
         a file of that name, write \"./{text}\""
    )
}

/// What is wrong with a name and what was probably meant, as words that follow the name.
fn likely_meaning(name: &str) -> Option<String> {
    let lower = name.to_ascii_lowercase();
    if let Some(meant) = mistyped_word(name, &lower) {
        return Some(format!("looks like a mistake; did you mean \"{meant}\"?"));
    }
    if lower.contains("://") {
        return Some(as_address(&lower));
    }
    if has_ending(name) {
        return None;
    }
    if looks_like_address(&lower) {
        return Some(as_address(&lower));
    }

    let (prefix, _) = lower.split_once(':')?;
    let is_word = prefix.chars().all(|c| c.is_ascii_alphabetic());
    is_word.then(|| "has an unknown prefix; did you mean bus:NAME, decklink:N or crc:FILE?".into())
}

/// Whether it ends as files do, in a dot and a short word.
fn has_ending(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, ending)| {
        ending.len() <= MAX_ENDING_BYTES
            && ending.contains(|c: char| c.is_ascii_alphabetic())
            && ending.chars().all(|c| c.is_ascii_alphanumeric())
    })
}

/// The card, bus channel or word that a name is a slip for.
fn mistyped_word(name: &str, lower: &str) -> Option<String> {
    match lower {
        "null" | "nul" | "null:" => return Some("null".to_owned()),
        "monitor" => return Some("monitor".to_owned()),
        "bus" => return Some("bus:NAME".to_owned()),
        _ => {}
    }

    for card in ["decklink", "declink", "deklink", "deck link"] {
        if let Some(rest) = lower.strip_prefix(card)
            && !rest.contains(char::is_alphabetic)
        {
            let index = numbers_in(rest).first().copied().unwrap_or("0");
            return Some(format!("decklink:{index}"));
        }
    }

    let prefix = ["bus", "crc"].into_iter().find(|p| lower.starts_with(p))?;
    let rest = &name[prefix.len()..];
    let is_slip = rest.trim_start().starts_with([':', ';', '=', '：'])
        || (rest.starts_with([' ', ',']) && !has_ending(name));
    let argument = rest.trim_start_matches([':', ';', '=', '：', ' ', ',']);
    is_slip.then(|| format!("{prefix}:{argument}"))
}

/// Each run of digits.
fn numbers_in(text: &str) -> Vec<&str> {
    let runs = text.split(|c: char| !c.is_ascii_digit());
    runs.filter(|run| !run.is_empty()).collect()
}

fn looks_like_address(name: &str) -> bool {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());

    let bare = name.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
    let parts: Vec<_> = bare.split(['.', ',']).collect();
    let is_dotted = parts.len() >= 3
        && parts[..2]
            .iter()
            .all(|part| is_digits(part) && part.len() <= 3);

    let ends_in_port = name
        .rsplit_once([':', ';', '：'])
        .is_some_and(|(host, port)| !host.contains('/') && is_digits(port.trim()));
    let is_port = name
        .parse()
        .is_ok_and(|port: u16| port >= LEAST_LIKELY_PORT);
    is_dotted || ends_in_port || is_port || name.starts_with("localhost")
}

fn as_address(name: &str) -> String {
    let numbers = numbers_in(name);
    let ip = numbers
        .get(..4)
        .and_then(|four| four.join(".").parse().ok());
    let stated_port = match ip {
        Some(_) => numbers.get(4),
        None => numbers.last().filter(|last| last.len() > 3),
    };
    let port = stated_port.and_then(|port| port.parse().ok());
    let port = port.filter(|&port| port > 0).unwrap_or(USUAL_PORT);
    let address = SocketAddrV4::new(ip.unwrap_or(EXAMPLE_GROUP), port);

    if name == address.to_string() {
        return "is a network address, which `grainline send` sends to and `grainline receive` \
                listens on"
            .to_owned();
    }
    let hint = match ip {
        Some(_) => format!("; did you mean \"{address}\"?"),
        None => format!(", such as \"{address}\""),
    };
    format!(
        "looks like a network address, which must be an IPv4 address and a port from 1 to 65535{hint}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_refused_with_what_was_meant_and_the_way_to_mean_a_file() {
        for (typed, meant) in [
            ("239.1.1.2;5006", "mean \"239.1.1.2:5006\""),
            ("239.1.1.2", "mean \"239.1.1.2:5004\""),
            ("239.1.1.2.5006", "mean \"239.1.1.2:5006\""),
            ("239.1.1.2 5006", "mean \"239.1.1.2:5006\""),
            ("239.1.1.2/5006", "mean \"239.1.1.2:5006\""),
            ("239,1,1,2:5006", "mean \"239.1.1.2:5006\""),
            ("239.1.1.2:99999", "1 to 65535"),
            ("239.1.1:5006", "such as \"239.1.1.1:5006\""),
            ("host.example.com:5004", "IPv4"),
            ("[ff02::1]:5004", "IPv4"),
            ("5004", "IPv4"),
            ("udp://@239.1.1.2:5006", "mean \"239.1.1.2:5006\""),
            ("rtp://host/a.sdp", "IPv4"),
            ("239.1.1.2:5004", "grainline send"),
            ("decklink1", "\"decklink:1\""),
            ("Declink;2", "\"decklink:2\""),
            ("bus;Cam", "\"bus:Cam\""),
            ("bus cam", "\"bus:cam\""),
            ("buss:cam", "bus:NAME"),
            ("CRC:a.txt", "\"crc:a.txt\""),
            ("Null", "\"null\""),
        ] {
            let refusal = check_file_name(typed.as_ref()).unwrap_err().to_string();
            let as_file = format!("./{typed}");
            assert!(refusal.contains(meant), "{refusal}");
            assert!(refusal.contains(&as_file), "{refusal}");
            check_file_name(as_file.as_ref()).unwrap();
        }
    }

    #[test]
    fn the_names_that_people_give_files_pass() {
        let names = "out|-|1|239.1.1.2.y4m|2026.12.24|12:30:00.wav|bus stop.y4m|business|\
                     decklink0.mxf|null.raw|/dev/null|takes/1.2.3|é|crcs";
        for name in names.split('|') {
            check_file_name(name.as_ref()).unwrap();
        }
    }
}
