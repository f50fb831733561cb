//! A client of IS-04's Query API, which lists other nodes' senders and finds their SDPs.
//!
//! It asks only the registry, and the one address that the registry gives for a sender. It follows
//! no redirect, uses no proxy, sends no token, and bounds the time and the size of each answer.

use super::client::{HttpClient, is_http_url};
use grainline_proto::wire::sdp;
use grainline_proto::{Error, Result, fail};
use serde::Deserialize;
use std::time::Duration;
use ureq::http::{Response, StatusCode};
use uuid::Uuid;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// Far more than a sender's resource takes.
const MAX_RESOURCE_BYTES: u64 = 1 << 16;
/// Room for some thousands of resources, from a registry that gives them all at once.
const MAX_PAGE_BYTES: u64 = 4 << 20;

/// What we need of a sender's resource.
#[derive(Deserialize)]
pub struct ListedSender {
    /// It changes whenever the sender's SDP does.
    pub version: String,
    /// Where its SDP is, if it has one now.
    manifest_href: Option<String>,
}

/// One page of a collection.
pub(super) struct Page {
    pub body: String,
    /// Its `X-Paging-Since`, before which the older resources lie. Not every registry pages.
    pub since: Option<String>,
}

/// Makes the requests. Each blocks until it is answered, or for [`REQUEST_TIMEOUT`].
pub struct QueryClient {
    http: HttpClient,
}

impl QueryClient {
    /// Makes a client that asks through `http`.
    pub fn new(http: HttpClient) -> Self {
        Self { http }
    }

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
        let Some(url) = href.filter(|url| is_http_url(url)) else {
            fail!("the registry gives no http address for its SDP");
        };
        match self.get(url, sdp::MAX_BYTES)? {
            Some(text) => Ok(text),
            None => fail!("{url} answers 404"),
        }
    }

    /// Gets a page of a collection, or `None` if the registry does not implement the query.
    pub(super) fn page(&self, server: &str, collection: &str, query: &str) -> Result<Option<Page>> {
        let url = format!("{server}/x-nmos/query/v1.3/{collection}");
        let response = self.call(&url, query)?;
        if response.status() == StatusCode::NOT_IMPLEMENTED {
            return Ok(None);
        }

        let since = response.headers().get("x-paging-since");
        let since = since.and_then(|since| since.to_str().ok());
        Ok(Some(Page {
            since: since.map(str::to_owned),
            body: read_body(&url, response, MAX_PAGE_BYTES)?,
        }))
    }

    /// Returns the text at `url`, or `None` if the answer is 404.
    fn get(&self, url: &str, max_bytes: u64) -> Result<Option<String>> {
        let response = self.call(url, "")?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        read_body(url, response, max_bytes).map(Some)
    }

    fn call(&self, url: &str, query: &str) -> Result<Response<ureq::Body>> {
        match self
            .http
            .get(&format!("{url}{query}"), REQUEST_TIMEOUT)
            .call()
        {
            Ok(response) => Ok(response),
            Err(error) => fail!("{url} does not answer: {error}"),
        }
    }
}

/// Returns the text of an answer, which must be a success.
fn read_body(url: &str, mut response: Response<ureq::Body>, max_bytes: u64) -> Result<String> {
    if response.status() != StatusCode::OK {
        fail!("{url} answers {}", response.status().as_u16());
    }

    let body = response.body_mut().with_config().limit(max_bytes);
    match body.read_to_string() {
        Ok(text) => Ok(text),
        Err(ureq::Error::BodyExceedsLimit(_)) => {
            fail!("{url} answers with more than {max_bytes} bytes")
        }
        Err(error) => fail!("{url} cannot be read: {error}"),
    }
}

/// The Query APIs of one round of questions. One that fails is not waited for again.
pub struct QueryServers {
    untried: Vec<String>,
    /// Why there is none left.
    failure: Error,
}

impl QueryServers {
    /// Starts a round with these URLs, the best first.
    pub fn new(servers: Vec<String>) -> Self {
        Self {
            untried: servers,
            failure: Error::failed("there is no NMOS registry to ask"),
        }
    }

    /// Looks a sender up at the first Query API that answers.
    pub fn sender(&mut self, client: &QueryClient, id: Uuid) -> Result<ListedSender> {
        while let Some(server) = self.untried.first() {
            match client.sender(server, id) {
                Ok(Some(sender)) => return Ok(sender),
                Ok(None) => fail!("the Query API at {server} does not list the sender {id}"),
                Err(error) => self.failure = error,
            }
            self.untried.remove(0);
        }
        Err(self.failure.clone())
    }
}
