//! The fast way of a write: a Plumtree of the store's own, so that it never waits behind messages.

use std::collections::VecDeque;
use std::sync::Arc;

use prost::Message as _;

use super::Store;
use super::entry::Entry;
use crate::broadcast::Broadcast;
use crate::broadcast::plumtree::{self, Plumtree};
use crate::wire::Batch;
use crate::wire::batch::Draft;
use crate::wire::store::Record;
use crate::{Context, Event, Time};

/// The largest entry that is broadcast: a quarter of the log. Anti-entropy carries larger ones.
const MAX_ENTRY_BYTES: u64 = (4 << 20) + (64 << 10);
const LOG_BYTES: u64 = 4 * MAX_ENTRY_BYTES;
const BATCH_BYTES: u64 = 63 << 10;
/// Writers wait while this much waits for the broadcast.
const OUTBOX_BYTES: u64 = 4 << 20;

pub(super) struct Spread {
    plumtree: Plumtree,
    draft: Draft,
    outbox: VecDeque<Arc<Entry>>,
    outbox_bytes: u64,
    /// The writes that were too large for it, since a peer was last seen to have an equal store.
    oversized: u64,
}

impl Default for Spread {
    fn default() -> Self {
        let config = plumtree::Config { budget_bytes: Some(LOG_BYTES), ..Default::default() };
        Self {
            plumtree: Plumtree::new(config),
            draft: Draft::default(),
            outbox: VecDeque::new(),
            outbox_bytes: 0,
            oversized: 0,
        }
    }
}

impl Spread {
    pub fn on_equal_peer(&mut self) {
        self.oversized = 0;
    }
}

impl Store {
    /// Whether writers may go on. When this changes, [`Event::Changed`] is emitted.
    pub fn has_room(&self) -> bool {
        self.spread.outbox_bytes < OUTBOX_BYTES
    }

    /// How many of this node's writes its neighbours have yet to take.
    pub(super) fn unsent(&self) -> u64 {
        self.spread.outbox.len() as u64 + self.spread.plumtree.untaken() + self.spread.oversized
    }

    /// Broadcasts the writes that wait, as far as flow control allows. The rest follows by itself.
    pub fn flush(&mut self, cx: &mut Context) {
        while !self.spread.outbox.is_empty() && self.spread.plumtree.hold().is_none() {
            let Spread { plumtree, draft, outbox, outbox_bytes, .. } = &mut self.spread;
            while (draft.bytes() as u64) < BATCH_BYTES
                && let Some(entry) = outbox.pop_front()
            {
                *outbox_bytes -= entry.cost();
                draft.push(&[], &entry.to_record(cx.now).encode_to_vec());
            }
            if let Some(batch) = draft.seal(cx.me, &cx.profile.name, false) {
                plumtree.broadcast(Arc::new(batch), cx);
                self.take_broadcast_events(cx.now, cx);
            }
        }
        self.settle(cx);
    }

    pub(super) fn spread(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        if entry.cost() <= MAX_ENTRY_BYTES {
            self.spread.outbox_bytes += entry.cost();
            self.spread.outbox.push_back(entry);
        } else {
            self.spread.oversized += 1;
        }
        if self.spread.outbox_bytes >= 2 * BATCH_BYTES {
            self.flush(cx);
        }
    }

    /// Calls the broadcast. A batch that this delivers was published at `born`.
    pub(super) fn with_broadcast(
        &mut self,
        born: Time,
        cx: &mut Context,
        call: impl FnOnce(&mut Plumtree, &mut Context),
    ) {
        call(&mut self.spread.plumtree, cx);
        self.take_broadcast_events(born, cx);
    }

    fn take_broadcast_events(&mut self, born: Time, cx: &mut Context) {
        for event in cx.take_events() {
            match event {
                Event::Deliver { batch, .. } if batch.origin == cx.me => {}
                // The certificates that cancel so late a batch may be gone already.
                Event::Deliver { .. } if cx.now - born > self.config.tombstone_time / 2 => {
                    self.on_gap(cx);
                }
                Event::Deliver { .. } if self.standing.may_read_stale(cx.now) => self.on_gap(cx),
                Event::Deliver { batch, .. } => self.on_batch(&batch, born, cx),
                Event::Gap(_) => self.on_gap(cx),
                Event::Duplicate | Event::Admitting | Event::Confirmed { .. } => {}
                other => cx.emit(other),
            }
        }
    }

    fn on_batch(&mut self, batch: &Batch, born: Time, cx: &mut Context) {
        for (_, payload) in batch.messages() {
            if let Ok(record) = Record::decode(batch.block.slice_ref(payload))
                && let Some(entry) = self.admit(&record, born, batch.origin, cx)
            {
                self.merge(entry, cx);
            }
        }
    }
}
