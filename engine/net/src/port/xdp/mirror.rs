//! Watching the flows that a Grainline receiver takes by AF_XDP, which the kernel never sees.

use super::names::Name;
use crate::host::Link;
use grainline_bpf::{Mirror, arrival, attached_program};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Gather;
use grainline_proto::wire::udp::Datagram;
use std::io;

/// The steered flows of one interface, as far as they can be seen.
pub struct SteeredWatch {
    device: Link,
    /// The XDP program that the interface had when the watch began.
    program: Option<u32>,
    state: State,
}

enum State {
    /// There is no program, so every packet goes to the kernel.
    Needless,
    /// The mirror is dropped first, so that the next watcher's ring is not taken out with ours.
    Mirrored { mirror: Mirror, _name: Name },
    /// There is a program whose packets cannot be seen, for this reason.
    Blind(String),
}

impl SteeredWatch {
    /// Starts to watch an interface, or the one under a VLAN interface.
    pub fn open(link: &Link) -> Self {
        let device = link.device_or_self();
        let program = attached_program(device.index);
        let state = match program {
            None => State::Needless,
            Some(program) => mirror(program, &device).unwrap_or_else(State::Blind),
        };
        Self {
            device,
            program,
            state,
        }
    }

    /// Shows `deliver` a batch of datagrams, and returns how many packets were read.
    pub fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> usize {
        let State::Mirrored { mirror, .. } = &mut self.state else {
            return 0;
        };
        mirror.read(|frame| {
            if let Some(datagram) = Datagram::from_ethernet(Gather::whole(frame)) {
                deliver(
                    &datagram,
                    TaiTime::from_nanos(arrival(frame).tai_nanos as i64),
                );
            }
        })
    }

    /// The steered packets that there was no room to copy.
    pub fn missed(&self) -> u64 {
        match &self.state {
            State::Mirrored { mirror, .. } => mirror.missed(),
            State::Needless | State::Blind(_) => 0,
        }
    }

    /// Why some flows of the interface may have gone unseen so far, if they may.
    pub fn blind_spot(&self) -> Option<String> {
        let name = &self.device.name;
        if let State::Blind(cause) = &self.state {
            return Some(format!(
                "the flows that an XDP program takes on {name} are not seen: {cause}"
            ));
        }

        let now = attached_program(self.device.index);
        (now.is_some() && now != self.program).then(|| {
            format!(
                "an XDP program was attached to {name} during the analysis, and the flows that it \
                 takes are not seen; start the receiver first"
            )
        })
    }
}

fn mirror(program: u32, device: &Link) -> Result<State, String> {
    let Some(name) = Name::of_mirror(device) else {
        return Err("another analyser is watching them".to_owned());
    };
    match Mirror::open(program) {
        Ok(mirror) => Ok(State::Mirrored {
            mirror,
            _name: name,
        }),
        Err(error) => Err(match error.kind() {
            io::ErrorKind::PermissionDenied => "watching them needs root".to_owned(),
            io::ErrorKind::Unsupported => {
                "the program is not Grainline's, or is of an older release".to_owned()
            }
            _ => error.to_string(),
        }),
    }
}
