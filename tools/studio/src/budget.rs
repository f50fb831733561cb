//! What a channel file runs, and what that needs of this machine.

use crate::folders::Folders;
use crate::jobs::{Job, Work};
use crate::needs::unmet_needs;
use crate::on_air::OnAir;
use crate::plan::{Channel, Plan, Receiver, Sender};
use crate::ports::port_faults;
use crate::rehearsal::{rehearse, sdi_links};
use crate::state::State;
use crate::{config, jobs};
use grainline_net::host::{Link, Load, Machine, Placement, Role};
use grainline_net::memory::available_memory;
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::pixel::Division;
use grainline_proto::stream::{Fit, sdi_window_packets, traffic};
use grainline_proto::wire::sdp::{Description, USUAL_SKEW};
use grainline_proto::{Context, Error, ErrorKind, Result, refuse};
use grainline_session::spec::{BackendName, LinkSpeed, SendSpec, TransportName};
use grainline_session::{Flows, Rehearsal, footprint};
use serde::Serialize;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

/// The program's code, which all its processes share, and what the controller needs.
const PROGRAM_BYTES: usize = 14 << 20;
/// The heap, stacks and page tables of any process, besides its frames.
const PROCESS_BYTES: usize = 1100 << 10;
/// What the controller keeps of a channel, with the thread that watches it.
const CHANNEL_BYTES: usize = 100 << 10;
/// The AF_XDP packet buffers of one interface.
const PORT_BYTES: usize = 80 << 20;
/// One of the packets that a receiver keeps of an SDI signal, to put them in order and repair them.
const SDI_PACKET_BYTES: usize = 1536;
/// The FEC packets and the recent media that it keeps of one link, and its tables.
const SDI_FEC_BYTES: usize = 9 << 20;
/// The supervisor and the web process.
const CONTROLLER_PROCESSES: usize = 2;

/// What a valid channel file needs, beside what this machine has.
pub struct Budget {
    /// Each channel, in the file's order.
    pub channels: Vec<ChannelBudget>,
    /// Each interface, by name.
    pub links: Vec<LinkBudget>,
    /// The cores that the packet threads need.
    pub cores: usize,
    /// The cores that the machine has.
    pub cores_present: usize,
    /// The processes that it runs.
    pub processes: usize,
    /// About how much memory it needs.
    pub memory_bytes: usize,
    /// The memory that is free now.
    pub memory_free: usize,
    /// Each way in which it does not fit this machine.
    pub problems: Vec<String>,
    /// Those of the problems that stop some channel from working, however little else runs.
    pub(crate) faults: Vec<String>,
    /// What the receivers' SDP files state that is not honoured, and keys that do nothing.
    pub warnings: Vec<String>,
}

/// What one channel carries, and where to.
pub struct ChannelBudget {
    /// Its name.
    pub name: String,
    /// Its signal, unless only a capture card or a sender can tell.
    pub signal: Option<Signal>,
    /// Its bus channel, senders, sinks and recording.
    pub places: Vec<String>,
}

/// The traffic on one interface.
#[derive(Serialize)]
pub struct LinkBudget {
    /// The interface's name.
    pub name: String,
    /// What its receivers take, on the wire.
    pub gigabits_in: f64,
    /// What its senders give, on the wire.
    pub gigabits_out: f64,
    /// Its speed, if it has one.
    pub megabits_per_second: Option<u32>,
}

/// The load of each stream on one interface. It is zero for a stream whose signal is not known.
#[derive(Default)]
struct Traffic {
    inward: Vec<Load>,
    outward: Vec<Load>,
    /// The Mb/s that its wire-paced senders take together, during the active lines.
    wire_peak: f64,
}

impl Traffic {
    /// Says how a wire of this speed is too slow for its senders, if it is. The words follow a verb.
    fn wire_excess(&self, name: &str, megabits: u32) -> Option<String> {
        (self.wire_peak > f64::from(megabits)).then(|| {
            format!(
                "{megabits} Mb/s, and the senders on {name} together need {:.0} Mb/s during the \
                 active lines; use a faster link, another interface, or `pace = linear`",
                self.wire_peak
            )
        })
    }
}

