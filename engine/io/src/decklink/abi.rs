//! The driver's interfaces as of SDK 12.0 to 14.2.1, which later drivers still serve: each method that we call, by
//! its place in the C++ virtual table.

use std::ffi::{CStr, c_char, c_void};
use std::ptr::NonNull;

/// Passed by value, in the order in which it is printed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Iid([u8; 16]);

impl Iid {
    pub const UNKNOWN: Iid = Iid::new(0x00000000_0000_0000_C000_000000000046);

    pub const fn new(id: u128) -> Self {
        Self(id.to_be_bytes())
    }
}

/// An `HRESULT`. The values are not those of Windows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Status(pub u32);

impl Status {
    pub const OK: Status = Status(0);
    pub const FALSE: Status = Status(1);
    pub const NOT_IMPLEMENTED: Status = Status(0x8000_0001);
    pub const OUT_OF_MEMORY: Status = Status(0x8000_0002);
    pub const NO_INTERFACE: Status = Status(0x8000_0004);
    pub const ACCESS_DENIED: Status = Status(0x8000_0009);

    pub fn is_ok(self) -> bool {
        self == Self::OK
    }
}

pub const fn code(letters: &[u8; 4]) -> u32 {
    u32::from_be_bytes(*letters)
}

/// One counted reference to an object, the driver's or ours.
#[repr(transparent)]
pub struct Com(pub NonNull<*const *const c_void>);

// SAFETY: the SDK's objects may be called from any thread, and ours are `Send` and `Sync`.
unsafe impl Send for Com {}
// SAFETY: as above.
unsafe impl Sync for Com {}

pub trait Interface: Sized {
    const ID: Iid;

    fn com(&self) -> &Com;

    /// # Safety
    /// The object has this interface's table.
    unsafe fn from_com(com: Com) -> Self;

    fn query<I: Interface>(&self) -> Option<I> {
        // SAFETY: every table starts with QueryInterface, which answers with the interface that is asked for.
        unsafe {
            let method: extern "C" fn(*mut c_void, Iid, &mut Option<Com>) -> Status =
                self.com().method(0);
            fetch(|found| method(self.com().raw(), I::ID, found))
                .flatten()
                .map(|com| I::from_com(com))
        }
    }
}

impl Com {
    pub fn raw(&self) -> *mut c_void {
        self.0.as_ptr().cast()
    }

    /// # Safety
    /// `F` is the type of the function in that slot.
    pub unsafe fn method<F: Copy>(&self, slot: usize) -> F {
        // SAFETY: an object starts with a pointer to its table.
        unsafe { self.0.read().add(slot).cast::<F>().read() }
    }

    /// # Safety
    /// Slot 1 adds a reference and slot 2 takes one away, which the caller must hold.
    unsafe fn count(&self, slot: usize) {
        // SAFETY: both have this type.
        let method: extern "C" fn(*mut c_void) -> u64 = unsafe { self.method(slot) };
        method(self.raw());
    }
}

impl Clone for Com {
    fn clone(&self) -> Self {
        // SAFETY: the clone owns the added reference.
        unsafe { self.count(1) };
        Self(self.0)
    }
}

impl Drop for Com {
    fn drop(&mut self) {
        // SAFETY: we own one reference.
        unsafe { self.count(2) };
    }
}

/// What a method leaves in its last argument, if it succeeds.
pub fn fetch<T: Default>(call: impl FnOnce(&mut T) -> Status) -> Option<T> {
    let mut value = T::default();
    call(&mut value).is_ok().then_some(value)
}

/// A string that the driver made with `malloc`.
#[derive(Default)]
#[repr(transparent)]
pub struct Text(Option<NonNull<c_char>>);

impl Text {
    pub fn take(self) -> String {
        // SAFETY: the driver gave us a terminated string to free.
        self.0.map_or_else(String::new, |text| unsafe {
            let owned = CStr::from_ptr(text.as_ptr()).to_string_lossy().into_owned();
            libc::free(text.as_ptr().cast());
            owned
        })
    }
}

