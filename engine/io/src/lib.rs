//! Sources and sinks of frames. Each runs on a thread of its own, away from the packet path.
//!
//! A [`Source`] makes frames: a capture card ([`decklink`]), a file ([`Clip`], [`record::MxfIn`]),
//! the [`Generator`], or another process ([`bus`], [`ffmpeg`]). A [`Sink`] takes them. Some wrap
//! another of their kind: [`Composition`] adds audio and ancillary data to a source,
//! [`Synchronised`] puts a live one on the TAI frame grid, and [`process`] scales and splits.

mod anc_file;
pub mod bus;
mod clip;
mod compose;
pub mod decklink;
pub mod ffmpeg;
mod field_order;
mod generator;
mod output;
mod paced;
mod picture_sink;
mod protect;
pub mod record;
mod selection;
mod shortfall;
mod snapshot;
mod spec;
pub mod stage;
mod synchronised;
mod tally;
mod text;
mod track;
mod verify;
mod wav;
mod y4m;

pub use anc_file::{AncFile, AncTrack};
pub use clip::{Clip, ClipInput};
pub use compose::Composition;
pub use generator::{Generator, Pattern, Tone};
pub use grainline_net::runtime::{Count, Next, Sink, Source};
pub(crate) use output::Output;
pub use paced::Paced;
pub use picture_sink::{Discard, PictureFile, PictureForm};
pub use protect::has_extension;
pub use protect::{files_played, refuse_replacing};
pub use selection::{Selecting, Selection};
pub use snapshot::{Snapshot, encode_png};
pub use spec::SignalSpec;
pub use synchronised::Synchronised;
pub(crate) use tally::sync_tally;
pub use text::{read_text, replace_file};
pub use track::Track;
pub use verify::Verifier;
pub use wav::{WavIn, WavOut};
