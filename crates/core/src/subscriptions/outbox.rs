//! This node's changes to its subscriptions, until they are broadcast.
//!
//! A change goes out at once while there are few. When there are many, they are gathered for a
//! moment, so that a frame carries more than one and a change that is undone is not sent at all.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;
use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;

use super::key::{Id, Key};
use super::table::Table;
use crate::protocol::Wakeup;
use crate::wire::Batch;
use crate::wire::batch::Draft;
use crate::wire::subscriptions::Entry;
use crate::{Context, Time, Timer};

const BATCH_BYTES: usize = 63 << 10;
/// Changes are *many* once they have come faster than one in this time, by [`BURST`] changes.
const PACE: Duration = Duration::from_millis(2);
const BURST: u32 = 64;
/// How long changes are gathered while they are many.
const GATHER: Duration = Duration::from_millis(20);

/// Invariant: it holds exactly the keys whose count differs from the one that was last sent.
#[derive(Default)]
pub struct Outbox {
    /// Each with the count that was last sent.
    unsent: BTreeMap<Id, (Key, u32)>,
    draft: Draft,
    version: u64,
    /// When the changes so far would have ended, had they come at the [`PACE`].
    paced_until: Time,
    gathering: Wakeup,
}

impl Outbox {
    /// How many changes were sent.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_empty(&self) -> bool {
        self.unsent.is_empty()
    }

    /// Whether there are changes, and they need not be gathered for longer.
    pub fn is_due(&self) -> bool {
        !self.is_empty() && !self.gathering.is_set()
    }

    /// Notes that a key's count has gone from `old` to `new`.
    pub fn note(&mut self, id: Id, key: Key, (old, new): (u32, u32), cx: &mut Context) {
        match self.unsent.entry(id) {
            Slot::Occupied(slot) if slot.get().1 == new => drop(slot.remove()),
            slot => _ = slot.or_insert((key, old)),
        }
        let busy_from = cx.now + PACE * BURST;
        self.paced_until = (self.paced_until.max(cx.now) + PACE).min(busy_from + GATHER);
        if self.paced_until > busy_from {
            self.gathering.set(Timer::Flush, GATHER, cx);
        }
    }

    /// The gathering is over.
    pub fn on_timer(&mut self) {
        self.gathering.clear();
    }

    /// Takes out as many changes as fill a batch. With `confirm`, the last batch asks who has it.
    pub fn next_batch(&mut self, table: &Table, confirm: bool, cx: &Context) -> Option<Batch> {
        while self.draft.bytes() < BATCH_BYTES
            && let Some((id, (key, _))) = self.unsent.pop_first()
        {
            let key = Bytes::copy_from_slice(key.as_bytes());
            let entry = Entry { key, count: table.count(cx.me, id) };
            self.version = 1 + self.draft.push(&[], &entry.encode_to_vec());
        }
        self.draft.seal(cx.me, &cx.profile.name, confirm && self.unsent.is_empty())
    }
}

/// The changes in a peer's batch.
pub fn entries(batch: &Batch) -> impl Iterator<Item = Entry> {
    batch.messages().filter_map(|(_, payload)| Entry::decode(batch.block.slice_ref(payload)).ok())
}
