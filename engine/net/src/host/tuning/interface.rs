//! Findings on one network interface, and on the NIC behind it.

use super::delays;
use super::finding::{Finding, Needs, Standing};
use super::setting::{Change, Setting};
use super::stamping::timestamps;
use crate::host::buffers::BufferNeeds;
use crate::host::drivers::Quirks;
use crate::host::ethtool::{Ethtool, RingSizes, Rings};
use crate::host::link::Link;
use crate::host::steering::{NoSteering, try_steering};
use crate::host::sysfs::{self, core_list};

const JUMBO_MTU: u32 = 9000;
/// A ring of this size rides out 4 ms of UHD.
const RING_SIZE: u32 = 4096;
/// Beyond this many queues, listening on all of them leaves each too few buffers.
const MAX_QUEUES: u32 = 16;

/// Examines one interface. `dedicated` says that the receiver has a core to spin on.
pub fn examine(link: &Link, needs: &Needs, cores: &[usize], dedicated: bool) -> Vec<Finding> {
    let name = &link.name;
    let mut findings = vec![carrier(link), speed(link, needs), mtu(link, needs)];

    if let Ok(nic) = Ethtool::of(name) {
        findings.push(queues(link, &nic));
        findings.extend(rings(name, &nic));
        if link.kind.is_none() {
            findings.extend(lro(name, &nic));
            findings.extend(delays::coalescing(link, &nic, dedicated));
            findings.extend(delays::spreading(name, &nic, needs.cores.len().max(1)));
        }
        findings.extend(timestamps(name, &nic));

        if let Some(device) = PciDevice::of(&nic) {
            findings.push(numa(&device, cores));
            findings.push(interrupts(&device, cores));
        }
    }

    // Neither of these means anything on a virtual interface.
    if link.kind.is_none() {
        findings.extend(zero_copy(link));
        if dedicated {
            findings.push(busy_polling(link));
        }
    }

    let name_in_full = |finding: Finding| Finding {
        name: format!("{name} {}", finding.name),
        ..finding.without_needless_changes()
    };
    findings.into_iter().map(name_in_full).collect()
}

/// The bytes of packet buffers that a receiver locks on an interface.
pub fn receiving_bytes(link: &Link) -> usize {
    let device = link.device_or_self();
    let Ok(nic) = Ethtool::of(&device.name) else {
        return 0;
    };
    let queues = match try_steering(&device) {
        Ok(()) => 1,
        Err(_) => nic.queues().unwrap_or(device.queues),
    };
    BufferNeeds::of(&device, &nic).receiving_bytes(queues as usize)
}

fn carrier(link: &Link) -> Finding {
    Finding {
        name: "link".into(),
        standing: Standing::required(link.carrier),
        found: link.state().into(),
        needed: "up".into(),
        fix: format!("ip link set {} up, and check the cable", link.name),
        changes: Vec::new(),
    }
}

fn speed(link: &Link, needs: &Needs) -> Finding {
    Finding {
        name: "speed".into(),
        standing: Standing::required(link.carry(needs.load).is_ok()),
        found: match link.megabits() {
            Some(megabits) => format!("{} Gb/s", f64::from(megabits) / 1e3),
            None => "none that means anything".into(),
        },
        needed: format!("{:.2} Gb/s on the wire", needs.load.bits_per_second() / 1e9),
        fix: "use a faster link, or a smaller format".into(),
        changes: Vec::new(),
    }
}

fn mtu(link: &Link, needs: &Needs) -> Finding {
    let name = &link.name;
    Finding {
        name: "MTU".into(),
        standing: Standing::required(link.mtu >= needs.packet_bytes),
        found: link.mtu.to_string(),
        needed: needs.packet_bytes.to_string(),
        fix: format!("ip link set {name} mtu {JUMBO_MTU}, and the same at every hop"),
        changes: vec![Change::new(Setting::Mtu(name.clone()), JUMBO_MTU)],
    }
}

fn queues(link: &Link, nic: &Ethtool) -> Finding {
    let name = &link.name;
    let count = nic.queues().unwrap_or(link.queues);
    let steering = try_steering(link);

    let mut fix = format!("ethtool -L {name} combined {MAX_QUEUES}");
    let mut changes = Vec::new();
    match steering {
        Err(NoSteering::NtupleOff) => {
            fix = format!("ethtool -K {name} ntuple on, or {fix}");
            changes.push(Change::new(Setting::Ntuple(name.clone()), 1));
        }
        Err(NoSteering::NotPermitted) => fix = "check again as root".into(),
        Err(NoSteering::Refused(_)) => {
            fix = format!("remove rules on other fields (ethtool -n {name} lists them), or {fix}");
        }
        _ => {}
    }

    // Without rules one core reads every flow, so they are worth having wherever they can be had.
    let is_enough = count <= MAX_QUEUES && changes.is_empty();
    Finding {
        name: "queues".into(),
        standing: Standing::advised(steering.is_ok() || is_enough),
        found: match steering {
            Ok(()) => format!("{count}, steered by ntuple rules"),
            Err(NoSteering::OneQueue) => format!("{count}, all listened on"),
            Err(cause @ NoSteering::NotPermitted) => format!("{count}; {cause}"),
            Err(cause) => format!("{count}, all listened on: {cause}"),
        },
        needed: format!("ntuple rules, or at most {MAX_QUEUES}"),
        fix,
        changes,
    }
}

