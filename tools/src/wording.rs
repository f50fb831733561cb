//! Wording the engine's messages for someone who typed flags, or wrote a channel file.
//!
//! The engine names a setting in backticks, as `` `max_udp` `` or `` `backend = udp` ``. On the
//! command line those are `--max-udp` and `--backend udp`. In a channel file the value needs quotes.

use grainline_studio::with_toml_values;
use std::collections::BTreeSet;
use std::sync::OnceLock;

static FLAGS: OnceLock<BTreeSet<String>> = OnceLock::new();

/// From here on, [`worded`] names each setting for which `program` has a flag by that flag.
pub fn name_settings_as_flags(program: &clap::Command) {
    FLAGS.get_or_init(|| flags_of(program));
}

/// A message as the user is to read it.
pub fn worded(message: &str) -> String {
    match FLAGS.get() {
        Some(flags) => with_flags(message, flags),
        None => with_toml_values(message),
    }
}

fn flags_of(command: &clap::Command) -> BTreeSet<String> {
    let own = command
        .get_arguments()
        .filter_map(|argument| argument.get_long())
        .map(str::to_owned);
    own.chain(command.get_subcommands().flat_map(flags_of))
        .collect()
}

fn with_flags(message: &str, flags: &BTreeSet<String>) -> String {
    let mut text = String::new();
    let mut rest = message;
    while let Some((before, after)) = rest.split_once('`') {
        text.push_str(before);
        let setting = after
            .split_once('`')
            .and_then(|(quoted, tail)| Some((as_flag(quoted, flags)?, tail)));
        match setting {
            Some((flag, tail)) => {
                text.push_str(&flag);
                rest = tail;
            }
            None => {
                text.push('`');
                rest = after;
            }
        }
    }
    text + rest
}

/// `None` for a quotation that is no setting, such as a command.
fn as_flag(quoted: &str, flags: &BTreeSet<String>) -> Option<String> {
    let (name, value) = match quoted.split_once(" = ") {
        Some((name, value)) => (name, format!(" {value}")),
        None => (quoted, String::new()),
    };
    let flag = name.replace('_', "-");
    flags.contains(&flag).then(|| format!("--{flag}{value}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_become_flags_and_other_quotations_stay() {
        let flags = BTreeSet::from(["max-udp", "iface"].map(String::from));
        assert_eq!(
            with_flags(
                "use `max_udp = 1400`, or `ip link set a mtu 9000`; a`b has no `iface`",
                &flags
            ),
            "use --max-udp 1400, or `ip link set a mtu 9000`; a`b has no --iface"
        );
    }
}
