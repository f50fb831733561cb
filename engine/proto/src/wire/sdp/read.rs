//! Reading one SDP, or several, as one signal: which streams are taken, and which are left out.

use super::clock::ReferenceClock;
use super::description::{Description, Flow};
use super::kind::{Kind, PerFlow};
use super::quad::{Group, QuadLinks};
use super::repair::{Parted, Repair};
use super::syntax::{Line, Section, sections, split_lines};
use super::transport::Transport;
use super::warnings::Warnings;
use super::{duplicate, stream};
use crate::{Error, Result, refuse};
use std::collections::HashSet;

/// The most warnings that a reading has, besides one that counts the rest.
const MAX_WARNINGS: usize = 32;

/// One of the SDPs that describe a signal.
#[derive(Debug, Clone, Copy)]
pub struct SdpText<'a> {
    /// What messages call it, such as its file's name. It may be empty.
    pub name: &'a str,
    /// The SDP itself.
    pub text: &'a str,
    /// The one kind of flow that is wanted of it, if not all are.
    pub only: Option<Kind>,
}

impl<'a> SdpText<'a> {
    /// A text of which every flow is wanted.
    pub fn new(name: &'a str, text: &'a str) -> Self {
        Self {
            name,
            text,
            only: None,
        }
    }

    fn blame(&self, error: Error) -> Error {
        if self.name.is_empty() {
            error
        } else {
            error.within(self.name)
        }
    }
}

/// What was made of the SDPs of one signal.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reading {
    /// The flows that can be received. Of four links, it is the first.
    pub description: Description,
    /// All four links, if the picture is divided.
    pub quad: Option<QuadLinks>,
    /// Which of the texts each flow is in, counted from 0. Its two paths may be in two.
    pub texts: PerFlow<Vec<usize>>,
    /// A sentence on each stream that is left out, and on each line that is not honoured.
    pub warnings: Vec<String>,
}

impl Description {
    /// Takes the first flow of each essence that we can receive, and logs what else there was.
    pub fn parse(text: &str) -> Result<Self> {
        let reading = Self::read(text)?;
        for warning in &reading.warnings {
            log::warn!("the SDP: {warning}");
        }
        Ok(reading.description)
    }

    /// Takes the same flows as [`Description::parse`], and gives the warnings to the caller. If all
    /// streams are left out, the first reason is the error.
    pub fn read(text: &str) -> Result<Reading> {
        Reading::of(&[SdpText::new("", text)])
    }
}

impl Reading {
    /// Makes one signal of the flows of all the texts.
    ///
    /// It refuses a text that has no stream which can be received, and two texts that have the same
    /// kind of flow, unless `a=group:DUP` in both makes them that flow's two paths.
    pub fn of(texts: &[SdpText]) -> Result<Self> {
        let lines: Vec<Vec<Line>> = texts
            .iter()
            .map(|sdp| split_lines(sdp.text).map_err(|error| sdp.blame(error)))
            .collect::<Result<_>>()?;

        let mut reader = Reader {
            texts,
            reading: Self::default(),
            firsts: PerFlow::default(),
        };
        for (index, lines) in lines.iter().enumerate() {
            reader
                .add_text(index, lines)
                .map_err(|error| texts[index].blame(error))?;
        }
        Ok(reader.finish())
    }
}

/// A section, and which text it is in.
#[derive(Clone, Copy)]
struct Place<'a> {
    text: usize,
    section: Section<'a>,
}

struct Reader<'a> {
    texts: &'a [SdpText<'a>],
    reading: Reading,
    /// The section of the first path of each flow that has been taken.
    firsts: PerFlow<Option<Place<'a>>>,
}

impl<'a> Reader<'a> {
    fn add_text(&mut self, text: usize, lines: &'a [Line]) -> Result<()> {
        let Parted {
            media: sections,
            repairs,
        } = Parted::of(&sections(lines)?);
        if sections.is_empty() {
            refuse!(
                "line {}: the stream is FEC alone (ST 2022-5); give the SDP that also has the \
                 stream which it protects",
                repairs[0].section.media().number
            );
        }
        let only = self.texts[text].only;
        let is_wanted = |kind| only.is_none_or(|only| only == kind);

        let group = Group::find(&sections).filter(|_| is_wanted(Kind::Video));
        let links = match &group {
            Some(group) => self.add_links(text, group, &sections, &repairs)?,
            None => Vec::new(),
        };

        let mut refusals = Vec::new();
        for &section in &sections {
            if links.contains(&section.media().number) {
                continue;
            }
            let mut warnings = Warnings::default();
            match stream::read(&section, &repairs, &mut warnings) {
                Ok(alone) if is_wanted(kind_of(&alone)) => {
                    self.add_stream(Place { text, section }, alone, warnings)?;
                }
                Ok(_) => {}
                Err(error) => {
                    self.leave_out(text, &error);
                    refusals.push(error);
                }
            }
        }

        if refusals.len() == sections.len() {
            return Err(refusals.swap_remove(0));
        }
        self.warn_of_stray_fec(text, &repairs);
        Ok(())
    }

