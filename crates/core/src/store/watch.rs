//! Watches: a snapshot in pages, then every change, with no hole between.
//!
//! While a snapshot is read, a change to a key that it has passed is queued, and one to a key
//! ahead of it is left for the snapshot to find.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::Store;
use super::entry::Entry;

/// The entries that one watcher's queue may hold before it lags.
const QUEUE_BYTES: u64 = 32 << 20;
/// When all queues together hold more, each may hold only an equal share of this.
const ALL_QUEUES_BYTES: u64 = 256 << 20;
/// The most that one poll hands over, which then no longer counts as queued.
const PAGE_BYTES: u64 = 64 << 10;

/// What a watcher hears.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The key has this value.
    Set(Arc<Entry>),
    /// The key of this certificate was deleted.
    Deleted(Arc<Entry>),
    /// The key of this certificate expired.
    Expired(Arc<Entry>),
    /// The snapshot is complete.
    Synced,
    /// Changes were dropped. A watcher that began with a snapshot now gets another.
    Lagged,
}

/// Names a watch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatchId {
    prefix: Arc<[u8]>,
    number: u64,
}

impl WatchId {
    /// What [`Store::take_woken`] calls this watch.
    pub fn number(&self) -> u64 {
        self.number
    }
}

#[derive(Default)]
pub(super) struct Watchers {
    by_prefix: BTreeMap<Arc<[u8]>, BTreeMap<u64, Watcher>>,
    /// How many watchers have a prefix of each length, so that a change looks up only those.
    lengths: BTreeMap<usize, usize>,
    opened: u64,
    count: u64,
    woken: Vec<u64>,
    queued_bytes: u64,
}

struct Watcher {
    takes_snapshots: bool,
    phase: Phase,
    queue: VecDeque<(Change, u64)>,
    queued_bytes: u64,
    is_waiting: bool,
}

enum Phase {
    Lagged,
    /// The snapshot has come up to this key.
    Snapshot(Option<Vec<u8>>),
    Following,
}

impl Store {
    /// Starts to watch the keys with this prefix.
    pub fn watch(&mut self, prefix: &[u8], snapshot: bool) -> WatchId {
        let watchers = &mut self.table.watchers;
        watchers.opened += 1;
        watchers.count += 1;
        *watchers.lengths.entry(prefix.len()).or_default() += 1;
        let id = WatchId { prefix: prefix.into(), number: watchers.opened };
        let watcher = Watcher {
            takes_snapshots: snapshot,
            phase: Phase::first(snapshot),
            queue: VecDeque::new(),
            queued_bytes: 0,
            is_waiting: false,
        };
        watchers.by_prefix.entry(id.prefix.clone()).or_default().insert(id.number, watcher);
        id
    }

    /// Ends a watch.
    pub fn unwatch(&mut self, id: &WatchId) {
        let watchers = &mut self.table.watchers;
        let Some(group) = watchers.by_prefix.get_mut(&id.prefix) else { return };
        let Some(watcher) = group.remove(&id.number) else { return };
        if group.is_empty() {
            watchers.by_prefix.remove(&id.prefix);
        }
        watchers.count -= 1;
        watchers.queued_bytes -= watcher.queued_bytes;
        match watchers.lengths.get_mut(&id.prefix.len()) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(watchers.lengths.remove(&id.prefix.len())),
        }
    }

    /// Moves a watch's next changes to `out`. If there are none and its reader `will_wait`, the
    /// watch is [woken](Self::take_woken) when there are.
    pub fn poll_watch(&mut self, id: &WatchId, out: &mut VecDeque<Change>, will_wait: bool) {
        let ready = self.is_ready();
        let Watchers { by_prefix, queued_bytes, .. } = &mut self.table.watchers;
        let group = by_prefix.get_mut(&id.prefix);
        let Some(watcher) = group.and_then(|group| group.get_mut(&id.number)) else { return };
        let mut bytes = 0;
        match &mut watcher.phase {
            Phase::Lagged => {
                out.push_back(Change::Lagged);
                watcher.phase = Phase::first(watcher.takes_snapshots);
            }
            Phase::Snapshot(_) if !ready => {}
            Phase::Snapshot(passed) => {
                for entry in self.table.values.list(&id.prefix, passed.as_deref()) {
                    out.push_back(Change::Set(entry.clone()));
                    bytes += entry.cost();
                    if bytes >= PAGE_BYTES {
                        *passed = Some(entry.key().to_vec());
                        return;
                    }
                }
                out.push_back(Change::Synced);
                watcher.phase = Phase::Following;
            }
            Phase::Following => {
                while bytes < PAGE_BYTES
                    && let Some((change, cost)) = watcher.queue.pop_front()
                {
                    out.push_back(change);
                    bytes += cost;
                }
                watcher.queued_bytes -= bytes;
                *queued_bytes -= bytes;
                if watcher.queue.is_empty() {
                    watcher.queue.shrink_to(16);
                }
            }
        }
        watcher.is_waiting |= out.is_empty() && will_wait;
    }

    /// Whether some watch that waited has something new.
    pub fn has_woken(&self) -> bool {
        !self.table.watchers.woken.is_empty()
    }

    /// The numbers of those watches. The driver wakes their readers.
    pub fn take_woken(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.table.watchers.woken)
    }
}

impl Watchers {
    pub fn tell(&mut self, change: fn(Arc<Entry>) -> Change, entry: &Arc<Entry>) {
        let key = entry.key();
        let crowded = self.queued_bytes > ALL_QUEUES_BYTES;
        let limit = if crowded { ALL_QUEUES_BYTES / self.count } else { QUEUE_BYTES };
        for (&length, _) in self.lengths.range(..=key.len()) {
            let Some(group) = self.by_prefix.get_mut(&key[..length]) else { continue };
            for (&number, watcher) in group.iter_mut().filter(|(_, it)| it.has_passed(key)) {
                if watcher.queued_bytes > limit.min(QUEUE_BYTES) {
                    self.queued_bytes -= watcher.lag();
                } else {
                    watcher.queue.push_back((change(entry.clone()), entry.cost()));
                    watcher.queued_bytes += entry.cost();
                    self.queued_bytes += entry.cost();
                }
                self.woken.extend(std::mem::take(&mut watcher.is_waiting).then_some(number));
            }
        }
    }

    /// Makes every watcher start again.
    pub fn lag_all(&mut self) {
        let all = self.by_prefix.values_mut().flat_map(BTreeMap::values_mut);
        self.queued_bytes -= all.map(Watcher::lag).sum::<u64>();
        self.wake_all();
    }

    pub fn wake_all(&mut self) {
        for (&number, watcher) in self.by_prefix.values_mut().flatten() {
            self.woken.extend(std::mem::take(&mut watcher.is_waiting).then_some(number));
        }
    }
}

impl Watcher {
    fn has_passed(&self, key: &[u8]) -> bool {
        match &self.phase {
            Phase::Lagged => false,
            Phase::Snapshot(passed) => passed.as_deref().is_some_and(|passed| key <= passed),
            Phase::Following => true,
        }
    }

    /// Returns the bytes that this frees.
    fn lag(&mut self) -> u64 {
        self.phase = Phase::Lagged;
        self.queue = VecDeque::new();
        std::mem::take(&mut self.queued_bytes)
    }
}

impl Phase {
    fn first(snapshot: bool) -> Self {
        if snapshot { Self::Snapshot(None) } else { Self::Following }
    }
}
