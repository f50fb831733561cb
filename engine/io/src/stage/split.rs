//! Dividing one source's pictures among four links.

use super::canvas::{Canvas, video_of};
use crate::{Count, Next, Source};
use grainline_net::host::clock;
use grainline_proto::Result;
use grainline_proto::media::{Frame, Signal, TimeSpan, VideoSignal};
use grainline_proto::pixel::{Division, Quad};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

/// The frames by which one link may be ahead of another.
const LINK_SLACK: usize = 3;
/// The time that four senders are given to take their first frames.
const START_LEAD: TimeSpan = TimeSpan::from_millis(20);

/// The four links of `source`, each a source for a thread of its own. The first has the audio and
/// the ancillary data. All four follow a change of signal, and all end once any is dropped.
///
/// With `is_clock_real`, a source that falls behind skips periods. A capture file waits for it.
pub fn split(
    source: Box<dyn Source>,
    division: Division,
    is_clock_real: bool,
) -> Result<Vec<Box<dyn Source>>> {
    let splitter = Splitter {
        divider: Divider::for_signal(&source.signal(), division)?,
        source,
        division,
        links: Default::default(),
        is_clock_real,
        next_slot: None,
        has_ended: false,
    };
    let shared = Arc::new(Mutex::new(splitter));
    let link = |index| {
        Box::new(SplitLink {
            splitter: shared.clone(),
            index,
        }) as Box<dyn Source>
    };
    Ok((0..4).map(link).collect())
}

/// What each of the four links of `signal` would carry, or why it cannot be divided.
pub fn link_signals(signal: Signal, division: Division) -> Result<Vec<Signal>> {
    let divider = Divider::for_signal(&signal, division)?;
    Ok((0..4)
        .map(|index| divider.link_signal(signal, index))
        .collect())
}

struct Divider {
    quad: Quad,
    canvas: Canvas,
}

impl Divider {
    fn for_signal(signal: &Signal, division: Division) -> Result<Self> {
        let VideoSignal { format, layout } = video_of(signal)?;
        let quad = Quad::new(&format, layout, division)?;
        let canvas = Canvas::new(VideoSignal {
            format: quad.link,
            layout,
        });
        Ok(Self { quad, canvas })
    }

    fn link_signal(&self, whole: Signal, index: usize) -> Signal {
        let signal = self.canvas.signal(whole);
        if index == 0 {
            signal
        } else {
            Signal {
                audio: None,
                ancillary: false,
                ..signal
            }
        }
    }
}

/// What the four links share. Whichever runs out of frames first splits the next for all.
struct Splitter {
    source: Box<dyn Source>,
    division: Division,
    divider: Divider,
    links: [LinkQueue; 4],
    /// The next frame's period, on which all four links must agree.
    next_slot: Option<i64>,
    is_clock_real: bool,
    has_ended: bool,
}

#[derive(Default)]
struct LinkQueue {
    frames: VecDeque<Frame>,
    /// It has asked for a frame of the current signal. None is split before all have.
    has_started: bool,
    /// The signal has changed after its queued frames, and it has not been told.
    is_changing: bool,
}

impl Splitter {
    /// Takes the source's next frame, if every link has room for it.
    fn refill(&mut self) -> Result<()> {
        let has_room = |link: &LinkQueue| link.has_started && link.frames.len() < LINK_SLACK;
        if self.has_ended || !self.links.iter().all(has_room) {
            return Ok(());
        }

        match self.source.next()? {
            Next::Frame(frame) => self.split(frame)?,
            Next::Wait => {}
            Next::Changed => {
                self.divider = Divider::for_signal(&self.source.signal(), self.division)?;
                self.next_slot = None;
                for link in &mut self.links {
                    link.has_started = false;
                    link.is_changing = true;
                }
            }
            Next::End => self.has_ended = true,
        }
        Ok(())
    }

    fn split(&mut self, frame: Frame) -> Result<()> {
        let Some(whole) = &frame.picture else {
            return Ok(());
        };
        let Divider { quad, canvas } = &mut self.divider;
        let mut buffers = [
            canvas.take()?,
            canvas.take()?,
            canvas.take()?,
            canvas.take()?,
        ];
        quad.split(
            &whole.buffer,
            buffers.each_mut().map(|buffer| &mut buffer[..]),
        );

        let rate = whole.format.rate;
        let now = clock::tai();
        let slot = match (frame.slot, self.next_slot) {
            (Some(own), _) => own,
            (None, Some(next)) if !self.is_clock_real || rate.time_of(next) >= now => next,
            (None, _) => rate.index_at(now + START_LEAD) + 1,
        };
        self.next_slot = Some(slot + 1);

        for (index, buffer) in buffers.into_iter().enumerate() {
            let mut own = Frame {
                picture: Some(canvas.picture(buffer)),
                slot: Some(slot),
                ..frame.clone()
            };
            if index > 0 {
                own.audio = None;
                own.ancillary = None;
            }
            self.links[index].frames.push_back(own);
        }
        Ok(())
    }
}

struct SplitLink {
    splitter: Arc<Mutex<Splitter>>,
    index: usize,
}

impl SplitLink {
    fn splitter(&self) -> MutexGuard<'_, Splitter> {
        self.splitter
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Source for SplitLink {
    fn signal(&self) -> Signal {
        let splitter = self.splitter();
        splitter
            .divider
            .link_signal(splitter.source.signal(), self.index)
    }

    fn backlog(&self) -> Option<usize> {
        self.splitter().source.backlog()
    }

    fn next(&mut self) -> Result<Next> {
        let mut splitter = self.splitter();
        let link = &mut splitter.links[self.index];
        if link.frames.is_empty() && !link.is_changing {
            link.has_started = true;
            splitter.refill()?;
        }

        let has_ended = splitter.has_ended;
        let link = &mut splitter.links[self.index];
        Ok(match link.frames.pop_front() {
            Some(frame) => Next::Frame(frame),
            None if has_ended => Next::End,
            None if std::mem::take(&mut link.is_changing) => Next::Changed,
            None => Next::Wait,
        })
    }

    fn tally(&self) -> Vec<Count> {
        if self.index == 0 {
            self.splitter().source.tally()
        } else {
            Vec::new()
        }
    }
}

impl Drop for SplitLink {
    /// The others end too, since they would wait for this one.
    fn drop(&mut self) {
        self.splitter().has_ended = true;
    }
}
