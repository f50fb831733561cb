//! A client of IS-09's System API, which gives the settings that a whole plant shares.

use super::client::HttpClient;
use grainline_proto::media::{SteadyTime, TimeSpan};
use serde::Serialize;
use serde_json::Value;
use std::ops::RangeInclusive;
use std::time::Duration;
use ureq::http::StatusCode;
use uuid::Uuid;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// Far more than the resource takes.
const MAX_BYTES: u64 = 1 << 16;
/// How often the settings are read again, and the longest wait after a failure.
const REFRESH_INTERVAL: TimeSpan = TimeSpan::from_secs(30);
/// The wait after every server has failed. It doubles each time, as IS-09 asks.
const FIRST_RETRY_DELAY: TimeSpan = TimeSpan::from_secs(1);

/// The settings that are not ours to apply: those of ptp4l, and of the system's logger.
const UNUSED: [&str; 3] = ["ptp/announce_receipt_timeout", "syslog", "syslogv2"];

/// What a System API has said.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct System {
    /// The URL of the server that said it.
    pub url: String,
    /// The plant's id.
    pub id: Option<Uuid>,
    /// The plant's name.
    pub label: Option<String>,
    /// It changes whenever the settings do.
    pub version: Option<String>,
    /// The seconds between a node's heartbeats.
    pub heartbeat_interval: u16,
    /// The PTP domain that the plant's clocks are in.
    pub ptp_domain: u8,
    /// The settings that it gives and that the studio does not apply.
    pub unused: Vec<String>,
}

impl System {
    /// Reads the `global` resource. The ranges are those of IS-09's schema.
    fn parse(url: &str, body: &str) -> Result<Self, String> {
        let global: Value = serde_json::from_str(body).or(Err("its answer is not JSON"))?;
        let at = |path: &str| global.pointer(&format!("/{path}"));
        let text = |key: &str| Some(at(key)?.as_str()?.to_owned());
        let number = |path: &str, range: RangeInclusive<u64>| {
            let value = at(path).and_then(Value::as_u64);
            value.filter(|value| range.contains(value)).ok_or_else(|| {
                let name = path.replace('/', ".");
                format!(
                    "its {name} is not a number from {} to {}",
                    range.start(),
                    range.end()
                )
            })
        };

        let given = UNUSED.iter().filter(|path| at(path).is_some());
        Ok(Self {
            url: url.to_owned(),
            id: text("id").and_then(|id| id.parse().ok()),
            label: text("label"),
            version: text("version"),
            heartbeat_interval: number("is04/heartbeat_interval", 1..=1000)? as u16,
            ptp_domain: number("ptp/domain_number", 0..=127)? as u8,
            unused: given.map(|path| path.replace('/', ".")).collect(),
        })
    }

    /// Asks the System API on the server at `url`. It blocks while that answers.
    pub fn fetch(client: &HttpClient, url: &str) -> Result<Self, String> {
        let request = client.get(&format!("{url}/x-nmos/system/v1.0/global"), REQUEST_TIMEOUT);
        let mut response = request.call().map_err(|error| error.to_string())?;
        if response.status() != StatusCode::OK {
            return Err(format!("it answers {}", response.status().as_u16()));
        }

        let body = response.body_mut().with_config().limit(MAX_BYTES);
        Self::parse(
            url,
            &body.read_to_string().map_err(|error| error.to_string())?,
        )
    }
}

/// Decides when to ask which System API, and remembers what it said.
pub struct SystemFollower {
    /// The latest settings. They stand while the servers fail, and go when there is no server.
    pub system: Option<System>,
    /// Why no server gave settings when they were last asked.
    pub error: Option<String>,
    asked: Vec<String>,
    due: SteadyTime,
    retry_delay: TimeSpan,
}

impl SystemFollower {
    /// Makes a follower that knows no settings.
    pub fn new() -> Self {
        Self {
            system: None,
            error: None,
            asked: Vec::new(),
            due: SteadyTime::EPOCH,
            retry_delay: FIRST_RETRY_DELAY,
        }
    }

    /// Has `fetch` try the servers in turn, if that is due or they are not those of last time.
    pub fn poll(
        &mut self,
        servers: &[String],
        now: SteadyTime,
        fetch: impl Fn(&str) -> Result<System, String>,
    ) {
        if servers.is_empty() {
            *self = Self::new();
            return;
        }
        if servers == self.asked && now < self.due {
            return;
        }
        self.asked = servers.to_vec();

        let mut first_error = None;
        for url in servers {
            match fetch(url) {
                Ok(system) => {
                    self.system = Some(system);
                    self.error = None;
                    self.due = now + REFRESH_INTERVAL;
                    self.retry_delay = FIRST_RETRY_DELAY;
                    return;
                }
                Err(cause) => {
                    first_error
                        .get_or_insert(format!("the System API {url} is not usable: {cause}"));
                }
            }
        }

        self.error = first_error;
        self.due = now + self.retry_delay;
        self.retry_delay = REFRESH_INTERVAL.min(self.retry_delay * 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::RefCell;

    fn global(url: &str, heartbeat: &str, domain: &str) -> Result<System, String> {
        let body = format!(
            r#"{{"is04": {{"heartbeat_interval": {heartbeat}}}, "ptp": {{"domain_number": {domain}}}}}"#
        );
        System::parse(url, &body)
    }

    #[test]
    fn settings_outside_the_schema_are_refused() {
        assert!(global("", "1000", "127").is_ok());
        for heartbeat in ["0", "1001", "-5", "\"5\"", "null"] {
            let refusal = global("", heartbeat, "0").unwrap_err();
            assert!(refusal.contains("is04.heartbeat_interval"), "{refusal}");
        }
        assert!(global("", "5", "128").unwrap_err().contains("0 to 127"));
        assert!(global("", "<", "0").unwrap_err().contains("not JSON"));
    }

    #[test]
    fn it_takes_the_first_that_answers_and_backs_off_when_none_does() {
        let servers = ["dead".to_owned(), "live".to_owned()];
        let mut follower = SystemFollower::new();
        let asked_at = RefCell::new(Vec::new());

        for second in 0..125 {
            let now = SteadyTime::EPOCH + TimeSpan::from_secs(second);
            follower.poll(&servers, now, |url| {
                if url == "dead" {
                    asked_at.borrow_mut().push(second);
                } else if second < 60 {
                    return global(url, "5", &second.to_string());
                }
                Err("it answers 500".to_owned())
            });
        }
        assert_eq!(asked_at.take(), [0, 30, 60, 61, 63, 67, 75, 91, 121]);
        assert_eq!(follower.system.as_ref().unwrap().ptp_domain, 30);
        assert!(
            follower
                .error
                .as_ref()
                .unwrap()
                .contains("dead is not usable")
        );

        follower.poll(&[], SteadyTime::EPOCH, |_| unreachable!());
        assert_eq!(follower.system, None);
    }
}
