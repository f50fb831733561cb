//! Reading packets from one core's AF_XDP sockets.

use super::device::{Device, Reader};
use super::rota::Rota;
use super::shape::RECEIVE_BATCH;
use super::socket::{Queue, ReceivingHalf};
use crate::port::{Polled, PortInfo, ReceivePort};
use arrayvec::ArrayVec;
use grainline_proto::Result;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Gather;
use grainline_proto::wire::udp::Datagram;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use xsk_rs::{FrameDesc, Umem};

/// The most buffers that the kernel chains into one packet.
const MAX_PARTS: usize = 18;

/// Room for a batch of buffers, and for the rest of its last packet.
type Batch = [FrameDesc; RECEIVE_BATCH + MAX_PARTS];

/// One core's receiving port on one interface, which all that core's subscriptions share.
pub struct XdpIn {
    /// There are several if there are many queues, or if senders bound some earlier.
    halves: Vec<ReceivingHalf>,
    reader: Arc<Reader>,
    batch: Batch,
    rota: Rota,
    device: Arc<Device>,
}

impl XdpIn {
    /// A port on halves from the device's pool, to which it returns them when it is dropped.
    pub fn new(halves: Vec<ReceivingHalf>, reader: Arc<Reader>, device: Arc<Device>) -> Self {
        Self {
            rota: Rota::new(halves.iter().map(|half| half.queues.len()).sum()),
            halves,
            reader,
            batch: [FrameDesc::default(); _],
            device,
        }
    }
}

impl Drop for XdpIn {
    fn drop(&mut self) {
        let mut state = self.device.state();
        state.readers.remove(&self.reader.target.core);
        state
            .pool
            .return_receiving(std::mem::take(&mut self.halves));
    }
}

impl ReceivePort for XdpIn {
    fn info(&self) -> &PortInfo {
        &self.reader.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let mut polled = Polled::Idle;
        let mut place = 0;
        self.rota.next_round();

        for half in &mut self.halves {
            for index in 0..half.queues.len() {
                let buffers = take_batch(&mut half.queues[index], &mut self.batch);
                if !buffers.is_empty() {
                    polled = Polled::Packets;
                    read_batch(&half.umem, buffers, &self.reader, deliver);
                    half.free.extend_from_slice(buffers);
                    // More go back than came, so that the spare buffers drift to the busy queue.
                    half.stock(index, 2 * buffers.len());
                }

                let queue = &half.queues[index];
                let must_poll_driver =
                    self.reader.info.busy_poll && self.rota.is_due(place, !buffers.is_empty());
                place += 1;
                if half.granted.zero_copy && (queue.fill.needs_wakeup() || must_poll_driver) {
                    queue.wake();
                }
            }
        }
        Ok(polled)
    }
}

/// Takes the buffers of some whole packets from a queue's receive ring.
fn take_batch<'a>(queue: &mut Queue, batch: &'a mut Batch) -> &'a [FrameDesc] {
    // SAFETY: the descriptors are overwritten with buffers that the kernel has handed over.
    let mut count = unsafe { queue.receive.consume(&mut batch[..RECEIVE_BATCH]) };

    while count > 0 && count < batch.len() && batch[count - 1].has_more_frames() {
        // SAFETY: as above. The kernel publishes all of a packet's buffers at once.
        match unsafe { queue.receive.consume_one(&mut batch[count]) } {
            0 => break,
            _ => count += 1,
        }
    }
    &batch[..count]
}

/// Shows `deliver` each packet in `buffers`, which were just taken from a socket on `umem`.
fn read_batch(
    umem: &Umem,
    buffers: &[FrameDesc],
    reader: &Reader,
    deliver: &mut dyn FnMut(&Datagram, TaiTime),
) {
    // SAFETY: the kernel has handed these buffers over, and gets them back only after this.
    let bytes = |buffer| unsafe { umem.data(buffer) }.contents();
    let mut hardware_stamps = 0;

    for packet in buffers.split_inclusive(|buffer| !buffer.has_more_frames()) {
        let head = bytes(&packet[0]);
        let mut rest = ArrayVec::<&[u8], MAX_PARTS>::new();
        rest.extend(packet[1..].iter().take(MAX_PARTS).map(bytes));

        let arrival = grainline_bpf::arrival(head);
        hardware_stamps += u64::from(arrival.by_hardware);
        match &Datagram::from_ethernet(Gather::new(head, &rest)) {
            Some(datagram) => deliver(datagram, TaiTime::from_nanos(arrival.tai_nanos as i64)),
            None => _ = reader.unreadable.fetch_add(1, Relaxed),
        }
    }
    reader.hardware_stamps.fetch_add(hardware_stamps, Relaxed);
}
