//! Local sets, which the header metadata and the index table are made of.

use super::klv::{item, label};
use super::tags;

/// The id of a set, by which another set refers to it.
pub type InstanceUid = [u8; 16];

/// The kinds of header metadata set. Each value is the byte that tells its key from the others.
#[derive(Clone, Copy)]
pub enum SetKind {
    Sequence = 0x0f,
    SourceClip = 0x11,
    TimecodeComponent = 0x14,
    ContentStorage = 0x18,
    EssenceContainerData = 0x23,
    CdciDescriptor = 0x28,
    Preface = 0x2f,
    Identification = 0x30,
    MaterialPackage = 0x36,
    SourcePackage = 0x37,
    TimelineTrack = 0x3b,
    MultipleDescriptor = 0x44,
    WaveAudioDescriptor = 0x48,
    AncillaryDescriptor = 0x5c,
}

/// The value of a local set. Each property is a two-byte tag, a two-byte length and its value.
#[derive(Clone, Default)]
pub struct Properties {
    /// The properties so far, encoded.
    pub bytes: Vec<u8>,
}

impl Properties {
    /// Adds a property.
    pub fn with(mut self, tag: u16, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.bytes.extend(tag.to_be_bytes());
        self.bytes.extend((value.len() as u16).to_be_bytes());
        self.bytes.extend(value);
        self
    }

    /// Adds a property that is a 32-bit number.
    pub fn with_u32(self, tag: u16, value: u32) -> Self {
        self.with(tag, value.to_be_bytes())
    }

    /// Adds a property that is a position or a length, in edit units.
    pub fn with_u64(self, tag: u16, value: u64) -> Self {
        self.with(tag, value.to_be_bytes())
    }
}

/// The sets of the header metadata, as they are written one after another.
pub struct Sets {
    /// The sets so far, encoded.
    pub bytes: Vec<u8>,
    last_id: u128,
}

impl Sets {
    /// No sets yet. Ids are counted up from `seed`, so writing again gives the same ones.
    pub fn new(seed: u128) -> Self {
        Self {
            bytes: Vec::new(),
            last_id: seed,
        }
    }

    /// An id that nothing else in the file has.
    pub fn new_id(&mut self) -> InstanceUid {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id.to_be_bytes()
    }

    /// Appends a set, and returns the id that it is given.
    pub fn add(&mut self, kind: SetKind, properties: Properties) -> InstanceUid {
        let id = self.new_id();
        let mut value = Properties::default().with(tags::INSTANCE_UID, id).bytes;
        value.extend(properties.bytes);

        let key = label(0x0253_0101_0d01_0101_0101_0000 | (kind as u128) << 8);
        self.bytes.extend(item(key, &value));
        id
    }
}
