//! IS-05's RTP transport parameters for one leg: their values, and what may be asked of them.
//!
//! A leg is one of the two paths of ST 2022-7, or the only path.

use crate::connection::Leg;
use grainline_proto::{Error, Result, refuse};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::net::{Ipv4Addr, SocketAddrV4};

/// A parameter that a control system may leave to the node, by setting it to `auto`.
#[derive(Clone, Copy, Serialize)]
pub enum AutoOr<T> {
    /// The node chooses what the channel file says.
    #[serde(rename = "auto")]
    Auto,
    /// The parameter has this value.
    #[serde(untagged)]
    Given(T),
}

impl<T: DeserializeOwned> AutoOr<T> {
    /// Returns `None` unless the value is `auto`, or a `T` that `is_allowed`.
    fn read(value: &Value, is_allowed: impl Fn(&T) -> bool) -> Option<Self> {
        if value == "auto" {
            return Some(Self::Auto);
        }
        let given = T::deserialize(value).ok();
        given.filter(is_allowed).map(Self::Given)
    }

    fn or(self, automatic: T) -> T {
        match self {
            Self::Auto => automatic,
            Self::Given(value) => value,
        }
    }
}

/// The parameters of one leg of a sender.
#[derive(Clone, Serialize)]
pub struct SenderLeg {
    source_ip: AutoOr<Ipv4Addr>,
    destination_ip: AutoOr<Ipv4Addr>,
    /// It can be staged, but always resolves to the destination port.
    source_port: AutoOr<u16>,
    destination_port: AutoOr<u16>,
    rtp_enabled: bool,
}

/// The parameters of one leg of a receiver.
#[derive(Clone, Serialize)]
pub struct ReceiverLeg {
    /// The only sender that is taken, or `None` for any.
    source_ip: Option<Ipv4Addr>,
    /// The group that is joined, or `None` for unicast.
    multicast_ip: Option<Ipv4Addr>,
    interface_ip: AutoOr<Ipv4Addr>,
    destination_port: AutoOr<u16>,
    rtp_enabled: bool,
}

/// The parameters of one leg. Unlike a [`Leg`], they may hold `auto`.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum LegParameters {
    /// The leg is a sender's.
    Sender(SenderLeg),
    /// The leg is a receiver's.
    Receiver(ReceiverLeg),
}

impl LegParameters {
    /// Describes a sender's leg, whose NIC has the address `own`.
    pub fn of_sender(leg: &Leg, own: Ipv4Addr) -> Self {
        Self::Sender(SenderLeg {
            source_ip: AutoOr::Given(own),
            destination_ip: AutoOr::Given(*leg.destination.ip()),
            source_port: AutoOr::Given(leg.destination.port()),
            destination_port: AutoOr::Given(leg.destination.port()),
            rtp_enabled: leg.enabled,
        })
    }

    /// Describes a receiver's leg, whose NIC has the address `own`.
    pub fn of_receiver(leg: &Leg, own: Ipv4Addr) -> Self {
        Self::Receiver(ReceiverLeg {
            source_ip: leg.source,
            multicast_ip: Some(*leg.destination.ip()).filter(Ipv4Addr::is_multicast),
            interface_ip: AutoOr::Given(own),
            destination_port: AutoOr::Given(leg.destination.port()),
            rtp_enabled: leg.enabled,
        })
    }

