//! Warnings of what changes after a file's first pictures, from which its conversion was chosen.

use std::collections::{HashMap, HashSet};

/// The filter that prints each picture's tags.
pub const FILTER: &str = "showinfo=checksum=0";

const SCAN: &str = "scan";
/// The tags that the conversion depends on, and what a warning calls each.
const TAGS: [(&str, &str); 7] = [
    ("s", "size"),
    ("sar", "pixel aspect ratio"),
    ("i", SCAN),
    ("color_range", "range"),
    ("color_space", "matrix"),
    ("color_primaries", "primaries"),
    ("color_trc", "transfer"),
];
/// A file that keeps changing gets no more warnings than this for each tag.
const MAX_WARNINGS: usize = 4;

/// Reads what [`FILTER`] prints, and warns once of each new value of a tag.
pub struct Changes {
    file: String,
    /// Whether the conversion goes by each picture's own scan.
    follows_scan: bool,
    /// Whether captions are wanted, and would be dropped with no warning so far.
    awaits_captions: bool,
    /// The second at which the latest picture is due.
    time: f64,
    first: HashMap<&'static str, String>,
    told: HashMap<&'static str, HashSet<String>>,
}

impl Changes {
    /// A watch on the file that messages call `file`.
    pub fn new(file: String, follows_scan: bool, awaits_captions: bool) -> Self {
        Self {
            file,
            follows_scan,
            awaits_captions,
            time: 0.0,
            first: HashMap::new(),
            told: HashMap::new(),
        }
    }

    /// Takes one line of FFmpeg's log.
    pub fn read(&mut self, line: &str) {
        if !line.contains("Parsed_showinfo") {
            return;
        }
        if line.contains("side data") {
            if line.contains("closed captions") && std::mem::take(&mut self.awaits_captions) {
                log::warn!(
                    "{} has captions that begin at {:.2} s, which are dropped: they must be in \
                     its first pictures",
                    self.file,
                    self.time
                );
            }
            return;
        }

        for (tag, value) in line
            .split_whitespace()
            .filter_map(|word| word.split_once(':'))
        {
            if tag == "pts_time" {
                self.time = value.parse().unwrap_or(self.time);
            } else if let Some(&(_, property)) = TAGS.iter().find(|(known, _)| *known == tag) {
                self.compare(property, value);
            }
        }
    }

    fn compare(&mut self, property: &'static str, value: &str) {
        let value = match (property, value) {
            (SCAN, _) if self.follows_scan => return,
            (SCAN, "P") => "progressive",
            (SCAN, "T") => "interlaced (top field first)",
            (SCAN, "B") => "interlaced (bottom field first)",
            _ => value,
        };
        let first = self
            .first
            .entry(property)
            .or_insert_with(|| value.to_owned());
        let told = self.told.entry(property).or_default();

        if first != value && told.len() < MAX_WARNINGS && told.insert(value.to_owned()) {
            log::warn!(
                "{} changes its {property} from {first} to {value} at {:.2} s, but is still \
                 converted as its first pictures were; cut the file there, and play each part",
                self.file,
                self.time
            );
        }
    }
}
