//! The whole check: first the machine, and then each of its interfaces.

use super::finding::{Finding, Needs};
use super::{interface, machine};
use crate::host::cores::{Placement, Role};
use grainline_proto::Result;

/// Compares the machine with what is needed of it. Nothing is left changed.
pub fn examine(needs: &Needs) -> Result<Vec<Finding>> {
    let receiver = Placement::choose(Role::Receive, &needs.cores)?;
    let sender = Placement::choose(Role::Send, &needs.cores)?;

    let mut cores = needs.cores.clone();
    if cores.is_empty() {
        cores = vec![receiver.core, sender.core];
    }
    cores.dedup();

    let mut findings = machine::examine(needs, &cores);
    for link in &needs.interfaces {
        findings.extend(interface::examine(link, needs, &cores, receiver.dedicated));
    }
    Ok(findings)
}
