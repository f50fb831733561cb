//! The `grainline` program. Each command parses its options, calls a session or a tool, and prints.

mod alignment;
mod analyze;
mod args;
mod bench;
mod check;
mod cli;
mod console;
mod copy;
mod demo;
mod devices;
mod host;
mod manual;
mod receive;
mod recover;
mod report;
mod sdi;
mod selftest;
mod send;
mod studio;
mod summary;
mod units;
mod wording;

fn main() -> std::process::ExitCode {
    cli::main()
}
