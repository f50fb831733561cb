//! Finding a flow in the SDPs, and how it differs from what they say of its transport.

use crate::wire::sdp::{Description, Kind, Path, Transport};
use std::net::{Ipv4Addr, SocketAddrV4};

/// What an SDP says is sent to one address.
#[derive(Clone, Copy)]
pub(super) struct Stated<'a> {
    pub description: &'a Description,
    pub transport: &'a Transport,
    kind: Kind,
    pub path: &'a Path,
}

impl<'a> Stated<'a> {
    /// Finds the path to `destination`. Of several, one that admits `source` is taken.
    pub fn find(
        described: &'a [Description],
        source: Ipv4Addr,
        destination: SocketAddrV4,
    ) -> Option<Self> {
        let mut found = Vec::new();
        for description in described {
            for (kind, transport) in description.transports() {
                let paths = transport
                    .paths
                    .iter()
                    .filter(|path| path.destination == destination);
                found.extend(paths.map(|path| Self {
                    description,
                    transport,
                    kind,
                    path,
                }));
            }
        }
        found
            .into_iter()
            .min_by_key(|stated| !stated.admits(source))
    }

    fn admits(&self, source: Ipv4Addr) -> bool {
        let sources = &self.path.sources;
        (sources.is_empty() || sources.contains(&source))
            && !self.transport.excluded_sources.contains(&source)
    }

    /// Words each way in which a flow is not of the stated kind, source or payload type.
    pub fn departures(
        &self,
        kind: Option<Kind>,
        is_sdi: bool,
        source: Ipv4Addr,
        payload_type: u8,
    ) -> Vec<String> {
        let mut found = Vec::new();

        let says_sdi = self.kind == Kind::Video && self.description.sdi().is_some();
        let name = match self.kind {
            Kind::Video if says_sdi => "ST 2022-6",
            Kind::Video => "raw video",
            Kind::Audio => "audio",
            Kind::Ancillary => "ancillary data",
        };
        // What could not be recognised may be what the SDP says.
        if kind.is_some_and(|kind| kind != self.kind || is_sdi != says_sdi) {
            found.push(format!("the SDP says {name}"));
        }
        if !self.admits(source) {
            found.push(format!("the SDP's source filter shuts out {source}"));
        }
        if let Some(stated) = self.transport.payload_type
            && stated != payload_type
        {
            found.push(format!("the SDP says payload type {stated}"));
        }
        found
    }
}
