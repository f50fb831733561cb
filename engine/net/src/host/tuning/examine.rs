//! The whole check: first the machine, and then each of its interfaces.

use super::finding::{Finding, Needs, Standing};
use super::{interface, machine};
use crate::host::cores::{Cores, Role};
use crate::host::link::Link;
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
        findings.extend(stacking(link)?);
    }
    Ok(findings)
}

/// A bond, a bridge, one of their ports or a macvlan carries a stream, but never in zero-copy.
fn stacking(link: &Link) -> Result<Option<Finding>> {
    let outermost = link.outermost()?;
    let found = if outermost.index != link.index {
        format!("a port of {}", outermost.name)
    } else if link.device()?.is_stacked()? {
        "stacked on other interfaces".to_owned()
    } else {
        return Ok(None);
    };

    Ok(Some(Finding {
        name: format!("{} stacking", link.name),
        standing: Standing::Advice,
        found,
        needed: "a NIC's own interface, for zero-copy".into(),
        fix: "give the stream a NIC of its own, or two for ST 2022-7".into(),
        changes: Vec::new(),
    }))
}
