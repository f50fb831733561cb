//! What we leave to FFmpeg: playing compressed files, recording them, filtering, and small
//! pictures for people.
//!
//! FFmpeg always runs as a child process, and never through a shell. Raw pictures and audio pass
//! through pipes.

mod arguments;
mod audio_proxy;
mod child;
mod codec;
mod colour;
mod dash;
mod filter;
mod graph;
mod play;
mod probe;
mod retime;
mod rewrap;
mod view;

pub use codec::{Codec, CodecRecorder};
pub use dash::proxy_leftovers;
pub use filter::Filtered;
pub use graph::{Target, check_graph};
pub use play::{Playing, Probed, has_media_signature};
pub use rewrap::recover;
pub use view::Viewer;
