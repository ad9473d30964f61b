//! Watches: a snapshot in pages, then every change, with no hole between.

use std::cell::LazyCell;
use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::sync::Arc;

use super::order::Values;
use crate::protocol::{Checked, require};
use crate::store::entry::Entry;

/// The bytes that one watch may have queued. Past this it lags: its queue is dropped.
const QUEUE_BYTES: u64 = 32 << 20;
/// While all queues together hold more than this, each may hold only an equal share of it.
const ALL_QUEUES_BYTES: u64 = 256 << 20;
/// The bytes that one poll returns, after which they no longer count as queued.
const PAGE_BYTES: u64 = 64 << 10;

/// What a watch reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The key has this value.
    Set(Arc<Entry>),
    /// The key keeps this value, and has another expiry or none.
    Retimed(Arc<Entry>),
    /// The key of this tombstone was deleted.
    Deleted(Arc<Entry>),
    /// The key of this tombstone expired.
    Expired(Arc<Entry>),
    /// The snapshot is complete.
    Synced,
    /// Changes were dropped. A watch that began with a snapshot now gets another.
    Lagged,
}

/// The kinds of [`Change`] to one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    Set,
    Retimed,
    Deleted,
    Expired,
}

/// What a watch is for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Interest {
    /// A snapshot, and then every change.
    Snapshot,
    /// Every change.
    #[default]
    Changes,
    /// These kinds of change, with the values left out.
    Keys(Vec<Kind>),
}

/// Names a watch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatchId {
    prefix: Arc<[u8]>,
    number: u64,
}

impl WatchId {
    /// What [`take_woken`](crate::store::Store::take_woken) calls this watch.
    pub fn number(&self) -> u64 {
        self.number
    }
}

/// Invariant: a change is queued for a watch only if the watch's snapshot has passed its key.
/// Otherwise the snapshot will find it.
#[derive(Default)]
pub struct Watches {
    by_prefix: BTreeMap<Arc<[u8]>, BTreeMap<u64, Watch>>,
    /// How many watches have a prefix of each length, so that a change looks up only those.
    lengths: BTreeMap<usize, u64>,
    opened: u64,
    queued_bytes: u64,
    /// The watches that have something new since their readers began to wait.
    woken: Vec<u64>,
}

#[derive(Default)]
struct Watch {
    interest: Interest,
    phase: Phase,
    queue: VecDeque<(Change, u64)>,
    queued_bytes: u64,
    is_waiting: bool,
}

#[derive(Default)]
enum Phase {
    Lagged,
    /// The snapshot has come up to this key.
    Snapshot(Option<Vec<u8>>),
    #[default]
    Following,
}

impl Watches {
    pub fn open(&mut self, prefix: &[u8], interest: Interest) -> WatchId {
        self.opened += 1;
        *self.lengths.entry(prefix.len()).or_default() += 1;
        let id = WatchId { prefix: prefix.into(), number: self.opened };
        let mut watch = Watch { interest, ..Watch::default() };
        watch.begin();
        self.by_prefix.entry(id.prefix.clone()).or_default().insert(id.number, watch);
        id
    }

