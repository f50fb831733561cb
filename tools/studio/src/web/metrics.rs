//! The status as metrics, in version 0.0.4 of Prometheus's text format.
//!
//! A figure that the status does not know has no sample.

use super::reply::{ApiError, not_found, typed};
use super::status::{ChannelState, ChannelStatus, Essence, RecorderState, Status, Stream};
use super::studio::Shared;
use crate::worker::SdiCounts;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::any;
use grainline_proto::Context;
use grainline_proto::wire::sdp::Kind;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::collections::BTreeMap;
use std::fmt;

const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
const SECONDS_PER_NANO: f64 = 1e-9;
const SECONDS_PER_MICRO: f64 = 1e-6;

/// Returns the route of `/metrics`.
pub fn routes() -> Router<Shared> {
    Router::new().route("/metrics", any(not_found).get(metrics))
}

async fn metrics(State(shared): State<Shared>) -> Result<Response, ApiError> {
    let text = shared.with(|studio| {
        let mut registry = Registry::with_prefix("grainline");
        registry.register_collector(Box::new(studio.status()));

        let mut text = String::new();
        encode_registry(&mut text, &registry).or_failed("cannot write the metrics")?;
        Ok(text)
    });
    Ok(typed(MEDIA_TYPE, text.await?))
}

impl Collector for Status {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let channels = label_channels(self);
        let streams = label_streams(&channels);

        encode_studio(&mut encoder, self)?;
        encode_alarms(&mut encoder, self)?;
        encode_channels(&mut encoder, &channels)?;
        encode_signals(&mut encoder, &channels)?;
        encode_essences(&mut encoder, &channels, &streams)?;
        encode_recorders(&mut encoder, self, &channels)?;
        encode_streams(&mut encoder, &streams)?;
        encode_sdi(&mut encoder, &streams)?;
        encode_paths(&mut encoder, &streams)?;
        encode_flows(&mut encoder, &streams)?;
        encode_processes(&mut encoder, &channels)
    }
}

/// A part of the status, with the labels that tell its samples from those of others like it.
struct Labelled<'a, T> {
    labels: Vec<(&'static str, String)>,
    part: &'a T,
}

impl<'a, T> Labelled<'a, T> {
    fn without_labels(part: &'a T) -> Self {
        Self {
            labels: Vec::new(),
            part,
        }
    }

    /// Returns something within this part, which has its labels and one more.
    fn child<U>(&self, label: &'static str, value: impl ToString, part: &'a U) -> Labelled<'a, U> {
        // The format has an escape for a line feed, and for no other control character.
        let has_no_escape = |c: char| c.is_control() && c != '\n';
        let mut labels = self.labels.clone();
        labels.push((label, value.to_string().replace(has_no_escape, " ")));
        Labelled { labels, part }
    }
}

/// The name, type and help text of a metric.
struct Metric {
    name: &'static str,
    metric_type: MetricType,
    help: &'static str,
}

fn gauge(name: &'static str, help: &'static str) -> Metric {
    Metric {
        name,
        metric_type: MetricType::Gauge,
        help,
    }
}

fn counter(name: &'static str, help: &'static str) -> Metric {
    Metric {
        name,
        metric_type: MetricType::Counter,
        help,
    }
}

impl Metric {
    /// Writes the metric, with a sample for each part that has a value.
    fn encode<T, V: EncodeGaugeValue>(
        self,
        encoder: &mut DescriptorEncoder,
        parts: &[Labelled<T>],
        value_of: impl Fn(&T) -> Option<V>,
    ) -> fmt::Result {
        let mut family = encoder.encode_descriptor(self.name, self.help, None, self.metric_type)?;

        for Labelled { labels, part } in parts {
            if let Some(value) = value_of(part) {
                // `encode_counter` follows OpenMetrics, which adds `_total` to a sample's name and
                // leaves it out of the TYPE line. In version 0.0.4 the two names must be the
                // same. So a counter is named in full, and its samples are written as they are.
                family.encode_family(labels)?.encode_gauge(&value)?;
            }
        }
        Ok(())
    }
}

/// Returns the value of a gauge that says whether something is so.
fn flag(is_so: bool) -> Option<u32> {
    Some(is_so.into())
}

fn label_channels(status: &Status) -> Vec<Labelled<'_, ChannelStatus>> {
    let studio = Labelled::without_labels(status);
    let channels = status.channels.iter();
    channels
        .map(|channel| studio.child("channel", &channel.name, channel))
        .collect()
}

