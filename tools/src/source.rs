//! From `--from` to an open source.

use crate::args::FormatOptions;
use crate::sink::layout_of;
use clap::Args;
use grainline_engine::io::{Clip, ClipInput, Generator, Pattern, Source};
use grainline_engine::media::{Layout, VideoFormat};
use grainline_engine::{Error, Result};
use std::path::{Path, PathBuf};

#[derive(Args)]
pub struct SourceOptions {
    /// bars, ramp, zoneplate, a raw or Y4M file, or - for standard input
    #[arg(long, value_name = "SOURCE")]
    pub from: PathBuf,
    /// Stop after this many frames
    #[arg(long, value_name = "N")]
    pub frames: Option<u64>,
    /// Start a file again at its end. One that fits in memory is read once
    #[arg(long = "loop")]
    looped: bool,
}

impl SourceOptions {
    fn pattern(&self) -> Option<Pattern> {
        let named = |(name, _): &(&str, Pattern)| self.from.as_os_str().eq_ignore_ascii_case(name);
        Pattern::NAMES.into_iter().find(named).map(|entry| entry.1)
    }

    /// The files that are read, which no sink may replace.
    pub fn files(&self) -> Vec<&Path> {
        self.pattern().is_none().then_some(self.from.as_path()).into_iter().collect()
    }

    /// A generator draws in the `wanted` layout, if there is one.
    pub fn open(&self, options: &FormatOptions, wanted: Option<Layout>) -> Result<Box<dyn Source>> {
        if let Some(pattern) = self.pattern() {
            let layout = options.layout.or(wanted);
            let format = options.applied_to(self.required_format(options)?, layout)?;
            return Ok(Box::new(Generator::new(pattern, format, layout.unwrap_or(Layout::natural(&format)))?));
        }
        let input = ClipInput::open(&self.from).map_err(|error| match self.from.extension() {
            None if !self.from.exists() => {
                Error::input(format!("{error}; a source is bars, ramp, zoneplate, a file or -"))
            }
            _ => error,
        })?;
        let (format, layout) = match input.stated_format() {
            Some(stated) => {
                let format = options.agreeing_with(stated, &self.from.display().to_string())?;
                (format, Layout::Planar(format.sampling, format.depth))
            }
            None => {
                let layout = layout_of(&self.from, options.layout);
                (options.applied_to(self.required_format(options)?, Some(layout))?, layout)
            }
        };
        Ok(Box::new(Clip::new(input, format, layout, self.looped, self.frames)?))
    }

    fn required_format(&self, options: &FormatOptions) -> Result<VideoFormat> {
        let message =
            || format!("{} has no format of its own; give one, such as --format 2160p60", self.from.display());
        options.format.ok_or_else(|| Error::input(message()))
    }
}
