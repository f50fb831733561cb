//! Findings on one network interface.

use super::{Finding, Needs, Setting, listed, read, read_cores, read_number};
use crate::host::{Ethtool, Link};

/// Rides out 4 ms of UHD.
const RING: u32 = 4096;
/// Beyond this many queues, listening on all of them leaves each too few buffers.
const MOST_QUEUES: u32 = 16;
/// Drivers whose ntuple rules cannot match UDP.
const NO_UDP_RULES: [&str; 2] = ["igb", "igc"];

pub fn examine(link: &Link, needs: &Needs, cores: &[usize], dedicated: bool) -> Vec<Finding> {
    let name = &link.name;
    let mut found = vec![
        Finding::new(
            "link",
            link.carrier,
            link.state(),
            "up",
            format!("ip link set {name} up, and check the cable"),
        )
        .vital(),
        speed(link, needs),
        Finding::new(
            "MTU",
            link.mtu >= needs.packet_bytes,
            link.mtu,
            needs.packet_bytes,
            format!("ip link set {name} mtu 9000, and the same at every hop"),
        )
        .vital()
        .by([(Setting::Mtu(name.clone()), "9000".to_owned())]),
    ];
    if let Ok(card) = Ethtool::of(name) {
        found.extend(
            [
                Some(queues(link, &card)),
                rings(name, &card),
                timestamps(name, &card),
            ]
            .into_iter()
            .flatten(),
        );
        found.extend(
            card.driver()
                .and_then(|driver| placement(&driver.bus_address, cores))
                .into_iter()
                .flatten(),
        );
    }
    found.extend(
        zero_copy(link)
            .into_iter()
            .chain(busy_polling(link).filter(|_| dedicated)),
    );
    found
        .into_iter()
        .map(|finding| Finding {
            name: format!("{name} {}", finding.name),
            ..finding
        })
        .collect()
}

fn speed(link: &Link, needs: &Needs) -> Finding {
    let found = link
        .megabits()
        .map_or("none that means anything".to_owned(), |speed| {
            format!("{} Gb/s", f64::from(speed) / 1e3)
        });
    let needed = format!("{:.2} Gb/s on the wire", needs.load.bits_per_second() / 1e9);
    Finding::new(
        "speed",
        link.carry(needs.load).is_ok(),
        found,
        needed,
        "use a faster link, or a smaller format",
    )
    .vital()
}

fn zero_copy(link: &Link) -> Option<Finding> {
    let offered = grainline_bpf::offers_zero_copy(link.index).filter(|_| link.kind.is_none())?;
    let fix = "use a card whose driver has it, such as ice, i40e, ixgbe or mlx5";
    Some(Finding::new(
        "zero-copy",
        offered,
        if offered { "offered" } else { "not offered" },
        "offered by the driver",
        fix,
    ))
}

fn queues(link: &Link, card: &Ethtool) -> Finding {
    let (count, name) = (card.queues().unwrap_or(link.queues), &link.name);
    let capable = card
        .driver()
        .is_some_and(|driver| !NO_UDP_RULES.contains(&driver.name.as_str()));
    let steered = capable && card.has_ntuple();
    let found = format!(
        "{count}, {}",
        if steered {
            "steered by ntuple rules"
        } else {
            "all listened on"
        }
    );
    let fix = format!("ethtool -K {name} ntuple on, or ethtool -L {name} combined {MOST_QUEUES}");
    Finding::new(
        "queues",
        steered || count <= MOST_QUEUES,
        found,
        format!("ntuple rules, or at most {MOST_QUEUES}"),
        fix,
    )
    .by([(Setting::Ntuple(name.clone()), "1".to_owned())])
}

