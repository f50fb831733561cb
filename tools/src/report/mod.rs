//! What `bench` and `analyze` found, once for the terminal and once as a page.

mod html;
mod plot;

pub use plot::Plot;

use crate::console::printable;
use grainline_io::replace_file;
use grainline_proto::Result;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Good,
    Bad,
    /// There was nothing to pass or fail.
    Neutral,
}

/// A judgement, of a whole report or of one section.
pub struct Verdict {
    pub standing: Standing,
    pub text: String,
}

impl Verdict {
    pub fn new(standing: Standing, text: impl Into<String>) -> Self {
        Self {
            standing,
            text: text.into(),
        }
    }
}

/// One labelled line of a section.
pub struct Fact {
    pub label: String,
    pub text: String,
}

pub struct Report {
    pub title: String,
    pub verdict: Verdict,
    pub sections: Vec<Section>,
}

#[derive(Default)]
pub struct Section {
    pub title: String,
    pub badge: Option<Verdict>,
    pub facts: Vec<Fact>,
    /// Its first row holds the headings.
    pub table: Vec<Vec<String>>,
    /// These two are only on the page.
    pub plots: Vec<Plot>,
    pub png: Option<Vec<u8>>,
}

impl Section {
    pub fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            ..Self::default()
        }
    }

    pub fn fact(&mut self, label: &str, text: impl Into<String>) {
        self.facts.push(Fact {
            label: label.to_owned(),
            text: text.into(),
        });
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.table.push(cells.into_iter().map(Into::into).collect());
    }

    /// Whether every cell of a column under its heading is a figure, to be set to the right.
    fn is_figures(&self, column: usize) -> bool {
        let is_figure = |cell: &str| {
            cell == "-"
                || cell
                    .trim_end_matches(['%', ' ', 'G', 'M', 'b', '/', 's'])
                    .replace(',', "")
                    .parse::<f64>()
                    .is_ok()
        };
        column > 0 && self.table.iter().skip(1).all(|row| is_figure(&row[column]))
    }

    fn text(&self) -> String {
        let badge = self
            .badge
            .as_ref()
            .map_or(String::new(), |badge| format!(": {}", badge.text));
        let mut lines = vec![format!("{}{badge}", self.title)];
        let width = self
            .facts
            .iter()
            .map(|fact| fact.label.chars().count())
            .max()
            .unwrap_or(0);
        lines.extend(
            self.facts
                .iter()
                .map(|Fact { label, text }| format!("  {label:width$}  {text}")),
        );
        let widest = |column: usize| {
            self.table
                .iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
        };
        let columns: Vec<_> = (0..self.table.first().map_or(0, Vec::len))
            .map(|column| (widest(column), self.is_figures(column)))
            .collect();
        let cell = |(text, &(width, right)): (&String, _)| {
            if right {
                format!("  {text:>width$}")
            } else {
                format!("  {text:width$}")
            }
        };
        lines.extend(
            self.table
                .iter()
                .map(|row| row.iter().zip(&columns).map(cell).collect::<String>()),
        );
        lines
            .iter()
            .map(|line| printable(line.trim_end()) + "\n")
            .collect()
    }
}

impl Report {
    /// The verdict comes last, where a terminal leaves it in view.
    pub fn text(&self) -> String {
        self.sections
            .iter()
            .map(|section| section.text() + "\n")
            .collect::<String>()
            + &printable(&self.verdict.text)
            + "\n"
    }

    pub fn write_page(&self, path: &Path) -> Result<()> {
        replace_file(path, html::page(self))
    }
}

/// Text, made safe inside HTML or XML.
pub fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
