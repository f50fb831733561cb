//! SDI over IP (ST 2022-6) and its error correction (ST 2022-5), judged by an independent model.

mod allocation;
mod fec;
mod foreign;
mod gateway;
mod loss;
mod model;
mod rasters;
mod real_frame;
mod timing;
mod two_paths;

use grainline_net::port::Packet;
use grainline_proto::media::{Frame, Layout};
use grainline_tests::sdi::engine::{self, Reception};
use grainline_tests::sdi::{Content, Raster, Signal};

/// What the engine makes of packets of this signal, with any FEC that is among them.
fn receive(signal: &Signal, packets: &[Packet]) -> Reception {
    let description = engine::hearing_fec(engine::description(&signal.raster, signal.channels));
    Reception::of(&signal.raster, &description, packets)
}

/// Frames of noise for the engine to send.
struct Source {
    raster: Raster,
    contents: Vec<Content>,
    frames: Vec<Frame>,
}

impl Source {
    fn new(name: &str, channels: usize, count: usize, layout: Layout) -> Self {
        let raster = Raster::named(name);
        let mut source = Self {
            raster,
            contents: Vec::new(),
            frames: Vec::new(),
        };
        for number in 0..count {
            let content = Content::noise(&raster, channels, number);
            source.frames.push(Frame {
                number: number as u64,
                ..engine::frame(&raster, &content, layout)
            });
            source.contents.push(content.as_carried(&raster));
        }
        source
    }
}
