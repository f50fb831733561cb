//! The far end on another machine: lines of JSON over TCP say when to count and whether to reflect.

use super::rig::{End, open_receiver, open_sender};
use crate::args::NetworkOptions;
use crate::console;
use grainline_net::host::{Machine, clock, ptp_state};
use grainline_proto::measure::Arrivals;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Lock;
use grainline_proto::{Context, Error, Result, fail, refuse};
use serde::{Deserialize, Serialize};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, SocketAddrV4, TcpListener, TcpStream};
use std::time::Duration;

const VERSION: u32 = 1;
const MAX_LINE: u64 = 16 << 20;
/// For any answer, beyond the length of a trial. Opening a port can reset a link.
const PATIENCE: TimeSpan = TimeSpan::from_secs(30);
const LONGEST_TRIAL: TimeSpan = TimeSpan::from_secs(86_400);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Message {
    Hello {
        version: u32,
        clock: Clock,
    },
    /// With the port to reflect to, at the address that the request came from.
    Prepare(Option<u16>),
    Ready(End),
    Begin {
        trial: u16,
        frame_span: TimeSpan,
        duration: TimeSpan,
    },
    Begun,
    End,
    Arrived(Box<Arrivals>),
    Failed(String),
}

#[derive(Serialize, Deserialize)]
struct Clock {
    boot: String,
    /// The one that it is locked to, or is.
    grandmaster: Option<String>,
    offset: TimeSpan,
    tai_offset: TimeSpan,
}

impl Clock {
    fn ours() -> Self {
        let ptp = ptp_state(None)
            .ok()
            .filter(|ptp| matches!(ptp.lock, Lock::Locked | Lock::Grandmaster));
        let (grandmaster, offset) = (
            ptp.and_then(|ptp| ptp.grandmaster()),
            ptp.map_or(TimeSpan::ZERO, |ptp| ptp.offset),
        );
        Self {
            boot: Machine::boot(),
            grandmaster,
            offset,
            tai_offset: clock::tai_offset(),
        }
    }

    /// Why its times can be compared with the other's, if they can.
    fn shared_with(&self, other: &Self) -> Option<String> {
        if self.boot == other.boot && !self.boot.is_empty() {
            return Some("both ends share one kernel's clock".to_owned());
        }
        let name = self.grandmaster.as_ref().filter(|_| {
            (&self.grandmaster, self.tai_offset) == (&other.grandmaster, other.tai_offset)
        })?;
        Some(format!(
            "both ends are locked to the PTP grandmaster {name}, with offsets of {} and {} ns",
            self.offset.as_nanos(),
            other.offset.as_nanos()
        ))
    }
}

pub struct Remote {
    stream: BufReader<TcpStream>,
    ends: [SocketAddrV4; 2],
}

impl Remote {
    fn of(stream: TcpStream) -> Result<Self> {
        let set_up = || {
            stream
                .set_nonblocking(false)
                .and_then(|()| stream.set_nodelay(true))?;
            stream
                .set_read_timeout(Some(Duration::from_millis(100)))
                .and_then(|()| stream.set_write_timeout(Some(Duration::from_secs(10))))?;
            stream
                .local_addr()
                .and_then(|own| Ok([own, stream.peer_addr()?]))
        };
        let [SocketAddr::V4(own), SocketAddr::V4(other)] =
            set_up().or_failed("cannot use the connection")?
        else {
            fail!("the connection is not IPv4")
        };
        Ok(Self {
            stream: BufReader::new(stream),
            ends: [own, other],
        })
    }

    /// Also returns why the two clocks agree, if they do.
    pub fn connect(address: SocketAddrV4) -> Result<(Self, Option<String>)> {
        let stream = TcpStream::connect_timeout(&address.into(), Duration::from_secs(5));
        let mut remote = Self::of(stream.or_failed(format_args!(
            "run `grainline bench --serve {address}` at the far end, which does not answer"
        ))?)?;
        match remote.read(PATIENCE)? {
            Message::Hello {
                version: VERSION,
                clock,
            } => Ok((remote, Clock::ours().shared_with(&clock))),
            _ => Err(remote.confusion()),
        }
    }

    /// For packets to come back to. UDP is unlikely to be using the number that TCP was given.
    pub fn own_address(&self) -> SocketAddrV4 {
        self.ends[0]
    }

    fn confusion(&self) -> Error {
        Error::failed(format!(
            "{} does not speak version {VERSION} of the bench protocol; run the same Grainline at both ends",
            self.ends[1]
        ))
    }

