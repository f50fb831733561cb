//! The watchdog within each process, which finds a stuck thread or child.
//!
//! A thread that has begun a new step since the last look is making progress. For any other, the
//! kernel is asked why it has not.

use super::heartbeat::{HEARTBEAT_INTERVAL, Heart, STALL_SECONDS};
use crate::folders::Folders;
use crate::process_id::ProcessId;
use grainline_net::host::{clock, drop_privileges};
use grainline_net::runtime::progress::{self, Activity, Actor, Mark};
use grainline_proto::{Context, Result};
use procfs::process::Process;
use std::collections::HashMap;

/// Closing a file may show no sign of progress for this long.
const CLOSING_SECONDS: u32 = 60;
/// A step that has had a core for this long is taken for an endless loop.
const MAX_STEP_CPU_MILLIS: u64 = 8000;

/// Starts the thread that watches this process and writes its heartbeats. The calling thread is
/// watched too. With `reads_pipe`, a source that blocks is waiting for its input.
pub fn start_watchdog(folders: &Folders, key: &str, reads_pipe: bool) -> Result<()> {
    progress::watch_thread(Actor::Control);

    let mut heart = Heart::new(folders, key);
    let watch = move || {
        drop_privileges(false);
        let mut watchdog = Watchdog {
            reads_pipe,
            ..Watchdog::default()
        };
        loop {
            let marks = progress::marks();
            let stall = watchdog.look(&marks, Sample::of, || is_other_work_going_on(&marks));
            let children = marks.iter().filter(|mark| is_child(mark));
            let children = children.filter_map(|mark| ProcessId::of(mark.id as u32));
            heart.beat(stall, children.collect());
            clock::sleep(HEARTBEAT_INTERVAL);
        }
    };

    let thread = std::thread::Builder::new().name("watchdog".to_owned());
    thread.spawn(watch).or_failed("cannot start a thread")?;
    Ok(())
}

fn is_child(mark: &Mark) -> bool {
    matches!(mark.actor, Actor::Child(_))
}

/// Whether any thread that a control thread might be waiting for is running, or is at the disk.
fn is_other_work_going_on(marks: &[Mark]) -> bool {
    let own = nix::unistd::gettid().as_raw();
    let is_mover = |id| {
        let mut all = marks.iter();
        all.any(|mark| mark.id == id && mark.actor == Actor::Mover)
    };

    let tasks = Process::myself().and_then(|process| process.tasks());
    let tasks = tasks.into_iter().flatten().flatten();
    tasks
        .filter(|task| task.tid != own && !is_mover(task.tid))
        .any(|task| task.stat().is_ok_and(|stat| "RD".contains(stat.state)))
}

/// A thread's state in the kernel.
#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It has a core, or waits for one.
    Runnable,
    Asleep,
    /// It waits for a disk or a driver.
    Uninterruptible,
    /// A signal or a debugger has stopped it.
    Stopped,
}

/// What the kernel says of a thread or a child.
#[derive(Clone, Copy)]
struct Sample {
    state: State,
    cpu_millis: u64,
    /// How often it has gone to sleep. It is read only in an uninterruptible wait.
    sleeps: Option<u64>,
}

impl Sample {
    fn of(mark: &Mark) -> Option<Self> {
        let process = Process::new(mark.id).ok()?;
        let task = process.task_main_thread().ok()?;
        // A child's time is that of all its threads.
        let stat = if is_child(mark) {
            process.stat()
        } else {
            task.stat()
        };
        let stat = stat.ok()?;

        let state = match stat.state {
            'R' => State::Runnable,
            'D' => State::Uninterruptible,
            'T' | 't' => State::Stopped,
            _ => State::Asleep,
        };
        let sleeps = match state {
            State::Uninterruptible => task.status().ok()?.voluntary_ctxt_switches,
            _ => None,
        };
        Some(Self {
            state,
            cpu_millis: (stat.utime + stat.stime) * 1000 / procfs::ticks_per_second(),
            sleeps,
        })
    }
}

/// What is known of the step that a thread is in.
struct Step {
    mark: Mark,
    latest: Option<Sample>,
    cpu_millis: u64,
    /// The looks in a row that found no reason for it to last.
    idle_looks: u32,
}

#[derive(Default)]
struct Watchdog {
    reads_pipe: bool,
    steps: HashMap<i32, Step>,
}

/// What a sleeping thread may be waiting for.
struct Excuses {
    child_works: bool,
    thread_works: bool,
}

