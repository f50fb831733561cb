//! PCM shows itself by a timestamp that rises with the bytes of each packet.

use crate::media::{AudioFormat, TaiTime};
use crate::wire::{rtp::Header, sdp::Audio};

#[derive(Default)]
pub struct Cadence {
    first: Option<(u32, TaiTime)>,
    last: Option<(Header, usize, TaiTime)>,
    /// The bytes of one sample of every channel, and the samples in a packet.
    shape: Option<(usize, usize)>,
    /// Pairs of packets in a row that agree on that, and that do not.
    agreeing: u64,
    others: u64,
}

impl Cadence {
    pub fn packet(&mut self, header: &Header, bytes: usize, time: TaiTime) {
        self.first.get_or_insert((header.timestamp, time));
        let before = self.last.replace((*header, bytes, time));
        let Some((before, bytes, _)) =
            before.filter(|before| before.0.sequence.wrapping_add(1) == header.sequence)
        else {
            return;
        };
        let samples = header.timestamp.wrapping_sub(before.timestamp) as usize;
        let shape = (samples > 0 && bytes > 0 && bytes.is_multiple_of(samples))
            .then(|| (bytes / samples, samples));
        // A packet with a header extension, or a grain's last, may be shorter than the rest.
        self.shape = self.shape.or(shape).map(|known| {
            shape
                .filter(|shape| shape.0 == known.0)
                .map_or(known, |shape| shape.max(known))
        });
        *if shape.is_some_and(|shape| Some(shape.0) == self.shape.map(|known| known.0)) {
            &mut self.agreeing
        } else {
            &mut self.others
        } += 1;
    }

    /// Where the size fits both, L24 is taken over L16, as ST 2110-30 prefers it.
    pub fn format(&self) -> Option<Audio> {
        let ((block, packet_samples), first, (last, _, time)) =
            (self.shape?, self.first?, self.last?);
        let measured = f64::from(last.timestamp.wrapping_sub(first.0)) * 1e9
            / (time - first.1).as_nanos().max(1) as f64;
        let whole_milliseconds = packet_samples.is_multiple_of(6);
        let rate = match measured {
            72e3..144e3 => 96_000,
            42e3..46e3 if !whole_milliseconds => 44_100,
            _ => 48_000,
        };
        let width = [3, 2]
            .into_iter()
            .find(|&width| block.is_multiple_of(width))?;
        let format = AudioFormat {
            rate,
            channels: block / width,
            bits: 8 * width as u8,
        };
        (self.agreeing > 4 * self.others && format.validate().is_ok()).then_some(Audio {
            format,
            packet_samples,
            channel_order: None,
        })
    }
}
