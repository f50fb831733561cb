//! Resetting the loss counters. The totals never go back: a reset only notes where they stood.

use super::status::SinceReset;
use crate::endpoint::stream_key;
use crate::folders::Folders;
use crate::message::{read_message, write_message};
use crate::plan::{Channel, Plan};
use crate::worker::{SdiCounts, StreamStatus};
use grainline_proto::Result;
use grainline_proto::media::SteadyTime;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// The last resets. They are in a file, so that they outlast the controller as the totals do.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Resets {
    /// The time of the last reset of any counters.
    pub latest: Option<String>,
    /// The same for each channel, by its name.
    channels: BTreeMap<String, String>,
    /// Where each stream's totals stood, by its key.
    streams: BTreeMap<String, Losses>,
}

/// A stream's totals of what it has lost.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Losses {
    /// When those totals began. They begin again when a channel is stopped and started.
    counting_since: SteadyTime,
    packets: u64,
    frames_damaged: u64,
    frames_dropped: u64,
    on_paths: [u64; 2],
    #[serde(default)]
    sdi: SdiCounts,
}

impl Losses {
    fn of(status: &StreamStatus) -> Self {
        let on_paths = status
            .paths
            .map(|paths| paths.map(|path| path.packets_lost));
        Self {
            counting_since: status.counting_since,
            packets: status.packets_lost,
            frames_damaged: status.frames_damaged,
            frames_dropped: status.frames_dropped,
            on_paths: on_paths.unwrap_or_default(),
            sdi: status.sdi_counts(),
        }
    }
}

fn file_in(folders: &Folders) -> PathBuf {
    folders.running.join("resets.json")
}

impl Resets {
    /// Returns the resets that have been made since the studio started.
    pub fn read(folders: &Folders) -> Self {
        read_message(&file_in(folders)).unwrap_or_default()
    }

    /// Resets the counters of one channel, or with `None` of all.
    pub fn reset(folders: &Folders, plan: &Plan, only: Option<&str>) -> Result<()> {
        let now = format!("{:.3}", jiff::Timestamp::now());
        let mut before = Self::read(folders);
        let mut after = Self {
            latest: Some(now.clone()),
            ..Self::default()
        };

        // Only what is in the plan is kept, so the file does not grow.
        for channel in &plan.channels {
            if only.is_none_or(|name| name == channel.name) {
                after.channels.insert(channel.name.clone(), now.clone());
                for key in stream_keys(channel) {
                    let losses = Losses::of(&StreamStatus::read(folders, &key));
                    after.streams.insert(key, losses);
                }
            } else {
                after
                    .channels
                    .extend(before.channels.remove_entry(&channel.name));
                let kept = stream_keys(channel).filter_map(|key| before.streams.remove_entry(&key));
                after.streams.extend(kept);
            }
        }
        write_message(&file_in(folders), &after)
    }

    /// Returns the time of the last reset of a channel's counters.
    pub fn of_channel(&self, name: &str) -> Option<String> {
        self.channels.get(name).cloned()
    }

    /// Returns what the stream with this key has lost since its last reset.
    pub fn since(&self, key: &str, status: &StreamStatus) -> SinceReset {
        let now = Losses::of(status);
        let then = match self.streams.get(key) {
            Some(then) if then.counting_since == now.counting_since => *then,
            _ => Losses::default(),
        };

        SinceReset {
            packets_lost: now.packets.saturating_sub(then.packets),
            frames_damaged: now.frames_damaged.saturating_sub(then.frames_damaged),
            frames_dropped: now.frames_dropped.saturating_sub(then.frames_dropped),
            on_paths: [0, 1].map(|path| now.on_paths[path].saturating_sub(then.on_paths[path])),
            sdi: now.sdi.since(then.sdi),
        }
    }
}

fn stream_keys(channel: &Channel) -> impl Iterator<Item = String> {
    let receiver = channel.receiver.iter().map(|_| None);
    let senders = (0..channel.senders.len()).map(Some);
    receiver
        .chain(senders)
        .map(|sender| stream_key(channel, sender))
}
