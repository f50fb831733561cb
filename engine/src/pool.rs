//! The ports and packet threads that all of a process's senders and receivers share.

use grainline_session::{Event, PortPool};
use std::sync::{Mutex, MutexGuard};

struct SharedPool {
    pool: PortPool,
    users: usize,
}

static POOL: Mutex<Option<SharedPool>> = Mutex::new(None);

fn shared() -> MutexGuard<'static, Option<SharedPool>> {
    POOL.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

/// Keeps the process's pool open. It must be dropped after the session that uses the pool.
///
/// The last one closes the ports under the lock, so a stream that opens meanwhile waits for its
/// interface to be free and does not find it busy.
pub struct PoolShare(());

impl PoolShare {
    pub fn new() -> Self {
        let mut shared = shared();
        shared
            .get_or_insert_with(|| SharedPool {
                pool: PortPool::shared(),
                users: 0,
            })
            .users += 1;
        Self(())
    }

    pub fn pool(&self) -> PortPool {
        shared()
            .as_ref()
            .expect("a share keeps the pool open")
            .pool
            .clone()
    }
}

impl Drop for PoolShare {
    fn drop(&mut self) {
        let mut shared = shared();
        match &mut *shared {
            Some(SharedPool { users, .. }) if *users > 1 => *users -= 1,
            _ => *shared = None,
        }
    }
}

/// Passes a session's events to the `log` crate.
pub fn log_events(events: Vec<Event>) {
    for event in events {
        log::log!(event.level(), "{event}");
    }
}
