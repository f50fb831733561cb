//! A connection in IS-05's terms: its parameters, what may be asked of them, and what `auto` stands for.

use super::{IMMEDIATE, now, stamp};
use crate::studio::endpoint::{Activation, Connection, Endpoint, Leg, legs_of};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result, refuse};
use serde_json::{Map, Value, json};
use std::net::{Ipv4Addr, SocketAddrV4};
use uuid::Uuid;

const SDP: &str = "application/sdp";

/// An endpoint, with the address of each of its legs' interfaces.
pub struct Port<'a> {
    pub endpoint: Endpoint<'a>,
    pub addresses: Vec<Ipv4Addr>,
}

#[derive(Clone)]
pub struct Staged {
    pub connection: Connection,
    /// In place of the connection's legs, since these may hold `auto`.
    legs: Vec<Value>,
    /// When a scheduled activation is due.
    pub due: Option<TaiTime>,
}

fn object<'a>(value: &'a Value, name: &str, keys: &[&str]) -> Result<&'a Map<String, Value>> {
    let found = value
        .as_object()
        .ok_or_else(|| Error::input(format!("{name} must be an object")))?;
    found
        .keys()
        .find(|key| !keys.contains(&key.as_str()))
        .map_or(Ok(found), |key| {
            Err(Error::input(format!(
                "{name} has no {key:?}; it takes {}",
                keys.join(", ")
            )))
        })
}

fn address(value: &Value) -> Option<Ipv4Addr> {
    value.as_str()?.parse().ok()
}

fn time(value: &Value) -> Option<TimeSpan> {
    let (seconds, nanos) = value.as_str()?.split_once(':')?;
    Some(
        TimeSpan::from_secs(seconds.parse::<u32>().ok()?.into())
            + TimeSpan::from_nanos(nanos.parse::<u32>().ok()?.into()),
    )
}

