//! Keys, lengths and values (ST 336), and sets of tagged properties.

/// A key, and a length in five bytes, which holds any picture.
pub const KEY_AND_LENGTH: usize = 21;
pub const FILL: [u8; 16] = label(0x0101_0102_0301_0210_0100_0000);

/// A SMPTE label from its last twelve bytes.
pub const fn label(rest: u128) -> [u8; 16] {
    (0x060e_2b34 << 96 | rest).to_be_bytes()
}

pub fn key_and_length(key: [u8; 16], length: usize) -> [u8; KEY_AND_LENGTH] {
    let mut bytes = [0x84; KEY_AND_LENGTH];
    bytes[..16].copy_from_slice(&key);
    bytes[17..].copy_from_slice(&(length as u32).to_be_bytes());
    bytes
}

pub fn item(key: [u8; 16], value: &[u8]) -> Vec<u8> {
    [&key_and_length(key, value.len()), value].concat()
}

pub fn fill_to(bytes: &mut Vec<u8>, length: usize) {
    bytes.extend(key_and_length(FILL, length - bytes.len() - KEY_AND_LENGTH));
    bytes.resize(length, 0);
}

pub fn batch<const SIZE: usize>(items: &[[u8; SIZE]]) -> Vec<u8> {
    [
        &(items.len() as u32).to_be_bytes(),
        &(SIZE as u32).to_be_bytes(),
        items.as_flattened(),
    ]
    .concat()
}

pub fn properties(all: &[(u16, &[u8])]) -> Vec<u8> {
    all.iter()
        .flat_map(|(tag, value)| {
            [
                &tag.to_be_bytes(),
                &(value.len() as u16).to_be_bytes(),
                *value,
            ]
            .concat()
        })
        .collect()
}

/// What each tag that we use stands for in SMPTE's register: the label's version, and its last eight bytes.
#[rustfmt::skip]
const TAGS: [(u16, u8, u64); 65] = [
    (0x0201, 2, 0x0407_0100_0000_0000), (0x0202, 2, 0x0702_0201_0103_0000), (0x1001, 2, 0x0601_0104_0609_0000),
    (0x1101, 2, 0x0601_0103_0100_0000), (0x1102, 2, 0x0601_0103_0200_0000), (0x1201, 2, 0x0702_0103_0104_0000),
    (0x1501, 2, 0x0702_0103_0105_0000), (0x1502, 2, 0x0404_0101_0206_0000), (0x1503, 1, 0x0404_0101_0500_0000),
    (0x1901, 2, 0x0601_0104_0501_0000), (0x1902, 2, 0x0601_0104_0502_0000), (0x2701, 2, 0x0601_0106_0100_0000),
    (0x3001, 1, 0x0406_0101_0000_0000), (0x3004, 2, 0x0601_0104_0102_0000), (0x3006, 5, 0x0601_0103_0500_0000),
    (0x3201, 2, 0x0401_0601_0000_0000), (0x3202, 1, 0x0401_0502_0100_0000), (0x3203, 1, 0x0401_0502_0200_0000),
    (0x320c, 1, 0x0401_0301_0400_0000), (0x320d, 2, 0x0401_0302_0500_0000), (0x320e, 1, 0x0401_0101_0100_0000),
    (0x3210, 2, 0x0401_0201_0101_0200), (0x3219, 9, 0x0401_0201_0106_0100), (0x321a, 2, 0x0401_0201_0103_0100),
    (0x3301, 2, 0x0401_0503_0a00_0000), (0x3302, 1, 0x0401_0501_0500_0000), (0x3304, 1, 0x0401_0503_0300_0000),
    (0x3305, 1, 0x0401_0503_0400_0000), (0x3306, 2, 0x0401_0503_0500_0000), (0x3308, 2, 0x0401_0501_1000_0000),
    (0x3b02, 2, 0x0702_0110_0204_0000), (0x3b03, 2, 0x0601_0104_0201_0000), (0x3b05, 2, 0x0301_0201_0500_0000),
    (0x3b06, 2, 0x0601_0104_0604_0000), (0x3b09, 5, 0x0102_0203_0000_0000), (0x3b0a, 5, 0x0102_0210_0201_0000),
    (0x3b0b, 5, 0x0102_0210_0202_0000), (0x3c01, 2, 0x0520_0701_0201_0000), (0x3c02, 2, 0x0520_0701_0301_0000),
    (0x3c04, 2, 0x0520_0701_0501_0000), (0x3c05, 2, 0x0520_0701_0700_0000), (0x3c06, 2, 0x0702_0110_0203_0000),
    (0x3c09, 2, 0x0520_0701_0100_0000), (0x3c0a, 1, 0x0101_1502_0000_0000), (0x3d01, 4, 0x0402_0303_0400_0000),
    (0x3d02, 4, 0x0402_0301_0400_0000), (0x3d03, 5, 0x0402_0301_0101_0000), (0x3d07, 5, 0x0402_0101_0400_0000),
    (0x3d09, 5, 0x0402_0303_0500_0000), (0x3d0a, 5, 0x0402_0302_0100_0000), (0x3f01, 4, 0x0601_0104_060b_0000),
    (0x3f06, 4, 0x0103_0405_0000_0000), (0x3f07, 4, 0x0103_0404_0000_0000), (0x4401, 1, 0x0101_1510_0000_0000),
    (0x4403, 2, 0x0601_0104_0605_0000), (0x4404, 2, 0x0702_0110_0205_0000), (0x4405, 2, 0x0702_0110_0103_0000),
    (0x4701, 2, 0x0601_0104_0203_0000), (0x4801, 2, 0x0107_0101_0000_0000), (0x4803, 2, 0x0601_0104_0204_0000),
    (0x4804, 2, 0x0104_0103_0000_0000), (0x4b01, 2, 0x0530_0405_0000_0000), (0x4b02, 2, 0x0702_0103_0103_0000),
    (0x3208, 1, 0x0401_0501_0b00_0000), (0x3209, 1, 0x0401_0501_0c00_0000),
];

pub fn primer() -> Vec<u8> {
    let entry = |(tag, version, rest): (u16, u8, u64)| {
        let mut entry = [0; 18];
        entry[..2].copy_from_slice(&tag.to_be_bytes());
        entry[2..].copy_from_slice(&label(
            (0x0101_0100 | u128::from(version)) << 64 | u128::from(rest),
        ));
        entry
    };
    item(
        label(0x0205_0101_0d01_0201_0105_0100),
        &batch(&TAGS.map(entry)),
    )
}
