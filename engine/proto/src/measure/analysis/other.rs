//! What is recognised and not measured further: PTP, ST 2022-6 and JPEG XS.

use crate::wire::udp::Datagram;
use std::collections::{BTreeMap, BTreeSet};

/// The media in each packet of ST 2022-6.
const SDI_BYTES: usize = 1376;

pub(super) fn is_ptp(datagram: &Datagram) -> bool {
    let head = datagram.payload.head();
    [319, 320].contains(&datagram.destination.port()) && head.len() >= 34 && head[1] & 15 == 2
}

#[derive(Default)]
pub struct PtpAnalysis {
    pub messages: BTreeMap<&'static str, u64>,
    pub domains: BTreeSet<u8>,
    /// From the last Announce.
    pub grandmaster: Option<[u8; 8]>,
}

impl PtpAnalysis {
    pub(super) fn packet(&mut self, message: &[u8]) {
        let name = match message[0] & 15 {
            0 => "Sync",
            1 => "Delay_Req",
            2 => "Pdelay_Req",
            3 => "Pdelay_Resp",
            8 => "Follow_Up",
            9 => "Delay_Resp",
            10 => "Pdelay_Resp_Follow_Up",
            11 => "Announce",
            12 => "Signaling",
            13 => "Management",
            _ => "unknown",
        };
        *self.messages.entry(name).or_default() += 1;
        self.domains.insert(message[4]);
        self.grandmaster = message
            .get(53..)
            .and_then(<[u8]>::first_chunk)
            .copied()
            .filter(|_| name == "Announce")
            .or(self.grandmaster);
    }
}

/// How many RTP payloads look like each.
#[derive(Default)]
pub(super) struct Signs {
    packets: u64,
    /// With the codes of the raster and the rate.
    sdi: (u64, u8, u8),
    /// Payloads whose header counts on from the one before, as that of RFC 9134 does, and the last header.
    counting: (u64, u32),
    /// A payload has begun with JPEG XS's video support box, or its first marker.
    has_box: bool,
}

impl Signs {
    pub fn packet(&mut self, head: &[u8], length: usize) {
        self.packets += 1;
        let Some(&[a, b, c, d, e, f, g, _]) = head.first_chunk() else {
            return;
        };
        let has_clock = (u16::from_be_bytes([c, d]) >> 5 & 15) > 0;
        let (raster, rate) = (e << 4 | f >> 4, f << 4 | g >> 4);
        if length == 8 + 4 * usize::from(has_clock) + 4 * usize::from(a >> 4) + SDI_BYTES
            && a & 8 != 0
            && sdi_name(raster, rate).is_some()
        {
            self.sdi = (self.sdi.0 + 1, raster, rate);
        }
        let word = u32::from_be_bytes([a, b, c, d]);
        self.counting = (
            self.counting.0 + u64::from(word.wrapping_sub(self.counting.1) & !(1 << 29) == 1),
            word,
        );
        self.has_box |=
            word & 0x7ff == 0 && (head.get(8..12) == Some(b"jpvs") || [e, f] == [0xff, 0x10]);
    }

    /// Its name, and the ticks a second of its timestamps.
    pub fn recognised(&self) -> Option<(String, f64)> {
        match sdi_name(self.sdi.1, self.sdi.2) {
            Some(name) if self.sdi.0 * 10 >= self.packets * 9 => {
                Some((format!("ST 2022-6, {name}"), 27e6))
            }
            _ => (self.has_box && self.counting.0 * 2 >= self.packets)
                .then(|| ("JPEG XS (ST 2110-22)".to_owned(), 90e3)),
        }
    }
}

fn sdi_name(raster: u8, rate: u8) -> Option<String> {
    let rasters = [
        (0x10, "486i"),
        (0x11, "576i"),
        (0x20, "1080i"),
        (0x21, "1080p"),
        (0x22, "1080psf"),
        (0x30, "720p"),
    ];
    let rates = [
        (0x10, "60", "120"),
        (0x11, "59.94", "119.88"),
        (0x12, "50", "100"),
        (0x16, "30", "60"),
        (0x17, "29.97", "59.94"),
        (0x18, "25", "50"),
        (0x1a, "24", "48"),
        (0x1b, "23.98", "47.95"),
    ];
    let (name, (_, frames, fields)) = (
        rasters.iter().find(|entry| entry.0 == raster)?.1,
        rates.iter().find(|entry| entry.0 == rate)?,
    );
    Some(format!(
        "{name}{}",
        if name.ends_with('i') { fields } else { frames }
    ))
}
