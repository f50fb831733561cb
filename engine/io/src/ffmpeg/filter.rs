//! A source's pictures through one of FFmpeg's filter graphs, with a second source's if the graph
//! takes two.

use super::arguments::{picture_input, planar};
use super::child::{Child, Launch, Pipe, spawn_thread};
use super::graph::{Graph, Target};
use super::retime::Retimer;
use crate::{Count, Next, Source};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    Buffer, Frame, Picture, Pool, Shared, Signal, SteadyTime, TimeSpan, Unique, VideoFormat,
    VideoSignal,
};
use grainline_proto::pixel::Converter;
use grainline_proto::{Result, fail, refuse};
use std::fs::File;
use std::io::Read;

/// A graph that takes this many frames and gives none back is stuck.
const MAX_INSIDE: usize = 600;
/// The pictures that may wait on their way into FFmpeg, and on their way out.
const PICTURE_QUEUE: usize = 2;
/// The input that gives the audio, ancillary data and times, and that decides the length.
const MAIN: usize = 0;
/// An input that has had no picture for this long has paused, and FFmpeg may be waiting for it.
const INPUT_PAUSE: TimeSpan = TimeSpan::from_secs(2);

/// One of FFmpeg's inputs.
struct Input {
    /// It is `None` once the input has ended.
    pipe: Option<Pipe>,
    converter: Converter,
    last_sent: Option<SteadyTime>,
}

impl Input {
    fn has_room(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| !pipe.is_full())
    }

    /// Whether FFmpeg may be waiting for it.
    fn has_paused(&self, now: SteadyTime) -> bool {
        self.has_room() && self.last_sent.is_none_or(|sent| now - sent > INPUT_PAUSE)
    }

    fn send(&mut self, picture: &Picture) -> Result<()> {
        self.last_sent = Some(clock::steady());
        if let Some(pipe) = &self.pipe {
            // A child that has gone shows at its output.
            _ = pipe.send(self.converter.bytes(picture)?.to_vec());
        }
        Ok(())
    }
}

/// One run of FFmpeg, which lasts until it ends or the signal of a source changes.
struct Run {
    /// One for each source, in the same order.
    inputs: Vec<Input>,
    child: Child,
    pictures: Receiver<Shared<Buffer>>,
    /// The format of `pictures`.
    format: VideoFormat,
    /// The signal that comes out.
    signal: Signal,
    retimer: Retimer,
    has_given_a_frame: bool,
}

impl Run {
    fn start(sources: &[Box<dyn Source>], graph: &str, target: &Target) -> Result<Self> {
        let formats = formats_of(sources)?;
        let graph = Graph::new(graph, &formats, target)?;

        let mut launch = Launch::ffmpeg();
        let mut inputs = Vec::new();
        for format in &formats {
            inputs.push(Input {
                pipe: Some(launch.input(&picture_input(format), PICTURE_QUEUE)?),
                converter: Converter::new(planar(format)),
                last_sent: None,
            });
        }
        let mut child = launch
            .options("-filter_complex")
            .argument(graph.text)
            .options("-vsync passthrough -flush_packets 1 -f rawvideo -")
            .start("a filter")?;

        let format = graph.output;
        let layout = planar(&format);
        let output = child.output()?;
        let (sender, pictures) = bounded(PICTURE_QUEUE);
        spawn_thread("filter", move || {
            read_pictures(output, layout.frame_bytes(&format), &sender);
        })?;

        let signal = Signal {
            rate: format.rate,
            video: Some(VideoSignal { format, layout }),
            ..sources[MAIN].signal()
        };
        Ok(Self {
            inputs,
            child,
            pictures,
            format,
            signal,
            retimer: Retimer::new(formats[MAIN].rate, signal),
            has_given_a_frame: false,
        })
    }

    fn close_inputs(&mut self) {
        for input in &mut self.inputs {
            input.pipe = None;
        }
    }

    /// Whether a picture is ready, but should wait for more of the audio that goes with it. It
    /// must not once the main input is full or has ended, since no more would come.
    fn should_await_audio(&self) -> bool {
        !self.pictures.is_empty() && !self.retimer.covers_next() && self.inputs[MAIN].has_room()
    }

    /// Whether FFmpeg has all that it needs, and has given nothing.
    fn owes_a_picture(&self) -> bool {
        let now = clock::steady();
        self.pictures.is_empty() && !self.inputs.iter().any(|input| input.has_paused(now))
    }

    /// Makes a frame of a picture that has come back.
    fn frame_of(&mut self, buffer: Shared<Buffer>) -> Frame {
        Frame {
            picture: Some(Picture {
                format: self.format,
                layout: planar(&self.format),
                buffer,
            }),
            slot: None,
            ..self.retimer.next()
        }
    }
}

fn formats_of(sources: &[Box<dyn Source>]) -> Result<Vec<VideoFormat>> {
    let mut formats = Vec::new();
    for source in sources {
        let signal = source.signal();
        let Some(format) = signal.format() else {
            refuse!("a filter takes video, and the signal has only {signal}");
        };
        formats.push(format);
    }
    Ok(formats)
}

