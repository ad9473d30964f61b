//! The wait for the part of a stream that neighbours have and this node lacks.

use super::log::Past;
use super::neighbors::{Neighbor, link_to};
use crate::protocol::{Checked, require};
use crate::{PeerId, Time};

/// The paper's `missing` and its timer, for one stream. Any neighbour whose watermark is ahead can
/// supply what is missing, unless it has sent a floor. So only the floors are kept here.
///
/// Invariant: each floor is that of a present neighbour, so the list is bounded by the view.
#[derive(Default)]
pub(super) struct Missing {
    /// Since when a neighbour has had more, with nothing arriving.
    since: Option<Time>,
    /// The neighbours that have sent a floor, each with the part that it cannot supply.
    floors: Vec<(PeerId, Past)>,
}

impl Missing {
    /// Starts the wait unless it is running, and returns when it began.
    pub fn wait(&mut self, now: Time) -> Time {
        *self.since.get_or_insert(now)
    }

    pub fn stop_waiting(&mut self) {
        self.since = None;
    }

    pub fn wait_anew(&mut self, now: Time) {
        self.since = Some(now);
    }

    /// A neighbour's floor, if it lies beyond `offset`.
    pub fn floor_beyond(&self, peer: PeerId, offset: u64) -> Option<&Past> {
        let (_, floor) = self.floors.iter().find(|(other, _)| *other == peer)?;
        (floor.end.offset > offset).then_some(floor)
    }

    pub fn set_floor(&mut self, peer: PeerId, floor: Past) {
        self.forget_floor(peer);
        self.floors.reserve_exact(1);
        self.floors.push((peer, floor));
    }

    pub fn forget_floor(&mut self, peer: PeerId) {
        self.floors.retain(|(other, _)| *other != peer);
    }

    pub fn check(&self, neighbors: &[Neighbor]) -> Checked {
        let are_present = self.floors.iter().all(|(peer, _)| link_to(neighbors, *peer).is_some());
        require(are_present, "a floor has outlived its neighbour")
    }
}
