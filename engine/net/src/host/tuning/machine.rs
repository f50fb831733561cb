//! Findings on memory, privileges, cores and the clock.

use super::finding::{Finding, Needs, Standing};
use super::setting::Change;
use super::{delays, hugepages, interface};
use crate::host::sysfs::{self, core_list};
use crate::host::topology::Topology;
use crate::host::{clock, lock, privilege};
use caps::Capability;
use grainline_proto::wire::sdp::Lock;
use nix::sys::resource::{Resource, getrlimit};

/// The frames that a sender with a capture card and a receiver hold between them.
const FRAMES: usize = 20;
/// A receiver's packet buffers on an interface that is not named, in MiB.
const RECEIVING_MIB: usize = 64;
/// What a sender's packet buffers add on each interface, in MiB.
const SENDING_MIB: usize = 32;
/// A limit on locked memory of more MiB than this stands for none.
const UNLIMITED_MIB: u64 = 1 << 30;
/// The receive buffer that a UDP socket should be allowed, in bytes.
const SOCKET_BUFFER: usize = 32 << 20;
/// The cores that must be left to the system when those of the packet threads are isolated.
const SYSTEM_CORES: usize = 2;

/// Examines all but the interfaces. `cores` are those of the packet threads.
pub fn examine(needs: &Needs, cores: &[usize]) -> Vec<Finding> {
    let ptp = ptp(needs);
    let tai_offset = tai_offset(ptp.standing == Standing::Ok);

    let packet_mib = packet_mib(needs);
    let findings = [
        hugepages::examine(
            &Topology::this(),
            cores[0],
            FRAMES * needs.frame_bytes + (packet_mib << 20),
        ),
        locked_memory(packet_mib),
        capabilities(),
        socket_buffer(),
        isolation(cores),
        governor(cores),
        delays::idle_states(delays::CORES_FOLDER, cores),
        ptp,
        tai_offset,
    ];
    findings.map(Finding::without_needless_changes).into()
}

/// The packet buffers of a sender and a receiver on all the interfaces, in MiB.
fn packet_mib(needs: &Needs) -> usize {
    let of_link = |link| (interface::receiving_bytes(link) >> 20) + SENDING_MIB;
    let total: usize = needs.interfaces.iter().map(of_link).sum();
    total.max(RECEIVING_MIB + SENDING_MIB)
}

fn locked_memory(packet_mib: usize) -> Finding {
    let limit_mib = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _hard)| soft >> 20);
    let is_unlimited = limit_mib > UNLIMITED_MIB || privilege::has(Capability::CAP_IPC_LOCK);

    Finding {
        name: "memlock".into(),
        standing: Standing::advised(is_unlimited || limit_mib >= packet_mib as u64),
        found: if is_unlimited {
            "no limit".into()
        } else {
            format!("{limit_mib} MiB")
        },
        needed: format!("{packet_mib} MiB"),
        fix: "grant cap_ipc_lock, or `ulimit -l unlimited` (LimitMEMLOCK=infinity under systemd)"
            .into(),
        changes: Vec::new(),
    }
}

fn capabilities() -> Finding {
    let missing: Vec<_> = privilege::NEEDED
        .into_iter()
        .filter(|&capability| !privilege::has(capability))
        .map(privilege::name_of)
        .collect();

    Finding {
        name: "capabilities".into(),
        standing: Standing::advised(missing.is_empty()),
        found: if missing.is_empty() {
            "all".into()
        } else {
            format!("lacks {}", missing.join(", "))
        },
        needed: "five, for AF_XDP and priority".into(),
        fix: privilege::setcap_command(),
        changes: Vec::new(),
    }
}

fn socket_buffer() -> Finding {
    let path = "/proc/sys/net/core/rmem_max";
    let limit = sysfs::read_number(path).unwrap_or(0);

    Finding {
        name: "socket buffer".into(),
        standing: Standing::advised(limit >= SOCKET_BUFFER),
        found: limit.to_string(),
        needed: format!("{SOCKET_BUFFER}, for UDP without privilege"),
        fix: format!("sysctl net.core.rmem_max={SOCKET_BUFFER}"),
        changes: vec![Change::of_file(path, SOCKET_BUFFER)],
    }
}

fn isolation(cores: &[usize]) -> Finding {
    let isolated = sysfs::read_cores("/sys/devices/system/cpu/isolated");
    let online = sysfs::online_cores();

    // Core 0 keeps the kernel's own timers, so the last cores are suggested in its place.
    let suggested = if cores.contains(&0) {
        &online[online.len().saturating_sub(cores.len())..]
    } else {
        cores
    };
    let fewest = cores.len() + SYSTEM_CORES;
    let fix = if online.len() < fewest {
        format!("use a machine with {fewest} cores or more")
    } else {
        let list = core_list(suggested);
        format!("boot with isolcpus={list} nohz_full={list}, and set `cores = {list}`")
    };

    Finding {
        name: "isolated cores".into(),
        standing: Standing::advised(cores.iter().all(|core| isolated.contains(core))),
        found: core_list(&isolated),
        needed: "those of the packet threads".into(),
        fix,
        changes: Vec::new(),
    }
}

fn governor(cores: &[usize]) -> Finding {
    const WANTED: &str = "performance";

    // What is reported is the first governor that is wrong, if any is.
    let mut reported = None;
    let mut changes = Vec::new();
    for core in cores {
        let path = format!("/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor");
        let Some(governor) = sysfs::read(&path) else {
            continue;
        };

        let is_wrong = governor != WANTED;
        if changes.is_empty() {
            reported = Some(governor);
        }
        if is_wrong {
            changes.push(Change::of_file(path, WANTED));
        }
    }

    Finding {
        name: "governor".into(),
        standing: Standing::advised(changes.is_empty()),
        found: reported.unwrap_or_else(|| "none: the speed is not ours to set".into()),
        needed: WANTED.into(),
        fix: format!("cpupower -c {} frequency-set -g {WANTED}", core_list(cores)),
        changes,
    }
}

fn ptp(needs: &Needs) -> Finding {
    let mut finding = Finding {
        name: "PTP".into(),
        standing: Standing::Advice,
        found: String::new(),
        needed: "locked, to work with other equipment".into(),
        fix: "run ptp4l and `phc2sys -a -r` from linuxptp".into(),
        changes: Vec::new(),
    };

    match lock::examine(needs.ptp_socket.as_deref()) {
        Ok(verdict) => {
            let is_locked = matches!(verdict.ptp.lock, Lock::Locked | Lock::Grandmaster);
            finding.standing = Standing::advised(is_locked);
            finding.found = verdict.ptp.to_string();
            finding.fix = verdict.fix.unwrap_or(finding.fix);
        }
        Err(cause) => finding.found = format!("free-running: {cause}"),
    }
    finding
}

/// While media time `is_locked` the offset is right, and on an ARB timescale that is zero.
fn tai_offset(is_locked: bool) -> Finding {
    let seconds = clock::tai_offset().as_secs();

    Finding {
        name: "TAI offset".into(),
        standing: Standing::advised(is_locked || seconds != 0),
        found: match seconds {
            0 => "unset".into(),
            _ => format!("{seconds} s"),
        },
        needed: "37 s, or none for a grandmaster on an ARB timescale".into(),
        fix: "run `phc2sys -a -r`, and `ntptime -T 37` if the grandmaster is not traceable".into(),
        changes: Vec::new(),
    }
}
