//! The partitions, the header's metadata and the index.

use super::klv::{FILL, KEY_AND_LENGTH, batch, fill_to, item, label, primer, properties};
use super::{HEADER_BYTES, PICTURE_TRACK, SOUND_TRACK, sizes};
use crate::record::RawDescription;
use grainline_proto::media::{
    AudioFormat, Colorimetry, Range, Scan, Signal, Timecode, VideoFormat,
};
use uuid::Uuid;

type Id = [u8; 16];

const OP1A: Id = label(0x0401_0101_0d01_0201_0101_0900);
const PICTURE_CONTAINER: Id = label(0x0401_0101_0d01_0301_0205_7f01);
const SOUND_CONTAINER: Id = label(0x0401_0101_0d01_0301_0206_0100);
const MIXED_CONTAINER: Id = label(0x0401_0103_0d01_0301_027f_0100);
const PRODUCT: Id = 0x6d1f_0c52_93b7_4a0e_9c41_5be2_77a3_d810u128.to_be_bytes();
const BODY: [u8; 4] = [0, 0, 0, 1];
const INDEX: [u8; 4] = [0, 0, 0, 2];
/// In a fill item, which others skip, this comes before our own description of the signal.
pub const SIGNATURE: &[u8] = b"Grainline recording\n";

pub struct Header {
    pub signal: Signal,
    timecode: Option<Timecode>,
    /// Every id in the file is counted from this.
    seed: u128,
    date: [u8; 8],
}

/// The metadata so far.
struct Sets {
    bytes: Vec<u8>,
    last_id: u128,
}

impl Sets {
    fn id(&mut self) -> Id {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id.to_be_bytes()
    }

    fn add(&mut self, kind: u8, own: &[(u16, &[u8])]) -> Id {
        let id = self.id();
        self.bytes.extend(item(
            label(0x0253_0101_0d01_0101_0101_0000 | u128::from(kind) << 8),
            &[properties(&[(0x3c0a, &id)]), properties(own)].concat(),
        ));
        id
    }
}

