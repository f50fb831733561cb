//! What takes the place of the vector kernels on processors for which we have none.
//!
//! Each item is documented at its twin under `x86/`.

use super::geometry::Geometry;
use super::level::Level;
use crate::media::Layout;
use std::ops::Range;

/// It has no values, so none of its methods can be reached.
#[derive(Clone)]
pub enum Kernel {}

impl Kernel {
    pub fn new(_: Layout, _: Level) -> Option<Self> {
        None
    }

    pub fn level(&self) -> Level {
        match *self {}
    }

    pub fn whole_units(&self, _: Range<usize>) -> Range<usize> {
        match *self {}
    }

    pub fn pack(&self, _: &Geometry, _: &[u8], _: usize, _: usize, _: &mut [u8]) {
        match *self {}
    }

    pub fn unpack(&self, _: &Geometry, _: &[u8], _: &mut [u8], _: usize, _: usize, _: bool) {
        match *self {}
    }
}

pub fn copy_from_frame(source: &[u8], wire: &mut [u8]) {
    wire.copy_from_slice(source);
}

pub fn stream_to_frame(wire: &[u8], target: &mut [u8]) {
    target.copy_from_slice(wire);
}

pub fn prefetch_for_writing(_: &[u8]) {}

pub fn prefetch_later_packet(_: &[u8]) {}

pub fn fence() {}

pub fn widened(_: Level, work: impl FnOnce()) {
    work();
}

pub fn split_strands(_: Level, _: &[u8], _: [&mut [i16]; 4]) -> bool {
    false
}

pub fn join_strands(_: Level, _: &[i16], _: &[i16], _: &mut [u8]) -> bool {
    false
}