/// Returns all the receivers, and then all the senders.
fn label_streams<'a>(channels: &[Labelled<'a, ChannelStatus>]) -> Vec<Labelled<'a, Stream>> {
    let mut streams = Vec::new();
    for channel in channels {
        if let Some(receiver) = &channel.part.receiver {
            streams.push(channel.child("stream", "receiver", receiver));
        }
    }
    for channel in channels {
        for (number, sender) in (1..).zip(&channel.part.senders) {
            streams.push(channel.child("stream", format!("sender{number}"), sender));
        }
    }
    streams
}

fn encode_studio(encoder: &mut DescriptorEncoder, status: &Status) -> fmt::Result {
    let studio = &[Labelled::without_labels(status)];

    let help = "Whether the clock is locked to PTP, or is its grandmaster.";
    gauge("ptp_locked", help).encode(encoder, studio, |studio| flag(studio.ptp.locked))?;

    let help = "The clock's offset from the grandmaster.";
    gauge("ptp_offset_seconds", help).encode(encoder, studio, |studio| {
        Some(studio.ptp.offset_ns? as f64 * SECONDS_PER_NANO)
    })?;

    let help = "Whether the node is in a registry.";
    gauge("nmos_registered", help).encode(encoder, studio, |studio| {
        flag(studio.nmos.registry.is_some())
    })?;

    let help = "Alarms of no one channel.";
    gauge("alarms", help).encode(encoder, studio, |studio| Some(studio.alarms.len()))
}

fn encode_alarms(encoder: &mut DescriptorEncoder, status: &Status) -> fmt::Result {
    let studio = Labelled::without_labels(status);
    let of_channels = status.channels.iter().flat_map(|own| &own.active_alarms);

    let mut counts: BTreeMap<_, usize> = BTreeMap::new();
    for record in status.active_alarms.iter().chain(of_channels) {
        let channel = record.identity.channel.as_deref().unwrap_or_default();
        let code = studio.child("code", &record.identity.code, record);
        let severity = code.child("severity", record.severity.name(), record);
        let labels = severity.child("channel", channel, record).labels;
        *counts.entry(labels).or_default() += 1;
    }
    let mut active = Vec::new();
    for (labels, part) in &counts {
        let labels = labels.clone();
        active.push(Labelled { labels, part });
    }
    let help = "The alarms that stand. The studio's own have an empty channel.";
    gauge("alarms_active", help).encode(encoder, &active, |&count| Some(count))?;

    let raised: Vec<_> = (status.alarms_raised.iter())
        .map(|(code, count)| studio.child("code", code, count))
        .collect();
    let help = "The alarms that have been raised.";
    counter("alarms_raised_total", help).encode(encoder, &raised, |&count| Some(count))?;

    let help = "The alarms in the history that nobody has acknowledged.";
    gauge("alarms_unacknowledged", help)
        .encode(encoder, &[studio], |studio| Some(studio.unacknowledged))
}

fn encode_channels(
    encoder: &mut DescriptorEncoder,
    channels: &[Labelled<ChannelStatus>],
) -> fmt::Result {
    let with_labels: Vec<_> = channels
        .iter()
        .map(|channel| channel.child("label", &channel.part.label, channel.part))
        .collect();
    let help = "Each channel's label.";
    gauge("channel_info", help).encode(encoder, &with_labels, |_| flag(true))?;

    let help = "Whether the channel is started.";
    gauge("channel_running", help).encode(encoder, channels, |channel| flag(channel.running))?;

    let help = "Whether frames are coming.";
    gauge("channel_live", help).encode(encoder, channels, |channel| {
        flag(channel.state == ChannelState::Live)
    })?;

    let help = "Whether it has been asked to record.";
    gauge("channel_recording", help)
        .encode(encoder, channels, |channel| flag(channel.recording))?;

    let help = "Its alarms.";
    gauge("channel_alarms", help).encode(encoder, channels, |channel| Some(channel.alarms.len()))
}

fn encode_signals(
    encoder: &mut DescriptorEncoder,
    channels: &[Labelled<ChannelStatus>],
) -> fmt::Result {
    let help = "Frames seen on its bus.";
    counter("channel_frames_total", help).encode(encoder, channels, |channel| channel.frames)?;

    let help = "From a frame's time to its arrival.";
    gauge("channel_latency_seconds", help).encode(encoder, channels, |channel| {
        Some(channel.latency_us? * SECONDS_PER_MICRO)
    })?;

    let help = "RFC 3550's jitter of that.";
    gauge("channel_jitter_seconds", help).encode(encoder, channels, |channel| {
        Some(channel.jitter_us? * SECONDS_PER_MICRO)
    })?;

    let mut levels = Vec::new();
    for channel in channels {
        for (number, level) in (1..).zip(&channel.part.levels_db) {
            levels.push(channel.child("audio_channel", number, level));
        }
    }
    let help = "The peak level.";
    gauge("channel_audio_peak_dbfs", help).encode(encoder, &levels, |&level| Some(level))
}

