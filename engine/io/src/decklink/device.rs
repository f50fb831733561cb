//! Finding the driver and its cards, and what each can do.

use super::abi::{
    self, Attributes, Device, Devices, Input, Interface, Mode, Modes, Output, Packets, State,
    Status, code, fetch,
};
use grainline_proto::media::{Layout, Range, Rate, Sampling, Scan, VideoFormat};
use grainline_proto::{Error, Result, fail, refuse};
use libloading::Library;
use std::sync::OnceLock;

/// The card's name for each layout that it reads and writes.
const PIXELS: [(Layout, u32); 6] = [
    (Layout::V210, code(b"v210")),
    (Layout::Uyvy, code(b"2vuy")),
    (Layout::Bgra, code(b"BGRA")),
    (Layout::R210, code(b"r210")),
    (Layout::R12b, code(b"R12B")),
    (Layout::R12l, code(b"R12L")),
];
pub(super) const NO_CONVERSION: u32 = code(b"none");
/// The time scale in which we ask the driver for times: nanoseconds.
pub(super) const TIME_SCALE: i64 = 1_000_000_000;
pub(super) const SAMPLE_RATE: u32 = 48_000;

/// Calls one of the driver's functions that make an object. The driver stays loaded, since it has threads.
fn create<I: Interface>(factory: &str) -> Result<Option<I>> {
    static DRIVER: OnceLock<Result<Library, String>> = OnceLock::new();
    let driver = DRIVER.get_or_init(|| {
        // SAFETY: the library is the card's driver, which the user installed to be loaded.
        let loaded = unsafe { Library::new(abi::LIBRARY) };
        loaded.map_err(|error| {
            std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string)
        })
    });
    let driver = driver.as_ref().map_err(|cause| {
        Error::failed(format!(
            "the DeckLink driver is not installed ({cause}); install Blackmagic Desktop Video 12 or later"
        ))
    })?;
    // SAFETY: each factory takes nothing, and returns the interface that it is named for, or null.
    let Ok(make) = (unsafe { driver.get::<extern "C" fn() -> Option<I>>(factory.as_bytes()) })
    else {
        fail!(
            "the DeckLink driver is too old: it lacks {factory}; install Blackmagic Desktop Video 12 or later"
        );
    };
    Ok(make())
}

/// `None` if the driver cannot play ancillary packets.
pub(super) fn new_packets() -> Option<Packets> {
    abi::PACKET_FACTORIES
        .iter()
        .find_map(|factory| create(factory).ok()?)
}

pub(super) fn pixels_of(layout: Layout) -> Option<u32> {
    PIXELS
        .iter()
        .find(|entry| entry.0 == layout)
        .map(|entry| entry.1)
}

/// A mode's id, and its raster and rate.
pub(super) fn describe(mode: &Mode) -> Option<(u32, VideoFormat)> {
    let (mut duration, mut scale) = (0, 0);
    mode.rate(&mut duration, &mut scale);
    let scan = match &mode.dominance().to_be_bytes() {
        b"lowr" | b"uppr" => Scan::Interlaced,
        b"psf " => Scan::Segmented,
        _ => Scan::Progressive,
    };
    let format = VideoFormat::new(
        mode.width() as u32,
        mode.height() as u32,
        scan,
        Rate::new(scale as u64, duration as u64)?,
    );
    format.validate().ok().map(|()| (mode.id(), format))
}

fn list(modes: Option<Option<Modes>>) -> Vec<(u32, VideoFormat)> {
    let next = || {
        fetch(|mode| {
            modes
                .as_ref()
                .and_then(Option::as_ref)
                .map_or(Status::FALSE, |modes| modes.next(mode))
        })?
    };
    std::iter::from_fn(next)
        .filter_map(|mode| describe(&mode))
        .collect()
}

/// What `grainline devices` shows.
#[derive(Debug, Clone)]
pub struct CardInfo {
    pub name: String,
    pub input_modes: Vec<VideoFormat>,
    pub output_modes: Vec<VideoFormat>,
    pub audio_channels: usize,
    pub locked: bool,
    /// The raster and rate at its input, if it knows them.
    pub signal: Option<VideoFormat>,
    pub capturing: bool,
    pub playing: bool,
}

pub struct Card {
    pub(super) name: String,
    device: Device,
}

impl Card {
    pub fn all() -> Result<Vec<Card>> {
        let Some(devices) = create::<Devices>(abi::DEVICE_FACTORY)? else {
            fail!(
                "the DeckLink driver is installed but not running; load its kernel module with `modprobe blackmagic-io`"
            );
        };
        let found = std::iter::from_fn(|| fetch(|device| devices.next(device))?);
        Ok(found
            .enumerate()
            .map(|(index, device)| Card {
                name: format!("decklink:{index}"),
                device,
            })
            .collect())
    }

    /// Open it from a thread that is not pinned: the driver's threads inherit its cores.
    pub fn open(index: usize) -> Result<Card> {
        let mut all = Self::all()?;
        match all.len() {
            0 => fail!(
                "the DeckLink driver finds no card; check that one is seated, and that `lspci` lists it"
            ),
            count if index >= count => refuse!(
                "there is no card decklink:{index}; the last is decklink:{}, as `grainline devices` shows",
                count - 1
            ),
            _ => Ok(all.swap_remove(index)),
        }
    }

