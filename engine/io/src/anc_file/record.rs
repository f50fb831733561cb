//! One line of the file, and how it maps to an ancillary packet.

use grainline_proto::media::{AncPacket, Field};
use grainline_proto::{Result, refuse};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

/// The version that is written, and the latest that is read.
const VERSION: u32 = 1;

// The most that each field of an ancillary packet's header can hold (RFC 8331).
const MAX_LINE: usize = 0x7ff;
const MAX_OFFSET: usize = 0xfff;
const MAX_STREAM: usize = 127;
const MAX_DATA_COUNT: usize = 255;
const MAX_WORD: u16 = 0x3ff;

/// The keys that may be left out, and whose misspelling would therefore go unnoticed.
const OPTIONAL_KEYS: [&str; 6] = ["frame", "offset", "field", "chroma", "stream", "words"];

/// Where the data count is among a packet's words. It follows the DID and the SDID.
const DATA_COUNT_WORD: usize = 2;

/// One ancillary packet, as a line of the file holds it. Keys are written in this order.
#[derive(Serialize, Deserialize)]
pub struct Record {
    #[serde(default, deserialize_with = "lenient")]
    version: Option<u32>,
    /// The frame that the packet goes with. Without it, the packet goes with every frame.
    #[serde(default, deserialize_with = "lenient")]
    pub frame: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    did: u8,
    #[serde(deserialize_with = "lenient")]
    sdid: u8,
    #[serde(deserialize_with = "lenient")]
    line: u16,
    /// The horizontal offset. Without it, the packet may be anywhere in its line.
    #[serde(default, deserialize_with = "lenient")]
    offset: Option<u16>,
    /// 1 or 2, or 0 for none.
    #[serde(default, deserialize_with = "lenient")]
    field: usize,
    #[serde(default)]
    chroma: bool,
    #[serde(default, deserialize_with = "lenient")]
    stream: Option<u8>,
    /// The low eight bits of each user data word.
    #[serde(deserialize_with = "lenient")]
    data: Vec<u8>,
    /// All ten bits of every word, only where they are not what the rest implies.
    #[serde(default, deserialize_with = "lenient")]
    #[serde(skip_serializing_if = "Option::is_none")]
    words: Option<Vec<u16>>,

    // The rest follows from the words, and is written only for whoever reads the file.
    #[serde(skip_deserializing)]
    parity_ok: bool,
    #[serde(skip_deserializing)]
    checksum_ok: bool,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    timecode: Option<String>,
}

impl Record {
    /// The record of a packet that came with frame number `frame`.
    pub fn of(packet: &AncPacket, frame: u64) -> Self {
        let data: Vec<u8> = packet.data().collect();
        let implied = AncPacket::new(packet.did(), packet.sdid(), 0, &data);
        let words = if packet.words == implied.words {
            None
        } else {
            Some(packet.words.to_vec())
        };

        Self {
            version: Some(VERSION),
            frame: Some(frame),
            did: packet.did(),
            sdid: packet.sdid(),
            line: packet.line,
            offset: Some(packet.offset),
            field: match packet.field {
                Field::None => 0,
                Field::First => 1,
                Field::Second => 2,
            },
            chroma: packet.chroma,
            stream: packet.stream,
            data,
            words,
            parity_ok: packet.parity_ok(),
            checksum_ok: packet.checksum_ok(),
            timecode: packet.timecode().map(|timecode| timecode.to_string()),
        }
    }

    /// Reads one line. It may end with a comma, as if it were cut from an array.
    pub fn parse(line: &str) -> serde_json::Result<Self> {
        // Going through a `Value` lets a repeated key's last value win, and keeps serde's
        // "at line 1" out of errors that name the line of the file.
        let object: Value = serde_json::from_str(line.trim_end().trim_end_matches(','))?;

        // Other keys are notes, but one like "Frame" is meant, and must not be passed over.
        for key in object.as_object().into_iter().flat_map(Map::keys) {
            let meant = key.trim().to_lowercase();
            if meant != *key && OPTIONAL_KEYS.contains(&meant.as_str()) {
                return Err(serde_json::Error::custom(format!(
                    "the key {key:?} must be {meant:?}"
                )));
            }
        }
        Self::deserialize(object)
    }

