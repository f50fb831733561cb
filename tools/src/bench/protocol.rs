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
//! The far end may send `Failed` in place of any answer. Those are the messages of the first
//! release. A far end whose greeting says `takes_orders` also understands these, which the near end
//! then uses:
//!
//! ```text
//! Open        -->
//!             <--     Ready       twice if it is to send too: its receiver, and then its sender
//! Start       -->                 once for each trial
//!             <--     Begun
//! Poll        -->                 any number of times
//!             <--     Progress
//! End         -->
//!             <--     Sent        only if it sends too
//!             <--     Arrived
//! ```

use super::ends::End;
use super::order::Order;
use crate::console;
use grainline_net::host::{Machine, clock, ptp_state};
use grainline_net::runtime::Offered;
use grainline_proto::measure::{Arrivals, Entry};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Lock;
use grainline_proto::{Context, Error, Result, fail};
use serde::{Deserialize, Serialize};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpStream};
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
        /// Whether it understands `Open`, `Start` and `Poll`.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        takes_orders: bool,
    },
    /// Open your ports. With a UDP port, reflect to that at the address that this came from.
    Prepare(Option<u16>),
    /// Open your ports in this way.
    Open(Opening),
    /// The far end's ports are open, and this describes them.
    Ready(End),
    /// Count the packets of this trial.
    Begin {
        trial: u16,
        frame_span: TimeSpan,
        duration: TimeSpan,
    },
    /// Count and check the packets of this trial, and send the same if you have a sender.
    Start { trial: u16, order: Order },
    /// The far end is counting.
    Begun,
    /// Say how the trial is going.
    Poll,
    /// This is how it is going.
    Progress(FarProgress),
    /// This is what the far end's sender did.
    Sent(Box<Offered>),
    /// The trial is over.
    End,
    /// This is what the far end counted.
    Arrived(Box<Arrivals>),
    /// The far end has given up, for this reason.
    Failed(String),
}

/// The ports that a far end is to open.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Opening {
    /// How many flows there are.
    pub flows: usize,
    /// The multicast group that they come to, in place of the far end's own address.
    pub group: Option<Ipv4Addr>,
    /// What goes back to the near end.
    pub back: Back,
}

/// What a far end sends, to the address that the connection came from and to this UDP port.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Back {
    /// It only counts.
    Nothing,
    /// Each packet that arrives.
    Reflection(u16),
    /// Traffic of its own.
    Traffic(u16),
}

/// A trial so far, at the far end.
#[derive(Default, Serialize, Deserialize)]
pub struct FarProgress {
    /// The packets that have arrived.
    pub arrived: u64,
    /// The journal's entries since the last poll.
    pub journal: Vec<Entry>,
    /// Whether its sender is still at work.
    pub is_sending: bool,
    /// The packets that its sender sent, once that has ended.
    pub sent: u64,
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
    /// Whether a message of the other end has been understood.
    has_spoken: bool,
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
            has_spoken: false,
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

    /// Returns the error for an end from which nothing comes.
    fn silent(&self) -> Error {
        let peer = self.peer;
        Error::failed(if console::interrupted() {
            format!("it was interrupted while waiting for {peer}")
        } else if self.has_spoken {
            format!(
                "{peer} has stopped answering; the control connection crosses the link under \
                 test, so that link has failed in one direction or both, or that machine has hung"
            )
        } else {
            format!(
                "{peer} took the connection and says nothing; it may be busy with another test, \
                 or the link may drop what it sends"
            )
        })
    }

    /// Returns the error for a connection that the kernel has given up on.
    fn broken(&self, error: &io::Error) -> Error {
        match error.kind() {
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Error::failed(format!(
                "{} has gone: the control connection was reset",
                self.peer
            )),
            _ => Error::failed(format!("{} ({error})", self.silent())),
        }
    }

    /// Sends one message.
    pub fn write(&mut self, message: &Message) -> Result<()> {
        let line = serde_json::to_string(message).or_failed("cannot word a message")? + "\n";
        self.stream
            .get_mut()
            .write_all(line.as_bytes())
            .map_err(|error| self.broken(&error))
    }

    /// Waits for one message. [`Message::Failed`] comes back as an error.
    pub fn read(&mut self, timeout: TimeSpan) -> Result<Message> {
        match serde_json::from_slice(&self.read_line(timeout)?) {
            Ok(Message::Failed(cause)) => fail!("at the far end: {cause}"),
            Ok(message) => {
                self.has_spoken = true;
                Ok(message)
            }
            Err(_) if self.has_spoken => fail!(
                "a message from {} was damaged on the way; the control connection crosses the \
                 link under test, so that link corrupts data",
                self.peer
            ),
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
                Ok(0) => fail!("{} has gone: it closed the control connection", self.peer),
                Ok(_) => {}
                Err(error) if is_timeout(&error) => {}
                Err(error) => return Err(self.broken(&error)),
            }

            let allowed = if console::interrupted() {
                TIMEOUT_WHEN_INTERRUPTED
            } else {
                timeout
            };
            if clock::steady() - start > allowed {
                return Err(self.silent());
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
    // `TimedOut` is not this, but TCP giving up.
    error.kind() == ErrorKind::WouldBlock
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
