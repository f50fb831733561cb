//! Chromium, driven through ChromeDriver.

use crate::http::request;
use crate::{Lab, Running, eventually};
use serde_json::{Value, json};

pub struct Browser {
    session: String,
    _driver: Running,
}

/// With no window, and with nothing of its own to say to the network.
pub fn flags() -> Vec<&'static str> {
    let usual = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync \
                 --no-proxy-server --autoplay-policy=no-user-gesture-required --window-size=1280,900";
    let only_here = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
    usual
        .split_whitespace()
        .chain([only_here])
        .chain(nix::unistd::geteuid().is_root().then_some("--no-sandbox"))
        .collect()
}

impl Browser {
    pub fn open(lab: &Lab, url: &str) -> Self {
        let driver = lab.start("TMPDIR=$PWD exec chromedriver --port=0 >driver");
        let port = || {
            Some(
                std::fs::read_to_string(lab.path("driver"))
                    .ok()?
                    .split("successfully on port ")
                    .nth(1)?
                    .split_once('.')?
                    .0
                    .to_owned(),
            )
        };
        eventually("ChromeDriver", || port().is_some());
        let (sessions, options) = (
            format!("http://127.0.0.1:{}/session", port().unwrap_or_default()),
            json!({"goog:chromeOptions": {"args": flags()}}),
        );
        let made = request(
            "POST",
            &sessions,
            &[],
            &json!({"capabilities": {"alwaysMatch": options}}).to_string(),
        )
        .json();
        let browser = Self {
            session: format!(
                "{sessions}/{}",
                made["value"]["sessionId"]
                    .as_str()
                    .unwrap_or_else(|| panic!("{made}"))
            ),
            _driver: driver,
        };
        browser.command("url", json!({"url": url}));
        browser
    }

    #[track_caller]
    pub fn command(&self, path: &str, body: Value) -> Value {
        let reply = request(
            "POST",
            &format!("{}/{path}", self.session),
            &[],
            &body.to_string(),
        );
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.json()["value"].take()
    }

    /// The value of an expression in the page.
    #[track_caller]
    pub fn ask(&self, expression: &str) -> Value {
        self.command(
            "execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
    }

    #[track_caller]
    pub fn wait_for(&self, expression: &str) {
        eventually(expression, || {
            self.ask(&format!("Boolean({expression})")) == true
        });
    }

    /// Types into an element. U+E007 is Enter.
    #[track_caller]
    pub fn keys(&self, selector: &str, text: &str) {
        self.wait_for(&format!(
            "document.querySelector({selector:?})?.offsetParent"
        ));
        let found = self.command(
            "element",
            json!({"using": "css selector", "value": selector}),
        );
        let id = found
            .as_object()
            .and_then(|found| found.values().next()?.as_str())
            .expect("an element");
        self.command(&format!("element/{id}/value"), json!({"text": text}));
    }
}
