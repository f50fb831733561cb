//! The limit of AF_XDP on veth: a loop that uses none of the engine's packet code, and only copies
//! each payload in at one end and out at the other, from and to memory that is in cache.
#![allow(unsafe_code)]

use grainline_bpf::{Mode, Steering};
use grainline_net::host::{HugepageLoan, Link, Placement, Role, VethPair};
use grainline_proto::wire::udp::{Endpoint, HEADERS, Template};
use std::io::Write;
use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use xsk_rs::config::{BindFlags, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

/// The buffers of each end, and the length of its receive and fill rings.
const BUFFERS: u32 = 16_384;
/// The packet bytes in one buffer.
const ROOM: usize = 3840;
/// The packets that are sent at once.
const BATCH: usize = 16;

/// An AF_XDP socket with its four rings and its memory.
struct End {
    send: TxQueue,
    receive: RxQueue,
    fill: FillQueue,
    completed: CompQueue,
    umem: Umem,
    buffers: Vec<FrameDesc>,
}

/// Opens a socket on an interface's first queue, in copy mode.
fn bind(interface: &str) -> End {
    let size = QueueSize::new(BUFFERS).expect("a power of two");
    let memory = UmemConfig::builder()
        .fill_queue_size(size)
        .build()
        .expect("a valid size");
    let make = |huge| Umem::new(memory, BUFFERS.try_into().expect("not zero"), huge);
    let (umem, buffers) = make(true).or_else(|_| make(false)).expect("memory");

    let config = SocketConfig::builder()
        .rx_queue_size(size)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(BindFlags::XDP_COPY | BindFlags::XDP_USE_SG)
        .build();
    // SAFETY: the memory is new, and no program is loaded.
    let (send, receive, rings) =
        unsafe { Socket::new(config, &umem, &interface.parse().expect("a name"), 0) }
            .expect("a socket");
    let (fill, completed) = rings.expect("rings");
    End {
        send,
        receive,
        fill,
        completed,
        umem,
        buffers,
    }
}

/// Gigabits of UDP payload a second that arrive, in packets of `payload` bytes.
pub fn gigabits(payload: usize, seconds: f64) -> f64 {
    let pair = VethPair::new(9000).expect("a veth pair");
    let _loan = HugepageLoan::open();
    let to = SocketAddrV4::new(pair.receiver.address, 5004);

    let open_receiver = || {
        let mut end = bind("veth1");
        let mut steering = Steering::load().expect("the program");
        // SAFETY: the buffers are this memory's, and are the kernel's from here on.
        unsafe { end.fill.produce(&end.buffers) };
        steering
            .add_flow(to, &[])
            .and_then(|()| steering.set_socket(0, end.send.fd().as_raw_fd()))
            .expect("its maps");
        let link = Link::named("veth1")?;
        steering
            .attach(link.index, Mode::Native)
            .expect("to attach");
        Ok((end, steering, link.mac))
    };
    let (receiver, _steering, mac) = pair
        .receiver
        .namespace
        .run(open_receiver)
        .expect("a receiver");
    let sender = pair
        .sender
        .namespace
        .run(|| Ok(bind("veth0")))
        .expect("a sender");

    let mut packet = vec![0x55; HEADERS + payload];
    Template::new(
        Endpoint {
            mac: [2; 6],
            socket: SocketAddrV4::new(pair.sender.address, 5004),
        },
        Endpoint { mac, socket: to },
        Default::default(),
    )
    .write(payload, &mut packet);

    let done = AtomicBool::new(false);
    let bytes = std::thread::scope(|scope| {
        let received = scope.spawn(|| receive(receiver, &done));
        scope
            .spawn(|| send(sender, &packet, seconds))
            .join()
            .expect("the sender");
        done.store(true, Relaxed);
        received.join().expect("the receiver")
    });
    (bytes / packet.len() * payload) as f64 * 8.0 / seconds / 1e9
}

/// Sends the same packet as fast as it can for so many seconds.
fn send(mut end: End, packet: &[u8], seconds: f64) {
    Placement::choose(Role::Send, &[]).expect("a core").enter();
    let parts = packet.len().div_ceil(ROOM);
    let start = Instant::now();
    let (batch, done) = end.buffers[..2 * BATCH * parts].split_at_mut(BATCH * parts);
    while start.elapsed().as_secs_f64() < seconds {
        for (buffer, (index, part)) in batch
            .iter_mut()
            .zip(packet.chunks(ROOM).enumerate().cycle())
        {
            // The option marks a packet that goes on in the next buffer.
            buffer.set_options(u32::from(index + 1 < parts));
            // SAFETY: every buffer of the last batch has been completed.
            let mut data = unsafe { end.umem.data_mut(buffer) };
            data.cursor().set_pos(0);
            data.cursor().write_all(part).expect("room");
        }
        // SAFETY: the buffers are this memory's, and are left alone until they are completed.
        let mut waiting = unsafe { end.send.produce(batch) };
        while waiting > 0 {
            end.send.wakeup().expect("to send");
            // SAFETY: only this memory's buffers are completed.
            waiting -= unsafe { end.completed.consume(done) };
        }
    }
}

/// Copies out all that arrives until `done` is set, and returns how many bytes that was.
fn receive(mut end: End, done: &AtomicBool) -> usize {
    Placement::choose(Role::Receive, &[])
        .expect("a core")
        .enter();
    let mut bytes = 0;
    let mut copy = vec![0; ROOM];
    while !done.load(Relaxed) {
        // SAFETY: the buffers that the kernel hands over are read, and then handed back.
        unsafe {
            let count = end.receive.consume(&mut end.buffers[..64]);
            for data in end.buffers[..count]
                .iter()
                .map(|buffer| end.umem.data(buffer))
            {
                std::hint::black_box(&mut copy)[..data.len()].copy_from_slice(&data);
                bytes += data.len();
            }
            if end.fill.produce(&end.buffers[..count]) == 0 {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
    }
    bytes
}
