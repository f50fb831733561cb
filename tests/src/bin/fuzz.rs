//! One parser under libFuzzer. `tools/fuzz` builds and runs it.
#![no_main]
#![allow(unsafe_code)]

use grainline_tests::parsers::{PARSERS, Parser};
use std::sync::LazyLock;

static PARSER: LazyLock<&Parser> = LazyLock::new(|| {
    let name = std::env::var("PARSER").unwrap_or_default();
    PARSERS
        .iter()
        .find(|parser| parser.name == name)
        .expect("PARSER to name a parser")
});

/// Writes the examples into the corpus, which is the first argument.
fn write_examples() {
    let Some(corpus) = std::env::args().nth(1).map(std::path::PathBuf::from) else {
        return;
    };
    if corpus.is_dir() {
        for (index, example) in (PARSER.examples)().iter().enumerate() {
            std::fs::write(corpus.join(format!("example{index}")), example).expect("an example");
        }
    }
}

libfuzzer_sys::fuzz_target!(init: write_examples(), |bytes: &[u8]| (PARSER.parse)(bytes));
