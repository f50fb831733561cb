//! What a running studio knows of its sources, which its channel file cannot tell.

use crate::config::received_bus;
use crate::plan::{Channel, Plan};
use crate::state::State;
use grainline_io::Source;
use grainline_io::bus::{self, BusReader};
use grainline_net::alarm::Alarms;
use grainline_net::host::clock;
use grainline_proto::media::{Signal, TimeSpan};
use grainline_session::spec::{EssenceSpec, ProcessingSpec, SourceSpec, card_index};

/// How long a bus channel has to show a frame.
const BUS_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);

/// The running plan and its signals. The default is a studio that does not run, and knows nothing.
#[derive(Default)]
pub struct OnAir {
    pub plan: Plan,
    pub state: State,
}

impl OnAir {
    /// Whether the channel runs already, just as it is.
    pub fn has(&self, channel: &Channel) -> bool {
        // What is stored leaves out the lines, which an edit elsewhere may have moved.
        let stored = |channel| serde_json::to_value(channel).ok();
        let running = self.plan.channel(&channel.name);
        running.is_some_and(|running| stored(running) == stored(channel))
    }

    /// The latest signal of a channel that the edit leaves alone.
    pub fn output_of(&self, channel: &Channel) -> Option<Signal> {
        self.last_signal(channel).filter(|_| self.has(channel))
    }

    /// What an edited channel's receiver delivers, if the edit leaves it connected as it is.
    pub fn received_by(&self, channel: &Channel) -> Option<Signal> {
        let running = self.before_edit(channel)?;
        let (old, new) = (running.receiver.as_ref()?, channel.receiver.as_ref()?);
        if old.sdp != new.sdp || old.flow_sdps != new.flow_sdps {
            return None;
        }

        match running.producer {
            Some(_) => signal_on(bus::Channel::named(&received_bus(&channel.name)).ok()?),
            None => self.last_signal(running),
        }
    }

    /// What an edited channel's card captures, if the edit leaves the card's settings alone and
    /// the running channel has that signal unchanged.
    pub fn captured_by(&self, channel: &Channel) -> Option<Signal> {
        let running = self.before_edit(channel)?;
        let old = &running.producer.as_ref()?.source;
        let new = &channel.producer.as_ref()?.source;

        let unselected = EssenceSpec {
            select: None,
            ..new.essences.clone()
        };
        let is_same_capture = card_index(&new.input.from).is_some()
            && old.input.from == new.input.from
            && old.video == new.video
            && old.essences == unselected;
        self.last_signal(running)
            .filter(|_| is_same_capture && keeps_format(old))
    }

    /// What another program has on a bus channel that an edited or a new channel reads.
    pub fn read_by(&self, channel: &Channel, bus: &bus::Channel) -> Option<Signal> {
        if self.plan.channels.is_empty() || self.has(channel) {
            return None;
        }
        signal_on(bus.clone())
    }

    fn before_edit(&self, channel: &Channel) -> Option<&Channel> {
        let running = self.plan.channel(&channel.name);
        running.filter(|_| !self.has(channel))
    }

    fn last_signal(&self, channel: &Channel) -> Option<Signal> {
        self.state.signals.get(&channel.name)?.signal().ok()
    }
}

/// Whether its processing gives the format that it takes, as a filter alone does.
fn keeps_format(source: &SourceSpec) -> bool {
    let besides_filter = ProcessingSpec {
        with: Vec::new(),
        filter: None,
        filter_file: None,
        ..source.processing.clone()
    };
    !besides_filter.is_wanted()
}

fn signal_on(bus: bus::Channel) -> Option<Signal> {
    let mut reader = BusReader::new(bus, Alarms::default());
    let deadline = clock::steady() + BUS_TIMEOUT;
    while !reader.await_signal().ok()? {
        if clock::steady() > deadline {
            return None;
        }
    }
    Some(reader.signal())
}
