//! The manual pages and completions that the package installs.

use std::fs;
use std::process::Command;

fn manual() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_grainline"));
    command.arg("manual");
    command
}

#[test]
fn the_manual_and_completions_hold_the_listed_commands_alone() {
    let share = tempfile::tempdir().unwrap();
    assert!(manual().arg(share.path()).status().unwrap().success());
    let text = |name: &str| {
        fs::read_to_string(share.path().join(name))
            .unwrap()
            .replace("\\-", "-")
    };
    for (name, needed) in [
        ("man/man1/grainline.1", "grainline-receive(1)"),
        ("man/man1/grainline-send.1", "--json"),
        ("man/man1/grainline-send.1", "[OPTIONS]"),
        ("bash-completion/completions/grainline", "--iface"),
        ("zsh/site-functions/_grainline", "--iface"),
        ("fish/vendor_completions.d/grainline.fish", "-l iface"),
    ] {
        assert!(
            text(name).contains(needed) && !text(name).contains("run-part"),
            "{name}: {}",
            text(name)
        );
    }
    assert!(!share.path().join("man/man1/grainline-run-part.1").exists());
}

#[test]
fn the_manual_names_a_folder_that_it_cannot_write() {
    let output = manual().arg("/dev/null/share").output().unwrap();
    assert!(
        output.status.code() == Some(2)
            && String::from_utf8_lossy(&output.stderr).contains("/dev/null/share")
    );
}
