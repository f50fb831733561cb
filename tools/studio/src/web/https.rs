//! The server's certificate, which can change while it runs, and the start of a TLS connection.

use super::reply::ApiError;
use crate::tls::Identity;
use axum::Router;
use axum::http::{StatusCode, header};
use grainline_proto::Result;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

/// The first byte from a TLS client: the type of a handshake record (RFC 8446 §5.1).
const HANDSHAKE_RECORD: u8 = 22;

/// A handle to what new connections are accepted with. It is empty while they are plain HTTP.
#[derive(Clone, Default)]
pub struct Https(Arc<Mutex<Option<TlsAcceptor>>>);

impl Https {
    /// Uses this certificate for new connections. After an error, all stays as it was.
    pub fn follow(&self, identity: Option<&Identity>) -> Result<()> {
        let config = identity.map(Identity::server_config).transpose()?;
        let acceptor = config.map(|config| TlsAcceptor::from(Arc::new(config)));
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = acceptor;
        Ok(())
    }

    /// Returns what to accept a connection with, unless the server speaks plain HTTP.
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }
}

/// How a client has opened a connection to a port that speaks HTTPS.
pub enum Opening {
    /// It has finished the handshake.
    Secure(Box<TlsStream<TcpStream>>),
    /// It has sent something else, none of which has been read.
    Plain(TcpStream),
}

/// Makes the handshake, if that is what the client starts with.
pub async fn open(acceptor: TlsAcceptor, stream: TcpStream) -> io::Result<Opening> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first != [HANDSHAKE_RECORD] {
        return Ok(Opening::Plain(stream));
    }
    Ok(Opening::Secure(Box::new(acceptor.accept(stream).await?)))
}

/// Refuses every request. A redirect would let a client go on sending its token in the clear.
pub fn plain_refusal() -> Router {
    Router::new().fallback(async || {
        let message = "this port speaks HTTPS; start the address with https://";
        let error = ApiError::new(StatusCode::BAD_REQUEST, message);
        ([(header::CONNECTION, "close")], error)
    })
}
