//! The near end's handle on a far end that runs on another machine.

use super::ends::End;
use super::protocol::{Clock, Connection, Message, TIMEOUT, VERSION};
use super::spread;
use grainline_proto::measure::Arrivals;
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result};
use std::net::{SocketAddrV4, TcpStream};
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A machine on which `grainline bench --serve` is running.
pub struct FarEnd {
    connection: Connection,
    /// Why its clock agrees with ours, if it does.
    pub clock_agreement: Option<String>,
    /// Whether it has the same cores as we do.
    pub is_on_this_machine: bool,
    /// How many cores it may receive on. `None` if it knows of only one flow.
    cores: Option<usize>,
}

impl FarEnd {
    /// Connects, and reads the far end's greeting.
    pub fn connect(address: SocketAddrV4) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&address.into(), CONNECT_TIMEOUT);
        let mut connection = Connection::new(stream.or_failed(format_args!(
            "run `grainline bench --serve {address}` at the far end, which does not answer"
        ))?)?;

        match connection.read(TIMEOUT)? {
            Message::Hello {
                version: VERSION,
                clock,
                cores,
            } => {
                let ours = Clock::ours();
                Ok(Self {
                    connection,
                    clock_agreement: ours.agreement_with(&clock),
                    is_on_this_machine: ours.is_same_as(&clock),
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
        match self.cores {
            None => 1,
            // It takes a core for each flow, and the two lists may well be the same.
            Some(_) if self.is_on_this_machine => spread::flows_for(sending_cores, 1),
            Some(cores) => spread::flows_for(sending_cores, cores.max(1)),
        }
    }

    /// Has it open its ports, and reflect every packet to a UDP port of ours if one is given.
    pub fn prepare(&mut self, flows: usize, reflect_to: Option<u16>) -> Result<End> {
        let request = match flows {
            1 => Message::Prepare(reflect_to),
            _ => Message::PrepareFlows { flows, reflect_to },
        };
        match self.connection.ask(&request)? {
            Message::Ready(end) => Ok(end),
            _ => Err(self.connection.protocol_error()),
        }
    }

    /// Has it start to count the packets of a trial.
    pub fn begin(&mut self, trial: u16, frame_span: TimeSpan, duration: TimeSpan) -> Result<()> {
        let request = Message::Begin {
            trial,
            frame_span,
            duration,
        };
        match self.connection.ask(&request)? {
            Message::Begun => Ok(()),
            _ => Err(self.connection.protocol_error()),
        }
    }

    /// Ends the trial, and returns what arrived there.
    pub fn end(&mut self) -> Result<Arrivals> {
        match self.connection.ask(&Message::End)? {
            Message::Arrived(arrivals) => Ok(*arrivals),
            _ => Err(self.connection.protocol_error()),
        }
    }
}
