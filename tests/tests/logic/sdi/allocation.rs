//! The packet path of SDI allocates nothing, on a clean network or a faulty one.

use super::Source;
use crate::allocation::calls;
use grainline_net::memory;
use grainline_net::port::Faults;
use grainline_proto::media::{Layout, TimeSpan};
use grainline_proto::stream::{Fit, Receiver, Sender};
use grainline_tests::sdi::{Signal, engine};
use grainline_tests::simulation::{START, drive, null_port, send, steady};

#[test]
fn neither_end_allocates() {
    for name in ["486i59.94", "720p59.94"] {
        let source = Source::new(name, 16, 4, Layout::V210);
        let description = engine::sending_fec(engine::description(&source.raster, 16), "8x8+rows");

        let mut sender = Sender::new(&description, Layout::V210, Fit::default()).unwrap();
        let (mut port, routing) = null_port(&description);
        let frames = source.frames.iter().cloned();
        let send_all = || drive(&mut sender, frames, START, &mut port.outlet(&routing));
        assert_eq!(calls(send_all), 0, "{name}");

        // After loss, repair and disorder, a sender of another format at another offset takes over.
        let faults = Faults {
            seed: 1,
            loss: 0.1,
            duplication: 0.01,
            jitter: TimeSpan::from_micros(100),
            delay: TimeSpan::ZERO,
        };
        let mut packets = faults.apply(&send(&description, &source.frames));
        let other = Signal::sent_by("576i50", 2, 3, |_, sender| {
            sender.period += 10;
            sender.early_words = 3;
        });
        packets.extend(other.packets);

        let mut receiver =
            Receiver::new(&description, Layout::V210, 2, memory::allocate_frames).unwrap();
        let receive_all = || {
            for packet in &packets {
                receiver.tick(steady(packet.time));
                receiver.packet(&packet.datagram().unwrap(), packet.time);
                drop((receiver.pop(), receiver.counters()));
            }
        };
        assert_eq!(calls(receive_all), 0, "{name}");

        let counters = receiver.counters();
        let fec = counters.sdi.unwrap().fec;
        assert!(
            counters.frames >= 3 && fec.repaired > 100 && fec.unrepaired > 0,
            "{counters:?}"
        );
    }
}
