//! Our own processing, which keeps up with UHD. AudioBlock, data and times pass as they are.

use super::{Count, Next, Source};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    Buffer, Frame, Layout, Picture, Pool, Shared, Signal, TimeSpan, Unique, VideoFormat,
    VideoSignal,
};
use grainline_proto::pixel::{Division, Halver, Quad};
use grainline_proto::{Error, Result, fail, refuse};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

/// Frames that one link may be ahead of another.
const LINK_SLACK: usize = 3;
/// For four senders to take their first frames.
const START_LEAD: TimeSpan = TimeSpan::from_millis(20);

fn video_of(source: &dyn Source) -> Result<VideoSignal> {
    source.signal().video.ok_or_else(|| {
        Error::input(format!(
            "processing takes video, and the signal has only {}",
            source.signal()
        ))
    })
}

/// Buffers for one format, made as they are needed.
struct Canvas {
    format: VideoFormat,
    layout: Layout,
    pool: Pool<Buffer>,
}

impl Canvas {
    fn new(format: VideoFormat, layout: Layout) -> Self {
        Self {
            format,
            layout,
            pool: Pool::new([]),
        }
    }

    fn blank(&mut self) -> Result<Unique<Buffer>> {
        self.pool.take().map_or_else(
            || {
                Ok(Unique::new(memory::allocate_one(
                    self.layout.frame_bytes(&self.format),
                )?))
            },
            Ok,
        )
    }

    fn picture(&mut self, buffer: Unique<Buffer>) -> Option<Picture> {
        Some(Picture {
            format: self.format,
            layout: self.layout,
            buffer: self.pool.share(buffer),
        })
    }

    fn signal(&self, source: Signal) -> Signal {
        Signal {
            video: Some(VideoSignal {
                format: self.format,
                layout: self.layout,
            }),
            ..source
        }
    }
}

pub struct Halved {
    source: Box<dyn Source>,
    halver: Halver,
    canvas: Canvas,
}

impl Halved {
    pub fn new(source: Box<dyn Source>) -> Result<Self> {
        let (halver, canvas) = Self::prepare(&*source)?;
        Ok(Self {
            source,
            halver,
            canvas,
        })
    }

    fn prepare(source: &dyn Source) -> Result<(Halver, Canvas)> {
        let VideoSignal { format, layout } = video_of(source)?;
        Halver::new(&format, layout)
            .map(|halver| (Canvas::new(halver.output, layout), halver))
            .map(|(canvas, halver)| (halver, canvas))
    }
}

impl Source for Halved {
    fn signal(&self) -> Signal {
        self.canvas.signal(self.source.signal())
    }

    fn backlog(&self) -> Option<usize> {
        self.source.backlog()
    }

    fn next(&mut self) -> Result<Next> {
        let mut next = self.source.next()?;
        match &mut next {
            Next::Frame(Frame {
                picture: slot @ Some(_),
                ..
            }) => {
                let mut buffer = self.canvas.blank()?;
                slot.iter()
                    .for_each(|picture| self.halver.halve(&picture.buffer, &mut buffer));
                *slot = self.canvas.picture(buffer);
            }
            Next::Changed => (self.halver, self.canvas) = Self::prepare(&*self.source)?,
            _ => {}
        }
        Ok(next)
    }

    fn tally(&self) -> Vec<Count> {
        self.source.tally()
    }
}

struct Splitter {
    source: Box<dyn Source>,
    quad: Quad,
    canvas: Canvas,
    queues: [VecDeque<Frame>; 4],
    /// Frames that are still to be taken from the source.
    left: u64,
    /// The next frame's period, which all four links must agree on.
    slot: i64,
    /// Links that have asked for a frame.
    started: [bool; 4],
}

/// One of four pictures. The first has the sound and the data.
pub struct SplitLink(Arc<Mutex<Splitter>>, usize);

