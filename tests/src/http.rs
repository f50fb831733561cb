//! One HTTP request, with any headers at all.

use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::{net::TcpStream, time::Duration};

const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// What a server answered.
pub struct Reply {
    /// The status code, or 0 if nothing answered.
    pub status: u16,
    /// The status line and the headers, one a line, in lower case.
    pub headers: String,
    /// The body, as text.
    pub body: String,
}

impl Reply {
    /// Parses the body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body)
            .unwrap_or_else(|error| panic!("{error}: {} {}", self.status, self.body))
    }
}

/// Makes one request. The path goes as it is, and a header that is given replaces the usual one of
/// its name.
pub fn request(method: &str, url: &str, headers: &[&str], body: &str) -> Reply {
    let (host, path) = url
        .trim_start_matches("http://")
        .split_once('/')
        .expect("a path");
    let usual = [
        format!("Host: {host}"),
        "Content-Type: application/json".to_owned(),
        format!("Content-Length: {}", body.len()),
    ];

    let mut message = format!("{method} /{path} HTTP/1.1\r\n");
    for line in &usual {
        let name = line.split(':').next();
        if !headers.iter().any(|own| own.split(':').next() == name) {
            message += &format!("{line}\r\n");
        }
    }
    for line in headers {
        message += &format!("{line}\r\n");
    }
    message += &format!("\r\n{body}");

    exchange(host, &message).unwrap_or(Reply {
        status: 0,
        headers: String::new(),
        body: String::new(),
    })
}

/// Sends one message on a new connection, and reads the reply.
fn exchange(host: &str, message: &str) -> Option<Reply> {
    let mut stream = TcpStream::connect(host).ok()?;
    stream.set_read_timeout(Some(READ_TIMEOUT)).ok()?;
    // A refusal may come before the body has gone.
    _ = stream.write_all(message.as_bytes());

    let mut stream = BufReader::new(stream);
    let lines: Vec<_> = (&mut stream)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let headers = lines.join("\n").to_lowercase();
    let status = headers.split(' ').nth(1)?.get(..3)?.parse().ok()?;
    let length = headers
        .lines()
        .find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok())
        .unwrap_or(0);

    let mut body = Vec::new();
    stream.take(length).read_to_end(&mut body).ok()?;
    Some(Reply {
        status,
        headers,
        body: String::from_utf8_lossy(&body).into_owned(),
    })
}