impl Port<'_> {
    fn is_sender(&self) -> bool {
        self.endpoint.sender.is_some()
    }

    fn peer_key(&self) -> &'static str {
        if self.is_sender() {
            "receiver_id"
        } else {
            "sender_id"
        }
    }

    fn leg(
        &self,
        index: usize,
        &Leg {
            enabled,
            destination,
            source,
        }: &Leg,
    ) -> Value {
        let (own, ip, port) = (self.addresses[index], *destination.ip(), destination.port());
        match self.is_sender() {
            true => {
                json!({"source_ip": own, "destination_ip": ip, "source_port": port, "destination_port": port, "rtp_enabled": enabled})
            }
            false => {
                json!({"source_ip": source, "multicast_ip": ip.is_multicast().then_some(ip), "interface_ip": own, "destination_port": port, "rtp_enabled": enabled})
            }
        }
    }

    pub fn staged(&self, connection: Connection) -> Staged {
        let legs = connection
            .legs
            .iter()
            .enumerate()
            .map(|(index, leg)| self.leg(index, leg))
            .collect();
        Staged {
            connection: Connection {
                activation: Activation::default(),
                ..connection
            },
            legs,
            due: None,
        }
    }

    pub fn constraints(&self) -> Value {
        let of_leg = |(own, leg): (&Ipv4Addr, Value)| {
            let rule = |key: &String| {
                if key == ["interface_ip", "source_ip"][usize::from(self.is_sender())] {
                    json!({"enum": [own]})
                } else {
                    json!({})
                }
            };
            leg.as_object()
                .into_iter()
                .flat_map(Map::keys)
                .map(|key| (key.clone(), rule(key)))
                .collect::<Value>()
        };
        self.addresses
            .iter()
            .zip(self.staged(self.endpoint.configured()).legs)
            .map(of_leg)
            .collect()
    }

    pub fn json(
        &self,
        Staged {
            connection, legs, ..
        }: &Staged,
    ) -> Value {
        let mut all = json!({self.peer_key(): connection.peer, "master_enable": connection.enabled, "activation": connection.activation, "transport_params": legs});
        if !self.is_sender() {
            all["transport_file"] =
                json!({"data": connection.sdp, "type": connection.sdp.as_ref().map(|_| SDP)});
        }
        all
    }

    fn check_parameter(&self, index: usize, key: &str, value: &Value) -> Result<()> {
        let (auto, own) = (value == "auto", self.addresses[index]);
        let (fits, needed) = match (key, self.is_sender()) {
            ("rtp_enabled", _) => (value.is_boolean(), "true or false".to_owned()),
            ("source_port", _) => (
                auto || value.as_u64().is_some_and(|port| port <= 65_535),
                "auto or a port".to_owned(),
            ),
            ("destination_port", _) => (
                auto || value
                    .as_u64()
                    .is_some_and(|port| (1..=65_535).contains(&port)),
                "auto or a port".to_owned(),
            ),
            ("source_ip", true) | ("interface_ip", _) => (
                auto || address(value) == Some(own),
                format!("auto or {own}"),
            ),
            ("destination_ip", _) => (
                auto || address(value).is_some_and(|ip| !ip.is_unspecified() && !ip.is_broadcast()),
                "auto or an IPv4 address".to_owned(),
            ),
            ("multicast_ip", _) => (
                value.is_null() || address(value).is_some_and(|ip| ip.is_multicast()),
                "null or an IPv4 group".to_owned(),
            ),
            _ => (
                value.is_null() || address(value).is_some(),
                "null or an IPv4 address".to_owned(),
            ),
        };
        if fits {
            Ok(())
        } else {
            refuse!("{key} is {value}, and must be {needed}")
        }
    }

    fn stage_file(&self, staged: &mut Staged, file: &Value) -> Result<()> {
        object(file, "transport_file", &["data", "type"])?;
        staged.connection.sdp = match (file.get("data"), file.get("type")) {
            (Some(Value::Null), Some(Value::Null | Value::String(_))) => None,
            (Some(Value::String(text)), Some(kind)) if kind == SDP => {
                let legs = legs_of(
                    &Description::read(text)?.description,
                    self.endpoint.kind,
                    staged.legs.len(),
                );
                let legs = legs.ok_or_else(|| {
                    Error::input(format!(
                        "the SDP has no {} stream that can be received",
                        self.endpoint.kind.name()
                    ))
                })?;
                staged.legs = legs
                    .iter()
                    .enumerate()
                    .map(|(index, leg)| self.leg(index, leg))
                    .collect();
                Some(text.clone())
            }
            _ => refuse!("transport_file needs data and the type {SDP}, or both null"),
        };
        Ok(())
    }

    fn stage_activation(staged: &mut Staged, wanted: &Value) -> Result<()> {
        object(wanted, "activation", &["mode", "requested_time"])?;
        let (requested, mode) = (
            &wanted["requested_time"],
            wanted
                .get("mode")
                .filter(|mode| mode.is_null() || mode.is_string()),
        );
        let due = match (mode.map(Value::as_str), time(requested)) {
            (_, None) if !requested.is_null() => {
                refuse!("requested_time must be null, or seconds:nanoseconds")
            }
            (Some(None), _) => None,
            (Some(Some(IMMEDIATE)), _) => Some(now()),
            (Some(Some("activate_scheduled_absolute")), Some(time)) => Some(TaiTime::EPOCH + time),
            (Some(Some("activate_scheduled_relative")), Some(delay)) => Some(now() + delay),
            _ => refuse!(
                "activation needs a mode: null, {IMMEDIATE}, or activate_scheduled_absolute or _relative with a requested_time"
            ),
        };
        let (mode, requested_time) = (
            mode.and_then(Value::as_str).map(str::to_owned),
            requested.as_str().map(str::to_owned),
        );
        let requested_time =
            requested_time.filter(|_| mode.as_deref().is_some_and(|mode| mode != IMMEDIATE));
        (staged.due, staged.connection.activation) = (
            due,
            Activation {
                mode,
                requested_time,
                activation_time: due.map(stamp),
            },
        );
        Ok(())
    }

    /// Parameters that are given count for more than the transport file beside them.
    pub fn patched(&self, mut staged: Staged, patch: &Value) -> Result<Staged> {
        let keys = [
            self.peer_key(),
            "master_enable",
            "activation",
            "transport_params",
            "transport_file",
        ];
        let patch = object(
            patch,
            "the request",
            &keys[..5 - usize::from(self.is_sender())],
        )?;
        if let Some(peer) = patch.get(self.peer_key()) {
            let id = peer.as_str().and_then(|text| {
                Uuid::parse_str(text)
                    .ok()
                    .filter(|id| id.to_string() == text)
            });
            staged.connection.peer = if id.is_some() || peer.is_null() {
                id
            } else {
                refuse!("{} must be null or a UUID", self.peer_key())
            };
        }
        if let Some(enabled) = patch.get("master_enable") {
            staged.connection.enabled = enabled
                .as_bool()
                .ok_or_else(|| Error::input("master_enable must be true or false"))?;
        }
        patch
            .get("transport_file")
            .map_or(Ok(()), |file| self.stage_file(&mut staged, file))?;
        if let Some(legs) = patch.get("transport_params") {
            let legs = legs
                .as_array()
                .filter(|legs| legs.len() == staged.legs.len());
            for (index, leg) in legs
                .ok_or_else(|| {
                    Error::input(format!(
                        "transport_params must list {} leg(s)",
                        staged.legs.len()
                    ))
                })?
                .iter()
                .enumerate()
            {
                let known: Vec<_> = staged.legs[index]
                    .as_object()
                    .into_iter()
                    .flat_map(Map::keys)
                    .map(String::as_str)
                    .collect();
                for (key, value) in object(leg, "a leg", &known)? {
                    self.check_parameter(index, key, value)?;
                    staged.legs[index][key] = value.clone();
                }
            }
        }
        patch
            .get("activation")
            .map_or(Ok(()), |wanted| Self::stage_activation(&mut staged, wanted))
            .map(|()| staged)
    }

    /// `auto` is what the channel file says.
    pub fn resolved(&self, staged: &Staged) -> Connection {
        let leg = |((wanted, usual), own): ((&Value, Leg), &Ipv4Addr)| {
            let ip = if self.is_sender() {
                address(&wanted["destination_ip"]).unwrap_or(*usual.destination.ip())
            } else {
                address(&wanted["multicast_ip"]).unwrap_or(*own)
            };
            let port = wanted["destination_port"]
                .as_u64()
                .map_or(usual.destination.port(), |port| port as u16);
            Leg {
                enabled: wanted["rtp_enabled"] == true,
                destination: SocketAddrV4::new(ip, port),
                source: address(&wanted["source_ip"]).filter(|_| !self.is_sender()),
            }
        };
        Connection {
            legs: staged
                .legs
                .iter()
                .zip(self.endpoint.configured().legs)
                .zip(&self.addresses)
                .map(leg)
                .collect(),
            ..staged.connection.clone()
        }
    }
}
