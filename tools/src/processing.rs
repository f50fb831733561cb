//! The options that change a signal's pictures on its way.

use grainline_io::ffmpeg::{Filtered, Target};
use grainline_io::process::{Halved, Merged};
use grainline_io::{Composition, Source, read_text};
use grainline_proto::media::{Colorimetry, Range, Sampling, VideoFormat};
use grainline_proto::pixel::Division;
use grainline_proto::{Result, refuse};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(next_help_heading = "Processing, in this order")]
pub struct ProcessOptions {
    /// A further source, read with the same options: one for a filter with two inputs, or three for --merge
    #[arg(long, value_name = "SOURCE")]
    pub with: Vec<PathBuf>,
    /// Join four links into one picture: 2si or square
    #[arg(long, value_name = "DIVISION")]
    merge: Option<Division>,
    /// Halve the width and the height, as from 2160p to 1080p
    #[arg(long)]
    downscale: bool,
    /// One of FFmpeg's filter graphs. With two inputs they are [a] and [b]
    #[arg(long, value_name = "GRAPH")]
    filter: Option<String>,
    /// The same from a file, in which a line that starts with # is a comment
    #[arg(long, value_name = "FILE", conflicts_with = "filter")]
    pub filter_file: Option<PathBuf>,
    /// The size and rate that FFmpeg is to give
    #[arg(long, value_name = "FORMAT")]
    to_format: Option<VideoFormat>,
    /// And the sampling
    #[arg(long, value_name = "SAMPLING")]
    to_sampling: Option<Sampling>,
    /// And the depth
    #[arg(long, value_name = "BITS")]
    to_depth: Option<u8>,
    /// And the range
    #[arg(long, value_name = "RANGE")]
    to_range: Option<Range>,
    /// The colorimetry that the filter has converted to
    #[arg(long, value_name = "COLORIMETRY")]
    to_colorimetry: Option<Colorimetry>,
    /// Send this active format description in place of any other, such as 9 for 4:3 in 16:9, or 10 for a letterbox
    #[arg(long, value_name = "CODE", value_parser = clap::value_parser!(u8).range(..16))]
    afd: Option<u8>,
}

impl ProcessOptions {
    fn target(&self) -> Target {
        Target {
            raster: self.to_format,
            sampling: self.to_sampling,
            depth: self.to_depth,
            colorimetry: self.to_colorimetry,
            range: self.to_range,
        }
    }

    fn filters(&self) -> bool {
        self.filter.is_some() || self.filter_file.is_some() || self.target() != Target::default()
    }

    pub fn is_wanted(&self) -> bool {
        self.filters()
            || self.downscale
            || self.afd.is_some()
            || self.merge.is_some()
            || !self.with.is_empty()
    }

    fn graph(&self) -> Result<String> {
        let text = self
            .filter_file
            .as_ref()
            .map(|path| read_text(path, 1 << 16))
            .transpose()?
            .or(self.filter.clone())
            .unwrap_or("null".to_owned());
        let lines = text
            .split(['\n', '\r'])
            .map(str::trim)
            .filter(|line| !line.starts_with('#'));
        let graph = lines.fold(String::new(), |graph, line| {
            let is_next_filter =
                graph.ends_with(char::is_alphanumeric) && line.starts_with(char::is_alphabetic);
            graph + if is_next_filter { "," } else { "" } + line
        });
        if graph.is_empty() {
            refuse!("the filter is empty; it needs a graph, such as hflip");
        }
        Ok(graph.trim_end_matches([',', ';']).to_owned())
    }

    /// `others` are the sources of `--with`.
    pub fn apply(
        &self,
        mut source: Box<dyn Source>,
        mut others: Vec<Box<dyn Source>>,
    ) -> Result<Box<dyn Source>> {
        if let Some(division) = self.merge {
            source = Box::new(Merged::new(
                [source].into_iter().chain(others.drain(..)).collect(),
                division,
            )?);
        }
        if others.len() > usize::from(self.filter.is_some() || self.filter_file.is_some()) {
            refuse!(
                "--with is given {} time(s); it goes once with a --filter of two inputs, or three times with --merge",
                others.len()
            );
        }
        if self.downscale {
            source = Box::new(Halved::new(source)?);
        }
        if self.filters() {
            source = Box::new(Filtered::new(
                [source].into_iter().chain(others).collect(),
                &self.graph()?,
                self.target(),
                Default::default(),
            )?);
        }
        if self.afd.is_some() {
            let mut described = Composition::new(Some(source));
            described.afd = self.afd;
            source = Box::new(described);
        }
        Ok(source)
    }
}
