//! Senders and receivers in virtual time.

mod allocation;
mod pacing;
mod packing;
mod timing;
