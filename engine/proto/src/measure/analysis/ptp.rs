//! Recognising PTP (IEEE 1588, version 2), and counting its messages.

use crate::wire::udp::Datagram;
use std::collections::{BTreeMap, BTreeSet};

const EVENT_PORT: u16 = 319;
const GENERAL_PORT: u16 = 320;
const HEADER_BYTES: usize = 34;
const VERSION: u8 = 2;
/// Where the header has the domain's number.
const DOMAIN_AT: usize = 4;
/// The message type of an Announce.
const ANNOUNCE: u8 = 11;
/// Where an Announce has the grandmaster's identity.
const GRANDMASTER_AT: usize = 53;

/// Returns whether a datagram goes to one of PTP's UDP ports, and has a whole PTP header.
pub(super) fn is_ptp(datagram: &Datagram) -> bool {
    let message = datagram.payload.head();
    matches!(datagram.destination.port(), EVENT_PORT | GENERAL_PORT)
        && message.len() >= HEADER_BYTES
        && message[1] & 0x0f == VERSION
}

/// What a flow of PTP messages holds.
#[derive(Default)]
pub struct PtpAnalysis {
    /// The number of messages of each type, by the standard's name for it.
    pub messages: BTreeMap<&'static str, u64>,
    /// The domains that the messages were in.
    pub domains: BTreeSet<u8>,
    /// The grandmaster that the last Announce named.
    pub grandmaster: Option<[u8; 8]>,
}

impl PtpAnalysis {
    /// Takes in a message that [`is_ptp`] has accepted.
    pub(super) fn packet(&mut self, message: &[u8]) {
        let message_type = message[0] & 0x0f;
        *self.messages.entry(type_name(message_type)).or_default() += 1;
        self.domains.insert(message[DOMAIN_AT]);

        if message_type == ANNOUNCE
            && let Some(identity) = message.get(GRANDMASTER_AT..).and_then(<[u8]>::first_chunk)
        {
            self.grandmaster = Some(*identity);
        }
    }
}

fn type_name(message_type: u8) -> &'static str {
    match message_type {
        0 => "Sync",
        1 => "Delay_Req",
        2 => "Pdelay_Req",
        3 => "Pdelay_Resp",
        8 => "Follow_Up",
        9 => "Delay_Resp",
        10 => "Pdelay_Resp_Follow_Up",
        ANNOUNCE => "Announce",
        12 => "Signaling",
        13 => "Management",
        _ => "unknown",
    }
}
