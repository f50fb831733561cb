//! `grainline bench`: what a link carries, and how late and how evenly.
//!
//! A [`rig`] holds the two ends of the link, and runs one [`trial`] at a time between them. The far
//! end may be on another machine, which [`far`] drives and [`serve`] runs. [`reach`], [`search`],
//! [`curve`] and [`timing`] are the tests. Their results become flat [`figures`], which a [`limit`]
//! or a [`baseline`] judges, and [`faults`] fail a run without either. The [`verdict`] sums that
//! up, and [`present`], [`json`] and [`outputs`] write it out. [`mod@run`] puts it together.

mod baseline;
mod bracket;
mod check;
mod compare;
mod curve;
mod ends;
mod ethernet;
mod far;
mod faults;
mod figure;
mod figures;
mod flows;
mod json;
mod limit;
mod loss;
mod measures;
mod open;
mod options;
mod order;
mod outcome;
mod outputs;
mod plots;
mod present;
mod protocol;
mod reach;
mod results;
mod rig;
mod run;
mod search;
mod serve;
mod setup;
mod spread;
mod timeline;
mod timing;
mod trial;
mod verdict;

pub use options::Options;
pub use run::run;
