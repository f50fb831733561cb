//! The kernel's files of one value each, under `/sys` and `/proc`.

use std::ops::RangeInclusive;

/// The folder of the pool of 2 MiB hugepages.
pub const HUGE_PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";

/// Reads a file's text, without its newline.
pub fn read(path: &str) -> Option<String> {
    let text = std::fs::read_to_string(path).ok()?;
    Some(text.trim().to_owned())
}

/// Reads a file that holds one decimal number.
pub fn read_number(path: &str) -> Option<usize> {
    read(path)?.parse().ok()
}

/// Reads a list of cores such as `0-3,8`. A file that is missing lists none.
pub fn read_cores(path: &str) -> Vec<usize> {
    let list = read(path).unwrap_or_default();
    list.split(',').filter_map(parse_range).flatten().collect()
}

/// Returns the cores that are running, in rising order.
pub fn online_cores() -> Vec<usize> {
    read_cores("/sys/devices/system/cpu/online")
}

/// Writes a list of cores as the kernel and our options take it, or `none`.
pub fn core_list(cores: &[usize]) -> String {
    if cores.is_empty() {
        return "none".to_owned();
    }
    let numbers: Vec<_> = cores.iter().map(usize::to_string).collect();
    numbers.join(",")
}

fn parse_range(item: &str) -> Option<RangeInclusive<usize>> {
    let (first, last) = item.split_once('-').unwrap_or((item, item));
    Some(first.parse().ok()?..=last.parse().ok()?)
}
