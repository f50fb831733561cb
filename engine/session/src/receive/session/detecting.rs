//! The time before a stream is received, in which its packets show what it holds.

use super::{ReceiveSession, State};
use crate::event::Event;
use crate::receive::detect::{Detection, Found};
use crate::receive::streams::Streams;
use crate::spec::StreamSpec;
use crate::watch::Interfaces;
use grainline_net::port::Backlog;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Result, refuse};

impl ReceiveSession {
    /// Whether packets must be surveyed before a receiver can be made for these streams.
    pub(super) fn needs_detection(&self, streams: &Streams) -> bool {
        if streams.links[0].sdi().is_some() {
            // Once a packet thread has a port, only a receiver on that thread can survey it.
            let is_port_free = !self.pool.is_shared() && self.pipeline.connection.is_none();
            return streams.has_unknown_sdi() && (is_port_free || !self.spec.reception.is_live());
        }
        matches!(self.spec.stream, StreamSpec::Listen(_))
            && Detection::is_needed(&self.spec, self.pipeline.output.expected(&self.spec))
    }

    /// Starts on streams that have been subscribed to.
    pub(super) fn begin(&mut self, streams: Streams) -> Result<State> {
        if !self.needs_detection(&streams) {
            return self.connect(streams);
        }
        if self.reads_pipe() && !streams.has_unknown_sdi() {
            refuse!(
                "finding the format reads the capture twice, which a pipe does not allow; give \
                 `format` or `sdp`"
            );
        }

        self.journal.record(Event::Detecting {
            addresses: streams.addresses(),
        });
        self.interfaces = Interfaces::of(&self.pipeline.ports, &self.journal.alarms);
        let detection = Detection::new(
            streams.links[0].clone(),
            self.pipeline.output.expected(&self.spec),
        );
        self.streams = Some(streams);
        Ok(State::Detecting(Box::new(detection)))
    }

    fn reads_pipe(&self) -> bool {
        !self.spec.reception.is_live() && !self.spec.reception.can_be_read_again()
    }

    /// Reads packets for about `time`, and starts receiving once they have shown their format.
    pub(super) fn detect(
        &mut self,
        mut detection: Box<Detection>,
        time: TimeSpan,
    ) -> Result<State> {
        let (Some(subscribed), Some(assumed)) = (self.pipeline.first_subscribed(), &self.streams)
        else {
            return Ok(State::Waiting(SteadyTime::EPOCH));
        };
        let has_seen_all = detection.read(&self.spec, &mut subscribed.ports.subscription, time)?;
        if !has_seen_all {
            self.interfaces.watch(&self.pool, &self.journal.alarms)?;
            self.diagnosis
                .watch(assumed, &detection.counters(), &self.journal.alarms);
            return Ok(State::Detecting(detection));
        }

        let streams = match detection.conclude(&self.spec)? {
            Found::Nothing => {
                self.diagnosis.explain_silence(
                    assumed,
                    &detection.counters(),
                    &self.pipeline.drops(),
                )?;
                return Ok(State::Ended(None));
            }
            Found::Flows(found) => {
                subscribed.description = Description::clone(&found);
                Streams::one(*found)
            }
            Found::Sdi(signal) => {
                if assumed.division.is_some() {
                    // The other links have kept nothing, and all four should start together.
                    subscribed.ports.subscription.backlog = Backlog::default();
                }
                if assumed.links[0].sdi().is_none() {
                    self.sdi.find_in(assumed);
                }
                self.sdi
                    .learn(signal, &self.spec, assumed.division.is_some())?;
                let Some(streams) = self.wanted_streams()? else {
                    return Ok(State::Waiting(SteadyTime::EPOCH));
                };
                self.pipeline.resubscribe(&self.spec, &streams.links[0])?;
                streams
            }
        };

        // Any other subscription goes on, with the packets that it has kept.
        if self.spec.reception.can_be_read_again() {
            self.pipeline.forget_subscriptions();
        }
        self.connect(streams)
    }

    /// Receives other streams in place of the present ones, once their format is known.
    pub(super) fn reconnect(&mut self, streams: Streams) -> Result<State> {
        if !streams.has_unknown_sdi() {
            return self.connect(streams);
        }
        if self.reads_pipe() {
            refuse!(
                "the stream is ST 2022-6, which was not known at the start of the pipe; give `sdp`, \
                 or read the capture from a file"
            );
        }

        self.pipeline.stop_links();
        if self.pipeline.totals().counters.frames == 0 {
            self.pipeline.forget_counts();
        }
        Ok(State::Waiting(SteadyTime::EPOCH))
    }
}
