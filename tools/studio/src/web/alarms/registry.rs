//! The condition of a node that should be in an NMOS registry, and is not.

use super::condition::{Condition, Fault};
use crate::plan::NmosSettings;
use grainline_proto::media::{SteadyTime, TimeSpan};

/// Registering at the start, or moving to the next registry, may take this long without an alarm.
const REGISTRATION_TIME: TimeSpan = TimeSpan::from_secs(5);

/// Remembers whether the node has had a registry.
#[derive(Default)]
pub struct RegistryWatch {
    /// The settings under which it was last in one. Other settings may rightly find none.
    registered_with: Option<NmosSettings>,
    missing_since: Option<SteadyTime>,
}

impl RegistryWatch {
    /// Makes a watch that goes on with an alarm from before a restart.
    pub fn having_lost(settings: &NmosSettings) -> Self {
        Self {
            registered_with: settings.discover.then(|| settings.clone()),
            missing_since: None,
        }
    }

    /// Returns the condition, if the file names a registry or one had been found, and it is lost.
    pub fn condition(
        &mut self,
        settings: &NmosSettings,
        is_registered: bool,
        now: SteadyTime,
    ) -> Option<Condition> {
        if is_registered {
            self.registered_with = Some(settings.clone());
        }
        let is_expected =
            settings.registry.is_some() || self.registered_with.as_ref() == Some(settings);
        if is_registered || !is_expected {
            self.missing_since = None;
            return None;
        }

        let since = *self.missing_since.get_or_insert(now);
        let text = "the node is in no NMOS registry, so control systems may not see it";
        Some(Condition::new(Fault::RegistryLost, text).lasting(since, REGISTRATION_TIME))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_registry_that_is_named_or_was_found_can_be_lost() {
        let discovering = NmosSettings::default();
        let mut named = discovering.clone();
        named.registry = Some("http://192.0.2.9:8010".to_owned());
        let mut alone = discovering.clone();
        alone.discover = false;

        let mut watch = RegistryWatch::default();
        let mut is_lost = |settings, is_registered| {
            let found = watch.condition(settings, is_registered, SteadyTime::EPOCH);
            found.is_some()
        };
        assert!(!is_lost(&discovering, false));
        assert!(is_lost(&named, false));
        assert!(!is_lost(&discovering, true));
        assert!(is_lost(&discovering, false));
        assert!(!is_lost(&alone, false));
    }
}