impl Budget {
    /// Reads a channel file and tries its channels, from the file's folder, which it enters.
    pub fn of(path: &Path) -> Result<Self> {
        Self::of_plan(&config::read(path)?, path, &OnAir::default())
    }

    /// The same for a plan that has been read from `path`, and that is to replace what is `on_air`.
    pub(crate) fn of_plan(plan: &Plan, path: &Path, on_air: &OnAir) -> Result<Self> {
        std::env::set_current_dir(&plan.folder)
            .or_input(format_args!("cannot enter {}", plan.folder.display()))?;

        let jobs = jobs::wanted(plan, &State::default(), &Folders::default(), |_| false);
        let processes = jobs.len() + CONTROLLER_PROCESSES;
        let mut budget = Self {
            channels: Vec::new(),
            links: Vec::new(),
            cores: 0,
            cores_present: Machine::this().cores,
            processes,
            memory_bytes: PROGRAM_BYTES
                + processes * PROCESS_BYTES
                + plan.channels.len() * CHANNEL_BYTES
                + ports_bytes(plan),
            memory_free: available_memory(),
            problems: Vec::new(),
            faults: Vec::new(),
            warnings: Vec::new(),
        };
        budget.check_cores(plan);
        if let Some(socket) = plan.ptp_socket().filter(|socket| !socket.exists()) {
            budget.warnings.push(format!(
                "`ptp_socket`: there is no {}, so no SDP can name the grandmaster",
                socket.display()
            ));
        }

        let mut traffic = BTreeMap::new();
        for channel in &plan.channels {
            let rehearsal =
                rehearse(plan, channel, on_air).map_err(|error| placed(error, path, channel));
            let rehearsal = match rehearsal {
                Ok(rehearsal) => rehearsal,
                // The mistake of a channel that runs already need not be the edit's.
                Err(error) if error.kind() == ErrorKind::Input && !on_air.has(channel) => {
                    return Err(error);
                }
                Err(error) => {
                    budget.problems.push(error.to_string());
                    None
                }
            };
            let signal = rehearsal.as_ref().map(|rehearsal| &rehearsal.output);
            let needs = unmet_needs(plan, channel).into_iter();
            for need in needs.chain(port_faults(plan, channel, signal)) {
                budget
                    .problems
                    .push(placed(need, path, channel).to_string());
            }
            budget.add_channel(channel, rehearsal);
            budget.memory_bytes += channel.receiver.as_ref().map_or(0, sdi_bytes);
            if let Some(signals) = &rehearsal {
                budget.memory_bytes += sessions_bytes(channel, &jobs, signals);
            }
            add_traffic(&mut traffic, channel, rehearsal);
            check_stated_speeds(&traffic, channel).map_err(|error| placed(error, path, channel))?;
        }

        for (name, loads) in &traffic {
            budget.add_link(name, loads);
        }
        budget.faults = budget.problems.clone();
        budget.count_cores(plan, &traffic);
        if budget.memory_bytes > budget.memory_free {
            budget
                .problems
                .push("it needs more memory than is free".to_owned());
        }

        for problem in &mut budget.problems {
            *problem = config::with_toml_values(problem);
        }
        Ok(budget)
    }

    /// Notes each list of cores that names one which this machine lacks.
    fn check_cores(&mut self, plan: &Plan) {
        let mut lists = vec![plan.network.cores.as_slice()];
        for channel in &plan.channels {
            lists.extend(
                channel
                    .receiver
                    .iter()
                    .map(|receiver| receiver.spec.network.listed_cores()),
            );
            lists.extend(
                channel
                    .senders
                    .iter()
                    .map(|sender| sender.spec.network.listed_cores()),
            );
        }
        lists.sort();
        lists.dedup();

        let refusals = lists
            .into_iter()
            .filter_map(|cores| Placement::choose(Role::Send, cores).err());
        self.problems
            .extend(refusals.map(|error| error.to_string()));
    }

