//! Reading a channel file into a [`Plan`](crate::plan::Plan). Every refusal names its line.

mod channel;
mod file;
mod keys;
mod overwrites;
mod sdps;
mod settings;
mod streams;
mod wire;
mod wording;
mod words;

pub use channel::received_bus;
pub use file::{TOKEN_FORM, is_token, read};
pub use settings::channel_keys;
pub use wording::{leading_key, with_toml_values};
