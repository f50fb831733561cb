//! Telling the operator when a card's output gains or loses its reference.

use crate::decklink::device::Card;

/// Follows one output's lock to its reference input.
#[derive(Default)]
pub struct Genlock {
    is_locked: bool,
    /// The times that the lock was lost.
    pub losses: u64,
}

impl Genlock {
    /// Asks the card, and reports a change. An output that never has a reference runs free, and
    /// that is no fault.
    pub fn poll(&mut self, card: &Card) {
        let is_locked = card.is_genlocked() == Some(true);
        if is_locked == self.is_locked {
            return;
        }

        self.is_locked = is_locked;
        if is_locked {
            log::info!("{} is locked to its reference", card.name);
        } else {
            self.losses += 1;
            log::warn!(
                "{} has lost its reference, and runs on its own clock",
                card.name
            );
        }
    }
}
