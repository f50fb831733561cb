//! A quick, seeded run of what `tools/fuzz` does at length.

use grainline_tests::parsers::PARSERS;

#[test]
fn no_parser_minds_a_damaged_input() {
    for parser in PARSERS {
        let examples = (parser.examples)();
        // Each of these inputs needs a window of many megabytes.
        let is_slow = ["sdi", "fec"].contains(&parser.name);
        for seed in 0..if is_slow { 300 } else { 1500 } {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes = examples[seed as usize % examples.len()].clone();
            for _ in 0..random.usize(..6) {
                let at = random.usize(..bytes.len());
                let from = random.usize(..bytes.len());
                match random.u8(..5) {
                    0 => bytes[at] = random.u8(..),
                    1 => bytes[at] = [0, 0xff, 0x80, b'9', b'\n'][random.usize(..5)],
                    2 => bytes.truncate(at + 1),
                    3 => bytes[at] ^= 1 << random.u8(..8),
                    _ => drop(bytes.splice(
                        at..at,
                        bytes[from..].iter().take(40).copied().collect::<Vec<_>>(),
                    )),
                }
            }
            assert!(
                std::panic::catch_unwind(|| (parser.parse)(&bytes)).is_ok(),
                "{} with seed {seed}",
                parser.name
            );
        }
    }
}
