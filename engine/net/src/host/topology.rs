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

/// A model of `/sys`, laid out as Linux 6.12's `drivers/base/node.c`, `drivers/base/topology.c` and
/// `drivers/pci/pci-sysfs.c` make it.
#[cfg(test)]
pub(super) mod model {
    use super::Topology;
    use std::fs;
    use std::path::Path;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// Two nodes of eight physical cores, whose two hyperthreads have adjacent numbers.
    pub struct TwoSockets {
        pub topology: Topology,
    }

    impl TwoSockets {
        pub const ON_NODE_0: &str = "0000:17:00.0";
        pub const ON_NODE_1: &str = "0000:b1:00.0";
        pub const ON_NO_NODE: &str = "0000:00:03.0";

        pub fn new() -> Self {
            static MADE: AtomicUsize = AtomicUsize::new(0);
            let number = MADE.fetch_add(1, Relaxed);
            let name = format!("grainline-sys-{}-{number}", std::process::id());
            let model = Self {
                topology: Topology::under(&std::env::temp_dir().join(name).to_string_lossy()),
            };

            model.write("devices/system/node/has_memory", "0-1");
            model.write("devices/system/node/node0/cpulist", "0-15");
            model.write("devices/system/node/node1/cpulist", "16-31");
            for core in 0..32 {
                let path = format!("devices/system/cpu/cpu{core}/topology/thread_siblings_list");
                model.write(&path, &format!("{}-{}", core & !1, core | 1));
            }
            for (address, node) in [
                (Self::ON_NODE_0, "0"),
                (Self::ON_NODE_1, "1"),
                (Self::ON_NO_NODE, "-1"),
            ] {
                model.write(&format!("bus/pci/devices/{address}/numa_node"), node);
            }
            model
        }

        pub fn write(&self, path: &str, value: &str) {
            let path = Path::new(&self.topology.root).join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{value}\n")).unwrap();
        }
    }

    impl Drop for TwoSockets {
        fn drop(&mut self) {
            _ = fs::remove_dir_all(&self.topology.root);
        }
    }
}
