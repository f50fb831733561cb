//! Deciding which frames of four links belong to one picture. This is told the time, and reads no
//! clock.
//!
//! Each link's frames wait in a queue. The next picture is that of the earliest timestamp at the
//! head of any queue, and its parts are the heads within half a frame period of that. Frames with
//! no timestamp, as from files, are matched in order.
//!
//! A picture is ready once every link has shown its next frame, or has ended. A live link that
//! shows nothing is waited for until the skew has passed, and the picture then goes without it. If
//! its part comes after all, that is discarded and counted, so that no picture is delivered twice.
//!
//! The first link has the audio and the data, and a receiver holds its pictures for those. So it may
//! be given longer than the others. That costs no delay while it is on time.

use grainline_proto::media::{Frame, Rate, SteadyTime, TaiTime, TimeSpan};
use std::collections::VecDeque;

/// Besides the skew, a link is given this long for the scheduling of the threads before the merge.
const GRACE: TimeSpan = TimeSpan::from_millis(50);
/// No live links are this far apart. A frame that has waited this long goes without the others, and
/// one that is this far ahead is on another clock.
const FAR: TimeSpan = TimeSpan::from_secs(1);

/// How a merge treats links that are late or have ended.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MergeRules {
    /// How much later than another a live link may be.
    pub skew: TimeSpan,
    /// How much later still the first link may be.
    pub first_link_delay: TimeSpan,
    /// Whether the merge goes on until its last link ends, and not only until its first does.
    pub outlives_links: bool,
}

impl MergeRules {
    /// How long a live link is waited for.
    fn timeout(&self, rate: Rate) -> TimeSpan {
        self.skew + GRACE.max(rate.period() * 2)
    }

    /// The most of one link's own buffers that a merge holds at once. Further frames that wait for
    /// the first link are copied.
    pub fn frames_held(&self, rate: Rate) -> usize {
        rate.count_in(self.timeout(rate)) as usize + 3
    }
}

/// Each link's part of one picture, where it has one.
pub type Parts = [Option<Frame>; 4];

/// What [`Matcher::next`] has.
pub enum Match {
    Picture(Box<Parts>),
    Wait,
    End,
}

struct Waiting {
    frame: Frame,
    since: SteadyTime,
}

#[derive(Default)]
struct Link {
    queue: VecDeque<Waiting>,
    has_ended: bool,
    /// The pictures in a row that have gone without it.
    missed: u64,
}

impl Link {
    fn next_time(&self) -> Option<TaiTime> {
        self.queue.front()?.frame.time
    }
}

pub struct Matcher {
    rules: MergeRules,
    pub rate: Rate,
    is_live: bool,
    links: [Link; 4],
    /// The latest timestamp that belongs to the last picture.
    matched_until: Option<TaiTime>,
    /// The parts that came after their picture had gone, or that belong to none.
    pub discarded: u64,
}

impl Matcher {
    pub fn new(rules: MergeRules, rate: Rate, is_live: bool) -> Self {
        Self {
            rules,
            rate,
            is_live,
            links: Default::default(),
            matched_until: None,
            discarded: 0,
        }
    }

    /// Whether a link should be asked for a frame.
    pub fn wants(&self, index: usize) -> bool {
        let link = &self.links[index];
        let capacity = if !self.is_live {
            1
        } else if index == 0 {
            self.usual_capacity()
        } else {
            let delay = self.rules.first_link_delay;
            self.usual_capacity() + self.rate.count_in(delay + self.rate.period() / 2) as usize
        };
        !link.has_ended && link.queue.len() < capacity
    }

    /// Whether a link's next frame would be more than [`MergeRules::frames_held`] allows for.
    pub fn is_backed_up(&self, index: usize) -> bool {
        self.links[index].queue.len() >= self.usual_capacity()
    }

    fn usual_capacity(&self) -> usize {
        self.rules.frames_held(self.rate) - 1
    }

    pub fn push(&mut self, index: usize, frame: Frame, now: SteadyTime) {
        let link = &mut self.links[index];
        // Only a link that has missed a picture can be late. For any other, the clock has stepped.
        let is_late = link.missed > 0
            && matches!((frame.time, self.matched_until), (Some(time), Some(until)) if time <= until);
        if is_late {
            self.discarded += 1;
        } else {
            link.queue.push_back(Waiting { frame, since: now });
        }
    }

