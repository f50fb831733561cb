//! The page's JSON API. A request names a channel, and never a path, a command or a filter.

use super::reply::{ApiError, not_found, parse_json, path_parameters, typed, wrong_method};
use super::routing::{self, Choices, Sources};
use super::status::ChannelStatus;
use super::studio::{Shared, Studio, blocking};
use super::thumbnails::PictureSize;
use crate::connection::{Connection, legs_of};
use crate::endpoint::Endpoint;
use crate::nmos::{SDP_MEDIA_TYPE, immediate_activation};
use crate::plan::{Channel, Receiver};
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Json, Router};
use grainline_proto::wire::sdp::Description;
use serde::{Deserialize, Serialize};
use std::fs;

/// The name of a proxy's DASH manifest.
const MANIFEST: &str = "live.mpd";
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Returns the routes under `/api`.
pub fn routes() -> Router<Shared> {
    // These take a `NamedChannel`, so that a channel which does not exist is reported first.
    let refuse_method = || any(|_: NamedChannel| wrong_method());
    let refuse_path = || any(|_: NamedChannel| not_found());

    Router::new()
        .route("/api/status", any(wrong_method).get(status))
        .route("/api/recordings", any(wrong_method).get(recordings))
        .route("/api/sources", any(wrong_method).get(sources))
        .route("/api/channels/{name}/routes", refuse_method().put(route))
        .route("/api/counters/reset", any(wrong_method).post(reset_all))
        .route(
            "/api/channels/{name}/counters/reset",
            refuse_method().post(reset_channel),
        )
        .route(
            "/api/channels/{name}",
            refuse_method().get(channel).patch(switch),
        )
        .route(
            "/api/channels/{name}/receiver",
            refuse_method().put(connect).delete(disconnect),
        )
        .route(
            "/api/channels/{name}/senders/{number}/sdp",
            refuse_path().get(sender_sdp),
        )
        .route(
            "/api/channels/{name}/picture.png",
            refuse_path().get(|named| picture(named, PictureSize::Large)),
        )
        .route(
            "/api/channels/{name}/small.png",
            refuse_path().get(|named| picture(named, PictureSize::Small)),
        )
        .route(
            "/api/channels/{name}/proxy/{file}",
            refuse_path().get(proxy_file),
        )
        .route("/api/channels/{name}/{*rest}", refuse_path())
}

/// The channel that a request's path names. A request for one that does not exist is refused.
struct NamedChannel {
    shared: Shared,
    name: String,
}

#[derive(Deserialize)]
struct ChannelPath {
    name: String,
}

impl FromRequestParts<Shared> for NamedChannel {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Shared) -> Result<Self, ApiError> {
        let ChannelPath { name } = path_parameters(parts).await?;
        let named = Self {
            shared: shared.clone(),
            name,
        };
        named.with(|_, _| Ok(())).await?;
        Ok(named)
    }
}

impl NamedChannel {
    /// Does a request's work on the locked studio, and the channel as the plan has it by then.
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Studio, &Channel) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let name = self.name.clone();
        let find_and_work = move |studio: &mut Studio| {
            let channel = studio.plan.channel(&name).cloned();
            work(studio, &channel.ok_or_else(no_such_channel)?)
        };
        self.shared.with(find_and_work).await
    }

    /// Makes a change, and answers with the channel's status after it.
    async fn change(
        &self,
        change: impl FnOnce(&mut Studio, &Channel) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<Json<ChannelStatus>, ApiError> {
        self.with(|studio, channel| {
            change(studio, channel)?;
            channel_status(studio, channel)
        })
        .await
    }
}

fn no_such_channel() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "there is no such channel")
}

/// Makes the error for a request that the channel is in no state for.
fn conflict(message: &str) -> ApiError {
    ApiError::new(StatusCode::CONFLICT, message)
}

async fn status(State(shared): State<Shared>) -> Result<Response, ApiError> {
    shared
        .with(|studio| Ok(Json(&*studio.status()).into_response()))
        .await
}

async fn channel(named: NamedChannel) -> Result<Json<ChannelStatus>, ApiError> {
    named.with(channel_status).await
}

fn channel_status(studio: &mut Studio, channel: &Channel) -> Result<Json<ChannelStatus>, ApiError> {
    let status = studio.status();
    let found = status.channels.iter().find(|own| own.name == channel.name);
    found.cloned().map(Json).ok_or_else(no_such_channel)
}

