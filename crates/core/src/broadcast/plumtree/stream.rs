//! What a node knows of one sender: its log, and where each neighbour stands in it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::flow::{FIRST_CREDIT_BYTES, Limit, Orphaned};
use super::{Link, PerLink};
use crate::delivery::log::split_near_end;
use crate::wire::Batch;
use crate::wire::batch::Mark;
use crate::wire::plumtree::Floor;
use crate::{Context, PeerId, Time};

pub(super) struct Stream {
    pub origin: PeerId,
    /// The watermark: everything before it was delivered, reported as a gap, or too old.
    pub have: Mark,
    /// The retained batches. They are consecutive, and end at the watermark.
    pub log: VecDeque<Entry>,
    pub past: Past,
    /// The neighbour that pushes this stream here, and gets the subtree's acknowledgements.
    pub parent: Option<PeerId>,
    /// The parent before the last graft, until it shows whether that graft was needed.
    pub deposed: Option<PeerId>,
    /// One for each link, in the links' order.
    pub edges: PerLink<Edge>,
    /// When the watermark last moved.
    pub moved: Time,
    /// Since when a neighbour has had more, with nothing coming.
    pub waiting_since: Option<Time>,
    /// The lowest limit among lost children.
    pub orphaned: Option<Orphaned>,
    /// The most that a neighbour had when its link broke. Unlike one that left, it may have it still.
    pub held_by_lost: u64,
    /// Whether the stream has reached this node's own time.
    pub delivering: bool,
}

pub(super) struct Entry {
    pub batch: Arc<Batch>,
    pub born: Time,
    pub hops: u32,
}

/// What is remembered of the part before the log.
#[derive(Clone)]
pub(super) struct Past {
    /// Empty until there is such a part.
    pub name: String,
    pub first_born: Option<Time>,
    pub last_born: Time,
}

/// One stream on one link.
pub(super) struct Edge {
    /// Whether this node pushes batches over it.
    pub eager: bool,
    /// Whether this node has told the neighbour not to.
    pub pruned: bool,
    /// Whether the neighbour must be told this node's watermark, changed or not.
    pub stale: bool,
    /// The cursor: where pushing goes on.
    pub sent: u64,
    /// The neighbour's watermark.
    pub have: u64,
    /// The hops of the neighbour's newest batch.
    pub hops: u32,
    pub limit: Limit,
    pub told_have: u64,
    pub told_limit: u64,
    /// The neighbour cannot serve anything before this. Its ages count from the time beside it.
    pub floor: Option<Box<(Floor, Time)>>,
}

impl Stream {
    /// A stream at `have`, where all neighbours are taken to be too.
    pub fn new(origin: PeerId, have: Mark, past: Past, links: &[Link]) -> Self {
        Self {
            origin,
            have,
            log: VecDeque::new(),
            past,
            parent: None,
            deposed: None,
            edges: links.iter().map(|link| Edge::new(link, have.offset)).collect(),
            moved: Time::LONG_AGO,
            waiting_since: None,
            orphaned: None,
            held_by_lost: 0,
            delivering: false,
        }
    }

    pub fn append(&mut self, batch: Arc<Batch>, born: Time, hops: u32) {
        // Ages come by different paths, and the log must stay sorted by them.
        let born = born.max(self.log.back().map_or(self.past.last_born, |last| last.born));
        if batch.offset == 0 {
            self.past.first_born = Some(born);
        }
        self.have = batch.end();
        self.log.push_back(Entry { batch, born, hops });
    }

    /// Drops the oldest batch, and returns the bytes freed.
    pub fn evict(&mut self) -> u64 {
        let Some(Entry { batch, born, .. }) = self.log.pop_front() else { return 0 };
        if self.past.name.is_empty() {
            self.past.name.clone_from(&batch.name);
        }
        self.past.last_born = born;
        if self.log.capacity() > 4 * self.log.len() + 64 {
            self.log.shrink_to(2 * self.log.len());
        }
        batch.cost()
    }

    /// The index in the log of the first batch that is neither before `offset` nor before `since`.
    pub fn position(&self, offset: u64, since: Time) -> usize {
        split_near_end(&self.log, |entry| entry.batch.offset < offset || entry.born < since)
    }

    /// The place before the log's entry `index`, as it is told to a peer who lacks what is earlier.
    pub fn floor_at(&self, index: usize, cx: &Context) -> Floor {
        let mark = self.log.get(index).map_or(self.have, |entry| entry.batch.start());
        let mut floor = self.past.floor(self.origin, mark, cx);
        if let Some(before) = index.checked_sub(1).and_then(|index| self.log.get(index)) {
            floor.name.clone_from(&before.batch.name);
            floor.age_us = cx.age_us(before.born);
        }
        floor
    }

    /// How many links the newest batch crossed on its way here.
    pub fn hops(&self) -> u32 {
        self.log.back().map_or(0, |entry| entry.hops)
    }
}

impl Past {
    pub const NONE: Self =
        Self { name: String::new(), first_born: None, last_born: Time::LONG_AGO };

    pub fn floor(&self, origin: PeerId, mark: Mark, cx: &Context) -> Floor {
        Floor {
            origin,
            name: self.name.clone(),
            offset: mark.offset,
            seq: mark.seq,
            age_us: cx.age_us(self.last_born),
            first_age_us: self.first_born.map(|born| cx.age_us(born)),
        }
    }
}

impl Edge {
    pub fn new(link: &Link, have: u64) -> Self {
        let limit = have.saturating_add(FIRST_CREDIT_BYTES);
        Self {
            eager: link.eager,
            pruned: !link.eager,
            stale: false,
            sent: have,
            have,
            hops: 0,
            limit: Limit { offset: limit, slowest: link.peer },
            told_have: have,
            told_limit: limit,
            floor: None,
        }
    }

    /// The neighbour's floor, if it lies beyond `offset`.
    pub fn floor_beyond(&self, offset: u64) -> Option<&Floor> {
        self.floor.as_deref().map(|(floor, _)| floor).filter(|floor| floor.offset > offset)
    }
}
