//! A serde deserializer that reads a value as the words that someone typed.
//!
//! People write `depth = 10` and `depth = "10"`, and `select = [1, 2]` and `select = "1,2"`. So a
//! value is first made into words, and each setting then reads those as the type that it is.

use serde::de::value::{Error, SeqDeserializer};
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};
use std::str::FromStr;

/// One value: its only word, or a word for each item of a list.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub &'a [String]);

impl Words<'_> {
    /// All the words, with commas between them.
    pub fn text(self) -> String {
        self.0.join(",")
    }

    fn parse<T: FromStr>(self, needed: &str) -> Result<T, Error> {
        self.text()
            .to_lowercase()
            .parse()
            .map_err(|_| Error::custom(format!("it must be {needed}")))
    }
}

impl<'de> Deserializer<'de> for Words<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.text())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.parse("true or false")?)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_i64(self.parse("a whole number")?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(self.parse("a whole number, of 0 or more")?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u32(self.parse("a whole number from 0 to 4294967295")?)
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u8(self.parse("a whole number from 0 to 255")?)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(SeqDeserializer::new(self.0.iter().map(String::as_str)))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let word = self.text().to_lowercase();
        if !variants.contains(&word.as_str()) {
            return Err(Error::custom(format!(
                "it must be one of {}",
                variants.join(", ")
            )));
        }
        visitor.visit_enum(word.into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 u16 f32 f64 char str string bytes byte_buf unit unit_struct newtype_struct tuple
        tuple_struct map struct identifier ignored_any
    }
}
