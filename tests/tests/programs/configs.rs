//! Every file in `configs/` works.

use grainline_tests::{Lab, Side, need};
use std::fs;

#[test]
fn every_example_loads() {
    let lab = need!(Lab::veth(1500));
    for path in
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../configs")).unwrap().map(|entry| entry.unwrap().path())
    {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("sdp") => drop(lab.run(&format!("grainline check --strict {path:?}"))),
            Some("service") => {
                let text = fs::read_to_string(&path).unwrap();
                let value = |key| text.lines().find_map(|line| line.strip_prefix(key)).unwrap();
                let (settings, command) = (value("Environment="), value("ExecStart=/usr/local/bin/"));
                lab.run_at(Side::Sender, &format!("{settings} IFACE=veth0 RUNTIME_DIRECTORY=.; fake-decklink --format 576i50 -- {command} --frames 2"));
                lab.run("grainline check --strict send.sdp");
            }
            Some("yml") => {
                // Its limits are a matter of speed, so it may miss them.
                let text = fs::read_to_string(&path).unwrap();
                let script = text.split("run: |\n").nth(1).unwrap().split("      - ").next().unwrap();
                let script = script.replace("sudo ", "").replace("--seconds 10", "--seconds 0.5");
                lab.run(&format!("({script}) || [ $? = 3 ]\ncp bench.json baseline.json\n({script}) || [ $? = 3 ]"));
                assert!(lab.text("bench.xml").contains("against the baseline"));
            }
            _ => panic!("nothing loads {path:?}"),
        }
    }
}
