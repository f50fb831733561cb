//! Joining four links into one picture.

use super::canvas::{Canvas, video_of};
use super::matching::{Match, Matcher, MergeRules, Parts};
use crate::{Count, Next, Source};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{Buffer, Frame, Picture, Shared, Signal, VideoFormat, VideoSignal};
use grainline_proto::pixel::{Division, Kernel, Quad, fill_black};
use grainline_proto::{Result, refuse};

/// A link that misses this many pictures in a row is down.
const MISSES_FOR_ALARM: u64 = 3;
/// The buffers for copies are freed after this many pictures for which none was needed.
const UNUSED_PICTURES: u64 = 256;

/// Four links as one source, which follows a change of their format.
///
/// Where a link has no part for a picture, its last is used again, or black if it has had none. The
/// frame is then marked as damaged, and counted. The audio and the data are the first link's.
pub struct Merged {
    links: Vec<Box<dyn Source>>,
    division: Division,
    matcher: Matcher,
    joiner: Joiner,
    copies: Option<Copies>,
    signal: Signal,
    /// The parts of the first picture of a changed signal.
    pending: Option<Box<Parts>>,
    number: u64,
    incomplete: u64,
    alarms: Alarms,
}

/// Buffers for the parts that wait long for the first link. A link has too few of its own for that,
/// and these are made only while the delay needs them.
struct Copies {
    canvas: Canvas,
    /// The number of the picture that was next when one was last made.
    last_used: u64,
}

impl Copies {
    /// Moves a frame's picture into one of these buffers, which are made if there are none yet.
    fn take_over(copies: &mut Option<Self>, frame: &mut Frame, number: u64) -> Result<()> {
        let (Some(video), Some(picture)) = (video_in(frame), &mut frame.picture) else {
            return Ok(());
        };
        copies.take_if(|copies| copies.canvas.video != video);
        let copies = copies.get_or_insert_with(|| Self {
            canvas: Canvas::new(video),
            last_used: number,
        });
        copies.last_used = number;

        let mut buffer = copies.canvas.take()?;
        buffer.copy_from_slice(picture.bytes());
        *picture = copies.canvas.picture(buffer);
        Ok(())
    }
}

/// Joins parts of one format.
struct Joiner {
    link: VideoSignal,
    quad: Quad,
    canvas: Canvas,
    /// Each link's latest part.
    latest: [Option<Shared<Buffer>>; 4],
}

fn whole_of(link: VideoSignal) -> VideoSignal {
    let format = VideoFormat {
        width: 2 * link.format.width,
        height: 2 * link.format.height,
        ..link.format
    };
    VideoSignal { format, ..link }
}

/// The format and layout of a frame's picture.
fn video_in(frame: &Frame) -> Option<VideoSignal> {
    frame.picture.as_ref().map(|picture| VideoSignal {
        format: picture.format,
        layout: picture.layout,
    })
}

impl Joiner {
    fn new(link: VideoSignal, division: Division) -> Result<Self> {
        let whole = whole_of(link);
        let quad = Quad::new(&whole.format, whole.layout, division)?;
        Ok(Self {
            link,
            quad,
            canvas: Canvas::new(whole),
            latest: Default::default(),
        })
    }

    fn black(&self) -> Result<Shared<Buffer>> {
        let kernel = Kernel::new(&self.link.format, self.link.layout)?;
        let mut buffer = memory::allocate_one(kernel.frame_bytes())?;
        fill_black(&self.link.format, &kernel, &mut buffer);
        Ok(Shared::new(buffer))
    }

    /// The latest part of each link, joined.
    fn join(&mut self) -> Result<Picture> {
        let mut parts = Vec::new();
        for index in 0..4 {
            let part = match self.latest[index].take() {
                Some(part) => part,
                None => self.black()?,
            };
            parts.push(self.latest[index].insert(part).clone());
        }

        let mut whole = self.canvas.take()?;
        self.quad
            .merge(std::array::from_fn(|index| &parts[index][..]), &mut whole);
        Ok(self.canvas.picture(whole))
    }
}

