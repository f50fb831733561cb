//! Received streams as sources, for a `receive` that merges four links or processes what it gets.

use crate::diagnose::Diagnosis;
use crate::reception;
use crate::summary::Summary;
use grainline_io::Source;
use grainline_net::host::{Placement, clock};
use grainline_net::memory;
use grainline_net::port::{Backend, PortDrops, Subscription};
use grainline_net::runtime::{Fanout, Limits, Listener, ReceiveStatus, inlet};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::Description;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

type Ended = (ReceiveStatus, PortDrops, Option<grainline_proto::Error>);

#[derive(Default)]
pub struct Relay {
    stop: Arc<AtomicBool>,
    streams: Vec<(Description, JoinHandle<Ended>)>,
}

impl Relay {
    /// The source ends when the stream does.
    pub fn add(
        &mut self,
        listener: &Listener,
        description: Description,
        subscription: Subscription,
        idle: Option<TimeSpan>,
        placement: &Placement,
    ) -> Result<Box<dyn Source>> {
        let signal = description.signal(None);
        let (sink, source) = inlet(signal, subscription.infos[0].backend != Backend::Capture);
        let fanout = Fanout::start(vec![sink], 4, Some(placement))?;
        let receiver = Receiver::new(
            &description,
            signal.layout(),
            fanout.held() + 1,
            memory::allocate_frames,
        )?;
        let (task, stop) = (
            listener.add(
                subscription,
                receiver,
                fanout,
                Limits { frames: None, idle },
            )?,
            self.stop.clone(),
        );
        let attend = move || {
            while !task.is_finished() && !stop.load(Relaxed) {
                clock::sleep(TimeSpan::from_millis(10));
            }
            task.stop();
            let report = task.wait();
            // Its sink fails if the frames are no longer wanted, which is no fault.
            report.fanout.finish();
            (report.status, report.drops, report.error)
        };
        self.streams.push((description, thread::spawn(attend)));
        Ok(source)
    }

    /// Call it once the sources have been dropped. The counts of frames are the first link's.
    pub fn finish(mut self, diagnosis: Diagnosis, summary: &mut Summary) -> Result<()> {
        self.stop.store(true, Relaxed);
        let join = |(description, thread): (_, JoinHandle<Ended>)| {
            (
                description,
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            )
        };
        let ended: Vec<_> = self.streams.drain(..).map(join).collect();
        let Some((description, (status, drops, _))) = ended.iter().min_by_key(|link| {
            (
                link.1.0.counters.mismatch.is_none(),
                link.1.0.counters.frames,
            )
        }) else {
            return Ok(());
        };
        let mut total = ended
            .iter()
            .map(|link| link.1.0)
            .fold(ReceiveStatus::default(), ReceiveStatus::followed_by);
        let damaged = ended
            .iter()
            .map(|link| link.1.0.counters.frames_damaged)
            .max()
            .unwrap_or(0);
        (
            total.elapsed,
            total.counters.frames,
            total.counters.frames_damaged,
        ) = (status.elapsed, status.counters.frames, damaged);
        reception::summarise(&total, drops, summary);
        ended.iter().find_map(|link| link.1.2.clone()).map_or_else(
            || diagnosis.judge(description, &status.counters, drops),
            Err,
        )
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