    /// The layout in which a card holds this sampling and depth.
    pub fn layout(format: &VideoFormat) -> Result<Layout> {
        let found = PIXELS
            .iter()
            .map(|entry| entry.0)
            .find(|layout| layout.check(format).is_ok());
        let (sampling, depth) = (format.sampling, format.depth);
        found.ok_or_else(|| {
            Error::input(format!("{sampling} {depth}-bit is not supported by DeckLink; it takes 4:2:2 at 8 or 10 bits, and RGB at 8, 10 or 12"))
        })
    }

    /// The range in which a card delivers this sampling and depth.
    pub(super) fn range(format: &VideoFormat) -> Range {
        if format.sampling == Sampling::Rgb && format.depth != 10 {
            Range::Full
        } else {
            Range::Narrow
        }
    }

    pub(super) fn input(&self) -> Result<Input> {
        self.device.query().ok_or_else(|| {
            Error::input(format!(
                "{} has no input; choose another from `grainline devices`",
                self.name
            ))
        })
    }

    pub(super) fn output(&self) -> Result<Output> {
        self.device.query().ok_or_else(|| {
            Error::input(format!(
                "{} has no output; choose another from `grainline devices`",
                self.name
            ))
        })
    }

    pub(super) fn input_modes(&self) -> Vec<(u32, VideoFormat)> {
        list(
            self.input()
                .ok()
                .and_then(|input| fetch(|modes| input.modes(modes))),
        )
    }

    pub(super) fn output_modes(&self) -> Vec<(u32, VideoFormat)> {
        list(
            self.output()
                .ok()
                .and_then(|output| fetch(|modes| output.modes(modes))),
        )
    }

    /// The mode for a format. PsF falls back on the progressive mode.
    pub(super) fn mode_for(
        &self,
        modes: &[(u32, VideoFormat)],
        format: &VideoFormat,
    ) -> Result<u32> {
        let shape = |format: &VideoFormat| {
            (
                format.width,
                format.height,
                format.rate,
                format.scan == Scan::Interlaced,
            )
        };
        let found = modes
            .iter()
            .filter(|mode| shape(&mode.1) == shape(format))
            .min_by_key(|mode| mode.1.scan != format.scan);
        found
            .map(|mode| mode.0)
            .ok_or_else(|| self.unsupported(&format.name()))
    }

    pub(super) fn unsupported(&self, mode: &str) -> Error {
        Error::input(format!(
            "the mode {mode} is not supported by {}; `grainline devices` lists those that are",
            self.name
        ))
    }

    /// Turns the driver's answer into ours.
    pub(super) fn check(&self, doing: &str, status: Status) -> Result<()> {
        match status {
            Status::OK => Ok(()),
            Status::ACCESS_DENIED => {
                fail!(
                    "{} is busy: another program is using it; stop that, or choose another card",
                    self.name
                )
            }
            Status(other) => fail!(
                "{} cannot {doing}: the driver answers {other:#010x}",
                self.name
            ),
        }
    }

    pub(super) fn attribute(&self, id: &[u8; 4]) -> Option<i64> {
        fetch(|value| {
            self.device
                .query::<Attributes>()
                .map_or(Status::FALSE, |all| all.number(code(id), value))
        })
    }

    pub(super) fn detects_formats(&self) -> bool {
        self.device
            .query::<Attributes>()
            .and_then(|all| fetch(|value| all.flag(code(b"infd"), value)))
            == Some(true)
    }

    pub(super) fn most_channels(&self) -> usize {
        self.attribute(b"mach").unwrap_or(2) as usize
    }

    /// The fewest channels that the card can be set to which hold `wanted`.
    pub(super) fn channels_for(&self, wanted: usize) -> Result<usize> {
        let most = self.most_channels();
        let found = [2, 8, 16, 32, 64]
            .into_iter()
            .find(|&count| (wanted..=most).contains(&count));
        found.ok_or_else(|| {
            Error::input(format!(
                "{} carries {most} audio channels, not {wanted}; use --channels or --select",
                self.name
            ))
        })
    }

    pub fn info(&self) -> CardInfo {
        let (state, inputs) = (self.device.query::<State>(), self.input_modes());
        let number = |id| {
            state
                .as_ref()
                .and_then(|state| fetch(|value| state.number(code(id), value)))
        };
        let locked = state
            .as_ref()
            .and_then(|state| fetch(|value| state.flag(code(b"visl"), value)))
            == Some(true);
        let (detected, busy) = (
            number(b"dvim").filter(|_| locked),
            number(b"busy").unwrap_or(0),
        );
        CardInfo {
            name: fetch(|name| self.device.name(name))
                .unwrap_or_default()
                .take(),
            signal: inputs
                .iter()
                .find(|mode| Some(i64::from(mode.0)) == detected)
                .map(|mode| mode.1),
            input_modes: inputs.into_iter().map(|mode| mode.1).collect(),
            output_modes: self.output_modes().into_iter().map(|mode| mode.1).collect(),
            audio_channels: self.most_channels(),
            locked,
            capturing: busy & 1 != 0,
            playing: busy & 2 != 0,
        }
    }
}