fn ratio(numerator: u32, denominator: u32) -> [u8; 8] {
    (u64::from(numerator) << 32 | u64::from(denominator)).to_be_bytes()
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

impl Header {
    pub fn new(signal: Signal, timecode: Option<Timecode>) -> Self {
        let now = jiff::Timestamp::now().to_zoned(jiff::tz::TimeZone::UTC);
        let ([high, low], rest) = (
            now.year().to_be_bytes(),
            [
                now.month(),
                now.day(),
                now.hour(),
                now.minute(),
                now.second(),
            ]
            .map(|part| part as u8),
        );
        Self {
            signal,
            timecode,
            seed: Uuid::new_v4().as_u128(),
            date: [high, low, rest[0], rest[1], rest[2], rest[3], rest[4], 0],
        }
    }

    pub fn container(&self) -> Id {
        if self.signal.audio.is_some() {
            MIXED_CONTAINER
        } else {
            PICTURE_CONTAINER
        }
    }

    fn containers(&self) -> Vec<u8> {
        batch(
            &[PICTURE_CONTAINER, SOUND_CONTAINER, MIXED_CONTAINER]
                [..if self.signal.audio.is_some() { 3 } else { 1 }],
        )
    }

    fn rate(&self) -> [u8; 8] {
        ratio(self.signal.rate.num(), self.signal.rate.den())
    }

    /// `kind` is 2, 3 or 4 for header, body or footer, and then 1 for open and incomplete or 4 for closed and complete.
    fn partition(&self, kind: u16, [own, previous, footer, metadata, index]: [u64; 5]) -> Vec<u8> {
        let (places, sid) = (
            [own, previous, footer, metadata, index].map(u64::to_be_bytes),
            |has: bool, sid| if has { sid } else { [0; 4] },
        );
        let fields: [&[u8]; 7] = [
            &[0, 1, 0, 3, 0, 0, 0, 1],
            places.as_flattened(),
            &sid(index > 0, INDEX),
            &[0; 8],
            &sid(kind >> 8 == 3, BODY),
            &OP1A,
            &self.containers(),
        ];
        item(
            label(0x0205_0101_0d01_0201_0100_0000 | u128::from(kind) << 8),
            &fields.concat(),
        )
    }

    fn body_start(&self) -> usize {
        HEADER_BYTES - self.partition(0x304, [0; 5]).len()
    }

    /// All that comes before the first frame. `frames` is not known while the file grows.
    pub fn bytes(&self, frames: Option<u64>, footer: u64) -> Vec<u8> {
        let (id, frame_bytes) = (
            self.seed.wrapping_sub(1).to_be_bytes(),
            (sizes(&self.signal).2 as u32).to_be_bytes(),
        );
        let segment: [(u16, &[u8]); 7] = [
            (0x3c0a, &id),
            (0x3f0b, &self.rate()),
            (0x3f0c, &[0; 8]),
            (0x3f0d, &[0; 8]),
            (0x3f05, &frame_bytes),
            (0x3f06, &INDEX),
            (0x3f07, &BODY),
        ];
        let index = item(
            label(0x0253_0101_0d01_0201_0110_0100),
            &properties(&segment),
        );
        let description = item(
            FILL,
            &[
                SIGNATURE,
                RawDescription::of(&self.signal, self.timecode)
                    .text()
                    .as_bytes(),
                &[0],
            ]
            .concat(),
        );
        let mut metadata = [
            primer(),
            self.metadata(frames.unwrap_or(u64::MAX)),
            description,
        ]
        .concat();
        fill_to(
            &mut metadata,
            2 * self.body_start() - HEADER_BYTES - index.len(),
        );
        let pack = self.partition(
            if frames.is_some() { 0x204 } else { 0x201 },
            [0, 0, footer, metadata.len() as u64, index.len() as u64],
        );
        [
            pack,
            metadata,
            index,
            self.partition(0x304, [self.body_start() as u64, 0, footer, 0, 0]),
        ]
        .concat()
    }

    /// With the list of partitions that ends a file.
    pub fn footer(&self, at: u64) -> Vec<u8> {
        let places = [([0; 4], 0), (BODY, self.body_start() as u64), ([0; 4], at)]
            .map(|(sid, place)| [&sid[..], &place.to_be_bytes()].concat())
            .concat();
        let length = ((KEY_AND_LENGTH + places.len() + 4) as u32).to_be_bytes();
        [
            self.partition(0x404, [at, self.body_start() as u64, at, 0, 0]),
            item(
                label(0x0205_0101_0d01_0201_0111_0100),
                &[&places[..], &length].concat(),
            ),
        ]
        .concat()
    }

    fn metadata(&self, frames: u64) -> Vec<u8> {
        let (mut sets, date, name) = (
            Sets {
                bytes: Vec::new(),
                last_id: self.seed,
            },
            &self.date,
            utf16("Grainline"),
        );
        let umid = |id: Id| {
            [
                [
                    6, 10, 0x2b, 0x34, 1, 1, 1, 5, 1, 1, 0x0f, 0x20, 0x13, 0, 0, 0,
                ],
                id,
            ]
            .concat()
        };
        let (material, file, generation) = (umid(sets.id()), umid(sets.id()), sets.id());
        let mut descriptors = Vec::from_iter(
            self.signal
                .video
                .map(|video| self.picture(&mut sets, &video.format)),
        );
        descriptors.extend(self.signal.audio.map(|audio| self.sound(&mut sets, &audio)));
        let descriptor = match descriptors[..] {
            [only] => only,
            _ => sets.add(
                0x44,
                &[
                    (0x3001, &self.rate()),
                    (0x3004, &MIXED_CONTAINER),
                    (0x3f01, &batch(&descriptors)),
                ],
            ),
        };
        let (played, stored) = (
            self.tracks(&mut sets, frames, Some(&file)),
            self.tracks(&mut sets, frames, None),
        );
        let packages = [
            sets.add(
                0x36,
                &[
                    (0x4401, &material),
                    (0x4405, date),
                    (0x4404, date),
                    (0x4403, &played),
                ],
            ),
            sets.add(
                0x37,
                &[
                    (0x4401, &file),
                    (0x4405, date),
                    (0x4404, date),
                    (0x4403, &stored),
                    (0x4701, &descriptor),
                ],
            ),
        ];
        let data = sets.add(0x23, &[(0x2701, &file), (0x3f06, &INDEX), (0x3f07, &BODY)]);
        let storage = sets.add(
            0x18,
            &[(0x1901, &batch(&packages)), (0x1902, &batch(&[data]))],
        );
        let version = utf16(env!("CARGO_PKG_VERSION"));
        let maker = sets.add(
            0x30,
            &[
                (0x3c09, &generation),
                (0x3c01, &name),
                (0x3c02, &name),
                (0x3c04, &version),
                (0x3c05, &PRODUCT),
                (0x3c06, date),
            ],
        );
        // The preface must come first.
        let (rest, schemes) = (std::mem::take(&mut sets.bytes), batch::<16>(&[]));
        sets.add(
            0x2f,
            &[
                (0x3b02, date),
                (0x3b05, &[1, 3]),
                (0x3b06, &batch(&[maker])),
                (0x3b03, &storage),
                (0x3b09, &OP1A),
                (0x3b0a, &self.containers()),
                (0x3b0b, &schemes),
            ],
        );
        [sets.bytes, rest].concat()
    }

    /// Timecode, picture and sound, as tracks 1 to 3. Those of the material package play a `source`.
    fn tracks(&self, sets: &mut Sets, frames: u64, source: Option<&[u8]>) -> Vec<u8> {
        let (rate, timecode, duration) = (
            self.signal.rate,
            self.timecode.unwrap_or_default(),
            frames.to_be_bytes(),
        );
        let kinds = [
            (1u32, 0x0101, 0),
            (2, 0x0201, PICTURE_TRACK),
            (3, 0x0202, SOUND_TRACK),
        ];
        let track = |&(id, kind, number): &(u32, u128, u32)| {
            let (id, number) = (
                id.to_be_bytes(),
                if source.is_some() { 0 } else { number }.to_be_bytes(),
            );
            let data = label(0x0401_0101_0103_0200_0000_0000 | kind << 24);
            let component = if kind == 0x0101 {
                let (start, base) = (
                    timecode.frame_count(rate).to_be_bytes(),
                    (rate.nominal() as u16).to_be_bytes(),
                );
                sets.add(
                    0x14,
                    &[
                        (0x0201, &data),
                        (0x0202, &duration),
                        (0x1501, &start),
                        (0x1502, &base),
                        (0x1503, &[timecode.drop_frame().into()]),
                    ],
                )
            } else {
                sets.add(
                    0x11,
                    &[
                        (0x0201, &data),
                        (0x0202, &duration),
                        (0x1201, &[0; 8]),
                        (0x1101, source.unwrap_or(&[0; 32])),
                        (0x1102, &source.map_or([0; 4], |_| id)),
                    ],
                )
            };
            let sequence = sets.add(
                0x0f,
                &[
                    (0x0201, &data),
                    (0x0202, &duration),
                    (0x1001, &batch(&[component])),
                ],
            );
            sets.add(
                0x3b,
                &[
                    (0x4801, &id),
                    (0x4804, &number),
                    (0x4b01, &self.rate()),
                    (0x4b02, &[0; 8]),
                    (0x4803, &sequence),
                ],
            )
        };
        batch(
            &kinds[..2 + usize::from(self.signal.audio.is_some())]
                .iter()
                .map(track)
                .collect::<Vec<_>>(),
        )
    }

    fn picture(&self, sets: &mut Sets, format: &VideoFormat) -> Id {
        let (interlaced, standard) = (
            format.scan == Scan::Interlaced,
            format.width == 720 && format.height <= 576,
        );
        // The label's version and its code, for the transfer, the matrix and the primaries.
        let colours = match format.colorimetry {
            Colorimetry::Bt601 => [
                (1, 2),
                (1, 1),
                (6, if format.height == 576 { 2 } else { 1 }),
            ],
            Colorimetry::Bt709 => [(1, 2), (1, 2), (6, 3)],
            Colorimetry::Bt2020 => [(0x0e, 9), (0x0d, 6), (0x0d, 4)],
            Colorimetry::Bt2100Pq => [(0x0d, 0x0a), (0x0d, 6), (0x0d, 4)],
            Colorimetry::Bt2100Hlg => [(0x0d, 0x0b), (0x0d, 6), (0x0d, 4)],
        };
        let colours: [Id; 3] = std::array::from_fn(|at| {
            label(
                0x0401_0100_0401_0101_0000_0000
                    | colours[at].0 << 64
                    | (at as u128 + 1) << 24
                    | colours[at].1 << 16,
            )
        });
        let (step, peak) = (1u32 << (format.depth - 8), (1u32 << format.depth) - 1);
        let levels = if format.range == Range::Full {
            [0, peak, peak + 1]
        } else {
            [16 * step, 235 * step, 224 * step + 1]
        }
        .map(u32::to_be_bytes);
        let lines: [u32; 2] = match (interlaced, format.height) {
            (true, 576) => [23, 336],
            (true, 480..=487) => [21, 283],
            (true, _) => [21, 584],
            (false, height) => [if height == 720 { 26 } else { 42 }, 0],
        };
        let coding =
            label(0x0401_010a_0401_0201_0102_0001 | if format.depth == 8 { 0x100 } else { 0x200 });
        let [width, height, depth] =
            [format.width, format.height, format.depth.into()].map(u32::to_be_bytes);
        let own: [(u16, &[u8]); 20] = [
            (0x3006, &[0, 0, 0, 2]),
            (0x3001, &self.rate()),
            (0x3004, &PICTURE_CONTAINER),
            // The fields' rows are mixed, as in the picture.
            (0x320c, &[if interlaced { 3 } else { 0 }]),
            (0x3203, &width),
            (0x3202, &height),
            (0x3209, &width),
            (0x3208, &height),
            (
                0x320e,
                &if standard {
                    ratio(4, 3)
                } else {
                    ratio(format.width, format.height)
                },
            ),
            (0x320d, &batch(&lines.map(u32::to_be_bytes))),
            (0x3201, &coding),
            (0x3210, &colours[0]),
            (0x321a, &colours[1]),
            (0x3219, &colours[2]),
            (0x3301, &depth),
            (0x3302, &[0, 0, 0, 2]),
            (0x3308, &[0, 0, 0, 1]),
            (0x3304, &levels[0]),
            (0x3305, &levels[1]),
            (0x3306, &levels[2]),
        ];
        sets.add(0x28, &own)
    }

    fn sound(&self, sets: &mut Sets, audio: &AudioFormat) -> Id {
        let [channels, bits, each_second] = [
            audio.channels as u32,
            audio.bits.into(),
            audio.rate * audio.block_bytes() as u32,
        ]
        .map(u32::to_be_bytes);
        let (rate, block) = (
            ratio(audio.rate, 1),
            (audio.block_bytes() as u16).to_be_bytes(),
        );
        let common: [(u16, &[u8]); 3] = [
            (0x3006, &[0, 0, 0, 3]),
            (0x3001, &rate),
            (0x3004, &SOUND_CONTAINER),
        ];
        sets.add(
            0x48,
            &[
                &common[..],
                &[
                    (0x3d02, &[1]),
                    (0x3d03, &rate),
                    (0x3d07, &channels),
                    (0x3d01, &bits),
                    (0x3d0a, &block),
                    (0x3d09, &each_second),
                ],
            ]
            .concat(),
        )
    }
}
