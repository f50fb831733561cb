//! Making the channels' small pictures.
//!
//! This is the only heavy work that a request can ask for. One thread does all of it at a low
//! priority, so viewers cannot take the processor from the media, and the rest of the API does not
//! wait behind them.

use super::monitor::Monitor;
use axum::body::Bytes;
use grainline_io::encode_png;
use grainline_net::host::{clock, yield_to_media};
use grainline_proto::media::{Picture, SteadyTime, TimeSpan};
use grainline_proto::pixel::Shrinker;
use std::collections::BTreeMap;
use tokio::sync::{mpsc, oneshot};

/// However many ask, a thumbnail is made no more often than this.
const LIFETIME: TimeSpan = TimeSpan::from_millis(80);
/// Further requests wait with their connections.
const MAX_QUEUED_REQUESTS: usize = 64;

/// The sizes in which a channel's picture is served.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PictureSize {
    /// For a tile of the compact wall.
    Small,
    /// For a large tile.
    Large,
}

impl PictureSize {
    fn most_width(self) -> usize {
        match self {
            Self::Small => 240,
            Self::Large => 480,
        }
    }
}

/// Which thumbnail is meant.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Subject {
    channel: String,
    size: PictureSize,
}

struct Request {
    subject: Subject,
    monitor: Monitor,
    reply: oneshot::Sender<Option<Bytes>>,
}

struct Thumbnail {
    png: Option<Bytes>,
    expires: SteadyTime,
}

/// A handle to the thread that makes thumbnails. The thread ends with the last handle.
#[derive(Clone)]
pub struct Thumbnails(mpsc::Sender<Request>);

impl Thumbnails {
    /// Starts the thread.
    pub fn start() -> Self {
        let (sender, requests) = mpsc::channel(MAX_QUEUED_REQUESTS);
        std::thread::spawn(move || serve(requests));
        Self(sender)
    }

    /// Returns the latest picture that a channel's monitor has, as a PNG file.
    pub async fn png(&self, channel: String, monitor: Monitor, size: PictureSize) -> Option<Bytes> {
        let (reply, answer) = oneshot::channel();
        let request = Request {
            subject: Subject { channel, size },
            monitor,
            reply,
        };
        self.0.send(request).await.ok()?;
        answer.await.ok()?
    }
}

fn serve(mut requests: mpsc::Receiver<Request>) {
    yield_to_media();
    let mut recent: BTreeMap<Subject, Thumbnail> = BTreeMap::new();

    while let Some(request) = requests.blocking_recv() {
        if request.reply.is_closed() {
            continue;
        }
        let now = clock::steady();
        recent.retain(|_, thumbnail| now < thumbnail.expires);

        let size = request.subject.size;
        let thumbnail = recent.entry(request.subject).or_insert_with(|| {
            let picture = request.monitor.view().picture();
            Thumbnail {
                png: picture.and_then(|picture| shrink_to_png(&picture, size)),
                expires: clock::steady() + LIFETIME,
            }
        });
        // The viewer may have gone meanwhile.
        _ = request.reply.send(thumbnail.png.clone());
    }
}

fn shrink_to_png(picture: &Picture, size: PictureSize) -> Option<Bytes> {
    let image = Shrinker::new(size.most_width()).shrink(picture).ok()?;
    let png = encode_png(&image.in_bt709()).ok()?;
    Some(png.into())
}
