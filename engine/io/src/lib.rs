//! Sources and sinks of frames. Each runs on a thread of its own, away from the packet path.

mod anc_file;
pub mod bus;
mod clip;
mod compose;
pub mod decklink;
pub mod ffmpeg;
mod generator;
mod paced;
mod picture_sink;
pub mod process;
pub mod record;
mod snapshot;
mod spec;
mod synchronised;
mod text;
mod verify;
mod wav;
mod y4m;

pub use anc_file::{AncFile, AncTrack};
pub use clip::{Clip, ClipInput};
pub use compose::{Composition, Selecting, Selection, Track};
pub use generator::{Generator, Pattern, Tone};
pub use grainline_net::runtime::{Count, Next, Sink, Source};
pub use paced::Paced;
pub use picture_sink::{Discard, PictureFile, PictureForm};
pub use snapshot::{Snapshot, encode_png};
pub use spec::SignalSpec;
pub use synchronised::Synchronised;
pub use text::{read_text, replace_file};
pub use verify::Verifier;
pub use wav::{WavIn, WavOut};

use grainline_proto::stream::SyncCounters;
use grainline_proto::{Context, Result};
use std::{fs::File, io, os::fd::AsFd, path::Path};

fn sync_tally(
    SyncCounters {
        dropped,
        repeated,
        restarts,
    }: SyncCounters,
) -> Vec<Count> {
    vec![
        Count::new("sync_frames_dropped", dropped),
        Count::new("sync_frames_repeated", repeated),
        Count::new("sync_restarts", restarts),
    ]
}

/// A file that is being written, or standard output.
pub(crate) struct Output {
    pub file: File,
    name: String,
}

impl Output {
    /// `-` is standard output.
    pub fn create(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            let file = io::stdout()
                .as_fd()
                .try_clone_to_owned()
                .or_failed("cannot use standard output")?
                .into();
            return Ok(Self {
                file,
                name: "standard output".to_owned(),
            });
        }
        let name = path.display().to_string();
        Ok(Self {
            file: File::create(path).or_input(format_args!("cannot create {name}"))?,
            name,
        })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        io::Write::write_all(&mut self.file, bytes)
            .or_failed(format_args!("cannot write to {}", self.name))
    }
}