/// One of our objects, lent for a call. The driver adds a reference if it keeps it.
#[repr(transparent)]
pub struct Lent<'a>(*mut c_void, std::marker::PhantomData<&'a Com>);

impl<'a> Lent<'a> {
    pub const NONE: Self = Self(std::ptr::null_mut(), std::marker::PhantomData);

    pub fn new(object: &'a Com) -> Self {
        Self(object.raw(), std::marker::PhantomData)
    }
}

macro_rules! interfaces {
    ($($name:ident = $id:literal { $($slot:literal $method:ident($($argument:ident: $kind:ty),*) -> $result:ty;)* })*) => {$(
        #[derive(Clone)]
        #[repr(transparent)]
        pub struct $name(Com);

        impl Interface for $name {
            const ID: Iid = Iid::new($id);

            fn com(&self) -> &Com {
                &self.0
            }

            unsafe fn from_com(com: Com) -> Self {
                Self(com)
            }
        }

        impl $name {$(
            #[allow(clippy::too_many_arguments)]
            pub fn $method(&self, $($argument: $kind),*) -> $result {
                // SAFETY: the slot and the types are the SDK's. The simulated driver, which is compiled against its
                // headers, checks them.
                let method: extern "C" fn(*mut c_void, $($kind),*) -> $result = unsafe { self.0.method($slot) };
                method(self.0.raw(), $($argument),*)
            }
        )*}
    )*};
}

pub type Address = Option<NonNull<u8>>;