    fn add_channel(&mut self, channel: &Channel, rehearsal: Option<Rehearsal>) {
        let mut places = vec![format!("bus:{}", channel.name)];
        for sender in &channel.senders {
            let addresses: Vec<_> = sender
                .addresses
                .video
                .iter()
                .map(ToString::to_string)
                .collect();
            let transport = match (sender.is_sdi(), sender.spec.flows.fec) {
                (true, Some(matrix)) => format!(" as ST 2022-6 with FEC {matrix}"),
                (true, None) => " as ST 2022-6".to_owned(),
                (false, _) => String::new(),
            };
            places.push(addresses.join(" and ") + &transport);
        }
        places.extend(channel.sinks.iter().flat_map(jobs::sink_names));
        if channel.record {
            places.push("a recording".to_owned());
        }
        for warning in channel
            .receiver
            .iter()
            .flat_map(|receiver| &receiver.warnings)
        {
            self.warnings
                .push(format!("channel {}: {warning}", channel.name));
        }

        let signal = rehearsal.map(|rehearsal| rehearsal.output);
        self.warnings.extend(config::idle_keys(channel, signal));
        self.channels.push(ChannelBudget {
            name: channel.name.clone(),
            signal,
            places,
        });
    }

    fn add_link(&mut self, name: &str, traffic: &Traffic) {
        let inward: Load = traffic.inward.iter().copied().sum();
        let outward: Load = traffic.outward.iter().copied().sum();
        let link = Link::named(name);
        let megabits = link.as_ref().ok().and_then(Link::megabits);
        self.links.push(LinkBudget {
            name: name.to_owned(),
            gigabits_in: inward.bits_per_second() / 1e9,
            gigabits_out: outward.bits_per_second() / 1e9,
            megabits_per_second: megabits,
        });

        if let Err(error) =
            link.and_then(|link| link.carry(inward).and_then(|()| link.carry(outward)))
        {
            self.problems.push(error.to_string());
        } else if let Some(excess) = megabits.and_then(|speed| traffic.wire_excess(name, speed)) {
            self.problems.push(format!("{name} runs at {excess}"));
        }
    }

    /// Each port worker takes a core for receiving and one for sending, if it does those.
    fn count_cores(&mut self, plan: &Plan, traffic: &BTreeMap<&str, Traffic>) {
        for interfaces in plan.workers() {
            let own = || {
                interfaces
                    .iter()
                    .filter_map(|name| traffic.get(name.as_str()))
            };
            self.cores += usize::from(own().any(|traffic| !traffic.inward.is_empty()));
            self.cores += usize::from(own().any(|traffic| !traffic.outward.is_empty()));
        }
        if self.cores > self.cores_present {
            let Self {
                cores,
                cores_present,
                ..
            } = self;
            let problem =
                format!("it needs {cores} cores for packets, and this machine has {cores_present}");
            self.problems.push(problem);
        }
    }
}

/// Puts a channel's place in front of an error, with the line of the key that it is about.
fn placed(error: Error, path: &Path, channel: &Channel) -> Error {
    let message = error.to_string();
    let line = channel.line_of(config::leading_key(&message).unwrap_or_default());
    error.within(format_args!(
        "{}: {line}: channel {}",
        path.display(),
        channel.name
    ))
}

/// Refuses a channel with which the senders of an interface outrun their own `link_speed`.
fn check_stated_speeds(traffic: &BTreeMap<&str, Traffic>, channel: &Channel) -> Result<()> {
    for sender in &channel.senders {
        let Some(LinkSpeed(megabits)) = sender.spec.pacing.link_speed else {
            continue;
        };
        for name in &sender.interfaces {
            if sender.fills_a_link()
                && let Some(excess) = traffic[name.as_str()].wire_excess(name, megabits)
            {
                refuse!("`link_speed` is {excess}");
            }
        }
    }
    Ok(())
}

