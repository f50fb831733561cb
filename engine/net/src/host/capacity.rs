//! Whether streams fit a link.

use super::ethtool::Ethtool;
use super::link::Link;
use grainline_proto::stream::Load;
use grainline_proto::{Result, refuse};

/// Drivers of virtual machines, whose speed is whatever the host chose to say.
const PARAVIRTUAL: [&str; 7] = [
    "virtio_net",
    "hv_netvsc",
    "vmxnet3",
    "vif",
    "ena",
    "gve",
    "tun",
];

impl Link {
    /// Returns the link's speed in Mb/s, or `None` for a virtual link, whose speed means nothing.
    pub fn megabits(&self) -> Option<u32> {
        self.physical_nic()?.megabits()
    }

    /// Returns whether it has no wire of its own, as loopback, veth and virtio have none.
    pub fn is_virtual(&self) -> bool {
        self.physical_nic().is_none()
    }

    fn physical_nic(&self) -> Option<Ethtool> {
        let device = self.device().ok()?;
        if device.kind.is_some() {
            return None;
        }

        let nic = Ethtool::of(&device.name).ok()?;
        let is_paravirtual = PARAVIRTUAL.contains(&nic.driver()?.name.as_str());
        (!is_paravirtual).then_some(nic)
    }

    /// Refuses a load above the link's speed. A link of unknown speed takes any load.
    pub fn carry(&self, load: Load) -> Result<()> {
        match self.megabits() {
            Some(megabits) => check_fit(load, megabits, &self.name),
            None => Ok(()),
        }
    }
}

/// Refuses a load above `megabits`, the speed of the link that is called `name`.
fn check_fit(load: Load, megabits: u32, name: &str) -> Result<()> {
    if load.bits_per_second() > f64::from(megabits) * 1e6 {
        refuse!(
            "this needs {:.2} Gb/s on the wire, and {name} runs at {} Gb/s: {:.0} packets a second \
             × ({:.0} bytes + {} of UDP, IP and Ethernet) × 8; use a faster link, or a lower rate \
             or depth",
            load.bits_per_second() / 1e9,
            f64::from(megabits) / 1e3,
            load.packets,
            load.bytes / load.packets,
            Load::OVERHEAD,
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_proto::stream::{Fit, traffic};
    use grainline_proto::wire::sdp::{Description, Flow, Transport, Video};

    fn load_of(format: &str) -> Load {
        let description = Description {
            video: Some(Flow {
                transport: Transport::to("239.1.1.1:5004".parse().unwrap()),
                essence: Video::of(format.parse().unwrap()),
            }),
            ..Description::default()
        };
        traffic(&description, Fit::default())
    }

    #[test]
    fn uhd_at_60_hz_does_not_fit_10_gbe_and_at_50_it_does() {
        let refusal = check_fit(load_of("2160p60"), 10_000, "eth0").unwrap_err();
        let expected = "needs 10.58 Gb/s on the wire, and eth0 runs at 10 Gb/s";
        assert!(refusal.to_string().contains(expected), "{refusal}");

        assert!(check_fit(load_of("2160p60"), 25_000, "eth0").is_ok());
        assert!(check_fit(load_of("2160p50"), 10_000, "eth0").is_ok());
    }
}
