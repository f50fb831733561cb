//! The whole check: first the machine, and then each of its interfaces.

use super::finding::{Finding, Needs};
use super::{interface, machine};
use crate::host::cores::{Cores, Role};
use grainline_proto::Result;

/// Compares the machine with what is needed of it. Nothing is left changed.
pub fn examine(needs: &Needs) -> Result<Vec<Finding>> {
    let nic = needs.interfaces.first();
    let receiver = Cores::of(Role::Receive, &needs.cores, nic)?.nth(0);
    let sender = Cores::of(Role::Send, &needs.cores, nic)?.nth(0);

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