    fn write(&mut self, message: &Message) -> Result<()> {
        let line = serde_json::to_string(message).or_failed("cannot word a message")? + "\n";
        self.stream
            .get_mut()
            .write_all(line.as_bytes())
            .or_failed(format_args!("{} has gone", self.ends[1]))
    }

    fn read(&mut self, patience: TimeSpan) -> Result<Message> {
        let (mut line, start) = (Vec::new(), clock::steady());
        while line.last() != Some(&b'\n') {
            match (&mut self.stream)
                .take((MAX_LINE - line.len() as u64).min(4096))
                .read_until(b'\n', &mut line)
            {
                Ok(0) => fail!("{} has gone", self.ends[1]),
                Err(error)
                    if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) =>
                {
                    fail!("{} has gone: {error}", self.ends[1])
                }
                _ if clock::steady() - start
                    > if console::interrupted() {
                        TimeSpan::from_secs(1)
                    } else {
                        patience
                    } =>
                {
                    fail!("{} has stopped answering", self.ends[1])
                }
                _ => {}
            }
        }
        match serde_json::from_slice(&line) {
            Ok(Message::Failed(cause)) => fail!("at the far end: {cause}"),
            read => read.map_err(|_| self.confusion()),
        }
    }

    fn ask(&mut self, message: &Message) -> Result<Message> {
        self.write(message).and_then(|()| self.read(PATIENCE))
    }

    pub fn prepare(&mut self, reflect_to: Option<u16>) -> Result<End> {
        if let Message::Ready(end) = self.ask(&Message::Prepare(reflect_to))? {
            Ok(end)
        } else {
            Err(self.confusion())
        }
    }

    pub fn begin(&mut self, trial: u16, frame_span: TimeSpan, duration: TimeSpan) -> Result<()> {
        if let Message::Begun = self.ask(&Message::Begin {
            trial,
            frame_span,
            duration,
        })? {
            Ok(())
        } else {
            Err(self.confusion())
        }
    }

    pub fn end(&mut self) -> Result<Arrivals> {
        if let Message::Arrived(arrivals) = self.ask(&Message::End)? {
            Ok(*arrivals)
        } else {
            Err(self.confusion())
        }
    }

    /// Serves one near end until it goes.
    fn attend(&mut self, address: SocketAddrV4, options: &NetworkOptions) -> Result<()> {
        let Message::Prepare(reflect_to) = self.ask(&Message::Hello {
            version: VERSION,
            clock: Clock::ours(),
        })?
        else {
            return Err(self.confusion());
        };
        let network = options.network();
        let (mut receiver, end) = open_receiver(address, &network, options)?;
        let back = reflect_to.map(|port| SocketAddrV4::new(*self.ends[1].ip(), port));
        let mut reflector = back
            .map(|back| open_sender(back, &network, options))
            .transpose()?
            .map(|opened| opened.0);
        self.write(&Message::Ready(end))?;
        while let Ok(Message::Begin {
            trial,
            frame_span,
            duration,
        }) = self.read(PATIENCE)
        {
            let wait = || {
                self.write(&Message::Begun).and_then(|()| {
                    self.read(duration.clamp(TimeSpan::ZERO, LONGEST_TRIAL) + PATIENCE)
                })
            };
            let (ended, arrivals) = receiver.during(trial, frame_span, reflector.as_mut(), wait)?;
            ended.and_then(|_| self.write(&Message::Arrived(Box::new(arrivals))))?;
        }
        Ok(())
    }
}

pub fn serve(address: SocketAddrV4, options: &NetworkOptions) -> Result<()> {
    if address.ip().is_multicast() || address.ip().is_unspecified() {
        refuse!(
            "--serve needs the address of the port under test, not {}",
            address.ip()
        );
    }
    let listener =
        TcpListener::bind(address).or_input(format_args!("cannot listen on {address}"))?;
    listener
        .set_nonblocking(true)
        .or_failed("cannot set the socket up")?;
    log::info!("listening on {address}; at the near end, run `grainline bench --to {address}`");
    while !console::interrupted() {
        let Some(mut remote) = listener
            .accept()
            .ok()
            .and_then(|(stream, _)| Remote::of(stream).ok())
        else {
            clock::sleep(TimeSpan::from_millis(20));
            continue;
        };
        log::info!("{} is testing", remote.ends[1].ip());
        if let Err(error) = remote.attend(address, options) {
            log::warn!("{error}");
            // It may be what has failed.
            _ = remote.write(&Message::Failed(error.to_string()));
        }
    }
    Ok(())
}