/// Cuts FFmpeg's output into pictures, until it ends or nobody wants them.
fn read_pictures(mut output: File, picture_bytes: usize, pictures: &Sender<Shared<Buffer>>) {
    let mut pool = Pool::new([]);
    loop {
        let mut buffer = match pool.take() {
            Some(buffer) => buffer,
            None => match memory::allocate_one(picture_bytes) {
                Ok(buffer) => Unique::new(buffer),
                Err(_) => return,
            },
        };
        if output.read_exact(&mut buffer).is_err() || pictures.send(pool.share(buffer)).is_err() {
            return;
        }
    }
}

/// A source whose pictures are those of other sources, passed through a filter graph.
///
/// Only pictures go through FFmpeg. The first source's audio, ancillary data and times go round
/// it, and join the pictures that come back. FFmpeg is started again when a source's signal
/// changes, and also if it ends while a live source goes on.
pub struct Filtered {
    sources: Vec<Box<dyn Source>>,
    graph: String,
    target: Target,
    alarms: Alarms,
    run: Run,
    restarts: u64,
}

impl Filtered {
    /// Tries the graph, and starts FFmpeg on one or two sources.
    ///
    /// The graph has an unlabelled output. With two sources, its inputs are `[a]` and `[b]`.
    pub fn new(
        sources: Vec<Box<dyn Source>>,
        graph: &str,
        target: Target,
        alarms: Alarms,
    ) -> Result<Self> {
        let formats = formats_of(&sources)?;
        Graph::new(graph, &formats, &target)?.try_out(&formats)?;

        Ok(Self {
            run: Run::start(&sources, graph, &target)?,
            sources,
            graph: graph.to_owned(),
            target,
            alarms,
            restarts: 0,
        })
    }

    fn restart(&mut self) -> Result<Next> {
        let before = self.run.signal;
        self.run = Run::start(&self.sources, &self.graph, &self.target)?;

        if self.run.signal == before {
            Ok(Next::Wait)
        } else {
            Ok(Next::Changed)
        }
    }

    /// Gives FFmpeg what it has room for. Returns true if the signal of a source has changed.
    fn feed(&mut self) -> Result<bool> {
        let run = &mut self.run;
        for (index, source) in self.sources.iter_mut().enumerate() {
            if !run.inputs[index].has_room() {
                continue;
            }

            match source.next()? {
                Next::Frame(frame) => {
                    if index == MAIN {
                        run.retimer.push(&frame);
                    }
                    if let Some(picture) = &frame.picture {
                        run.inputs[index].send(picture)?;
                    }
                }
                Next::Wait => {}
                Next::Changed => return Ok(true),
                Next::End if index == MAIN => run.close_inputs(),
                Next::End => run.inputs[index].pipe = None,
            }
        }
        Ok(false)
    }

    /// Decides what follows once FFmpeg's output has closed.
    fn after_output_closed(&mut self) -> Result<Next> {
        let is_live = self.backlog().is_some();
        let must_go_on = is_live && self.run.inputs[MAIN].pipe.is_some();
        self.run.close_inputs();

        let cause = match self.run.child.finish() {
            Err(error) if !self.run.has_given_a_frame => {
                refuse!("the filter does not work: {error}")
            }
            Err(error) if must_go_on => Some(error.to_string()),
            Err(error) => return Err(error),
            Ok(()) if must_go_on => None,
            Ok(()) => return Ok(Next::End),
        };

        self.alarms.raise(Alarm::FilterRestarting { cause });
        self.restarts += 1;
        self.restart()
    }
}

impl Source for Filtered {
    fn signal(&self) -> Signal {
        self.run.signal
    }

    fn backlog(&self) -> Option<usize> {
        self.sources[MAIN].backlog()
    }

    fn next(&mut self) -> Result<Next> {
        let signal_changed = self.feed()?;
        if signal_changed {
            return self.restart();
        }

        if self.run.retimer.waiting() > MAX_INSIDE {
            fail!(
                "the filter has taken {MAX_INSIDE} frames more than it has given; check that it \
                 keeps to the rate of `to_format`"
            );
        }
        self.run.child.set_due(self.run.owes_a_picture());
        if self.run.should_await_audio() {
            return Ok(Next::Wait);
        }

        match self.run.pictures.try_recv() {
            Ok(buffer) => {
                self.run.child.set_due(false);
                if !self.run.has_given_a_frame {
                    self.run.has_given_a_frame = true;
                    self.alarms.clear(&Alarm::FilterRestarting { cause: None });
                }
                Ok(Next::Frame(self.run.frame_of(buffer)))
            }
            Err(TryRecvError::Empty) => Ok(Next::Wait),
            Err(TryRecvError::Disconnected) => self.after_output_closed(),
        }
    }

    fn tally(&self) -> Vec<Count> {
        let mut tally = self.sources[MAIN].tally();
        tally.push(Count::new("ffmpeg_restarts", self.restarts));
        tally
    }
}