interfaces! {
    Devices = 0x50FB36CD_3063_4B73_BDBB_958087F2D8BA {
        3 next(device: &mut Option<Device>) -> Status;
    }
    Device = 0xC418FBDD_0587_48ED_8FE5_640F0A14AF91 {
        4 name(name: &mut Text) -> Status;
    }
    Attributes = 0x17D4BF8E_4911_473A_80A0_731CF6FF345B {
        3 flag(id: u32, value: &mut bool) -> Status;
        4 number(id: u32, value: &mut i64) -> Status;
    }
    State = 0x5F558200_4028_49BC_BEAC_DB3FA4A96E46 {
        3 flag(id: u32, value: &mut bool) -> Status;
        4 number(id: u32, value: &mut i64) -> Status;
    }
    Modes = 0x9C88499F_F601_4021_B80B_032E4EB41C35 {
        3 next(mode: &mut Option<Mode>) -> Status;
    }
    Mode = 0x3EB2C1AB_0A3D_4523_A3AD_F40D7FB14E78 {
        4 id() -> u32;
        5 width() -> i64;
        6 height() -> i64;
        7 rate(duration: &mut i64, scale: &mut i64) -> Status;
        8 dominance() -> u32;
    }
    Input = 0xC21CDB6E_F414_46E4_A636_80A566E0ED37 {
        3 supports(connection: u32, mode: u32, pixels: u32, conversion: u32, flags: u32, actual: &mut u32, supported: &mut bool) -> Status;
        5 modes(modes: &mut Option<Modes>) -> Status;
        7 enable_video(mode: u32, pixels: u32, flags: u32) -> Status;
        8 disable_video() -> Status;
        10 set_allocator(allocator: Lent) -> Status;
        11 enable_audio(rate: u32, bits: u32, channels: u32) -> Status;
        12 disable_audio() -> Status;
        14 start() -> Status;
        15 stop() -> Status;
        17 flush() -> Status;
        18 set_callback(callback: Lent) -> Status;
        19 clock(scale: i64, time: &mut i64, in_frame: &mut i64, per_frame: &mut i64) -> Status;
    }
    Output = 0xBE2D9020_461E_442F_84B7_E949CB953B9D {
        3 supports(connection: u32, mode: u32, pixels: u32, conversion: u32, flags: u32, actual: &mut u32, supported: &mut bool) -> Status;
        5 modes(modes: &mut Option<Modes>) -> Status;
        7 enable_video(mode: u32, flags: u32) -> Status;
        8 disable_video() -> Status;
        13 schedule_frame(frame: Lent, time: i64, duration: i64, scale: i64) -> Status;
        14 set_callback(callback: Lent) -> Status;
        16 enable_audio(rate: u32, bits: u32, channels: u32, stream: u32) -> Status;
        17 disable_audio() -> Status;
        19 begin_audio_preroll() -> Status;
        20 end_audio_preroll() -> Status;
        21 schedule_audio(samples: *const i32, length: u32, time: i64, scale: i64, written: &mut u32) -> Status;
        25 start(time: i64, scale: i64, speed: f64) -> Status;
        26 stop(time: i64, actual: &mut i64, scale: i64) -> Status;
        28 stream_time(scale: i64, time: &mut i64, speed: &mut f64) -> Status;
    }
    // Slots 11 and 12 are its base class's destructors.
    InputFrame = 0x05CFE374_537C_4094_9A57_680525118F44 {
        4 height() -> i64;
        5 row_bytes() -> i64;
        6 pixels() -> u32;
        7 flags() -> u32;
        8 bytes(bytes: &mut Address) -> Status;
        9 timecode(format: u32, timecode: &mut Option<CardTimecode>) -> Status;
        13 stream_time(time: &mut i64, duration: &mut i64, scale: i64) -> Status;
        14 hardware_time(scale: i64, time: &mut i64, duration: &mut i64) -> Status;
    }
    AudioPacket = 0xE43D5870_2894_11DE_8C30_0800200C9A66 {
        3 length() -> i64;
        4 bytes(bytes: &mut Address) -> Status;
    }
    CardTimecode = 0xBC6CFBD3_8317_4325_AC1C_1216391E9340 {
        4 parts(hours: &mut u8, minutes: &mut u8, seconds: &mut u8, frames: &mut u8) -> Status;
        6 flags() -> u32;
        7 user_bits(bits: &mut u32) -> Status;
    }
    Packets = 0x6C186C0F_459E_41D8_AEE2_4812D81AEE68 {
        3 iterator(iterator: &mut Option<PacketIterator>) -> Status;
        5 attach(packet: Lent) -> Status;
    }
    PacketIterator = 0x3FC8994B_88FB_4C17_968F_9AAB69D964A7 {
        3 next(packet: &mut Option<CardPacket>) -> Status;
    }
    CardPacket = 0xCC5BBF7E_029C_4D3B_9158_6000EF5E3670 {
        3 bytes(format: u32, bytes: &mut Address, size: &mut u32) -> Status;
        4 did() -> u8;
        5 sdid() -> u8;
        6 line() -> u32;
        7 stream() -> u8;
    }
}

/// The interfaces that only we implement.
pub const ALLOCATOR: Iid = Iid::new(0xB36EB6E7_9D29_4AA8_92EF_843B87A289E8);
pub const INPUT_CALLBACK: Iid = Iid::new(0xC6FCE4C9_C4E4_4047_82FB_5D238232A902);
pub const OUTPUT_CALLBACK: Iid = Iid::new(0x20AA5225_1958_47CB_820B_80A8D521A6EE);
pub const VIDEO_FRAME: Iid = Iid::new(0x3F716FE0_F023_4111_BE5D_EF4414C05B17);

pub const LIBRARY: &str = "libDeckLinkAPI.so";
pub const DEVICE_FACTORY: &str = "CreateDeckLinkIteratorInstance_0004";
/// Up to SDK 15.2, and after it.
pub const PACKET_FACTORIES: [&str; 2] = [
    "CreateVideoFrameAncillaryPacketsInstance_0001",
    "CreateVideoFrameAncillaryPacketsInstance_0002",
];
