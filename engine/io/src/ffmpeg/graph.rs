//! A user's filter graph, with what we put before and after it.

use super::arguments::planar;
use super::child::{Child, EXIT_TIMEOUT, Launch};
use super::colour::{conforming_filters, tagging_filter};
use grainline_proto::media::{Colorimetry, PixelAspect, Range, Sampling, TimeSpan, VideoFormat};
use grainline_proto::{Error, ErrorKind, Result, refuse};

/// The graph that changes nothing, which stands in where the user gave none.
const NO_FILTER: &str = "null";
/// What a graph calls its first and its second input.
const INPUT_LABELS: [&str; 2] = ["[a]", "[b]"];
/// Shapes that differ by less than this are the same, as those of 704 and 720 columns are.
const SHAPE_TOLERANCE: f64 = 0.04;
/// What FFmpeg's releases say of a graph that they cannot build, before they look at any picture.
const BUILDING_ERRORS: [&str; 7] = [
    "No such filter",
    "Error initializing complex filters",
    "Error parsing global options",
    "has an unconnected output",
    "matches no streams",
    "Invalid stream specifier",
    "Cannot find a matching stream",
];

/// The format that comes out of a filter. Whatever is not set stays as it went in.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Target {
    /// A format that gives the size, scan and rate. The rest of it is ignored.
    pub raster: Option<VideoFormat>,
    /// The sampling to convert to.
    pub sampling: Option<Sampling>,
    /// The bits a sample to convert to.
    pub depth: Option<u8>,
    /// The colorimetry that the graph gives. Converting to it is the graph's own work.
    pub colorimetry: Option<Colorimetry>,
    /// The range to convert to.
    pub range: Option<Range>,
    /// Whether a graph of the user's frames the picture. If not, it is stretched to `raster`.
    pub has_graph: bool,
}

impl Target {
    /// The format that comes out when `input` goes in.
    pub fn applied_to(&self, input: VideoFormat) -> VideoFormat {
        let raster = self.raster.unwrap_or(input);
        VideoFormat {
            pixel_aspect: self.pixel_aspect(&input, &raster),
            sampling: self.sampling.unwrap_or(input.sampling),
            depth: self.depth.unwrap_or(input.depth),
            colorimetry: self.colorimetry.unwrap_or(input.colorimetry),
            range: self.range.unwrap_or(input.range),
            ..raster
        }
    }

    /// A picture that is stretched to another shape says so, as anamorphic SD does.
    fn pixel_aspect(&self, input: &VideoFormat, raster: &VideoFormat) -> Option<PixelAspect> {
        if raster.width == input.width && raster.height == input.height {
            return input.pixel_aspect;
        }
        let stretch = input.display_aspect() / raster.display_aspect();
        if self.has_graph || (stretch - 1.0).abs() < SHAPE_TOLERANCE {
            return None;
        }

        let own = input.pixel_shape();
        let aspect = PixelAspect::new(
            u64::from(own.width()) * u64::from(input.width) * u64::from(raster.height),
            u64::from(own.height()) * u64::from(input.height) * u64::from(raster.width),
        );
        raster.with_pixel_aspect(aspect).pixel_aspect
    }
}

/// A whole graph for FFmpeg's `-filter_complex`, made for inputs of certain formats.
///
/// Each input is tagged with its colours and scan. Then comes the user's graph, and then the
/// filters that bring whatever it gives to the target's format and rate.
pub struct Graph {
    /// The graph in FFmpeg's syntax.
    pub text: String,
    /// The format of the pictures that it gives.
    pub output: VideoFormat,
}

impl Graph {
    /// Surrounds the user's graph, for one or two `inputs`.
    pub fn new(user_graph: &str, inputs: &[VideoFormat], target: &Target) -> Result<Self> {
        let from = inputs[0];
        let to = target.applied_to(from);
        to.validate()?;

        // Scaling alone can change neither of these.
        let needs_filter = from.colorimetry != to.colorimetry || from.fields() != to.fields();
        if needs_filter && user_graph == NO_FILTER {
            refuse!(
                "going from {from} to {to} needs a `filter` for the colours or the fields, such \
                 as those in configs/filters"
            );
        }

        let is_plain_chain = inputs.len() == 1 && !user_graph.starts_with('[');
        let mut text = String::new();
        for (index, format) in inputs.iter().enumerate() {
            text += &format!("[{index}:v]{}", tagging_filter(format));
            if is_plain_chain {
                text += ",";
            } else {
                text += &format!("{};", INPUT_LABELS[index]);
            }
        }
        text += &format!(
            "{user_graph},{},fps={}",
            conforming_filters(&from, &to),
            to.rate.fraction()
        );
        Ok(Self { text, output: to })
    }

    /// Tries the graph on one blank frame, so that a mistake shows before any output is replaced.
    pub fn try_out(&self, inputs: &[VideoFormat]) -> Result<()> {
        let mut launch = Launch::ffmpeg();
        for format in inputs {
            launch = launch.options(&format!(
                "-f lavfi -i color=s={}x{}:r={},format={},trim=end_frame=1",
                format.width,
                format.height,
                format.rate.fraction(),
                planar(format)
            ));
        }

        let child = launch
            .options("-filter_complex")
            .argument(&self.text)
            .options("-frames:v 1 -f null -")
            .start("a filter")?;
        verdict(child, EXIT_TIMEOUT)
    }
}

/// An FFmpeg that hangs says nothing of the graph, so that is no error of input.
fn verdict(mut child: Child, timeout: TimeSpan) -> Result<()> {
    child
        .await_end(timeout)
        .map_err(|error| error.within("the filter could not be tried on one frame"))?;
    child
        .outcome()
        .map_err(|error| Error::input(format!("the filter does not work: {error}")))
}

/// Refuses a user's graph of one or two `inputs` that can work in no format, such as one with an
/// unknown filter or option, or with bad syntax.
pub fn check_graph(user_graph: &str, inputs: usize) -> Result<()> {
    let formats = vec!["320x180p25".parse()?; inputs];
    let graph = Graph::new(user_graph, &formats, &Target::default())?;

    let may_be_the_format = |error: &Error| {
        let message = error.to_string();
        error.kind() == ErrorKind::Input && !BUILDING_ERRORS.iter().any(|own| message.contains(own))
    };
    match graph.try_out(&formats) {
        Err(error) if may_be_the_format(&error) => Ok(()),
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_that_hangs_names_the_timeout_and_does_not_blame_the_filter() {
        let child = Launch::of("sleep").options("600").start("a test").unwrap();
        let error = verdict(child, TimeSpan::ZERO).unwrap_err();
        assert_ne!(error.kind(), ErrorKind::Input);
        assert!(error.to_string().contains("has timed out"), "{error}");
    }
}
