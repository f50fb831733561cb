//! `grainline run`, and `grainline check` on a channel file.

use crate::summary::Summary;
use grainline_proto::Result;
use grainline_session::spec::parse_address;
use grainline_studio::{Budget, ChannelBudget, Folders, LinkBudget, RunSettings};
use serde_json::json;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(
    after_help = "A change to the file is followed. Ctrl-C or SIGTERM ends everything; \
                        SIGUSR1 ends the controller alone, and leaves the media flowing."
)]
pub struct Options {
    /// The channel file
    #[arg(value_name = "CHANNELS.toml")]
    file: PathBuf,
    /// Where the page, the API, the metrics and NMOS are served [default: the file's, or
    /// 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address)]
    http: Option<SocketAddrV4>,
    /// Serve an address other than loopback with no token
    #[arg(long)]
    no_token: bool,
    /// The folder that keeps ids and connections [default: one for each file, under
    /// ~/.local/state/grainline]
    #[arg(long, value_name = "FOLDER")]
    state: Option<PathBuf>,
}

/// How the supervisor starts one of its own processes.
#[derive(clap::Args)]
pub struct PartOptions {
    state: PathBuf,
    running: PathBuf,
    /// The key of its job. With none it is the web process.
    job: Option<String>,
}

pub fn run(options: Options, summary: &mut Summary) -> Result<()> {
    let Options {
        file,
        http,
        no_token,
        state,
    } = options;
    let report = grainline_studio::run(&RunSettings {
        file,
        http,
        no_token,
        state,
    })?;

    let media = if report.media_goes_on {
        "; the media goes on"
    } else {
        ""
    };
    summary.row(
        "ran",
        format!(
            "{} channels, with {} restarts{media}",
            report.channels, report.restarts
        ),
    );
    summary.keys(json!({"channels": report.channels, "restarts": report.restarts}));
    Ok(())
}

pub fn run_part(options: PartOptions) -> Result<()> {
    let folders = Folders {
        state: options.state,
        running: options.running,
    };
    grainline_studio::run_part(folders, options.job.as_deref())
}

/// Says what a channel file runs, and whether that fits this machine.
pub fn check(path: &Path, strict: bool, summary: &mut Summary) -> Result<()> {
    let budget = Budget::of(path)?;

    for ChannelBudget {
        name,
        signal,
        places,
    } in &budget.channels
    {
        let signal = match signal {
            Some(signal) => signal.to_string(),
            None => "a format that is found when it runs, and is not counted here".to_owned(),
        };
        summary.row(name, format!("{signal}; to {}", places.join(", ")));
    }
    for LinkBudget {
        name,
        gigabits_in,
        gigabits_out,
        megabits_per_second,
    } in &budget.links
    {
        let speed =
            megabits_per_second.map(|speed| format!(", of {} Gb/s", f64::from(speed) / 1e3));
        let speed = speed.unwrap_or_default();
        summary.row(
            name,
            format!("{gigabits_in:.2} Gb/s in and {gigabits_out:.2} Gb/s out on the wire{speed}"),
        );
    }

    let Budget {
        cores,
        cores_present,
        processes,
        memory_bytes,
        memory_free,
        ..
    } = budget;
    summary.row(
        "cores",
        format!("{cores} for packets, of {cores_present}; {processes} processes share the rest"),
    );
    summary.row(
        "memory",
        format!(
            "about {} MiB, of {} MiB free",
            memory_bytes >> 20,
            memory_free >> 20
        ),
    );
    for warning in &budget.warnings {
        summary.row("warning", warning);
    }
    for problem in &budget.problems {
        summary.row("problem", problem);
    }

    let fits = budget.problems.is_empty();
    let verdict = if fits { "fits" } else { "does not fit" };
    summary.row(
        "verdict",
        format!("the file is valid, and {verdict} this machine"),
    );
    summary.keys(json!({
        "channels": Vec::from_iter(budget.channels.iter().map(|channel| &channel.name)),
        "cores": cores,
        "memory_bytes": memory_bytes,
        "links": budget.links,
        "problems": budget.problems,
        "warnings": budget.warnings,
    }));
    summary.missed_limit = strict && !fits;
    Ok(())
}
