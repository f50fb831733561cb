//! Loads the XDP program that steers listed UDP flows to AF_XDP sockets, and leaves all else to the
//! kernel.
//!
//! The program is `steer.bpf.c`. It is attached through a BPF link, so it never replaces another
//! program, and it goes when the process does. Its flows and sockets change through its maps, while
//! it stays attached.

mod arrival;
mod features;
mod mirror;
mod object;
mod steering;

pub use arrival::{Arrival, arrival};
pub use features::offers_zero_copy;
pub use mirror::{Mirror, attached_program};
pub use steering::{Counters, Mode, Steering, TestRun};
