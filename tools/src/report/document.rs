//! What a report holds, whichever way it is shown.

use super::plot::Plot;
use std::collections::HashMap;

/// Whether what was judged passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It passed.
    Good,
    /// It failed.
    Bad,
    /// It did not pass, and was not shown to fail.
    Doubtful,
    /// There was nothing to pass or fail.
    Neutral,
}

/// A judgement, of a whole report or of one section.
pub struct Verdict {
    /// Whether it passed, which gives it its colour on the page.
    pub standing: Standing,
    /// The judgement in words.
    pub text: String,
}

impl Verdict {
    /// A judgement with these words.
    pub fn new(standing: Standing, text: impl Into<String>) -> Self {
        Self {
            standing,
            text: text.into(),
        }
    }
}

/// One labelled line of a section.
pub struct Fact {
    /// A word or two for what the line is about. It is empty if it goes on from the line above.
    pub label: String,
    /// What was found.
    pub text: String,
}

/// All that a command found.
pub struct Report {
    /// The page's heading. The terminal does not show it.
    pub title: String,
    /// The conclusion, in a sentence or two.
    pub verdict: Verdict,
    /// The details, in the order in which they are shown.
    pub sections: Vec<Section>,
}

/// One subject of a report, such as a flow. Any of its parts may be empty.
#[derive(Default)]
pub struct Section {
    /// The section's heading.
    pub title: String,
    /// A judgement in a word or two, which is shown beside the heading.
    pub badge: Option<Verdict>,
    /// The labelled lines, which come first.
    pub facts: Vec<Fact>,
    /// The rows of a table, all of one length. The first holds the headings.
    pub table: Vec<Vec<String>>,
    /// The rows that the page colours, by their index in the table.
    pub marks: HashMap<usize, Standing>,
    /// Plots, which only the page shows.
    pub plots: Vec<Plot>,
    /// A picture as a PNG file, which only the page shows.
    pub png: Option<Vec<u8>>,
}

impl Section {
    /// A section with only its heading.
    pub fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            ..Self::default()
        }
    }

    /// Adds a labelled line.
    pub fn fact(&mut self, label: &str, text: impl Into<String>) {
        self.facts.push(Fact {
            label: label.to_owned(),
            text: text.into(),
        });
    }

    /// Adds a row to the table.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.table.push(cells.into_iter().map(Into::into).collect());
    }

    /// Adds a row, which the page colours if it has a mark.
    pub fn marked_row(
        &mut self,
        mark: Option<Standing>,
        cells: impl IntoIterator<Item = impl Into<String>>,
    ) {
        self.marks.extend(mark.map(|mark| (self.table.len(), mark)));
        self.row(cells);
    }

    pub(super) fn columns(&self) -> usize {
        self.table.first().map_or(0, Vec::len)
    }

    /// Whether every cell of a column under its heading is a figure, to be set to the right.
    ///
    /// The first column names the rows, so it never is.
    pub(super) fn holds_figures(&self, column: usize) -> bool {
        column > 0 && self.table.iter().skip(1).all(|row| is_figure(&row[column]))
    }
}

/// Whether a cell is a number, a percentage, a bit rate, or a dash in place of one.
fn is_figure(cell: &str) -> bool {
    let without_unit = cell.trim_end_matches(['%', ' ', 'G', 'M', 'b', '/', 's']);
    cell == "-" || without_unit.replace(',', "").parse::<f64>().is_ok()
}
