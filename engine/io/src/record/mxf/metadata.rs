//! The header metadata: a tree of sets, each of which refers to its children by their ids.
//!
//! ```text
//! Preface
//! ├ Identification             the program that wrote the file
//! └ Content Storage
//!   ├ Material Package         what is played
//!   │ └ Track ─ Sequence ─ Timecode Component, or a Source Clip of the file package's track
//!   ├ Source Package           the file package: what is stored
//!   │ ├ Track ─ Sequence ─ Timecode Component, or a Source Clip of nothing
//!   │ └ Descriptor             the formats
//!   └ Essence Container Data   ties the file package to the body and the index table
//! ```
//!
//! Children are written first, so that their ids are known to their parents.

use super::descriptor::add_descriptor;
use super::klv::{Label, batch, label, utf16};
use super::labels::{
    ANCILLARY_TRACK_ID, ANCILLARY_TRACK_NUMBER, BODY_SID, INDEX_SID, OP1A, PICTURE_TRACK_ID,
    PICTURE_TRACK_NUMBER, SOUND_TRACK_ID, SOUND_TRACK_NUMBER, TIMECODE_TRACK_ID, edit_rate,
    essence_containers,
};
use super::partition::{MAJOR_VERSION, MINOR_VERSION};
use super::sets::{InstanceUid, Properties, SetKind, Sets};
use super::tags;
use grainline_proto::media::{Signal, Timecode};

const PRODUCT_NAME: &str = "Grainline";
const PRODUCT_UID: u128 = 0x6d1f_0c52_93b7_4a0e_9c41_5be2_77a3_d810;

/// The id of a package: a basic UMID (ST 330).
type Umid = [u8; 32];

/// The first half of a UMID: its label, its length and an instance number of zero.
const UMID_START: u128 = 0x060a_2b34_0101_0105_0101_0f20_1300_0000;

/// The tracks that each package has.
#[derive(Clone, Copy)]
enum TrackKind {
    Timecode,
    Picture,
    Sound,
    Ancillary,
}

impl TrackKind {
    fn id(self) -> u32 {
        match self {
            Self::Timecode => TIMECODE_TRACK_ID,
            Self::Picture => PICTURE_TRACK_ID,
            Self::Sound => SOUND_TRACK_ID,
            Self::Ancillary => ANCILLARY_TRACK_ID,
        }
    }

    /// Its track number in the file package. A track with no essence elements has zero.
    fn number(self) -> u32 {
        match self {
            Self::Timecode => 0,
            Self::Picture => PICTURE_TRACK_NUMBER,
            Self::Sound => SOUND_TRACK_NUMBER,
            Self::Ancillary => ANCILLARY_TRACK_NUMBER,
        }
    }

    fn data_definition(self) -> Label {
        match self {
            Self::Timecode => label(0x0401_0101_0103_0201_0100_0000),
            Self::Picture => label(0x0401_0101_0103_0202_0100_0000),
            Self::Sound => label(0x0401_0101_0103_0202_0200_0000),
            Self::Ancillary => label(0x0401_0101_0103_0202_0300_0000),
        }
    }
}

/// Which package a track is in.
#[derive(Clone, Copy)]
enum Package {
    /// Each track plays the track with the same id in the file package.
    Material { file_package: Umid },
    /// Each track is stored in this file.
    File,
}

/// What the header metadata says.
pub struct Metadata<'a> {
    /// What the file holds.
    pub signal: &'a Signal,
    /// The first frame's timecode.
    pub timecode: Timecode,
    /// The length of every track, in frames.
    pub duration: u64,
    /// When the file was created, as an MXF timestamp.
    pub created: [u8; 8],
}

