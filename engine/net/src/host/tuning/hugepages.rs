//! The finding on reserved hugepages, which are counted on the packet threads' NUMA node.

use super::finding::{Finding, Standing};
use super::setting::Change;
use crate::host::sysfs::{self, HUGE_PAGES};
use crate::host::topology::Topology;
use crate::memory::HUGE_PAGE;

/// Finds whether `bytes` are free in hugepages near `core`.
///
/// `vm.nr_hugepages` divides its pages evenly among the nodes, so where there are several, the
/// node's own count is the one to raise.
pub fn examine(topology: &Topology, core: usize, bytes: usize) -> Finding {
    let node = topology.node_of_core(core);
    let folder = match node {
        Some(node) => format!("{}/hugepages/hugepages-2048kB", topology.folder_of(node)),
        None => HUGE_PAGES.to_owned(),
    };
    let total_path = format!("{folder}/nr_hugepages");
    let total = sysfs::read_number(&total_path).unwrap_or(0);
    let free = sysfs::read_number(&format!("{folder}/free_hugepages")).unwrap_or(0);

    let needed = bytes.div_ceil(HUGE_PAGE);
    let target = total + needed.saturating_sub(free);
    let place = node.map_or_else(String::new, |node| format!(" on node {node}"));
    Finding {
        name: "hugepages".into(),
        standing: Standing::advised(free >= needed),
        found: format!("{free} free{place}"),
        needed: format!("{needed} free, of 2 MiB"),
        fix: match node {
            Some(_) => format!("write {target} to {total_path}"),
            None => format!("sysctl vm.nr_hugepages={target}"),
        },
        changes: vec![Change::of_file(total_path, target)],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::topology::model::TwoSockets;

    #[test]
    fn pages_on_the_other_node_do_not_count() {
        let model = TwoSockets::new();
        for (node, total, free) in [(0, "500", "500"), (1, "30", "10")] {
            let folder = format!("devices/system/node/node{node}/hugepages/hugepages-2048kB");
            model.write(&format!("{folder}/nr_hugepages"), total);
            model.write(&format!("{folder}/free_hugepages"), free);
        }
        let near = |core| examine(&model.topology, core, 100 * HUGE_PAGE);

        assert_eq!(near(0).standing, Standing::Ok);
        let short = near(16);
        assert_eq!(short.standing, Standing::Advice);
        assert_eq!(short.found, "10 free on node 1");
        assert!(short.changes[0].setting.to_string().contains("/node1/"));
        assert_eq!(short.changes[0].value, "120");
    }
}
