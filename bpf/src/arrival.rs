//! The time of arrival that the program writes into each packet that it steers.

/// When a steered packet arrived.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Arrival {
    /// The time in nanoseconds since the TAI epoch.
    pub tai_nanos: u64,
    /// Whether that is the NIC's own reading, and not the kernel's.
    pub by_hardware: bool,
}

/// Reads the stamp of a steered Ethernet frame.
///
/// It takes the place of the Ethernet addresses: eight bytes of time, and one that is 1 if the time
/// is the NIC's. `stamp_arrival` in the program writes it.
#[inline]
pub fn arrival(frame: &[u8]) -> Arrival {
    match frame.split_first_chunk() {
        Some((time, rest)) => Arrival {
            tai_nanos: u64::from_ne_bytes(*time),
            by_hardware: rest.first() == Some(&1),
        },
        None => Arrival::default(),
    }
}
