//! The command line itself. This test also makes Cargo build the program for those in `tests/`.

use std::process::Command;

fn grainline(arguments: &str) -> (Option<i32>, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_grainline"))
        .args(arguments.split_whitespace())
        .output()
        .unwrap();
    (
        output.status.code(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    )
}

#[test]
fn every_command_has_help() {
    let (_, help) = grainline("--help");
    let listed = help
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines()
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .collect();
    assert!(commands.contains(&"receive"), "{help}");
    for command in commands
        .into_iter()
        .filter(|&command| !["help", ""].contains(&command))
    {
        let (code, text) = grainline(&format!("{command} --help"));
        assert!(
            code == Some(0) && text.contains("--json"),
            "{command}: {text}"
        );
    }
}

#[test]
fn bad_usage_exits_with_2_and_says_what_is_needed() {
    for (arguments, needed) in [
        (
            "send --from bars --format 1080p50 --to nowhere",
            "239.1.1.1:5004",
        ),
        (
            "send --from bars --format 1081p50 --to 127.0.0.1:5004",
            "WIDTHxHEIGHT",
        ),
        ("copy --from bars --to null", "--format"),
        (
            "copy --from bars --format 1080p50 --depth 9 --to null",
            "8, 10, 12 or 16",
        ),
        (
            "copy --from bars --format 1080p50 --layout nv12 --to null",
            "yuv422p10le",
        ),
        (
            "copy --from stripes --format 1080p50 --to null",
            "bars, ramp, zoneplate",
        ),
        ("receive --to null", "--sdp"),
        ("demo --seconds 0", "above zero"),
    ] {
        let (code, text) = grainline(arguments);
        assert!(
            code == Some(2) && text.contains(needed),
            "{arguments}: {code:?} {text}"
        );
    }
}
