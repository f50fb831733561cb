//! Finding that a running stream is to be replaced: by new settings, by a changed SDP, or by what
//! the packets of an SDI signal show.

use super::{Progress, ReceiveSession};
use crate::receive::streams::Streams;
use crate::receive::switch::Attempt;
use grainline_net::alarm::Alarm;
use grainline_net::host::clock;
use grainline_proto::Result;

impl ReceiveSession {
    /// Moves the switching of single flows on. Returns the streams that are wanted, if they take a
    /// new connection.
    pub(super) fn switch_flows(&mut self, progress: &mut Progress) -> Result<Option<Streams>> {
        let mut is_joined = self.pipeline.poll_switch(&self.journal.alarms)?;

        if let Some(streams) = self.next_streams(progress) {
            if streams.has_unknown_sdi() {
                return Ok(Some(streams));
            }
            match self.pipeline.switch(&self.spec, &streams)? {
                Attempt::Begun => {
                    self.streams = Some(streams);
                    self.clear_alarms_of_last_streams();
                    progress.heard_at = clock::steady();
                    progress.is_announced = false;
                    is_joined = self.pipeline.poll_switch(&self.journal.alarms)?;
                }
                Attempt::Busy => progress.wanted = Some(streams),
                Attempt::Reconnect => return Ok(Some(streams)),
                Attempt::LeaveAndReconnect => {
                    self.pipeline.stop_links();
                    self.pipeline.unsubscribe();
                    return Ok(Some(streams));
                }
            }
        }

        if is_joined {
            self.announce(progress);
        }
        Ok(None)
    }

    /// The streams that a switch or the SDP files ask for, if they are not the present ones.
    pub(super) fn next_streams(&mut self, progress: &mut Progress) -> Option<Streams> {
        let asked_for = progress.wanted.take();
        let streams = self.changed_sdp().or(asked_for)?;
        (Some(&streams) != self.streams.as_ref()).then_some(streams)
    }

    /// What the SDP files describe, if one has been written again and they can be received.
    fn changed_sdp(&mut self) -> Option<Streams> {
        if !self.sdp_files.have_changed() {
            return None;
        }
        self.sdi.forget_place();
        let read = self.wanted_streams().and_then(|streams| {
            if let Some(streams) = streams.as_ref().filter(|own| !own.has_unknown_sdi()) {
                self.pipeline.output.shape(&self.spec, streams)?;
            }
            Ok(streams)
        });

        let alarms = &self.journal.alarms;
        match read {
            Ok(streams) => {
                alarms.clear_if(|alarm| matches!(alarm, Alarm::SdpRefused { .. }));
                streams
            }
            Err(error) => {
                alarms.raise(Alarm::SdpRefused {
                    cause: error.to_string(),
                });
                None
            }
        }
    }

    /// Asks for the streams that an SDI signal needs, if its packets have shown something new.
    pub(super) fn follow_sdi(&mut self, progress: &mut Progress) -> Result<()> {
        let (Some(first), Some(streams)) = (self.link_counters().first().copied(), &self.streams)
        else {
            return Ok(());
        };
        if self.pipeline.is_switching() || progress.wanted.is_some() {
            return Ok(());
        }

        if first.is_unexpected_sdi {
            self.sdi.find_in(streams);
            progress.wanted = self.wanted_streams()?;
        }
        let Some(signal) = first.sdi.and_then(|sdi| sdi.signal) else {
            return Ok(());
        };

        let is_quad = self
            .streams
            .as_ref()
            .is_some_and(|own| own.division.is_some());
        let alarms = &self.journal.alarms;
        match self.sdi.learn(signal, &self.spec, is_quad) {
            Ok(is_news) => {
                alarms.clear_if(|alarm| matches!(alarm, Alarm::SdiRefused { .. }));
                if is_news {
                    progress.wanted = self.wanted_streams()?;
                }
                // A capture has been read to its end, unless its raster has changed.
                if let (Some(present), false) = (&self.streams, self.spec.reception.is_live()) {
                    let unfollowed = progress
                        .wanted
                        .take_if(|wanted| wanted.has_raster_of(present));
                    if let Some(last) = unfollowed.filter(|last| last != present) {
                        log::warn!(
                            "the capture changes to {}, and all of it is delivered as {}",
                            last.signal(None),
                            present.signal(None)
                        );
                    }
                }
            }
            // A stream that has worked may do so again, and its sinks are worth keeping open.
            Err(error) if self.spec.reception.is_live() && first.frames > 0 => {
                alarms.raise(Alarm::SdiRefused {
                    cause: error.to_string(),
                });
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
