//! Accepting HTTP connections, within limits on their number, their time and their headers.
//!
//! `axum::serve` has none of these limits, so this file drives hyper itself.

use super::guard::LocalAddress;
use super::https::{self, Https, Opening};
use axum::Router;
use axum::http::{HeaderValue, Request, header};
use grainline_net::runtime::progress::{self, Activity, Actor};
use grainline_proto::{Context, Result};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 256;
/// How many requests are worked on at once.
const MAX_WORKER_THREADS: usize = 8;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
const MAX_HEADER_BYTES: usize = 32 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that is this old is asked to close, with its next answer.
const CLOSE_AFTER: Duration = Duration::from_secs(30);
/// A connection that is this old is cut, whatever it is doing.
const CUT_AFTER: Duration = Duration::from_secs(60);
/// The pause after a failed accept, as when no file descriptor is free.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(10);

/// Starts a thread that serves `router` on `listener` for as long as the process lives.
pub fn start(listener: std::net::TcpListener, router: Router, https: Https) -> Result<()> {
    spawn(listener, router, https).or_failed("cannot start the server")
}

fn spawn(listener: std::net::TcpListener, router: Router, https: Https) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_WORKER_THREADS)
        .enable_all()
        .build()?;

    runtime.spawn(prove_progress());
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { TcpListener::from_std(listener) })?;

    std::thread::Builder::new()
        .name("http".to_owned())
        .spawn(move || runtime.block_on(accept(listener, router, https)))?;
    Ok(())
}

/// Shows the watchdog that the server's thread still runs its tasks.
async fn prove_progress() {
    progress::watch_thread(Actor::Control);
    loop {
        progress::begin(Activity::Working);
        sleep(PROGRESS_INTERVAL).await;
    }
}

async fn accept(listener: TcpListener, router: Router, https: Https) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));

    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((stream, _peer)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };

        let connection = serve(stream, router.clone(), https.clone());
        tokio::spawn(async move {
            _ = timeout(CUT_AFTER, connection).await;
            drop(permit);
        });
    }
}

/// Answers one connection's requests. How it ends is the client's affair, and is not reported.
async fn serve(stream: TcpStream, router: Router, https: Https) {
    let Ok(local) = stream.local_addr() else {
        return;
    };
    _ = stream.set_nodelay(true);

    let Some(acceptor) = https.acceptor() else {
        return answer(stream, local.ip(), router).await;
    };
    match timeout(HANDSHAKE_TIMEOUT, https::open(acceptor, stream)).await {
        Ok(Ok(Opening::Secure(stream))) => answer(stream, local.ip(), router).await,
        Ok(Ok(Opening::Plain(stream))) => answer(stream, local.ip(), https::plain_refusal()).await,
        Ok(Err(_)) | Err(_) => {}
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, local: IpAddr, router: Router) {
    let opened = Instant::now();

    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(LocalAddress(local));
        let answer = router.call(request);

        async move {
            let mut response = answer.await?;
            if opened.elapsed() > CLOSE_AFTER {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(header::CONNECTION, close);
            }
            Ok::<_, Infallible>(response)
        }
    });

    _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .await;
}
