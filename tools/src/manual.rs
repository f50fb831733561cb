//! `grainline manual`: the manual pages and the shells' completions, made from the command line's own definition.

use crate::args::Cli;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use grainline_proto::{Context, Result};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// Where each shell looks, below a `share` folder.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/grainline"),
    (Shell::Zsh, "zsh/site-functions/_grainline"),
    (Shell::Fish, "fish/vendor_completions.d/grainline.fish"),
];

#[derive(clap::Args)]
pub struct Options {
    /// Such as /usr/local/share or ~/.local/share
    folder: PathBuf,
}

pub fn run(Options { folder }: &Options) -> Result<()> {
    write_pages(&folder.join("man/man1"))
        .and_then(|()| write_completions(folder))
        .or_input(format_args!(
            "cannot write the manual into {}",
            folder.display()
        ))
}

fn write_pages(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut program = Cli::command().disable_help_subcommand(true);
    program.build();
    for command in listed(&program).chain([&program]) {
        // clap_mangen's own synopsis lists every option, and none of their values.
        let usage = command
            .clone()
            .render_usage()
            .to_string()
            .replace("Usage: ", "");
        let page = clap_mangen::Man::new(command.clone().override_usage(usage))
            .source(concat!("Grainline ", env!("CARGO_PKG_VERSION")));
        page.generate_to(folder)?;
    }
    Ok(())
}

fn write_completions(folder: &Path) -> io::Result<()> {
    // clap_complete would offer the hidden commands too.
    let whole = Cli::command();
    let mut program = Command::new("grainline")
        .version(env!("CARGO_PKG_VERSION"))
        .args(whole.get_arguments())
        .subcommands(listed(&whole));
    for (shell, name) in COMPLETIONS {
        let (path, mut script) = (folder.join(name), Vec::new());
        clap_complete::generate(shell, &mut program, "grainline", &mut script);
        fs::create_dir_all(path.parent().unwrap_or(folder))?;
        fs::write(path, script)?;
    }
    Ok(())
}

fn listed(program: &Command) -> impl Iterator<Item = &Command> {
    program
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
}