impl Watchdog {
    /// Takes one look at every thread and child, and says which has stalled, if any has.
    fn look(
        &mut self,
        marks: &[Mark],
        sample_of: impl Fn(&Mark) -> Option<Sample>,
        is_other_work_going_on: impl FnOnce() -> bool,
    ) -> Option<String> {
        let mut earlier = std::mem::take(&mut self.steps);
        let mut lasting = Vec::new();
        for &mark in marks {
            let same_step = earlier.remove(&mark.id).filter(|step| step.mark == mark);
            if let Some(step) = same_step
                && let Some(sample) = sample_of(&mark)
            {
                lasting.push((step, sample));
            } else {
                self.steps.insert(mark.id, Step::new(mark));
            }
        }

        let is_busy_control =
            |mark: Mark| mark.actor == Actor::Control && mark.activity != Activity::Waiting;
        let excuses = Excuses {
            child_works: lasting
                .iter()
                .any(|(step, sample)| is_child(&step.mark) && step.has_worked(sample)),
            thread_works: lasting.iter().any(|(step, _)| is_busy_control(step.mark))
                && is_other_work_going_on(),
        };

        // While a source waits for its pipe, so do the children that it feeds.
        let is_lasting = |mark: &Mark| lasting.iter().any(|(step, _)| step.mark == *mark);
        let source_moves = marks
            .iter()
            .any(|mark| mark.actor == Actor::Source && !is_lasting(mark));

        // A stopped child also blocks the thread that feeds it, and is the better cause to give.
        lasting.sort_by_key(|(step, _)| !is_child(&step.mark));
        let mut stall = None;
        for (mut step, sample) in lasting {
            let waits_for_pipe = self.reads_pipe
                && (step.mark.actor == Actor::Source || (is_child(&step.mark) && !source_moves));
            let activity = if waits_for_pipe {
                Activity::Waiting
            } else {
                step.mark.activity
            };
            stall = stall.or(step.judge(sample, activity, &excuses));
            self.steps.insert(step.mark.id, step);
        }
        stall
    }
}

impl Step {
    fn new(mark: Mark) -> Self {
        Self {
            mark,
            latest: None,
            cpu_millis: 0,
            idle_looks: 0,
        }
    }

    fn cpu_since_latest(&self, sample: &Sample) -> u64 {
        let since = |latest: Sample| sample.cpu_millis.saturating_sub(latest.cpu_millis);
        self.latest.map_or(0, since)
    }

    /// A wait for a slow disk ends and begins again. One for a dead disk does not.
    fn has_disk_answered(&self, sample: &Sample) -> bool {
        let before = self.latest.and_then(|latest| latest.sleeps);
        before.is_some() && sample.sleeps.is_some() && sample.sleeps != before
    }

    fn has_worked(&self, sample: &Sample) -> bool {
        sample.state == State::Runnable
            || self.cpu_since_latest(sample) > 0
            || self.has_disk_answered(sample)
    }

    /// Adds a look at which the step still lasts. Returns the cause if that makes it a stall.
    fn judge(&mut self, sample: Sample, activity: Activity, excuses: &Excuses) -> Option<String> {
        let is_excused = match (sample.state, self.mark.actor) {
            (State::Stopped, _) => false,
            (State::Runnable, _) => true,
            (State::Uninterruptible, _) => self.has_worked(&sample),
            (State::Asleep, _) if activity == Activity::Waiting => true,
            (State::Asleep, Actor::Child(_)) => self.has_worked(&sample),
            (State::Asleep, Actor::Control) => excuses.child_works || excuses.thread_works,
            (State::Asleep, _) => excuses.child_works,
        };
        self.idle_looks = if is_excused { 0 } else { self.idle_looks + 1 };
        self.cpu_millis += self.cpu_since_latest(&sample);
        self.latest = Some(sample);

        let limit = if activity == Activity::Closing && sample.state != State::Stopped {
            CLOSING_SECONDS
        } else {
            STALL_SECONDS
        };
        // A child has many threads, and a user's filter may be as slow as it likes.
        let should_be_brief = activity == Activity::Working && !is_child(&self.mark);
        let fault = if should_be_brief && self.cpu_millis >= MAX_STEP_CPU_MILLIS {
            "is in an endless loop".to_owned()
        } else if self.idle_looks < limit {
            return None;
        } else if sample.state == State::Stopped {
            format!("has been stopped for {limit} s")
        } else {
            format!("has been blocked for {limit} s")
        };

        let subject = match self.mark.actor {
            Actor::Source => "source",
            Actor::Sink => "sink",
            Actor::Mover => "media thread",
            Actor::Control => "control thread",
            Actor::Child(program) => program,
        };
        Some(format!("its {subject} {fault}"))
    }
}

