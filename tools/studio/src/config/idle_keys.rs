//! Keys that are allowed in a channel, and have nothing there to act on.

use crate::plan::Channel;
use grainline_proto::media::Signal;
use grainline_session::spec::is_recording;

/// A warning for each such key. `signal` is the channel's, if that is known.
pub fn idle_keys(channel: &Channel, signal: Option<Signal>) -> Vec<String> {
    let mut sinks = channel.sinks.iter().flat_map(|copy| &copy.sinks.to);
    let records = channel.record || sinks.any(|name| is_recording(name));
    let receives = channel.receiver.is_some();
    let sends = !channel.senders.is_empty();

    let mut warnings = Vec::new();
    for (key, line) in &channel.key_lines {
        let reason = match key.as_str() {
            "codec" | "segment" if !records => "until the channel is recorded",
            "from_iface" if !receives => "without a receiver",
            "iface" if !receives && !sends => "without a sender or a receiver",
            "pace" if !sends => "without a sender",
            "audio_to" | "audio_encoding" | "packet_time" | "channel_order"
                if signal.is_some_and(|signal| signal.audio.is_none()) =>
            {
                "while the channel has no audio"
            }
            "anc_to" if signal.is_some_and(|signal| !signal.ancillary) => {
                "while the channel has no ancillary data"
            }
            _ => continue,
        };
        let name = &channel.name;
        warnings.push(format!(
            "{line}: channel {name}: `{key}` does nothing {reason}"
        ));
    }
    warnings
}