async fn reset_all(State(shared): State<Shared>) -> Result<Response, ApiError> {
    shared
        .with(|studio| {
            studio.reset_counters(None)?;
            Ok(Json(&*studio.status()).into_response())
        })
        .await
}

async fn reset_channel(named: NamedChannel) -> Result<Json<ChannelStatus>, ApiError> {
    named
        .change(|studio, channel| Ok(studio.reset_counters(Some(&channel.name))?))
        .await
}

/// The body of a request that starts or stops a channel, its recording, or both.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    running: Option<bool>,
    recording: Option<bool>,
}

async fn switch(named: NamedChannel, body: Bytes) -> Result<Json<ChannelStatus>, ApiError> {
    let wanted: Wanted = serde_json::from_value(parse_json(&body)?)
        .map_err(|error| ApiError::bad_request(error.to_string()))?;

    named
        .change(move |studio, channel| set_switches(studio, channel, &wanted))
        .await
}

fn set_switches(studio: &mut Studio, channel: &Channel, wanted: &Wanted) -> Result<(), ApiError> {
    let name = &channel.name;
    let is_running = !studio.state.stopped.contains(name);
    let will_run = wanted.running.unwrap_or(is_running);
    if wanted.recording == Some(true) && !will_run {
        return Err(conflict(
            "the channel is stopped; start it before recording",
        ));
    }

    studio.change(|state| {
        if will_run {
            state.stopped.remove(name);
        } else {
            state.stopped.insert(name.clone());
        }

        // The state holds only what differs from the channel file.
        if wanted.recording == Some(channel.record) {
            state.recording.remove(name);
        } else if let Some(recording) = wanted.recording {
            state.recording.insert(name.clone(), recording);
        }
    })?;
    Ok(())
}

async fn sources(State(shared): State<Shared>) -> Result<Json<Sources>, ApiError> {
    blocking(move || Json(routing::list_sources(&shared))).await
}

async fn route(named: NamedChannel, body: Bytes) -> Result<Json<ChannelStatus>, ApiError> {
    let choices = Choices::read(&parse_json(&body)?)?;
    let choices = routing::fetch_sdps(&named.shared, choices).await?;

    named
        .change(move |studio, channel| {
            receiver_of(channel)?;
            routing::take(studio, channel, &choices)
        })
        .await
}

fn receiver_of(channel: &Channel) -> Result<&Receiver, ApiError> {
    let receiver = channel.receiver.as_ref();
    receiver.ok_or_else(|| conflict("the channel's source is not the network"))
}

async fn connect(named: NamedChannel, body: Bytes) -> Result<Json<ChannelStatus>, ApiError> {
    let text = String::from_utf8_lossy(&body);
    let sdp = text.trim_start_matches(BYTE_ORDER_MARK).to_owned();

    named
        .change(move |studio, channel| set_receiver(studio, channel, Some(&sdp)))
        .await
}

async fn disconnect(named: NamedChannel) -> Result<Json<ChannelStatus>, ApiError> {
    named
        .change(|studio, channel| set_receiver(studio, channel, None))
        .await
}

/// Connects each essence that the SDP has, and disconnects the others.
fn set_receiver(studio: &mut Studio, channel: &Channel, sdp: Option<&str>) -> Result<(), ApiError> {
    let receiver = receiver_of(channel)?;

    let mut description = Description::default();
    if let Some(sdp) = sdp {
        description = Description::read(sdp)?.description;
        description.validate()?;
        receiver.check_takes(&description)?;
        check_destinations(studio, &description, &receiver.interfaces)?;
    }

    let mut connections = Vec::new();
    let endpoints = Endpoint::of(channel, None).into_iter();
    for endpoint in endpoints.filter(Endpoint::is_connectable) {
        let mut connection = Connection {
            enabled: false,
            peer: None,
            activation: immediate_activation(),
            ..endpoint.connection(&studio.state)
        };
        if let Some(legs) = legs_of(&description, endpoint.kind, connection.legs.len()) {
            connection.enabled = true;
            connection.legs = legs;
            connection.sdp = sdp.map(str::to_owned);
        }

        // What NMOS had staged or scheduled was meant for the old connection.
        let id = endpoint.id(&studio.state);
        studio.staged.remove(&id);
        connections.push((id, connection));
    }

    studio.change(|state| state.connections.extend(connections))?;
    Ok(())
}