#[cfg(test)]
mod tests {
    use super::Activity::{Closing, Waiting, Working};
    use super::State::{Asleep, Runnable, Stopped, Uninterruptible};
    use super::*;

    /// A thread or a child, with what each second adds to its counts.
    #[derive(Clone, Copy)]
    struct Model {
        actor: Actor,
        activity: Activity,
        state: State,
        steps: u64,
        cpu_millis: u64,
        sleeps: u64,
    }

    fn sink(activity: Activity, state: State) -> Model {
        Model {
            actor: Actor::Sink,
            activity,
            state,
            steps: 0,
            cpu_millis: 0,
            sleeps: 0,
        }
    }

    fn ffmpeg(state: State, cpu_millis: u64) -> Model {
        Model {
            actor: Actor::Child("ffmpeg"),
            cpu_millis,
            ..sink(Waiting, state)
        }
    }

    /// When the first stall within two minutes is found, and its cause.
    fn verdict(models: &[Model], reads_pipe: bool) -> String {
        let mut watchdog = Watchdog {
            reads_pipe,
            ..Watchdog::default()
        };
        for second in 0..120 {
            let mark_of = |(id, model): (i32, &Model)| Mark {
                id,
                actor: model.actor,
                activity: model.activity,
                step: model.steps * second,
            };
            let sample_of = |mark: &Mark| {
                let model = models[mark.id as usize];
                Some(Sample {
                    state: model.state,
                    cpu_millis: model.cpu_millis * second,
                    sleeps: Some(model.sleeps * second),
                })
            };
            let marks: Vec<_> = (0..).zip(models).map(mark_of).collect();
            if let Some(cause) = watchdog.look(&marks, sample_of, || false) {
                return format!("{second}: {cause}");
            }
        }
        "none".to_owned()
    }

    #[test]
    fn what_is_stuck_is_found_within_ten_seconds() {
        let blocked = sink(Working, Asleep);
        let mut spinning = sink(Working, Runnable);
        spinning.cpu_millis = 1000;

        for (models, expected) in [
            (&[blocked][..], "6: its sink has been blocked"),
            (
                &[blocked, ffmpeg(Asleep, 0)],
                "6: its sink has been blocked",
            ),
            (
                &[blocked, ffmpeg(Stopped, 0)],
                "6: its ffmpeg has been stop",
            ),
            (&[sink(Working, Uninterruptible)], "6: its sink has been bl"),
            (&[sink(Waiting, Stopped)], "6: its sink has been stopped"),
            (&[spinning], "9: its sink is in an endless loop"),
            (&[sink(Closing, Uninterruptible)], "60: "),
        ] {
            let found = verdict(models, false);
            assert!(found.starts_with(expected), "{found}, not {expected}");
        }
    }

    #[test]
    fn a_child_that_owes_output_must_work_unless_a_pipe_keeps_it_waiting() {
        let owing = |state, cpu_millis| Model {
            activity: Working,
            ..ffmpeg(state, cpu_millis)
        };
        let source = |steps| Model {
            actor: Actor::Source,
            steps,
            ..sink(Working, Asleep)
        };
        let hung = owing(Asleep, 0);

        for reads_pipe in [false, true] {
            let found = verdict(&[source(1), hung, ffmpeg(Runnable, 500)], reads_pipe);
            assert_eq!(found, "6: its ffmpeg has been blocked for 6 s");
        }
        assert_eq!(verdict(&[source(0), hung], true), "none");
        assert_eq!(verdict(&[source(1), owing(Asleep, 2000)], false), "none");
    }

    #[test]
    fn what_waits_or_is_slow_is_left_alone() {
        let blocked = sink(Working, Asleep);
        let mut moving = blocked;
        moving.steps = 1;
        let mut starved = sink(Working, Runnable);
        starved.cpu_millis = 10;
        let mut at_slow_disk = sink(Working, Uninterruptible);
        at_slow_disk.sleeps = 1;
        let mut source = blocked;
        source.actor = Actor::Source;

        for models in [
            &[moving][..],
            &[sink(Waiting, Asleep)],
            &[starved],
            &[at_slow_disk],
            &[blocked, ffmpeg(Asleep, 10)],
            &[source],
        ] {
            assert_eq!(verdict(models, true), "none");
        }
        assert!(verdict(&[source], false).starts_with("6: its source"));
    }
}
