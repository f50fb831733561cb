//! What a recorder, or a sink of files, has really written since its process started, which it tells the web process.

use crate::folders::Folders;
use crate::message::{read_message, write_message};
use grainline_io::record::{audio_alone_name, numbered_files};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_session::spec::{CopySpec, has_extension, is_recording};
use grainline_session::{CopyStatus, sink_files};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

const REPORT_INTERVAL: TimeSpan = TimeSpan::from_millis(500);
/// Files grow in steps, so the rate is taken over this many reports.
const RATE_REPORTS: usize = 10;
/// The most files that are written at once: pictures, their description, audio and ancillary data.
const OPEN_FILES: usize = 4;
/// The last frames reach the disk, perhaps in a new file, up to this long after they are counted.
const SETTLING: TimeSpan = TimeSpan::from_secs(10);
const FILE_ENDING: &str = "take";

/// The files that one recorder's process has written.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Take {
    /// The process.
    pub pid: u32,
    /// The name of the file that is being written.
    pub file: Option<String>,
    /// The frames that the recorder has taken, without those that it was too slow for.
    pub frames: u64,
    /// How long those frames last.
    pub length: TimeSpan,
    /// When `frames` last rose.
    pub advanced_at: SteadyTime,
    /// The size of all the files.
    pub bytes: u64,
    /// How fast that has grown lately.
    pub bytes_per_second: f64,
    /// The file system that holds them, once there are any.
    #[serde(default)]
    pub device: Option<u64>,
}

impl Take {
    /// The latest report of the recorder with this job's key, if it is from the process `pid`.
    pub fn read(folders: &Folders, key: &str, pid: u32) -> Option<Self> {
        Self::last(folders, key).filter(|take| take.pid == pid)
    }

    /// The latest report under this job's key, even if its process has ended.
    pub fn last(folders: &Folders, key: &str) -> Option<Self> {
        read_message(&folders.file_of(key, FILE_ENDING))
    }
}

/// Measures a [`Take`] on the disk, and reports it at intervals.
pub struct TakeReporter {
    report_file: PathBuf,
    /// The recording's name, from which its numbered files have theirs. Other sinks have none.
    path: Option<PathBuf>,
    /// The files of earlier takes, and those of this one that have been found.
    known: BTreeSet<PathBuf>,
    /// The newest files of this take, oldest first.
    newest: VecDeque<PathBuf>,
    /// The size of its other files.
    closed_bytes: u64,
    /// The last few reports, oldest first.
    history: VecDeque<Sample>,
    take: Take,
}

struct Sample {
    time: SteadyTime,
    bytes: u64,
}

fn size_of(file: &Path) -> u64 {
    file.metadata().map_or(0, |found| found.len())
}

fn last_written(file: &Path) -> Option<SystemTime> {
    file.metadata().ok()?.modified().ok()
}

/// The files of the recording at `path`, with those of the audio that came without pictures.
fn files_of(path: &Path) -> Vec<PathBuf> {
    let mut audio = numbered_files(&audio_alone_name(path));
    audio.retain(|file| has_extension(file, "wav"));
    [numbered_files(path), audio].concat()
}

impl TakeReporter {
    /// The reporter of a job, if that writes files which grow. Make it before the first frame.
    pub fn of(folders: &Folders, key: &str, spec: &CopySpec) -> Option<Self> {
        let path = spec.sinks.to.iter().find(|name| is_recording(name));
        let mut plain_files = sink_files(&spec.sinks).unwrap_or_default();
        plain_files
            .retain(|file| file.is_file() && !is_recording(file) && !has_extension(file, "png"));
        let is_proxy = spec.sinks.to.iter().any(|name| has_extension(name, "mpd"));
        if is_proxy || (path.is_none() && plain_files.is_empty()) {
            return None;
        }

        Some(Self {
            report_file: folders.file_of(key, FILE_ENDING),
            path: path.cloned(),
            known: path.into_iter().flat_map(|path| files_of(path)).collect(),
            newest: plain_files.into(),
            closed_bytes: 0,
            history: VecDeque::new(),
            take: Take {
                pid: std::process::id(),
                ..Take::default()
            },
        })
    }

    /// Call it often, with the status of the recorder's session.
    pub fn watch(&mut self, status: &CopyStatus) {
        let now = clock::steady();
        if (self.history.back()).is_some_and(|last| now < last.time + REPORT_INTERVAL) {
            return;
        }

        let frames = status.frames.saturating_sub(status.sink_dropped);
        if frames > self.take.frames {
            let added = (frames - self.take.frames) as i64;
            self.take.length += status
                .rate
                .map_or(TimeSpan::ZERO, |rate| rate.span_of(added));
            self.take.frames = frames;
            self.take.advanced_at = now;
        }
        if now - self.take.advanced_at < SETTLING {
            self.follow_files();
        }
        self.take.bytes = self.total_bytes();
        self.measure_rate(now);

        // The recording matters more than its report.
        _ = write_message(&self.report_file, &self.take);
    }

    fn follow_files(&mut self) {
        // A folder may be large, so it is read only when the frames must have gone to a new file.
        if self.total_bytes() <= self.take.bytes {
            self.find_new_files();
        }

        // Of the files that are named like the one last written, the pictures are in the largest.
        let latest = self.newest.iter().max_by_key(|file| last_written(file));
        if let Some(found) = latest.and_then(|file| file.metadata().ok()) {
            self.take.device = Some(found.dev());
        }
        let stem = latest.and_then(|file| file.file_stem());
        let open = self.newest.iter().filter(|file| file.file_stem() == stem);
        let name = open
            .max_by_key(|file| size_of(file))
            .and_then(|file| file.file_name());
        self.take.file = name.map(|name| name.display().to_string());
    }

    fn total_bytes(&self) -> u64 {
        self.closed_bytes + self.newest.iter().map(|file| size_of(file)).sum::<u64>()
    }

    fn find_new_files(&mut self) {
        let Some(path) = &self.path else {
            return;
        };
        let mut files = files_of(path);
        files.retain(|file| self.known.insert(file.clone()));
        files.sort();
        files.sort_by_cached_key(|file| last_written(file));
        self.newest.extend(files);

        let closed = self.newest.len().saturating_sub(OPEN_FILES);
        self.closed_bytes += self
            .newest
            .drain(..closed)
            .map(|file| size_of(&file))
            .sum::<u64>();
    }

    fn measure_rate(&mut self, now: SteadyTime) {
        let bytes = self.take.bytes;
        if let Some(oldest) = self.history.front() {
            let added = bytes.saturating_sub(oldest.bytes);
            self.take.bytes_per_second = added as f64 / (now - oldest.time).as_secs_f64();
        }

        self.history.push_back(Sample { time: now, bytes });
        if self.history.len() > RATE_REPORTS {
            self.history.pop_front();
        }
    }
}
