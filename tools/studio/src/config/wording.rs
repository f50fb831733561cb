//! Reading and wording the engine's messages for someone who wrote a channel file.
//!
//! The engine names a setting in backticks, as `` `troff` `` or `` `pacer = wire` ``.

use super::settings::channel_keys;

/// A message with each setting's value as TOML has it, so that a hint can be pasted into the file.
pub fn with_toml_values(message: &str) -> String {
    let keys = channel_keys();
    let quoted = |part: &str| match part.split_once(" = ") {
        Some((key, value)) if keys.contains(&key) && value.parse::<toml::Value>().is_err() => {
            format!("{key} = {value:?}")
        }
        _ => part.to_owned(),
    };

    // Every second part is between backticks.
    let mut parts: Vec<_> = message.split('`').map(str::to_owned).collect();
    for part in parts.iter_mut().skip(1).step_by(2) {
        *part = quoted(part);
    }
    parts.join("`")
}

/// The setting that a message begins with, which is the one that it finds fault with.
pub fn leading_key(message: &str) -> Option<&str> {
    message.strip_prefix('`')?.split(['`', ' ']).next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_words_of_settings_gain_quotes() {
        let unchanged = "`max_udp = 1400`, `loop = true`, `pace = \"off\"`, `a = b`, pace = off`";
        assert_eq!(with_toml_values(unchanged), unchanged);
        assert_eq!(
            with_toml_values("`troff` or `pacer = wire` or `link_speed = 25G`"),
            "`troff` or `pacer = \"wire\"` or `link_speed = \"25G\"`"
        );
    }
}
