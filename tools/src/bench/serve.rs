//! `grainline bench --serve`: the far end, which counts or reflects what a near end sends.

use super::ends::{add_reflectors, open_receiver};
use super::protocol::{Clock, Connection, Message, TIMEOUT, VERSION};
use super::spread::{self, Allowance};
use crate::args::NetworkOptions;
use crate::console;
use grainline_net::host::{Role, clock};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result, refuse};
use std::net::{SocketAddrV4, TcpListener};

/// How often it looks for a new connection, and for Ctrl-C.
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(20);
/// A trial that claims to be longer is waited for only this long.
const LONGEST_TRIAL: TimeSpan = TimeSpan::from_secs(86_400);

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

/// Opens the ports that a near end asks for, and takes part in its trials until it goes.
fn serve_near_end(
    connection: &mut Connection,
    address: SocketAddrV4,
    options: &NetworkOptions,
) -> Result<()> {
    let allowance = Allowance {
        options,
        is_halved: false,
    };
    let hello = Message::Hello {
        version: VERSION,
        clock: Clock::ours(),
        // A list that cannot be used is reported below, where the near end can hear of it.
        cores: Some(allowance.count(Role::Receive).unwrap_or(1)),
    };
    let (flows, reflect_to) = match connection.ask(&hello)? {
        Message::Prepare(reflect_to) => (1, reflect_to),
        Message::PrepareFlows { flows, reflect_to } => (flows, reflect_to),
        _ => return Err(connection.protocol_error()),
    };

    let network = options.spec().network();
    let mut receiver = open_receiver(&spread::addresses(address, flows)?, &network, allowance)?;
    if let Some(port) = reflect_to {
        let back = SocketAddrV4::new(*connection.peer.ip(), port);
        add_reflectors(
            &mut receiver.port,
            &spread::addresses(back, flows)?,
            &network,
        )?;
    }
    connection.write(&Message::Ready(receiver.end))?;

    while let Ok(Message::Begin {
        trial,
        frame_span,
        duration,
    }) = connection.read(TIMEOUT)
    {
        let wait_for_end = || {
            connection.write(&Message::Begun)?;
            connection.read(duration.clamp(TimeSpan::ZERO, LONGEST_TRIAL) + TIMEOUT)
        };
        let port = &mut receiver.port;
        let (ended, arrivals) = port.during(trial, frame_span, wait_for_end)?;
        ended?;

        connection.write(&Message::Arrived(Box::new(arrivals)))?;
    }
    Ok(())
}
