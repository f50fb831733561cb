//! A source's pictures through one of FFmpeg's filter graphs, with a second source's if the graph takes two.

use super::child::{Child, Launch, Pipe};
use super::retime::Retimer;
use super::{conformed, picture_input, planar, tagged};
use crate::{Count, Next, Source};
use crossbeam::channel::{Receiver, TryRecvError, bounded};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::memory;
use grainline_proto::media::{
    Buffer, Colorimetry, Frame, Picture, Pool, Range, Sampling, Shared, Signal, Unique,
    VideoFormat, VideoSignal,
};
use grainline_proto::pixel::Converter;
use grainline_proto::{Context, Error, Result, fail, refuse};
use std::io::Read;

/// A graph that takes this many frames and gives none back is stuck.
const MAX_INSIDE: usize = 600;

/// What comes out. Whatever is not set stays as it went in.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Target {
    /// Its size, scan and rate.
    pub raster: Option<VideoFormat>,
    pub sampling: Option<Sampling>,
    pub depth: Option<u8>,
    pub colorimetry: Option<Colorimetry>,
    pub range: Option<Range>,
}

impl Target {
    fn applied_to(&self, own: VideoFormat) -> VideoFormat {
        let VideoFormat {
            width,
            height,
            scan,
            rate,
            ..
        } = self.raster.unwrap_or(own);
        let (sampling, depth) = (
            self.sampling.unwrap_or(own.sampling),
            self.depth.unwrap_or(own.depth),
        );
        VideoFormat {
            width,
            height,
            scan,
            rate,
            sampling,
            depth,
            colorimetry: self.colorimetry.unwrap_or(own.colorimetry),
            range: self.range.unwrap_or(own.range),
        }
    }
}

struct Input {
    source: Box<dyn Source>,
    format: VideoFormat,
    pipe: Option<Pipe>,
    converter: Converter,
}

struct Running {
    child: Child,
    pictures: Receiver<Shared<Buffer>>,
    retimer: Retimer,
    given: u64,
}

pub struct Filtered {
    inputs: Vec<Input>,
    graph: String,
    target: Target,
    signal: Signal,
    running: Running,
    restarts: u64,
    alarms: Alarms,
}

fn format_of(source: &dyn Source) -> Result<VideoFormat> {
    source
        .signal()
        .video
        .map(|video| video.format)
        .ok_or_else(|| {
            Error::input(format!(
                "a filter takes video, and the signal has only {}",
                source.signal()
            ))
        })
}

impl Filtered {
    /// The graph has an unlabelled output. With two sources its inputs are `[a]` and `[b]`.
    pub fn new(
        sources: Vec<Box<dyn Source>>,
        graph: &str,
        target: Target,
        alarms: Alarms,
    ) -> Result<Self> {
        let input = |source: Box<dyn Source>| {
            format_of(&*source).map(|format| Input {
                source,
                format,
                pipe: None,
                converter: Converter::new(planar(&format)),
            })
        };
        let mut inputs = sources.into_iter().map(input).collect::<Result<Vec<_>>>()?;
        Self::rehearse(&inputs, graph, &target)?;
        let (signal, running) = Self::start(&mut inputs, graph, &target)?;
        Ok(Self {
            inputs,
            graph: graph.to_owned(),
            target,
            signal,
            running,
            restarts: 0,
            alarms,
        })
    }

    /// Tries the graph on one blank frame, so that a mistake shows before any output is replaced.
    fn rehearse(inputs: &[Input], graph: &str, target: &Target) -> Result<()> {
        let blank = |launch: Launch, Input { format, .. }: &Input| {
            let (size, rate) = (
                format!("{}x{}", format.width, format.height),
                format.rate.fraction(),
            );
            launch.with(&format!(
                "-f lavfi -i color=s={size}:r={rate},format={},trim=end_frame=1",
                planar(format)
            ))
        };
        let launch = inputs
            .iter()
            .fold(Launch::ffmpeg(), blank)
            .with("-filter_complex");
        let mut child = launch
            .word(Self::whole(inputs, graph, target)?.0)
            .with("-frames:v 1 -f null -")
            .start("a filter")?;
        child
            .finish()
            .map_err(|error| Error::input(format!("the filter does not work: {error}")))
    }

    /// The graph with all that goes before and after it, and the format that it gives.
    fn whole(inputs: &[Input], graph: &str, target: &Target) -> Result<(String, VideoFormat)> {
        let (from, is_chain) = (
            inputs[0].format,
            inputs.len() == 1 && !graph.starts_with('['),
        );
        let to = target.applied_to(from);
        to.validate()?;
        if graph == "null"
            && (from.colorimetry != to.colorimetry || (from.fields() == 2) != (to.fields() == 2))
        {
            refuse!(
                "going from {from} to {to} needs a --filter for the colours or the fields, such as those in configs/filters"
            );
        }
        let label = |(index, input): (usize, &Input)| {
            format!(
                "[{index}:v]{}{}",
                tagged(&input.format),
                if is_chain {
                    ","
                } else {
                    ["[a];", "[b];"][index]
                }
            )
        };
        let labels: String = inputs.iter().enumerate().map(label).collect();
        Ok((
            format!(
                "{labels}{graph},{},fps={}",
                conformed(&from, &to),
                to.rate.fraction()
            ),
            to,
        ))
    }

