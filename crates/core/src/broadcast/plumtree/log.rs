//! The retained batches of one stream.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::broadcast::held::Held;
use crate::delivery::log::{shrink, split_near_end};
use crate::protocol::{Checked, require};
use crate::wire::batch::Mark;
use crate::wire::plumtree::Floor;
use crate::wire::resume::{Recall, Recalled};
use crate::wire::{Message, Shared};
use crate::{Context, PeerId, Time};

/// What a node has of one stream.
///
/// Invariant: the batches run without a hole from the end of the past to the watermark, oldest
/// first.
pub(super) struct Log {
    /// Everything before it was delivered, was reported as a gap, or is older than this node.
    watermark: Mark,
    batches: VecDeque<Held>,
    past: Past,
}

/// What is remembered of the part of a stream that a node does not hold. On the wire it is a
/// [`Floor`], which has ages in place of times.
#[derive(Clone)]
pub(super) struct Past {
    pub origin: PeerId,
    /// The origin's name, which is empty until a batch has been evicted or skipped.
    pub name: String,
    pub end: Mark,
    /// When the stream's first message was published, if that is known.
    pub first_born: Option<Time>,
    /// When the last message before `end` was published.
    pub last_born: Time,
    /// That message's [time](crate::wire::Batch::time_ms) in the cluster.
    pub time_ms: u64,
}

impl Log {
    /// An empty log that goes on where `past` ends.
    pub fn new(past: Past) -> Self {
        Self { watermark: past.end, batches: VecDeque::new(), past }
    }

    pub fn origin(&self) -> PeerId {
        self.past.origin
    }

    pub fn watermark(&self) -> Mark {
        self.watermark
    }

    /// The watermark in bytes.
    pub fn offset(&self) -> u64 {
        self.watermark.offset
    }

    pub fn past(&self) -> &Past {
        &self.past
    }

    /// The retained batches, oldest first.
    pub fn batches(&self) -> &VecDeque<Held> {
        &self.batches
    }

    /// How many links the newest batch crossed on its way here.
    pub fn hops(&self) -> u32 {
        self.batches.back().map_or(0, |newest| newest.hops)
    }

    /// The newest batch's toll, or 0 if there is none.
    pub fn toll(&self) -> u32 {
        self.batches.back().map_or(0, |newest| newest.toll)
    }

    pub fn set_hops(&mut self, hops: u32) {
        self.batches.back_mut().into_iter().for_each(|newest| newest.hops = hops);
    }

    /// Adds the batch that starts at the watermark.
    pub fn append(&mut self, mut held: Held) {
        // Batches come by different paths, so their ages may be slightly out of order.
        held.born = held.born.max(self.batches.back().map_or(self.past.last_born, |it| it.born));
        if held.batch.offset == 0 {
            self.past.first_born = Some(held.born);
        }
        self.watermark = held.batch.end();
        self.batches.push_back(held);
    }

    /// Drops the oldest batches for as long as they are `unwanted`, and returns the bytes freed.
    pub fn evict_while(&mut self, mut unwanted: impl FnMut(&Held) -> bool) -> u64 {
        let mut freed = 0;
        while self.batches.front().is_some_and(&mut unwanted) {
            freed += self.evict();
        }
        freed
    }

    /// Drops the oldest batch, and returns the bytes freed.
    pub fn evict(&mut self) -> u64 {
        let Some(Held { batch, born, .. }) = self.batches.pop_front() else { return 0 };
        if self.past.name.is_empty() {
            self.past.name.clone_from(&batch.name);
        }
        (self.past.end, self.past.last_born, self.past.time_ms) =
            (batch.end(), born, batch.time_ms);
        shrink(&mut self.batches, 64);
        batch.cost()
    }

    /// The index of the first batch that is neither before `offset` nor older than `since`.
    pub fn position(&self, offset: u64, since: Time) -> usize {
        split_near_end(&self.batches, |held| held.batch.offset < offset || held.born < since)
    }

    /// The number of the first retained message that is not before `offset`.
    pub fn seq_at(&self, offset: u64) -> Option<u64> {
        self.batches.get(self.position(offset, Time::LONG_AGO)).map(|held| held.batch.seq)
    }

    /// Whether [`send_next`](Self::send_next) would send a large batch.
    pub fn is_large_at(&self, offset: u64, since: Time) -> bool {
        self.batches.get(self.position(offset, since)).is_some_and(|held| held.batch.is_large())
    }

