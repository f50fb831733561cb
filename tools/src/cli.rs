//! The command line as a whole: the commands, and the exit status.

use crate::summary::Summary;
use crate::{
    analyze, bench, check, console, copy, demo, devices, host, manual, receive, recover, selftest,
    send, studio, wording,
};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use grainline_proto::{ErrorKind, Result};
use std::process::ExitCode;

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;
const MISSED_LIMIT: u8 = 3;

/// Uncompressed video over Ethernet: SMPTE ST 2110 on AF_XDP.
#[derive(Parser)]
#[command(name = "grainline", version, max_term_width = 110)]
#[command(
    after_help = "Exit status: 0 done, 1 failed, 2 bad usage or input, 3 ran but missed a limit."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one final JSON object on standard output
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    /// Show no status line
    #[arg(long, global = true, display_order = 900)]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Send 2160p60 across a private veth pair and verify every frame
    Demo(demo::Options),
    /// Send a signal to the network
    Send(send::Options),
    /// Receive a signal from the network or a capture file
    Receive(receive::Options),
    /// Copy a source to sinks, with no network
    Copy(copy::Options),
    /// Close recordings that a killed recorder has left open
    Recover(recover::Options),
    /// Explain an SDP file or a channel file, or say what is wrong with it
    Check(check::Options),
    /// Find the flows in a capture or on an interface, and judge them by ST 2110
    Analyze(analyze::Options),
    /// Measure a link: its highest rate with no loss, its latency and its jitter
    Bench(bench::Options),
    /// Check this machine's set-up for a stream, apply the fixes, or undo them
    Host(host::Options),
    /// Test real NICs and a capture card end to end, and write a report
    Selftest(selftest::Options),
    /// List the network interfaces, the cards and the bus channels
    Devices,
    /// Run the channels of a file, with a web page, metrics and NMOS
    Run(studio::Options),
    #[command(hide = true)]
    RunPart(studio::PartOptions),
    /// Write the manual pages and the completions for bash, zsh and fish
    #[command(hide = true)]
    Manual(manual::Options),
}

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    let matches = Cli::command().try_get_matches().unwrap_or_else(|error| {
        if error.use_stderr() && std::env::args_os().any(|word| word == "--json") {
            Summary::print_usage_error(&error.to_string());
        }
        error.exit()
    });
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());

    console::start_logging(cli.quiet);
    // Where the settings come from a channel file, a message names its keys.
    if !matches!(
        cli.command,
        Command::Run(_) | Command::RunPart(_) | Command::Check(_)
    ) {
        wording::name_settings_as_flags(&Cli::command());
    }

    let mut summary = Summary::new(cli.json);
    if let Some(typed) = typed_format(&matches) {
        summary.typed_format(typed);
    }
    let outcome = run(cli.command, &mut summary);
    summary.print(outcome.as_ref().err());

    match outcome.map_err(|error| error.kind()) {
        Ok(()) if summary.missed_limit => MISSED_LIMIT.into(),
        Ok(()) => ExitCode::SUCCESS,
        Err(ErrorKind::Input) => BAD_INPUT.into(),
        Err(_) => FAILED.into(),
    }
}

/// The value of `--format`, as the user spelt it.
fn typed_format(matches: &ArgMatches) -> Option<&str> {
    let (_, options) = matches.subcommand()?;
    options.try_get_raw("format").ok()??.next()?.to_str()
}

fn run(command: Command, summary: &mut Summary) -> Result<()> {
    match command {
        Command::Demo(options) => demo::run(options, summary),
        Command::Send(options) => send::run(options, summary),
        Command::Receive(options) => receive::run(options, summary),
        Command::Copy(options) => copy::run(options, summary),
        Command::Recover(options) => recover::run(options, summary),
        Command::Check(options) => check::run(&options, summary),
        Command::Analyze(options) => analyze::run(&options, summary),
        Command::Bench(options) => bench::run(&options, summary),
        Command::Host(options) => host::run(&options, summary),
        Command::Selftest(options) => selftest::run(&options, summary),
        Command::Devices => devices::run(summary),
        Command::Run(options) => studio::run(options, summary),
        Command::RunPart(options) => studio::run_part(options),
        Command::Manual(options) => manual::run(&options, Cli::command()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_option_of_a_session_is_a_key_of_the_channel_file() {
        // A receiver's address is its `from`, and the others are the program's own.
        const WITHOUT_KEY: [&str; 4] = ["listen", "json", "quiet", "help"];

        let keys = grainline_studio::channel_keys();
        let program = Cli::command();
        let mut checked = 0;
        for name in ["send", "receive", "copy"] {
            for flag in program
                .find_subcommand(name)
                .unwrap()
                .get_arguments()
                .filter_map(|arg| arg.get_long())
            {
                let key = flag.replace('-', "_");
                assert!(
                    keys.contains(&key.as_str()) || WITHOUT_KEY.contains(&flag),
                    "{name} --{flag}"
                );
                checked += 1;
            }
        }
        assert!(checked > 100, "only {checked} flags were found");
    }
}
