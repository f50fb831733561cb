//! The audio, ancillary data and times of frames whose pictures are in a filter, given to the
//! pictures that come back.

use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, AudioFormat, Field, Frame, Identity, MAX_ANC_PACKETS, Rate,
    Scan, Shared, Signal, TimeSpan, Timecode, TimecodeKind,
};
use std::collections::VecDeque;

/// The timecode from which those of all later output frames are counted.
#[derive(Clone, Copy)]
struct TimecodeAnchor {
    /// The first timecode that came in, at the output's rate.
    timecode: Timecode,
    /// The output frame that it belongs to.
    index: i64,
}

/// A queue of frames without their pictures, which can be read at another frame rate.
///
/// At the same rate, frames come out as they went in. At another rate, input and output frames
/// are laid on one timeline that starts with the first of each. An output frame takes up every
/// input frame that begins before it ends. So each ancillary packet goes out exactly once, while
/// the audio is cut anew and the timecode is counted afresh.
pub struct Retimer {
    input_rate: Rate,
    output: Signal,
    waiting: VecDeque<Frame>,
    /// The last frame that left `waiting`.
    current: Frame,
    frames_in: i64,
    frames_out: i64,
    /// Interleaved audio that has not gone out. It is used only if the rates differ.
    samples: VecDeque<i32>,
    anchor: Option<TimecodeAnchor>,
}

impl Retimer {
    /// An empty queue, which takes frames at `input_rate` and gives those of the `output` signal.
    pub fn new(input_rate: Rate, output: Signal) -> Self {
        Self {
            input_rate,
            output,
            waiting: VecDeque::new(),
            current: Frame::default(),
            frames_in: 0,
            frames_out: 0,
            samples: VecDeque::new(),
            anchor: None,
        }
    }

    /// How many input frames no output frame has taken up yet.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Whether the frames that have come in reach to the end of the next one out.
    pub fn covers_next(&self) -> bool {
        self.input_rate.span_of(self.frames_in) >= self.output.rate.span_of(self.frames_out + 1)
    }

    /// Keeps all of a frame but its picture.
    pub fn push(&mut self, frame: &Frame) {
        if self.changes_rate()
            && let Some(format) = self.output.audio
        {
            self.samples.extend(&frame.audio_or_silence(format).samples);
        }

        self.waiting.push_back(Frame {
            picture: None,
            ..frame.clone()
        });
        self.frames_in += 1;
    }

    /// The next output frame, without a picture.
    pub fn next(&mut self) -> Frame {
        let index = self.frames_out;
        self.frames_out += 1;
        if self.changes_rate() {
            return self.retimed_frame(index);
        }

        // A graph may give more pictures than it took. The extra ones get only a number.
        self.current = self.waiting.pop_front().unwrap_or_else(|| Frame {
            number: self.current.number + 1,
            ..Frame::default()
        });
        self.current.clone()
    }

    fn changes_rate(&self) -> bool {
        self.input_rate != self.output.rate
    }

    /// How many input frames have left the queue.
    fn frames_taken(&self) -> i64 {
        self.frames_in - self.waiting.len() as i64
    }

    /// Takes the next input frame, if it begins before `end` on the timeline.
    fn take_before(&mut self, end: TimeSpan) -> Option<Frame> {
        if self.input_rate.span_of(self.frames_taken()) < end {
            self.waiting.pop_front()
        } else {
            None
        }
    }

    fn retimed_frame(&mut self, index: i64) -> Frame {
        let rate = self.output.rate;
        let mut ancillary = Ancillary::default();
        let mut damaged = false;

        while let Some(frame) = self.take_before(rate.span_of(index + 1)) {
            self.carry_packets(&frame, &mut ancillary);
            if self.anchor.is_none()
                && let Some(timecode) = frame.timecode
            {
                let timecode = timecode.converted(self.input_rate, rate);
                self.anchor = Some(TimecodeAnchor { timecode, index });
            }
            damaged |= frame.damaged;
            self.current = frame;
        }

        let timecode = self
            .anchor
            .map(|anchor| anchor.timecode.plus((index - anchor.index) as u64, rate));
        if let Some(timecode) = timecode {
            let packet = AncPacket::of_timecode(timecode, TimecodeKind::Vitc1);
            ancillary.packets.insert(0, packet);
            ancillary.packets.truncate(MAX_ANC_PACKETS);
        }

        // Times are those of the last input frame, moved by the distance between the two starts.
        let shift = rate.span_of(index) - self.input_rate.span_of(self.frames_taken() - 1);
        Frame {
            number: index as u64,
            time: self.current.time.map(|time| time + shift),
            audio: self
                .output
                .audio
                .map(|format| self.cut_audio(format, index)),
            ancillary: self.output.ancillary.then(|| Shared::new(ancillary)),
            timecode,
            identity: Identity {
                origin: self.current.identity.origin.map(|time| time + shift),
                ..Identity::default()
            },
            damaged,
            ..Frame::default()
        }
    }

    /// Adds an input frame's ancillary packets to an output frame's, except for timecode.
    fn carry_packets(&self, frame: &Frame, output: &mut Ancillary) {
        let Some(input) = &frame.ancillary else {
            return;
        };
        let format = self.output.format();
        let has_fields = format.is_some_and(|format| format.scan != Scan::Progressive);

        for packet in input.packets.iter().filter(|packet| !packet.is_timecode()) {
            let mut packet = packet.clone();
            if !has_fields {
                packet.field = Field::None;
            }
            output.add(packet);
        }
    }

    /// Takes the samples of output frame `index`, with silence for any that have not come.
    fn cut_audio(&mut self, format: AudioFormat, index: i64) -> Shared<AudioBlock> {
        let count = format.samples_in(self.output.rate, index) * format.channels;
        let samples = (0..count)
            .map(|_| self.samples.pop_front().unwrap_or(0))
            .collect();
        Shared::new(AudioBlock { format, samples })
    }
}
