//! The `grainline` program.

mod analyze;
mod announce;
mod args;
mod bench;
mod check;
mod console;
mod copy;
mod demo;
mod detect;
mod devices;
mod diagnose;
mod flows;
mod host;
mod manual;
mod opener;
mod processing;
mod receive;
mod reception;
mod relay;
mod report;
mod send;
mod sink;
mod sound;
mod source;
mod studio;
mod summary;
mod target;

use args::{Cli, Command};
use clap::{CommandFactory, FromArgMatches};
use grainline_proto::{ErrorKind, Result};
use std::process::ExitCode;
use summary::Summary;

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;
const MISSED_LIMIT: u8 = 3;

fn main() -> ExitCode {
    let matches = Cli::command().try_get_matches().unwrap_or_else(|error| {
        if error.use_stderr() && std::env::args_os().any(|word| word == "--json") {
            Summary::print_usage_error(&error.to_string());
        }
        error.exit()
    });
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    console::start_logging(cli.quiet);
    let mut summary = Summary::new(cli.json);
    let typed = matches
        .subcommand()
        .and_then(|(_, options)| options.try_get_raw("format").ok()??.next()?.to_str());
    typed.inspect(|typed| summary.typed_format(typed));
    let outcome = run(&cli.command, &mut summary);
    summary.print(outcome.as_ref().err());
    match outcome.map_err(|error| error.kind()) {
        Ok(()) if summary.missed_limit => MISSED_LIMIT.into(),
        Ok(()) => ExitCode::SUCCESS,
        Err(ErrorKind::Input) => BAD_INPUT.into(),
        Err(_) => FAILED.into(),
    }
}

fn run(command: &Command, summary: &mut Summary) -> Result<()> {
    match command {
        Command::Demo(args) => demo::run(args, summary),
        Command::Send(args) => send::run(args, summary),
        Command::Receive(args) => receive::run(args, summary),
        Command::Check(args) => check::run(args, summary),
        Command::Analyze(args) => analyze::run(args, summary),
        Command::Bench(args) => bench::run(args, summary),
        Command::Run(args) => studio::run(args, summary),
        Command::RunPart(args) => studio::run_part(args),
        Command::Manual(args) => manual::run(args),
        Command::Host(args) => host::run(args, summary),
        Command::Devices => devices::run(summary),
        Command::Copy(args) => copy::run(args, summary),
    }
}
