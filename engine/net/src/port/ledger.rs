//! Counting the packets that a shared port loses, for each stream by itself.

/// The most streams that one set of ports keeps counts for at once.
pub const MAX_ACCOUNTS: usize = 256;

/// The stream that a lost packet is counted against.
///
/// A slot is reused once its stream has gone, perhaps while that stream's last packets are still
/// with the NIC. The serial number keeps their loss from the slot's next user. The default account
/// is for whoever has the ports alone, and reads only their totals.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Account {
    slot: u8,
    serial: u32,
}

/// Gives each stream on one set of ports an account of its own, without allocating.
pub struct Accounts {
    free_slots: Vec<u8>,
    last_serial: u32,
}

impl Default for Accounts {
    fn default() -> Self {
        Self {
            free_slots: (0..MAX_ACCOUNTS).map(|slot| slot as u8).collect(),
            last_serial: 0,
        }
    }
}

impl Accounts {
    /// A new account, whose counts are zero. `None` if [`MAX_ACCOUNTS`] are open.
    pub fn open(&mut self) -> Option<Account> {
        let slot = self.free_slots.pop()?;
        self.last_serial += 1;
        Some(Account {
            slot,
            serial: self.last_serial,
        })
    }

    /// Frees an account's slot for a later stream.
    pub fn close(&mut self, account: Account) {
        self.free_slots.push(account.slot);
    }
}

/// The stream and the path that a packet belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Owner {
    /// The stream's account.
    pub account: Account,
    /// The ST 2022-7 path: 0 or 1.
    pub path: u8,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    serial: u32,
    dropped: [u64; 2],
}

/// Lost packets, by stream and by path. It allocates only when it is made.
pub struct Ledger {
    entries: Vec<Entry>,
    total: [u64; 2],
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            entries: vec![Entry::default(); MAX_ACCOUNTS],
            total: [0; 2],
        }
    }
}

impl Ledger {
    /// Counts packets of one owner as lost.
    pub fn record(&mut self, owner: Owner, packets: u64) {
        let Account { slot, serial } = owner.account;
        let path = usize::from(owner.path);
        self.total[path] += packets;

        let entry = &mut self.entries[usize::from(slot)];
        if serial > entry.serial {
            *entry = Entry {
                serial,
                dropped: [0; 2],
            };
        }
        if serial == entry.serial {
            entry.dropped[path] += packets;
        }
    }

    /// What one stream has lost on each path.
    pub fn of(&self, account: Account) -> [u64; 2] {
        let entry = &self.entries[usize::from(account.slot)];
        if entry.serial == account.serial {
            entry.dropped
        } else {
            [0; 2]
        }
    }

    /// What all streams, past and present, have lost on each path.
    pub fn total(&self) -> [u64; 2] {
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_inherits_no_loss_from_the_last_user_of_its_slot() {
        let mut accounts = Accounts::default();
        let mut ledger = Ledger::default();
        let on_second_path = |account| Owner { account, path: 1 };

        let old = accounts.open().unwrap();
        ledger.record(on_second_path(old), 5);
        accounts.close(old);
        let new = accounts.open().unwrap();
        assert_eq!(new.slot, old.slot);
        assert_eq!(ledger.of(new), [0, 0]);

        ledger.record(on_second_path(new), 2);
        ledger.record(on_second_path(old), 1);
        assert_eq!(ledger.of(new), [0, 2]);
        assert_eq!(ledger.total(), [0, 8]);
    }
}