    pub fn close(&mut self, id: &WatchId) {
        let Some(group) = self.by_prefix.get_mut(&id.prefix) else { return };
        let Some(watch) = group.remove(&id.number) else { return };
        if group.is_empty() {
            self.by_prefix.remove(&id.prefix);
        }
        self.queued_bytes -= watch.queued_bytes;
        match self.lengths.get_mut(&id.prefix.len()) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.lengths.remove(&id.prefix.len())),
        }
    }

    /// Moves a page of changes to `out`. While the store loads, there are no `values` to read.
    pub fn poll(
        &mut self,
        id: &WatchId,
        out: &mut VecDeque<Change>,
        values: Option<Values>,
        will_wait: bool,
    ) {
        let group = self.by_prefix.get_mut(&id.prefix);
        let Some(watch) = group.and_then(|group| group.get_mut(&id.number)) else { return };
        let mut bytes = 0;
        match (&mut watch.phase, values) {
            (Phase::Lagged, _) => {
                out.push_back(Change::Lagged);
                watch.begin();
            }
            (Phase::Snapshot(_), None) => {}
            (Phase::Snapshot(passed), Some(values)) => {
                for entry in values.list(&id.prefix, passed.as_deref()) {
                    out.push_back(Change::Set(entry.clone()));
                    bytes += entry.cost();
                    if bytes >= PAGE_BYTES {
                        *passed = Some(entry.key().to_vec());
                        return;
                    }
                }
                out.push_back(Change::Synced);
                watch.phase = Phase::Following;
            }
            (Phase::Following, _) => {
                while bytes < PAGE_BYTES
                    && let Some((change, cost)) = watch.queue.pop_front()
                {
                    out.push_back(change);
                    bytes += cost;
                }
                watch.queued_bytes -= bytes;
                self.queued_bytes -= bytes;
                if watch.queue.is_empty() {
                    watch.queue.shrink_to(16);
                }
            }
        }
        watch.is_waiting |= out.is_empty() && will_wait;
    }

    pub fn tell(&mut self, kind: Kind, entry: &Arc<Entry>) {
        let (key, bare) = (entry.key(), LazyCell::new(|| Arc::new(entry.without_value())));
        let change =
            [Change::Set, Change::Retimed, Change::Deleted, Change::Expired][kind as usize];
        let share = || QUEUE_BYTES.min(ALL_QUEUES_BYTES / self.lengths.values().sum::<u64>());
        let limit = if self.queued_bytes > ALL_QUEUES_BYTES { share() } else { QUEUE_BYTES };
        for (&length, _) in self.lengths.range(..=key.len()) {
            let Some(group) = self.by_prefix.get_mut(&key[..length]) else { continue };
            for (&number, watch) in group.iter_mut().filter(|(_, it)| it.has_passed(key)) {
                let entry = match &watch.interest {
                    Interest::Keys(kinds) if kinds.contains(&kind) => &bare,
                    Interest::Keys(_) => continue,
                    Interest::Snapshot | Interest::Changes => entry,
                };
                if watch.queued_bytes > limit {
                    self.queued_bytes -= watch.lag();
                } else {
                    watch.queue.push_back((change(entry.clone()), entry.cost()));
                    watch.queued_bytes += entry.cost();
                    self.queued_bytes += entry.cost();
                }
                self.woken.extend(take(&mut watch.is_waiting).then_some(number));
            }
        }
    }

    /// Makes every watch start again.
    pub fn lag_all(&mut self) {
        let all = self.by_prefix.values_mut().flat_map(BTreeMap::values_mut);
        self.queued_bytes -= all.map(Watch::lag).sum::<u64>();
        self.wake_all();
    }

    pub fn wake_all(&mut self) {
        for (&number, watch) in self.by_prefix.values_mut().flatten() {
            self.woken.extend(take(&mut watch.is_waiting).then_some(number));
        }
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    pub fn take_woken(&mut self) -> Vec<u64> {
        take(&mut self.woken)
    }

    pub fn check(&self) -> Checked {
        let queues = self.by_prefix.values().flatten().flat_map(|(_, watch)| &watch.queue);
        let bytes: u64 = queues.map(|(_, cost)| cost).sum();
        require(bytes == self.queued_bytes, "the watches' byte count differs from their queues")
    }
}

impl Watch {
    fn begin(&mut self) {
        let takes_snapshot = self.interest == Interest::Snapshot;
        self.phase = if takes_snapshot { Phase::Snapshot(None) } else { Phase::Following };
    }

    fn has_passed(&self, key: &[u8]) -> bool {
        match &self.phase {
            Phase::Lagged => false,
            Phase::Snapshot(passed) => passed.as_deref().is_some_and(|passed| key <= passed),
            Phase::Following => true,
        }
    }

    /// Drops the queue, and returns the bytes that this frees.
    fn lag(&mut self) -> u64 {
        self.phase = Phase::Lagged;
        self.queue = VecDeque::new();
        take(&mut self.queued_bytes)
    }
}
