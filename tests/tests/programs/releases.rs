//! What each release stored and printed, kept in `tests/releases`, still opens and still holds.

use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, need};
use serde_json::{Value, json};
use std::mem::discriminant;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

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

/// The lists whose length depends on the machine. They may be shorter than a release's, but not
/// empty. No value is excused for turning null.
const MAY_BE_SHORTER: [&str; 4] = [
    // These two have an entry for each core that ran a packet thread, and there may be one core.
    "bench.json.timing.stalls",
    "bench.json.timing.cores",
    // A check is left out where the machine lacks the thing that it looks at.
    "host.json.findings",
    // These are the interfaces of the network namespace that the command ran in.
    "devices.json.interfaces",
];

/// What `new` has lost of `old`: each key that has gone, each value that has changed its type or
/// turned null, and each list that has shrunk. A value that was null may now be anything.
fn losses(old: &Value, new: &Value, place: &str) -> Vec<String> {
    let mut lost = Vec::new();
    match (old, new) {
        (Value::Null, _) => {}
        (Value::Object(old), Value::Object(new)) => {
            for (key, old) in old {
                let place = format!("{place}.{key}");
                match new.get(key) {
                    Some(new) => lost.extend(losses(old, new, &place)),
                    None => lost.push(format!("{place} has gone")),
                }
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            let is_excused = MAY_BE_SHORTER.contains(&place) && !new.is_empty();
            if new.len() < old.len() && !is_excused {
                lost.push(format!("{place} had {}, and has {}", old.len(), new.len()));
            }
            for (old, in_its_place) in old.iter().zip(new) {
                // Entries are paired by name where they can be, since a kernel may add interfaces.
                let same_name =
                    |new: &&Value| old["name"].is_string() && new["name"] == old["name"];
                let new = new.iter().find(same_name).unwrap_or(in_its_place);
                lost.extend(losses(old, new, &format!("{place}[]")));
            }
        }
        _ if discriminant(old) == discriminant(new) => {}
        _ => lost.push(format!("{place} was {old}, and is {new}")),
    }
    lost
}

#[test]
fn a_null_or_an_empty_list_is_a_loss() {
    let old = json!({"count": 1, "list": [{"name": "a"}], "unset": null});
    let lost = |new| losses(&old, &new, "report").len();
    assert_eq!(
        lost(json!({"count": 2, "list": [{"name": "b"}, 3], "unset": 4, "more": 5})),
        0
    );
    assert_eq!(lost(json!({"count": null, "list": [], "unset": null})), 2);
    assert_eq!(lost(json!({"count": "1", "list": [{}]})), 3);
}

#[test]
fn every_command_option_and_choice_is_still_there() {
    for_each_release(
        "help",
        || Some(Lab::offline()),
        |lab| {
            for path in entries(&lab.path(""), ".txt") {
                let old = std::fs::read_to_string(&path).unwrap();
                let command = path.file_stem().unwrap().to_string_lossy();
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
                let run = lab.run_at(Side::Receiver, &format!("{command} || [ $? = 3 ]"));
                let lost = losses(&old, &run.json(), name);
                assert!(lost.is_empty(), "{lost:#?}");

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
                lab.run(&format!(
                    "grainline copy --from {name} --to crc:got got.wav got.jsonl; ffmpeg \
                     -v error -y -i got.wav -f md5 - >>got; cat got.jsonl >>got"
                ));
                lab.assert_same("got", &format!("{name}.expected"));
            }
            lab.run(
                "grainline copy --from bars --format 96x16p25 --frames 2 --anc take.jsonl \
                 --to got.jsonl",
            );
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
            let old: Value = serde_json::from_str(&lab.text("status.json")).unwrap();

            // Rates and levels are null until they have been measured for a while.
            let start = Instant::now();
            let new = loop {
                let new = studio.get("api/status");
                let lost = losses(&old, &new, "status");
                if lost.is_empty() {
                    break new;
                }
                assert!(start.elapsed() < Duration::from_secs(60), "{lost:#?}");
                std::thread::sleep(Duration::from_millis(100));
            };
            for key in [
                "/nmos/node",
                "/channels/1/running",
                "/channels/2/receiver/addresses",
            ] {
                assert_eq!(new.pointer(key), Some(old.pointer(key).unwrap()));
            }

            let senders = studio.get("x-nmos/node/v1.3/senders").to_string();
            for id in lab.text("senders.txt").lines() {
                assert!(senders.contains(id), "the sender {id} has gone");
            }
            let metrics = studio.ask("GET", "metrics", "").body;
            for line in lab.text("metrics.txt").lines() {
                assert!(metrics.contains(line), "{line} has gone");
            }
            studio.stop();
        },
    );
}
