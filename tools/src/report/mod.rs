//! What `bench` and `analyze` found, once for the terminal and once as a page.
//!
//! A command fills in a [`Report`], and then calls [`Report::text`] or [`Report::write_page`].

mod axis;
mod document;
mod escape;
mod html;
mod plot;
mod text;

pub use document::{Report, Section, Standing, Verdict};
pub use plot::Plot;
