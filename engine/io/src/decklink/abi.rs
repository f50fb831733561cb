//! The driver's interfaces: each method that we call, by its slot in the C++ virtual table.
//!
//! An id or a slot is given as it is in SDK 12.0, and then in brackets as later generations have
//! changed it. This file alone knows those numbers.

use super::com::{Address, Com, Iid, Interface, Lent, Status, Text};
use super::generation::Generation::{V14_3, V15_3, V16};
use super::generation::current;
use std::ffi::c_void;

/// The slot of a method in a generation that lacks it.
const NONE: usize = usize::MAX;

/// Defines a type for each interface, with a safe function for each `SLOT name(arguments)`.
macro_rules! interfaces {
    ($(
        $(#[$doc:meta])*
        $name:ident = $id:literal $([$($id_since:ident: $later_id:literal),*])? {
            $(
                $slot:tt $([$($since:ident: $later_slot:tt),*])?
                $method:ident($($argument:ident: $kind:ty),*) -> $result:ty;
            )*
        }
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone)]
        #[repr(transparent)]
        pub struct $name(Com);

        impl Interface for $name {
            fn id() -> Iid {
                Iid::new(current($id, &[$($(($id_since, $later_id)),*)?]))
            }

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
                let slot = current($slot, &[$($(($since, $later_slot)),*)?]);
                assert!(slot != NONE, "the driver's generation lacks this method");

                let method: extern "C" fn(*mut c_void, $($kind),*) -> $result;
                // SAFETY: the slot and the types are the SDK's. The simulated driver checks them
                // in every generation.
                unsafe { method = self.0.method(slot) };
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
    Attributes = 0x17D4BF8E_4911_473A_80A0_731CF6FF345B
        [V16: 0xF47551D7_AD22_47AF_BCFD_6BE88AA879D9]
    {
        3 flag(id: u32, value: &mut bool) -> Status;
        4 number(id: u32, value: &mut i64) -> Status;
    }

    /// `IDeckLinkStatus` says what a card is doing.
    State = 0x5F558200_4028_49BC_BEAC_DB3FA4A96E46
        [V16: 0x2A04A635_ED42_41EF_9342_0E11F8CF6B5E]
    {
        3 flag(id: u32, value: &mut bool) -> Status;
        4 number(id: u32, value: &mut i64) -> Status;
    }

    /// `IDeckLinkConfiguration` changes a card's settings, until it is released.
    Configuration = 0x912F634B_2D4E_40A4_8AAB_8D80B73F1289
        [V16: 0x5A68FFD4_1C12_4EDE_A6D2_45451D385FC1]
    {
        3 set_flag(id: u32, value: bool) -> Status;
        4 flag(id: u32, value: &mut bool) -> Status;
        5 set_number(id: u32, value: i64) -> Status;
        6 number(id: u32, value: &mut i64) -> Status;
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
    Input = 0xC21CDB6E_F414_46E4_A636_80A566E0ED37
        [V14_3: 0x4095DB82_E294_4B8C_AAA8_3B9E80C49336, V16: 0x6A515F8A_FBCE_4853_B0F7_2A09DB1ECA0B]
    {
        3 supports(
            connection: u32, mode: u32, pixels: u32, conversion: u32, flags: u32,
            actual: &mut u32, supported: &mut bool
        ) -> Status;
        5 modes(modes: &mut Option<Modes>) -> Status;
        7 enable_video(mode: u32, pixels: u32, flags: u32) -> Status;
        NONE [V14_3: 8] enable_video_into(
            mode: u32, pixels: u32, flags: u32, provider: Lent
        ) -> Status;
        8 [V14_3: 9] disable_video() -> Status;
        10 [V14_3: NONE] set_allocator(allocator: Lent) -> Status;
        11 enable_audio(rate: u32, bits: u32, channels: u32) -> Status;
        12 disable_audio() -> Status;
        14 start() -> Status;
        15 stop() -> Status;
        17 flush() -> Status;
        18 set_callback(callback: Lent) -> Status;
        19 clock(scale: i64, time: &mut i64, in_frame: &mut i64, per_frame: &mut i64) -> Status;
    }

    /// `IDeckLinkOutput` plays.
    Output = 0xBE2D9020_461E_442F_84B7_E949CB953B9D
        [V14_3: 0x1A8077F1_9FE2_4533_8147_2294305E253F, V16: 0x5F227C95_39D7_46C7_8B7D_9C81795FBBE4]
    {
        3 supports(
            connection: u32, mode: u32, pixels: u32, conversion: u32, flags: u32,
            actual: &mut u32, supported: &mut bool
        ) -> Status;
        5 modes(modes: &mut Option<Modes>) -> Status;
        7 enable_video(mode: u32, flags: u32) -> Status;
        8 disable_video() -> Status;
        13 [V14_3: 14] schedule_frame(frame: Lent, time: i64, duration: i64, scale: i64) -> Status;
        14 [V14_3: 15] set_callback(callback: Lent) -> Status;
        16 [V14_3: 17] enable_audio(rate: u32, bits: u32, channels: u32, stream: u32) -> Status;
        17 [V14_3: 18] disable_audio() -> Status;
        19 [V14_3: 20] begin_audio_preroll() -> Status;
        20 [V14_3: 21] end_audio_preroll() -> Status;
        21 [V14_3: 22] schedule_audio(
            samples: *const i32, length: u32, time: i64, scale: i64, written: &mut u32
        ) -> Status;
        25 [V14_3: 26] start(time: i64, scale: i64, speed: f64) -> Status;
        26 [V14_3: 27] stop(time: i64, actual: &mut i64, scale: i64) -> Status;
        28 [V14_3: 29] stream_time(scale: i64, time: &mut i64, speed: &mut f64) -> Status;
        29 [V14_3: 30] reference(flags: &mut u32) -> Status;
    }

    /// `IDeckLinkVideoInputFrame` is a captured picture. The two slots before its stream time are
    /// its base class's destructors.
    InputFrame = 0x05CFE374_537C_4094_9A57_680525118F44
        [V14_3: 0xC9ADD3D2_BE52_488D_AB2D_7FDEF7AF0C95]
    {
        4 height() -> i64;
        5 row_bytes() -> i64;
        6 pixels() -> u32;
        7 flags() -> u32;
        8 [V14_3: NONE] bytes(bytes: &mut Address) -> Status;
        9 [V14_3: 8] timecode(format: u32, timecode: &mut Option<CardTimecode>) -> Status;
        13 [V14_3: 12] stream_time(time: &mut i64, duration: &mut i64, scale: i64) -> Status;
        14 [V14_3: 13] hardware_time(scale: i64, time: &mut i64, duration: &mut i64) -> Status;
    }

    /// `IDeckLinkVideoBuffer` holds a frame's bytes from 14.3 on.
    CardBuffer = 0xCCB4B64A_5C86_4E02_B778_885D352709FE
        [V16: 0x81F03D70_DE13_4B17_873A_C8AC9689C682]
    {
        3 bytes(bytes: &mut Address) -> Status;
        4 [V16: 5] start_access(flags: u32) -> Status;
        5 [V16: 6] end_access(flags: u32) -> Status;
    }

    /// `IDeckLinkVideoFrameMetadataExtensions` gives a frame's colorimetry.
    Metadata = 0xE232A5B7_4DB4_44C9_9152_F47C12E5F051 {
        3 number(id: u32, value: &mut i64) -> Status;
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
    Packets = 0x6C186C0F_459E_41D8_AEE2_4812D81AEE68
        [V15_3: 0x8A72D630_8070_4D05_8A93_E60C40EE088A]
    {
        3 iterator(iterator: &mut Option<PacketIterator>) -> Status;
        5 attach(packet: Lent) -> Status;
    }

    /// `IDeckLinkAncillaryPacketIterator` gives each of those packets in turn.
    PacketIterator = 0x3FC8994B_88FB_4C17_968F_9AAB69D964A7
        [V15_3: 0x10F1AA88_54BE_42F7_B9F8_EC2F5F099551]
    {
        3 next(packet: &mut Option<CardPacket>) -> Status;
    }

    /// `IDeckLinkAncillaryPacket` is one ancillary packet, without parity or checksum.
    CardPacket = 0xCC5BBF7E_029C_4D3B_9158_6000EF5E3670
        [V15_3: 0xF5C0D498_5CD3_4C77_9773_8EFA20BB334B]
    {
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

/// `IDeckLinkVideoBufferAllocatorProvider` takes the place of [`ALLOCATOR`] from 14.3 on.
pub fn provider() -> Iid {
    let later = [(V16, 0x6DF6F20A_D8DF_45D2_8914_383CE7E6243F)];
    Iid::new(current(0x08B80403_BFF2_49D0_B448_8C908B9E9FC9, &later))
}

/// `IDeckLinkVideoBufferAllocator` is what a [`provider`] gives, and makes each [`CardBuffer`].
pub fn buffer_allocator() -> Iid {
    let later = [(V16, 0xF35DFA8D_9078_4622_95BB_56894054EB0F)];
    Iid::new(current(0x3481A4DF_2B11_4E55_AC61_836B87985E9A, &later))
}

/// `IDeckLinkInputCallback` is told of captured frames and changes of format.
pub fn input_callback() -> Iid {
    let later = [(V14_3, 0x3A94F075_C37D_4BA8_BCC0_1D778C8F881B)];
    Iid::new(current(0xC6FCE4C9_C4E4_4047_82FB_5D238232A902, &later))
}

/// `IDeckLinkVideoOutputCallback` is told what became of each scheduled frame.
pub fn output_callback() -> Iid {
    let later = [(V14_3, 0x5BE6DF26_02CE_433E_99D9_9A87C3AC171F)];
    Iid::new(current(0x20AA5225_1958_47CB_820B_80A8D521A6EE, &later))
}

/// `IDeckLinkVideoFrame` is a frame that can be scheduled.
pub fn video_frame() -> Iid {
    let later = [(V14_3, 0x6502091C_615F_4F51_BAF6_45C4256DD5B0)];
    Iid::new(current(0x3F716FE0_F023_4111_BE5D_EF4414C05B17, &later))
}

/// The driver's library, which is looked for where the system keeps libraries.
pub const LIBRARY: &str = "libDeckLinkAPI.so";
/// The function that makes [`Devices`].
pub const DEVICE_FACTORY: &str = "CreateDeckLinkIteratorInstance_0004";
/// The function that makes [`Information`].
pub const INFORMATION_FACTORY: &str = "CreateDeckLinkAPIInformationInstance_0001";

/// The function that makes [`Packets`]. Each name gives its own generation of them.
pub fn packet_factory() -> &'static str {
    let later = [(V15_3, "CreateVideoFrameAncillaryPacketsInstance_0002")];
    current("CreateVideoFrameAncillaryPacketsInstance_0001", &later)
}
