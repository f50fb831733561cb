//! Findings on what delays a packet inside the machine: coalescing, RSS and sleeping cores.

use super::finding::{Finding, Standing};
use super::setting::{Change, Setting, coalescing_value, list_value};
use crate::host::coalescing::{Coalescing, Delay, PROMPT_MICROS};
use crate::host::drivers::Quirks;
use crate::host::ethtool::Ethtool;
use crate::host::link::Link;
use crate::host::{rss, sysfs};

/// The longest that a core may take to wake, in µs. It admits the shallow states, C1 and C1E.
const WAKE_MICROS: usize = 10;
/// The folder that has one for each core.
pub const CORES_FOLDER: &str = "/sys/devices/system/cpu";

/// Without busy polling, packets leave and are timed when an interrupt comes.
///
/// `will_busy_poll` says that another finding turns that on, which is the better fix.
pub fn coalescing(link: &Link, nic: &Ethtool, will_busy_poll: bool) -> Option<Finding> {
    let current = Coalescing::read(nic).ok()?;
    let quirks = Quirks::of(nic);
    let prompt = current.prompt(quirks);
    let name = &link.name;

    let mut changes = Vec::new();
    if !will_busy_poll {
        let setting = Setting::Coalescing(name.clone());
        changes.push(Change::new(setting, coalescing_value(prompt)));
    }

    let in_words = |delay: Delay| {
        if delay.adapts {
            "adaptive".to_owned()
        } else if quirks.small_times_are_adaptive && (1..=3).contains(&delay.micros) {
            format!("{}, which this driver takes as adaptive", delay.micros)
        } else {
            format!("{} µs", delay.micros)
        }
    };
    let modes = if current.receive.adapts || current.send.adapts {
        " adaptive-rx off adaptive-tx off"
    } else {
        ""
    };
    Some(Finding {
        name: "coalescing".into(),
        standing: Standing::advised(current == prompt || link.defers_interrupts()),
        found: format!(
            "rx {}, tx {}",
            in_words(current.receive),
            in_words(current.send)
        ),
        needed: format!("fixed, at most {PROMPT_MICROS} µs, or busy polling"),
        fix: format!(
            "ethtool -C {name}{modes} rx-usecs {} tx-usecs {}",
            prompt.receive.micros, prompt.send.micros
        ),
        changes,
    })
}

/// Whatever arrives on a sender's queue is handled between its packets, and on its core if it
/// busy-polls. Senders take the lowest queues, one for each core.
pub fn spreading(name: &str, nic: &Ethtool, senders: usize) -> Option<Finding> {
    let current = rss::read(nic).ok()?;
    let queues = nic.queues()?;
    let reserved = (senders as u32).min(queues / 2);
    if reserved == 0 {
        return None;
    }

    let mut wanted = current.clone();
    wanted.retain(|&queue| queue >= reserved);
    let is_met = wanted == current;
    if wanted.is_empty() {
        wanted.push(reserved);
    }
    let spread = wanted.iter().max()? + 1 - reserved;

    Some(Finding {
        name: "RSS".into(),
        standing: Standing::advised(is_met),
        found: format!("from queue {} up", current.iter().min()?),
        needed: format!("from queue {reserved} up, clear of the senders"),
        fix: format!("ethtool -X {name} start {reserved} equal {spread}"),
        changes: vec![Change::new(Setting::Rss(name.into()), list_value(&wanted))],
    })
}

/// A packet thread that sleeps between frames is woken late from a deep idle state.
///
/// The limit is set for each core under `folder`, so that the others still save power.
pub fn idle_states(folder: &str, cores: &[usize]) -> Finding {
    let mut slowest = 0;
    let mut changes = Vec::new();
    for core in cores {
        let limit_path = format!("{folder}/cpu{core}/power/pm_qos_resume_latency_us");
        let limit = match sysfs::read(&limit_path).as_deref() {
            // The kernel writes a limit of zero in this way, since 0 stands for no limit.
            Some("n/a") => 0,
            Some("0") | None => usize::MAX,
            Some(number) => number.parse().unwrap_or(usize::MAX),
        };

        let latencies = wake_latencies(&format!("{folder}/cpu{core}/cpuidle"));
        let allowed = latencies.into_iter().filter(|&latency| latency <= limit);
        let latency = allowed.max().unwrap_or(0);
        if latency > WAKE_MICROS {
            changes.push(Change::of_file(limit_path, WAKE_MICROS));
        }
        slowest = slowest.max(latency);
    }

    Finding {
        name: "idle states".into(),
        standing: Standing::advised(changes.is_empty()),
        found: match slowest {
            0 => "none that is slow to leave".into(),
            _ => format!("up to {slowest} µs to wake"),
        },
        needed: format!("at most {WAKE_MICROS} µs"),
        fix: format!(
            "cpupower -c {} idle-set -D {}",
            sysfs::core_list(cores),
            WAKE_MICROS + 1
        ),
        changes,
    }
}

/// The time that it takes to leave each of a core's idle states that is not disabled, in µs.
fn wake_latencies(folder: &str) -> Vec<usize> {
    let mut latencies = Vec::new();
    for state in 0.. {
        let read = |file| sysfs::read_number(&format!("{folder}/state{state}/{file}"));
        let Some(latency) = read("latency") else {
            break;
        };
        if read("disable") != Some(1) {
            latencies.push(latency);
        }
    }
    latencies
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    #[test]
    fn only_a_core_that_may_sleep_deeply_is_limited() {
        let folder = std::env::temp_dir().join(format!("grainline-idle-{}", std::process::id()));
        let write = |path: String, text: &str| {
            let path = folder.join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        for (core, limit) in ["0", "10", "n/a", "0"].into_iter().enumerate() {
            write(format!("cpu{core}/power/pm_qos_resume_latency_us"), limit);
            for (state, latency) in ["0", "2", "10", "133"].into_iter().enumerate() {
                write(format!("cpu{core}/cpuidle/state{state}/latency"), latency);
            }
        }
        write("cpu3/cpuidle/state3/disable".into(), "1");

        let root = folder.to_str().unwrap();
        let all = idle_states(root, &[0, 1, 2, 3]);
        let others = idle_states(root, &[1, 2, 3]);
        fs::remove_dir_all(&folder).unwrap();

        let limit = format!("{root}/cpu0/power/pm_qos_resume_latency_us");
        assert_eq!(all.found, "up to 133 µs to wake");
        assert_eq!(all.changes, [Change::of_file(limit, 10)]);
        assert_eq!(others.standing, Standing::Ok);
    }
}
