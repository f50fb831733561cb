//! `grainline host`: checking a machine's set-up, making it, and putting it back.

use crate::args::FormatOptions;
use crate::summary::Summary;
use crate::wording::worded;
use grainline_io::refuse_replacing;
use grainline_net::host::Link;
use grainline_net::host::tuning::{Finding, Needs, Restored, Standing, Undo, examine};
use grainline_proto::media::Layout;
use grainline_proto::stream::{Fit, Load, Plan, traffic};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Description, Flow, Transport, Video};
use grainline_proto::wire::udp::IP_HEADER;
use grainline_proto::{Error, Result};
use grainline_session::spec::Numbers;
use serde_json::json;
use std::net::{Ipv4Addr, SocketAddrV4};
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

/// The arguments of `grainline host`.
#[derive(clap::Args)]
#[command(
    after_help = "The stream is 2160p60 unless --format says otherwise. If it cannot run, \
                  the exit status is 3."
)]
pub struct Options {
    action: Action,
    /// The interfaces that will carry the stream. `apply` changes no other
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    iface: Vec<String>,
    /// The cores for the packet threads
    #[arg(long, value_name = "LIST")]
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
    /// What the stream that the options describe needs of this machine.
    fn needs(&self) -> Result<Needs> {
        let format = self.format.or_uhd()?;
        let layout = self
            .format
            .spec()
            .layout
            .unwrap_or(Layout::natural(&format));

        let video = Video {
            max_udp: self.max_udp,
            ..Video::of(format)
        };
        let interfaces = self.iface.iter().map(|name| Link::named(name));
        let interfaces = interfaces.collect::<Result<_>>()?;
        Ok(Needs {
            ptp_socket: self.ptp_socket.clone(),
            ..needs_of(video, layout, interfaces, self.cores.as_ref())?
        })
    }
}

/// What one flow of video needs of this machine.
pub fn needs_of(
    video: Video,
    layout: Layout,
    interfaces: Vec<Link>,
    cores: Option<&Numbers>,
) -> Result<Needs> {
    Ok(Needs {
        interfaces,
        cores: cores.map_or_else(Vec::new, |Numbers(cores)| cores.clone()),
        frame_bytes: layout.frame_bytes(&video.format),
        packet_bytes: Plan::new(&video, false, Fit::default())?.largest_udp() + IP_HEADER,
        load: load_of(video),
        ptp_socket: None,
    })
}

/// The traffic of one flow of video.
pub fn load_of(video: Video) -> Load {
    // Where the stream goes makes no difference to its load.
    let nowhere = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
    let description = Description {
        video: Some(Flow {
            transport: Transport::to(nowhere),
            essence: video,
        }),
        ..Description::default()
    };
    traffic(&description, Fit::default())
}

/// Runs the action. A change that fails does not stop the others, and is reported at the end.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let mut failures = Vec::new();
    match options.action {
        Action::Check => check(options, summary)?,
        Action::Apply => {
            failures = apply(options, summary)?;
            check(options, summary)?;
        }
        Action::Undo => failures = undo(&options.state, summary)?,
    }
    conclude(failures)
}

/// Shows every setting as it is now.
fn check(options: &Options, summary: &mut Summary) -> Result<()> {
    let findings = examine(&options.needs()?)?;
    for finding in &findings {
        show(finding, options.action, summary);
    }
    if options.iface.is_empty() {
        summary.row("", "add --iface NAME to check an interface too");
    }

    summary.missed_limit = findings
        .iter()
        .any(|finding| finding.standing == Standing::Problem);
    summary.keys(json!({"findings": findings}));
    Ok(())
}

/// A finding's standing and its name.
pub fn heading_of(finding: &Finding) -> String {
    let label = match finding.standing {
        Standing::Ok => "ok",
        Standing::Advice => "advice",
        Standing::Problem => "PROBLEM",
    };
    format!("{label:7}  {}", finding.name)
}

/// What was found, and what is needed.
pub fn comparison_of(finding: &Finding) -> String {
    format!("found {}; needs {}", finding.found, finding.needed)
}

fn show(finding: &Finding, action: Action, summary: &mut Summary) {
    summary.row(&heading_of(finding), comparison_of(finding));
    if finding.standing == Standing::Ok {
        return;
    }

    // What is still wrong after `apply` would not be mended by another.
    if action == Action::Check && !finding.changes.is_empty() {
        summary.row(
            "",
            format!("fix: `host apply`, or {}", worded(&finding.fix)),
        );
    } else {
        summary.row("", format!("fix: {}", worded(&finding.fix)));
    }
}

/// Makes every change that the findings call for. Returns the errors of those that failed.
fn apply(options: &Options, summary: &mut Summary) -> Result<Vec<Error>> {
    refuse_replacing(&options.state)?;
    let mut saved = Undo::open(&options.state)?;
    let findings = examine(&options.needs()?)?;

    let mut changed = Vec::new();
    let mut failures = Vec::new();
    for change in findings.iter().flat_map(|finding| &finding.changes) {
        match saved.apply(change) {
            Ok(before) => {
                let text = format!("{} from {before} to {}", change.setting, change.value);
                summary.row("changed", text);
                changed.push(json!({
                    "setting": change.setting.to_string(),
                    "from": before,
                    "to": change.value,
                }));
            }
            Err(error) => failures.push(error),
        }
    }

    summary.keys(json!({"changed": changed}));
    Ok(failures)
}

/// Puts back every setting that is saved in `state`. Returns the errors of those that failed.
fn undo(state: &Path, summary: &mut Summary) -> Result<Vec<Error>> {
    let mut restored = Vec::new();
    let mut failures = Vec::new();
    refuse_replacing(state)?;
    for Restored { change, outcome } in Undo::open(state)?.undo()? {
        match outcome {
            Ok(()) => {
                let text = format!("{} to {}", change.setting, change.value);
                summary.row("restored", text);
                restored.push(json!({
                    "setting": change.setting.to_string(),
                    "to": change.value,
                }));
            }
            Err(error) => failures.push(error),
        }
    }

    if restored.is_empty() && failures.is_empty() {
        summary.row("restored", "nothing, since nothing was changed");
    }
    summary.keys(json!({"restored": restored}));
    Ok(failures)
}

/// Fails with the last failure, if there is one, and logs all the others.
fn conclude(mut failures: Vec<Error>) -> Result<()> {
    failures.dedup();
    let Some(last) = failures.pop() else {
        return Ok(());
    };
    for error in failures {
        log::error!("{error}");
    }
    Err(last)
}
