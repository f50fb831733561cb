//! One HTTP request, with any headers at all.

use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::{net::TcpStream, time::Duration};

pub struct Reply {
    /// 0 if nothing answered.
    pub status: u16,
    /// In lower case.
    pub headers: String,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body)
            .unwrap_or_else(|error| panic!("{error}: {} {}", self.status, self.body))
    }
}

/// The path goes as it is.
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
    let is_given = |line: &&String| {
        headers
            .iter()
            .any(|own| own.split(':').next() == line.split(':').next())
    };
    let lines: String = usual
        .iter()
        .filter(|line| !is_given(line))
        .map(String::as_str)
        .chain(headers.iter().copied())
        .map(|line| format!("{line}\r\n"))
        .collect();
    let exchange = || {
        let mut stream = BufReader::new(TcpStream::connect(host).ok()?);
        stream
            .get_ref()
            .set_read_timeout(Some(Duration::from_secs(60)))
            .ok()?;
        // A refusal may come before the body has gone.
        _ = stream
            .get_mut()
            .write_all(format!("{method} /{path} HTTP/1.1\r\n{lines}\r\n{body}").as_bytes());
        let headers = (&mut stream)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect::<Vec<_>>()
            .join("\n")
            .to_lowercase();
        let length = headers
            .lines()
            .find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok())
            .unwrap_or(0);
        let mut body = Vec::new();
        stream.take(length).read_to_end(&mut body).ok()?;
        Some(Reply {
            status: headers.get(9..12)?.parse().ok()?,
            headers,
            body: String::from_utf8_lossy(&body).into_owned(),
        })
    };
    exchange().unwrap_or(Reply {
        status: 0,
        headers: String::new(),
        body: String::new(),
    })
}
