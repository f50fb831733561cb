//! How long a NIC holds an interrupt back, to serve more packets with it.

use super::drivers::Quirks;
use super::ethtool::{COMMAND, Request, Requests};
use std::io;

const GET: u32 = 0x0e;
const SET: u32 = 0x0f;

// Offsets in `struct ethtool_coalesce`, of `linux/ethtool.h`.
const RECEIVE_MICROS: usize = 4;
const SEND_MICROS: usize = 20;
const RECEIVE_ADAPTS: usize = 40;
const SEND_ADAPTS: usize = 44;

/// The longest that an interrupt should wait. It is also the least that igb and igc allow.
pub const PROMPT_MICROS: u32 = 10;

/// The coalescing of one direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delay {
    pub micros: u32,
    /// The driver changes the time with the load, and lengthens it for a stream.
    pub adapts: bool,
}

/// The coalescing of a NIC's interrupts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Coalescing {
    pub receive: Delay,
    pub send: Delay,
}

impl Coalescing {
    pub fn read(nic: &impl Requests) -> io::Result<Self> {
        let answer = nic.submit(Request::new(GET))?;
        let delay = |micros, adapts| Delay {
            micros: answer.word(micros),
            adapts: answer.word(adapts) != 0,
        };
        Ok(Self {
            receive: delay(RECEIVE_MICROS, RECEIVE_ADAPTS),
            send: delay(SEND_MICROS, SEND_ADAPTS),
        })
    }

    /// Sets these values, and leaves the NIC's other limits as they are.
    ///
    /// It takes up to three steps. ice and i40e refuse a new time while they adapt, and mlx5
    /// discards one that comes with a change of mode.
    pub fn write(self, nic: &impl Requests) -> io::Result<()> {
        let fixed = self.map(|delay| Delay {
            adapts: false,
            ..delay
        });
        for step in [fixed, fixed, self] {
            if Self::read(nic)? != step {
                step.write_at_once(nic)?;
            }
        }
        Ok(())
    }

    fn write_at_once(self, nic: &impl Requests) -> io::Result<()> {
        let request = nic
            .submit(Request::new(GET))?
            .with(COMMAND, SET)
            .with(RECEIVE_MICROS, self.receive.micros)
            .with(SEND_MICROS, self.send.micros)
            .with(RECEIVE_ADAPTS, self.receive.adapts.into())
            .with(SEND_ADAPTS, self.send.adapts.into());
        nic.submit(request)?;
        Ok(())
    }

    /// The nearest values with which no interrupt waits longer than [`PROMPT_MICROS`].
    ///
    /// A time of 0 stays, since a driver with one time for both directions refuses a second.
    pub fn prompt(self, quirks: Quirks) -> Self {
        self.map(|delay| Delay {
            micros: match delay.micros {
                1..=3 if quirks.small_times_are_adaptive => PROMPT_MICROS,
                micros => micros.min(PROMPT_MICROS),
            },
            adapts: false,
        })
    }

    fn map(self, change: impl Fn(Delay) -> Delay) -> Self {
        Self {
            receive: change(self.receive),
            send: change(self.send),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    /// A driver's coalescing, after Linux 6.1 and 6.12.
    struct Model {
        driver: &'static str,
        now: Cell<Coalescing>,
    }

    impl Model {
        fn accept(&self, old: Delay, new: Delay) -> io::Result<Delay> {
            match self.driver {
                // `ice_set_rc_coalesce` in ice_ethtool.c; `__i40e_set_coalesce` in i40e_ethtool.c.
                "ice" | "i40e" if new.adapts && new.micros != old.micros => {
                    Err(io::ErrorKind::InvalidInput.into())
                }
                // `mlx5e_ethtool_set_coalesce` in en_ethtool.c of 6.1.
                "mlx5_core" if new.adapts != old.adapts => Ok(Delay { micros: 16, ..new }),
                _ => Ok(new),
            }
        }
    }

    impl Requests for Model {
        fn submit(&self, request: Request) -> io::Result<Request> {
            let old = self.now.get();
            if request.word(COMMAND) == GET {
                return Ok(request
                    .with(RECEIVE_MICROS, old.receive.micros)
                    .with(SEND_MICROS, old.send.micros)
                    .with(RECEIVE_ADAPTS, old.receive.adapts.into())
                    .with(SEND_ADAPTS, old.send.adapts.into()));
            }

            let asked = |micros, adapts| delay(request.word(micros), request.word(adapts) != 0);
            let new = Coalescing {
                receive: self.accept(old.receive, asked(RECEIVE_MICROS, RECEIVE_ADAPTS))?,
                send: self.accept(old.send, asked(SEND_MICROS, SEND_ADAPTS))?,
            };
            // `ixgbe_set_coalesce` in ixgbe_ethtool.c, where a vector serves both directions.
            if self.driver == "ixgbe" && new.send.micros != 0 {
                return Err(io::ErrorKind::InvalidInput.into());
            }
            self.now.set(new);
            Ok(request)
        }
    }

    fn delay(micros: u32, adapts: bool) -> Delay {
        Delay { micros, adapts }
    }

    #[test]
    fn each_driver_is_made_prompt_and_put_back() {
        for (driver, receive, send) in [
            ("ice", delay(50, true), delay(50, true)),
            ("i40e", delay(50, true), delay(50, true)),
            ("mlx5_core", delay(16, true), delay(16, true)),
            ("ixgbe", delay(1, false), delay(0, false)),
        ] {
            let original = Coalescing { receive, send };
            let now = Cell::new(original);
            let nic = Model { driver, now };

            let prompt = original.prompt(Quirks::named(driver));
            prompt.write(&nic).expect(driver);
            assert_eq!(nic.now.get().receive, delay(10, false), "{driver}");
            assert_eq!(nic.now.get().send, delay(send.micros.min(10), false));

            original.write(&nic).expect(driver);
            assert_eq!(nic.now.get(), original, "{driver}");
        }
    }
}
