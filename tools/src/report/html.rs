//! The report as one file, with no script and nothing from elsewhere.

use super::{Fact, Report, Section, Standing, Verdict, escape};
use base64::prelude::{BASE64_STANDARD, Engine};

const STYLE: &str = include_str!("report.css");
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

fn class(standing: Standing) -> &'static str {
    ["good", "bad", "neutral"][standing as usize]
}

pub fn page(report: &Report) -> String {
    let (title, version) = (escape(&report.title), env!("CARGO_PKG_VERSION"));
    let (standing, verdict) = (class(report.verdict.standing), escape(&report.verdict.text));
    let sections: String = report.sections.iter().map(section).collect();
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=Content-Security-Policy content=\"{POLICY}\"><title>{title}</title><style>{STYLE}</style>\n\
         <header><p>Grainline {version}</p><h1>{title}</h1><p id=verdict class={standing}>{verdict}</p></header>\n\
         <main>{sections}</main></html>\n"
    )
}

fn section(section: &Section) -> String {
    let badge = section.badge.iter().map(|Verdict { standing, text }| {
        format!(" <span class={}>{}</span>", class(*standing), escape(text))
    });
    let mut html = format!(
        "<section><h2>{}{}</h2><div class=facts><dl>",
        escape(&section.title),
        badge.collect::<String>()
    );
    html.extend(
        section
            .facts
            .iter()
            .map(|Fact { label, text }| format!("<dt>{}<dd>{}", escape(label), escape(text))),
    );
    html += "</dl>";
    html.extend(section.png.iter().map(|png| {
        format!(
            "<img alt='A decoded picture' src='data:image/png;base64,{}'>",
            BASE64_STANDARD.encode(png)
        )
    }));
    html += "</div><div class=wide><table>";
    let aligns: Vec<_> = (0..section.table.first().map_or(0, Vec::len))
        .map(|column| {
            if section.is_figures(column) {
                " class=figure"
            } else {
                ""
            }
        })
        .collect();
    for (index, row) in section.table.iter().enumerate() {
        html += "<tr>";
        html.extend(row.iter().zip(&aligns).map(|(cell, align)| {
            format!(
                "<{}{align}>{}",
                if index == 0 { "th" } else { "td" },
                escape(cell)
            )
        }));
    }
    html += "</table></div><div class=plots>";
    html.extend(section.plots.iter().filter_map(|plot| plot.figure()));
    html + "</div></section>\n"
}
