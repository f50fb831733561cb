//! The report as text for a terminal.

use super::document::{Fact, Report, Section};
use crate::console::printable;

impl Report {
    /// The report as lines of text. The verdict comes last, where a terminal leaves it in view.
    pub fn text(&self) -> String {
        let mut lines = Vec::new();
        for section in &self.sections {
            lines.push(heading(section));
            lines.extend(fact_lines(&section.facts));
            lines.extend(table_lines(section));
            lines.push(String::new());
        }

        let mut text = String::new();
        for line in lines {
            text += &printable(line.trim_end());
            text.push('\n');
        }
        text + &printable(&self.verdict.text) + "\n"
    }
}

fn heading(section: &Section) -> String {
    match &section.badge {
        Some(badge) => format!("{}: {}", section.title, badge.text),
        None => section.title.clone(),
    }
}

fn fact_lines(facts: &[Fact]) -> impl Iterator<Item = String> {
    let width = widest(facts.iter().map(|fact| &fact.label));
    facts
        .iter()
        .map(move |Fact { label, text }| format!("  {label:width$}  {text}"))
}

fn table_lines(section: &Section) -> Vec<String> {
    let mut lines = vec![String::new(); section.table.len()];

    for column in 0..section.columns() {
        let cells = section.table.iter().map(|row| &row[column]);
        let width = widest(cells.clone());
        let holds_figures = section.holds_figures(column);

        for (line, cell) in lines.iter_mut().zip(cells) {
            if holds_figures {
                *line += &format!("  {cell:>width$}");
            } else {
                *line += &format!("  {cell:width$}");
            }
        }
    }
    lines
}

/// The characters in the longest of these.
fn widest<'a>(texts: impl Iterator<Item = &'a String>) -> usize {
    texts.map(|text| text.chars().count()).max().unwrap_or(0)
}