fn encode_essences(
    encoder: &mut DescriptorEncoder,
    channels: &[Labelled<ChannelStatus>],
    streams: &[Labelled<Stream>],
) -> fmt::Result {
    let mut of_channels = Vec::new();
    let mut of_streams = Vec::new();
    for kind in Kind::ALL {
        for channel in channels {
            of_channels.push(channel.child("flow", kind.name(), &channel.part.essences[kind]));
        }
        for stream in streams {
            of_streams.push(stream.child("flow", kind.name(), &stream.part.essences[kind]));
        }
    }
    let is_ok = |essence: &Essence| match essence {
        Essence::Off => None,
        Essence::Ok => flag(true),
        Essence::Missing | Essence::WrongFormat => flag(false),
    };

    let help = "Whether an essence that is asked for comes, in the right format.";
    gauge("channel_essence_ok", help).encode(encoder, &of_channels, is_ok)?;

    let help = "Whether a flow that is on arrives in the right format, or leaves.";
    gauge("stream_essence_ok", help).encode(encoder, &of_streams, is_ok)?;

    let help = "Whether it is meant to have video.";
    gauge("channel_has_video", help)
        .encode(encoder, channels, |channel| flag(channel.has_video))?;

    let help = "Whether captions have passed in the last two seconds.";
    gauge("channel_captions", help).encode(encoder, channels, |channel| flag(channel.captions))?;

    let help = "Whether any essence is on.";
    gauge("stream_enabled", help).encode(encoder, streams, |stream| flag(stream.enabled))?;

    let help = "Whether packets really arrive, or really leave.";
    gauge("stream_active", help).encode(encoder, streams, |stream| flag(stream.active))
}

fn encode_recorders(
    encoder: &mut DescriptorEncoder,
    status: &Status,
    channels: &[Labelled<ChannelStatus>],
) -> fmt::Result {
    let help = "Whether a recorder that is asked for really writes.";
    gauge("recorder_writing", help).encode(encoder, channels, |channel| {
        flag(channel.recorder.as_ref()?.state == RecorderState::Writing)
    })?;

    let help = "The frames that it has written.";
    counter("recorder_frames_total", help).encode(encoder, channels, |channel| {
        Some(channel.recorder.as_ref()?.frames)
    })?;

    let help = "How long those frames last.";
    counter("recorder_seconds_total", help).encode(encoder, channels, |channel| {
        Some(channel.recorder.as_ref()?.elapsed_seconds)
    })?;

    let help = "The size of its files.";
    counter("recorder_bytes_total", help).encode(encoder, channels, |channel| {
        Some(channel.recorder.as_ref()?.bytes)
    })?;

    let disk = Vec::from_iter(status.storage.as_ref().map(Labelled::without_labels));
    let help = "The space that is left for recordings.";
    gauge("storage_free_bytes", help).encode(encoder, &disk, |disk| Some(disk.free_bytes))?;

    let help = "The size of their disk.";
    gauge("storage_size_bytes", help).encode(encoder, &disk, |disk| Some(disk.total_bytes))?;

    let help = "How long that space lasts at the rate of all the recorders.";
    gauge("storage_left_seconds", help).encode(encoder, &disk, |disk| disk.seconds_left)
}

fn encode_streams(encoder: &mut DescriptorEncoder, streams: &[Labelled<Stream>]) -> fmt::Result {
    let mut count = |name, help, value_of: fn(&Stream) -> u64| {
        counter(name, help).encode(encoder, streams, |stream| Some(value_of(stream)))
    };

    let help = "Frames sent or received.";
    count("stream_frames_total", help, |stream| stream.frames)?;

    let help = "Packets sent or received.";
    count("stream_packets_total", help, |stream| stream.packets)?;

    let help = "Their UDP payload.";
    count("stream_bytes_total", help, |stream| stream.bytes)?;

    let help = "Packets that never came, or never left.";
    count("stream_packets_lost_total", help, |stream| {
        stream.packets_lost
    })?;

    let help = "Frames received with parts missing.";
    count("stream_frames_damaged_total", help, |stream| {
        stream.frames_damaged
    })?;

    let help = "Frames lost for want of time or a buffer.";
    count("stream_frames_dropped_total", help, |stream| {
        stream.frames_dropped
    })?;

    let help = "Frames that a paced sender sent as its SDP declares, by its own measurement.";
    counter("stream_frames_on_time_total", help)
        .encode(encoder, streams, |stream| stream.frames_on_time)
}

