//! The keys of one `[[channel]]`, and reading a group of settings out of them.

use super::words::Words;
use grainline_proto::{Error, Result};
use serde::de::value::Error as ValueError;
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, Error as _, IntoDeserializer, MapAccess,
    Visitor,
};
use std::collections::BTreeMap;
use toml::Value;

/// How alike a known word and a typed one must be, by Jaro and Winkler's measure, to be suggested.
const LIKENESS: f64 = 0.8;

/// The end of a message that suggests the known word which is most like `typed`, if any is.
pub fn suggestion<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> String {
    let likeness = |word: &str| strsim::jaro_winkler(&typed.to_lowercase(), word);
    match known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(best) if likeness(best) > LIKENESS => format!("; did you mean `{best}`?"),
        _ => String::new(),
    }
}

/// One `key = value`.
pub struct Key {
    pub name: String,
    /// Its line, as a message names it.
    pub line: String,
    words: Vec<String>,
}

impl Key {
    pub fn new(name: &str, line: String, value: &Value) -> Self {
        let word = |value: &Value| match value.as_str() {
            Some(text) => text.trim().to_owned(),
            None => value.to_string(),
        };
        let words = match value.as_array() {
            Some(items) => items.iter().map(word).collect(),
            None => vec![word(value)],
        };
        Self {
            name: name.to_owned(),
            line,
            words,
        }
    }

    /// An empty text or list is the same as no key.
    fn has_value(&self) -> bool {
        !Words(&self.words).text().is_empty()
    }
}

/// All the keys of one channel.
#[derive(Default)]
pub struct Keys {
    /// The line of its heading.
    pub start: String,
    pub all: Vec<Key>,
}

impl Keys {
    /// Whether the key is there, with a value.
    pub fn has(&self, name: &str) -> bool {
        self.all
            .iter()
            .any(|key| key.name == name && key.has_value())
    }

    /// The line of each key.
    pub fn lines(&self) -> BTreeMap<String, String> {
        let keys = self.all.iter();
        keys.map(|key| (key.name.clone(), key.line.clone()))
            .collect()
    }

    /// Puts the line of a key in front of an error, or the channel's first if it lacks that key.
    pub fn at<T>(&self, name: &str, outcome: Result<T>) -> Result<T> {
        let line = self
            .all
            .iter()
            .find(|key| key.name == name)
            .map_or(&self.start, |key| &key.line);
        outcome.map_err(|error| error.within(line))
    }

    /// An error of input at the line of a key.
    pub fn refuse<T>(&self, name: &str, message: impl Into<String>) -> Result<T> {
        self.at(name, Err(Error::input(message)))
    }
}

/// Reads groups of settings out of a channel's keys, and remembers which keys each group knows.
pub struct GroupReader<'a> {
    keys: &'a Keys,
    /// Every key of every group that has been read.
    pub known: Vec<&'static str>,
}

impl<'a> GroupReader<'a> {
    pub fn new(keys: &'a Keys) -> Self {
        Self {
            keys,
            known: Vec::new(),
        }
    }

    /// Fills a flat struct from the keys that have its fields' names.
    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.read_except(&[])
    }

    /// The same, leaving out fields whose keys mean something else in a channel.
    pub fn read_except<T: DeserializeOwned>(&mut self, except: &[&str]) -> Result<T> {
        T::deserialize(Group {
            reader: self,
            except,
        })
        .map_err(|error| Error::input(error.to_string()))
    }
}

/// The deserializer of one group. serde's derive tells it the struct's fields.
struct Group<'r, 'a> {
    reader: &'r mut GroupReader<'a>,
    except: &'r [&'r str],
}

impl<'de> Deserializer<'de> for Group<'_, '_> {
    type Error = ValueError;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ValueError> {
        let fields: Vec<_> = fields
            .iter()
            .copied()
            .filter(|field| !self.except.contains(field))
            .collect();
        let is_given = |key: &&Key| key.has_value() && fields.contains(&key.name.as_str());
        let given = self.reader.keys.all.iter().filter(is_given).collect();

        self.reader.known.extend(fields);
        visitor.visit_map(Given(given))
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, ValueError> {
        Err(ValueError::custom("a group of settings must be a struct"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// The keys of a group that are yet to be read, from the last.
struct Given<'a>(Vec<&'a Key>);

impl<'de> MapAccess<'de> for Given<'_> {
    type Error = ValueError;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ValueError> {
        self.0
            .last()
            .map(|key| seed.deserialize(key.name.as_str().into_deserializer()))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, ValueError> {
        let Key { name, line, words } =
            self.0.pop().expect("serde asks for a key before its value");
        let value = Words(words);
        seed.deserialize(value).map_err(|cause| {
            ValueError::custom(format!(
                "{line}: `{name}` cannot be {:?}: {cause}",
                value.text()
            ))
        })
    }
}
