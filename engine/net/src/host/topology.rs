//! Which cores share a NUMA node or a physical core, and which node a NIC is attached to.

use super::ethtool::Ethtool;
use super::link::Link;
use super::sysfs;
use std::collections::BTreeSet;

/// The machine's layout, as `/sys` or a model of it gives it.
pub(super) struct Topology {
    root: String,
}

impl Topology {
    /// This machine's layout.
    pub fn this() -> Self {
        Self::under("/sys")
    }

    /// The layout that the files under `root` describe.
    pub fn under(root: &str) -> Self {
        Self {
            root: root.to_owned(),
        }
    }

    /// The nodes that have memory, or none on a machine that has only one.
    fn nodes(&self) -> Vec<usize> {
        let nodes = sysfs::read_cores(&format!("{}/devices/system/node/has_memory", self.root));
        if nodes.len() > 1 { nodes } else { Vec::new() }
    }

    /// The folder that describes a node.
    pub fn folder_of(&self, node: usize) -> String {
        format!("{}/devices/system/node/node{node}", self.root)
    }

    /// The cores of a node.
    pub fn cores_of(&self, node: usize) -> Vec<usize> {
        sysfs::read_cores(&format!("{}/cpulist", self.folder_of(node)))
    }

    /// The node of a core, if there are several.
    pub fn node_of_core(&self, core: usize) -> Option<usize> {
        let mut nodes = self.nodes().into_iter();
        nodes.find(|&node| self.cores_of(node).contains(&core))
    }

    /// The node of the NIC under an interface, if there are several and the firmware says which.
    pub fn node_of_link(&self, link: &Link) -> Option<usize> {
        if self.nodes().is_empty() {
            return None;
        }
        // `/sys/class/net` shows the namespace that mounted it, so the driver is asked instead.
        let nic = Ethtool::of(&link.device().ok()?.name).ok()?;
        self.node_of_device(&nic.driver()?.bus_address)
    }

    /// The same for a PCI address. The kernel gives -1 where it does not know.
    pub fn node_of_device(&self, address: &str) -> Option<usize> {
        let path = format!("{}/bus/pci/devices/{address}/numa_node", self.root);
        sysfs::read_number(&path).filter(|node| self.nodes().contains(node))
    }

    /// The first of each physical core's hyperthreads, in the order of `cores`.
    pub fn one_thread_each(&self, cores: &[usize]) -> Vec<usize> {
        let mut taken = BTreeSet::new();
        let mut firsts = Vec::new();
        for &core in cores {
            if taken.insert(core) {
                firsts.push(core);
                taken.extend(sysfs::read_cores(&format!(
                    "{}/devices/system/cpu/cpu{core}/topology/thread_siblings_list",
                    self.root
                )));
            }
        }
        firsts
    }
}
