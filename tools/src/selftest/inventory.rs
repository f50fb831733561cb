//! What a self-test ran on: the versions that a bug report needs.

use grainline_io::decklink::Card;
use grainline_net::host::{Ethtool, Link, Machine};
use serde::Serialize;

/// The program, the machine, and the devices under test.
#[derive(Serialize)]
pub struct Inventory {
    /// Grainline's version.
    pub version: &'static str,
    /// When the self-test began, in UTC.
    pub date: String,
    pub command: String,
    pub machine: Machine,
    pub interfaces: Vec<NicFacts>,
    pub cards: Vec<CardFacts>,
}

/// One interface. What its driver does not tell is `None`.
#[derive(Serialize)]
pub struct NicFacts {
    name: String,
    driver: Option<String>,
    driver_version: Option<String>,
    firmware: Option<String>,
    bus_address: Option<String>,
    megabits: Option<u32>,
    mtu: usize,
    queues: u32,
}

/// One connector of a capture card.
#[derive(Serialize)]
pub struct CardFacts {
    device: String,
    name: String,
    driver_version: Option<String>,
    /// The generation of the driver's interfaces that is in use.
    interfaces: &'static str,
}

impl NicFacts {
    /// Asks the driver of an interface, or of the one under a VLAN interface.
    pub fn of(link: &Link) -> Self {
        let device = link.device_or_self();
        let nic = Ethtool::of(&device.name).ok();
        let driver = nic.as_ref().and_then(Ethtool::driver);
        let told = |text: &String| (!text.is_empty()).then(|| text.clone());
        let driver = driver.as_ref();

        Self {
            name: link.name.clone(),
            driver: driver.and_then(|driver| told(&driver.name)),
            driver_version: driver.and_then(|driver| told(&driver.version)),
            firmware: driver.and_then(|driver| told(&driver.firmware)),
            bus_address: driver.and_then(|driver| told(&driver.bus_address)),
            megabits: link.megabits(),
            mtu: link.mtu,
            queues: nic.and_then(|nic| nic.queues()).unwrap_or(device.queues),
        }
    }

    fn in_words(&self) -> String {
        let speed = match self.megabits {
            Some(megabits) => format!("{} Gb/s", f64::from(megabits) / 1e3),
            None => "no speed".to_owned(),
        };
        format!(
            "{}: driver {}, version {}, firmware {}, bus {}, {speed}, MTU {}, queues {}",
            self.name,
            or_unknown(&self.driver),
            or_unknown(&self.driver_version),
            or_unknown(&self.firmware),
            or_unknown(&self.bus_address),
            self.mtu,
            self.queues,
        )
    }
}

impl CardFacts {
    /// Asks the driver, which must have a card of this index.
    pub fn of(index: usize) -> grainline_proto::Result<Self> {
        let info = Card::open(index)?.info();
        Ok(Self {
            device: format!("decklink:{index}"),
            name: info.name,
            driver_version: info.driver_version,
            interfaces: info.interfaces,
        })
    }

    fn in_words(&self) -> String {
        format!(
            "{}: {}, Desktop Video {}, by the interfaces of {}",
            self.device,
            self.name,
            or_unknown(&self.driver_version),
            self.interfaces
        )
    }
}

fn or_unknown(text: &Option<String>) -> &str {
    text.as_deref().unwrap_or("unknown")
}

impl Inventory {
    /// A line for each thing in it.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![
            format!("Self-test of Grainline {}, {}", self.version, self.date),
            format!("command: {}", self.command),
            format!("machine: {}", self.machine),
        ];
        lines.extend(self.interfaces.iter().map(NicFacts::in_words));
        lines.extend(self.cards.iter().map(CardFacts::in_words));
        lines
    }
}
