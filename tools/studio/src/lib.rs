//! Grainline's studio: many channels from one file, with a page, an API, metrics and NMOS.
//!
//! ```text
//! supervisor ──plan──► web process ──state──► supervisor and port workers
//!     │
//!     ├─ job ─► a copy session for each source, sink, recording and proxy ─ report ─►
//!     └─ job ─► a port worker for each interface, with a send or receive ── status ─►
//!               session for each of its streams
//! ```
//!
//! Frames pass between the processes on the bus. All else passes as versioned JSON, in files that
//! are replaced whole, so each process can be restarted alone. The web process changes only the
//! state, which holds no path, command or filter. So no request can make the studio run one.
//!
//! The routes and the stored files are promised. This crate's items change without notice.

mod alarm_settings;
mod budget;
mod config;
mod connection;
mod copier;
mod edit;
mod endpoint;
mod folders;
#[doc(hidden)]
pub mod fuzzing;
mod jobs;
mod lldp;
mod message;
mod needs;
mod nmos;
mod on_air;
mod part;
mod plan;
mod ports;
mod process;
mod process_id;
mod progress;
mod recovery;
mod rehearsal;
mod roster;
mod state;
mod strays;
mod supervisor;
mod take;
mod tls;
mod web;
mod web_child;
mod worker;

pub use budget::{Budget, ChannelBudget, LinkBudget};
pub use config::{channel_keys, with_toml_values};
pub use folders::Folders;
pub use part::run_part;
pub use supervisor::{RunReport, RunSettings, run};
