//! The conditions that the plant's System API brings to light.

use super::condition::{Condition, Fault};
use crate::web::facts::Facts;

/// Returns what is wrong with the System API, and with PTP by what that has said.
pub fn conditions(facts: &Facts) -> Vec<Condition> {
    let mut conditions = Vec::new();
    if let Some(error) = &facts.plant.system_error {
        conditions.push(Condition::new(Fault::SystemApiFailed, error));
    }

    if let (Some(system), Some(ptp)) = (&facts.plant.system, facts.host.ptp())
        && system.ptp_domain != ptp.domain
    {
        let text = format!(
            "ptp4l is in PTP domain {}, and the plant's System API gives {}; set domainNumber in \
             ptp4l's configuration",
            ptp.domain, system.ptp_domain
        );
        conditions.push(Condition::new(Fault::WrongPtpDomain, text));
    }
    conditions
}