fn rings(name: &str, card: &Ethtool) -> Option<Finding> {
    let rings = card.rings()?;
    let [now, most] = [rings.current, rings.largest].map(|sizes| [sizes.receive, sizes.send]);
    let needed = [0, 1].map(|ring| now[ring].max(most[ring].min(RING)));
    let text = |[receive, send]: [u32; 2]| format!("rx {receive} tx {send}");
    let finding = Finding::new(
        "ring sizes",
        now == needed,
        text(now),
        text(needed),
        format!("ethtool -G {name} {}", text(needed)),
    );
    Some(finding.by([(
        Setting::Rings(name.to_owned()),
        format!("{} {}", needed[0], needed[1]),
    )]))
}

fn timestamps(name: &str, card: &Ethtool) -> Option<Finding> {
    let filter = card.timestamp_filter()?;
    let found = ["none", "all packets"]
        .get(filter as usize)
        .unwrap_or(&"PTP alone");
    let fix = format!("hwstamp_ctl -i {name} -r 1, and `hwts_filter full` for ptp4l");
    Some(
        Finding::new("timestamps", filter == 1, found, "all packets", fix)
            .by([(Setting::Timestamps(name.to_owned()), "1".to_owned())]),
    )
}

fn busy_polling(link: &Link) -> Option<Finding> {
    let settings = [
        ("napi_defer_hard_irqs", "2"),
        ("gro_flush_timeout", "200000"),
    ];
    let settings =
        settings.map(|(knob, value)| (format!("/sys/class/net/{}/{knob}", link.name), value));
    let on = link.kind.is_none().then(|| link.defers_interrupts())?;
    let fix = settings
        .each_ref()
        .map(|(path, value)| format!("echo {value} >{path}"))
        .join("; ");
    let finding = Finding::new("busy polling", on, if on { "on" } else { "off" }, "on", fix);
    Some(finding.by(settings.map(|(path, value)| (Setting::File(path), value.to_owned()))))
}

/// The card's NUMA node, and where its interrupts go.
fn placement(bus: &str, cores: &[usize]) -> Option<[Finding; 2]> {
    let device = format!("/sys/bus/pci/devices/{bus}");
    let (node, near) = (
        read(&format!("{device}/numa_node"))?,
        read_cores(&format!("{device}/local_cpulist")),
    );
    let found = format!(
        "cores {}, and the card {}",
        listed(cores),
        if node == "-1" {
            "on the only node".to_owned()
        } else {
            format!("on node {node}")
        }
    );
    let numa = Finding::new(
        "NUMA",
        cores.iter().all(|core| near.contains(core)),
        found,
        "cores on the card's node",
        format!("pass --cores from {}", listed(&near)),
    );

    let numbers = std::fs::read_dir(format!("{device}/msi_irqs"))
        .into_iter()
        .flatten()
        .flatten();
    let mut numbers: Vec<usize> = numbers
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    numbers.extend(read_number(&format!("{device}/irq")).filter(|_| numbers.is_empty()));
    let paths = numbers
        .iter()
        .map(|number| format!("/proc/irq/{number}/smp_affinity_list"));
    let shared: Vec<_> = paths
        .filter(|path| read_cores(path).iter().any(|core| cores.contains(core)))
        .collect();
    // With no core to spare, the sender's is the one to keep quiet.
    let mut others: Vec<_> = near
        .iter()
        .copied()
        .filter(|core| !cores.contains(core))
        .collect();
    let spare = !others.is_empty();
    others.extend(near.first().filter(|_| !spare));
    let shared: Vec<_> = shared
        .into_iter()
        .filter(|path| spare || read_cores(path) != others)
        .collect();
    let (found, needed) = (
        format!("{} may interrupt a packet thread", shared.len()),
        format!("all on cores {}", listed(&others)),
    );
    let fix = format!(
        "write {} to /proc/irq/N/smp_affinity_list for each, and stop irqbalance",
        listed(&others)
    );
    let interrupts = Finding::new("IRQs", shared.is_empty(), found, needed, fix);
    Some([
        numa,
        interrupts.by(shared
            .into_iter()
            .map(|path| (Setting::File(path), listed(&others)))),
    ])
}
