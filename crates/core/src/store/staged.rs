//! Writes that wait for the disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entry::Entry;

/// Writes that are stamped, but that no one may see until they are on disk.
///
/// Invariant: a write that is being staged sees those before it, as if they were in the table.
#[derive(Debug, Default)]
pub struct Staged {
    entries: Vec<Arc<Entry>>,
    latest: BTreeMap<Vec<u8>, Arc<Entry>>,
    added_bytes: i64,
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

    /// The key that the entry at this index deletes, if it is a deletion.
    pub fn deleted_key(&self, index: usize) -> Option<&[u8]> {
        self.entries.get(index).filter(|entry| !entry.is_value()).map(|entry| entry.key())
    }

    /// What to [commit](super::Store::commit), in this order.
    pub fn into_entries(self) -> Vec<Arc<Entry>> {
        self.entries
    }

    pub(super) fn entries(&self) -> &[Arc<Entry>] {
        &self.entries
    }

    pub(super) fn latest(&self, key: &[u8]) -> Option<&Arc<Entry>> {
        self.latest.get(key)
    }

    /// By how much the table's values will grow when all are committed.
    pub(super) fn added_bytes(&self) -> i64 {
        self.added_bytes
    }

    /// Adds an entry. `held` is what the table has for its key.
    pub(super) fn push(&mut self, entry: Arc<Entry>, held: Option<&Arc<Entry>>) {
        let earlier = self.latest.insert(entry.key().to_vec(), entry.clone());
        self.added_bytes += value_bytes(Some(&entry)) - value_bytes(earlier.as_ref().or(held));
        self.entries.push(entry);
    }

    /// Keeps the first `count` entries, as the others could not be stored. None may be added after.
    pub(super) fn truncate(&mut self, count: usize) {
        self.entries.truncate(count);
    }
}

pub(super) fn value_bytes(entry: Option<&Arc<Entry>>) -> i64 {
    entry.filter(|entry| entry.is_value()).map_or(0, |entry| entry.cost() as i64)
}