    fn warn_of_stray_fec(&mut self, text: usize, repairs: &[Repair]) {
        for repair in repairs.iter().filter(|repair| repair.protects.is_empty()) {
            let sentence = format!(
                "line {}: no a=group:FEC-FR ties this FEC to an ST 2022-6 stream, so the section \
                 is ignored",
                repair.section.media().number
            );
            self.warn(text, sentence);
        }
    }

    /// Takes the four links of a divided picture, and returns the numbers of their `m=` lines.
    fn add_links(
        &mut self,
        text: usize,
        group: &Group<'a>,
        sections: &[Section<'a>],
        repairs: &[Repair],
    ) -> Result<Vec<usize>> {
        let mut warnings = Warnings::default();
        let members = group.members(sections)?;
        let quad = group.read(&members, repairs, &mut warnings)?;

        let place = Place {
            text,
            section: members[0],
        };
        if let Some(first) = self.firsts.video {
            return Err(self.clash(Kind::Video, first, place));
        }
        self.add_stream(place, quad.links[0].clone(), warnings)?;
        self.reading.quad = Some(quad);
        Ok(members.iter().map(|link| link.media().number).collect())
    }

    /// Makes a section the flow of its kind, or that flow's second path, or leaves it out.
    fn add_stream(
        &mut self,
        place: Place<'a>,
        alone: Description,
        warnings: Warnings,
    ) -> Result<()> {
        let kind = kind_of(&alone);
        match self.firsts[kind] {
            None => {
                self.firsts[kind] = Some(place);
                let whole = &mut self.reading.description;
                whole.video = whole.video.take().or(alone.video);
                whole.audio = whole.audio.take().or(alone.audio);
                whole.ancillary = whole.ancillary.take().or(alone.ancillary);
            }
            Some(first) => {
                let is_same_text = first.text == place.text;
                if !is_same_text
                    && !duplicate::are_paths_of_one_flow(&first.section, &place.section)
                {
                    return Err(self.clash(kind, first, place));
                }
                match self.add_path(&first.section, &place.section, alone) {
                    Ok(()) => {}
                    Err(error) if is_same_text => {
                        self.leave_out(place.text, &error);
                        return Ok(());
                    }
                    Err(error) => return Err(error),
                }
            }
        }

        if !self.reading.texts[kind].contains(&place.text) {
            self.reading.texts[kind].push(place.text);
        }
        for sentence in warnings.into_sentences() {
            self.warn(place.text, sentence);
        }
        Ok(())
    }

    /// Makes a section the second path of the flow that `first` describes.
    fn add_path(&mut self, first: &Section, second: &Section, alone: Description) -> Result<()> {
        let line = second.media().number;
        let kind = kind_of(&alone);
        if !duplicate::are_paths_of_one_flow(first, second) {
            refuse!("line {line}: only the first stream of each kind is received");
        }
        if kind == Kind::Video && self.reading.quad.is_some() {
            refuse!("line {line}: each of four links is received on one path");
        }

        let whole = &mut self.reading.description;
        let joined = match kind {
            Kind::Video => join(&mut whole.video, alone.video),
            Kind::Audio => join(&mut whole.audio, alone.audio),
            Kind::Ancillary => join(&mut whole.ancillary, alone.ancillary),
        };
        let transport = joined.map_err(|error| error.within(format_args!("line {line}")))?;

        if let (Some(first), Some(second)) =
            (duplicate::only_ssrc(first), duplicate::only_ssrc(second))
            && first != second
        {
            transport.path_ssrcs = Some([first, second]);
        }
        Ok(())
    }

    /// The error for a flow whose kind an earlier text has too.
    fn clash(&self, kind: Kind, first: Place, second: Place) -> Error {
        Error::input(format!(
            "line {}: {} describes the {} already, and a signal has one flow of each kind; leave \
             one out, or if they are two paths of one flow, name both in an a=group:DUP in each",
            second.section.media().number,
            self.texts[first.text].name,
            kind.name()
        ))
    }

    fn leave_out(&mut self, text: usize, cause: &Error) {
        self.warn(text, format!("a stream is left out: {cause}"));
    }

    fn warn(&mut self, text: usize, sentence: String) {
        let sentence = match self.texts[text].name {
            "" => sentence,
            name => format!("{name}: {sentence}"),
        };
        self.reading.warnings.push(sentence);
    }

    /// Warns of each flow whose reference clock is not that of the first flow which names one.
    fn compare_clocks(&mut self) {
        let firsts = self.firsts;
        let mut clocks = Kind::ALL.into_iter().filter_map(|kind| {
            let place = firsts[kind]?;
            Some((kind, place.text, ReferenceClock::read(&place.section)?))
        });
        let Some((lead_kind, _, lead)) = clocks.next() else {
            return;
        };

        for (kind, text, clock) in clocks.filter(|(.., clock)| !clock.may_match(&lead)) {
            let sentence = format!(
                "line {}: the {} has the reference clock {}, and the {} has {}, so their \
                 timestamps may not put them in sync",
                clock.line,
                kind.name(),
                clock.names[0],
                lead_kind.name(),
                lead.names[0]
            );
            self.warn(text, sentence);
        }
    }

    /// Warns of each flow that names its sender by `a=ssrc`, other than to pair two copies.
    ///
    /// A sender takes a new SSRC when it restarts, so holding it to the old one would lose it.
    fn warn_of_ssrcs(&mut self) {
        for kind in Kind::ALL {
            let transport = self.reading.description.transport(kind);
            if let Some(place) = self.firsts[kind]
                && let Some(ssrc) = place.section.attribute("ssrc")
                && transport.is_some_and(|transport| transport.path_ssrcs.is_none())
            {
                let sentence = format!(
                    "line {}: a=ssrc does not choose the sender; the first that is heard is \
                     taken, of those that a=source-filter allows",
                    ssrc.line
                );
                self.warn(place.text, sentence);
            }
        }
    }

    fn finish(mut self) -> Reading {
        self.compare_clocks();
        self.warn_of_ssrcs();

        let mut reading = self.reading;
        if let Some(quad) = &mut reading.quad {
            quad.links[0] = reading.description.clone();
        }
        reading.warnings = each_once(reading.warnings);
        reading
    }
}

/// The kind of a description's one flow.
fn kind_of(alone: &Description) -> Kind {
    let first = alone.transports().next();
    first.map_or(Kind::Video, |(kind, _)| kind)
}

/// Gives a flow the path of its copy, and returns the transport of both.
fn join<E: PartialEq>(flow: &mut Option<Flow<E>>, copy: Option<Flow<E>>) -> Result<&mut Transport> {
    let (Some(flow), Some(copy)) = (flow, copy) else {
        refuse!("it is not of the first path's kind");
    };
    let (ours, theirs) = (&mut flow.transport, copy.transport);

    if ours.paths.len() + theirs.paths.len() > 2 {
        refuse!("a flow is received on two paths at most");
    }
    if flow.essence != copy.essence || ours.payload_type != theirs.payload_type {
        refuse!(
            "its format or payload type differs from the first path's, and ST 2022-7 needs equal \
             packets"
        );
    }
    if ours.clock_offset != theirs.clock_offset {
        refuse!(
            "its a=mediaclk offset differs from the first path's, and ST 2022-7 needs equal \
             timestamps"
        );
    }

    ours.paths.extend(theirs.paths);
    ours.excluded_sources.extend(theirs.excluded_sources);
    ours.duplication_delay = ours.duplication_delay.max(theirs.duplication_delay);
    ours.has_own_clock |= theirs.has_own_clock;
    Ok(ours)
}

/// Drops repeats, which a line of the session gives for each stream, and bounds the list.
fn each_once(mut warnings: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::new();
    warnings.retain(|warning| seen.insert(warning.clone()));

    if warnings.len() > MAX_WARNINGS {
        let rest = warnings.split_off(MAX_WARNINGS).len();
        warnings.push(format!("there are {rest} more warnings"));
    }
    warnings
}
