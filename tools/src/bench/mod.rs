//! `grainline bench`: what a link carries, and how late and how evenly.
//!
//! A [`rig`] holds the two ends of the link, and runs one trial at a time between them. The far end
//! may be on another machine, which [`far`] drives and [`serve`] runs. [`search`] and [`timing`]
//! are the tests. Their results become flat [`figures`], which a [`limit`] or a [`baseline`]
//! judges, and which [`present`], [`json`] and [`outputs`] write out. [`mod@run`] puts it together.

mod baseline;
mod ends;
mod ethernet;
mod far;
mod figures;
mod json;
mod limit;
mod loss;
mod measures;
mod options;
mod outputs;
mod present;
mod protocol;
mod results;
mod rig;
mod run;
mod search;
mod serve;
mod spread;
mod timing;

pub use options::Options;
pub use run::run;
