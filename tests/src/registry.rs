//! A mock NMOS registry on loopback, with as much of IS-04's two APIs as a studio uses.

use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

/// The most resources in a page. It is small, so that every test has several pages.
const PAGE_LIMIT: usize = 3;

/// A registry that serves until the test's process ends.
#[derive(Clone, Default)]
pub struct MockRegistry(Arc<Mutex<Contents>>);

/// What a [`MockRegistry`] holds, which a test may read and change.
#[derive(Default)]
pub struct Contents {
    /// The body of each registration, oldest first.
    pub posted: Vec<Value>,
    /// When each heartbeat came.
    pub heartbeats: Vec<Instant>,
    /// The whole HTTP answer of IS-09's System API.
    pub system_answer: String,
    /// If it is set, the Query API gives this as every sender's `manifest_href`.
    pub manifest_href: Option<String>,
    /// The whole HTTP answer to `GET /manifest`. While it is empty, such a request is left hanging.
    pub manifest_answer: String,
    /// While it is set, the Query API leaves every request hanging.
    pub is_query_hanging: bool,
    /// The requests that have been left hanging.
    pub hanging: Vec<TcpStream>,
}

impl MockRegistry {
    /// Starts serving on this port.
    pub fn start(port: u16) -> Self {
        Self::start_at("127.0.0.1", port)
    }

    /// Starts serving on an address other than loopback.
    pub fn start_at(ip: &str, port: u16) -> Self {
        let listener = TcpListener::bind((ip, port)).expect("the registry's port");
        let registry = Self::default();
        let served = registry.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                served.serve(stream);
            }
        });
        registry
    }

    /// Locks what it holds. It answers nothing meanwhile.
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().expect("the registry")
    }

    /// Counts the registrations of one type of resource.
    pub fn count(&self, kind: &str) -> usize {
        let contents = self.contents();
        let posted = contents.posted.iter();
        posted.filter(|posted| posted["type"] == kind).count()
    }

    fn serve(&self, stream: TcpStream) {
        let mut reader = BufReader::new(stream);
        let lines = (&mut reader).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let body = serde_json::from_reader((&mut reader).take(length.unwrap_or(0))).ok();

        let mut words = head.iter().flat_map(|line| line.split(' '));
        let (Some(method), Some(path)) = (words.next(), words.next()) else {
            return;
        };
        let mut stream = reader.into_inner();
        let mut contents = self.contents();
        let answer = contents.answer(method, path, body);
        if answer.is_empty() {
            contents.hanging.push(stream);
        } else {
            // The client may have given up.
            _ = stream.write_all(answer.as_bytes());
        }
    }
}

impl Contents {
    fn answer(&mut self, method: &str, path: &str, body: Option<Value>) -> String {
        let is_empty = self.posted.is_empty();
        if path.contains("/health/nodes/") {
            self.heartbeats.push(Instant::now());
        }

        match (method, body) {
            ("GET", _) if path == "/x-nmos/system/v1.0/global" => self.system_answer.clone(),
            ("GET", _) if path == "/manifest" => self.manifest_answer.clone(),
            ("GET", _) if self.is_query_hanging => String::new(),
            ("GET", _) if path.contains("?paging") => self.page_at(path),
            ("GET", _) => match self.sender_at(path) {
                Some(sender) => answer(200, &sender.to_string()),
                None => answer(404, ""),
            },
            ("DELETE", _) => {
                self.delete(&path.rsplit('/').next().into());
                answer(204, "")
            }
            // A parent must come before its children.
            (_, Some(body)) if is_empty && body["type"] != "node" => answer(400, ""),
            (_, Some(body)) => {
                self.posted.push(body);
                answer(201, "")
            }
            (_, None) => answer(if is_empty { 404 } else { 200 }, ""),
        }
    }

    /// Deletes a resource, and those that belong to it.
    fn delete(&mut self, id: &Value) {
        self.posted.retain(|posted| posted["data"]["id"] != *id);

        let resources = self.posted.iter().map(|posted| &posted["data"]);
        let children = resources.filter(|data| data["node_id"] == *id || data["device_id"] == *id);
        let children: Vec<_> = children.map(|data| data["id"].clone()).collect();
        for child in &children {
            self.delete(child);
        }
    }

    /// Answers with a page of a collection. A resource was created at the second of its place.
    fn page_at(&self, path: &str) -> String {
        let (collection, query) = path.split_once("s?").expect("a query");
        let kind = collection.rsplit('/').next().expect("a collection");
        let mut created: Vec<&Value> = Vec::new();
        for posted in self.posted.iter().filter(|posted| posted["type"] == kind) {
            let resource = &posted["data"];
            match created.iter_mut().find(|old| old["id"] == resource["id"]) {
                Some(old) => *old = resource,
                None => created.push(resource),
            }
        }

        let until = match query.split_once("paging.until=") {
            Some((_, time)) => time.replace(":0", "").parse().expect("a time"),
            None => usize::MAX,
        };
        let until = until.min(created.len());
        let since = until.saturating_sub(PAGE_LIMIT);
        let page = answer(200, &serde_json::json!(created[since..until]).to_string());
        page.replacen("\r\n", &format!("\r\nX-Paging-Since: {since}:0\r\n"), 1)
    }

    fn sender_at(&self, path: &str) -> Option<Value> {
        let id = path.strip_prefix("/x-nmos/query/v1.3/senders/")?;
        let mut newest_first = self.posted.iter().rev();
        let mut sender = newest_first.find(|posted| posted["data"]["id"] == id)?["data"].clone();
        if let Some(href) = &self.manifest_href {
            sender["manifest_href"] = href.as_str().into();
        }
        Some(sender)
    }
}

/// Writes an HTTP answer.
pub fn answer(status: u16, body: &str) -> String {
    let length = body.len();
    format!("HTTP/1.1 {status} Done\r\nContent-Length: {length}\r\n\r\n{body}")
}