    /// Sends a peer the batch at `offset`. If that is evicted or older than `since`, the peer gets
    /// a floor and then the first batch after it. Returns the offset after what was sent.
    pub fn send_next(&self, to: PeerId, offset: u64, since: Time, cx: &mut Context) -> u64 {
        let index = self.position(offset, since);
        let next = self.batches.get(index);
        if next.is_none_or(|held| held.batch.offset > offset) {
            cx.send(to, Message::Floor(self.floor_at(index, cx)));
        }
        let Some(held) = next else { return self.offset() };
        cx.send(to, Message::Data(held.data(cx)));
        held.batch.end().offset
    }

    /// The floor that tells a peer that it will get nothing from before the batch at `index`.
    pub fn floor_at(&self, index: usize, cx: &Context) -> Box<Floor> {
        let mut past = self.past.clone();
        past.end = self.batches.get(index).map_or(self.watermark, |held| held.batch.start());
        if let Some(before) = index.checked_sub(1).and_then(|index| self.batches.get(index)) {
            (past.name, past.last_born) = (before.batch.name.clone(), before.born);
            past.time_ms = before.batch.time_ms;
        }
        Box::new(past.to_floor(cx))
    }

    /// The origin's name, and the time of the stream's last message.
    pub fn latest(&self) -> (&str, u64) {
        let newest = self.batches.back().map(|held| (&*held.batch.name, held.batch.time_ms));
        newest.unwrap_or((&self.past.name, self.past.time_ms))
    }

    /// The first of the wanted batches, unless some before them are gone.
    pub fn recall(&self, wanted: Recall) -> Recalled {
        let index = self.batches.partition_point(|Held { batch, .. }| {
            batch.end().seq <= wanted.first || batch.time_ms <= wanted.cutoff_ms
        });
        let start = self.batches.get(index).map_or(self.watermark.seq, |held| held.batch.seq);
        let has_hole = index == 0 && start > wanted.first && self.past.time_ms > wanted.cutoff_ms;
        let mut bytes = 0;
        let batches = self.batches.range(index..).map(|held| &held.batch).take_while(|batch| {
            let is_first = bytes == 0;
            bytes += batch.cost();
            !has_hole && batch.seq < wanted.end && (is_first || bytes <= wanted.bytes)
        });
        Recalled { wanted, start, has_hole, batches: batches.cloned().map(Shared).collect() }
    }

    pub fn redate(&mut self, time_ms: u64) {
        self.batches.iter_mut().for_each(|held| Arc::make_mut(&mut held.batch).time_ms = time_ms);
        if self.past.end.seq > 0 {
            self.past.time_ms = time_ms;
        }
    }

    pub fn check(&self) -> Checked {
        let (mut offset, mut born) = (self.past.end.offset, self.past.last_born);
        for held in &self.batches {
            require(held.batch.offset == offset, "a log has a hole")?;
            require(held.born >= born, "a log is not sorted by age")?;
            (offset, born) = (held.batch.end().offset, held.born);
        }
        require(offset == self.offset(), "a log does not end at its watermark")
    }
}

impl Past {
    /// The past of a stream that has yet to begin.
    pub fn none(origin: PeerId) -> Self {
        let (name, end) = (String::new(), Mark::default());
        Self { origin, name, end, first_born: None, last_born: Time::LONG_AGO, time_ms: 0 }
    }

    /// All that comes before this batch.
    pub fn before(held: &Held) -> Self {
        let (name, end) = (held.batch.name.clone(), held.batch.start());
        Self {
            name,
            end,
            last_born: held.born,
            time_ms: held.batch.time_ms,
            ..Self::none(held.batch.origin)
        }
    }

    pub fn from_floor(floor: &Floor, cx: &Context) -> Self {
        Self {
            origin: floor.origin,
            name: floor.name.clone(),
            end: Mark { offset: floor.offset, seq: floor.seq },
            first_born: floor.first_age_us.map(|age_us| cx.born(age_us)),
            last_born: cx.born(floor.age_us),
            time_ms: floor.time_ms,
        }
    }

    pub fn to_floor(&self, cx: &Context) -> Floor {
        Floor {
            origin: self.origin,
            name: self.name.clone(),
            offset: self.end.offset,
            seq: self.end.seq,
            age_us: cx.age_us(self.last_born),
            first_age_us: self.first_born.map(|born| cx.age_us(born)),
            time_ms: self.time_ms,
        }
    }
}
