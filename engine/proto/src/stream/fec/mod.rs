//! Forward error correction by ST 2022-5.
//!
//! The sender lays its packets out in a matrix of L columns and D rows. For each column, and
//! perhaps for each row, it sends a *repair packet*: the XOR of that *set* of media packets. A
//! receiver that lacks one packet of a set rebuilds it from the others, which may in turn leave a
//! crossing set with only one missing.
//!
//! ```text
//!  0  1  2  3 | row
//!  4  5  6  7 | row        L = 4, D = 3
//!  8  9 10 11 | row
//! ------------
//!   columns
//! ```
//!
//! [`FecEncoder`] is the sender's part, and [`PacketWindow`] the receiver's.

mod encoder;
mod heard;
mod ring;
mod sets;
#[cfg(test)]
mod tests;
mod window;
mod xor;

pub use encoder::FecEncoder;
pub use ring::Held;
pub use window::{Malformed, PacketWindow};
