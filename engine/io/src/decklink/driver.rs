//! Loading the driver, and the objects that it makes out of nothing.

use super::abi::{
    DEVICE_FACTORY, Device, Devices, INFORMATION_FACTORY, Information, LIBRARY, Packets,
    packet_factory,
};
use super::com::{Interface, fetch, fetch_pointer};
use super::constants::DRIVER_VERSION;
use super::generation::Generation;
use grainline_proto::{Result, fail};
use libloading::Library;
use std::error::Error as _;
use std::sync::OnceLock;

const REMEDY: &str = "install Blackmagic Desktop Video 12 or later";

/// The driver's library. It is loaded once, and stays loaded because it has threads.
fn library() -> Result<&'static Library> {
    static DRIVER: OnceLock<Result<Library, String>> = OnceLock::new();

    let driver = DRIVER.get_or_init(|| {
        // SAFETY: the library is the card's driver, which the user installed to be loaded.
        let loaded = unsafe { Library::new(LIBRARY) };
        let library = loaded.map_err(|error| match error.source() {
            Some(cause) => cause.to_string(),
            None => error.to_string(),
        })?;

        // The generation decides the ids and slots of all other calls.
        let [major, minor, _] = version_of(&library).unwrap_or_default();
        Generation::choose(major, minor);
        Ok(library)
    });
    match driver {
        Ok(library) => Ok(library),
        Err(cause) => fail!("the DeckLink driver is not installed ({cause}); {REMEDY}"),
    }
}

/// Calls one of the driver's functions that make an object.
fn create<I: Interface>(library: &Library, factory: &str) -> Result<Option<I>> {
    // SAFETY: each factory takes nothing, and returns the interface that it is named for, or null.
    let symbol = unsafe { library.get::<extern "C" fn() -> Option<I>>(factory.as_bytes()) };
    match symbol {
        Ok(make) => Ok(make()),
        Err(_) => fail!("the DeckLink driver is too old: it lacks {factory}; {REMEDY}"),
    }
}

/// The driver's major, minor and patch version, if it tells them.
fn version_of(library: &Library) -> Option<[u8; 3]> {
    let information = create::<Information>(library, INFORMATION_FACTORY).ok()??;
    let number = fetch(|number| information.number(DRIVER_VERSION, number))?;
    let [major, minor, patch, _] = (number as u32).to_be_bytes();
    Some([major, minor, patch])
}

/// The version of Desktop Video, such as `14.2.1`, if the driver tells it.
pub fn version() -> Option<String> {
    let [major, minor, patch] = version_of(library().ok()?)?;
    Some(format!("{major}.{minor}.{patch}"))
}

/// Every card, in the driver's order.
pub fn devices() -> Result<Vec<Device>> {
    let Some(devices) = create::<Devices>(library()?, DEVICE_FACTORY)? else {
        fail!(
            "the DeckLink driver is installed but not running; load its kernel module with \
             `modprobe blackmagic-io`"
        );
    };
    Ok(std::iter::from_fn(|| fetch_pointer(|device| devices.next(device))).collect())
}

/// An empty set of ancillary packets for a frame, or `None` if the driver cannot play any.
pub fn new_packets() -> Option<Packets> {
    create(library().ok()?, packet_factory()).ok()?
}