impl Merged {
    /// Refuses anything but four sources of one format and layout.
    pub fn new(
        links: Vec<Box<dyn Source>>,
        division: Division,
        rules: MergeRules,
        alarms: Alarms,
    ) -> Result<Self> {
        let videos = links
            .iter()
            .map(|link| video_of(&link.signal()))
            .collect::<Result<Vec<_>>>()?;
        if videos.len() != 4 || videos.iter().any(|video| *video != videos[0]) {
            refuse!(
                "`merge` needs four sources of one format and layout: `from`, and three of `with`"
            );
        }

        let joiner = Joiner::new(videos[0], division)?;
        let signal = joiner.canvas.signal(links[0].signal());
        Ok(Self {
            matcher: Matcher::new(rules, signal.rate, links[0].backlog().is_some()),
            links,
            division,
            joiner,
            copies: None,
            signal,
            pending: None,
            number: 0,
            incomplete: 0,
            alarms,
        })
    }

    /// What it would make of four links of this signal.
    pub fn signal_of(link: Signal) -> Result<Signal> {
        Ok(Signal {
            video: Some(whole_of(video_of(&link)?)),
            ..link
        })
    }

    /// Takes from each link what the matcher has room for.
    fn read_links(&mut self) -> Result<()> {
        for (index, link) in self.links.iter_mut().enumerate() {
            while self.matcher.wants(index) {
                match link.next()? {
                    Next::Frame(mut frame) => {
                        if self.matcher.is_backed_up(index) {
                            Copies::take_over(&mut self.copies, &mut frame, self.number)?;
                        }
                        self.matcher.push(index, frame, clock::steady());
                    }
                    // Each frame carries its format, and the change is followed when it is joined.
                    Next::Changed => {}
                    Next::Wait => break,
                    Next::End => self.matcher.end(index),
                }
            }
        }

        self.copies
            .take_if(|copies| self.number > copies.last_used + UNUSED_PICTURES);
        Ok(())
    }

    /// Takes on the signal of these parts. Returns whether that is a change.
    fn follow(&mut self, parts: &Parts) -> Result<bool> {
        if let Some(link) = parts.iter().flatten().find_map(video_in)
            && link != self.joiner.link
        {
            self.joiner = Joiner::new(link, self.division)?;
            self.matcher.rate = link.format.rate;
        }
        let signal = Signal {
            rate: self.matcher.rate,
            ..self.joiner.canvas.signal(self.links[0].signal())
        };
        Ok(std::mem::replace(&mut self.signal, signal) != signal)
    }

    fn join(&mut self, parts: Parts) -> Result<Next> {
        let mut is_complete = true;
        let mut is_joining = false;
        for (index, part) in parts.iter().enumerate() {
            let latest = &mut self.joiner.latest[index];
            match part
                .as_ref()
                .filter(|part| video_in(part) == Some(self.joiner.link))
            {
                Some(part) => *latest = part.picture.as_ref().map(|picture| picture.buffer.clone()),
                None => {
                    is_complete = false;
                    is_joining |= latest.is_none() && self.matcher.has_later_frame(index);
                }
            }
            let is_down = self.matcher.missed(index) >= MISSES_FOR_ALARM;
            self.alarms
                .set(Alarm::QuadLinkDown { link: index + 1 }, is_down);
        }
        self.incomplete += u64::from(!is_complete);

        // Links of a running stream are joined a moment apart, so the first picture may lack one.
        if is_joining && self.number == 0 && self.incomplete < MISSES_FOR_ALARM {
            return Ok(Next::Wait);
        }

        let damaged = !is_complete || parts.iter().flatten().any(|part| part.damaged);
        let first = parts.into_iter().flatten().next().unwrap_or_default();
        let frame = Frame {
            number: self.number,
            picture: Some(self.joiner.join()?),
            damaged,
            ..first
        };
        self.number += 1;
        Ok(Next::Frame(frame))
    }
}

impl Source for Merged {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn backlog(&self) -> Option<usize> {
        self.links[0].backlog()
    }

    fn next(&mut self) -> Result<Next> {
        if let Some(parts) = self.pending.take() {
            return self.join(*parts);
        }

        self.read_links()?;
        match self.matcher.next(clock::steady()) {
            Match::Wait => Ok(Next::Wait),
            Match::End => Ok(Next::End),
            Match::Picture(parts) if self.follow(&parts)? => {
                self.pending = Some(parts);
                Ok(Next::Changed)
            }
            Match::Picture(parts) => self.join(*parts),
        }
    }

    fn tally(&self) -> Vec<Count> {
        let mut counts = self.links[0].tally();
        counts.push(Count::new("frames_without_every_link", self.incomplete));
        counts.push(Count::new("link_frames_too_late", self.matcher.discarded));
        counts
    }
}
