//! Senders and receivers in virtual time.

mod allocation;
mod essences;
mod pacing;
mod packing;
mod synchroniser;
mod timing;
mod two_paths;
