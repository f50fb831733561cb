//! What the two ends of a test say to each other over TCP: one line of JSON for each message.
//!
//! ```text
//! near end            far end
//!             <--     Hello
//! Prepare     -->
//!             <--     Ready
//! Begin       -->                 once for each trial
//!             <--     Begun
//! End         -->
//!             <--     Arrived
//! ```
//!
//! The far end may send `Failed` in place of any answer. One whose greeting gives its `cores` also
//! takes `PrepareFlows` in place of `Prepare`. The first release gives none, and ignores them.

use super::ends::End;
use crate::console;
use grainline_net::host::{Machine, clock, ptp_state};
use grainline_proto::measure::Arrivals;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Lock;
use grainline_proto::{Context, Error, Result, fail};
use serde::{Deserialize, Serialize};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, SocketAddrV4, TcpStream};
use std::time::Duration;

/// The version of these messages. Both ends must have the same.
pub const VERSION: u32 = 1;
/// The wait for any answer, beyond the length of a trial. Opening a port can reset a link.
pub const TIMEOUT: TimeSpan = TimeSpan::from_secs(30);
/// The wait for an answer after Ctrl-C.
const TIMEOUT_WHEN_INTERRUPTED: TimeSpan = TimeSpan::from_secs(1);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a read stops to look at the time, and for Ctrl-C.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A read also stops after this many bytes, so that a trickle cannot hold it for long.
const READ_BYTES: u64 = 4096;
const MAX_LINE: u64 = 16 << 20;

/// A message from either end.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// The far end's greeting.
    Hello {
        version: u32,
        clock: Clock,
        /// How many cores it may receive on.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cores: Option<usize>,
    },
    /// Open your ports. With a UDP port, reflect to that at the address that this came from.
    Prepare(Option<u16>),
    /// The same for several flows, whose UDP ports follow the first's at both ends.
    PrepareFlows {
        flows: usize,
        reflect_to: Option<u16>,
    },
    /// The far end's ports are open, and this describes them.
    Ready(End),
    /// Count the packets of this trial.
    Begin {
        trial: u16,
        frame_span: TimeSpan,
        duration: TimeSpan,
    },
    /// The far end is counting.
    Begun,
    /// The trial is over.
    End,
    /// This is what the far end counted.
    Arrived(Box<Arrivals>),
    /// The far end has given up, for this reason.
    Failed(String),
}

/// What one end knows of its clock.
#[derive(Serialize, Deserialize)]
pub struct Clock {
    /// The kernel's boot id.
    boot: String,
    /// The PTP grandmaster that it is locked to, or is.
    grandmaster: Option<String>,
    /// How far it is from that grandmaster.
    offset: TimeSpan,
    /// TAI less UTC, as its kernel has it.
    tai_offset: TimeSpan,
}

impl Clock {
    /// Describes this machine's clock.
    pub fn ours() -> Self {
        let locked = ptp_state(None)
            .ok()
            .filter(|ptp| matches!(ptp.lock, Lock::Locked | Lock::Grandmaster));

        Self {
            boot: Machine::boot(),
            grandmaster: locked.and_then(|ptp| ptp.grandmaster()),
            offset: locked.map_or(TimeSpan::ZERO, |ptp| ptp.offset),
            tai_offset: clock::tai_offset(),
        }
    }

    /// Returns whether both are one kernel's.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.boot == other.boot && !self.boot.is_empty()
    }

    /// Says why its times can be compared with the other's, if they can.
    pub fn agreement_with(&self, other: &Self) -> Option<String> {
        if self.is_same_as(other) {
            return Some("both ends share one kernel's clock".to_owned());
        }

        if self.grandmaster != other.grandmaster || self.tai_offset != other.tai_offset {
            return None;
        }
        Some(format!(
            "both ends are locked to the PTP grandmaster {}, with offsets of {} and {} ns",
            self.grandmaster.as_ref()?,
            self.offset.as_nanos(),
            other.offset.as_nanos()
        ))
    }
}

/// The connection between the two ends.
pub struct Connection {
    stream: BufReader<TcpStream>,
    /// Our address on it.
    pub own: SocketAddrV4,
    /// The other end's address.
    pub peer: SocketAddrV4,
}

impl Connection {
    /// Sets up a stream that has just been connected or accepted.
    pub fn new(stream: TcpStream) -> Result<Self> {
        let doing = "cannot use the connection";
        configure(&stream).or_failed(doing)?;

        let own = stream.local_addr().or_failed(doing)?;
        let peer = stream.peer_addr().or_failed(doing)?;
        let (SocketAddr::V4(own), SocketAddr::V4(peer)) = (own, peer) else {
            fail!("the connection is not IPv4")
        };

        Ok(Self {
            stream: BufReader::new(stream),
            own,
            peer,
        })
    }

    /// Returns the error for a message that cannot be read, or that comes out of turn.
    pub fn protocol_error(&self) -> Error {
        Error::failed(format!(
            "{} does not speak version {VERSION} of the bench protocol; run the same Grainline at \
             both ends",
            self.peer
        ))
    }

    /// Sends one message.
    pub fn write(&mut self, message: &Message) -> Result<()> {
        let line = serde_json::to_string(message).or_failed("cannot word a message")? + "\n";
        self.stream
            .get_mut()
            .write_all(line.as_bytes())
            .or_failed(format_args!("{} has gone", self.peer))
    }

    /// Waits for one message. [`Message::Failed`] comes back as an error.
    pub fn read(&mut self, timeout: TimeSpan) -> Result<Message> {
        match serde_json::from_slice(&self.read_line(timeout)?) {
            Ok(Message::Failed(cause)) => fail!("at the far end: {cause}"),
            Ok(message) => Ok(message),
            Err(_) => Err(self.protocol_error()),
        }
    }

    /// Sends one message, and waits for the answer.
    pub fn ask(&mut self, message: &Message) -> Result<Message> {
        self.write(message)?;
        self.read(TIMEOUT)
    }

    fn read_line(&mut self, timeout: TimeSpan) -> Result<Vec<u8>> {
        let start = clock::steady();
        let mut line = Vec::new();

        while line.last() != Some(&b'\n') {
            // A line that is too long leaves no room, and so reads as the end of the stream.
            let room = READ_BYTES.min(MAX_LINE - line.len() as u64);
            match (&mut self.stream).take(room).read_until(b'\n', &mut line) {
                Ok(0) => fail!("{} has gone", self.peer),
                Ok(_) => {}
                Err(error) if is_timeout(&error) => {}
                Err(error) => fail!("{} has gone: {error}", self.peer),
            }

            let allowed = if console::interrupted() {
                TIMEOUT_WHEN_INTERRUPTED
            } else {
                timeout
            };
            if clock::steady() - start > allowed {
                fail!("{} has stopped answering", self.peer);
            }
        }
        Ok(line)
    }
}

fn configure(stream: &TcpStream) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(POLL_INTERVAL))?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_of_version_1_are_read_and_written_unchanged() {
        for line in [
            concat!(
                r#"{"hello":{"version":1,"clock":{"boot":"b","grandmaster":null,"#,
                r#""offset":-5,"tai_offset":37000000000}}}"#
            ),
            r#"{"prepare":5004}"#,
            r#"{"begin":{"trial":7,"frame_span":16000000,"duration":500000000}}"#,
            r#""begun""#,
            r#""end""#,
        ] {
            let message: Message = serde_json::from_str(line).unwrap();
            assert_eq!(serde_json::to_string(&message).unwrap(), line);
        }
    }
}