impl SplitLink {
    pub fn all(
        source: Box<dyn Source>,
        division: Division,
        limit: Option<u64>,
    ) -> Result<[Self; 4]> {
        let VideoSignal { format, layout } = video_of(&*source)?;
        let (quad, left) = (
            Quad::new(&format, layout, division)?,
            limit.unwrap_or(u64::MAX),
        );
        let splitter = Splitter {
            source,
            canvas: Canvas::new(quad.link, layout),
            quad,
            queues: Default::default(),
            left,
            slot: 0,
            started: [false; 4],
        };
        let shared = Arc::new(Mutex::new(splitter));
        Ok(std::array::from_fn(|link| Self(shared.clone(), link)))
    }

    fn splitter(&self) -> MutexGuard<'_, Splitter> {
        self.0
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Splitter {
    fn split(&mut self, frame: Frame) -> Result<()> {
        let Some(whole) = &frame.picture else {
            return Ok(());
        };
        let mut buffers = [
            self.canvas.blank()?,
            self.canvas.blank()?,
            self.canvas.blank()?,
            self.canvas.blank()?,
        ];
        self.quad.split(
            &whole.buffer,
            buffers.each_mut().map(|buffer| &mut buffer[..]),
        );
        let (rate, now) = (whole.format.rate, clock::tai());
        self.slot = frame.slot.unwrap_or(if rate.time_of(self.slot) < now {
            rate.index_at(now + START_LEAD) + 1
        } else {
            self.slot
        });
        for (link, buffer) in buffers.into_iter().enumerate() {
            let own = Frame {
                picture: self.canvas.picture(buffer),
                slot: Some(self.slot),
                ..frame.clone()
            };
            self.queues[link].push_back(if link == 0 {
                own
            } else {
                Frame {
                    audio: None,
                    ancillary: None,
                    ..own
                }
            });
        }
        (self.slot, self.left) = (self.slot + 1, self.left - 1);
        Ok(())
    }
}

impl Source for SplitLink {
    fn signal(&self) -> Signal {
        let splitter = self.splitter();
        let signal = splitter.canvas.signal(splitter.source.signal());
        if self.1 == 0 {
            signal
        } else {
            Signal {
                audio: None,
                ancillary: false,
                ..signal
            }
        }
    }

    fn backlog(&self) -> Option<usize> {
        self.splitter().source.backlog()
    }

    fn next(&mut self) -> Result<Next> {
        let mut splitter = self.splitter();
        splitter.started[self.1] = true;
        let has_room = splitter.started == [true; 4]
            && splitter.queues.iter().all(|queue| queue.len() < LINK_SLACK);
        if splitter.queues[self.1].is_empty() && splitter.left > 0 && has_room {
            let left = std::mem::take(&mut splitter.left);
            match splitter.source.next()? {
                Next::Frame(frame) => {
                    splitter.left = left;
                    splitter.split(frame)?;
                }
                Next::Wait => splitter.left = left,
                Next::Changed => fail!(
                    "the signal has changed to {}, and four links cannot follow that; start again",
                    splitter.source.signal()
                ),
                Next::End => {}
            }
        }
        let ended = splitter.left == 0;
        Ok(splitter.queues[self.1]
            .pop_front()
            .map_or(if ended { Next::End } else { Next::Wait }, Next::Frame))
    }

