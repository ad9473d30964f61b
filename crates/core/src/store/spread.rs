//! Broadcasts writes on a Plumtree of the store's own, so that they never wait behind messages.

use std::collections::VecDeque;
use std::sync::Arc;

use prost::Message as _;

use super::arrivals::Written;
use super::database::{Database, Section};
use super::entry::Entry;
use crate::broadcast::Broadcast;
use crate::broadcast::plumtree::{self, Plumtree};
use crate::protocol::{Checked, Protocol, require};
use crate::wire::Batch;
use crate::wire::batch::Draft;
use crate::wire::store::Record;
use crate::{Context, PeerId, Settings, Time};

/// The largest entry that is broadcast. Anti-entropy carries larger ones.
const MAX_ENTRY_BYTES: u64 = (4 << 20) + (64 << 10);
const LOG_BYTES: u64 = 4 * MAX_ENTRY_BYTES;
const BATCH_BYTES: u64 = 63 << 10;
/// Writers must wait while the outbox holds this much.
const OUTBOX_BYTES: u64 = 4 << 20;
/// How many pulls in a row may be put off for a batch in transit. A few come each second.
const MAX_PUT_OFF: u32 = 600;

/// Invariant: an entry waits in the outbox, and counts against its room, until Plumtree takes it.
pub(super) struct Spread {
    plumtree: Plumtree,
    draft: Draft,
    outbox: VecDeque<Arc<Entry>>,
    outbox_bytes: u64,
    /// How many entries have entered the outbox.
    queued: u64,
    written: Written,
    /// How many writes were too large to broadcast, since a peer last had the same checksum.
    oversized: u64,
    pulls_put_off: u32,
}

impl Spread {
    pub fn new() -> Self {
        let config = plumtree::Config { budget_bytes: Some(LOG_BYTES), ..Default::default() };
        let (plumtree, draft) = (Plumtree::new(config), Draft::default());
        Self {
            plumtree,
            draft,
            outbox: VecDeque::new(),
            outbox_bytes: 0,
            queued: 0,
            written: Written::default(),
            oversized: 0,
            pulls_put_off: 0,
        }
    }

    pub fn plumtree(&mut self) -> &mut Plumtree {
        &mut self.plumtree
    }

    /// The place of the latest client's write in this node's stream.
    pub fn written(&self) -> Written {
        self.written
    }

    /// How many of a peer's writes the broadcast has brought or skipped.
    pub fn passed(&self, writer: PeerId) -> u64 {
        self.plumtree.passed(writer)
    }

    pub fn has_room(&self) -> bool {
        self.outbox_bytes < OUTBOX_BYTES
    }

    /// How many of this node's writes its neighbours have yet to take.
    pub fn unsent(&self) -> u64 {
        self.outbox.len() as u64 + self.plumtree.untaken() + self.oversized
    }

    /// Whether to put off a pull because a batch is in transit. On a thin link, the pull would
    /// bring that batch's values a second time.
    pub fn puts_off_pull(&mut self, now: Time) -> bool {
        let puts_off = self.pulls_put_off < MAX_PUT_OFF && self.plumtree.is_receiving(now);
        self.pulls_put_off = if puts_off { self.pulls_put_off + 1 } else { 0 };
        puts_off
    }

    pub fn on_equal_peer(&mut self) {
        self.oversized = 0;
    }

    /// Queues a client's write, which this node's later messages must not overtake.
    pub fn push_write(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        let database = Section::on(cx.channel()).and_then(|it| it.database_of(entry.key()));
        self.push(entry, cx);
        if database != Some(Database::CURSORS) {
            self.written = Written { count: self.queued, at: cx.now };
        }
    }

    pub fn push(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        if entry.cost() <= MAX_ENTRY_BYTES {
            self.outbox_bytes += entry.cost();
            self.outbox.push_back(entry);
            self.queued += 1;
        } else {
            self.oversized += 1;
        }
        if self.outbox_bytes >= 2 * BATCH_BYTES {
            self.flush(cx);
        }
    }

    /// Broadcasts the entries that wait, as far as flow control allows.
    pub fn flush(&mut self, cx: &mut Context) {
        let mut encoded = Vec::new();
        while !self.outbox.is_empty() && self.plumtree.hold().is_none() {
            while (self.draft.bytes() as u64) < BATCH_BYTES
                && let Some(entry) = self.outbox.pop_front()
            {
                self.outbox_bytes -= entry.cost();
                encoded.clear();
                entry.to_record(cx.now).encode_raw(&mut encoded);
                self.draft.push(&[], &encoded);
            }
            if let Some(batch) = self.draft.seal(cx.me, &cx.profile.name, false) {
                self.plumtree.broadcast(Arc::new(batch), cx);
            }
        }
    }

    pub fn check(&self, me: PeerId, settings: &Settings) -> Checked {
        let bytes: u64 = self.outbox.iter().map(|entry| entry.cost()).sum();
        require(bytes == self.outbox_bytes, "the store's outbox differs from its byte count")?;
        self.plumtree.check_invariants(me, settings)
    }
}

/// The records in a peer's batch.
pub(super) fn records(batch: &Batch) -> impl Iterator<Item = Record> {
    batch.messages().filter_map(|(_, payload)| Record::decode(batch.block.slice_ref(payload)).ok())
}
