//! This node's entries and their indexes. Every change passes through here, so this is also where
//! the watches and the disk learn of changes.

mod order;
pub mod tree;
mod watches;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

pub use watches::{Change, Interest, Kind, WatchId};

use self::order::{ByTime, KeyOrder, Values};
use self::tree::{FANOUT, ROOT, Summary, Tree};
use self::watches::Watches;
use super::database::{Database, Section};
use super::entry::{Content, Entry, Life, hash_key};
use super::unsaved::Unsaved;
use crate::protocol::{Checked, require};

/// How many of the latest updates a round compares before it turns to the checksums.
pub const RECENT: usize = 32;
/// The most entries that one sweep touches, so that no other work waits long.
pub const SWEEP_ENTRIES: usize = 1024;

/// Values and active tombstones, on which all nodes must agree.
const ACTIVE: usize = 0;
const DORMANT: usize = 1;
const SPENT: usize = 2;

/// Invariant: a key has at most one entry, and the trees, indexes and byte counts all agree on it.
#[derive(Default)]
pub struct Table {
    section: Section,
    has_been_used: bool,
    trees: [Tree; 3],
    order: KeyOrder,
    /// One queue for each kind of entry that ages, ordered by time. See [`place_of`].
    queues: [BTreeSet<ByTime>; 5],
    usage: Usage,
    /// How many values each database has.
    keys: [Keys; Database::COUNT as usize + 1],
    /// The hashes of the latest updates.
    recent: VecDeque<u64>,
    watches: Watches,
    /// `None` without a disk.
    unsaved: Option<Unsaved>,
}

/// The estimated memory of each kind of entry.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Usage {
    pub values: u64,
    pub tombstones: u64,
    pub spent: u64,
}

/// How many values one database has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    /// All of them.
    pub count: u64,
    /// Those with a TTL.
    pub expiring: u64,
}

/// What this node's store holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Keys with a value.
    pub keys: u64,
    /// Keys whose value has a TTL.
    pub expiring: u64,
    /// The estimated memory of the keys and their values.
    pub bytes: u64,
    /// Tombstones, active or dormant, and the expired keys that it still remembers.
    pub tombstones: u64,
    /// The dormant ones among them.
    pub dormant: u64,
}

impl Table {
    pub fn new(section: Section) -> Self {
        Self { section, ..Self::default() }
    }

    /// A table that keeps track of what is unsaved.
    pub fn with_disk(section: Section) -> Self {
        Self { unsaved: Some(Unsaved::default()), ..Self::new(section) }
    }

    /// The values and the active tombstones.
    pub fn active(&self) -> &Tree {
        &self.trees[ACTIVE]
    }

    pub fn dormant(&self) -> &Tree {
        &self.trees[DORMANT]
    }

    /// The checksum and count of each shard of the dormant tombstones.
    pub fn shards(&self) -> [Summary; FANOUT] {
        self.dormant().children(ROOT)
    }

    pub fn checksum(&self) -> u64 {
        self.active().summary().checksum
    }

    /// The entry, of any kind, that has the same key.
    pub fn find(&self, like: &Content) -> Option<&Arc<Entry>> {
        self.trees.iter().find_map(|tree| tree.find(like.hash(), like.key()))
    }

