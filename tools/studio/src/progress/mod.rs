//! How each process proves that it is making progress.
//!
//! ```text
//! threads ─ marks ─► watchdog thread ─ heartbeat ─► supervisor ─ heartbeat ─► web process, systemd
//! ```
//!
//! Both judges count looks, and not time. So a pause of the judge, or of the whole machine, is one
//! look however long it lasts.

mod heartbeat;
mod systemd;
mod threads;
mod vigil;

pub use heartbeat::{HEARTBEAT_INTERVAL, Heart, SUPERVISOR, WEB};
pub use systemd::{NOTIFY_VARIABLE, Systemd};
pub use threads::start_watchdog;
pub use vigil::Vigil;