fn rings(name: &str, nic: &Ethtool) -> Option<Finding> {
    let Rings { current, largest } = nic.rings()?;
    let needed = RingSizes {
        receive: current.receive.max(largest.receive.min(RING_SIZE)),
        send: current.send.max(largest.send.min(RING_SIZE)),
    };

    let in_words = |sizes: RingSizes| format!("rx {} tx {}", sizes.receive, sizes.send);
    let value = format!("{} {}", needed.receive, needed.send);
    Some(Finding {
        name: "ring sizes".into(),
        standing: Standing::advised(current == needed),
        found: in_words(current),
        needed: in_words(needed),
        fix: format!("ethtool -G {name} {}", in_words(needed)),
        changes: vec![Change::new(Setting::Rings(name.into()), value)],
    })
}

/// mlx5 and ixgbe take no XDP program while they merge packets. Nothing is said if that is off.
fn lro(name: &str, nic: &Ethtool) -> Option<Finding> {
    nic.has_lro().then(|| Finding {
        name: "LRO".into(),
        standing: Standing::Advice,
        found: "on".into(),
        needed: "off, for native XDP".into(),
        fix: format!("ethtool -K {name} lro off"),
        changes: vec![Change::new(Setting::Lro(name.into()), 0)],
    })
}

fn zero_copy(link: &Link) -> Option<Finding> {
    let quirks = Quirks::of(&Ethtool::of(&link.name).ok()?);
    if let Some(largest) = quirks.zero_copy_mtu
        && link.mtu > largest
    {
        return Some(Finding {
            name: "zero-copy".into(),
            standing: Standing::Advice,
            found: format!("none at an MTU of {}", link.mtu),
            needed: format!("an MTU of at most {largest}, with this driver"),
            fix: format!(
                "ip link set {} mtu 1500, and send standard packets",
                link.name
            ),
            changes: Vec::new(),
        });
    }

    let is_offered = grainline_bpf::offers_zero_copy(link.index)?;
    Some(Finding {
        name: "zero-copy".into(),
        standing: Standing::advised(is_offered),
        found: if is_offered { "offered" } else { "not offered" }.into(),
        needed: "offered by the driver".into(),
        fix: "use a card whose driver has it, such as ice, i40e, ixgbe or mlx5".into(),
        changes: Vec::new(),
    })
}

fn busy_polling(link: &Link) -> Finding {
    let changes = vec![
        Change::of_file(link.sysfs_path("napi_defer_hard_irqs"), 2),
        Change::of_file(link.sysfs_path("gro_flush_timeout"), 200_000),
    ];
    let commands: Vec<_> = changes
        .iter()
        .map(|change| format!("echo {} >{}", change.value, change.setting))
        .collect();

    let is_on = link.defers_interrupts();
    Finding {
        name: "busy polling".into(),
        standing: Standing::advised(is_on),
        found: if is_on { "on" } else { "off" }.into(),
        needed: "on".into(),
        fix: commands.join("; "),
        changes,
    }
}

/// A NIC on the PCI bus.
struct PciDevice {
    /// Its folder under `/sys`.
    folder: String,
    /// Its NUMA node, which is `-1` on a machine with only one.
    node: String,
    /// The cores of that node.
    local_cores: Vec<usize>,
}

impl PciDevice {
    fn of(nic: &Ethtool) -> Option<Self> {
        let folder = format!("/sys/bus/pci/devices/{}", nic.driver()?.bus_address);
        Some(Self {
            node: sysfs::read(&format!("{folder}/numa_node"))?,
            local_cores: sysfs::read_cores(&format!("{folder}/local_cpulist")),
            folder,
        })
    }

    /// Returns the numbers of its MSI interrupts, or of its one legacy interrupt if it has none.
    fn interrupts(&self) -> Vec<usize> {
        let mut numbers = Vec::new();
        if let Ok(entries) = std::fs::read_dir(format!("{}/msi_irqs", self.folder)) {
            for entry in entries.flatten() {
                numbers.extend(entry.file_name().to_string_lossy().parse::<usize>());
            }
        }

        if numbers.is_empty() {
            numbers.extend(sysfs::read_number(&format!("{}/irq", self.folder)));
        }
        numbers
    }
}

fn numa(device: &PciDevice, cores: &[usize]) -> Finding {
    let place = match device.node.as_str() {
        "-1" => "on the only node".to_owned(),
        node => format!("on node {node}"),
    };

    Finding {
        name: "NUMA".into(),
        standing: Standing::advised(cores.iter().all(|core| device.local_cores.contains(core))),
        found: format!("cores {}, and the card {place}", core_list(cores)),
        needed: "cores on the card's node".into(),
        fix: format!("choose `cores` from {}", core_list(&device.local_cores)),
        changes: Vec::new(),
    }
}

/// The NIC's interrupts should go to cores of its own node that run no packet thread.
fn interrupts(device: &PciDevice, cores: &[usize]) -> Finding {
    let mut wanted = device.local_cores.clone();
    wanted.retain(|core| !cores.contains(core));
    if wanted.is_empty() {
        // With no core to spare, the sender's is the one to keep quiet, and that is the last.
        wanted.extend(device.local_cores.first());
    }
    let list = core_list(&wanted);

    let mut changes = Vec::new();
    for number in device.interrupts() {
        let path = format!("/proc/irq/{number}/smp_affinity_list");
        let affinity = sysfs::read_cores(&path);
        if affinity != wanted && affinity.iter().any(|core| cores.contains(core)) {
            changes.push(Change::of_file(path, &list));
        }
    }

    Finding {
        name: "IRQs".into(),
        standing: Standing::advised(changes.is_empty()),
        found: format!("{} may interrupt a packet thread", changes.len()),
        needed: format!("all on cores {list}"),
        fix: format!("write {list} to /proc/irq/N/smp_affinity_list for each, and stop irqbalance"),
        changes,
    }
}
