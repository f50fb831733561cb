//! `grainline devices`: the network interfaces, the cards and the bus channels.

use crate::summary::Summary;
use grainline_io::bus::{Channel, ChannelInfo};
use grainline_io::decklink::{Card, CardInfo};
use grainline_net::host::{Ethtool, Link};
use grainline_proto::Result;
use grainline_proto::media::VideoFormat;
use serde_json::{Value, json};

pub fn run(summary: &mut Summary) -> Result<()> {
    let interfaces: Vec<_> = Link::all()?
        .iter()
        .map(|link| interface(link, summary))
        .collect();
    let found = Card::all();
    let cards: Vec<_> = found
        .iter()
        .flatten()
        .enumerate()
        .map(|(index, found)| card(index, &found.info(), summary))
        .collect();
    match &found {
        Err(error) => summary.row("cards", format!("none: {error}")),
        Ok(_) if cards.is_empty() => {
            summary.row("cards", "none: the DeckLink driver finds no card")
        }
        Ok(_) => {}
    }
    let channels: Vec<_> = Channel::list()
        .iter()
        .map(|info| channel(info, summary))
        .collect();
    summary.keys(json!({"interfaces": interfaces, "cards": cards, "bus": channels}));
    Ok(())
}

fn channel(ChannelInfo { channel, state }: &ChannelInfo, summary: &mut Summary) -> Value {
    let (writer, signal) = (
        state.as_ref().ok().map(|state| state.0),
        state.as_ref().ok().and_then(|state| state.1),
    );
    let holds = signal.map_or("no frames".to_owned(), |signal| signal.to_string());
    summary.row(
        &channel.to_string(),
        state.as_ref().map_or_else(ToString::to_string, |state| {
            format!("{holds}; written by process {}", state.0)
        }),
    );
    json!({"device": channel.to_string(), "writer": writer, "format": signal.and_then(|signal| signal.video).map(|video| video.format.name())})
}

fn interface(link: &Link, summary: &mut Summary) -> Value {
    let addresses: Vec<_> = link.addresses.iter().map(ToString::to_string).collect();
    let (driver, megabits) = (
        Ethtool::of(&link.name)
            .ok()
            .and_then(|card| Some(card.driver()?.name)),
        link.megabits(),
    );
    let speed = megabits.map(|speed| format!("{} Gb/s", f64::from(speed) / 1e3));
    let facts = [
        Some(link.state().to_owned()),
        driver.clone(),
        speed,
        Some(format!("MTU {}", link.mtu)),
    ]
    .into_iter()
    .flatten();
    summary.row(
        &link.name,
        facts
            .chain(addresses.iter().cloned())
            .collect::<Vec<_>>()
            .join(", "),
    );
    json!({"name": link.name, "state": link.state(), "driver": driver, "megabits_per_second": megabits, "mtu": link.mtu, "addresses": addresses})
}

fn card(index: usize, info: &CardInfo, summary: &mut Summary) -> Value {
    let names = |modes: &[VideoFormat]| modes.iter().map(VideoFormat::name).collect::<Vec<_>>();
    let (inputs, outputs, signal) = (
        names(&info.input_modes),
        names(&info.output_modes),
        info.signal.map(|format| format.name()),
    );
    let state = signal.as_ref().map_or(
        if info.locked { "a signal" } else { "no signal" }.to_owned(),
        |name| format!("signal {name}"),
    );
    let uses = [
        (info.capturing, ", input in use"),
        (info.playing, ", output in use"),
    ]
    .map(|(busy, text)| if busy { text } else { "" });
    summary.row(
        &format!("decklink:{index}"),
        format!(
            "{}: {state}, {} audio channels{}",
            info.name,
            info.audio_channels,
            uses.concat()
        ),
    );
    let lists = if inputs == outputs {
        vec![("  in, out", &inputs)]
    } else {
        vec![("  in", &inputs), ("  out", &outputs)]
    };
    for (label, modes) in lists {
        modes.chunks(8).enumerate().for_each(|(row, modes)| {
            summary.row(if row == 0 { label } else { "" }, modes.join(" "))
        });
    }
    json!({
        "device": format!("decklink:{index}"),
        "name": info.name,
        "locked": info.locked,
        "signal": signal,
        "capturing": info.capturing,
        "playing": info.playing,
        "audio_channels": info.audio_channels,
        "input_modes": inputs,
        "output_modes": outputs,
    })
}