    /// The values in the order of their keys, expired or not.
    pub fn values(&self) -> Values<'_> {
        self.order.values(self.active())
    }

    /// The first entry of each queue. The queue of spent entries comes last.
    pub fn oldest(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.queues.iter().filter_map(|queue| Some(&queue.first()?.0))
    }

    pub fn recent(&self) -> &VecDeque<u64> {
        &self.recent
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub fn has_been_used(&self) -> bool {
        self.has_been_used
    }

    pub fn keys(&self, database: Database) -> Keys {
        self.keys[usize::from(database.number())]
    }

    pub fn stats(&self) -> Stats {
        let [active, dormant, spent] = self.trees.each_ref().map(|it| it.summary().count as u64);
        let (keys, expiring) = (self.order.len() as u64, self.queues[0].len() as u64);
        let tombstones = active - keys + dormant + spent;
        Stats { keys, expiring, bytes: self.usage.values, tombstones, dormant }
    }

    pub fn watches(&self) -> &Watches {
        &self.watches
    }

    pub fn watches_mut(&mut self) -> &mut Watches {
        &mut self.watches
    }

    /// The watches, with the values that their snapshots read.
    pub fn watches_and_values(&mut self) -> (&mut Watches, Values<'_>) {
        (&mut self.watches, self.order.values(&self.trees[ACTIVE]))
    }

    pub fn unsaved(&self) -> Option<&Unsaved> {
        self.unsaved.as_ref()
    }

    pub fn unsaved_mut(&mut self) -> Option<&mut Unsaved> {
        self.unsaved.as_mut()
    }

    /// Stores an entry in the place of any other with its key.
    pub fn put(&mut self, entry: Arc<Entry>) {
        let old = self.find(&entry.content).cloned();
        match &old {
            Some(old) if old.is_value() && entry.is_value() => self.replace_value(old, &entry),
            _ => {
                old.iter().for_each(|old| self.unindex(old));
                self.index(&entry);
            }
        }
        if let Some(unsaved) = &mut self.unsaved {
            let had_row = old.as_ref().is_some_and(|old| !old.is_spent());
            unsaved.note(entry.key(), Some(entry.clone()).filter(|it| !it.is_spent()), had_row);
        }
        if old.as_ref().is_none_or(|old| old.stamp != entry.stamp) && !entry.is_dormant() {
            self.recent.truncate(RECENT - 1);
            self.recent.push_front(entry.hash());
        }
        let shown = old.filter(|old| old.is_value());
        let is_retimed = || shown.as_ref().is_some_and(|old| entry.only_retimes(old));
        match (shown.as_ref().map(|old| old.stamp.is_same_version(entry.stamp)), entry.is_value()) {
            (Some(true), true) | (None, false) => {}
            (_, true) if is_retimed() => self.watches.tell(Kind::Retimed, &entry),
            (_, true) => self.watches.tell(Kind::Set, &entry),
            (Some(true), false) => self.watches.tell(Kind::Expired, &entry),
            (Some(false), false) => self.watches.tell(Kind::Deleted, &entry),
        }
    }

    /// Forgets an entry that the table holds, and tells no watch.
    pub fn remove(&mut self, entry: &Arc<Entry>) {
        self.unindex(entry);
        if let Some(unsaved) = self.unsaved.as_mut().filter(|_| !entry.is_spent()) {
            unsaved.note(entry.key(), None, true);
        }
    }

    /// Adds an entry whose key is new, and tells neither the watches nor the disk.
    pub fn index(&mut self, entry: &Arc<Entry>) {
        self.has_been_used = true;
        self.trees[place_of(entry).0].insert(entry.clone());
        if entry.is_value() {
            self.order.insert(entry);
        }
        self.account(entry, 1);
    }

    fn unindex(&mut self, entry: &Arc<Entry>) {
        self.trees[place_of(entry).0].remove(entry);
        if entry.is_value() {
            self.order.remove(entry.key());
        }
        self.account(entry, -1);
    }

    /// The commonest write, and the quickest: the key stays where it is in both indexes.
    fn replace_value(&mut self, old: &Arc<Entry>, new: &Arc<Entry>) {
        self.trees[ACTIVE].replace(old, new.clone());
        self.order.renew(new);
        self.account(old, -1);
        self.account(new, 1);
    }

    /// Adds an entry to its queue and to the counts, or with a `change` of -1 takes it out.
    fn account(&mut self, entry: &Arc<Entry>, change: i64) {
        if let Some(queue) = place_of(entry).1 {
            let (queue, entry) = (&mut self.queues[queue], ByTime(entry.clone()));
            _ = if change > 0 { queue.insert(entry) } else { queue.remove(&entry) };
        }
        let bytes = self.usage.of(entry);
        *bytes = bytes.saturating_add_signed(change * entry.cost() as i64);
        let database = self.section.database_of(entry.key()).filter(|_| entry.is_value());
        let Some(database) = database else { return };
        let Keys { count, expiring } = &mut self.keys[usize::from(database.number())];
        *count = count.saturating_add_signed(change);
        if entry.life != Life::Lasting {
            *expiring = expiring.saturating_add_signed(change);
        }
    }

    pub fn check(&self) -> Checked {
        self.trees.iter().try_for_each(Tree::check)?;
        // Each entry's address, or hash, is XORed in once for each index that should list it, and
        // once for each that does. So all cancel out, and no index has to be searched.
        let address = |entry: &Arc<Entry>| Arc::as_ptr(entry).addr();
        let mut values = self.order.iter().fold(0, |sum, key| sum ^ hash_key(key));
        let mut queues =
            self.queues.each_ref().map(|it| it.iter().fold(0, |sum, it| sum ^ address(&it.0)));
        let mut usage = Usage::default();
        for entry in self.trees.iter().flat_map(|tree| tree.range(0, u64::MAX)) {
            let is_found = self.find(&entry.content).map(address) == Some(address(entry));
            require(is_found, "a key of the store has two entries, or one that is out of place")?;
            values ^= if entry.is_value() { entry.hash() } else { 0 };
            place_of(entry).1.inspect(|&queue| queues[queue] ^= address(entry));
            *usage.of(entry) += entry.cost();
        }
        require(values == 0 && queues == [0; 5], "an index of the store differs from its trees")?;
        require(usage == self.usage, "the store's byte counts differ from its entries")?;
        self.watches.check()
    }
}

impl Usage {
    pub fn plus(self, other: Self) -> Self {
        Self {
            values: self.values + other.values,
            tombstones: self.tombstones + other.tombstones,
            spent: self.spent + other.spent,
        }
    }

    fn of(&mut self, entry: &Entry) -> &mut u64 {
        match entry.life {
            Life::Lasting | Life::Expiring(_) => &mut self.values,
            Life::Deleted(_) | Life::Dormant(_) => &mut self.tombstones,
            Life::Spent(_) => &mut self.spent,
        }
    }
}

/// The indexes in `trees` and `queues` at which an entry belongs.
fn place_of(entry: &Entry) -> (usize, Option<usize>) {
    match entry.life {
        Life::Lasting => (ACTIVE, None),
        Life::Expiring(_) => (ACTIVE, Some(0)),
        Life::Deleted(_) if entry.is_fleeting => (ACTIVE, Some(1)),
        Life::Deleted(_) => (ACTIVE, Some(2)),
        Life::Dormant(_) => (DORMANT, Some(3)),
        Life::Spent(_) => (SPENT, Some(4)),
    }
}
