//! A client of IS-04's Query API, which finds the SDP of another node's sender.
//!
//! It asks only the registry, and the one address that the registry gives for a sender. It follows
//! no redirect, uses no proxy, sends no token, and bounds the time and the size of each answer.

use grainline_proto::wire::sdp;
use grainline_proto::{Result, fail};
use serde::Deserialize;
use std::time::Duration;
use ureq::http::StatusCode;
use uuid::Uuid;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// Far more than a sender's resource takes.
const MAX_RESOURCE_BYTES: u64 = 1 << 16;

/// What we need of a sender's resource.
#[derive(Deserialize)]
pub struct ListedSender {
    /// It changes whenever the sender's SDP does.
    pub version: String,
    /// Where its SDP is, if it has one now.
    manifest_href: Option<String>,
}

/// Makes the requests. Each blocks until it is answered, or for [`REQUEST_TIMEOUT`].
pub struct QueryClient {
    agent: ureq::Agent,
}

impl Default for QueryClient {
    fn default() -> Self {
        Self {
            agent: super::registry::agent(REQUEST_TIMEOUT),
        }
    }
}

impl QueryClient {
    /// Looks a sender up at the Query API on `server`, and returns `None` if it is not listed.
    pub fn sender(&self, server: &str, id: Uuid) -> Result<Option<ListedSender>> {
        let url = format!("{server}/x-nmos/query/v1.3/senders/{id}");
        let Some(body) = self.get(&url, MAX_RESOURCE_BYTES)? else {
            return Ok(None);
        };
        match serde_json::from_str(&body) {
            Ok(sender) => Ok(Some(sender)),
            Err(_) => fail!("{url} does not answer with a sender"),
        }
    }

    /// Fetches a sender's SDP.
    pub fn manifest(&self, sender: &ListedSender) -> Result<String> {
        let href = sender.manifest_href.as_deref();
        let Some(url) = href.filter(|url| url.starts_with("http://")) else {
            fail!("the registry gives no http address for its SDP");
        };
        match self.get(url, sdp::MAX_BYTES)? {
            Some(text) => Ok(text),
            None => fail!("{url} answers 404"),
        }
    }

    /// Returns the text at `url`, or `None` if the answer is 404.
    fn get(&self, url: &str, max_bytes: u64) -> Result<Option<String>> {
        let mut response = match self.agent.get(url).call() {
            Ok(response) => response,
            Err(error) => fail!("{url} does not answer: {error}"),
        };
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Ok(None),
            status => fail!("{url} answers {}", status.as_u16()),
        }

        let body = response.body_mut().with_config().limit(max_bytes);
        match body.read_to_string() {
            Ok(text) => Ok(Some(text)),
            Err(ureq::Error::BodyExceedsLimit(_)) => {
                fail!("{url} answers with more than {max_bytes} bytes")
            }
            Err(error) => fail!("{url} cannot be read: {error}"),
        }
    }
}
