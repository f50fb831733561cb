//! Everything that one `[[channel]]` says, as the sessions' own groups of settings.
//!
//! No key is listed here but the studio's own few. So a setting that a session gains is a key of the
//! channel file at once.

use super::keys::{GroupReader, Keys, suggestion};
use crate::alarm_settings::ContentSettings;
use grainline_proto::wire::sdp::Matrix;
use grainline_proto::{Error, Result};
use grainline_session::spec::{
    BackendName, DelaySpec, FecName, FlowSpec, MarkingSpec, NetworkSpec, PacingSpec, PacketSpec,
    ReceptionSpec, SendFileSpec, SinkSpec, SourceSpec, TransportName,
};
use serde::Deserialize;
use std::path::PathBuf;

/// The keys that only a channel has, or that mean more in a channel than in one session.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct OwnKeys {
    pub name: Option<String>,
    pub label: Option<String>,
    /// A source, or where a receiver is connected. Only SDP files may be several.
    pub from: Vec<String>,
    /// Sinks, and the addresses of senders.
    pub to: Vec<String>,
    pub iface: Vec<String>,
    /// The receiver's interfaces and capture file, where the senders have others.
    pub from_iface: Vec<String>,
    pub from_pcap: Option<PathBuf>,
    /// The same for its transport and its use of FEC.
    pub from_transport: Option<TransportName>,
    pub from_fec: Option<FecName>,
    pub fec: Option<FecKey>,
    /// It is optional here, since the `[network]` table has the default.
    pub backend: Option<BackendName>,
    pub record: bool,
}

/// The value of `fec`, which `send` and `receive` both have. It tells which of them is meant.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum FecKey {
    Sent(Matrix),
    Received(FecName),
}

impl TryFrom<String> for FecKey {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match text.to_lowercase().as_str() {
            "auto" => Ok(Self::Received(FecName::Auto)),
            "off" => Ok(Self::Received(FecName::Off)),
            matrix => matrix.parse().map(Self::Sent).map_err(|cause: Error| {
                Error::input(format!(
                    "for a receiver it is auto or off; for a sender, {cause}"
                ))
            }),
        }
    }
}

/// The values of one channel's keys.
pub struct Settings {
    pub own: OwnKeys,
    pub content: ContentSettings,
    pub source: SourceSpec,
    pub sinks: SinkSpec,
    pub delays: DelaySpec,
    pub network: NetworkSpec,
    pub packets: PacketSpec,
    pub pacing: PacingSpec,
    pub flows: FlowSpec,
    pub marking: MarkingSpec,
    pub send_files: SendFileSpec,
    pub reception: ReceptionSpec,
    /// The keys that a sender has a use for, and those that a receiver has.
    pub sender_keys: Vec<&'static str>,
    pub receiver_keys: Vec<&'static str>,
}

impl Settings {
    /// Reads every key, and refuses one that nothing knows.
    pub fn read(keys: &Keys) -> Result<Self> {
        let mut reader = GroupReader::new(keys);
        let settings = Self::read_groups(&mut reader)?;

        if let Some(key) = keys
            .all
            .iter()
            .find(|key| !reader.known.contains(&key.name.as_str()))
        {
            let hint = suggestion(&key.name, reader.known.into_iter());
            return keys.refuse(
                &key.name,
                format!("a channel has no key `{}`{hint}", key.name),
            );
        }

        let levels = ContentSettings::SILENCE_LEVELS;
        let level = settings.content.silence_level;
        if !levels.contains(&level) {
            let (lowest, highest) = levels.into_inner();
            let message = format!(
                "`silence_level` cannot be {level}: it must be from {lowest} to {highest}, in dBFS"
            );
            return keys.refuse("silence_level", message);
        }
        Ok(settings)
    }

    fn read_groups(reader: &mut GroupReader) -> Result<Self> {
        let own: OwnKeys = reader.read()?;
        let content = reader.read()?;
        let source = SourceSpec {
            input: reader.read()?,
            limits: reader.read()?,
            video: reader.read()?,
            essences: reader.read()?,
            processing: reader.read()?,
        };
        let sinks = reader.read_except(&["to"])?;
        let delays = reader.read()?;
        let network = reader.read_except(&["iface"])?;

        let first_of_sender = reader.known.len();
        let packets = reader.read()?;
        let pacing = reader.read()?;
        let mut flows: FlowSpec = reader.read_except(&["to", "fec"])?;
        let marking = reader.read()?;
        let send_files = reader.read()?;
        let sender_keys = reader.known[first_of_sender..].to_vec();

        let first_of_receiver = reader.known.len();
        let mut reception: ReceptionSpec = reader.read_except(&["fec"])?;
        let own_of_receiver = ["from_pcap", "from_transport", "from_fec", "transport"];
        let receiver_keys = [&reader.known[first_of_receiver..], &own_of_receiver].concat();

        match own.fec {
            Some(FecKey::Sent(matrix)) => flows.fec = Some(matrix),
            Some(FecKey::Received(name)) => reception.fec = name,
            None => {}
        }
        reception.fec = own.from_fec.unwrap_or(reception.fec);

        Ok(Self {
            own,
            content,
            source,
            sinks,
            delays,
            network,
            packets,
            pacing,
            flows,
            marking,
            send_files,
            reception,
            sender_keys,
            receiver_keys,
        })
    }
}

/// Every key that a `[[channel]]` may have.
pub fn channel_keys() -> Vec<&'static str> {
    let no_keys = Keys::default();
    let mut reader = GroupReader::new(&no_keys);
    Settings::read_groups(&mut reader).expect("every setting has a default");
    reader.known
}
