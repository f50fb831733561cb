//! What differs between NIC drivers and cannot be asked of them, as read in Linux 6.1 and 6.12.

use super::ethtool::Ethtool;

/// One driver's departures from the usual. The default is a driver that has none.
#[derive(Debug, Clone, Copy, Default)]
pub struct Quirks {
    /// It has ntuple rules, but they cannot match UDP.
    pub lacks_udp_rules: bool,
    /// It rounds a buffer's size down to whole KiB, so a full packet does not fit half a page.
    pub rounds_buffers_down: bool,
    /// The largest MTU at which it has zero-copy, if it cannot chain buffers.
    pub zero_copy_mtu: Option<usize>,
    /// It takes a coalescing time of 1 to 3 µs as a request for adaptive coalescing.
    pub small_times_are_adaptive: bool,
    /// Its count in `ethtool -S` of packets that found a receive ring empty, if the interface's
    /// own counters leave those out.
    pub empty_ring_statistic: Option<&'static str>,
    /// In zero-copy it completes no packet until all that it was given have left.
    pub completes_only_when_drained: bool,
}

impl Quirks {
    /// Those of a NIC's driver.
    pub fn of(nic: &Ethtool) -> Self {
        Self::named(&nic.driver().map(|driver| driver.name).unwrap_or_default())
    }

    /// Those of the driver with this name.
    pub fn named(driver: &str) -> Self {
        let usual = Self::default();
        // `ixgbe_xdp_setup` and `igb_xdp_setup` need a whole frame to fit 3 KiB.
        let older_intel = Self {
            rounds_buffers_down: true,
            zero_copy_mtu: Some(3046),
            small_times_are_adaptive: true,
            ..usual
        };

        match driver {
            "igb" => Self {
                lacks_udp_rules: true,
                ..older_intel
            },
            // `igc_xdp_set_prog` refuses any jumbo frame.
            "igc" => Self {
                lacks_udp_rules: true,
                zero_copy_mtu: Some(1500),
                ..older_intel
            },
            // `ixgbe_update_stats`.
            "ixgbe" => Self {
                empty_ring_statistic: Some("rx_no_dma_resources"),
                ..older_intel
            },
            // `ice_update_vsi_stats`, and `ice_clean_xdp_irq_zc` of 6.12.
            "ice" => Self {
                empty_ring_statistic: Some("rx_dropped"),
                completes_only_when_drained: true,
                ..usual
            },
            // It cannot chain, so `xp_assign_dev` allows no more than fits a page.
            "mlx5_core" => Self {
                zero_copy_mtu: Some(3814),
                ..usual
            },
            _ => usual,
        }
    }

    /// Whether the MTU alone does not rule zero-copy out.
    pub fn allows_zero_copy_at(&self, mtu: usize) -> bool {
        self.zero_copy_mtu.is_none_or(|largest| mtu <= largest)
    }
}
