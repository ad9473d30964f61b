//! A replica's entries under all their indexes. Every change passes through here.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use super::entry::{Entry, Life};
use super::saved::Journal;
use super::tree::Tree;
use super::watch::{Change, Watchers};
use crate::Time;

/// How many of the latest updates a round compares before it turns to the checksums.
pub(super) const RECENT: usize = 32;

#[derive(Default)]
pub(super) struct Table {
    /// Values and active certificates: what all replicas agree on.
    pub active: Tree,
    pub dormant: Tree,
    /// These are in no checksum, and not on disk.
    pub spent: Tree,
    pub values: Values,
    pub value_bytes: u64,
    pub certificate_bytes: u64,
    pub spent_bytes: u64,
    /// The hashes of the latest updates.
    pub recent: VecDeque<u64>,
    pub watchers: Watchers,
    /// `None` without a disk.
    pub journal: Option<Journal>,
    /// Each kind of entry that has an end, by its time.
    queues: [BTreeSet<ByTime>; 5],
}

/// The values in the order of their keys.
#[derive(Default)]
pub(super) struct Values(BTreeSet<ByKey>);

impl Table {
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<&Arc<Entry>> {
        [&self.active, &self.dormant, &self.spent].into_iter().find_map(|tree| tree.find(hash, key))
    }

    /// The first of each kind of entry to come to its end. A spent one comes last.
    pub fn oldest(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.queues.iter().filter_map(|queue| Some(&queue.first()?.0))
    }

    /// How many values have an expiry.
    pub fn expiring(&self) -> usize {
        self.queues[0].len()
    }

    /// Stores an entry in the place of any other with its key.
    pub fn put(&mut self, entry: Arc<Entry>) {
        let old = self.find(entry.hash(), entry.key()).cloned();
        if let Some(old) = &old {
            self.unindex(old);
        }
        self.index(&entry);
        if let Some(journal) = &mut self.journal {
            let had_row = old.as_ref().is_some_and(|old| !old.is_spent());
            journal.note(entry.key(), Some(entry.clone()).filter(|it| !it.is_spent()), had_row);
        }
        if old.as_ref().is_none_or(|old| old.stamp != entry.stamp) && !entry.is_dormant() {
            self.recent.truncate(RECENT - 1);
            self.recent.push_front(entry.hash());
        }
        let shown = old.filter(|old| old.is_value());
        match (shown.map(|old| old.stamp.is_same_version(entry.stamp)), entry.is_value()) {
            (Some(true), true) | (None, false) => {}
            (_, true) => self.watchers.tell(Change::Set, &entry),
            (Some(true), false) => self.watchers.tell(Change::Expired, &entry),
            (Some(false), false) => self.watchers.tell(Change::Deleted, &entry),
        }
    }

    /// Forgets an entry that the table holds, and tells no watcher.
    pub fn remove(&mut self, entry: &Arc<Entry>) {
        self.unindex(entry);
        if let Some(journal) = self.journal.as_mut().filter(|_| !entry.is_spent()) {
            journal.note(entry.key(), None, true);
        }
    }

    /// Adds an entry whose key is new, and tells no one.
    pub fn index(&mut self, entry: &Arc<Entry>) {
        self.tree_of(entry).insert(entry.clone());
        if let Some(queue) = self.queue_of(entry) {
            queue.insert(ByTime(entry.clone()));
        }
        if entry.is_value() {
            self.values.0.insert(ByKey(entry.clone()));
        }
        *self.bytes_of(entry) += entry.cost();
    }

    fn unindex(&mut self, entry: &Arc<Entry>) {
        self.tree_of(entry).remove(entry);
        if let Some(queue) = self.queue_of(entry) {
            queue.remove(&ByTime(entry.clone()));
        }
        if entry.is_value() {
            self.values.0.remove(entry.key());
        }
        *self.bytes_of(entry) -= entry.cost();
    }

    fn tree_of(&mut self, entry: &Entry) -> &mut Tree {
        match entry.life {
            Life::Dormant(_) => &mut self.dormant,
            Life::Spent(_) => &mut self.spent,
            _ => &mut self.active,
        }
    }

    fn bytes_of(&mut self, entry: &Entry) -> &mut u64 {
        match entry.life {
            Life::Lasting | Life::Expiring(_) => &mut self.value_bytes,
            Life::Deleted(_) | Life::Dormant(_) => &mut self.certificate_bytes,
            Life::Spent(_) => &mut self.spent_bytes,
        }
    }

    fn queue_of(&mut self, entry: &Entry) -> Option<&mut BTreeSet<ByTime>> {
        match entry.life {
            Life::Lasting => None,
            Life::Expiring(_) => Some(&mut self.queues[0]),
            Life::Deleted(_) if entry.is_fleeting => Some(&mut self.queues[1]),
            Life::Deleted(_) => Some(&mut self.queues[2]),
            Life::Dormant(_) => Some(&mut self.queues[3]),
            Life::Spent(_) => Some(&mut self.queues[4]),
        }
    }
}

impl Values {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The values whose keys start with `prefix` and lie beyond `after`, expired or not.
    pub fn list<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&[u8]>,
    ) -> impl Iterator<Item = &'a Arc<Entry>> + use<'a> {
        let after = after.filter(|after| *after >= prefix);
        let start = after.map_or(Bound::Included(prefix), Bound::Excluded);
        let entries = self.0.range::<[u8], _>((start, Bound::Unbounded)).map(|entry| &entry.0);
        entries.take_while(move |entry| entry.key().starts_with(prefix))
    }
}

struct ByKey(Arc<Entry>);
struct ByTime(Arc<Entry>);

impl ByKey {
    fn rank(&self) -> &[u8] {
        self.0.key()
    }
}

impl ByTime {
    fn rank(&self) -> (Time, &[u8]) {
        (self.0.time(), self.0.key())
    }
}

impl Borrow<[u8]> for ByKey {
    fn borrow(&self) -> &[u8] {
        self.rank()
    }
}

macro_rules! order_by_rank {
    ($($name:ident),*) => {$(
        impl Ord for $name {
            fn cmp(&self, other: &Self) -> Ordering {
                self.rank().cmp(&other.rank())
            }
        }

        impl PartialOrd for $name {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                self.rank() == other.rank()
            }
        }

        impl Eq for $name {}
    )*};
}

order_by_rank!(ByKey, ByTime);
