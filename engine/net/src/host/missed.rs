//! Counting the packets that reached a NIC and found no room there.

use super::drivers::Quirks;
use super::ethtool::{Ethtool, Request, Requests};
use super::link::Link;

/// `struct ethtool_drvinfo`.
const GET_DRIVER: u32 = 0x03;
const STATISTIC_COUNT: usize = 180;

/// `struct ethtool_gstrings`.
const GET_NAMES: u32 = 0x1b;
const NAME_SET: usize = 4;
const NAMES_OF_STATISTICS: u32 = 1;
const NAME_COUNT: usize = 8;
const NAMES: usize = 12;
const NAME_BYTES: usize = 32;

/// `struct ethtool_stats`.
const GET_VALUES: u32 = 0x1d;
const VALUES: usize = 8;

/// The kernel writes as many statistics as there are by then, and queues may have been added.
const SPARE_STATISTICS: usize = 16_384;

/// Returns how many packets an interface's NIC has dropped for want of room, on all its queues.
///
/// Some drivers bring the count up to date only every second or two.
pub fn missed_packets(interface: &str) -> u64 {
    let standard = Link::named(interface).map_or(0, |link| link.missed);
    let Ok(nic) = Ethtool::of(interface) else {
        return standard;
    };
    standard + left_out(&nic, Quirks::of(&nic)).unwrap_or(0)
}

/// Reads the drops that a driver reports only among its own statistics.
fn left_out(nic: &impl Requests, quirks: Quirks) -> Option<u64> {
    let wanted = quirks.empty_ring_statistic?;
    let driver = nic.submit(Request::new(GET_DRIVER)).ok()?;
    let room = NAMES + (driver.word(STATISTIC_COUNT) as usize + SPARE_STATISTICS) * NAME_BYTES;

    let request = Request::with_room(GET_NAMES, room).with(NAME_SET, NAMES_OF_STATISTICS);
    let names = nic.submit(request).ok()?;
    let index = (0..names.word(NAME_COUNT) as usize)
        .find(|index| names.text(NAMES + index * NAME_BYTES) == wanted)?;

    let values = nic.submit(Request::with_room(GET_VALUES, room)).ok()?;
    let value = values.bytes()[VALUES + 8 * index..].first_chunk()?;
    Some(u64::from_ne_bytes(*value))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::ethtool::COMMAND;
    use std::io;

    /// Some of the names in ice_ethtool.c and ixgbe_ethtool.c of Linux 6.12.
    struct Model;
    const STATISTICS: [(&str, u64); 3] = [
        ("rx_dropped.nic", 1),
        ("rx_dropped", 5_000_000_000),
        ("rx_no_dma_resources", 7),
    ];

    impl Requests for Model {
        fn submit(&self, mut request: Request) -> io::Result<Request> {
            for (index, (name, value)) in STATISTICS.into_iter().enumerate() {
                request = match request.word(COMMAND) {
                    GET_DRIVER => request.with(STATISTIC_COUNT, 3),
                    GET_NAMES => request
                        .with(NAME_COUNT, 3)
                        .with_bytes(NAMES + index * NAME_BYTES, name.as_bytes()),
                    _ => request.with_bytes(VALUES + 8 * index, &value.to_ne_bytes()),
                };
            }
            Ok(request)
        }
    }

    #[test]
    fn drops_that_only_the_driver_reports_are_found() {
        let of = |driver| left_out(&Model, Quirks::named(driver));
        assert_eq!(of("ice"), Some(5_000_000_000));
        assert_eq!(of("ixgbe"), Some(7));
        assert_eq!(of("i40e"), None);
    }
}
