//! What each release stored and printed, kept in `tests/releases`, still opens and still holds.

use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, need};
use serde_json::Value;
use std::path::{Path, PathBuf};

fn entries(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let all = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let found: Vec<_> = all
        .filter(|path| path.to_string_lossy().ends_with(extension))
        .collect();
    assert!(!found.is_empty(), "{folder:?} has no {extension} file");
    found
}

/// Runs `work` in a copy of one part of each release's files.
fn for_each_release(part: &str, lab: impl Fn() -> Option<Lab>, work: impl Fn(&Lab)) {
    for release in entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("releases"), "") {
        let lab = need!(lab());
        lab.run(&format!("cp -r {:?}/. .", release.join(part)));
        work(&lab);
    }
}

/// Every key is still there, with a value of the same type. Null stands for any.
fn assert_keeps(old: &Value, new: Option<&Value>, place: &str) {
    match (old, new.unwrap_or_else(|| panic!("{place} has gone"))) {
        (Value::Null, _) | (_, Value::Null) => {}
        (Value::Object(old), Value::Object(new)) => {
            old.iter()
                .for_each(|(key, old)| assert_keeps(old, new.get(key), &format!("{place}.{key}")));
        }
        (Value::Array(old), Value::Array(new)) => {
            old.iter()
                .zip(new)
                .for_each(|(old, new)| assert_keeps(old, Some(new), &format!("{place}[]")));
        }
        (old, new) => assert_eq!(
            std::mem::discriminant(old),
            std::mem::discriminant(new),
            "{place}: {old}, {new}"
        ),
    }
}

#[test]
fn every_command_option_and_choice_is_still_there() {
    for_each_release(
        "help",
        || Some(Lab::offline()),
        |lab| {
            for path in entries(&lab.path(""), ".txt") {
                let (old, command) = (
                    std::fs::read_to_string(&path).unwrap(),
                    path.file_stem().unwrap().to_string_lossy(),
                );
                let new = lab.run(&format!("{} -h", command.replace('-', " "))).stdout;
                let words = |text: &str| -> Vec<String> {
                    text.split(|c: char| !c.is_alphanumeric() && c != '-')
                        .filter(|word| !word.is_empty())
                        .map(String::from)
                        .collect()
                };
                let options = words(&old)
                    .into_iter()
                    .filter(|word| word.starts_with("--"));
                let choices = old
                    .split("[possible")
                    .skip(1)
                    .flat_map(|rest| words(rest.split(']').next().unwrap()));
                for word in options.chain(choices) {
                    assert!(words(&new).contains(&word), "{command} has lost {word}");
                }
            }
        },
    );
}

#[test]
fn every_key_of_the_reports_is_still_there() {
    for_each_release(
        "reports",
        || Lab::veth(1500),
        |lab| {
            for (name, command) in lab
                .text("commands.txt")
                .lines()
                .map(|line| line.split_once(": ").unwrap())
            {
                let old = serde_json::from_str(&lab.text(name)).unwrap();
                assert_keeps(
                    &old,
                    Some(
                        &lab.run_at(Side::Receiver, &format!("{command} || [ $? = 3 ]"))
                            .json(),
                    ),
                    name,
                );
                if name == "bench.json" {
                    let judged = lab
                        .run(&format!("{command} --baseline {name} || [ $? = 3 ]"))
                        .json();
                    assert!(
                        judged["checks"].to_string().contains("baseline"),
                        "{}",
                        judged["checks"]
                    );
                }
            }
        },
    );
}

#[test]
fn recordings_play_whole() {
    for_each_release(
        "recordings",
        || Some(Lab::offline()),
        |lab| {
            for name in ["take.mxf", "rgb.raw"] {
                lab.run(&format!("grainline copy --from {name} --to crc:got got.wav got.jsonl; ffmpeg -v error -y -i got.wav -f md5 - >>got; cat got.jsonl >>got"));
                lab.assert_same("got", &format!("{name}.expected"));
            }
            lab.run("grainline copy --from bars --format 96x16p25 --frames 2 --anc take.jsonl --to got.jsonl");
            lab.assert_same("got.jsonl", "take.jsonl");
        },
    );
}

#[test]
fn channel_files_are_still_valid() {
    for_each_release(
        "channels",
        || Some(Lab::offline()),
        |lab| {
            entries(&lab.path(""), ".toml")
                .iter()
                .for_each(|path| drop(lab.run(&format!("grainline check {path:?}"))));
        },
    );
}

#[test]
fn a_studio_keeps_its_ids_connections_keys_and_metrics() {
    for_each_release(
        "studio",
        || Some(Lab::live()),
        |lab| {
            let mut studio = Studio::start_with(lab, "--state .");
            studio.wait_for("in", |channel| channel["state"] == "live");
            let (old, new): (Value, _) = (
                serde_json::from_str(&lab.text("status.json")).unwrap(),
                studio.get("api/status"),
            );
            assert_keeps(&old, Some(&new), "status");
            for key in [
                "/nmos/node",
                "/channels/1/running",
                "/channels/2/receiver/addresses",
            ] {
                assert_eq!(new.pointer(key), Some(old.pointer(key).unwrap()));
            }
            let (senders, metrics) = (
                studio.get("x-nmos/node/v1.3/senders").to_string(),
                studio.ask("GET", "metrics", "").body,
            );
            lab.text("senders.txt")
                .lines()
                .for_each(|id| assert!(senders.contains(id), "the sender {id} has gone"));
            lab.text("metrics.txt")
                .lines()
                .for_each(|line| assert!(metrics.contains(line), "{line} has gone"));
            studio.stop();
        },
    );
}
