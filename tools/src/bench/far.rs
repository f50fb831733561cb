//! The near end's handle on a far end that runs on another machine.

use super::ends::End;
use super::order::Order;
use super::protocol::{Back, Clock, Connection, FarProgress, Message, Opening, TIMEOUT, VERSION};
use super::spread;
use grainline_net::host::clock;
use grainline_net::runtime::Offered;
use grainline_proto::measure::{Arrivals, TrialPlan};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Error, Result};
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::{SocketAddrV4, TcpStream};
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Segments of this size cross any IPv4 path, even one that drops large packets and says nothing.
const SEGMENT_BYTES: u32 = 536;

/// A machine on which `grainline bench --serve` is running.
pub struct FarEnd {
    connection: Connection,
    /// Why its clock agrees with ours, if it does.
    pub clock_agreement: Option<String>,
    /// Whether it has the same cores as we do.
    pub is_on_this_machine: bool,
    /// Whether it is newer than the first release, which only counts and reflects.
    pub takes_orders: bool,
    /// How long a message took to go there and back, on the idle link.
    pub round_trip_time: TimeSpan,
    /// How many cores it may receive on. `None` if it knows of only one flow.
    cores: Option<usize>,
}

fn dial(address: SocketAddrV4) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_tcp_mss(SEGMENT_BYTES)?;
    socket.connect_timeout(&address.into(), CONNECT_TIMEOUT)?;
    Ok(socket.into())
}

/// Says why a connection could not be made. Only a refusal shows that the path works.
fn explain(error: &io::Error, address: SocketAddrV4) -> Error {
    let ip = address.ip();
    Error::failed(match error.kind() {
        ErrorKind::ConnectionRefused => format!(
            "{ip} refused the connection; run `grainline bench --serve {address}` at the far end"
        ),
        ErrorKind::TimedOut => format!(
            "nothing came back from {address}: the link is down in one direction or both, or a \
             firewall drops TCP to that port"
        ),
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => format!(
            "{ip} cannot be reached ({error}): the link is down in one direction or both, or there \
             is no route or no such machine"
        ),
        _ => format!("cannot connect to {address}: {error}"),
    })
}

impl FarEnd {
    /// Connects, and reads the far end's greeting.
    pub fn connect(address: SocketAddrV4) -> Result<Self> {
        let start = clock::steady();
        let stream = dial(address).map_err(|error| explain(&error, address))?;
        let round_trip_time = clock::steady() - start;
        let mut connection = Connection::new(stream)?;

        match connection.read(TIMEOUT)? {
            Message::Hello {
                version: VERSION,
                clock,
                cores,
                takes_orders,
            } => {
                let ours = Clock::ours();
                Ok(Self {
                    connection,
                    clock_agreement: ours.agreement_with(&clock),
                    is_on_this_machine: ours.is_same_as(&clock),
                    takes_orders,
                    round_trip_time,
                    cores,
                })
            }
            _ => Err(connection.protocol_error()),
        }
    }

    /// Returns an address of ours for reflected packets to come back to.
    ///
    /// It is that of the connection, since UDP is unlikely to be using the port that TCP was given.
    pub fn return_address(&self) -> SocketAddrV4 {
        self.connection.own
    }

    /// Returns how many flows to send it from so many cores.
    pub fn flows_for(&self, sending_cores: usize) -> usize {
        match self.cores.filter(|_| self.takes_orders) {
            None => 1,
            // It takes a core for each flow, and the two lists may well be the same.
            Some(_) if self.is_on_this_machine => spread::flows_for(sending_cores, 1),
            Some(cores) => spread::flows_for(sending_cores, cores.max(1)),
        }
    }

    /// Has it open its ports, and returns its receiver.
    pub fn open(&mut self, opening: Opening) -> Result<End> {
        let request = match opening.back {
            _ if self.takes_orders => Message::Open(opening),
            Back::Reflection(port) => Message::Prepare(Some(port)),
            Back::Nothing | Back::Traffic(_) => Message::Prepare(None),
        };
        self.connection.write(&request)?;
        self.read_end()
    }

    /// Reads the description of a port. That of its sender follows that of its receiver.
    pub fn read_end(&mut self) -> Result<End> {
        match self.connection.read(TIMEOUT)? {
            Message::Ready(end) => Ok(end),
            _ => Err(self.connection.protocol_error()),
        }
    }

    /// Has it start to count the packets of a trial.
    pub fn begin(&mut self, order: &Order, plan: &TrialPlan) -> Result<()> {
        let request = if self.takes_orders {
            Message::Start {
                trial: plan.number,
                order: order.clone(),
            }
        } else {
            Message::Begin {
                trial: plan.number,
                frame_span: plan.frame_span,
                duration: plan.duration + plan.grace,
            }
        };
        match self.connection.ask(&request)? {
            Message::Begun => Ok(()),
            _ => Err(self.connection.protocol_error()),
        }
    }

    /// Asks how the trial is going. An outage is waited out for the time that is `left` of it.
    pub fn poll(&mut self, left: TimeSpan) -> Result<FarProgress> {
        self.connection.write(&Message::Poll)?;
        match self.connection.read(left + TIMEOUT)? {
            Message::Progress(progress) => Ok(progress),
            _ => Err(self.connection.protocol_error()),
        }
    }

    /// Ends the trial. Returns what arrived there, and what it sent if it has a sender.
    pub fn end(&mut self) -> Result<FarOutcome> {
        let mut answer = self.connection.ask(&Message::End)?;
        let mut offered = None;
        if let Message::Sent(sent) = answer {
            offered = Some(*sent);
            answer = self.connection.read(TIMEOUT)?;
        }

        match answer {
            Message::Arrived(arrivals) => Ok(FarOutcome {
                arrivals: *arrivals,
                offered,
            }),
            _ => Err(self.connection.protocol_error()),
        }
    }
}

/// What a far end did in one trial.
pub struct FarOutcome {
    /// What arrived there.
    pub arrivals: Arrivals,
    /// What it sent, if it has a sender.
    pub offered: Option<Offered>,
}
