//! The studio's own readers as functions of bytes, for the fuzzer. Each panics if a rule is broken.

use crate::connection::Connection;
use crate::folders::Folders;
use crate::nmos::{Connectable, Host, Staged, patched};
use crate::plan::Plan;
use crate::state::State;
use crate::{config, jobs};
use grainline_proto::{ErrorKind, Result};
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// A sender, and a receiver of two paths.
const CHANNELS: &str = "version = 1
[[channel]]
name = 'a'
from = 'network'
from_iface = ['x0', 'x1']
to = '239.1.1.1:5004'
iface = 'x0'";

fn parse(text: &str) -> Result<Plan> {
    config::parse(text, "/nonexistent".into(), "studio")
}

/// A refusal names its line. A plan reaches the other processes unchanged, and no two of its jobs
/// share their files.
pub fn channel_file(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let plan = match parse(&text) {
        Ok(plan) => plan,
        Err(error) => {
            let message = error.to_string();
            let is_placed = message.starts_with("line ") || message.starts_with("it is of version");
            return assert!(is_placed, "{message}");
        }
    };

    let sent = serde_json::to_string(&plan).expect("a plan as JSON");
    let read: Plan = serde_json::from_str(&sent).expect("our own JSON");
    let jobs_of = |plan| jobs::wanted(plan, &State::default(), &Folders::default(), |_| true);
    let jobs = jobs_of(&plan);
    assert!(jobs == jobs_of(&read), "the jobs differ: {sent}");
    assert_eq!(serde_json::to_string(&read).expect("JSON"), sent);

    let keys: BTreeSet<_> = jobs.iter().map(|job| &job.key).collect();
    assert_eq!(keys.len(), jobs.len(), "two jobs have one key: {keys:?}");
    assert!(
        keys.iter().all(|key| !key.contains(['/', '\0'])),
        "{keys:?}"
    );
}

/// Each line is a PATCH request, which every sender and receiver is given in turn.
pub fn staging(bytes: &[u8]) {
    thread_local! {
        static PLAN: Plan = parse(CHANNELS).expect("our own file");
        static HOST: Host = Host::without_links();
    }
    let lines = bytes.split(|&byte| byte == b'\n');
    let requests: Vec<Value> = lines.flat_map(serde_json::from_slice).collect();
    let state = State::default();

    PLAN.with(|plan| {
        for target in HOST.with(|host| Vec::from_iter(Connectable::all(plan, &state, host))) {
            let mut staged = target.stage(target.endpoint.connection(&state));
            for request in &requests {
                match patched(&target, staged.clone(), request) {
                    Ok(after) => {
                        check_staged(&target, &staged, request, &after);
                        staged = after;
                    }
                    Err(error) => assert_eq!(error.kind(), ErrorKind::Input, "{error}"),
                }
            }
        }
    });
}

/// The `staged` resource without its activation, whose time moves.
fn document(target: &Connectable, staged: &Staged) -> Value {
    let mut document = json!(target.staged_document(staged.clone()));
    if let Some(keys) = document.as_object_mut() {
        keys.remove("activation");
    }
    document
}

fn check_staged(target: &Connectable, before: &Staged, request: &Value, after: &Staged) {
    let shown = document(target, after);
    for (key, old) in document(target, before).as_object().expect("an object") {
        let is_named = request.get(key).is_some()
            || (key == "transport_params" && request.get("transport_file").is_some());
        assert!(is_named || shown[key] == *old, "{key} changed unasked");
    }

    // Asking twice changes no more, and a controller may send back what it has read.
    for again in [request, &shown] {
        let again = patched(target, after.clone(), again).expect("to be taken again");
        assert_eq!(document(target, &again), shown);
    }

    // What would be activated has a port on each leg, and can be stored.
    let connection = target.resolve(after);
    assert_eq!(connection.legs.len(), target.addresses.len());
    assert!(connection.legs.iter().all(|leg| leg.destination.port() > 0));
    let stored: Connection = serde_json::from_value(json!(connection)).expect("our own JSON");
    assert!(stored == connection, "it changes when it is stored");
}
