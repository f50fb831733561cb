//! The cards, and what each can do.

use super::abi::{Attributes, Configuration, Device, Input, Output, State};
use super::com::{Interface, Status, fetch, fetch_pointer};
use super::constants::output::{NO_REFERENCE_INPUT, REFERENCE_LOCKED};
use super::constants::support::{ANY_CONNECTION, NO_CONVERSION, NO_FLAGS};
use super::constants::{attribute, state};
use super::driver;
use super::generation::Generation;
use super::info::{CardInfo, Duplex, profile_name};
use super::modes::{DisplayMode, LAYOUTS, VideoMode, pixel_format};
use grainline_proto::media::{Layout, Range, Sampling, VideoFormat};
use grainline_proto::{Error, Result, fail, refuse};

/// The numbers of audio channels that a card can be set to.
const CHANNEL_COUNTS: [usize; 5] = [2, 8, 16, 32, 64];

/// One DeckLink device. Holding it does not keep other programs from using the card.
pub struct Card {
    /// What messages call it: `decklink:N`.
    pub(super) name: String,
    device: Device,
}

impl Card {
    /// Every card that the driver finds. It is an error if there is no driver.
    pub fn all() -> Result<Vec<Card>> {
        let devices = driver::devices()?.into_iter().enumerate();
        let cards = devices.map(|(index, device)| Card {
            name: format!("decklink:{index}"),
            device,
        });
        Ok(cards.collect())
    }

    /// The card with this index, counted from 0.
    ///
    /// Call it from a thread that is not pinned, because the driver's threads inherit its cores.
    pub fn open(index: usize) -> Result<Card> {
        let mut all = Self::all()?;
        if all.is_empty() {
            fail!(
                "the DeckLink driver finds no card; check that one is seated, and that `lspci` \
                 lists it"
            );
        }
        if index >= all.len() {
            refuse!(
                "there is no card decklink:{index}; the last is decklink:{}, as \
                 `grainline devices` shows",
                all.len() - 1
            );
        }
        Ok(all.swap_remove(index))
    }

    /// The layout in which a card holds this sampling and depth.
    pub fn layout(format: &VideoFormat) -> Result<Layout> {
        let holds_format = |layout: &Layout| layout.check(format).is_ok();
        match LAYOUTS.into_iter().find(holds_format) {
            Some(layout) => Ok(layout),
            None => refuse!(
                "{} {}-bit is not supported by DeckLink; it takes 4:2:2 at 8 or 10 bits, and RGB \
                 at 8, 10 or 12",
                format.sampling,
                format.depth
            ),
        }
    }

    /// The range in which a card delivers this sampling and depth.
    pub(super) fn range(format: &VideoFormat) -> Range {
        if format.sampling == Sampling::Rgb && format.depth != 10 {
            Range::Full
        } else {
            Range::Narrow
        }
    }

    /// Asks the card what it can do and what it is doing.
    pub fn info(&self) -> CardInfo {
        let inputs = self.input_modes();
        let formats = |modes: &[DisplayMode]| modes.iter().map(|mode| mode.format).collect();
        let name = fetch(|name| self.device.name(name)).unwrap_or_default();
        let busy = self.state_number(state::BUSY).unwrap_or(0);

        let locked = self.state_flag(state::SIGNAL_LOCKED) == Some(true);
        let detected = match self.state_number(state::DETECTED_MODE) {
            Some(id) if locked => inputs.iter().find(|mode| i64::from(mode.id) == id),
            _ => None,
        };

        CardInfo {
            name: name.take(),
            driver_version: driver::version(),
            interfaces: Generation::in_use().name(),
            profile: self
                .attribute_number(attribute::PROFILE)
                .and_then(profile_name),
            sub_device: self
                .attribute_number(attribute::SUB_DEVICE)
                .map(|index| index as usize),
            duplex: self.duplex(),
            genlocked: self.is_genlocked(),
            input_modes: formats(&inputs),
            output_modes: formats(&self.output_modes()),
            audio_channels: self.max_channels(),
            locked,
            signal: detected.map(|mode| mode.format),
            capturing: busy & state::BUSY_CAPTURING != 0,
            playing: busy & state::BUSY_PLAYING != 0,
        }
    }

    /// The card's input, or an error if it has none.
    pub(super) fn input(&self) -> Result<Input> {
        self.part("input")
    }

    /// The card's output, or an error if it has none.
    pub(super) fn output(&self) -> Result<Output> {
        self.part("output")
    }

    /// The card's settings. They go back to what they were when the result is dropped.
    pub(super) fn configuration(&self) -> Result<Configuration> {
        self.part("settings")
    }

    fn part<I: Interface>(&self, name: &str) -> Result<I> {
        // An inactive sub-device may still have every interface, and then fails without a cause.
        if self.duplex() == Some(Duplex::Inactive) {
            refuse!(
                "{} is inactive, because its card's profile gives its connectors to another \
                 sub-device; change the connector mapping in Desktop Video Setup, or choose \
                 another from `grainline devices`",
                self.name
            );
        }
        self.device.query().ok_or_else(|| self.lacks(name))
    }

    fn lacks(&self, part: &str) -> Error {
        Error::input(format!(
            "{} has no {part}; choose another from `grainline devices`",
            self.name
        ))
    }

    /// The modes that it can capture, of which there are none if it has no input.
    pub(super) fn input_modes(&self) -> Vec<DisplayMode> {
        if let Ok(input) = self.input()
            && let Some(modes) = fetch_pointer(|modes| input.modes(modes))
        {
            DisplayMode::read_all(&modes)
        } else {
            Vec::new()
        }
    }