/// The memory of a channel's sessions, which are its receiver, its senders and some of the `jobs`.
fn sessions_bytes(channel: &Channel, jobs: &[Job], signals: &Rehearsal) -> usize {
    let mut bytes = 0;
    if let Some(receiver) = &channel.receiver {
        let has_two_paths = receiver.interfaces.len() > 1;
        bytes += footprint::of_receiver(&receiver.spec, &signals.input, has_two_paths);
    }
    for sender in &channel.senders {
        bytes += footprint::of_sender(&sender.spec, &signals.output);
    }

    let from_the_bus = Rehearsal {
        input: signals.output,
        output: signals.output,
    };
    for job in jobs {
        if let Work::Copy(spec) = &job.work
            && job.channel.as_ref() == Some(&channel.name)
        {
            let is_producer = matches!(job.role, jobs::Role::Source | jobs::Role::Processing);
            bytes += footprint::of_copy(spec, if is_producer { signals } else { &from_the_bus });
        }
    }
    bytes
}

/// The memory that a receiver takes for SDI (ST 2022-6), whatever the format turns out to be.
fn sdi_bytes(receiver: &Receiver) -> usize {
    let links = sdi_links(receiver);
    let skew = if receiver.interfaces.len() > 1 {
        receiver.spec.reception.skew().unwrap_or(USUAL_SKEW)
    } else {
        TimeSpan::ZERO
    };
    links * (sdi_window_packets(skew) * SDI_PACKET_BYTES + SDI_FEC_BYTES)
}

/// The memory of the interfaces that may be opened with AF_XDP.
fn ports_bytes(plan: &Plan) -> usize {
    if !matches!(plan.network.backend, BackendName::Auto | BackendName::Xdp) {
        return 0;
    }
    let interfaces = plan.workers().concat();
    interfaces.iter().filter(|name| *name != "lo").count() * PORT_BYTES
}

fn add_traffic<'a>(
    traffic: &mut BTreeMap<&'a str, Traffic>,
    channel: &'a Channel,
    rehearsal: Option<Rehearsal>,
) {
    if let Some(receiver) = &channel.receiver {
        // It is taken to come as we would send it.
        let mut usual = SendSpec::default();
        usual.flows.to = vec![SocketAddrV4::new(Ipv4Addr::LOCALHOST, 5004)];
        usual.packets.max_udp = receiver.spec.reception.max_udp;
        let links = sdi_links(receiver);
        if links > 0 {
            usual.flows.transport = TransportName::St2022_6;
            usual.flows.split = (links > 1).then_some(Division::Interleave);
        }
        let load = load_of(&usual, rehearsal.map(|rehearsal| rehearsal.input));
        for name in &receiver.interfaces {
            traffic.entry(name).or_default().inward.push(load);
        }
    }
    for sender in &channel.senders {
        let signal = rehearsal.map(|rehearsal| rehearsal.output);
        let load = load_of(&sender.spec, signal);
        let wire_peak = wire_peak_of(sender, signal).unwrap_or_default();
        for name in &sender.interfaces {
            let traffic = traffic.entry(name).or_default();
            traffic.outward.push(load);
            traffic.wire_peak += wire_peak;
        }
    }
}

/// The Mb/s that a sender takes of a wire pacer's link during the active lines, if that is known.
fn wire_peak_of(sender: &Sender, signal: Option<Signal>) -> Option<f64> {
    if !sender.fills_a_link() {
        return None;
    }
    let flows = Flows::of(&sender.spec, &signal?).ok()?;
    flows.peak_megabits().ok()
}

/// The load of the video, the audio and any FEC on one path. Ancillary data is too little to count.
fn load_of(spec: &SendSpec, signal: Option<Signal>) -> Load {
    let Some(Ok(flows)) = signal.map(|signal| Flows::of(spec, &signal)) else {
        return Load::default();
    };
    let of_link = |link| {
        traffic(
            &Description {
                ancillary: None,
                ..link
            },
            Fit::default(),
        )
    };
    flows.links.into_iter().map(of_link).sum()
}
