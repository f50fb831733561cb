//! Ancillary packets as JSON Lines, one object each.

use super::{Count, Output, Sink, read_text};
use grainline_proto::media::{AncPacket, Field, Frame, MAX_ANC_PACKETS};
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{collections::BTreeMap, path::Path};

const VERSION: u32 = 1;
/// Some hours of captions and timecode.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
struct Record {
    version: Option<u32>,
    /// Without it, the packet goes with every frame.
    frame: Option<u64>,
    did: u8,
    sdid: u8,
    line: u16,
    offset: Option<u16>,
    /// 1 or 2, or 0 for none.
    #[serde(default)]
    field: usize,
    #[serde(default)]
    chroma: bool,
    stream: Option<u8>,
    data: Vec<u8>,
    /// All ten bits of every word, only where they are not what the rest implies.
    #[serde(skip_serializing_if = "Option::is_none")]
    words: Option<Vec<u16>>,
    #[serde(skip_deserializing)]
    parity_ok: bool,
    #[serde(skip_deserializing)]
    checksum_ok: bool,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    timecode: Option<String>,
}

impl Record {
    fn of(packet: &AncPacket, frame: u64) -> Self {
        let (did, sdid, data) = (
            packet.did(),
            packet.sdid(),
            packet.data().collect::<Vec<_>>(),
        );
        Self {
            version: Some(VERSION),
            frame: Some(frame),
            did,
            sdid,
            line: packet.line,
            offset: Some(packet.offset),
            field: packet.field as usize,
            chroma: packet.chroma,
            stream: packet.stream,
            words: (AncPacket::new(did, sdid, 0, &data).words != packet.words)
                .then(|| packet.words.to_vec()),
            data,
            parity_ok: packet.parity_ok(),
            checksum_ok: packet.checksum_ok(),
            timecode: packet.timecode().map(|timecode| timecode.to_string()),
        }
    }

    fn packet(&self) -> Result<AncPacket> {
        let Self {
            line,
            chroma,
            stream,
            ..
        } = *self;
        let offset = self.offset.unwrap_or(AncPacket::ANY_OFFSET);
        if let Some(version) = self.version.filter(|&version| version > VERSION) {
            refuse!(
                "its version is {version}, and this Grainline reads up to {VERSION}; upgrade it"
            );
        }
        let limits = [
            ("line", line.into(), 0x7ff),
            ("offset", offset.into(), 0xfff),
            ("field", self.field, 2),
        ];
        let more = [
            ("stream", stream.unwrap_or(0).into(), 127),
            ("the length of data", self.data.len(), 255),
        ];
        if let Some((name, value, most)) = limits
            .into_iter()
            .chain(more)
            .find(|limit| limit.1 > limit.2)
        {
            refuse!("{name} is {value}; it must be at most {most}");
        }
        let field = [Field::None, Field::First, Field::Second][self.field];
        let mut packet = AncPacket {
            field,
            chroma,
            offset,
            stream,
            ..AncPacket::new(self.did, self.sdid, line, &self.data)
        };
        if let Some(words) = &self.words {
            if words.len() != packet.words.len()
                || usize::from(words[2] as u8) != self.data.len()
                || words.iter().any(|&word| word > 0x3ff)
            {
                refuse!(
                    "words must be DID, SDID, the count, each of data and the checksum, in 10 bits; or leave it out"
                );
            }
            packet.words.copy_from_slice(words);
        }
        Ok(packet)
    }
}

fn is_remark(line: &str) -> bool {
    line.trim().is_empty()
        || ["#", "//", "```"]
            .iter()
            .any(|start| line.trim_start().starts_with(start))
}

/// Turns `9.0`, `"9"` and `"0x61"` into the numbers that they are.
fn whole_numbers(value: Value) -> Value {
    let number = match &value {
        Value::String(text) => text
            .strip_prefix("0x")
            .map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16))
            .ok(),
        Value::Number(number) if number.is_f64() => number
            .as_f64()
            .filter(|number| number.fract() == 0.0 && *number >= 0.0)
            .map(|number| number as u64),
        _ => None,
    };
    match value {
        Value::Array(items) => items.into_iter().map(whole_numbers).collect(),
        Value::Object(items) => items
            .into_iter()
            .map(|(key, item)| (key, whole_numbers(item)))
            .collect(),
        other => number.map_or(other, Value::from),
    }
}

pub struct AncFile {
    output: Output,
    packets: u64,
}

impl AncFile {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self {
            output: Output::create(path)?,
            packets: 0,
        })
    }
}

impl Sink for AncFile {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let mut lines = String::new();
        for packet in frame.ancillary.iter().flat_map(|data| &data.packets) {
            lines += &(serde_json::to_string(&Record::of(packet, frame.number))
                .or_failed("cannot write JSON")?
                + "\n");
            self.packets += 1;
        }
        self.output.write(lines.as_bytes())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(vec![Count::new("anc_packets", self.packets)])
    }
}

/// A file's packets, by frame.
#[derive(Default)]
pub struct AncTrack {
    frames: BTreeMap<Option<u64>, Vec<AncPacket>>,
    /// Frames after which it starts again.
    cycle: Option<u64>,
}

impl AncTrack {
    pub fn open(path: &Path, looped: bool) -> Result<Self> {
        let (mut frames, text) = (BTreeMap::<_, Vec<_>>::new(), read_text(path, MAX_BYTES)?);
        for (index, line) in text
            .replace("\r\n", "\n")
            .split(['\n', '\r'])
            .enumerate()
            .filter(|line| !is_remark(line.1))
        {
            let place = format!("{}, line {}", path.display(), index + 1);
            let needed = r#"needs an object such as {"did":65,"sdid":5,"line":9,"data":[68,0]}"#;
            let record: Record = serde_json::from_str(line.trim_end().trim_end_matches(','))
                .map(whole_numbers)
                .and_then(serde_json::from_value)
                .or_input(format_args!("{place} {needed}"))?;
            let constant = frames.get(&None).map_or(0, Vec::len);
            let packets = frames.entry(record.frame).or_default();
            packets.push(record.packet().map_err(|error| error.within(&place))?);
            if packets.len() + record.frame.map_or(0, |_| constant) >= MAX_ANC_PACKETS {
                refuse!("{place}: a frame must have fewer than {MAX_ANC_PACKETS} packets");
            }
        }
        if frames.is_empty() {
            log::warn!("{} holds no ancillary packet", path.display());
        }
        let last = frames.last_key_value().and_then(|entry| *entry.0);
        Ok(Self {
            frames,
            cycle: last.filter(|_| looped).map(|last| last.saturating_add(1)),
        })
    }

    pub(super) fn packets(&self, number: u64) -> impl Iterator<Item = &AncPacket> {
        let own = Some(self.cycle.map_or(number, |cycle| number % cycle));
        [None, own]
            .into_iter()
            .filter_map(|key| self.frames.get(&key))
            .flatten()
    }
}
