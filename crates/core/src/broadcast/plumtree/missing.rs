//! The wait for the part of a stream that neighbours have and this node lacks.

use std::time::Duration;

use super::log::Past;
use super::neighbors::{Neighbor, link_to};
use crate::membership::CONGESTED_SILENCE;
use crate::protocol::{Checked, require};
use crate::wire::Partial;
use crate::{PeerId, Time};

/// How long a batch that has begun to arrive may stall, before another neighbour is asked.
const STALL: Duration = Duration::from_secs(1);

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
    transit: Option<Box<Transit>>,
}

/// The latest sign that the next batch is on its way.
#[derive(Clone, Copy)]
pub(super) struct Transit {
    pub from: PeerId,
    /// When to stop counting on it, unless more comes.
    pub until: Time,
    /// Whether the sender has paused it, so that another neighbour may well be quicker.
    pub is_paused: bool,
}

impl Transit {
    /// A piece has come. If the frame is slow, its link may stall for long, and a graft would throw
    /// much away. So it is waited for until the link is given up.
    pub fn new(from: PeerId, piece: &Partial, now: Time) -> Self {
        let until = now + if piece.is_slow { CONGESTED_SILENCE } else { STALL };
        Self { from, until, is_paused: piece.is_paused }
    }
}

impl Missing {
    /// Starts the wait unless it is running, and returns when it began.
    pub fn wait(&mut self, now: Time) -> Time {
        *self.since.get_or_insert(now)
    }

    pub fn stop_waiting(&mut self) {
        self.since = None;
    }

    /// The watermark has moved, so what was awaited has come or is skipped.
    pub fn on_moved(&mut self) {
        (self.since, self.transit) = (None, None);
    }

    /// The next batch, if it still counts as on its way.
    pub fn transit(&self, now: Time) -> Option<Transit> {
        self.transit.as_deref().copied().filter(|transit| now < transit.until)
    }

    pub fn set_transit(&mut self, transit: Transit) {
        **self.transit.get_or_insert_with(|| Box::new(transit)) = transit;
    }

    pub fn wait_anew(&mut self, now: Time) {
        self.since = Some(now);
    }

    /// A neighbour's floor, if it lies beyond `offset`.
    pub fn floor_beyond(&self, peer: PeerId, offset: u64) -> Option<&Past> {
        let (_, floor) = self.floors.iter().find(|(other, _)| *other == peer)?;
        (floor.end.offset > offset).then_some(floor)
    }

    /// Whether some neighbour cannot supply what comes at `offset`.
    pub fn has_floor_beyond(&self, offset: u64) -> bool {
        self.floors.iter().any(|(_, floor)| floor.end.offset > offset)
    }

    pub fn set_floor(&mut self, peer: PeerId, floor: Past) {
        self.forget_floor(peer);
        self.floors.reserve_exact(1);
        self.floors.push((peer, floor));
    }

    fn forget_floor(&mut self, peer: PeerId) {
        self.floors.retain(|(other, _)| *other != peer);
    }

    /// Forgets all that came from a neighbour, whose link is gone or has started again.
    pub fn forget(&mut self, peer: PeerId) {
        self.forget_floor(peer);
        self.transit.take_if(|transit| transit.from == peer);
    }

    pub fn check(&self, neighbors: &[Neighbor]) -> Checked {
        let are_present = self.floors.iter().all(|(peer, _)| link_to(neighbors, *peer).is_some());
        require(are_present, "a floor has outlived its neighbour")
    }
}
