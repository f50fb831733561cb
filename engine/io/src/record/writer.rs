//! Whether a file still has a writer.

use grainline_net::host::clock;
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result};
use std::fs::{File, Metadata, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

/// A file that changed this recently is watched, to see whether it grows.
const RECENT: Duration = Duration::from_secs(2);
/// It is watched for a little longer than a movie's fragment lasts.
const WATCH_TIME: TimeSpan = TimeSpan::from_millis(1200);
/// The command of `fcntl` that chooses the signal for a broken lease. The `libc` crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// Whether the file is being written. If not, it is now locked for as long as it is open.
///
/// Our recorder holds a lock. FFmpeg and Grainline 0.1.0 do not, so the kernel is asked too. Where
/// it will not say, as for another user's file, a writer shows by the file's growth.
pub fn has_writer(file: &File) -> Result<bool> {
    if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        return Ok(true);
    }
    match try_read_lease(file) {
        Ok(()) => Ok(false),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
        Err(_) => Ok(grows(file, &file.metadata().or_input("cannot read it")?)),
    }
}

/// Takes a read lease and gives it back. There is none while any process has the file open to write.
#[allow(unsafe_code)]
fn try_read_lease(file: &File) -> io::Result<()> {
    // A writer that came meanwhile would otherwise end us with SIGIO, whereas SIGURG is ignored.
    let steps = [
        (F_SETSIG, libc::SIGURG),
        (libc::F_SETLEASE, libc::F_RDLCK),
        (libc::F_SETLEASE, libc::F_UNLCK),
    ];
    for (command, argument) in steps {
        // SAFETY: the descriptor is open, and each of these commands takes a plain number.
        if unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

fn grows(file: &File, before: &Metadata) -> bool {
    let age = before.modified().ok().and_then(|time| time.elapsed().ok());
    if age.is_some_and(|age| age > RECENT) {
        return false;
    }
    clock::sleep(WATCH_TIME);
    file.metadata().is_ok_and(|now| now.len() != before.len())
}
