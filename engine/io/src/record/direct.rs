//! A new file, written past the page cache.

use super::names::refuse_existing;
use grainline_net::memory;
use grainline_net::runtime::progress::{self, Activity};
use grainline_proto::media::Buffer;
use grainline_proto::{Context, Result, fail};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// What direct I/O wants addresses, offsets and lengths to be multiples of.
pub const BLOCK: usize = 4096;
pub const STAGE_BYTES: usize = 4 << 20;
/// Fewer bytes than this are copied to the stage, and do not get a write of their own.
const MIN_UNSTAGED_BYTES: usize = 16 * BLOCK;

/// A file that grows by whole frames, with direct I/O where the file system has it.
///
/// Direct I/O takes only whole blocks from aligned memory. Large, aligned parts, such as pictures,
/// are written from where they lie. The rest is first copied to an aligned buffer, the stage.
pub struct DirectFile {
    file: File,
    name: String,
    stage: Buffer,
    /// The bytes that are in the stage.
    staged: usize,
    /// Where the stage belongs in the file.
    offset: u64,
    /// The file's length after the last whole frame.
    committed: u64,
}

impl DirectFile {
    /// Creates the file, which must not exist.
    pub fn create(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let stage = memory::allocate_one(STAGE_BYTES)?;

        refuse_existing(path)?;
        let file = File::create_new(path).or_input(format_args!("cannot create {name}"))?;
        // The lock ends with this process, and tells `recover` to keep off until then. It has other
        // signs where a file system has no locks.
        _ = file.try_lock();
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

    /// The bytes that have been appended.
    pub fn len(&self) -> u64 {
        self.committed
    }

    /// Appends all of the parts, or, if the disk fails, leaves the file as it was.
    pub fn append(&mut self, parts: &[&[u8]]) -> Result<()> {
        let Err(error) = self.try_append(parts) else {
            return Ok(());
        };

        self.offset = self.committed;
        self.staged = 0;
        // What is before the cut opens whether or not this works.
        _ = self.file.set_len(self.committed);

        let advice = if error.kind() == ErrorKind::StorageFull {
            "; every earlier frame is kept. Free some room, and record to a new file"
        } else {
            ""
        };
        fail!("cannot write to {}: {error}{advice}", self.name)
    }

    fn try_append(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        for part in parts {
            self.add(part)?;
        }
        self.write_stage()?;

        // The padding of a last block that is not full is cut off again.
        let length = self.offset + self.staged as u64;
        if self.staged > 0 {
            self.file.set_len(length)?;
        }
        self.committed = length;
        Ok(())
    }

    /// Writes or stages one part.
    fn add(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let is_aligned =
            bytes.as_ptr().addr().is_multiple_of(BLOCK) && self.staged.is_multiple_of(BLOCK);
        if is_aligned && bytes.len() >= MIN_UNSTAGED_BYTES {
            self.write_stage()?;
            let (whole_blocks, rest) = bytes.split_at(bytes.len() / BLOCK * BLOCK);
            self.file.write_all_at(whole_blocks, self.offset)?;
            self.offset += whole_blocks.len() as u64;
            bytes = rest;
        }

        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(STAGE_BYTES - self.staged));
            self.stage[self.staged..][..part.len()].copy_from_slice(part);
            self.staged += part.len();
            bytes = rest;

            if self.staged == STAGE_BYTES {
                self.write_stage()?;
            }
        }
        Ok(())
    }

    /// Writes the stage. A last block that is not full is padded, and kept to be written again.
    fn write_stage(&mut self) -> io::Result<()> {
        let padded = self.staged.next_multiple_of(BLOCK);
        self.file.write_all_at(&self.stage[..padded], self.offset)?;

        let whole = self.staged / BLOCK * BLOCK;
        self.stage.copy_within(whole..self.staged, 0);
        self.offset += whole as u64;
        self.staged -= whole;
        Ok(())
    }

    /// Writes whole blocks over the file's start. It uses the stage, so it must be the last write.
    pub fn rewrite_start(&mut self, bytes: &[u8]) -> Result<()> {
        self.stage[..bytes.len()].copy_from_slice(bytes);
        self.file
            .write_all_at(&self.stage[..bytes.len()], 0)
            .or_failed(format_args!("cannot write to {}", self.name))
    }

    /// Waits until all that was written is on the disk.
    pub fn sync(&self) -> Result<()> {
        progress::during(Activity::Closing, || self.file.sync_all())
            .or_failed(format_args!("cannot write to {}", self.name))
    }
}