    /// The packet that the record describes, if each value fits its field on the wire.
    pub fn packet(&self) -> Result<AncPacket> {
        if let Some(version) = self.version
            && version > VERSION
        {
            refuse!(
                "its version is {version}, and this Grainline reads up to {VERSION}; upgrade it"
            );
        }

        let offset = self.offset.unwrap_or(AncPacket::ANY_OFFSET);
        check_at_most("line", self.line.into(), MAX_LINE)?;
        check_at_most("offset", offset.into(), MAX_OFFSET)?;
        let field = match self.field {
            0 => Field::None,
            1 => Field::First,
            2 => Field::Second,
            other => refuse!("field is {other}; it must be at most 2"),
        };
        check_at_most("stream", self.stream.unwrap_or(0).into(), MAX_STREAM)?;
        check_at_most("the length of data", self.data.len(), MAX_DATA_COUNT)?;

        let mut packet = AncPacket {
            field,
            chroma: self.chroma,
            offset,
            stream: self.stream,
            ..AncPacket::new(self.did, self.sdid, self.line, &self.data)
        };

        if let Some(words) = &self.words {
            if words.len() != packet.words.len()
                || usize::from(words[DATA_COUNT_WORD] as u8) != self.data.len()
                || words.iter().any(|&word| word > MAX_WORD)
            {
                refuse!(
                    "words must be DID, SDID, the count, each of data and the checksum, \
                     in 10 bits; or leave it out"
                );
            }
            packet.words.copy_from_slice(words);
        }
        Ok(packet)
    }
}

fn check_at_most(name: &str, value: usize, most: usize) -> Result<()> {
    if value > most {
        refuse!("{name} is {value}; it must be at most {most}");
    }
    Ok(())
}

/// Reads a whole number, or a list of them, that may also be spelt `9.0`, `"9"` or `"0x09"`.
fn lenient<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned,
{
    let plain = match Value::deserialize(deserializer)? {
        Value::Array(items) => items.into_iter().map(respell).collect(),
        single => respell(single),
    };
    T::deserialize(plain).map_err(D::Error::custom)
}

/// Turns another spelling of a whole number into the number.
///
/// Anything else is left as it is, so that serde's error quotes what the file has.
fn respell(value: Value) -> Value {
    let number = match &value {
        Value::String(text) => match text.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok(),
            None => text.parse().ok(),
        },
        Value::Number(number) if number.is_f64() => number
            .as_f64()
            .filter(|number| number.fract() == 0.0 && *number >= 0.0)
            .map(|number| number as u64),
        _ => None,
    };
    number.map_or(value, Value::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(line: &str) -> String {
        let packet = Record::parse(line).unwrap().packet().unwrap();
        serde_json::to_string(&Record::of(&packet, 2)).unwrap()
    }

    #[test]
    fn every_spelling_of_a_number_is_written_back_in_one_form() {
        let written = concat!(
            r#"{"version":1,"frame":2,"did":65,"sdid":5,"line":9,"offset":7,"field":1,"#,
            r#""chroma":false,"stream":null,"data":[68,0],"parity_ok":true,"checksum_ok":true}"#
        );
        let lenient = concat!(
            r#"{"version":"1","frame":null,"did":"0x41","sdid":5.0,"line":1,"line":"9","#,
            r#""offset":7e0,"field":"1","data":["0x44",0.0],"words":null,"note":"x"}, "#
        );

        assert_eq!(rewritten(written), written);
        assert_eq!(rewritten(lenient), written);
    }

    #[test]
    fn a_key_in_another_case_is_not_taken_for_a_note() {
        let line = r#"{"Frame":3,"did":65,"sdid":5,"line":9,"data":[]}"#;
        let error = Record::parse(line).err().unwrap().to_string();
        assert_eq!(error, r#"the key "Frame" must be "frame""#);
    }

    #[test]
    fn an_error_quotes_the_value() {
        for (did, quoted) in [("300", "`300`"), ("1.5", "`1.5`"), (r#""x""#, r#""x""#)] {
            let line = format!(r#"{{"did":{did},"sdid":5,"line":9,"data":[]}}"#);
            let error = Record::parse(&line).err().unwrap().to_string();
            assert!(
                error.ends_with(&format!("{quoted}, expected u8")),
                "{error}"
            );
        }
    }
}
