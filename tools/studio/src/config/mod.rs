//! Reading a channel file into a [`Plan`](crate::plan::Plan). Every refusal names its line.

mod certificates;
mod channel;
mod exclusive;
mod file;
mod idle_keys;
mod keys;
mod overwrites;
mod sdps;
mod settings;
mod streams;
mod wire;
mod wording;
mod words;

pub use channel::received_bus;
pub use file::{TOKEN_FORM, is_token, parse, read};
pub use idle_keys::idle_keys;
pub use settings::channel_keys;
pub use wording::{leading_key, with_toml_values};
