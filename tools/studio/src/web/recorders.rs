//! What each channel's recorder really does, and how long the disk will last.

use super::status::{ChannelState, ChannelStatus, RecorderState, RecorderStatus, Storage};
use crate::folders::Folders;
use crate::jobs::Role;
use crate::roster::Roster;
use crate::take::Take;
use grainline_net::host::clock;
use grainline_proto::media::TimeSpan;
use nix::sys::statvfs::statvfs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

/// A recorder that has taken none of its channel's frames for this long has stalled.
const STALL: TimeSpan = TimeSpan::from_secs(3);
/// The longest that a status waits for the disk.
const DISK_TIMEOUT: Duration = Duration::from_millis(50);

/// Returns the state of a channel's recorder, if it has been asked to record.
///
/// `live_for` is how long the channel's frames have been coming.
pub fn recorder_status(
    folders: &Folders,
    roster: &Roster,
    channel: &ChannelStatus,
    live_for: TimeSpan,
) -> Option<RecorderStatus> {
    if !channel.recording {
        return None;
    }
    let process = roster.processes.iter().find(|process| {
        process.job.role == Role::Recorder && process.job.channel.as_ref() == Some(&channel.name)
    });
    let take = process.and_then(|own| Take::read(folders, &own.job.key, own.id?.pid));
    let take = take.unwrap_or_default();

    let state = Observed {
        has_failed: process.is_some_and(|own| own.failure.is_some()),
        live_for: (channel.state == ChannelState::Live).then_some(live_for),
        idle_for: (take.file.is_some()).then(|| clock::steady() - take.advanced_at),
    }
    .state();
    let is_writing = state == RecorderState::Writing;

    Some(RecorderStatus {
        state,
        file: take.file,
        frames: take.frames,
        elapsed_seconds: take.length.as_secs_f64(),
        bytes: take.bytes,
        bytes_per_second: if is_writing {
            take.bytes_per_second.round()
        } else {
            0.0
        },
        seconds_left: None,
    })
}

/// A file that a channel is meant to write through `to`.
pub struct FileSink {
    device: u64,
    bytes_per_second: f64,
}

/// Returns every such file. One whose process has failed is among them, and does not grow.
pub fn file_sinks(folders: &Folders, roster: &Roster) -> Vec<FileSink> {
    let mut sinks = Vec::new();
    for process in &roster.processes {
        if matches!(process.job.role, Role::Sink(_))
            && !process.finished
            && let Some(take) = Take::last(folders, &process.job.key)
            && let Some(device) = take.device
        {
            let is_writing = process.id.is_some_and(|id| id.pid == take.pid)
                && clock::steady() - take.advanced_at < STALL;
            sinks.push(FileSink {
                device,
                bytes_per_second: if is_writing {
                    take.bytes_per_second
                } else {
                    0.0
                },
            });
        }
    }
    sinks
}

/// What a recorder's state is judged by.
struct Observed {
    /// Whether this process or one before it has failed.
    has_failed: bool,
    /// How long its channel has been live, if it is.
    live_for: Option<TimeSpan>,
    /// How long ago it last took a frame, once it has a file.
    idle_for: Option<TimeSpan>,
}

impl Observed {
    fn state(&self) -> RecorderState {
        match (self.live_for, self.idle_for) {
            (None, _) => RecorderState::Waiting,
            (Some(_), None) if self.has_failed => RecorderState::Failed,
            (Some(_), None) => RecorderState::Starting,
            (Some(_), Some(idle)) if idle < STALL => RecorderState::Writing,
            // The signal has only just come back.
            (Some(live), Some(_)) if live < STALL => RecorderState::Waiting,
            (Some(_), Some(_)) => RecorderState::Stalled,
        }
    }
}

/// Asks the disk for its free space, on a thread, so that one which hangs does not hang the API.
#[derive(Default)]
pub struct DiskGauge {
    /// The answer that is still awaited.
    pending: Option<Receiver<Option<Storage>>>,
    latest: Option<Storage>,
}

impl DiskGauge {
    /// Returns the space for recordings in `folder`, and gives each recorder its time left.
    pub fn storage(
        &mut self,
        folder: &Path,
        channels: &mut [ChannelStatus],
        sinks: &[FileSink],
    ) -> Option<Storage> {
        self.refresh(folder);
        let mut storage = self.latest?;

        let sinks: Vec<_> = sinks
            .iter()
            .filter(|sink| sink.device == storage.device)
            .collect();
        storage.is_in_use = !sinks.is_empty() || channels.iter().any(|channel| channel.recording);

        let recorders = channels
            .iter_mut()
            .flat_map(|channel| &mut channel.recorder);
        let writing: Vec<_> = recorders.filter(|own| own.bytes_per_second > 0.0).collect();
        let rate = writing.iter().map(|own| own.bytes_per_second).sum::<f64>()
            + sinks.iter().map(|own| own.bytes_per_second).sum::<f64>();
        storage.bytes_per_second = rate;
        storage.seconds_left = (rate > 0.0).then(|| (storage.free_bytes as f64 / rate).floor());

        // They share the disk, so it is full for all of them at once.
        for recorder in writing {
            recorder.seconds_left = storage.seconds_left;
        }
        Some(storage)
    }

    fn refresh(&mut self, folder: &Path) {
        let timeout = match self.pending {
            Some(_) => Duration::ZERO,
            None => DISK_TIMEOUT,
        };
        let answer = self.pending.take().unwrap_or_else(|| {
            let (reply, answer) = mpsc::channel();
            let folder = folder.to_owned();
            // A thread that cannot be started gives no answer, and the space is not known.
            _ = std::thread::Builder::new().spawn(move || reply.send(space_at(&folder)));
            answer
        });

        match answer.recv_timeout(timeout) {
            Ok(storage) => self.latest = storage,
            Err(RecvTimeoutError::Timeout) => self.pending = Some(answer),
            Err(RecvTimeoutError::Disconnected) => self.latest = None,
        }
    }
}

/// The folder does not exist until something is recorded, so the nearest that does stands for it.
fn space_at(folder: &Path) -> Option<Storage> {
    let existing = folder.ancestors().find(|path| path.exists())?;
    let disk = statvfs(existing).ok()?;
    Some(Storage {
        free_bytes: disk.blocks_available() * disk.fragment_size(),
        total_bytes: disk.blocks() * disk.fragment_size(),
        seconds_left: None,
        device: existing.metadata().ok()?.dev(),
        bytes_per_second: 0.0,
        is_in_use: false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recorder_is_blamed_only_for_frames_that_were_there_to_take() {
        let state = |has_failed, live_for: Option<i64>, idle_for: Option<i64>| {
            let observed = Observed {
                has_failed,
                live_for: live_for.map(TimeSpan::from_secs),
                idle_for: idle_for.map(TimeSpan::from_secs),
            };
            observed.state()
        };

        assert_eq!(state(false, None, Some(60)), RecorderState::Waiting);
        assert_eq!(state(false, Some(1), Some(60)), RecorderState::Waiting);
        assert_eq!(state(false, Some(60), Some(4)), RecorderState::Stalled);
        assert_eq!(state(false, Some(60), None), RecorderState::Starting);
        assert_eq!(state(true, Some(60), None), RecorderState::Failed);
        assert_eq!(state(true, Some(60), Some(0)), RecorderState::Writing);
    }
}