    pub fn end(&mut self, index: usize) {
        self.links[index].has_ended = true;
    }

    /// The pictures in a row that have gone without this link.
    pub fn missed(&self, index: usize) -> u64 {
        self.links[index].missed
    }

    /// Whether a link has a frame for a later picture.
    pub fn has_later_frame(&self, index: usize) -> bool {
        !self.links[index].queue.is_empty()
    }

    pub fn next(&mut self, now: SteadyTime) -> Match {
        let is_spent = |link: &Link| link.has_ended && link.queue.is_empty();
        let is_over = if self.rules.outlives_links {
            self.links.iter().all(is_spent)
        } else {
            self.links.iter().any(is_spent)
        };
        if is_over {
            return Match::End;
        }

        let earliest = self.links.iter().filter_map(Link::next_time).min();
        let until = earliest.map(|time| time + self.rate.period() / 2);
        let has_part = |link: &Link| {
            link.queue
                .front()
                .is_some_and(|head| head.frame.time <= until)
        };

        let all_have_shown = self
            .links
            .iter()
            .all(|link| link.has_ended || !link.queue.is_empty());
        let waited_enough = |link: &Link| has_part(link) && self.has_timed_out(link, now);
        if !all_have_shown && !self.links.iter().any(waited_enough) {
            return Match::Wait;
        }

        let mut parts = Box::<Parts>::default();
        for (link, part) in self.links.iter_mut().zip(parts.iter_mut()) {
            if has_part(link) {
                *part = link.queue.pop_front().map(|head| head.frame);
                link.missed = 0;
                continue;
            }
            link.missed += 1;

            // Left in its queue, it would make every picture look as if all links had shown.
            let is_on_another_clock = link.next_time() > earliest.map(|time| time + FAR);
            if self.is_live && is_on_another_clock {
                link.queue.pop_front();
                self.discarded += 1;
            }
        }
        self.matched_until = until;
        Match::Picture(parts)
    }