fn encode_sdi(encoder: &mut DescriptorEncoder, streams: &[Labelled<Stream>]) -> fmt::Result {
    let mut count = |name, help, value_of: fn(SdiCounts) -> u64| {
        counter(name, help).encode(encoder, streams, |stream| {
            Some(value_of(stream.sdi.as_ref()?.status.counts))
        })
    };

    let help = "Lines of an SDI signal that arrived whole, with a wrong CRC.";
    count("stream_crc_errors_total", help, |sdi| sdi.crc_errors)?;

    let help = "Its lines with a wrong timing reference or number.";
    count("stream_timing_errors_total", help, |sdi| sdi.timing_errors)?;

    let help = "Its FEC packets, sent or received.";
    count("stream_fec_packets_total", help, |sdi| sdi.fec_packets)?;

    let help = "Packets that did not come, and that FEC rebuilt.";
    count("stream_fec_repaired_total", help, |sdi| sdi.fec_repaired)?;

    let help = "Packets that FEC could not rebuild.";
    count("stream_fec_unrepaired_total", help, |sdi| {
        sdi.fec_unrepaired
    })?;

    let help = "How long a missing packet is waited for on account of FEC.";
    gauge("stream_fec_delay_seconds", help).encode(encoder, streams, |stream| {
        Some(stream.sdi.as_ref()?.status.fec_delay_us? * SECONDS_PER_MICRO)
    })
}

fn encode_paths(encoder: &mut DescriptorEncoder, streams: &[Labelled<Stream>]) -> fmt::Result {
    let mut paths = Vec::new();
    for stream in streams {
        for (number, path) in (1..).zip(&stream.part.paths) {
            paths.push(stream.child("path", number, path));
        }
    }

    let help = "Whether one of two paths is up.";
    gauge("path_up", help).encode(encoder, &paths, |path| flag(path.up))?;

    let help = "Packets lost on it.";
    counter("path_packets_lost_total", help).encode(encoder, &paths, |path| Some(path.packets_lost))
}

fn encode_flows(encoder: &mut DescriptorEncoder, streams: &[Labelled<Stream>]) -> fmt::Result {
    let help = "Frames that a receiver filled with a held picture or black.";
    counter("stream_frames_filled_total", help).encode(encoder, streams, |stream| {
        Some(stream.alignment.as_ref()?.frames_filled)
    })?;

    let help = "How much later than its video a receiver's audio arrives.";
    gauge("stream_av_offset_seconds", help).encode(encoder, streams, |stream| {
        Some(stream.alignment.as_ref()?.av_offset_us? * SECONDS_PER_MICRO)
    })?;

    let mut flows = Vec::new();
    for stream in streams {
        for kind in Kind::ALL {
            if let Some(alignment) = &stream.part.alignment
                && let Some(flow) = &alignment.flows[kind]
            {
                flows.push(stream.child("flow", kind.name(), flow));
            }
        }
    }

    let help = "Whether a received flow is silent, alone or with the others.";
    gauge("flow_missing", help).encode(encoder, &flows, |flow| flag(flow.missing))?;

    let help = "From its timestamps to their arrival.";
    gauge("flow_delay_seconds", help).encode(encoder, &flows, |flow| {
        Some(flow.delay_us? * SECONDS_PER_MICRO)
    })?;

    let help = "Samples that arrived and were not delivered.";
    counter("flow_samples_discarded_total", help).encode(encoder, &flows, |flow| {
        let samples = flow.samples.as_ref()?;
        Some(samples.samples_late + samples.samples_skipped)
    })
}

fn encode_processes(
    encoder: &mut DescriptorEncoder,
    channels: &[Labelled<ChannelStatus>],
) -> fmt::Result {
    let mut processes = Vec::new();
    for channel in channels {
        for process in &channel.part.processes {
            processes.push(channel.child("role", &process.role, process));
        }
    }

    let help = "Times that a process has failed.";
    counter("process_restarts_total", help)
        .encode(encoder, &processes, |process| Some(process.restarts))?;

    let help = "Those of its failures that were stalls.";
    counter("process_stalls_total", help)
        .encode(encoder, &processes, |process| Some(process.stalls))?;

    let help = "Whether a process runs, and proves its progress.";
    gauge("process_progressing", help)
        .encode(encoder, &processes, |process| flag(process.progressing))
}
