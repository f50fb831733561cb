//! Reading a receiver's SDP files, and telling when one has been written again.

use crate::spec::{ReceiveSpec, StreamSpec};
use grainline_io::read_text;
use grainline_proto::Result;
use grainline_proto::wire::sdp::MAX_BYTES;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// The SDP files of one signal. There are none if it is described in another way.
pub(super) struct SdpFiles {
    files: Vec<SdpFile>,
    /// Only a live stream follows its files.
    is_live: bool,
}

struct SdpFile {
    path: PathBuf,
    written: Option<SystemTime>,
    /// The text of a pipe, which can be read only once, and is needed when another file changes.
    piped: Option<String>,
}

/// `None` while the file is absent, and for a pipe.
fn written(path: &Path) -> Option<SystemTime> {
    let found = path.metadata().ok().filter(|found| found.is_file())?;
    found.modified().ok()
}

impl SdpFiles {
    /// Notes when each file was written, before it is read, so that no change falls between.
    pub fn new(spec: &ReceiveSpec) -> Self {
        let paths = match &spec.stream {
            StreamSpec::SdpFiles(paths) => &paths[..],
            _ => &[],
        };
        let file = |path: &PathBuf| SdpFile {
            path: path.clone(),
            written: written(path),
            piped: None,
        };
        Self {
            files: paths.iter().map(file).collect(),
            is_live: spec.reception.is_live(),
        }
    }

    /// What messages call each file.
    pub fn names(&self) -> Vec<String> {
        let name = |file: &SdpFile| file.path.display().to_string();
        self.files.iter().map(name).collect()
    }

    /// The text of each file.
    pub fn read(&mut self) -> Result<Vec<String>> {
        self.files.iter_mut().map(SdpFile::read).collect()
    }

    /// Whether any file has been written since the last call.
    pub fn have_changed(&mut self) -> bool {
        if !self.is_live {
            return false;
        }

        let mut have_changed = false;
        for file in &mut self.files {
            if let Some(now) = written(&file.path) {
                have_changed |= file.written.replace(now) != Some(now);
            }
        }
        have_changed
    }
}

impl SdpFile {
    fn read(&mut self) -> Result<String> {
        if let Some(text) = &self.piped {
            return Ok(text.clone());
        }

        let is_pipe = self.path.metadata().is_ok_and(|found| !found.is_file());
        let text = read_text(&self.path, MAX_BYTES)?;
        if is_pipe {
            self.piped = Some(text.clone());
        }
        Ok(text)
    }
}
