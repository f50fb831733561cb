//! Copies of the packets that another process's program steers, for an analyser to read.
//!
//! The program copies a packet only while a ring is in its `mirror` map. The reader makes that
//! ring, so a receiver pays nothing for the mirror until somebody watches. A reader that falls
//! behind loses copies, and never holds the receiver up.

use crate::object::os_error;
use libbpf_rs::query::{ProgInfoIter, ProgInfoQueryOptions};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, RingBuffer, RingBufferBuilder, libbpf_sys};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex, PoisonError};

/// It holds 40 ms of 2160p60.
const RING_BYTES: u32 = 64 << 20;
/// The most packets that one read takes.
const BATCH: usize = 64;
/// The one entry of each of the mirror's maps.
const ONLY_KEY: [u8; 4] = [0; 4];

/// The id of the XDP program on an interface, if it has one. Asking needs no privilege.
#[allow(unsafe_code)]
pub fn attached_program(interface: u32) -> Option<u32> {
    let mut id = 0;
    // SAFETY: the pointer is to a whole number, which outlives the call.
    let status = unsafe { libbpf_sys::bpf_xdp_query_id(interface as i32, 0, &mut id) };
    (status == 0 && id != 0).then_some(id)
}

/// The frames of one read, end to end.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
}

/// A ring into which a program copies what it steers. Dropping it stops the copying.
pub struct Mirror {
    ring: RingBuffer<'static>,
    /// The ring's callback fills it.
    batch: Arc<Mutex<Batch>>,
    slot: MapHandle,
    missed: MapHandle,
    missed_before: u64,
}

impl Mirror {
    /// Has the program with this id copy to a new ring, in place of any other.
    ///
    /// It needs `CAP_SYS_ADMIN`, and fails with `Unsupported` if the program has no mirror.
    pub fn open(program: u32) -> io::Result<Self> {
        let mut maps = maps_of(program)?;
        let mut take = |name: &str| {
            let index = maps.iter().position(|map| map.name() == name);
            let found = index.map(|index| maps.swap_remove(index));
            found.ok_or(io::ErrorKind::Unsupported)
        };
        let slot = take("mirror")?;
        let missed = take("mirror_missed")?;

        let options = libbpf_sys::bpf_map_create_opts {
            sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
            ..Default::default()
        };
        let map = MapHandle::create(MapType::RingBuf, Some("copies"), 0, 0, RING_BYTES, &options)
            .map_err(os_error)?;

        let batch = Arc::<Mutex<Batch>>::default();
        let filled = batch.clone();
        let mut builder = RingBufferBuilder::new();
        let keep = move |record: &[u8]| {
            let mut batch = filled.lock().unwrap_or_else(PoisonError::into_inner);
            let frame = frame_of(record);
            batch.bytes.extend_from_slice(frame);
            batch.lengths.push(frame.len());
            0
        };
        builder.add(&map, keep).map_err(os_error)?;
        let ring = builder.build().map_err(os_error)?;

        // Replacing a ring waits for the program to let the old one go, so no miss is counted for
        // that one afterwards.
        let descriptor = map.as_fd().as_raw_fd().to_ne_bytes();
        slot.update(&ONLY_KEY, &descriptor, MapFlags::ANY)
            .map_err(os_error)?;
        Ok(Self {
            ring,
            batch,
            slot,
            missed_before: read_count(&missed),
            missed,
        })
    }

    /// Shows `deliver` some of the Ethernet frames that wait, and returns how many.
    ///
    /// Each starts with its [time of arrival](crate::arrival).
    pub fn read(&mut self, mut deliver: impl FnMut(&[u8])) -> usize {
        self.ring.consume_raw_n(BATCH);

        let mut batch = self.batch.lock().unwrap_or_else(PoisonError::into_inner);
        let mut rest = &batch.bytes[..];
        for &length in &batch.lengths {
            let (frame, others) = rest.split_at(length);
            deliver(frame);
            rest = others;
        }

        let count = batch.lengths.len();
        batch.bytes.clear();
        batch.lengths.clear();
        count
    }

    /// The packets that were steered and not copied, since the ring had no room for them.
    pub fn missed(&self) -> u64 {
        read_count(&self.missed).saturating_sub(self.missed_before)
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        // If this fails, the ring fills and the copying stops all the same.
        _ = self.slot.delete(&ONLY_KEY);
    }
}

fn maps_of(program: u32) -> io::Result<Vec<MapHandle>> {
    let options = ProgInfoQueryOptions::default().include_map_ids(true);
    // The kernel lists no program for a process that may not open them.
    let info = ProgInfoIter::with_query_opts(options)
        .find(|info| info.id == program)
        .ok_or(io::ErrorKind::PermissionDenied)?;

    let maps = info.map_ids.into_iter().map(MapHandle::from_map_id);
    maps.map(|map| map.map_err(os_error)).collect()
}

/// The frame in a `struct copy`.
fn frame_of(record: &[u8]) -> &[u8] {
    let Some((length, bytes)) = record.split_first_chunk() else {
        return &[];
    };
    let length = u32::from_ne_bytes(*length) as usize;
    bytes.get(..length).unwrap_or_default()
}

fn read_count(map: &MapHandle) -> u64 {
    let value = map.lookup(&ONLY_KEY, MapFlags::ANY).ok().flatten();
    let bytes = value.and_then(|bytes| bytes.try_into().ok());
    bytes.map_or(0, u64::from_ne_bytes)
}
