//! The driver's interfaces as of SDK 12.0 to 14.2.1, which later drivers still serve: each method
//! that we call, by its slot in the C++ virtual table.

use super::com::{Address, Com, Iid, Interface, Lent, Status, Text};
use std::ffi::c_void;

/// Defines a type for each interface, with a safe function for each `SLOT name(arguments)`.
macro_rules! interfaces {
    ($(
        $(#[$doc:meta])*
        $name:ident = $id:literal {
            $($slot:literal $method:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*
        }
    )*) => {$(
        $(#[$doc])*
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
                let method: extern "C" fn(*mut c_void, $($kind),*) -> $result;
                // SAFETY: the slot and the types are the SDK's. The simulated driver, which is
                // compiled against its headers, checks them.
                unsafe { method = self.0.method($slot) };
                method(self.0.raw(), $($argument),*)
            }
        )*}
    )*};
}

interfaces! {
    /// `IDeckLinkAPIInformation` tells of the driver itself.
    Information = 0x7BEA3C68_730D_4322_AF34_8A7152B532A4 {
        4 number(id: u32, value: &mut i64) -> Status;
    }

    /// `IDeckLinkIterator` gives each card in turn.
    Devices = 0x50FB36CD_3063_4B73_BDBB_958087F2D8BA {
        3 next(device: &mut Option<Device>) -> Status;
    }

    /// `IDeckLink` is one card, which is asked for its other interfaces.
    Device = 0xC418FBDD_0587_48ED_8FE5_640F0A14AF91 {
        4 name(name: &mut Text) -> Status;
    }

    /// `IDeckLinkProfileAttributes` says what a card can do.
    Attributes = 0x17D4BF8E_4911_473A_80A0_731CF6FF345B {
        3 flag(id: u32, value: &mut bool) -> Status;
        4 number(id: u32, value: &mut i64) -> Status;
    }

    /// `IDeckLinkStatus` says what a card is doing.
    State = 0x5F558200_4028_49BC_BEAC_DB3FA4A96E46 {
        3 flag(id: u32, value: &mut bool) -> Status;
        4 number(id: u32, value: &mut i64) -> Status;
    }

    /// `IDeckLinkDisplayModeIterator` gives each mode of an input or output in turn.
    Modes = 0x9C88499F_F601_4021_B80B_032E4EB41C35 {
        3 next(mode: &mut Option<Mode>) -> Status;
    }

    /// `IDeckLinkDisplayMode` is a raster with its rate and scan.
    Mode = 0x3EB2C1AB_0A3D_4523_A3AD_F40D7FB14E78 {
        4 id() -> u32;
        5 width() -> i64;
        6 height() -> i64;
        7 rate(duration: &mut i64, scale: &mut i64) -> Status;
        8 dominance() -> u32;
    }

    /// `IDeckLinkInput` captures.
    Input = 0xC21CDB6E_F414_46E4_A636_80A566E0ED37 {
        3 supports(
            connection: u32, mode: u32, pixels: u32, conversion: u32, flags: u32,
            actual: &mut u32, supported: &mut bool
        ) -> Status;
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

    /// `IDeckLinkOutput` plays.
    Output = 0xBE2D9020_461E_442F_84B7_E949CB953B9D {
        3 supports(
            connection: u32, mode: u32, pixels: u32, conversion: u32, flags: u32,
            actual: &mut u32, supported: &mut bool
        ) -> Status;
        5 modes(modes: &mut Option<Modes>) -> Status;
        7 enable_video(mode: u32, flags: u32) -> Status;
        8 disable_video() -> Status;
        13 schedule_frame(frame: Lent, time: i64, duration: i64, scale: i64) -> Status;
        14 set_callback(callback: Lent) -> Status;
        16 enable_audio(rate: u32, bits: u32, channels: u32, stream: u32) -> Status;
        17 disable_audio() -> Status;
        19 begin_audio_preroll() -> Status;
        20 end_audio_preroll() -> Status;
        21 schedule_audio(
            samples: *const i32, length: u32, time: i64, scale: i64, written: &mut u32
        ) -> Status;
        25 start(time: i64, scale: i64, speed: f64) -> Status;
        26 stop(time: i64, actual: &mut i64, scale: i64) -> Status;
        28 stream_time(scale: i64, time: &mut i64, speed: &mut f64) -> Status;
    }

    /// `IDeckLinkVideoInputFrame` is a captured picture. Slots 11 and 12 are its base class's
    /// destructors.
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

    /// `IDeckLinkAudioInputPacket` is the audio that was captured with one picture.
    AudioPacket = 0xE43D5870_2894_11DE_8C30_0800200C9A66 {
        3 length() -> i64;
        4 bytes(bytes: &mut Address) -> Status;
    }

    /// `IDeckLinkTimecode` is one of a frame's timecodes.
    CardTimecode = 0xBC6CFBD3_8317_4325_AC1C_1216391E9340 {
        4 parts(hours: &mut u8, minutes: &mut u8, seconds: &mut u8, frames: &mut u8) -> Status;
        6 flags() -> u32;
        7 user_bits(bits: &mut u32) -> Status;
    }

    /// `IDeckLinkVideoFrameAncillaryPackets` holds a frame's ancillary packets.
    Packets = 0x6C186C0F_459E_41D8_AEE2_4812D81AEE68 {
        3 iterator(iterator: &mut Option<PacketIterator>) -> Status;
        5 attach(packet: Lent) -> Status;
    }

    /// `IDeckLinkAncillaryPacketIterator` gives each of those packets in turn.
    PacketIterator = 0x3FC8994B_88FB_4C17_968F_9AAB69D964A7 {
        3 next(packet: &mut Option<CardPacket>) -> Status;
    }

    /// `IDeckLinkAncillaryPacket` is one ancillary packet, without parity or checksum.
    CardPacket = 0xCC5BBF7E_029C_4D3B_9158_6000EF5E3670 {
        3 bytes(format: u32, bytes: &mut Address, size: &mut u32) -> Status;
        4 did() -> u8;
        5 sdid() -> u8;
        6 line() -> u32;
        7 stream() -> u8;
    }
}

// The interfaces that only we implement.

/// `IDeckLinkMemoryAllocator` gives an input the buffers to capture into.
pub const ALLOCATOR: Iid = Iid::new(0xB36EB6E7_9D29_4AA8_92EF_843B87A289E8);
/// `IDeckLinkInputCallback` is told of captured frames and changes of format.
pub const INPUT_CALLBACK: Iid = Iid::new(0xC6FCE4C9_C4E4_4047_82FB_5D238232A902);
/// `IDeckLinkVideoOutputCallback` is told what became of each scheduled frame.
pub const OUTPUT_CALLBACK: Iid = Iid::new(0x20AA5225_1958_47CB_820B_80A8D521A6EE);
/// `IDeckLinkVideoFrame` is a frame that can be scheduled.
pub const VIDEO_FRAME: Iid = Iid::new(0x3F716FE0_F023_4111_BE5D_EF4414C05B17);

/// The driver's library, which is looked for where the system keeps libraries.
pub const LIBRARY: &str = "libDeckLinkAPI.so";
/// The function that makes [`Devices`].
pub const DEVICE_FACTORY: &str = "CreateDeckLinkIteratorInstance_0004";
/// The function that makes [`Information`].
pub const INFORMATION_FACTORY: &str = "CreateDeckLinkAPIInformationInstance_0001";
/// The function that makes [`Packets`], by its name up to SDK 15.2 and by its name after that.
pub const PACKET_FACTORIES: [&str; 2] = [
    "CreateVideoFrameAncillaryPacketsInstance_0001",
    "CreateVideoFrameAncillaryPacketsInstance_0002",
];
