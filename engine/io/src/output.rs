//! Where a file sink's bytes go.

use crate::protect::refuse_replacing;
use grainline_proto::{Context, Result};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;

/// A file that is being written, or standard output.
pub(crate) struct Output {
    /// The open file. Nothing buffers it, so it may be written directly too.
    pub file: File,
    /// What errors call it.
    name: String,
}

impl Output {
    /// Creates or empties the file at `path`, unless it is part of a recording. `-` is standard output.
    pub fn create(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            let descriptor = io::stdout()
                .as_fd()
                .try_clone_to_owned()
                .or_failed("cannot use standard output")?;
            return Ok(Self {
                file: descriptor.into(),
                name: "standard output".to_owned(),
            });
        }

        refuse_replacing(path)?;
        let name = path.display().to_string();
        let file = File::create(path).or_input(format_args!("cannot create {name}"))?;
        Ok(Self { file, name })
    }

    /// Appends all of `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file
            .write_all(bytes)
            .or_failed(format_args!("cannot write to {}", self.name))
    }
}
