//! Findings on memory, privileges, cores and the clock.

use super::{Finding, Needs, Setting, listed, read, read_cores, read_number};
use crate::host::{clock, privilege, ptp_state};
use caps::Capability;

use grainline_proto::wire::sdp::Lock;
use nix::sys::resource::{Resource, getrlimit};

const HUGE_PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";
/// Frames of a sender with a card and of a receiver, and the packet buffers of both.
const FRAMES: usize = 20;
const PACKET_MIB: usize = 96;
const SOCKET_BUFFER: usize = 32 << 20;

pub fn examine(needs: &Needs, cores: &[usize]) -> Vec<Finding> {
    vec![
        hugepages(needs),
        locked_memory(),
        capabilities(),
        socket_buffer(),
        isolation(cores),
        governor(cores),
        ptp(needs),
        tai(),
    ]
}

fn hugepages(needs: &Needs) -> Finding {
    let [total, free] = ["nr_hugepages", "free_hugepages"]
        .map(|name| read_number(&format!("{HUGE_PAGES}/{name}")).unwrap_or(0));
    let needed = (FRAMES * needs.frame_bytes + (PACKET_MIB << 20)).div_ceil(2 << 20);
    let target = total + needed.saturating_sub(free);
    let fix = format!("sysctl vm.nr_hugepages={target}");
    Finding::new(
        "hugepages",
        free >= needed,
        format!("{free} free"),
        format!("{needed} free, of 2 MiB"),
        fix,
    )
    .by([(
        Setting::File(format!("{HUGE_PAGES}/nr_hugepages")),
        target.to_string(),
    )])
}

fn locked_memory() -> Finding {
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |limits| limits.0) >> 20;
    let unlimited = limit > 1 << 30 || privilege::has(Capability::CAP_IPC_LOCK);
    let found = if unlimited {
        "no limit".to_owned()
    } else {
        format!("{limit} MiB")
    };
    let fix = "grant cap_ipc_lock, or `ulimit -l unlimited` (LimitMEMLOCK=infinity under systemd)";
    Finding::new(
        "memlock",
        unlimited || limit >= PACKET_MIB as u64,
        found,
        format!("{PACKET_MIB} MiB"),
        fix,
    )
}

fn capabilities() -> Finding {
    let missing: Vec<_> = privilege::CAPABILITIES
        .iter()
        .filter(|entry| !privilege::has(entry.0))
        .map(|entry| entry.1)
        .collect();
    let found = if missing.is_empty() {
        "all".to_owned()
    } else {
        format!("lacks {}", missing.join(", "))
    };
    Finding::new(
        "capabilities",
        missing.is_empty(),
        found,
        "five, for AF_XDP and priority",
        privilege::setcap_command(),
    )
}

fn socket_buffer() -> Finding {
    const PATH: &str = "/proc/sys/net/core/rmem_max";
    let found = read_number(PATH).unwrap_or(0);
    let (needed, fix) = (
        format!("{SOCKET_BUFFER}, for UDP without privilege"),
        format!("sysctl net.core.rmem_max={SOCKET_BUFFER}"),
    );
    Finding::new("socket buffer", found >= SOCKET_BUFFER, found, needed, fix)
        .by([(Setting::File(PATH.into()), SOCKET_BUFFER.to_string())])
}

fn isolation(cores: &[usize]) -> Finding {
    let (isolated, online) = (
        read_cores("/sys/devices/system/cpu/isolated"),
        read_cores("/sys/devices/system/cpu/online"),
    );
    // Core 0 keeps the kernel's own timers.
    let wanted = if cores.contains(&0) {
        &online[online.len().saturating_sub(cores.len())..]
    } else {
        cores
    };
    let fix = match listed(wanted) {
        _ if online.len() < cores.len() + 2 => {
            format!("use a machine with {} cores or more", cores.len() + 2)
        }
        list => format!("boot with isolcpus={list} nohz_full={list}, and pass --cores {list}"),
    };
    Finding::new(
        "isolated cores",
        cores.iter().all(|core| isolated.contains(core)),
        listed(&isolated),
        "those of the packet threads",
        fix,
    )
}

fn governor(cores: &[usize]) -> Finding {
    let paths = cores
        .iter()
        .map(|core| format!("/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor"));
    let found: Vec<_> = paths
        .filter_map(|path| Some((read(&path)?, path)))
        .collect();
    let slow: Vec<_> = found
        .iter()
        .filter(|entry| entry.0 != "performance")
        .collect();
    let name = slow
        .first()
        .copied()
        .or(found.first())
        .map_or("none: the speed is not ours to set", |entry| &entry.0);
    Finding::new(
        "governor",
        slow.is_empty(),
        name,
        "performance",
        format!("cpupower -c {} frequency-set -g performance", listed(cores)),
    )
    .by(slow
        .iter()
        .map(|entry| (Setting::File(entry.1.clone()), "performance".to_owned())))
}

fn ptp(needs: &Needs) -> Finding {
    let state = ptp_state(needs.ptp_socket.as_deref());
    let locked = state
        .as_ref()
        .is_ok_and(|ptp| matches!(ptp.lock, Lock::Locked | Lock::Grandmaster));
    let found = state.map_or_else(
        |cause| format!("free-running: {cause}"),
        |ptp| ptp.to_string(),
    );
    Finding::new(
        "PTP",
        locked,
        found,
        "locked, to work with other equipment",
        "run ptp4l and `phc2sys -a -r` from linuxptp",
    )
}

fn tai() -> Finding {
    let offset = clock::tai_offset().as_secs();
    let fix = "run `phc2sys -a -r`, or chrony with `leapsectz right/UTC`";
    Finding::new(
        "TAI offset",
        offset != 0,
        if offset == 0 {
            "unset".to_owned()
        } else {
            format!("{offset} s")
        },
        "37 s",
        fix,
    )
}
