//! Finding the highest whole load that passes, in few trials.

use crate::console;
use grainline_proto::Result;

/// A limit is found to one part in this many, or to one step if that is more.
const PRECISION: u64 = 100;

/// The two loads between which the limit is known to lie. `F` says why a load failed.
pub struct Bracket<F> {
    /// The highest load that is known to pass.
    pub passing: u64,
    /// The lowest load that is known, or taken, to fail.
    failing: u64,
    /// Why that load failed, if it was tried.
    pub failure: Option<F>,
}

impl<F> Bracket<F> {
    /// Starts with all the loads below one.
    pub fn below(failing: u64, failure: Option<F>) -> Self {
        Self {
            passing: 0,
            failing: failing.max(1),
            failure,
        }
    }

    /// Tries loads until the two are next to each other, or until Ctrl-C.
    ///
    /// The guess is usually close. So it steps away from that in strides that double, and halves
    /// the range only once a stride has crossed the limit.
    pub fn narrow(
        &mut self,
        guess: u64,
        mut try_load: impl FnMut(u64) -> Result<Option<F>>,
    ) -> Result<()> {
        let mut next = guess;
        let mut stride = (guess / PRECISION).max(1);

        while self.failing - self.passing > (self.passing / PRECISION).max(1)
            && !console::interrupted()
        {
            let load = next.clamp(self.passing + 1, self.failing - 1);
            let failure = try_load(load)?;

            if failure.is_none() {
                self.passing = load;
                next = (load + stride).min(load.midpoint(self.failing));
            } else {
                self.failing = load;
                self.failure = failure;
                next = load.saturating_sub(stride).max(load.midpoint(self.passing));
            }
            stride = stride.saturating_mul(2).min(self.failing);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_any_limit_from_any_guess() {
        for limit in 0..100 {
            for guess in [0, 37, limit, 99] {
                let mut trials = 0;
                let try_load = |load: u64| {
                    trials += 1;
                    Ok((load > limit).then_some(load))
                };
                let mut bracket = Bracket::below(100, Some(100));
                bracket.narrow(guess, try_load).unwrap();

                assert_eq!(bracket.passing, limit, "from {guess}");
                assert_eq!(bracket.failure, Some(limit + 1), "{limit} from {guess}");
                let most = if guess == limit { 2 } else { 13 };
                assert!(trials <= most, "{limit} from {guess} took {trials}");
            }
        }
    }
}