/// Refuses a unicast stream that would never arrive on the receiver's interfaces.
fn check_destinations(
    studio: &Studio,
    description: &Description,
    interfaces: &[String],
) -> Result<(), ApiError> {
    for (_kind, transport) in description.transports() {
        for path in &transport.paths {
            let address = *path.destination.ip();
            let is_ours = interfaces
                .iter()
                .any(|name| studio.host.has_address(name, address));

            if !address.is_multicast() && !address.is_unspecified() && !is_ours {
                return Err(ApiError::bad_request(format!(
                    "the stream goes to {address}, which is not a group or an address of {}",
                    interfaces.join(" or ")
                )));
            }
        }
    }
    Ok(())
}

#[derive(Deserialize)]
struct SenderPath {
    /// Which of the channel's senders, counted from 1.
    number: String,
}

async fn sender_sdp(
    named: NamedChannel,
    Path(path): Path<SenderPath>,
) -> Result<Response, ApiError> {
    let number: usize = path.number.parse().map_err(|_| ApiError::not_found())?;

    let sdp = named.with(move |studio, channel| {
        if !(1..=channel.senders.len()).contains(&number) {
            return Err(ApiError::not_found());
        }
        let sdp = studio.sender_sdp(channel, number - 1);
        sdp.ok_or_else(|| conflict("the sender is off, or its channel has had no signal yet"))
    });
    Ok(typed(SDP_MEDIA_TYPE, sdp.await?))
}

async fn picture(named: NamedChannel, size: PictureSize) -> Result<Response, ApiError> {
    let (thumbnails, name, monitor) = named
        .with(|studio, channel| {
            let monitor = studio.monitors.get(&channel.name).cloned();
            Ok((studio.thumbnails.clone(), channel.name.clone(), monitor))
        })
        .await?;

    // Making a picture is slow, so the studio is not locked meanwhile.
    let png = match monitor {
        Some(monitor) => thumbnails.png(name, monitor, size).await,
        None => None,
    };
    match png {
        Some(png) => Ok(typed("image/png", png)),
        None => Err(ApiError::new(
            StatusCode::NOT_FOUND,
            "the channel has no picture",
        )),
    }
}

#[derive(Deserialize)]
struct ProxyPath {
    file: String,
}

async fn proxy_file(
    named: NamedChannel,
    Path(ProxyPath { file }): Path<ProxyPath>,
) -> Result<Response, ApiError> {
    named
        .with(move |studio, channel| match file.as_str() {
            MANIFEST => proxy_manifest(studio, channel),
            segment => proxy_segment(studio, channel, segment),
        })
        .await
}

/// Asking for the manifest starts the proxy, and keeps it running.
fn proxy_manifest(studio: &Studio, channel: &Channel) -> Result<Response, ApiError> {
    fs::write(studio.folders.file_of(&channel.name, "wanted"), "yes")
        .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;

    match fs::read(studio.folders.proxy(&channel.name).join(MANIFEST)) {
        Ok(manifest) => Ok(typed("application/dash+xml", manifest)),
        Err(_) => {
            let error = ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the proxy is starting");
            Ok(([(header::RETRY_AFTER, "1")], error).into_response())
        }
    }
}

fn proxy_segment(studio: &Studio, channel: &Channel, file: &str) -> Result<Response, ApiError> {
    // Only a plain name is taken, so that no request can reach outside the proxy's folder.
    let is_plain = |stem: &str| stem.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    if !file.strip_suffix(".m4s").is_some_and(is_plain) {
        return Err(ApiError::not_found());
    }

    match fs::read(studio.folders.proxy(&channel.name).join(file)) {
        Ok(segment) => Ok(typed("video/mp4", segment)),
        Err(_) => Err(ApiError::not_found()),
    }
}

/// A file in the recording folder. A list of them sorts by name.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Recording {
    name: String,
    bytes: u64,
}

async fn recordings(State(shared): State<Shared>) -> Result<Json<Vec<Recording>>, ApiError> {
    shared
        .with(|studio| Ok(Json(list_recordings(&studio.plan.recordings))))
        .await
}

fn list_recordings(folder: &std::path::Path) -> Vec<Recording> {
    // The folder does not exist until something has been recorded.
    let Ok(entries) = folder.read_dir() else {
        return Vec::new();
    };

    let mut recordings = Vec::new();
    for entry in entries.flatten() {
        if let Ok(name) = entry.file_name().into_string()
            && let Ok(metadata) = entry.metadata()
            && metadata.is_file()
        {
            let bytes = metadata.len();
            recordings.push(Recording { name, bytes });
        }
    }
    recordings.sort();
    recordings
}
