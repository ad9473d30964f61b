//! Plumtree's neighbours. A *link* here is a neighbour's index among them.

use std::time::Duration;

use smallvec::SmallVec;

use crate::delivery::pace::{Pace, STUCK_AFTER};
use crate::{PeerId, Time};

/// One item for each link, in the neighbours' order. With a view of the default size this needs no
/// allocation, which matters because a large simulation spends most of its time waiting for memory.
pub(super) type PerLink<T> = SmallVec<[T; 5]>;

/// What concerns one neighbour, whatever the stream.
pub(super) struct Neighbor {
    peer: PeerId,
    opened: Option<Opened>,
    /// Whether a new stream is pushed to it. Only a shared tree ever clears this.
    is_eager: bool,
    /// Whether its link broke, rather than being given up by both ends.
    is_lost: bool,
    distance: Distance,
    last_payload: Time,
    pace: Pace,
}

/// Whether a link is between zones.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Distance {
    #[default]
    Near,
    Far,
    /// See [`View::is_spare`](crate::View::is_spare).
    Spare,
}

/// What a neighbour said when it sent its version vector.
#[derive(Clone, Copy)]
pub(super) struct Opened {
    pub at: Time,
    /// The neighbour does not want messages that were published before this.
    pub wants_since: Time,
    /// Whether it wants no messages at all.
    pub only_offers: bool,
}

impl Neighbor {
    pub fn new(peer: PeerId, now: Time) -> Self {
        let (pace, (opened, is_lost, distance)) = (Pace::IDLE, Default::default());
        Self { peer, opened, is_eager: true, is_lost, distance, last_payload: now, pace }
    }

    pub fn peer(&self) -> PeerId {
        self.peer
    }

    /// `None` until its version vector has come. Nothing is pushed to it before that.
    pub fn opened(&self) -> Option<Opened> {
        self.opened
    }

    /// Whether it is open, and wants batches.
    pub fn is_taking(&self) -> bool {
        self.opened.is_some_and(|opened| !opened.only_offers)
    }

    /// Its version vector has come. Returns whether one had come before.
    pub fn open(&mut self, opened: Opened) -> bool {
        self.is_eager = true;
        self.opened.replace(opened).is_some()
    }

    pub fn is_eager(&self) -> bool {
        self.is_eager
    }

    /// Returns whether this is a change.
    pub fn set_eager(&mut self, is_eager: bool) -> bool {
        std::mem::replace(&mut self.is_eager, is_eager) != is_eager
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    pub fn on_link_lost(&mut self) {
        self.is_lost = true;
    }

    pub fn distance(&self) -> Distance {
        self.distance
    }

    /// Returns whether this is a change.
    pub fn set_distance(&mut self, distance: Distance) -> bool {
        std::mem::replace(&mut self.distance, distance) != distance
    }

    pub fn last_payload(&self) -> Time {
        self.last_payload
    }

    /// A batch, or a piece of one, has come from it.
    pub fn on_payload(&mut self, now: Time) {
        self.last_payload = now;
    }

    /// It has acknowledged this many more bytes.
    pub fn on_progress(&mut self, bytes: u64, now: Time) {
        self.pace.took(bytes, now);
    }

    /// Whether publishers wait for it, and the logs keep what it lacks: it takes and is not stuck.
    pub fn is_awaited(&self, now: Time) -> bool {
        self.is_taking() && !self.pace.is_stuck(now)
    }

    /// Starts or stops the clock by which it becomes stuck, at a tick that came this `late`.
    /// Returns whether that clock is still running.
    pub fn review(&mut self, is_behind: bool, late: Duration, now: Time) -> bool {
        // If this node was stalled itself, acknowledgements may be waiting unread.
        let was_stalled = late > STUCK_AFTER / 4;
        if !is_behind || (was_stalled && self.is_awaited(now - late)) {
            self.pace = Pace::IDLE;
        }
        if is_behind {
            self.pace.start(now);
        }
        is_behind && !self.pace.is_stuck(now)
    }
}

pub(super) fn link_to(neighbors: &[Neighbor], peer: PeerId) -> Option<usize> {
    neighbors.iter().position(|neighbor| neighbor.peer == peer)
}

/// Replaces the item of a link, or appends that of a new one.
pub(super) fn put<T>(list: &mut PerLink<T>, link: usize, item: T) {
    match list.get_mut(link) {
        Some(old) => *old = item,
        None => list.push(item),
    }
}
