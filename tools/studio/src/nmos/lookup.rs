//! Keeping what unicast DNS lists for one API fresh, on a thread that a slow server can hold up.

use super::advert::{Advert, Api};
use super::unicast::{Listing, Search};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A TTL is held between these, so that 0 floods no server and a week hides no change.
const MIN_LIFETIME: TimeSpan = TimeSpan::from_secs(5);
const MAX_LIFETIME: TimeSpan = TimeSpan::from_secs(3600);
/// The wait after finding nothing. It doubles each time, up to the second of these.
const FIRST_RETRY_DELAY: TimeSpan = TimeSpan::from_secs(1);
const MAX_RETRY_DELAY: TimeSpan = TimeSpan::from_secs(16);
/// Records are used for this long after they expire, if DNS has stopped answering (RFC 8767).
const STALE_LIFETIME: TimeSpan = TimeSpan::from_secs(600);
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(500);

/// What is known of one API, and when to ask again.
pub struct Cache {
    /// The servers, or `None` until the first browse has ended.
    pub adverts: Option<Vec<Advert>>,
    /// Why the last browse failed.
    pub error: Option<String>,
    browsed: SteadyTime,
    expires: SteadyTime,
    due: SteadyTime,
    retry_delay: TimeSpan,
}

impl Cache {
    fn new() -> Self {
        Self {
            adverts: None,
            error: None,
            browsed: SteadyTime::EPOCH,
            expires: SteadyTime::EPOCH,
            due: SteadyTime::EPOCH,
            retry_delay: FIRST_RETRY_DELAY,
        }
    }

    /// Has DNS asked again without waiting for the TTL, as when every listed server has failed.
    pub fn hasten(&mut self) {
        self.due = self.due.min(self.browsed + MIN_LIFETIME);
    }

    fn note(&mut self, outcome: Result<Listing, String>, now: SteadyTime) {
        self.browsed = now;
        self.error = outcome.as_ref().err().cloned();

        match outcome {
            Ok(listing) if !listing.adverts.is_empty() => {
                let ttl = TimeSpan::from_secs(listing.ttl.into());
                self.adverts = Some(listing.adverts);
                self.expires = now + ttl.clamp(MIN_LIFETIME, MAX_LIFETIME);
                self.due = self.expires;
                self.retry_delay = FIRST_RETRY_DELAY;
                return;
            }
            Err(_) if self.adverts.is_some() && now < self.expires + STALE_LIFETIME => {}
            _ => self.adverts = Some(Vec::new()),
        }

        self.due = now + self.retry_delay;
        self.retry_delay = MAX_RETRY_DELAY.min(self.retry_delay * 2);
    }
}

/// A [`Cache`] and its thread, which ends soon after this is dropped.
pub struct Lookup(Arc<Mutex<Cache>>);

impl Lookup {
    /// Starts looking for an API.
    pub fn start(search: Search, api: Api) -> Self {
        let cache = Arc::new(Mutex::new(Cache::new()));
        let watched = Arc::downgrade(&cache);

        std::thread::spawn(move || {
            while let Some(lookup) = watched.upgrade().map(Self) {
                if clock::steady() >= lookup.cache().due {
                    let outcome = search.browse(api);
                    lookup.cache().note(outcome, clock::steady());
                }
                clock::sleep(POLL_INTERVAL);
            }
        });
        Self(cache)
    }

    /// Locks the cache, which nobody holds while DNS answers.
    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nmos::advert::Txt;

    fn listing(count: usize, ttl: u32) -> Result<Listing, String> {
        let advert = Advert {
            host: String::new(),
            ip: None,
            port: 80,
            srv_priority: None,
            txt: Txt::default(),
        };
        let adverts = vec![advert; count];
        Ok(Listing { adverts, ttl })
    }

    fn at(seconds: i64) -> SteadyTime {
        SteadyTime::EPOCH + TimeSpan::from_secs(seconds)
    }

    #[test]
    fn dns_is_asked_again_when_the_ttl_ends_or_every_server_has_failed() {
        let mut cache = Cache::new();
        for (ttl, due) in [(0, 105), (60, 160), (u32::MAX, 3700)] {
            cache.note(listing(1, ttl), at(100));
            assert_eq!(cache.due, at(due));
        }
        cache.hasten();
        assert_eq!(cache.due, at(105));
    }

    #[test]
    fn records_outlast_an_outage_of_dns_for_a_while_but_not_their_removal() {
        let count = |cache: &Cache| cache.adverts.as_ref().unwrap().len();
        let mut cache = Cache::new();
        cache.note(listing(1, 60), at(0));

        for delay in [1, 2, 4, 8, 16, 16] {
            cache.note(Err("silent".to_owned()), at(659));
            assert_eq!(cache.due, at(659 + delay));
            assert_eq!(count(&cache), 1);
        }
        cache.note(Err("silent".to_owned()), at(660));
        assert_eq!(count(&cache), 0);

        cache.note(listing(1, 60), at(700));
        cache.note(listing(0, 60), at(701));
        assert_eq!(count(&cache), 0);
        assert_eq!(cache.error, None);
    }
}
