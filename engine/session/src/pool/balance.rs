//! The load on each core, and the choice of a core for one more stream.
//!
//! A stream, or one link of four, stays on its core with both its paths and all its essences. So
//! its packets keep their order, and nothing on the packet path is shared between threads.

use grainline_net::host::Placement;
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::Description;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// A packet is taken to cost as much as packing this many bytes does.
const PACKET_COST: f64 = 1000.0;
/// Unless cores are listed, a further one is taken only above this cost, which is a little more
/// than one flow of 2160p60.
const FULL_CORE: u64 = 3_000_000_000;

/// A stream's place on a core. Dropping it takes the stream's load off that core.
pub(crate) struct Booking {
    pub core: usize,
    /// Why the stream is not on the core that had least to do, if it is not.
    pub hindrance: Option<String>,
    cost: AtomicU64,
}

impl Booking {
    /// Notes that the stream is now this one.
    pub fn carry(&self, description: &Description) {
        self.cost.store(cost_of(description), Relaxed);
    }
}

/// The work of one second of a stream, on all its paths. It is never zero.
fn cost_of(description: &Description) -> u64 {
    let load = traffic(description, Fit::default());
    let paths = description.first_paths().map_or(1, <[_]>::len);
    1 + paths as u64 * (load.bytes + PACKET_COST * load.packets) as u64
}

/// The streams of one direction.
#[derive(Default)]
pub(super) struct Bookings {
    all: Vec<Weak<Booking>>,
}

impl Bookings {
    /// Chooses among `places`, of which there is at least one. Listed cores are all put to use.
    /// Others are left to the rest of the machine for as long as the earlier ones have room.
    pub fn choose<'a>(
        &self,
        places: &'a [Placement],
        are_listed: bool,
        description: &Description,
    ) -> &'a Placement {
        let cost = cost_of(description);
        let has_room = |place: &&Placement| self.cost_on(place.core) + cost <= FULL_CORE;
        if !are_listed && let Some(place) = places.iter().find(has_room) {
            return place;
        }
        let least_loaded = places.iter().min_by_key(|place| self.cost_on(place.core));
        least_loaded.unwrap_or(&places[0])
    }

    /// Puts a stream's load on a core.
    pub fn book(
        &mut self,
        core: usize,
        description: &Description,
        hindrance: Option<String>,
    ) -> Arc<Booking> {
        let booking = Arc::new(Booking {
            core,
            hindrance,
            cost: cost_of(description).into(),
        });
        self.all.retain(|other| other.strong_count() > 0);
        self.all.push(Arc::downgrade(&booking));
        booking
    }

    fn cost_on(&self, core: usize) -> u64 {
        let live = self.all.iter().filter_map(Weak::upgrade);
        live.filter(|booking| booking.core == core)
            .map(|booking| booking.cost.load(Relaxed))
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_net::host::Role;
    use grainline_proto::wire::sdp::{Flow, Transport, Video};

    fn stream(format: &str) -> Description {
        let video = Flow {
            transport: Transport::to("239.1.1.1:5004".parse().unwrap()),
            essence: Video::of(format.parse().unwrap()),
        };
        Description {
            video: Some(video),
            ..Description::default()
        }
    }

    /// Books each format on one of three cores, numbered from zero.
    fn book(bookings: &mut Bookings, are_listed: bool, formats: &[&str]) -> Vec<Arc<Booking>> {
        let places = [0, 1, 2].map(|core| {
            let mut place = Placement::choose(Role::Send, &[]).unwrap();
            place.core = core;
            place
        });
        let book_one = |format: &&str| {
            let core = bookings.choose(&places, are_listed, &stream(format)).core;
            bookings.book(core, &stream(format), None)
        };
        formats.iter().map(book_one).collect()
    }

    fn cores(booked: &[Arc<Booking>]) -> Vec<usize> {
        booked.iter().map(|booking| booking.core).collect()
    }

    #[test]
    fn listed_cores_are_balanced_by_load_as_streams_come_change_and_go() {
        let bookings = &mut Bookings::default();
        let formats = ["2160p60", "1080p60", "720p25", "720p25", "720p25"];
        let mut booked = book(bookings, true, &formats);
        assert_eq!(cores(&booked), [0, 1, 2, 2, 2]);

        booked[2].carry(&stream("2160p60"));
        assert_eq!(cores(&book(bookings, true, &["720p25"])), [1]);
        booked.remove(0);
        assert_eq!(cores(&book(bookings, true, &["720p25"])), [0]);
    }

    #[test]
    fn a_core_that_is_not_listed_is_taken_only_when_the_others_are_full() {
        let light = book(&mut Bookings::default(), false, &["1080p60"; 4]);
        assert_eq!(cores(&light), [0; 4]);
        let heavy = book(&mut Bookings::default(), false, &["2160p60"; 4]);
        assert_eq!(cores(&heavy), [0, 1, 2, 0]);
    }
}
