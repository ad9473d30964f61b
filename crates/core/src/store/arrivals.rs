//! Whether another node's writes have arrived, for the messages that must not overtake them.
//!
//! A node's writes come in order, so their count says how far they have come. But the broadcast
//! may skip some, which leaves a *hole*. Only their writer is sure to have them, so a hole is
//! closed by a whole pull from that node.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{PeerId, Time};

/// The most writers that are remembered for a hole, and the most for an excuse.
const MAX_WRITERS: usize = 16_384;
/// A hole that was waited for in vain counts as closed after this time. Its writer may be out of
/// reach for good, and anti-entropy brings the writes from others.
const MENDING_TIME: Duration = Duration::from_secs(30);

/// How far a node has come with its own writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Written {
    /// How many it has given to the broadcast.
    pub count: u64,
    /// When it gave the last.
    pub at: Time,
}

/// Whether a store has a peer's writes up to some count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Arrival {
    /// It has them, or promises nothing of them.
    Here,
    /// It lacks some, and has given up waiting for those.
    Excused,
    /// It lacks some, or cannot tell.
    Awaited,
}

/// Invariant: each write below a stream's watermark was merged, is older than this node, or lies
/// before the end of a hole.
#[derive(Default)]
pub(super) struct Arrivals {
    /// For each writer, the count at which its last hole ends.
    holes: BTreeMap<PeerId, u64>,
    /// For each writer, the count up to which no message waits, and since when.
    excused: BTreeMap<PeerId, (u64, Time)>,
}

impl Arrivals {
    /// The state of a writer's first `count` writes, if the broadcast has `passed` so many.
    pub fn of(&self, writer: PeerId, count: u64, passed: u64, now: Time) -> Arrival {
        let hole = self.hole(writer);
        // The count at which the last write that may be missing lies.
        let Some(missing) = (passed < count).then_some(count).or(hole) else {
            return Arrival::Here;
        };
        match self.excused.get(&writer).filter(|it| it.0 >= missing.min(count)) {
            Some(&(_, since)) if passed >= count && now - since > MENDING_TIME => Arrival::Here,
            Some(_) => Arrival::Excused,
            None => Arrival::Awaited,
        }
    }

    pub fn hole(&self, writer: PeerId) -> Option<u64> {
        self.holes.get(&writer).copied()
    }

    /// Some of a writer's first `end` writes were not merged.
    pub fn on_hole(&mut self, writer: PeerId, end: u64) {
        raise(&mut self.holes, writer, end);
    }

    /// The store has all that a writer had, once that had made `count` writes.
    pub fn on_pulled(&mut self, writer: PeerId, count: u64) {
        if self.hole(writer).is_some_and(|end| end <= count) {
            self.holes.remove(&writer);
        }
    }

    /// Stops waiting for a writer's first `count` writes.
    pub fn excuse(&mut self, writer: PeerId, count: u64, now: Time) {
        raise(&mut self.excused, writer, (count, now));
    }
}

fn raise<T: Ord + Copy>(marks: &mut BTreeMap<PeerId, T>, writer: PeerId, mark: T) {
    if marks.len() >= MAX_WRITERS && !marks.contains_key(&writer) {
        marks.pop_first();
    }
    let highest = marks.entry(writer).or_insert(mark);
    *highest = mark.max(*highest);
}
