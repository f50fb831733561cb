//! The table by which a NIC spreads over its queues the packets that no rule steers (RSS).

use super::ethtool::{Request, Requests};
use std::io;

const GET: u32 = 0x38;
const SET: u32 = 0x39;

// Offsets in `struct ethtool_rxfh_indir`, of `linux/ethtool.h`.
const SIZE: usize = 4;
const ENTRIES: usize = 8;

/// Several times the size of any driver's table, and within that of a request.
const MAX_ENTRIES: u32 = 8192;

/// Returns the shortest list of queues that makes the NIC's table when it is repeated.
pub fn read(nic: &impl Requests) -> io::Result<Vec<u32>> {
    let mut table = whole_table(nic)?;
    let repeats_after = |&len: &usize| table.iter().zip(&table[len..]).all(|(a, b)| a == b);
    let period = (1..table.len()).find(repeats_after);

    table.truncate(period.unwrap_or(table.len()));
    Ok(table)
}

/// Fills the table of a NIC that has `queue_count` queues by repeating a list of them.
pub fn write(nic: &impl Requests, queues: &[u32], queue_count: u32) -> io::Result<()> {
    let mut request = Request::new(SET);

    // A size of 0 asks for the default, after which the table follows `ethtool -L` again.
    if !queues.iter().copied().eq(0..queue_count) {
        let size = whole_table(nic)?.len();
        request = request.with(SIZE, size as u32);
        for (index, &queue) in queues.iter().cycle().take(size).enumerate() {
            request = request.with(ENTRIES + 4 * index, queue);
        }
    }
    nic.submit(request)?;
    Ok(())
}

fn whole_table(nic: &impl Requests) -> io::Result<Vec<u32>> {
    let answer = nic.submit(Request::new(GET).with(SIZE, MAX_ENTRIES))?;
    let size = answer.word(SIZE).min(MAX_ENTRIES) as usize;
    Ok((0..size)
        .map(|index| answer.word(ENTRIES + 4 * index))
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::ethtool::COMMAND;
    use std::cell::{Cell, RefCell};

    /// `ethtool_set_rxfh_indir` in net/ethtool/ioctl.c of Linux 6.12.
    struct Model {
        table: RefCell<Vec<u32>>,
        queues: u32,
        /// `ixgbe_set_rxfh` lets an 82599 spread over only 16 of its queues.
        reach: u32,
        /// `IFF_RXFH_CONFIGURED`, which keeps the table from following the number of queues.
        is_configured: Cell<bool>,
    }

    impl Requests for Model {
        fn submit(&self, mut request: Request) -> io::Result<Request> {
            let mut table = self.table.borrow_mut();
            if request.word(COMMAND) == GET {
                for (index, &queue) in table.iter().enumerate() {
                    request = request.with(ENTRIES + 4 * index, queue);
                }
                return Ok(request.with(SIZE, table.len() as u32));
            }

            let size = request.word(SIZE) as usize;
            let entry = |index| match size {
                0 => index as u32 % self.queues,
                _ => request.word(ENTRIES + 4 * index),
            };
            let new: Vec<_> = (0..table.len()).map(entry).collect();
            if ![0, table.len()].contains(&size) || new.iter().any(|&queue| queue >= self.reach) {
                return Err(io::ErrorKind::InvalidInput.into());
            }
            *table = new;
            self.is_configured.set(size != 0);
            Ok(request)
        }
    }

    #[test]
    fn a_table_is_narrowed_and_put_back_exactly() {
        for (queues, reach) in [(6, 6), (48, 16)] {
            let original: Vec<_> = (0..128).map(|index| index % reach).collect();
            let nic = Model {
                table: original.clone().into(),
                queues,
                reach,
                is_configured: false.into(),
            };

            let saved = read(&nic).unwrap();
            assert_eq!(saved, Vec::from_iter(0..reach));
            write(&nic, &saved[1..], queues).unwrap();
            assert!(!nic.table.borrow().contains(&0));

            write(&nic, &saved, queues).unwrap();
            assert_eq!(*nic.table.borrow(), original);
            assert_eq!(nic.is_configured.get(), queues != reach);
        }
    }
}