    /// Whether the frame at the head of a live link's queue should go without the missing links.
    ///
    /// The time alone is not enough. When this process stalls, the time passes and no link gets
    /// further, so the link's own later frames must also show that the skew has passed.
    fn has_timed_out(&self, link: &Link, now: SteadyTime) -> bool {
        let Some(head) = link.queue.front().filter(|_| self.is_live) else {
            return false;
        };
        let first = &self.links[0];
        let delay = if first.queue.is_empty() && !first.has_ended {
            self.rules.first_link_delay
        } else {
            TimeSpan::ZERO
        };

        let waited = now - head.since;
        let later_frames = link.queue.len() as i64 - 1;
        waited >= FAR + delay
            || (waited >= self.rules.timeout(self.rate) + delay
                && later_frames > self.rate.count_in(self.rules.skew + delay))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Rate = Rate::whole(50);
    const FRAMES: i64 = 60;

    struct Outcome {
        /// For each picture, the frame number of each of its parts.
        pictures: Vec<[Option<u64>; 4]>,
        discarded: u64,
        /// The millisecond at which each picture was ready.
        times: Vec<i64>,
    }

    /// Runs 60 frames through a matcher, a millisecond at a time. `delay` gives the milliseconds by
    /// which a link's frame is late, or `None` if it is lost.
    fn run(
        skew: i64,
        delay: impl Fn(usize, i64) -> Option<i64>,
        stamp: impl Fn(usize, i64) -> i64,
    ) -> Outcome {
        let rules = MergeRules {
            skew: TimeSpan::from_millis(skew),
            first_link_delay: TimeSpan::ZERO,
            outlives_links: true,
        };
        run_with(rules, delay, stamp)
    }

    fn run_with(
        rules: MergeRules,
        delay: impl Fn(usize, i64) -> Option<i64>,
        stamp: impl Fn(usize, i64) -> i64,
    ) -> Outcome {
        let mut matcher = Matcher::new(rules, RATE, true);
        let mut sent = [0; 4];
        let mut pictures = Vec::new();
        let mut times = Vec::new();

        for millis in 0..5000 {
            let now = SteadyTime::EPOCH + TimeSpan::from_millis(millis);
            for (link, number) in sent.iter_mut().enumerate() {
                while *number < FRAMES && matcher.wants(link) {
                    match delay(link, *number) {
                        Some(delay) if 20 * *number + delay > millis => break,
                        Some(_) => {
                            let time = Some(RATE.time_of(100_000 + stamp(link, *number)));
                            matcher.push(
                                link,
                                Frame {
                                    number: *number as u64,
                                    time,
                                    ..Frame::default()
                                },
                                now,
                            );
                        }
                        None => {}
                    }
                    *number += 1;
                }
            }
            while let Match::Picture(parts) = matcher.next(now) {
                pictures.push(parts.map(|part| part.map(|frame| frame.number)));
                times.push(millis);
            }
        }
        Outcome {
            pictures,
            discarded: matcher.discarded,
            times,
        }
    }

    fn expected(has_part: impl Fn(usize, u64) -> bool) -> Vec<[Option<u64>; 4]> {
        let picture = |number| std::array::from_fn(|link| has_part(link, number).then_some(number));
        (0..FRAMES as u64).map(picture).collect()
    }

    #[test]
    fn a_link_that_is_late_within_the_skew_is_waited_for() {
        for late in [0, 100, 150] {
            let outcome = run(
                150,
                |link, _| Some(if link == 2 { late } else { 0 }),
                |_, number| number,
            );
            assert_eq!(outcome.pictures, expected(|_, _| true), "{late} ms late");
            assert_eq!(outcome.discarded, 0);
        }
    }

    const WITH_AUDIO: MergeRules = MergeRules {
        skew: TimeSpan::from_millis(10),
        first_link_delay: TimeSpan::from_millis(200),
        outlives_links: true,
    };

    #[test]
    fn the_first_link_is_waited_for_just_as_long_as_its_audio_delays_it() {
        for late in [0, 100, 210] {
            let outcome = run_with(
                WITH_AUDIO,
                |link, _| Some(if link == 0 { late } else { 0 }),
                |_, number| number,
            );
            assert_eq!(outcome.pictures, expected(|_, _| true), "{late} ms late");
            let arrivals = (0..FRAMES).map(|number| 20 * number + late);
            assert_eq!(outcome.times, Vec::from_iter(arrivals));
        }
    }

    #[test]
    fn only_the_first_link_is_given_longer() {
        let first_time_without = |dead| {
            let outcome = run_with(
                WITH_AUDIO,
                |link, _| (link != dead).then_some(0),
                |_, number| number,
            );
            assert_eq!(outcome.pictures, expected(|link, _| link != dead));
            outcome.times[0]
        };
        assert_eq!(first_time_without(2), 60);
        assert_eq!(first_time_without(0), 260);
    }

    #[test]
    fn a_link_that_is_later_doubles_no_picture() {
        let outcome = run(
            10,
            |link, _| Some(if link == 2 { 200 } else { 0 }),
            |_, number| number,
        );
        let firsts: Vec<_> = outcome.pictures.iter().map(|parts| parts[0]).collect();
        assert_eq!(firsts, Vec::from_iter((0..FRAMES as u64).map(Some)));

        let merged = outcome
            .pictures
            .iter()
            .filter(|parts| parts[2].is_some())
            .count() as u64;
        assert!(outcome.discarded >= 55 && merged + outcome.discarded == FRAMES as u64);
    }

    #[test]
    fn a_link_that_dies_and_returns_is_missing_only_meanwhile() {
        let is_lost = |link, number| link == 3 && (10..40).contains(&number);
        let outcome = run(
            10,
            |link, number| (!is_lost(link, number)).then_some(0),
            |_, number| number,
        );
        assert_eq!(
            outcome.pictures,
            expected(|link, number| !is_lost(link, number as i64))
        );
    }

    #[test]
    fn a_step_of_the_clock_loses_nothing() {
        for step in [-25, 1850] {
            let outcome = run(
                10,
                |_, _| Some(0),
                |_, number| number + if number < 30 { 0 } else { step },
            );
            assert_eq!(
                outcome.pictures,
                expected(|_, _| true),
                "a step of {step} frames"
            );
        }
    }

    #[test]
    fn a_link_on_another_clock_does_not_hold_up_the_others() {
        let outcome = run(
            10,
            |_, _| Some(0),
            |link, number| number + if link == 1 { 1850 } else { 0 },
        );
        assert_eq!(outcome.pictures, expected(|link, _| link != 1));
        assert_eq!(outcome.discarded, FRAMES as u64);
    }
}
