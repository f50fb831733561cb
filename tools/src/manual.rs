//! `grainline manual`: the manual pages and the shells' completions, made from the command
//! line's own definition.

use clap::Command;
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

/// The arguments of `grainline manual`.
#[derive(clap::Args)]
pub struct Options {
    /// Such as /usr/local/share or ~/.local/share
    folder: PathBuf,
}

/// Writes the pages and the completions below the folder, making whatever folders they need.
pub fn run(Options { folder }: &Options, program: Command) -> Result<()> {
    let doing = format_args!("cannot write the manual into {}", folder.display());
    write_pages(&folder.join("man/man1"), program.clone()).or_input(doing)?;
    write_completions(folder, &program).or_input(doing)
}

/// Writes a page for each command, and one for the program.
fn write_pages(folder: &Path, program: Command) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut program = program.disable_help_subcommand(true);
    program.build();

    for command in visible_commands(&program).chain([&program]) {
        // clap_mangen's own synopsis lists every option, and none of their values.
        let usage = command.clone().render_usage().to_string();
        let command = command.clone().override_usage(usage.replace("Usage: ", ""));
        clap_mangen::Man::new(command)
            .source(concat!("Grainline ", env!("CARGO_PKG_VERSION")))
            .generate_to(folder)?;
    }
    Ok(())
}

fn write_completions(folder: &Path, whole: &Command) -> io::Result<()> {
    // clap_complete would offer the hidden commands too, so it gets a program without them.
    let mut program = Command::new("grainline")
        .version(env!("CARGO_PKG_VERSION"))
        .args(whole.get_arguments())
        .subcommands(visible_commands(whole));

    for (shell, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, "grainline", &mut script);

        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap_or(folder))?;
        fs::write(path, script)?;
    }
    Ok(())
}

fn visible_commands(program: &Command) -> impl Iterator<Item = &Command> {
    program
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
}
