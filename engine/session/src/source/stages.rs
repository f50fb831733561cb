//! The processing stages that follow a source: merge, downscale, FFmpeg's filter, and AFD.

use crate::spec::ProcessingSpec;
use grainline_io::ffmpeg::{Filtered, check_graph};
use grainline_io::stage::{Halved, MergeRules, Merged};
use grainline_io::{Composition, Source, read_text};
use grainline_net::alarm::Alarms;
use grainline_proto::media::{Layout, Signal, VideoSignal};
use grainline_proto::{Result, refuse};

/// The largest filter file that is read.
const MAX_FILTER_BYTES: u64 = 1 << 16;

/// Puts the stages of `spec` behind `source`. `others` are the sources of its `with` setting.
pub fn add_stages(
    spec: &ProcessingSpec,
    mut source: Box<dyn Source>,
    mut others: Vec<Box<dyn Source>>,
    alarms: &Alarms,
) -> Result<Box<dyn Source>> {
    if let Some(division) = spec.merge {
        let links = std::iter::once(source).chain(others.drain(..)).collect();
        source = Box::new(Merged::new(
            links,
            division,
            MergeRules::default(),
            alarms.clone(),
        )?);
    }
    check_second_inputs(spec, others.len())?;

    if spec.downscale {
        source = Box::new(Halved::new(source)?);
    }
    if spec.uses_ffmpeg() {
        let inputs = std::iter::once(source).chain(others).collect();
        source = Box::new(Filtered::new(
            inputs,
            &graph(spec)?,
            spec.target(),
            alarms.clone(),
        )?);
    }
    if let Some(code) = spec.afd {
        let mut described = Composition::new(Some(source));
        described.afd = Some(code.get() as u8);
        source = Box::new(described);
    }
    Ok(source)
}

/// Refuses sources of `with` that a merge has left, and that no filter takes.
fn check_second_inputs(spec: &ProcessingSpec, count: usize) -> Result<()> {
    if count > usize::from(spec.has_graph()) {
        refuse!(
            "`with` is given {count} time(s); it goes once with a `filter` of two inputs, or \
             three times with `merge`"
        );
    }
    Ok(())
}

/// Refuses stages that can work on no signal at all.
pub fn check_stages(spec: &ProcessingSpec) -> Result<()> {
    let second_inputs = match spec.merge {
        Some(_) => 0,
        None => spec.with.len(),
    };
    check_second_inputs(spec, second_inputs)?;

    if spec.has_graph() {
        check_graph(&graph(spec)?, 1 + second_inputs)?;
    }
    Ok(())
}

/// What the stages would make of `signal`, or why they cannot take it. Nothing is started.
pub fn signal_after_stages(spec: &ProcessingSpec, mut signal: Signal) -> Result<Signal> {
    if spec.merge.is_some() {
        signal = Merged::signal_of(signal)?;
    }
    if spec.downscale {
        signal = Halved::signal_of(signal)?;
    }
    if spec.uses_ffmpeg() {
        let Some(own) = signal.format() else {
            refuse!("a filter takes video, and the signal has only {signal}");
        };
        let format = spec.target().applied_to(own);
        format.validate()?;
        signal.rate = format.rate;
        signal.video = Some(VideoSignal {
            format,
            layout: Layout::Planar(format.sampling, format.depth),
        });
    }
    signal.ancillary |= spec.afd.is_some();
    Ok(signal)
}

/// The filter graph as one line, without comments.
fn graph(spec: &ProcessingSpec) -> Result<String> {
    let text = match (&spec.filter, &spec.filter_file) {
        (Some(_), Some(_)) => refuse!("`filter` and `filter_file` are both given; keep one"),
        (Some(text), None) => text.clone(),
        (None, Some(path)) => read_text(path, MAX_FILTER_BYTES)?,
        (None, None) => "null".to_owned(),
    };

    let mut graph = String::new();
    for line in text
        .split(['\n', '\r'])
        .map(str::trim)
        .filter(|line| !line.starts_with('#'))
    {
        let starts_next_filter =
            graph.ends_with(char::is_alphanumeric) && line.starts_with(char::is_alphabetic);
        if starts_next_filter {
            graph.push(',');
        }
        graph.push_str(line);
    }

    if graph.is_empty() {
        refuse!("the filter is empty; it needs a graph, such as hflip");
    }
    Ok(graph.trim_end_matches([',', ';']).to_owned())
}
