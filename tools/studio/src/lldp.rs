//! Asking lldpd which switch port each NIC is plugged into.
//!
//! lldpd's socket has a private protocol, so its own `lldpcli` does the asking. The supervisor runs
//! that, because it is set-user-ID on Debian, and the web process can gain no privileges.

use crate::folders::Folders;
use crate::message::{read_message, write_message};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

const SOCKET: &str = "/var/run/lldpd.socket";
const POLL_INTERVAL: Duration = Duration::from_secs(3);
/// How long lldpd has to answer.
const TIMEOUT_SECONDS: &str = "2";
/// A service's `PATH` may lack the folders in which `lldpcli` is.
const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// What lldpd knows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lldp {
    /// The chassis id that this machine sends.
    pub chassis_id: Option<String>,
    /// What each NIC is plugged into, by the NIC's name.
    pub neighbours: BTreeMap<String, Neighbour>,
    /// Why nothing is known.
    pub error: Option<String>,
}

/// A port of a switch, as IS-04's `attached_network_device` gives it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    /// The switch's id.
    pub chassis_id: String,
    /// The port's id.
    pub port_id: String,
}

impl Lldp {
    /// Reads what the supervisor last passed on.
    pub fn read(folders: &Folders) -> Self {
        read_message(&folders.lldp_file()).unwrap_or_default()
    }

    fn ask() -> Result<Self, String> {
        if !Path::new(SOCKET).exists() {
            return Err("lldpd is not running".to_owned());
        }
        Ok(Self::parse(&show("chassis")?, &show("neighbors")?))
    }

    /// Reads lldpcli's `json0`, in which every element is a list.
    fn parse(chassis: &Value, neighbours: &Value) -> Self {
        let listed = neighbours["lldp"][0]["interface"].as_array();
        let mut ports: Vec<_> = listed.into_iter().flatten().collect();
        // lldpd also listens to CDP and others.
        ports.retain(|port| port["via"] == "LLDP");
        // An old neighbour lasts until its TTL ends. The newest has the highest number, and wins.
        ports.sort_by_key(|port| port["rid"].as_str().and_then(|id| id.parse::<u32>().ok()));

        let entry = |port: &Value| {
            let neighbour = Neighbour {
                chassis_id: id_of(&port["chassis"])?,
                port_id: id_of(&port["port"])?,
            };
            Some((port["name"].as_str()?.to_owned(), neighbour))
        };
        let mut lldp = Self {
            chassis_id: id_of(&chassis["local-chassis"][0]["chassis"]),
            ..Self::default()
        };
        lldp.neighbours.extend(ports.into_iter().filter_map(entry));
        lldp
    }
}

/// Returns an id in IS-04's form: a MAC address with dashes, or else one line of text.
fn id_of(element: &Value) -> Option<String> {
    let id = &element[0]["id"][0];
    let text = id["value"].as_str().filter(|text| !text.is_empty())?;

    if id["type"] == "mac" {
        Some(text.to_lowercase().replace(':', "-"))
    } else {
        Some(text.replace(char::is_control, " "))
    }
}

/// `timeout` ends an `lldpcli` that hangs, even if the supervisor has gone by then.
fn show(subject: &str) -> Result<Value, String> {
    let output = Command::new("timeout")
        .args(["--signal=KILL", TIMEOUT_SECONDS, "lldpcli", "-u", SOCKET])
        .args(["-f", "json0", "show", subject])
        .env_clear()
        .env("PATH", SYSTEM_PATH)
        .stdin(Stdio::null())
        .output()
        .map_err(|error| format!("lldpcli cannot be run: {error}"))?;

    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        // A line of its log starts with the time, which would make each failure differ.
        let cause = said
            .lines()
            .next()
            .and_then(|line| line.rsplit("] ").next());
        return Err(match cause {
            Some(cause) => format!("lldpd cannot be asked: {cause}"),
            None => format!("lldpd does not answer within {TIMEOUT_SECONDS} s"),
        });
    }

    // A switch may send any bytes as its name.
    serde_json::from_str(&String::from_utf8_lossy(&output.stdout))
        .map_err(|error| format!("lldpcli's answer cannot be read: {error}"))
}

/// The supervisor's thread that asks lldpd. It ends soon after this is dropped.
pub struct LldpWatch {
    answers: Receiver<Lldp>,
    published: Option<Lldp>,
}

impl LldpWatch {
    /// Starts asking.
    pub fn start() -> Self {
        let (sender, answers) = mpsc::sync_channel(1);
        let answer = || {
            Lldp::ask().unwrap_or_else(|cause| Lldp {
                error: Some(cause),
                ..Lldp::default()
            })
        };
        std::thread::spawn(move || {
            while sender.send(answer()).is_ok() {
                std::thread::sleep(POLL_INTERVAL);
            }
        });

        Self {
            answers,
            published: None,
        }
    }

    /// Passes a new answer on to the web process. It never waits for lldpd.
    pub fn publish(&mut self, folders: &Folders) {
        // A write that fails is tried again with the next answer.
        if let Ok(lldp) = self.answers.try_recv()
            && self.published.as_ref() != Some(&lldp)
            && write_message(&folders.lldp_file(), &lldp).is_ok()
        {
            self.published = Some(lldp);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn the_newest_neighbour_that_speaks_lldp_is_taken() {
        let port = |via: &str, rid: &str, port: &str| {
            json!({
                "name": "eth1", "via": via, "rid": rid,
                "chassis": [{"id": [{"type": "mac", "value": "02:AB:00:00:00:01"}]}],
                "port": [{"id": [{"type": "ifname", "value": port}]}],
            })
        };
        let ports = [
            port("LLDP", "10", "Et1:2\n"),
            port("LLDP", "9", "old"),
            port("CDPv2", "11", "other"),
            port("LLDP", "12", ""),
        ];

        let lldp = Lldp::parse(&Value::Null, &json!({"lldp": [{"interface": ports}]}));
        assert_eq!(lldp.neighbours["eth1"].chassis_id, "02-ab-00-00-00-01");
        assert_eq!(lldp.neighbours["eth1"].port_id, "Et1:2 ");
    }
}