impl Metadata<'_> {
    /// The primer pack and every set, with ids that are counted up from `seed`.
    pub fn encode(&self, seed: u128) -> Vec<u8> {
        let mut sets = Sets::new(seed);
        let material_package = umid(sets.new_id());
        let file_package = umid(sets.new_id());
        let generation = sets.new_id();

        let storage = self.add_content_storage(&mut sets, material_package, file_package);
        let identification = self.add_identification(&mut sets, generation);

        // The preface is made last, and must be the first set in the file.
        let children = std::mem::take(&mut sets.bytes);
        let preface = Properties::default()
            .with(tags::LAST_MODIFIED_DATE, self.created)
            .with(tags::VERSION, [MAJOR_VERSION, MINOR_VERSION])
            .with(tags::IDENTIFICATIONS, batch(&[identification]))
            .with(tags::CONTENT_STORAGE, storage)
            .with(tags::OPERATIONAL_PATTERN, OP1A)
            .with(tags::ESSENCE_CONTAINERS, essence_containers(self.signal))
            .with(tags::DM_SCHEMES, batch::<16>(&[]));
        sets.add(SetKind::Preface, preface);

        [tags::primer_pack(), sets.bytes, children].concat()
    }

    fn add_identification(&self, sets: &mut Sets, generation: InstanceUid) -> InstanceUid {
        let identification = Properties::default()
            .with(tags::THIS_GENERATION_UID, generation)
            .with(tags::COMPANY_NAME, utf16(PRODUCT_NAME))
            .with(tags::PRODUCT_NAME, utf16(PRODUCT_NAME))
            .with(tags::VERSION_STRING, utf16(env!("CARGO_PKG_VERSION")))
            .with(tags::PRODUCT_UID, PRODUCT_UID.to_be_bytes())
            .with(tags::MODIFICATION_DATE, self.created);
        sets.add(SetKind::Identification, identification)
    }

    fn add_content_storage(
        &self,
        sets: &mut Sets,
        material_package: Umid,
        file_package: Umid,
    ) -> InstanceUid {
        let descriptor = add_descriptor(sets, self.signal);
        let material_tracks = self.add_tracks(sets, Package::Material { file_package });
        let file_tracks = self.add_tracks(sets, Package::File);

        let material = self.package(material_package, &material_tracks);
        let file = self
            .package(file_package, &file_tracks)
            .with(tags::DESCRIPTOR, descriptor);
        let packages = [
            sets.add(SetKind::MaterialPackage, material),
            sets.add(SetKind::SourcePackage, file),
        ];

        let container_data = Properties::default()
            .with(tags::LINKED_PACKAGE_UID, file_package)
            .with_u32(tags::INDEX_SID, INDEX_SID)
            .with_u32(tags::BODY_SID, BODY_SID);
        let container_data = sets.add(SetKind::EssenceContainerData, container_data);

        let storage = Properties::default()
            .with(tags::PACKAGES, batch(&packages))
            .with(tags::ESSENCE_CONTAINER_DATA, batch(&[container_data]));
        sets.add(SetKind::ContentStorage, storage)
    }

    /// The properties that both packages have.
    fn package(&self, id: Umid, tracks: &[InstanceUid]) -> Properties {
        Properties::default()
            .with(tags::PACKAGE_UID, id)
            .with(tags::PACKAGE_CREATION_DATE, self.created)
            .with(tags::PACKAGE_MODIFIED_DATE, self.created)
            .with(tags::TRACKS, batch(tracks))
    }

    fn add_tracks(&self, sets: &mut Sets, package: Package) -> Vec<InstanceUid> {
        let mut tracks = vec![
            self.add_track(sets, package, TrackKind::Timecode),
            self.add_track(sets, package, TrackKind::Picture),
        ];
        if self.signal.audio.is_some() {
            tracks.push(self.add_track(sets, package, TrackKind::Sound));
        }
        if self.signal.ancillary {
            tracks.push(self.add_track(sets, package, TrackKind::Ancillary));
        }
        tracks
    }

    /// Adds a track whose sequence is one component, which lasts for the whole file.
    fn add_track(&self, sets: &mut Sets, package: Package, kind: TrackKind) -> InstanceUid {
        let component = match kind {
            TrackKind::Timecode => self.add_timecode_component(sets),
            TrackKind::Picture | TrackKind::Sound | TrackKind::Ancillary => {
                self.add_source_clip(sets, package, kind)
            }
        };
        let sequence = self
            .structural_component(kind)
            .with(tags::STRUCTURAL_COMPONENTS, batch(&[component]));
        let sequence = sets.add(SetKind::Sequence, sequence);

        let number = match package {
            Package::Material { .. } => 0,
            Package::File => kind.number(),
        };
        let track = Properties::default()
            .with_u32(tags::TRACK_ID, kind.id())
            .with_u32(tags::TRACK_NUMBER, number)
            .with(tags::EDIT_RATE, edit_rate(self.signal))
            .with_u64(tags::ORIGIN, 0)
            .with(tags::SEQUENCE, sequence);
        sets.add(SetKind::TimelineTrack, track)
    }

    fn add_timecode_component(&self, sets: &mut Sets) -> InstanceUid {
        let rate = self.signal.rate;
        let component = self
            .structural_component(TrackKind::Timecode)
            .with(
                tags::START_TIMECODE,
                self.timecode.frame_count(rate).to_be_bytes(),
            )
            .with(
                tags::ROUNDED_TIMECODE_BASE,
                (rate.nominal() as u16).to_be_bytes(),
            )
            .with(tags::DROP_FRAME, [u8::from(self.timecode.drop_frame())]);
        sets.add(SetKind::TimecodeComponent, component)
    }

    fn add_source_clip(&self, sets: &mut Sets, package: Package, kind: TrackKind) -> InstanceUid {
        let clip = self
            .structural_component(kind)
            .with_u64(tags::START_POSITION, 0);
        let clip = match package {
            Package::Material { file_package } => clip
                .with(tags::SOURCE_PACKAGE_ID, file_package)
                .with_u32(tags::SOURCE_TRACK_ID, kind.id()),
            // Zeros end the chain of sources.
            Package::File => clip
                .with(tags::SOURCE_PACKAGE_ID, Umid::default())
                .with_u32(tags::SOURCE_TRACK_ID, 0),
        };
        sets.add(SetKind::SourceClip, clip)
    }

    /// The properties that sequences, source clips and timecode components all have.
    fn structural_component(&self, kind: TrackKind) -> Properties {
        Properties::default()
            .with(tags::DATA_DEFINITION, kind.data_definition())
            .with_u64(tags::DURATION, self.duration)
    }
}

fn umid(material_number: [u8; 16]) -> Umid {
    let mut umid = Umid::default();
    umid[..16].copy_from_slice(&UMID_START.to_be_bytes());
    umid[16..].copy_from_slice(&material_number);
    umid
}
