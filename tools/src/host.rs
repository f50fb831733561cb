//! `grainline host`: checking a machine's set-up, making it, and putting it back.

use crate::args::{FormatOptions, Numbers, numbers};
use crate::summary::Summary;
use grainline_net::host::Link;
use grainline_net::host::tuning::{Finding, Needs, Restored, Standing, Undo, examine};
use grainline_proto::media::Layout;
use grainline_proto::stream::{Fit, Plan, traffic};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Description, Flow, Transport, Video};
use grainline_proto::wire::udp::IP_HEADER;
use grainline_proto::{Error, Result};
use serde_json::json;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Action {
    /// Show each setting: what was found, what is needed, and the fix
    Check,
    /// Make the fixes that need no reboot. They last until one
    Apply,
    /// Put back what `apply` changed
    Undo,
}

#[derive(clap::Args)]
#[command(
    after_help = "The stream is 2160p60 unless --format says otherwise. If it cannot run, the exit status is 3."
)]
pub struct Options {
    action: Action,
    /// The interfaces that will carry the stream. `apply` changes no other
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    iface: Vec<String>,
    /// The cores for the packet threads
    #[arg(long, value_name = "LIST", value_parser = numbers)]
    cores: Option<Numbers>,
    /// The largest datagram that will be sent
    #[arg(long, value_name = "BYTES", default_value_t = STANDARD_UDP)]
    max_udp: usize,
    /// The management socket of ptp4l [default: where linuxptp puts it]
    #[arg(long, value_name = "PATH")]
    ptp_socket: Option<PathBuf>,
    /// Where the old settings are saved
    #[arg(long, value_name = "FILE", default_value = "/run/grainline/host.json")]
    state: PathBuf,
    #[command(flatten)]
    format: FormatOptions,
}

impl Options {
    fn needs(&self) -> Result<Needs> {
        let format = self.format.applied_to(
            self.format.format.map_or_else(|| "2160p60".parse(), Ok)?,
            self.format.layout,
        )?;
        let essence = Video {
            max_udp: self.max_udp,
            ..Video::of(format)
        };
        let video = Some(Flow {
            transport: Transport::to(SocketAddrV4::new(0.into(), 0)),
            essence,
        });
        let load = traffic(
            &Description {
                video,
                ..Description::default()
            },
            Fit::default(),
        );
        Ok(Needs {
            interfaces: self
                .iface
                .iter()
                .map(|name| Link::named(name))
                .collect::<Result<_>>()?,
            cores: self.cores.clone().map(|cores| cores.0).unwrap_or_default(),
            frame_bytes: self
                .format
                .layout
                .unwrap_or(Layout::natural(&format))
                .frame_bytes(&format),
            packet_bytes: Plan::new(&essence, false, Fit::default())?.largest_udp() + IP_HEADER,
            load,
            ptp_socket: self.ptp_socket.clone(),
        })
    }
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    if options.action == Action::Undo {
        return undo(&options.state, summary);
    }
    let mut failures = Vec::new();
    if options.action == Action::Apply {
        let (mut undo, mut changed) = (Undo::open(&options.state)?, Vec::new());
        for change in examine(&options.needs()?)?
            .iter()
            .flat_map(|finding| &finding.changes)
        {
            match undo.apply(change) {
                Ok(before) => {
                    summary.row(
                        "changed",
                        format!("{} from {before} to {}", change.setting, change.value),
                    );
                    changed.push(json!({"setting": change.setting.to_string(), "from": before, "to": change.value}));
                }
                Err(error) => failures.push(error),
            }
        }
        summary.keys(json!({"changed": changed}));
    }
    let findings = examine(&options.needs()?)?;
    findings
        .iter()
        .for_each(|finding| show(finding, options.action, summary));
    if options.iface.is_empty() {
        summary.row("", "add --iface NAME to check an interface too");
    }
    summary.missed_limit = findings
        .iter()
        .any(|finding| finding.standing == Standing::Problem);
    summary.keys(json!({"findings": findings}));
    conclude(failures)
}

fn show(finding: &Finding, action: Action, summary: &mut Summary) {
    let Finding {
        name,
        found,
        needed,
        fix,
        ..
    } = finding;
    let label = ["ok", "advice", "PROBLEM"][finding.standing as usize];
    summary.row(
        &format!("{label:7}  {name}"),
        format!("found {found}; needs {needed}"),
    );
    if finding.standing != Standing::Ok {
        let applies = action == Action::Check && !finding.changes.is_empty();
        summary.row(
            "",
            format!(
                "fix: {}{fix}",
                if applies { "`host apply`, or " } else { "" }
            ),
        );
    }
}

fn undo(state: &Path, summary: &mut Summary) -> Result<()> {
    let (mut restored, mut failures) = (Vec::new(), Vec::new());
    for Restored { change, outcome } in Undo::open(state)?.undo()? {
        match outcome {
            Ok(()) => {
                summary.row(
                    "restored",
                    format!("{} to {}", change.setting, change.value),
                );
                restored.push(json!({"setting": change.setting.to_string(), "to": change.value}));
            }
            Err(error) => failures.push(error),
        }
    }
    if restored.is_empty() && failures.is_empty() {
        summary.row("restored", "nothing, since nothing was changed");
    }
    summary.keys(json!({"restored": restored}));
    conclude(failures)
}

/// Tells of every failure, and fails with the last.
fn conclude(mut failures: Vec<Error>) -> Result<()> {
    failures.dedup();
    let last = failures.pop();
    failures.iter().for_each(|error| log::error!("{error}"));
    last.map_or(Ok(()), Err)
}