    fn tally(&self) -> Vec<Count> {
        if self.1 == 0 {
            self.splitter().source.tally()
        } else {
            Vec::new()
        }
    }
}

impl Drop for SplitLink {
    /// The others end too, since they would wait for this one.
    fn drop(&mut self) {
        self.splitter().left = 0;
    }
}

struct Link {
    source: Box<dyn Source>,
    waiting: VecDeque<Frame>,
    last: Option<Shared<Buffer>>,
    ended: bool,
}

/// Four links as one picture. Frames that have times are matched by them, and a link that misses one repeats its last.
pub struct Merged {
    links: Vec<Link>,
    quad: Quad,
    canvas: Canvas,
    number: u64,
    unmatched: u64,
}

impl Merged {
    pub fn new(sources: Vec<Box<dyn Source>>, division: Division) -> Result<Self> {
        let videos = sources
            .iter()
            .map(|source| video_of(&**source))
            .collect::<Result<Vec<_>>>()?;
        let VideoSignal { format, layout } = match videos[..] {
            [first, _, _, _] if videos.iter().all(|video| *video == first) => first,
            _ => refuse!(
                "--merge needs four sources of one format and layout: --from, and three of --with"
            ),
        };
        let quad = Quad::new(
            &VideoFormat {
                width: 2 * format.width,
                height: 2 * format.height,
                ..format
            },
            layout,
            division,
        )?;
        let links = sources
            .into_iter()
            .map(|source| Link {
                source,
                waiting: VecDeque::new(),
                last: None,
                ended: false,
            })
            .collect();
        Ok(Self {
            links,
            canvas: Canvas::new(quad.whole, layout),
            quad,
            number: 0,
            unmatched: 0,
        })
    }
}

impl Source for Merged {
    fn signal(&self) -> Signal {
        self.canvas.signal(self.links[0].source.signal())
    }

    fn backlog(&self) -> Option<usize> {
        self.links[0].source.backlog()
    }

    fn next(&mut self) -> Result<Next> {
        let live = self.backlog().is_some();
        for link in self
            .links
            .iter_mut()
            .filter(|link| !link.ended && link.waiting.len() < if live { LINK_SLACK } else { 1 })
        {
            match link.source.next()? {
                Next::Frame(frame) => link.waiting.push_back(frame),
                Next::Changed => {
                    fail!(
                        "a link has changed to {}, and a merge cannot follow that; start again",
                        link.source.signal()
                    )
                }
                other => link.ended = matches!(other, Next::End),
            }
        }
        let pressed = self
            .links
            .iter()
            .any(|link| link.waiting.len() == LINK_SLACK);
        if self
            .links
            .iter()
            .any(|link| link.ended && link.waiting.is_empty())
        {
            return Ok(Next::End);
        } else if !pressed && self.links.iter().any(|link| link.waiting.is_empty()) {
            return Ok(Next::Wait);
        }
        let latest = self
            .links
            .iter()
            .filter_map(|link| link.waiting.front()?.time)
            .min()
            .map(|time| time + self.canvas.format.rate.period() / 2);
        let frames: Vec<_> = self
            .links
            .iter_mut()
            .map(|link| {
                link.waiting
                    .front()
                    .is_some_and(|frame| frame.time <= latest)
                    .then(|| link.waiting.pop_front())
                    .flatten()
            })
            .collect();
        for (link, frame) in self.links.iter_mut().zip(&frames) {
            link.last = frame
                .as_ref()
                .and_then(|frame| Some(frame.picture.as_ref()?.buffer.clone()))
                .or(link.last.take());
        }
        let [Some(a), Some(b), Some(c), Some(d)] =
            [0, 1, 2, 3].map(|index| self.links[index].last.as_deref())
        else {
            self.unmatched += 1;
            return Ok(Next::Wait);
        };
        let (mut buffer, damaged) = (
            self.canvas.blank()?,
            frames
                .iter()
                .any(|frame| frame.as_ref().is_none_or(|frame| frame.damaged)),
        );
        self.quad
            .merge([a, b, c, d].map(|buffer| &buffer[..]), &mut buffer);
        (self.number, self.unmatched) = (
            self.number + 1,
            self.unmatched + u64::from(frames.iter().any(Option::is_none)),
        );
        let first = frames.into_iter().flatten().next().unwrap_or_default();
        Ok(Next::Frame(Frame {
            number: self.number - 1,
            picture: self.canvas.picture(buffer),
            damaged,
            ..first
        }))
    }

    fn tally(&self) -> Vec<Count> {
        [
            self.links[0].source.tally(),
            vec![Count::new("frames_without_every_link", self.unmatched)],
        ]
        .concat()
    }
}
