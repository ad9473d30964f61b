//! The batches that a node keeps, because it may yet have to send or deliver them.

use std::collections::{BTreeMap, BTreeSet};

use super::held::{Dropped, Held, Id};
use crate::{Context, PeerId, Time};

/// Batches within the node's retention, by bytes and by time. The oldest go first.
#[derive(Clone, Debug, Default)]
pub struct Archive {
    batches: BTreeMap<Id, Held>,
    by_age: BTreeSet<(Time, Id)>,
    bytes: u64,
    dropped: Vec<Dropped>,
}

impl Archive {
    pub fn insert(&mut self, held: Held, cx: &Context) {
        self.remove(held.id());
        self.bytes += held.batch.cost();
        self.by_age.insert((held.born, held.id()));
        self.batches.insert(held.id(), held);
        self.trim(cx);
    }

    pub fn remove(&mut self, id: Id) -> Option<Held> {
        let held = self.batches.remove(&id)?;
        self.by_age.remove(&(held.born, id));
        self.bytes -= held.batch.cost();
        Some(held)
    }

    /// Drops what is too old, or over the retention's bytes. A lone batch may exceed those bytes.
    pub fn trim(&mut self, cx: &Context) {
        while let Some(&(born, id)) = self.by_age.first()
            && (cx.now - born > cx.settings.retention_time
                || self.bytes > cx.settings.retention_bytes && self.batches.len() > 1)
            && let Some(held) = self.remove(id)
        {
            self.note(Dropped::of(&held));
        }
    }

    /// Remembers that this node cannot supply these messages.
    pub fn note(&mut self, dropped: Dropped) {
        dropped.add_to(&mut self.dropped);
    }

    pub fn get(&self, id: Id) -> Option<&Held> {
        self.batches.get(&id)
    }

    /// The origin's batches from message `seq` on.
    pub fn after(&self, origin: PeerId, seq: u64) -> impl Iterator<Item = &Held> {
        self.batches.range((origin, seq)..=(origin, u64::MAX)).map(|(_, held)| held)
    }

    /// What it has dropped of each origin.
    pub fn dropped(&self) -> &[Dropped] {
        &self.dropped
    }

    /// Forgets what it has dropped of the chosen origins, and returns that.
    pub fn take_dropped(&mut self, is_chosen: impl Fn(PeerId) -> bool) -> Vec<Dropped> {
        self.dropped.extract_if(.., |run| is_chosen(run.origin)).collect()
    }

    /// Removes the origin's batches that start before message `end`, and returns them in order.
    pub fn take_before(&mut self, origin: PeerId, end: u64) -> Vec<Held> {
        let ids = self.batches.range((origin, 0)..(origin, end)).map(|(&id, _)| id);
        ids.collect::<Vec<_>>().into_iter().filter_map(|id| self.remove(id)).collect()
    }

    /// Each origin's first batch.
    pub fn heads(&self) -> impl Iterator<Item = &Held> {
        std::iter::successors(self.batches.values().next(), |held| {
            let next = (held.batch.origin.checked_add(1)?, 0);
            self.batches.range(next..).map(|(_, held)| held).next()
        })
    }

    pub fn batches(&self) -> usize {
        self.batches.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}
