//! The SDPs that a channel's `from` names.

use crate::message::Watched;
use grainline_io::read_text;
use grainline_proto::wire::sdp::{self, Description, Path, PerFlow, Reading, SdpText};
use grainline_proto::{Result, refuse};
use grainline_session::spec::has_extension;

/// What a receiver is connected to by the channel file.
#[derive(Default)]
pub struct Sdps {
    /// The SDP of all the flows, if there is just one.
    pub whole: Option<String>,
    /// The SDP of each flow, if there are several.
    pub of_flows: PerFlow<Option<String>>,
    /// The paths that decide the interfaces.
    pub first_paths: Vec<Path>,
    /// The flows that they describe, if there are any.
    pub description: Option<Description>,
    pub files: Vec<Watched>,
    pub warnings: Vec<String>,
}

impl Sdps {
    /// Reads the files of these names, which count from `folder`.
    pub fn of_files(names: &[String], folder: &std::path::Path) -> Result<Self> {
        let mut files = Vec::new();
        let mut texts = Vec::new();
        for name in names {
            if !has_extension(name.as_ref(), "sdp") {
                refuse!("{name:?} is listed with an SDP file, so it must be a FILE.sdp too");
            }

            // The look comes first, so that no change falls between it and the reading.
            let path = folder.join(name);
            let mut file = Watched::new(path.clone());
            file.has_changed();
            files.push(file);
            texts.push(read_text(&path, sdp::MAX_BYTES)?);
        }

        let named: Vec<_> = std::iter::zip(names, &texts)
            .map(|(name, text)| SdpText::new(name, text))
            .collect();
        Ok(Self {
            files,
            ..Self::of(&named)?
        })
    }

    /// Reads one SDP that is in no file.
    pub fn of_text(name: &str, text: &str) -> Result<Self> {
        Self::of(&[SdpText::new(name, text)])
    }

    fn of(texts: &[SdpText]) -> Result<Self> {
        let reading = Reading::of(texts)?;
        let mut sdps = Self {
            first_paths: reading.description.first_paths()?.to_vec(),
            description: Some(reading.description.clone()),
            warnings: reading.warnings,
            ..Self::default()
        };

        if let [only] = texts {
            sdps.whole = Some(only.text.to_owned());
        } else {
            reading.description.validate()?;
            sdps.of_flows = PerFlow::from_fn(|kind| match reading.texts[kind][..] {
                [] => None,
                [first, second] => Some(joined(texts[first].text, texts[second].text)),
                [only, ..] => Some(texts[only].text.to_owned()),
            });
        }
        Ok(sdps)
    }
}

/// The SDPs of a flow's two paths as one text, since a connection holds one.
fn joined(first: &str, second: &str) -> String {
    // A v= line is what parts two descriptions.
    let version = if second.starts_with("v=") {
        ""
    } else {
        "v=0\r\n"
    };
    format!("{}\r\n{version}{second}", first.trim_end())
}