    fn start(inputs: &mut [Input], graph: &str, target: &Target) -> Result<(Signal, Running)> {
        let mut launch = Launch::ffmpeg();
        for input in inputs.iter_mut() {
            input.format = format_of(&*input.source)?;
            (input.pipe, input.converter) = (
                Some(launch.input(&picture_input(&input.format), 2)?),
                Converter::new(planar(&input.format)),
            );
        }
        let (from, own, (whole, to)) = (
            inputs[0].format,
            inputs[0].source.signal(),
            Self::whole(inputs, graph, target)?,
        );
        let mut child = launch
            .with("-filter_complex")
            .word(whole)
            .with("-vsync passthrough -flush_packets 1 -f rawvideo -")
            .start("a filter")?;
        let (mut output, (ready, pictures), bytes) =
            (child.output()?, bounded(2), planar(&to).frame_bytes(&to));
        let read = move || -> Option<()> {
            let mut pool = Pool::new([]);
            loop {
                let mut buffer = pool
                    .take()
                    .or_else(|| Some(Unique::new(memory::allocate(bytes, 1).ok()?.remove(0))))?;
                output.read_exact(&mut buffer).ok()?;
                ready.send(pool.share(buffer)).ok()?;
            }
        };
        std::thread::Builder::new()
            .name("filter".to_owned())
            .spawn(read)
            .or_failed("cannot start a thread")?;
        let signal = Signal {
            rate: to.rate,
            video: Some(VideoSignal {
                format: to,
                layout: planar(&to),
            }),
            ..own
        };
        Ok((
            signal,
            Running {
                child,
                pictures,
                retimer: Retimer::new(from.rate, signal),
                given: 0,
            },
        ))
    }

    fn restart(&mut self) -> Result<Next> {
        let before = self.signal;
        (self.signal, self.running) = Self::start(&mut self.inputs, &self.graph, &self.target)?;
        Ok(if self.signal == before {
            Next::Wait
        } else {
            Next::Changed
        })
    }

    /// Gives FFmpeg what it has room for. Returns true if an input has changed.
    fn feed(&mut self) -> Result<bool> {
        for index in 0..self.inputs.len() {
            let Input {
                source,
                pipe,
                converter,
                ..
            } = &mut self.inputs[index];
            let Some(open) = pipe.as_ref().filter(|pipe| !pipe.is_full()) else {
                continue;
            };
            match source.next()? {
                Next::Frame(frame) => {
                    if index == 0 {
                        self.running.retimer.push(&frame);
                    }
                    // A child that has gone shows at its output.
                    frame.picture.iter().try_for_each(|picture| {
                        converter
                            .bytes(picture)
                            .map(|bytes| _ = open.send(bytes.to_vec()))
                    })?;
                }
                Next::Wait => {}
                Next::Changed => return Ok(true),
                // The first input decides the length.
                Next::End if index == 0 => {
                    self.inputs.iter_mut().for_each(|input| input.pipe = None)
                }
                Next::End => *pipe = None,
            }
        }
        Ok(false)
    }

    fn ended(&mut self) -> Result<Next> {
        let finished = self.inputs[0].pipe.is_none();
        self.inputs.iter_mut().for_each(|input| input.pipe = None);
        match self.running.child.finish() {
            Ok(()) if finished || self.backlog().is_none() => Ok(Next::End),
            Err(error) if self.running.given == 0 => refuse!("the filter does not work: {error}"),
            Err(error) if self.backlog().is_none() || finished => Err(error),
            result => {
                let cause = result.err().map(|error| error.to_string());
                self.alarms.raise(Alarm::FilterRestarting { cause });
                self.restarts += 1;
                self.restart()
            }
        }
    }
}

impl Source for Filtered {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn backlog(&self) -> Option<usize> {
        self.inputs[0].source.backlog()
    }

    fn next(&mut self) -> Result<Next> {
        if self.feed()? {
            return self.restart();
        }
        let (
            Running {
                pictures,
                retimer,
                given,
                ..
            },
            ending,
        ) = (&mut self.running, self.inputs[0].pipe.is_none());
        if retimer.waiting() > MAX_INSIDE {
            fail!(
                "the filter has taken {MAX_INSIDE} frames more than it has given; check that it keeps to the rate of --to-format"
            );
        }
        if !ending
            && !retimer.covers_next()
            && !pictures.is_empty()
            && self.inputs[0]
                .pipe
                .as_ref()
                .is_some_and(|pipe| !pipe.is_full())
        {
            return Ok(Next::Wait);
        }
        match (pictures.try_recv(), self.signal.video) {
            (Ok(buffer), Some(VideoSignal { format, layout })) => {
                if *given == 0 {
                    self.alarms.clear(&Alarm::FilterRestarting { cause: None });
                }
                *given += 1;
                Ok(Next::Frame(Frame {
                    picture: Some(Picture {
                        format,
                        layout,
                        buffer,
                    }),
                    slot: None,
                    ..retimer.next()
                }))
            }
            (Err(TryRecvError::Empty), _) => Ok(Next::Wait),
            _ => self.ended(),
        }
    }

    fn tally(&self) -> Vec<Count> {
        [
            self.inputs[0].source.tally(),
            vec![Count::new("ffmpeg_restarts", self.restarts)],
        ]
        .concat()
    }
}
