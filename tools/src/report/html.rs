//! The report as one HTML file, with no script and nothing from elsewhere.

use super::document::{Report, Section, Standing};
use super::escape::escape;
use base64::prelude::{BASE64_STANDARD, Engine};
use grainline_io::replace_file;
use grainline_proto::Result;
use std::path::Path;

const STYLE: &str = include_str!("report.css");
/// The content security policy, which holds even if some text were to escape its element.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

impl Report {
    /// Saves the report as a page, in place of any file at `path`.
    pub fn write_page(&self, path: &Path) -> Result<()> {
        replace_file(path, page(self))
    }
}

fn page(report: &Report) -> String {
    let version = env!("CARGO_PKG_VERSION");
    let title = escape(&report.title);
    let standing = class(report.verdict.standing);
    let verdict = escape(&report.verdict.text);
    let sections: String = report.sections.iter().map(section).collect();

    format!(
        "<!doctype html>\n\
         <html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=Content-Security-Policy content=\"{POLICY}\">\
         <title>{title}</title><style>{STYLE}</style>\n\
         <header><p>Grainline {version}</p><h1>{title}</h1>\
         <p id=verdict class={standing}>{verdict}</p></header>\n\
         <main>{sections}</main></html>\n"
    )
}

/// The style sheet's class for a standing.
fn class(standing: Standing) -> &'static str {
    match standing {
        Standing::Good => "good",
        Standing::Bad => "bad",
        Standing::Doubtful => "doubtful",
        Standing::Neutral => "neutral",
    }
}

fn section(section: &Section) -> String {
    let heading = heading(section);
    let facts = facts(section);
    let rows = table_rows(section);
    let plots: String = section
        .plots
        .iter()
        .filter_map(|plot| plot.figure())
        .collect();

    format!(
        "<section><h2>{heading}</h2>\
         <div class=facts>{facts}</div>\
         <div class=wide><table>{rows}</table></div>\
         <div class=plots>{plots}</div></section>\n"
    )
}

fn heading(section: &Section) -> String {
    let mut html = escape(&section.title);
    if let Some(badge) = &section.badge {
        html += &format!(
            " <span class={}>{}</span>",
            class(badge.standing),
            escape(&badge.text)
        );
    }
    html
}

/// The list of facts, and the picture that goes beside it.
fn facts(section: &Section) -> String {
    let mut html = String::from("<dl>");
    for fact in &section.facts {
        html += &format!("<dt>{}<dd>{}", escape(&fact.label), escape(&fact.text));
    }
    html += "</dl>";

    if let Some(png) = &section.png {
        let data = BASE64_STANDARD.encode(png);
        html += &format!("<img alt='A decoded picture' src='data:image/png;base64,{data}'>");
    }
    html
}

fn table_rows(section: &Section) -> String {
    let classes: Vec<_> = (0..section.columns())
        .map(|column| {
            if section.holds_figures(column) {
                " class=figure"
            } else {
                ""
            }
        })
        .collect();

    let mut html = String::new();
    for (index, row) in section.table.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        match section.marks.get(&index) {
            Some(&mark) => html += &format!("<tr class={}>", class(mark)),
            None => html += "<tr>",
        }
        for (cell, class) in row.iter().zip(&classes) {
            html += &format!("<{tag}{class}>{}", escape(cell));
        }
    }
    html
}
