//! One trial of a link: test traffic offered at one end, and counted or reflected at the other.

mod receiver;
mod sender;

pub use receiver::TrialReceiver;
pub use sender::{Offered, TrialSender};
