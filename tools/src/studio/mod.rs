//! `grainline run`: many channels from one file.
//!
//! ```text
//! supervisor ──plan.json──► web process ──state.json──► supervisor
//!     │                          └───────live.json───► port workers
//!     └─ starts ─► `grainline copy` for each source, sink, recording and proxy; a port worker for each interface
//! ```
//!
//! Frames pass between the processes on the bus, and all else in files that are replaced whole. So each can be
//! restarted alone, and the web process can ask for nothing that the state cannot say.

mod budget;
mod channel;
mod config;
mod endpoint;
mod jobs;
mod nmos;
mod plan;
mod process;
mod rehearsal;
mod store;
mod supervisor;
mod web;
mod worker;

pub use budget::check;

use crate::args;
use crate::summary::Summary;
use grainline_proto::Result;
use std::net::SocketAddrV4;
use std::path::PathBuf;
use store::Folders;

#[derive(clap::Args)]
#[command(
    after_help = "A change to the file is followed. Ctrl-C or SIGTERM ends everything; SIGUSR1 ends the controller alone, and leaves the media flowing."
)]
pub struct Options {
    /// The channel file
    #[arg(value_name = "CHANNELS.toml")]
    file: PathBuf,
    /// Where the page, the API, the metrics and NMOS are served [default: the file's, or 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address)]
    http: Option<SocketAddrV4>,
    /// Serve an address other than loopback with no token
    #[arg(long)]
    no_token: bool,
    /// The folder that keeps ids and connections [default: one for each file, under ~/.local/state/grainline]
    #[arg(long, value_name = "FOLDER")]
    state: Option<PathBuf>,
}

/// How the supervisor starts one of its own processes.
#[derive(clap::Args)]
pub struct PartOptions {
    state: PathBuf,
    running: PathBuf,
    /// Those of a port worker. With none it is the web process.
    interfaces: Vec<String>,
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    supervisor::run(options, summary)
}

pub fn run_part(options: &PartOptions) -> Result<()> {
    let folders = Folders {
        state: options.state.clone(),
        running: options.running.clone(),
    };
    if options.interfaces.is_empty() {
        web::run(folders)
    } else {
        worker::run(&folders, &options.interfaces)
    }
}