    fn output_modes(&self) -> Vec<DisplayMode> {
        if let Ok(output) = self.output()
            && let Some(modes) = fetch_pointer(|modes| output.modes(modes))
        {
            DisplayMode::read_all(&modes)
        } else {
            Vec::new()
        }
    }

    /// The id of the mode for a format. PsF falls back on the progressive mode.
    pub(super) fn find_mode(&self, modes: &[DisplayMode], format: &VideoFormat) -> Result<u32> {
        let best = modes
            .iter()
            .filter(|mode| mode.carries(format))
            .min_by_key(|mode| mode.format.scan != format.scan);
        match best {
            Some(mode) => Ok(mode.id),
            None => Err(self.unsupported(&format.name())),
        }
    }

    /// What to set the input to in order to capture this format, unless the card says it cannot.
    pub(super) fn input_mode(&self, format: &VideoFormat, layout: Layout) -> Result<VideoMode> {
        let input = self.input()?;
        let display = self.find_mode(&self.input_modes(), format)?;
        let pixels = pixel_format(layout).unwrap_or(0);

        let supported = fetch(|answer| {
            input.supports(
                ANY_CONNECTION,
                display,
                pixels,
                NO_CONVERSION,
                NO_FLAGS,
                &mut 0,
                answer,
            )
        });
        if supported == Some(false) {
            return Err(self.unsupported(&format.to_string()));
        }
        Ok(VideoMode { display, pixels })
    }

    /// What to set the output to in order to play this format, unless the card says it cannot.
    pub(super) fn output_mode(&self, format: &VideoFormat, layout: Layout) -> Result<VideoMode> {
        let output = self.output()?;
        let display = self.find_mode(&self.output_modes(), format)?;
        let pixels = pixel_format(layout).unwrap_or(0);

        let supported = fetch(|answer| {
            output.supports(
                ANY_CONNECTION,
                display,
                pixels,
                NO_CONVERSION,
                NO_FLAGS,
                &mut 0,
                answer,
            )
        });
        if supported == Some(false) {
            return Err(self.unsupported(&format.to_string()));
        }
        Ok(VideoMode { display, pixels })
    }

    /// The error for a mode that the card does not have.
    pub(super) fn unsupported(&self, mode: &str) -> Error {
        Error::input(format!(
            "the mode {mode} is not supported by {}; `grainline devices` lists those that are",
            self.name
        ))
    }

    /// Turns the driver's answer into ours. `doing` completes "the card cannot".
    pub(super) fn check(&self, doing: &str, status: Status) -> Result<()> {
        match status {
            Status::OK => Ok(()),
            Status::ACCESS_DENIED if self.duplex() == Some(Duplex::Half) => fail!(
                "{} is busy: it is half duplex, so it serves one input or one output at a time; \
                 stop what is using it, or choose another card",
                self.name
            ),
            Status::ACCESS_DENIED => fail!(
                "{} is busy: another program is using it; stop that, or choose another card",
                self.name
            ),
            Status(other) => fail!(
                "{} cannot {doing}: the driver answers {other:#010x}",
                self.name
            ),
        }
    }

    fn state_flag(&self, id: u32) -> Option<bool> {
        let state = self.device.query::<State>()?;
        fetch(|value| state.flag(id, value))
    }

    fn state_number(&self, id: u32) -> Option<i64> {
        let state = self.device.query::<State>()?;
        fetch(|value| state.number(id, value))
    }

    fn attribute_flag(&self, id: u32) -> Option<bool> {
        let attributes = self.device.query::<Attributes>()?;
        fetch(|value| attributes.flag(id, value))
    }

    fn attribute_number(&self, id: u32) -> Option<i64> {
        let attributes = self.device.query::<Attributes>()?;
        fetch(|value| attributes.number(id, value))
    }

    /// Whether it has the ability that an [`attribute`] names.
    pub(super) fn has(&self, ability: u32) -> bool {
        self.attribute_flag(ability) == Some(true)
    }

    fn duplex(&self) -> Option<Duplex> {
        Duplex::from_code(self.attribute_number(attribute::DUPLEX)?)
    }

    /// Whether its output is locked to a reference, or `None` if it cannot be.
    pub(super) fn is_genlocked(&self) -> Option<bool> {
        let output = self.device.query::<Output>()?;
        let flags = fetch(|flags| output.reference(flags))?;
        (flags & NO_REFERENCE_INPUT == 0).then_some(flags & REFERENCE_LOCKED != 0)
    }

    /// The fewest frames that its output needs scheduled, counting the one that it is showing.
    pub(super) fn min_preroll(&self) -> Option<usize> {
        self.attribute_number(attribute::MIN_PREROLL_FRAMES)?
            .try_into()
            .ok()
    }

    /// The most audio channels that it carries. A card that does not say has stereo.
    pub(super) fn max_channels(&self) -> usize {
        self.attribute_number(attribute::MAX_AUDIO_CHANNELS)
            .unwrap_or(2) as usize
    }

    /// The fewest channels that the card can be set to which hold `wanted`.
    pub(super) fn channels_for(&self, wanted: usize) -> Result<usize> {
        let most = self.max_channels();
        let fits = |count: &usize| (wanted..=most).contains(count);
        match CHANNEL_COUNTS.into_iter().find(fits) {
            Some(count) => Ok(count),
            None => refuse!(
                "{} carries {most} audio channels, not {wanted}; use `channels` or `select`",
                self.name
            ),
        }
    }
}
