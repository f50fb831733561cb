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
pub use paced::Paced;
pub use picture_sink::{Discard, PictureFile, PictureForm};
pub use snapshot::{Snapshot, encode_png};
pub use spec::SignalSpec;
pub use synchronised::Synchronised;
pub use text::{read_text, replace_file};
pub use verify::Verifier;
pub use wav::{WavIn, WavOut};

use crate::media::{Frame, Layout, Signal};
use crate::stream::SyncCounters;
use crate::{Context, Result};
use std::{fs::File, io, os::fd::AsFd, path::Path};

pub enum Next {
    Frame(Frame),
    /// There is none yet, or no buffer is free. Ask again soon.
    Wait,
    /// [`Source::signal`] has changed, and the frames from here on follow the new one.
    Changed,
    End,
}

/// Named counts that a source or sink keeps, for the summary.
pub type Tally = Vec<(&'static str, u64)>;

fn sync_tally(
    SyncCounters {
        dropped,
        repeated,
        restarts,
    }: SyncCounters,
) -> Tally {
    vec![
        ("sync_frames_dropped", dropped),
        ("sync_frames_repeated", repeated),
        ("sync_restarts", restarts),
    ]
}

pub trait Source: Send {
    fn signal(&self) -> Signal;

    /// A live source makes frames at its own pace, and cannot be held up. This is how many of them may wait.
    fn backlog(&self) -> Option<usize> {
        None
    }

    /// May block, but should return [`Next::Wait`] instead where it can.
    fn next(&mut self) -> Result<Next>;

    fn tally(&self) -> Tally {
        Tally::new()
    }
}

pub trait Sink: Send {
    /// The layout that it takes without converting, if it reads pictures at all.
    fn layout(&self) -> Option<Layout> {
        None
    }

    /// How many frames it keeps after [`Sink::write`] has returned.
    fn holds(&self) -> usize {
        0
    }

    fn write(&mut self, frame: &Frame) -> Result<()>;

    /// Called once, after the last frame.
    fn finish(&mut self) -> Result<Tally> {
        Ok(Tally::new())
    }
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
