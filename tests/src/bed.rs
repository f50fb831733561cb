//! A path of known behaviour between the two ends of a lab: a bridge, its queue and its faults.

use crate::lab::{Lab, Side};
use crate::process::Running;
use crate::wait::eventually;
use grainline_net::host::Namespace;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

/// Where the far end listens.
const FAR_END: &str = "192.0.2.2:5004";
/// A relay listens at a free port of the same address.
const ANY_PORT: &str = "192.0.2.2:0";
/// A relay that hears nothing for this long ends.
const RELAY_IDLE: Duration = Duration::from_secs(20);

/// A lab whose veth pair runs through a bridge, with `grainline bench --serve` at the far end.
pub struct Bed {
    _server: Running,
    middle: Namespace,
    /// The lab, whose two sides keep their addresses.
    pub lab: Lab,
}

impl Bed {
    /// Makes the bed, whose bridge has the port `out` toward the far end. It needs root.
    pub fn new() -> Option<Self> {
        let lab = Lab::veth(1500)?;
        let middle = Namespace::new().expect("a namespace");

        // `ip` finds another namespace by a process that is in it.
        let anchor = middle
            .run(|| Ok(lab.start("exec sleep 100")))
            .expect("the namespace");
        let pid = anchor.pid();
        lab.run_at(
            Side::Receiver,
            &format!(
                "ip link set veth1 netns {pid}; ip link add far type veth peer name out netns {pid}
                 ip addr add 192.0.2.2/24 dev far; ip link set far up"
            ),
        );

        let bed = Self {
            _server: lab.listen(&format!(
                "exec grainline bench --serve {FAR_END} --backend udp"
            )),
            middle,
            lab,
        };
        bed.at_bridge(
            "ip link add br0 type bridge mcast_snooping 0; ip link set br0 up
             for port in veth1 out; do ip link set $port master br0 up; done",
        );
        eventually("the bridge", || {
            bed.at_bridge("bridge link").matches("forwarding").count() == 2
        });
        Some(bed)
    }

    /// Runs a command where the bridge is, and returns its output.
    pub fn at_bridge(&self, script: &str) -> String {
        let running = self.middle.run(|| Ok(self.lab.start(script)));
        running.expect("the namespace").succeed().stdout
    }

    /// Has one end apply an nftables rule to what arrives there, in place of any earlier one.
    pub fn filter(&self, side: Side, rule: &str) {
        let chain = "add table t; add chain t c { type filter hook input priority 0; }";
        self.lab.run_at(
            side,
            &format!("nft 'flush ruleset; {chain}; add rule t c {rule}'"),
        );
    }

    /// Starts `grainline bench` at the near end, with JSON.
    pub fn bench(&self, options: &str) -> Running {
        self.bench_to(FAR_END, options)
    }

    /// The same through a relay that holds each test packet for the `delay` of its number.
    pub fn bench_with_delay(
        &self,
        delay: impl Fn(usize) -> Duration + Send + 'static,
        options: &str,
    ) -> Running {
        let relay = || Ok(start_relay(delay));
        let started = self.lab.namespace(Side::Receiver).run(relay);
        let address = started.expect("the namespace").expect("a relay");
        self.bench_to(&address.to_string(), options)
    }

    fn bench_to(&self, address: &str, options: &str) -> Running {
        let command = format!("exec grainline bench --to {address} --backend udp --json {options}");
        self.lab.start_at(Side::Sender, &command)
    }
}

/// Relays one control connection as it is, and the test packets late.
fn start_relay(delay: impl Fn(usize) -> Duration + Send + 'static) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(ANY_PORT)?;
    let address = listener.local_addr()?;
    thread::spawn(move || -> io::Result<()> {
        let (near, _) = listener.accept()?;
        let far = TcpStream::connect(FAR_END)?;
        let pass_on = |mut from: &TcpStream, mut to: &TcpStream| {
            _ = io::copy(&mut from, &mut to);
            _ = to.shutdown(Shutdown::Both);
        };
        thread::scope(|scope| {
            scope.spawn(|| pass_on(&near, &far));
            pass_on(&far, &near);
        });
        Ok(())
    });

    let input = UdpSocket::bind(address)?;
    input.set_read_timeout(Some(RELAY_IDLE))?;
    let output = input.try_clone()?;
    let (hold, held) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        for number in 0.. {
            let Ok(length) = input.recv(&mut buffer) else {
                return;
            };
            _ = hold.send((Instant::now() + delay(number), buffer[..length].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, packet) in held {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            _ = output.send_to(&packet, FAR_END);
        }
    });
    Ok(address)
}
