//! A batch that a node holds, and what the node remembers of batches that it had to drop.

use std::ops::Range;
use std::sync::Arc;

use crate::wire::batch::Lost;
use crate::wire::{Batch, Data, Shared};
use crate::{Context, Event, PeerId, Time};

/// A batch's identity: its origin, and the number of its first message.
pub type Id = (PeerId, u64);

/// A batch, with its age and the length of its path to this node.
#[derive(Clone, Debug)]
pub struct Held {
    pub batch: Arc<Batch>,
    /// When they were published, by this node's clock.
    pub born: Time,
    /// How many links they crossed.
    pub hops: u32,
    /// The cost of those links that were between zones.
    pub toll: u32,
}

/// A run of one origin's messages that this node has dropped. On the wire it is a [`Lost`].
#[derive(Clone, Debug)]
pub struct Dropped {
    pub origin: PeerId,
    pub name: String,
    pub seqs: Range<u64>,
    /// When the newest of them was published.
    pub born: Time,
}

impl Held {
    pub fn own(batch: Arc<Batch>, cx: &Context) -> Self {
        Self { batch, born: cx.now, hops: 0, toll: 0 }
    }

    pub fn received(data: Data, cx: &Context) -> Self {
        Self { batch: data.batch.0, born: cx.born(data.age_us), hops: data.hops, toll: data.toll }
    }

    /// The batch as it goes over its next link.
    pub fn data(&self, cx: &Context) -> Data {
        let (age_us, hops) = (cx.age_us(self.born), self.hops.saturating_add(1));
        Data { age_us, hops, batch: Shared(self.batch.clone()), toll: self.toll }
    }

    pub fn id(&self) -> Id {
        (self.batch.origin, self.batch.seq)
    }

    pub fn seqs(&self) -> Range<u64> {
        self.batch.seq..self.batch.end().seq
    }

    /// Whether it was published before this node started, and so must not be delivered.
    pub fn is_history(&self, cx: &Context) -> bool {
        self.born < cx.since && self.batch.origin != cx.me
    }

    /// Hands it to the subscribers, unless it is history.
    pub fn deliver(&self, cx: &mut Context) {
        if !self.is_history(cx) {
            cx.emit(Event::Deliver { batch: self.batch.clone(), hops: self.hops });
        }
    }
}

impl Dropped {
    pub fn of(held: &Held) -> Self {
        let (origin, name) = (held.batch.origin, held.batch.name.clone());
        Self { origin, name, seqs: held.seqs(), born: held.born }
    }

    pub fn received(lost: Lost, cx: &Context) -> Self {
        let born = cx.born(lost.age_us);
        Self { origin: lost.origin, name: lost.name, seqs: lost.start..lost.end, born }
    }

    pub fn lost(&self, cx: &Context) -> Lost {
        let Range { start, end } = self.seqs;
        let age_us = cx.age_us(self.born);
        Lost { origin: self.origin, name: self.name.clone(), start, end, age_us }
    }

    /// Adds it to a list that has one run for each origin.
    pub fn add_to(self, list: &mut Vec<Self>) {
        if let Some(run) = list.iter_mut().find(|run| run.origin == self.origin) {
            run.seqs = run.seqs.start.min(self.seqs.start)..run.seqs.end.max(self.seqs.end);
            run.born = run.born.max(self.born);
            return;
        }
        if list.len() >= super::seen::MAX_ORIGINS {
            list.remove(0);
        }
        list.push(self);
    }
}
