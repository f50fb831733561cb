//! What the channels of audio are for, in the groups of ST 2110-30.

use super::spelling::squeeze;
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// The most groups in an order that frames carry, which is enough for 64 channels in pairs.
const MAX_GROUPS: usize = 32;
/// The channels of the largest undefined group, `U64`.
const MAX_UNDEFINED: u8 = 64;

/// One symbol of a channel order (ST 2110-30, table 1, to which ST 2110-31 adds `AES3`).
///
/// Up to [`MAX_UNDEFINED`], it holds the size of an undefined group. Above that, it counts through
/// [`ChannelGroup::DEFINED`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ChannelGroup(u8);

impl ChannelGroup {
    const DEFINED: [(&str, usize); 9] = [
        ("AES3", 2),
        ("M", 1),
        ("DM", 2),
        ("ST", 2),
        ("LtRt", 2),
        ("51", 6),
        ("71", 8),
        ("222", 24),
        ("SGRP", 4),
    ];
    /// A pair of AES3 subframes, which only ST 2110-31 has.
    pub const AES3: Self = Self(MAX_UNDEFINED + 1);
    const EMPTY: Self = Self(0);

    fn definition(self) -> Option<(&'static str, usize)> {
        let index = self.0.checked_sub(MAX_UNDEFINED + 1)?;
        Some(Self::DEFINED[usize::from(index)])
    }

    /// How many channels it has.
    pub fn channels(self) -> usize {
        match self.definition() {
            Some((_, channels)) => channels,
            None => self.0.into(),
        }
    }
}

impl fmt::Display for ChannelGroup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.definition() {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "U{:02}", self.0),
        }
    }
}

impl FromStr for ChannelGroup {
    type Err = Error;

    fn from_str(word: &str) -> Result<Self> {
        let word = squeeze(word);
        for (code, (name, _)) in (MAX_UNDEFINED + 1..).zip(Self::DEFINED) {
            if squeeze(name) == word {
                return Ok(Self(code));
            }
        }

        match word.strip_prefix('u').map(str::parse) {
            Some(Ok(channels @ 1..=MAX_UNDEFINED)) => Ok(Self(channels)),
            _ => refuse!(
                "{word:?} is not a channel group; choose from M, DM, ST, LtRt, 51, 71, 222, SGRP, \
                 AES3 and U01 to U64"
            ),
        }
    }
}

/// The groups that a signal's channels form, from the first on. It is written as `51,ST`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ChannelOrder([ChannelGroup; MAX_GROUPS]);

impl ChannelOrder {
    /// Its groups, in order.
    pub fn groups(&self) -> impl Iterator<Item = ChannelGroup> {
        let all = self.0.into_iter();
        all.take_while(|&group| group != ChannelGroup::EMPTY)
    }

    /// How many channels its groups cover.
    pub fn channels(&self) -> usize {
        self.groups().map(ChannelGroup::channels).sum()
    }

    /// Whether it says no more than an SDP of ours does of that many channels with no order.
    pub(super) fn is_usual_for(&self, channels: usize) -> bool {
        let usual = match channels {
            1 => "M".to_owned(),
            2 => "ST".to_owned(),
            _ => format!("U{channels:02}"),
        };
        self.to_string() == usual || self.groups().all(|group| group == ChannelGroup::AES3)
    }

    /// The same order for PCM, in which a pair of AES3 is two undefined channels.
    pub(super) fn without_aes3(self) -> Self {
        Self(self.0.map(|group| match group {
            ChannelGroup::AES3 => ChannelGroup(2),
            other => other,
        }))
    }

    /// The order of these channels, which count from 0. A group that is picked whole and in order
    /// stays, and any other channel is undefined. It is `None` if no defined group stays.
    pub fn of_selected(&self, mut picked: &[usize]) -> Option<Self> {
        let mut order = Self([ChannelGroup::EMPTY; MAX_GROUPS]);
        for slot in &mut order.0 {
            if picked.is_empty() {
                break;
            }
            *slot = self.group_at_start_of(picked).unwrap_or(ChannelGroup(1));
            picked = &picked[slot.channels()..];
        }

        let says_something = order.groups().any(|group| group.definition().is_some());
        says_something.then_some(order)
    }

    fn group_at_start_of(&self, picked: &[usize]) -> Option<ChannelGroup> {
        let mut first = 0;
        self.groups().find(|group| {
            let own = first..first + group.channels();
            first = own.end;
            own.eq(picked.iter().copied().take(group.channels()))
        })
    }
}

impl fmt::Display for ChannelOrder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<_> = self.groups().map(|group| group.to_string()).collect();
        f.write_str(&names.join(","))
    }
}

impl fmt::Debug for ChannelOrder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for ChannelOrder {
    type Err = Error;

    fn from_str(list: &str) -> Result<Self> {
        let mut groups = [ChannelGroup::EMPTY; MAX_GROUPS];
        for (index, word) in list.split(',').enumerate() {
            if index == MAX_GROUPS {
                refuse!(
                    "the channel order has more than the {MAX_GROUPS} groups that frames carry"
                );
            }
            groups[index] = word.parse()?;
        }
        Ok(Self(groups))
    }
}
