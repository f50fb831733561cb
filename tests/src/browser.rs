//! Chromium, driven through ChromeDriver.

use crate::http::request;
use crate::lab::Lab;
use crate::process::Running;
use crate::wait::eventually;
use serde_json::{Value, json};

/// One page in a Chromium of its own, which ends when this is dropped.
pub struct Browser {
    /// The URL of the WebDriver session.
    session: String,
    _driver: Running,
}

/// The flags for a Chromium with no window, and with nothing of its own to say to the network.
pub fn flags() -> Vec<&'static str> {
    let mut flags = vec![
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--autoplay-policy=no-user-gesture-required",
        "--window-size=1280,900",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ];
    if nix::unistd::geteuid().is_root() {
        flags.push("--no-sandbox");
    }
    flags
}

/// The port that ChromeDriver listens on, once its log has said so.
fn driver_port(lab: &Lab) -> Option<String> {
    let log = std::fs::read_to_string(lab.path("driver")).ok()?;
    let (_, rest) = log.split_once("successfully on port ")?;
    let (port, _) = rest.split_once('.')?;
    Some(port.to_owned())
}

impl Browser {
    /// Starts a browser, and loads the page at `url`.
    pub fn open(lab: &Lab, url: &str) -> Self {
        let driver = lab.start("TMPDIR=$PWD exec chromedriver --port=0 >driver");
        eventually("ChromeDriver", || driver_port(lab).is_some());
        let port = driver_port(lab).expect("the port");

        let sessions = format!("http://127.0.0.1:{port}/session");
        let options = json!({"goog:chromeOptions": {"args": flags()}});
        let wanted = json!({"capabilities": {"alwaysMatch": options}});
        let made = request("POST", &sessions, &[], &wanted.to_string()).json();
        let Some(id) = made["value"]["sessionId"].as_str() else {
            panic!("{made}")
        };

        let browser = Self {
            session: format!("{sessions}/{id}"),
            _driver: driver,
        };
        browser.command("url", json!({"url": url}));
        browser
    }

    /// Posts a WebDriver command, which must succeed, and returns its value.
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

    /// Waits until an expression in the page is true.
    #[track_caller]
    pub fn wait_for(&self, expression: &str) {
        eventually(expression, || {
            self.ask(&format!("Boolean({expression})")) == true
        });
    }

    /// Waits until the first element that matches a selector has this in its text.
    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        self.wait_for(&format!(
            "document.querySelector({selector:?})?.textContent.includes({text:?})"
        ));
    }

    /// Waits until some element matches a selector.
    #[track_caller]
    pub fn wait_for_match(&self, selector: &str) {
        self.wait_for(&format!("document.querySelector({selector:?})"));
    }

    /// Gives the page a screen of this size, in CSS pixels.
    pub fn resize(&self, width: u32, height: u32) {
        let screen =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.command(
            "goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen}),
        );
    }

    /// Types into an element. U+E007 is Enter.
    #[track_caller]
    pub fn keys(&self, selector: &str, text: &str) {
        let found = self.shown_element(selector);
        let id = found
            .as_object()
            .and_then(|found| found.values().next()?.as_str())
            .expect("an element");
        self.command(&format!("element/{id}/value"), json!({"text": text}));
    }

    /// Touches the middle of an element with a finger.
    #[track_caller]
    pub fn tap(&self, selector: &str) {
        let steps = json!([
            {"type": "pointerMove", "origin": self.shown_element(selector), "x": 0, "y": 0},
            {"type": "pointerDown", "button": 0},
            {"type": "pointerUp", "button": 0},
        ]);
        let finger = json!({
            "type": "pointer",
            "id": "finger",
            "parameters": {"pointerType": "touch"},
            "actions": steps,
        });
        self.command("actions", json!({"actions": [finger]}));
    }

    /// Waits until an element is shown, and returns WebDriver's reference to it.
    #[track_caller]
    fn shown_element(&self, selector: &str) -> Value {
        self.wait_for(&format!(
            "document.querySelector({selector:?})?.offsetParent"
        ));
        self.command(
            "element",
            json!({"using": "css selector", "value": selector}),
        )
    }
}
