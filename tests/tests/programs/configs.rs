//! Every file in `configs/` works.

use grainline_tests::{Lab, need};
use std::fs;

#[test]
fn every_example_loads() {
    let lab = need!(Lab::veth(1500));
    for path in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../configs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("sdp") => drop(lab.run(&format!("grainline check --strict {path:?}"))),
            Some("toml") => drop(lab.run(&format!("grainline check {path:?}"))),
            Some("service") => {
                let text = fs::read_to_string(&path).unwrap();
                let command = text
                    .lines()
                    .find_map(|line| line.strip_prefix("ExecStart="))
                    .unwrap();
                let file = path.with_file_name("studio.toml");
                let state = lab.path("state");
                let command = command
                    .replace("/etc/grainline/channels.toml", file.to_str().unwrap())
                    .replace("/var/lib/grainline", state.to_str().unwrap());
                lab.listen(&command).interrupt();
            }
            Some("yml") => {
                // Its limits are a matter of speed, so it may miss them.
                let text = fs::read_to_string(&path).unwrap();
                let script = text
                    .split("run: |\n")
                    .nth(1)
                    .unwrap()
                    .split("      - ")
                    .next()
                    .unwrap();
                let script = script
                    .replace("sudo ", "")
                    .replace("--seconds 10", "--seconds 0.5");
                lab.run(&format!(
                    "({script}) || [ $? = 3 ]\ncp bench.json baseline.json\n({script}) \
                     || [ $? = 3 ]"
                ));
                assert!(lab.text("bench.xml").contains("against the baseline"));
            }
            // The tests of processing run each of these.
            None if path.ends_with("filters") => {}
            _ => panic!("nothing loads {path:?}"),
        }
    }
}
