//! The store on disk: one row a key, and a state. The driver stores them as opaque bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message as _;

use super::entry::Entry;
use crate::Time;
use crate::wire::store::{History, Record};

/// All that changed since the disk was last brought up to date. It must be stored as a whole.
///
/// Invariant: it has the latest change to each key whose row on disk is out of date.
#[derive(Default)]
pub struct Unsaved {
    changes: BTreeMap<Vec<u8>, Pending>,
    aside: Vec<Arc<Entry>>,
    state: State,
    now: Time,
}

struct Pending {
    entry: Option<Arc<Entry>>,
    on_disk: bool,
}

/// Writes that are stamped, but that no one may see until they are on disk.
///
/// Invariant: a write that is being staged sees those before it, as if they were in the table.
#[derive(Debug, Default)]
pub struct Staged {
    entries: Vec<Arc<Entry>>,
    latest: BTreeMap<Vec<u8>, Arc<Entry>>,
    added_bytes: i64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct State {
    #[prost(uint64, tag = "1")]
    pub wall_us: u64,
    #[prost(uint64, tag = "2")]
    pub clock: u64,
    #[prost(message, required, tag = "3")]
    pub history: History,
    #[prost(bool, tag = "4")]
    pub ready: bool,
    /// The hybrid clock when this node was last in touch with another.
    #[prost(uint64, tag = "5")]
    pub parted: u64,
    /// Whether the rows' `wall_us` may disagree with the state's, as after a jump of the clock.
    #[prost(bool, tag = "6")]
    pub is_mistimed: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Row {
    /// Without its key, under which the row is stored.
    #[prost(message, optional, tag = "1")]
    pub record: Option<Record>,
    /// The wall-clock time from which the record's TTL and age count.
    #[prost(uint64, tag = "2")]
    pub wall_us: u64,
}

impl Unsaved {
    /// Adds later changes to these, so that a save that failed can be tried again with both.
    pub fn extend(&mut self, later: Self) {
        if self.is_empty() {
            return *self = later;
        }
        for (key, pending) in later.changes {
            self.note(&key, pending.entry, pending.on_disk);
        }
        self.aside.extend(later.aside);
        (self.state, self.now) = (later.state, later.now);
    }

    /// The store's state.
    pub fn state(&self) -> Vec<u8> {
        self.state.encode_to_vec()
    }

    /// Keys with their new rows, or with `None` to remove them, to be stored in this order.
    pub fn rows<'a>(
        &'a self,
        staged: &'a Staged,
    ) -> impl Iterator<Item = (&'a [u8], Option<Vec<u8>>)> {
        let changes = self.changes.iter().map(|(key, it)| (&key[..], it.entry.as_ref()));
        // Skip a staged write if a peer's later write to its key has arrived since.
        let is_latest = |entry: &&Arc<Entry>| {
            let rival = self.changes.get(entry.key()).and_then(|it| it.entry.as_ref());
            rival.is_none_or(|rival| rival.stamp < entry.stamp)
        };
        let staged = staged.latest.values().filter(is_latest).map(|it| (it.key(), Some(it)));
        changes.chain(staged).map(|(key, entry)| (key, entry.map(|entry| self.row(entry))))
    }

    /// On a full disk, stores only what frees space: first the deletions in `staged`, then other
    /// tombstones that replace rows, and if `with_removals` also the removals of rows. The caller
    /// must not store the state with these.
    ///
    /// `store` gets `step` rows at a time, until it returns false. `staged` keeps what was stored.
    pub fn store_deletions(
        &mut self,
        staged: &mut Staged,
        with_removals: bool,
        step: usize,
        mut store: impl FnMut(Vec<(&[u8], Option<Vec<u8>>)>) -> bool,
    ) {
        let stored = staged.entries.chunks(step).take_while(|entries| {
            store(entries.iter().map(|it| (it.key(), Some(self.row(it)))).collect())
        });
        let count = stored.map(<[_]>::len).sum();
        let has_failed = count < staged.len();
        staged.entries.truncate(count);
        // A later save must not put an older value over these. `commit` notes any newer one again.
        staged.entries.iter().for_each(|entry| drop(self.changes.remove(entry.key())));
        if has_failed {
            return;
        }

        let frees = |it: &Pending| {
            it.on_disk && it.entry.as_ref().map_or(with_removals, |entry| !entry.is_value())
        };
        let pending = Vec::from_iter(self.changes.iter().filter(|(_, it)| frees(it)));
        let stored = pending.chunks(step).take_while(|changes| {
            let row = |it: &Pending| it.entry.as_ref().map(|entry| self.row(entry));
            store(changes.iter().map(|(key, it)| (&key[..], row(it))).collect())
        });
        let mut stored = 0..stored.map(<[_]>::len).sum();
        self.changes.retain(|_, it| !(frees(it) && stored.next().is_some()));
    }

    /// The values that were set aside. They must be safe elsewhere before their rows are removed.
    pub fn aside(&mut self) -> &mut Vec<Arc<Entry>> {
        &mut self.aside
    }

    /// Adds the state to store with the rows, and the moment from which the rows' times count.
    pub(super) fn seal(self, state: State, now: Time) -> Self {
        Self { state, now, ..self }
    }

    /// Notes a key's new entry, or its removal. `had_entry` says whether the key had one before.
    pub(super) fn note(&mut self, key: &[u8], entry: Option<Arc<Entry>>, had_entry: bool) {
        match self.changes.get_mut(key) {
            None if entry.is_none() && !had_entry => {}
            // The key never reached the disk. Forget it, or such keys would pile up on a full disk.
            Some(Pending { on_disk: false, .. }) if entry.is_none() => {
                drop(self.changes.remove(key))
            }
            Some(pending) => pending.entry = entry,
            None => drop(self.changes.insert(key.to_vec(), Pending { entry, on_disk: had_entry })),
        }
    }

    /// Drops a key's unsaved change, as a staged write has replaced its row. Only a `newer` entry
    /// in the table still has to be saved.
    pub(super) fn note_overwritten(&mut self, key: &[u8], newer: Option<Arc<Entry>>) {
        self.changes.remove(key);
        if newer.is_some() {
            self.note(key, newer.filter(|newer| !newer.is_spent()), true);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.aside.is_empty()
    }

    fn row(&self, entry: &Entry) -> Vec<u8> {
        let record = Record { key: Default::default(), ..entry.to_record(self.now) };
        Row { record: Some(record), wall_us: self.state.wall_us }.encode_to_vec()
    }
}

impl Staged {
    /// How many entries it has.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// If the entry at this index is a deletion, its key.
    pub fn deleted_key(&self, index: usize) -> Option<&[u8]> {
        self.entries.get(index).filter(|entry| !entry.is_value()).map(|entry| entry.key())
    }

    /// What to [commit](super::Store::commit), in this order.
    pub fn into_entries(self) -> Vec<Arc<Entry>> {
        self.entries
    }

    pub(super) fn latest(&self, key: &[u8]) -> Option<&Arc<Entry>> {
        self.latest.get(key)
    }

    /// By how much the table's values will grow when all are committed.
    pub(super) fn added_bytes(&self) -> i64 {
        self.added_bytes
    }

    /// Adds an entry. `held` is the table's entry for the same key.
    pub(super) fn push(&mut self, entry: Arc<Entry>, held: Option<&Arc<Entry>>) {
        let earlier = self.latest.insert(entry.key().to_vec(), entry.clone());
        self.added_bytes += value_bytes(Some(&entry)) - value_bytes(earlier.as_ref().or(held));
        self.entries.push(entry);
    }
}

pub(super) fn value_bytes(entry: Option<&Arc<Entry>>) -> i64 {
    entry.filter(|entry| entry.is_value()).map_or(0, |entry| entry.cost() as i64)
}
