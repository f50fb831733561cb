//! The finding on a NIC's receive timestamps, which shares its one filter with `ptp4l`.

use super::finding::{Finding, Standing};
use super::setting::{Change, Setting};
use crate::host::ethtool::Ethtool;
use crate::host::timestamps::{STAMP_ALL, Stamps, Timestamping};

/// Examines the timestamps of an interface, if its NIC has any.
pub fn timestamps(name: &str, nic: &Ethtool) -> Option<Finding> {
    let offered = Timestamping::of(name)?.offered;
    finding(name, offered, Stamps::of_filter(nic.timestamp_filter()?))
}

fn finding(name: &str, offered: Stamps, current: Stamps) -> Option<Finding> {
    match offered {
        Stamps::Nothing => None,
        // Such a NIC refuses the filter for all packets, and `hwts_filter full` has no fallback.
        Stamps::PtpAlone => Some(Finding {
            name: "timestamps".into(),
            standing: Standing::Ok,
            found: format!("{}; the NIC cannot stamp media", current.in_words()),
            needed: "as ptp4l sets them".into(),
            fix: "leave `hwts_filter` of ptp4l at `normal`".into(),
            changes: Vec::new(),
        }),
        Stamps::All => Some(Finding {
            name: "timestamps".into(),
            standing: Standing::advised(current == Stamps::All),
            found: current.in_words().into(),
            needed: Stamps::All.in_words().into(),
            // Without -t, hwstamp_ctl would stop the stamps on what ptp4l sends.
            fix: format!("hwstamp_ctl -i {name} -t 1 -r 1, and `hwts_filter full` for ptp4l"),
            changes: vec![Change::new(Setting::Timestamps(name.into()), STAMP_ALL)],
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a driver of Linux 6.12 lists in `get_ts_info`, and whether it then takes the filter
    /// for all packets. The filters have the numbers of `linux/net_tstamp.h`.
    struct Model {
        name: &'static str,
        filters: &'static [u32],
        takes_all: bool,
    }

    const fn model(name: &'static str, filters: &'static [u32], takes_all: bool) -> Model {
        Model {
            name,
            filters,
            takes_all,
        }
    }

    const MODELS: [Model; 7] = [
        // `i40e_get_ts_info` of i40e_ethtool.c, and `i40e_ptp_set_timestamp_mode` of i40e_ptp.c.
        model("i40e", &[0, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14], false),
        // `ixgbe_get_ts_info` of ixgbe_ethtool.c, and `ixgbe_ptp_set_timestamp_mode` of ixgbe_ptp.c.
        model("ixgbe on X520", &[0, 4, 5, 12], false),
        model("ixgbe on X550", &[0, 1], true),
        // `ice_get_ts_info` of ice_ethtool.c.
        model("ice", &[0, 1], true),
        // `mlx5e_ethtool_get_ts_info` of en_ethtool.c.
        model("mlx5", &[0, 1], true),
        // `igb_get_ts_info` of igb_ethtool.c.
        model("igb on 82576", &[0, 4, 5, 12], false),
        model("igb on I210", &[0, 1], true),
    ];

    #[test]
    fn stamps_on_all_packets_are_asked_only_of_a_nic_that_takes_them() {
        for nic in MODELS {
            let bits = nic.filters.iter().map(|filter| 1 << filter).sum();
            let offered = Timestamping::from_answer(0, bits).offered;

            for current in [Stamps::Nothing, Stamps::PtpAlone] {
                let found = finding("eth1", offered, current).expect(nic.name);
                let asks = [
                    found.standing != Standing::Ok,
                    found.fix.contains("full"),
                    !found.changes.is_empty(),
                ];
                assert_eq!(asks, [nic.takes_all; 3], "{}", nic.name);
            }
        }

        let without_clock = Timestamping::from_answer(-1, 1);
        assert_eq!(without_clock.phc, None);
        assert!(finding("eth1", without_clock.offered, Stamps::Nothing).is_none());
    }
}
