//! A batch in a node's hands, and what is left of one that the node had to drop.

use std::ops::Range;
use std::sync::Arc;

use crate::wire::batch::Lost;
use crate::wire::{Batch, Data, Shared};
use crate::{Context, Event, PeerId, Time};

/// A batch's identity: its origin, and the number of its first message.
pub type Id = (PeerId, u64);

/// A batch, with what this node knows of its way here.
#[derive(Clone, Debug)]
pub struct Held {
    /// The messages.
    pub batch: Arc<Batch>,
    /// When they were published, by this node's clock.
    pub born: Time,
    /// How many links they crossed.
    pub hops: u32,
}

/// A run of one origin's messages that this node has dropped: a [`Lost`] that does not age.
#[derive(Clone, Debug)]
pub struct Dropped {
    /// The process that published them.
    pub origin: PeerId,
    /// Its name.
    pub name: String,
    /// Their numbers.
    pub seqs: Range<u64>,
    /// When the youngest was published.
    pub born: Time,
}

impl Held {
    /// This node's own new batch.
    pub fn own(batch: Arc<Batch>, cx: &Context) -> Self {
        Self { batch, born: cx.now, hops: 0 }
    }

    /// A batch that came over a link.
    pub fn received(data: Data, cx: &Context) -> Self {
        Self { batch: data.batch.0, born: cx.born(data.age_us), hops: data.hops }
    }

    /// The batch as it goes over its next link.
    pub fn data(&self, cx: &Context) -> Data {
        let (age_us, hops) = (cx.age_us(self.born), self.hops.saturating_add(1));
        Data { age_us, hops, batch: Shared(self.batch.clone()) }
    }

    /// Its identity.
    pub fn id(&self) -> Id {
        (self.batch.origin, self.batch.seq)
    }

    /// Its messages' numbers.
    pub fn seqs(&self) -> Range<u64> {
        self.batch.seq..self.batch.end().seq
    }

    /// Whether it is from before this node's time.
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
    /// What is left of a batch.
    pub fn of(held: &Held) -> Self {
        let (origin, name) = (held.batch.origin, held.batch.name.clone());
        Self { origin, name, seqs: held.seqs(), born: held.born }
    }

    /// A peer's notice.
    pub fn received(lost: Lost, cx: &Context) -> Self {
        let born = cx.born(lost.age_us);
        Self { origin: lost.origin, name: lost.name, seqs: lost.start..lost.end, born }
    }

    /// The notice for a peer.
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
