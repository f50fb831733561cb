//! One trial of a link: test traffic offered at one end, and counted or reflected at the other.
//!
//! The traffic is divided among one or more *flows*. A flow has a UDP port and a series of packet
//! numbers of its own, and is sent by one core and read by one core, so its order means something.
//! A [`TrialSender`] or a [`TrialReceiver`] is one end, and has a thread for each of its cores.

mod receiver;
mod sender;

pub use receiver::{ArrivingFlow, Progress, ReceivingCore, TrialReceiver};
pub use sender::{LeavingFlow, Offered, SendingCore, TrialSender};
