//! Keeping a port worker's streams in line with the plan and the state.

use super::stream::{self, StreamSettings};
use crate::endpoint::{connections, receive_spec, send_spec, stream_key};
use crate::folders::Folders;
use crate::message::Watched;
use crate::plan::Plan;
use crate::progress::start_watchdog;
use crate::state::State;
use grainline_net::host::{Role, clock};
use grainline_net::memory::make_buffers_lendable;
use grainline_net::runtime::progress::{self, Activity};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_session::interrupt::{catch_interrupts, interrupted};
use grainline_session::spec::{BackendName, NetworkSpec};
use grainline_session::{CoreUser, PortPool};
use std::collections::BTreeMap;
use std::sync::mpsc;

/// Between two looks at the plan and the state. It is part of the time that a switch takes.
const TICK: TimeSpan = TimeSpan::from_millis(2);

/// A stream's thread, which ends when this is dropped.
struct StreamHandle {
    settings: StreamSettings,
    changes: mpsc::Sender<StreamSettings>,
}

/// Runs a session for each stream on `interfaces`, each on a thread of its own, until it is
/// interrupted.
pub fn run(folders: &Folders, key: &str, interfaces: &[String]) -> Result<()> {
    make_buffers_lendable();
    catch_interrupts()?;
    start_watchdog(folders, key, false)?;
    let mut plan = Plan::default();
    let mut plan_file = Watched::new(folders.plan_file());
    let mut state = State::default();
    let mut state_file = Watched::new(folders.live_state_file());
    plan_file.update(&mut plan);
    let pool = open_pool(&plan, interfaces);

    std::thread::scope(|scope| {
        let mut streams = BTreeMap::<String, StreamHandle>::new();
        // Without its folder it could never be found again, nor told to stop.
        while !interrupted() && folders.running.exists() {
            progress::begin(Activity::Working);
            let has_new_plan = plan_file.update(&mut plan);
            let has_new_state = state_file.update(&mut state);
            if !has_new_plan && !has_new_state {
                clock::sleep(TICK);
                continue;
            }

            if has_new_plan {
                pool.share_cores_among(core_users(&plan));
            }
            let wanted = wanted_streams(&plan, &state, interfaces);
            streams.retain(|key, _| wanted.contains_key(key));
            for (key, settings) in wanted {
                match streams.get_mut(&key) {
                    Some(stream) if stream.settings == settings => {}
                    Some(stream) => {
                        stream.settings = settings.clone();
                        // Its thread ends only when it is told to.
                        _ = stream.changes.send(settings);
                    }
                    None => {
                        let (changes, inbox) = mpsc::channel();
                        streams.insert(
                            key.clone(),
                            StreamHandle {
                                settings: settings.clone(),
                                changes,
                            },
                        );
                        let pool = &pool;
                        scope.spawn(move || stream::run(&key, settings, &inbox, pool, folders));
                    }
                }
            }
        }
    });
    Ok(())
}

/// The worker's ports, with the XDP program attached before any stream depends on the link.
fn open_pool(plan: &Plan, interfaces: &[String]) -> PortPool {
    let index = plan
        .workers()
        .iter()
        .position(|group| group == interfaces)
        .unwrap_or(0);
    let pool = PortPool::shared().skipping_cores(index);
    pool.share_cores_among(core_users(plan));

    if matches!(plan.network.backend, BackendName::Auto | BackendName::Xdp) {
        // A wire pacer opens its interface itself, with a deeper ring.
        for name in interfaces.iter().filter(|name| !plan.is_wire_paced(name)) {
            // A stream that needs a port which does not open here says why.
            _ = pool.open_interface(
                &plan.network.on(std::slice::from_ref(name)),
                plan.network.max_udp,
            );
        }
    }
    pool
}

/// All who need packet threads of their own, in every worker, whether or not they are running.
fn core_users(plan: &Plan) -> Vec<CoreUser> {
    let mut users = Vec::new();
    let mut add = |role, settings: &NetworkSpec, interfaces: &[String]| {
        let mut network = NetworkSpec {
            iface: interfaces.to_vec(),
            ..settings.clone()
        };
        // Receivers share a thread whatever their backends.
        if role == Role::Receive {
            network.backend = BackendName::Auto;
        }
        let user = CoreUser { role, network };
        if !users.contains(&user) {
            users.push(user);
        }
    };

    for sender in plan.channels.iter().flat_map(|channel| &channel.senders) {
        add(Role::Send, &sender.spec.network, &sender.interfaces);
    }
    for worker in plan.workers() {
        for receiver in plan.channels.iter().flat_map(|channel| &channel.receiver) {
            if receiver.interfaces.iter().all(|name| worker.contains(name)) {
                add(Role::Receive, &receiver.spec.network, &worker);
                // A NIC that cannot steer is read by the core that it was opened on.
                add(Role::Receive, &plan.network.on(&[]), &worker);
            }
        }
    }
    users
}

/// The settings of each stream that lies wholly on `interfaces`, by its key.
fn wanted_streams(
    plan: &Plan,
    state: &State,
    interfaces: &[String],
) -> BTreeMap<String, StreamSettings> {
    let is_ours = |used: &[String]| used.iter().all(|name| interfaces.contains(name));

    let mut streams = BTreeMap::new();
    for channel in plan
        .channels
        .iter()
        .filter(|channel| !state.stopped.contains(&channel.name))
    {
        if let Some(receiver) = &channel.receiver
            && is_ours(&receiver.interfaces)
        {
            let spec = receive_spec(receiver, &connections(channel, None, state));
            streams.insert(
                stream_key(channel, None),
                StreamSettings::Receive(Box::new(spec)),
            );
        }
        for (index, sender) in channel.senders.iter().enumerate() {
            if is_ours(&sender.interfaces) {
                let spec = send_spec(sender, &connections(channel, Some(index), state));
                streams.insert(
                    stream_key(channel, Some(index)),
                    StreamSettings::Send(Box::new(spec)),
                );
            }
        }
    }
    streams
}
