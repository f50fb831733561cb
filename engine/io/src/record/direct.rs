//! A new file, written past the page cache.

use grainline_net::memory;
use grainline_proto::media::Buffer;
use grainline_proto::{Context, Result, refuse};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// What direct I/O wants addresses, offsets and lengths to be multiples of.
pub const BLOCK: usize = 4096;
const STAGE: usize = 4 << 20;

pub struct DirectFile {
    file: File,
    name: String,
    /// Holds what is not aligned where it lies.
    stage: Buffer,
    staged: usize,
    /// Where the stage belongs in the file.
    offset: u64,
    /// The length after the last whole frame.
    committed: u64,
}

pub fn refuse_existing(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        refuse!(
            "{} exists, and a recording is never replaced; choose another name, or remove it",
            path.display()
        );
    }
    Ok(())
}

impl DirectFile {
    pub fn create(path: &Path) -> Result<Self> {
        let (name, stage) = (path.display().to_string(), memory::allocate_one(STAGE)?);
        refuse_existing(path)?;
        let file = File::create_new(path).or_input(format_args!("cannot create {name}"))?;
        if fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_err() {
            log::info!(
                "{name} is on a file system without direct I/O, so it goes through the page cache"
            );
        }
        Ok(Self {
            file,
            name,
            stage,
            staged: 0,
            offset: 0,
            committed: 0,
        })
    }

    pub fn len(&self) -> u64 {
        self.committed
    }

    /// Appends all of the parts, or, if the disk fails, leaves the file as it was.
    pub fn append(&mut self, parts: &[&[u8]]) -> Result<()> {
        let written = parts
            .iter()
            .try_for_each(|part| self.add(part))
            .and_then(|()| self.commit());
        let Err(error) = written else { return Ok(()) };
        (self.offset, self.staged) = (self.committed, 0);
        // What is before the cut opens whether or not this works.
        _ = self.file.set_len(self.committed);
        let advice = if error.kind() == ErrorKind::StorageFull {
            "; every earlier frame is kept. Free some room, and record to a new file"
        } else {
            ""
        };
        Err(format!("{error}{advice}")).or_failed(format_args!("cannot write to {}", self.name))
    }

    fn add(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        if bytes.len() >= 16 * BLOCK
            && bytes.as_ptr().addr().is_multiple_of(BLOCK)
            && self.staged.is_multiple_of(BLOCK)
        {
            self.write_stage()?;
            let (whole, rest) = bytes.split_at(bytes.len() / BLOCK * BLOCK);
            self.file.write_all_at(whole, self.offset)?;
            (self.offset, bytes) = (self.offset + whole.len() as u64, rest);
        }
        while let Some(part) = bytes
            .split_off(..bytes.len().min(STAGE - self.staged))
            .filter(|part| !part.is_empty())
        {
            self.stage[self.staged..][..part.len()].copy_from_slice(part);
            self.staged += part.len();
            if self.staged == STAGE {
                self.write_stage()?;
            }
        }
        Ok(())
    }

    /// A last block that is not full is written with padding, and kept to be written again.
    fn write_stage(&mut self) -> io::Result<()> {
        self.file.write_all_at(
            &self.stage[..self.staged.next_multiple_of(BLOCK)],
            self.offset,
        )?;
        let whole = self.staged / BLOCK * BLOCK;
        self.stage.copy_within(whole..self.staged, 0);
        (self.offset, self.staged) = (self.offset + whole as u64, self.staged - whole);
        Ok(())
    }

    fn commit(&mut self) -> io::Result<()> {
        self.write_stage()?;
        if self.staged > 0 {
            self.file.set_len(self.offset + self.staged as u64)?;
        }
        self.committed = self.offset + self.staged as u64;
        Ok(())
    }

    /// Writes whole blocks over the file's start, as its last write.
    pub fn rewrite_start(&mut self, bytes: &[u8]) -> Result<()> {
        self.stage[..bytes.len()].copy_from_slice(bytes);
        self.file
            .write_all_at(&self.stage[..bytes.len()], 0)
            .or_failed(format_args!("cannot write to {}", self.name))
    }

    pub fn sync(&self) -> Result<()> {
        self.file
            .sync_all()
            .or_failed(format_args!("cannot write to {}", self.name))
    }
}
