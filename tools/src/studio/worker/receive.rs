//! One receiver: from the network to its channel's bus. A new connection is made ready before the old one ends.

use super::{Ports, Post};
use grainline_io::bus::{BusWriter, Channel};
use grainline_net::memory;
use grainline_net::runtime::{Fanout, Limits, ReceiveStatus, Receiving};
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::{FlowCounters, FrameNeed, FrameStock, Receiver};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result, refuse};

const DEPTH: usize = 4;

struct Stream<'a> {
    ports: &'a Ports,
    running: Option<(Description, Receiving)>,
    /// While nothing is received. The bus channel stays open, so that its readers stay too.
    fanout: Option<Fanout>,
    /// What the last receiver needed, and its frame memory once it has stopped.
    need: Option<FrameNeed>,
    stock: Option<FrameStock>,
    total: ReceiveStatus,
}

pub fn run(mut post: Post, ports: &Ports) {
    let mut stream = Stream {
        ports,
        running: None,
        fanout: None,
        need: None,
        stock: None,
        total: ReceiveStatus::default(),
    };
    while !post.closed {
        post.status.on = post.duty.flows.iter().any(Option::is_some);
        if let Err(error) = stream
            .connect(&mut post)
            .and_then(|()| stream.attend(&mut post))
        {
            stream.stop();
            post.rest(&error);
        }
    }
    stream.stop();
    stream.fanout.map(Fanout::finish);
}

impl Stream<'_> {
    /// Returns what ended it, if that was a fault.
    fn stop(&mut self) -> Option<Error> {
        let (description, task) = self.running.take()?;
        task.stop();
        let report = task.wait();
        self.total = self.total.followed_by(report.status);
        self.stock = report.stock;
        if report.fanout.has_failed() {
            return report
                .fanout
                .finish()
                .into_iter()
                .find_map(|sink| sink.error);
        }
        self.fanout = Some(report.fanout);
        let counters = report.status.counters;
        let mismatch = counters.mismatch.map(|found| found.to_string()).or(counters
            .audio_mismatch
            .map(|bytes| format!("its sound has {bytes} bytes for each instant")));
        report.error.or(mismatch.map(|found| {
            Error::input(format!(
                "the stream does not match its SDP, {}: {found}",
                description.signal(None)
            ))
        }))
    }

    fn connect(&mut self, post: &mut Post) -> Result<()> {
        let description = post.duty.to_receive();
        if description.transports().next().is_none() {
            self.stop();
            self.stock = None;
            if post.status.on {
                refuse!("it is enabled, and has no SDP to say what it receives");
            }
            return Ok(());
        }
        if self
            .running
            .as_ref()
            .is_some_and(|running| running.0 == description && !running.1.is_finished())
        {
            return Ok(());
        }
        let signal = description.signal(None);
        let mut receiver = Receiver::unstocked(
            &description,
            signal.layout(),
            DEPTH + BusWriter::LENT_FRAMES + 2,
        )?;
        // The old stream's memory is taken over if it fits. Otherwise that stream runs on while more is made.
        let inherits = receiver.frame_need() == self.need;
        if !inherits {
            receiver.stock(None, memory::allocate_frames)?;
        }
        // The old stream may hold the very address.
        let subscription = self
            .ports
            .subscribe(&description, &post.duty.interfaces)
            .or_else(|_| {
                self.stop();
                self.ports.subscribe(&description, &post.duty.interfaces)
            })?;
        self.stop();
        let mut used = self.stock.take();
        if inherits {
            receiver.stock(used.take(), memory::allocate_frames)?;
        }
        self.need = receiver.frame_need();
        let open = || {
            let writer = BusWriter::open(
                Channel::named(&post.duty.bus)?,
                &signal,
                BusWriter::LENT_FRAMES,
                None,
            )?;
            Fanout::start(vec![Box::new(writer)], DEPTH, Some(&self.ports.receiving))
        };
        let fanout = self.fanout.take().map_or_else(open, Ok)?;
        post.status.port = Some(subscription.infos[0].to_string());
        self.running = Some((
            description,
            self.ports
                .listener
                .add(subscription, receiver, fanout, Limits::default())?,
        ));
        Ok(())
    }

    /// Returns when the duty changes.
    fn attend(&mut self, post: &mut Post) -> Result<()> {
        let mut turns = 0;
        while !post.wait(10) {
            let Some((description, task)) = &mut self.running else {
                (
                    post.status.error,
                    post.status.latency,
                    post.status.jitter,
                    post.status.paths,
                ) = (None, None, None, None);
                continue;
            };
            if task.is_finished() {
                return Err(self
                    .stop()
                    .unwrap_or(Error::failed("the receiver has stopped")));
            }
            let (own, status) = (task.status(), &mut post.status);
            let (
                ReceiveStatus {
                    counters,
                    sink_dropped,
                    ..
                },
                lead,
            ) = (
                self.total.followed_by(own),
                own.counters
                    .flows
                    .iter()
                    .find(|flow| flow.packets > 0)
                    .copied(),
            );
            let total = |counter: fn(&FlowCounters) -> u64| counters.total(counter);
            (
                status.frames,
                status.packets,
                status.bytes,
                status.packets_lost,
            ) = (
                counters.frames,
                total(|flow| flow.packets),
                total(|flow| flow.bytes),
                total(|flow| flow.lost),
            );
            (status.frames_damaged, status.frames_dropped) = (
                counters.frames_damaged,
                counters.frames_dropped + sink_dropped,
            );
            (status.latency, status.jitter) =
                (lead.map(|flow| flow.latency), lead.map(|flow| flow.jitter));
            status.paths = lead.and_then(|flow| flow.paths).map(|paths| {
                paths.map(|path| {
                    (
                        path.silence <= description.skew() + TimeSpan::from_millis(100),
                        path.lost,
                    )
                })
            });
            // An old error stays until the new attempt has had time to fail in the same way.
            turns += 1;
            if own.counters.frames > 0 || turns > 50 {
                status.error = own
                    .counters
                    .mismatch
                    .map(|found| format!("the stream does not match its SDP: {found}"));
            }
        }
        Ok(())
    }
}
