//! The sound, data and times of frames whose pictures are away, given to the pictures that come back.

use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, Field, Frame, Rate, Scan, Shared, Signal, Timecode,
    TimecodeKind,
};
use std::collections::VecDeque;

pub struct Retimer {
    from: Rate,
    to: Signal,
    waiting: VecDeque<Frame>,
    /// How many have come in, and gone out.
    counts: (i64, i64),
    samples: VecDeque<i32>,
    /// The last that left `waiting`.
    current: Frame,
    /// The first that was seen, at the new rate, with the frame that it is for.
    timecode: Option<(Timecode, i64)>,
}

impl Retimer {
    pub fn new(from: Rate, to: Signal) -> Self {
        Self {
            from,
            to,
            waiting: VecDeque::new(),
            counts: (0, 0),
            samples: VecDeque::new(),
            current: Frame::default(),
            timecode: None,
        }
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn push(&mut self, frame: &Frame) {
        if let Some(audio) = self.to.audio.filter(|_| self.from != self.to.rate) {
            self.samples.extend(&frame.audio_or_silence(audio).samples);
        }
        self.waiting.push_back(Frame {
            picture: None,
            ..frame.clone()
        });
        self.counts.0 += 1;
    }

    /// At another rate the sound is cut anew, each packet of data goes out once, and timecode is counted afresh.
    pub fn next(&mut self) -> Frame {
        let (rate, index) = (self.to.rate, self.counts.1);
        self.counts.1 += 1;
        if self.from == rate {
            let following = Frame {
                number: self.current.number + 1,
                ..Frame::default()
            };
            self.current = self.waiting.pop_front().unwrap_or(following);
            return self.current.clone();
        }
        let (mut data, mut damaged) = (Ancillary::default(), false);
        while self.from.span_of(self.counts.0 - self.waiting.len() as i64) < rate.span_of(index + 1)
            && let Some(frame) = self.waiting.pop_front()
        {
            let interlaced = self
                .to
                .video
                .is_some_and(|video| video.format.scan != Scan::Progressive);
            let packets = frame
                .ancillary
                .iter()
                .flat_map(|own| &own.packets)
                .filter(|packet| !packet.is_timecode());
            packets.for_each(|packet| {
                _ = data.add(AncPacket {
                    field: if interlaced {
                        packet.field
                    } else {
                        Field::None
                    },
                    ..packet.clone()
                })
            });
            self.timecode = self.timecode.or(frame
                .timecode
                .map(|timecode| (timecode.converted(self.from, rate), index)));
            (damaged, self.current) = (damaged | frame.damaged, frame);
        }
        let timecode = self
            .timecode
            .map(|(first, at)| first.plus((index - at) as u64, rate));
        data.packets.splice(
            ..0,
            timecode.map(|timecode| AncPacket::of_timecode(timecode, TimecodeKind::Vitc1)),
        );
        data.packets
            .truncate(grainline_proto::media::MAX_ANC_PACKETS);
        let audio = self.to.audio.map(|format| {
            let samples = (0..format.samples_in(rate, index) * format.channels)
                .map(|_| self.samples.pop_front().unwrap_or(0))
                .collect();
            Shared::new(AudioBlock { format, samples })
        });
        let since = rate.span_of(index)
            - self
                .from
                .span_of(self.counts.0 - self.waiting.len() as i64 - 1);
        let (time, ancillary) = (
            self.current.time.map(|time| time + since),
            self.to.ancillary.then(|| Shared::new(data)),
        );
        let identity = grainline_proto::media::Identity {
            origin: self.current.identity.origin.map(|time| time + since),
            ..Default::default()
        };
        Frame {
            number: index as u64,
            time,
            audio,
            ancillary,
            timecode,
            identity,
            damaged,
            ..Frame::default()
        }
    }

    /// Whether the frames that have come in reach to the end of the next one out.
    pub fn covers_next(&self) -> bool {
        self.from.span_of(self.counts.0) >= self.to.rate.span_of(self.counts.1 + 1)
    }
}
