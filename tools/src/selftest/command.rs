//! The command's options, and its steps from first to last.

use super::card::{self, CardPair};
use super::inventory::{CardFacts, Inventory, NicFacts};
use super::network;
use super::pictures::NUMBER_PIXELS;
use super::report::Report;
use super::trial::Settings;
use crate::summary::Summary;
use crate::{args, console};
use grainline_io::replace_file;
use grainline_net::host::{Link, Machine, Placement, Role, is_privileged};
use grainline_proto::media::{Sampling, TimeSpan, VideoFormat};
use grainline_proto::{Result, fail, refuse};
use grainline_session::files::check_writable;
use grainline_session::spec::{Numbers, parse_address};
use serde_json::json;
use std::net::SocketAddrV4;
use std::path::PathBuf;

// The options of `grainline selftest`. Their doc comments are its help.
#[derive(clap::Args)]
#[command(
    after_help = "It fills the link, and resets it several times, so use interfaces that carry \
                  nothing else. If any line fails, the exit status is 3."
)]
pub struct Options {
    /// Two interfaces of this machine, with a cable or a switch between them
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    #[arg(required_unless_present = "decklink")]
    iface: Vec<String>,
    /// A DeckLink output and the input that it is cabled to, by their numbers, such as 1,0
    #[arg(long, value_name = "OUT,IN")]
    decklink: Option<CardPair>,
    /// The format to try [default: the highest that fits the link; for a card, 1080p50 if it can]
    #[arg(long, value_name = "FORMAT")]
    format: Option<VideoFormat>,
    /// How long each of the long trials is judged for
    #[arg(long, value_name = "N", default_value = "10", value_parser = args::seconds)]
    seconds: TimeSpan,
    /// How long a trial waits for its first packet. A switch can take 30 s after a link's reset
    #[arg(long, value_name = "SECONDS", default_value = "40", value_parser = args::seconds)]
    wait: TimeSpan,
    /// A multicast group that nothing else uses. The unicast trials use its port too
    #[arg(long, value_name = "ADDR:PORT", default_value = "239.255.21.10:52110")]
    #[arg(value_parser = parse_address)]
    group: SocketAddrV4,
    /// Cores for the packet threads, such as 2,3
    #[arg(long, value_name = "LIST")]
    cores: Option<Numbers>,
    /// Where the report is written [default: grainline-selftest-DATE-TIME.txt]
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

impl Options {
    /// The two interfaces, or `None` if only a card is to be tested.
    fn links(&self) -> Result<Option<[Link; 2]>> {
        let (first, second) = match &self.iface[..] {
            [] => return Ok(None),
            [first, second] => (Link::named(first)?, Link::named(second)?),
            other => refuse!(
                "`iface` has {} name(s), and the self-test needs the two ends of a path, as in \
                 `iface = eth1,eth2`",
                other.len()
            ),
        };

        check_is_port(&first)?;
        check_is_port(&second)?;
        if first.device()?.index == second.device()?.index {
            refuse!(
                "{} and {} are one port, whose packets never come back to it; name two ports that \
                 are cabled together or to one switch",
                first.name,
                second.name
            );
        }
        if !is_privileged() {
            fail!("the self-test of a link needs root, for AF_XDP and the NICs' clocks; use sudo");
        }
        Ok(Some([first, second]))
    }

    fn settings(&self) -> Result<Settings> {
        if !self.group.ip().is_multicast() {
            refuse!(
                "`group` is {}, and must be a multicast address, such as 239.255.21.10:52110",
                self.group
            );
        }
        if let Some(Numbers(cores)) = &self.cores {
            Placement::choose(Role::Send, cores)?;
        }
        if let Some(format) = self.format {
            check_format(&format)?;
        }

        Ok(Settings {
            format: self.format,
            group: self.group,
            length: self.seconds,
            wait: self.wait,
            cores: self.cores.clone(),
        })
    }
}

/// Refuses an interface whose packets could reach the other without passing a cable.
fn check_is_port(link: &Link) -> Result<()> {
    let outermost = link.outermost()?;
    if outermost.index != link.index {
        refuse!(
            "{} is a port of {}, which takes its packets; take it out of that for the self-test",
            link.name,
            outermost.name
        );
    }
    if link.device()?.is_stacked()? {
        refuse!(
            "{} is stacked on other interfaces, and the self-test is of NICs; name two NICs' own \
             interfaces",
            link.name
        );
    }
    Ok(())
}

fn check_format(format: &VideoFormat) -> Result<()> {
    let is_usual = format.sampling == Sampling::Yuv422 && format.depth == 10;
    if !is_usual || format.width < NUMBER_PIXELS {
        refuse!(
            "`format` is {format}, and the self-test sends 4:2:2 at 10 bits, at least \
             {NUMBER_PIXELS} pixels wide; give one such as 1080p50"
        );
    }
    Ok(())
}

/// Runs every test that the options allow, and writes the report.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let settings = options.settings()?;
    let links = options.links()?;
    let card_indices = options.decklink.iter().flat_map(CardPair::indices);
    let cards = card_indices.map(CardFacts::of).collect::<Result<_>>()?;

    let now = jiff::Timestamp::now();
    let path = match &options.report {
        Some(path) => path.clone(),
        None => (now.strftime("grainline-selftest-%Y%m%d-%H%M%S.txt"))
            .to_string()
            .into(),
    };
    check_writable(&[&path])?;

    let mut report = Report::new(Inventory {
        version: env!("CARGO_PKG_VERSION"),
        date: now.strftime("%Y-%m-%d %H:%M:%S UTC").to_string(),
        command: console::command_line(),
        machine: Machine::this(),
        interfaces: links.iter().flatten().map(NicFacts::of).collect(),
        cards,
    });

    console::catch_interrupts()?;
    let transcript = console::Transcript::start();
    if let Some([first, second]) = &links {
        network::test(first, second, &settings, &mut report);
    }
    if let Some(pair) = options.decklink {
        card::test(pair, &settings, &mut report);
    }
    report.interrupted = console::interrupted();
    let log = transcript.finish();

    let totals = report.totals();
    summary.missed_limit = totals.failed > 0;
    summary.text(report.verdicts());
    summary.keys(json!(report));
    summary.keys(json!(totals));

    replace_file(&path, report.file(&log))?;
    console::progress(&format!("the report is in {}", path.display()));
    summary.keys(json!({"report": path.to_string_lossy()}));
    if report.interrupted {
        fail!("the self-test was interrupted");
    }
    Ok(())
}
