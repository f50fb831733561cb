//! The multicast groups that the kernel has joined.

use std::net::Ipv4Addr;

/// The table of the calling thread's network namespace.
const TABLE: &str = "/proc/thread-self/net/igmp";

/// Returns the groups that any socket has joined on the interface with this index.
pub fn joined_groups(interface: u32) -> Vec<Ipv4Addr> {
    let table = std::fs::read_to_string(TABLE).unwrap_or_default();

    // Each interface has a line that starts with its index, and then an indented one for each group.
    let mut groups = Vec::new();
    let mut current = None;
    for line in table.lines() {
        let first = line.split_whitespace().next().unwrap_or_default();
        if !line.starts_with('\t') {
            current = first.parse().ok();
        } else if current == Some(interface)
            && let Ok(word) = u32::from_str_radix(first, 16)
        {
            groups.push(Ipv4Addr::from(word.to_ne_bytes()));
        }
    }
    groups
}
