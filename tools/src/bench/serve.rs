//! `grainline bench --serve`: the far end, which counts or reflects what a near end sends.

use super::ends::{add_reflectors, interface_of, open_receiver, open_sender};
use super::protocol::{Back, Clock, Connection, FarProgress, Message, Opening, TIMEOUT, VERSION};
use super::spread::{self, Allowance, Direction};
use super::trial::Sending;
use crate::args::NetworkOptions;
use crate::console;
use grainline_net::host::{Role, clock};
use grainline_net::port::Network;
use grainline_net::runtime::{Offered, Progress, TrialReceiver, TrialSender};
use grainline_proto::measure::{Cadence, STAMP_BYTES, Traffic, TrialPlan};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result, refuse};
use std::net::{SocketAddrV4, TcpListener};

/// How often it looks for a new connection, and for Ctrl-C.
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(20);
/// A near end that says nothing during a trial is waited for only this long, however long that is.
const LONGEST_SILENCE: TimeSpan = TimeSpan::from_secs(86_400);

/// Serves one near end after another, until Ctrl-C.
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
        let Some(mut connection) = accept(&listener) else {
            clock::sleep(POLL_INTERVAL);
            continue;
        };

        log::info!("{} is testing", connection.peer.ip());
        if let Err(error) = serve_near_end(&mut connection, address, options) {
            log::warn!("{error}");
            // The connection may be what has failed.
            _ = connection.write(&Message::Failed(error.to_string()));
        }
    }
    Ok(())
}

fn accept(listener: &TcpListener) -> Option<Connection> {
    let (stream, _) = listener.accept().ok()?;
    Connection::new(stream).ok()
}

/// The far end's open ports.
struct Ports {
    receiver: TrialReceiver,
    sender: Option<TrialSender>,
    flows: usize,
    /// The most UDP payload that they take.
    largest: usize,
}

/// Opens the ports that a near end asks for, and takes part in its trials until it goes.
fn serve_near_end(
    connection: &mut Connection,
    address: SocketAddrV4,
    options: &NetworkOptions,
) -> Result<()> {
    let allowance = Allowance::of(options, false);
    let hello = Message::Hello {
        version: VERSION,
        clock: Clock::ours(),
        // A list that cannot be used is reported below, where the near end can hear of it.
        cores: Some(allowance.count(Role::Receive).unwrap_or(1)),
        takes_orders: true,
    };
    let opening = match connection.ask(&hello)? {
        Message::Prepare(reflect_to) => Opening {
            flows: 1,
            group: None,
            back: reflect_to.map_or(Back::Nothing, Back::Reflection),
        },
        Message::Open(opening) => opening,
        _ => return Err(connection.protocol_error()),
    };
    let mut ports = Ports::open(opening, address, allowance, connection)?;

    loop {
        let plan = match connection.read(TIMEOUT) {
            Ok(Message::Start { trial, order }) => order.plan(trial, ports.flows, ports.largest)?,
            Ok(Message::Begin {
                trial,
                frame_span,
                duration,
            }) => plan_of_first_release(trial, frame_span, duration),
            _ => return Ok(()),
        };
        ports.run(&plan, connection)?;
    }
}

/// The first release does not say what it will send, and its payloads cannot be checked.
fn plan_of_first_release(trial: u16, frame_span: TimeSpan, duration: TimeSpan) -> TrialPlan {
    let unknown = Traffic {
        bytes: STAMP_BYTES,
        cadence: Cadence::Burst(0),
    };
    TrialPlan {
        frame_span,
        is_checked: false,
        ..TrialPlan::new(
            trial,
            unknown,
            duration.clamp(TimeSpan::ZERO, LONGEST_SILENCE),
        )
    }
}

impl Ports {
    /// Opens them, and describes each to the near end.
    fn open(
        Opening { flows, group, back }: Opening,
        address: SocketAddrV4,
        mut allowance: Allowance,
        connection: &mut Connection,
    ) -> Result<Self> {
        let mut network = allowance.options.spec().network();
        if matches!(back, Back::Traffic(_)) {
            network.duplex = true;
            allowance.is_halved = true;
        }
        let mut first = address;
        if let Some(group) = group {
            if !group.is_multicast() {
                refuse!("{group} is not a multicast group");
            }
            first.set_ip(group);
            network = Network {
                interfaces: vec![interface_of(*address.ip())?],
                ..network
            };
        }

        let mut receiver = open_receiver(&spread::addresses(first, flows)?, &network, allowance)?;
        let near_end =
            |port| spread::addresses(SocketAddrV4::new(*connection.peer.ip(), port), flows);
        let mut sender = None;
        match back {
            Back::Nothing => {}
            Back::Reflection(port) => {
                add_reflectors(&mut receiver.port, &near_end(port)?, &network)?
            }
            Back::Traffic(port) => {
                let allowance = allowance.toward(Direction::Return);
                sender = Some(open_sender(&near_end(port)?, &network, allowance)?);
            }
        }

        let mut largest = receiver.end.largest;
        connection.write(&Message::Ready(receiver.end))?;
        if let Some(sender) = &sender {
            largest = largest.min(sender.end.largest);
            connection.write(&Message::Ready(sender.end.clone()))?;
        }
        Ok(Self {
            receiver: receiver.port,
            sender: sender.map(|sender| sender.port),
            flows,
            largest,
        })
    }

    /// Takes part in one trial, and reports it.
    fn run(&mut self, plan: &TrialPlan, connection: &mut Connection) -> Result<()> {
        let sender = self.sender.as_mut();
        let work = |progress: &Progress| answer_polls(connection, plan, sender, progress);
        let (offered, arrivals) = self.receiver.during(plan, work)?;

        if let Some(offered) = offered? {
            connection.write(&Message::Sent(Box::new(offered)))?;
        }
        connection.write(&Message::Arrived(Box::new(arrivals)))
    }
}

/// Runs any sender, and answers the near end until that ends the trial.
fn answer_polls(
    connection: &mut Connection,
    plan: &TrialPlan,
    sender: Option<&mut TrialSender>,
    progress: &Progress,
) -> Result<Option<Offered>> {
    let patience = (plan.duration + plan.grace).min(LONGEST_SILENCE) + TIMEOUT;
    connection.write(&Message::Begun)?;

    std::thread::scope(|scope| {
        let mut sending = Sending::start(scope, sender, plan);
        loop {
            match connection.read(patience)? {
                Message::Poll => {}
                Message::End => return sending.finish(),
                _ => return Err(connection.protocol_error()),
            }
            let is_sending = sending.is_running()?;
            connection.write(&Message::Progress(FarProgress {
                arrived: progress.arrived(),
                journal: progress.collect(),
                is_sending,
                sent: sending.packets(),
            }))?;
        }
    })
}
