//! Whether each field of a video flow has all its pixels, and a marker on its last packet.
//!
//! Pixels are held against a field only if every sequence number in it has come, so neither loss
//! nor the ends of a capture can make a fault here.

use super::header::Header;
use super::timeline::{Fault, Timeline};
use crate::media::{Scan, TaiTime, VideoFormat};
use std::collections::VecDeque;

/// How many fields wait for reordered packets before the oldest is judged.
const OPEN_FIELDS: usize = 4;

/// What has come of one field.
struct Tally {
    /// The first of its packets to arrive.
    first: Header,
    last_arrival: TaiTime,
    /// The lowest and the highest of its sequence numbers.
    lowest: i64,
    highest: i64,
    packets: i64,
    pixel_bytes: usize,
    /// The lowest sequence number that had a marker.
    marked: Option<i64>,
}

/// Checks the fields of one flow. A progressive frame counts as one field.
pub(super) struct Coverage {
    /// Whether any packet's row headers were cut off.
    pub has_cut_headers: bool,
    /// The bytes of a whole field. With an odd height, that is the shorter of the two.
    field_bytes: usize,
    /// Senders of PsF differ on whether the first segment ends with a marker.
    is_segmented: bool,
    open: VecDeque<Tally>,
    /// The highest sequence number of the last field that was judged.
    judged_until: Option<i64>,
}

impl Coverage {
    pub fn new(format: &VideoFormat) -> Self {
        let lines = format.field_lines(format.fields() - 1);
        Self {
            has_cut_headers: false,
            field_bytes: lines * format.line_groups() * format.group().bytes,
            is_segmented: !matches!(format.scan, Scan::Progressive | Scan::Interlaced),
            open: VecDeque::with_capacity(OPEN_FIELDS),
            judged_until: None,
        }
    }

    /// Opens the field of which this packet is the first to arrive. It does not count the packet.
    pub fn start_field(&mut self, header: &Header, sequence: i64, timeline: &mut Timeline) {
        if self.open.len() == OPEN_FIELDS {
            self.judge_oldest(timeline);
        }
        self.open.push_back(Tally {
            first: *header,
            last_arrival: header.time,
            lowest: sequence,
            highest: sequence,
            packets: 0,
            pixel_bytes: 0,
            marked: None,
        });
    }

    /// Counts a packet, which must not be a duplicate, in its field.
    #[inline]
    pub fn packet(&mut self, header: &Header, sequence: i64) {
        self.has_cut_headers |= header.pixel_bytes.is_none();
        let Some(field) = self.open.iter_mut().rev().find(|field| {
            field.first.stamp.timestamp == header.stamp.timestamp
                && field.first.second_field == header.second_field
        }) else {
            return;
        };

        field.last_arrival = header.time;
        field.lowest = field.lowest.min(sequence);
        field.highest = field.highest.max(sequence);
        field.packets += 1;
        field.pixel_bytes += usize::from(header.pixel_bytes.unwrap_or(0));
        if header.marker {
            field.marked = Some(field.marked.map_or(sequence, |other| other.min(sequence)));
        }
    }

    /// Judges the fields that are still open.
    pub fn finish(&mut self, timeline: &mut Timeline) {
        while !self.open.is_empty() {
            self.judge_oldest(timeline);
        }
    }

    fn judge_oldest(&mut self, timeline: &mut Timeline) {
        let Some(field) = self.open.pop_front() else {
            return;
        };
        let has_start = self.judged_until.replace(field.highest) == Some(field.lowest - 1);
        let has_end = match self.open.front() {
            Some(next) => next.lowest == field.highest + 1,
            None => field.marked == Some(field.highest),
        };

        // Without its headers, a packet shows neither its pixels nor its field.
        if self.has_cut_headers {
            return;
        }

        let is_unbroken = field.packets == field.highest - field.lowest + 1;
        if has_start && has_end && is_unbroken && field.pixel_bytes < self.field_bytes {
            timeline.record(Fault::Incomplete, field.first.time, 1);
        }

        let needs_marker = !self.is_segmented || field.first.second_field;
        let is_marked_wrongly = match field.marked {
            Some(sequence) => sequence < field.highest,
            None => has_end && needs_marker,
        };
        if is_marked_wrongly {
            timeline.record(Fault::Marker, field.last_arrival, 1);
        }
    }
}
