//! Taking again a UDP port or a published name that this process has just given up.
//!
//! While any thread starts a child process, the child has a copy of every descriptor until it
//! executes its program. A socket that we close meanwhile stays bound, and looks like another
//! program's. So what we gave up a moment ago is waited for, and all else is refused at once.

use crate::host::{Namespace, clock};
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// How long a child may take to start, on a machine whose cores are all busy.
const LINGERS: TimeSpan = TimeSpan::from_secs(2);
const RETRY_INTERVAL: TimeSpan = TimeSpan::from_millis(2);

/// Something that only one socket of a network namespace can have.
#[derive(Clone, PartialEq)]
pub struct Resource {
    name: String,
    namespace: u64,
}

struct Released {
    resource: Resource,
    at: SteadyTime,
}

/// Notes when a resource is given up. It is kept beside the socket that has the resource.
pub struct Tenure(Resource);

impl Resource {
    /// The resource of this name in the calling thread's network namespace.
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            namespace: Namespace::current(),
        }
    }

    /// Repeats `attempt` for as long as it finds the resource taken and that may be our own doing.
    pub fn retry<T>(&self, mut attempt: impl FnMut() -> T, is_taken: impl Fn(&T) -> bool) -> T {
        loop {
            let outcome = attempt();
            if !is_taken(&outcome) || !self.may_linger() {
                return outcome;
            }
            clock::sleep(RETRY_INTERVAL);
        }
    }

    /// Says that this process now has it.
    pub fn held(self) -> Tenure {
        Tenure(self)
    }

    fn may_linger(&self) -> bool {
        let recent = recently_released();
        recent.iter().any(|released| released.resource == *self)
    }
}

impl Tenure {
    /// What is held.
    pub fn resource(&self) -> &Resource {
        &self.0
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        recently_released().push(Released {
            resource: self.0.clone(),
            at: clock::steady(),
        });
    }
}

fn recently_released() -> MutexGuard<'static, Vec<Released>> {
    static RELEASED: Mutex<Vec<Released>> = Mutex::new(Vec::new());
    let mut all = RELEASED.lock().unwrap_or_else(PoisonError::into_inner);
    let now = clock::steady();
    all.retain(|released| now - released.at < LINGERS);
    all
}