    /// Returns the names of the parameters.
    pub fn names(&self) -> &'static [&'static str] {
        match self {
            Self::Sender(_) => &[
                "source_ip",
                "destination_ip",
                "source_port",
                "destination_port",
                "rtp_enabled",
            ],
            Self::Receiver(_) => &[
                "source_ip",
                "multicast_ip",
                "interface_ip",
                "destination_port",
                "rtp_enabled",
            ],
        }
    }

    /// Returns the constraint on each parameter. Only the NIC's own address is constrained.
    pub fn constraints(&self, own: Ipv4Addr) -> Value {
        let names = self.names().iter();
        let mut constraints: Value = names.map(|&name| (name, json!({}))).collect();

        let own_address = match self {
            Self::Sender(_) => "source_ip",
            Self::Receiver(_) => "interface_ip",
        };
        constraints[own_address] = json!({"enum": [own]});
        constraints
    }

    /// Sets one parameter of a leg whose NIC has the address `own`, or says what it must be.
    pub fn set(&mut self, name: &str, value: &Value, own: Ipv4Addr) -> Result<()> {
        let asked = Asked { name, value };
        match self {
            Self::Sender(leg) => match name {
                "source_ip" => leg.source_ip = asked.own_address(own)?,
                "destination_ip" => leg.destination_ip = asked.destination_address()?,
                "source_port" => leg.source_port = asked.source_port()?,
                "destination_port" => leg.destination_port = asked.destination_port()?,
                "rtp_enabled" => leg.rtp_enabled = asked.switch()?,
                _ => refuse!("a leg has no {name:?}"),
            },
            Self::Receiver(leg) => match name {
                "source_ip" => leg.source_ip = asked.optional_address()?,
                "multicast_ip" => leg.multicast_ip = asked.optional_group()?,
                "interface_ip" => leg.interface_ip = asked.own_address(own)?,
                "destination_port" => leg.destination_port = asked.destination_port()?,
                "rtp_enabled" => leg.rtp_enabled = asked.switch()?,
                _ => refuse!("a leg has no {name:?}"),
            },
        }
        Ok(())
    }

    /// Replaces each `auto` with what the channel file says, which is `configured`.
    pub fn resolve(&self, configured: &Leg, own: Ipv4Addr) -> Leg {
        let usual = configured.destination;
        match self {
            Self::Sender(leg) => Leg {
                enabled: leg.rtp_enabled,
                destination: SocketAddrV4::new(
                    leg.destination_ip.or(*usual.ip()),
                    leg.destination_port.or(usual.port()),
                ),
                source: None,
            },
            Self::Receiver(leg) => Leg {
                enabled: leg.rtp_enabled,
                destination: SocketAddrV4::new(
                    leg.multicast_ip.unwrap_or(own),
                    leg.destination_port.or(usual.port()),
                ),
                source: leg.source_ip,
            },
        }
    }
}

/// The value that a request gives one parameter. Each method reads it as one sort of parameter.
struct Asked<'a> {
    name: &'a str,
    value: &'a Value,
}

impl Asked<'_> {
    fn must_be(&self, needed: &str) -> Error {
        let Self { name, value } = self;
        Error::input(format!("{name} is {value}, and must be {needed}"))
    }

    fn switch(&self) -> Result<bool> {
        bool::deserialize(self.value).map_err(|_| self.must_be("true or false"))
    }

    fn source_port(&self) -> Result<AutoOr<u16>> {
        AutoOr::read(self.value, |_| true).ok_or_else(|| self.must_be("auto or a port"))
    }

    fn destination_port(&self) -> Result<AutoOr<u16>> {
        AutoOr::read(self.value, |&port| port != 0).ok_or_else(|| self.must_be("auto or a port"))
    }

    fn own_address(&self, own: Ipv4Addr) -> Result<AutoOr<Ipv4Addr>> {
        AutoOr::read(self.value, |&address| address == own)
            .ok_or_else(|| self.must_be(&format!("auto or {own}")))
    }

    fn destination_address(&self) -> Result<AutoOr<Ipv4Addr>> {
        let is_allowed = |address: &Ipv4Addr| !address.is_unspecified() && !address.is_broadcast();
        AutoOr::read(self.value, is_allowed).ok_or_else(|| self.must_be("auto or an IPv4 address"))
    }

    fn optional_address(&self) -> Result<Option<Ipv4Addr>> {
        Option::deserialize(self.value).map_err(|_| self.must_be("null or an IPv4 address"))
    }

    fn optional_group(&self) -> Result<Option<Ipv4Addr>> {
        match self.optional_address() {
            Ok(group) if group.is_none_or(|group| group.is_multicast()) => Ok(group),
            _ => Err(self.must_be("null or an IPv4 group")),
        }
    }
}
