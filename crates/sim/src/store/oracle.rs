//! What the stores should come to hold, worked out from the acknowledged writes alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use rumorwire_core::Time;
use rumorwire_core::store::{Entry, Stamp, Store};

/// The acknowledged writes, by key.
#[derive(Default)]
pub struct Oracle(BTreeMap<Vec<u8>, Writes>);

struct Writes {
    /// The write with the latest stamp.
    winner: Arc<Entry>,
    /// The stamp of the latest write that never expires: a value with no expiry, or a deletion.
    floor: Option<Stamp>,
    /// The values that a writer had when it wrote over them.
    replaced: Vec<Stamp>,
}

impl Oracle {
    /// Notes a write, made where the key had the value `replaced`.
    pub fn note(&mut self, entry: &Arc<Entry>, replaced: Option<Stamp>, now: Time) {
        let first = || Writes { winner: entry.clone(), floor: None, replaced: Vec::new() };
        let writes = self.0.entry(entry.key().to_vec()).or_insert_with(first);
        if writes.winner.stamp() < entry.stamp() {
            writes.winner = entry.clone();
        }
        if entry.expires_in(now).is_none() {
            writes.floor = writes.floor.max(Some(entry.stamp()));
        }
        writes.replaced.extend(replaced);
    }

    pub fn has_written(&self, key: &[u8]) -> bool {
        self.0.contains_key(key)
    }

    /// The keys that this store has wrong, each with what is wrong.
    pub fn faults<'a>(&'a self, store: &'a Store, now: Time) -> Vec<(&'a [u8], &'static str)> {
        let written = self.0.iter().filter_map(|(key, writes)| {
            Some((&key[..], writes.fault(store.get(key, now).map(|entry| &**entry), now)?))
        });
        let unwritten = store.list(b"", None, now).filter(|it| !self.has_written(it.key()));
        written.chain(unwritten.map(|entry| (entry.key(), "was never written"))).collect()
    }
}

impl Writes {
    fn fault(&self, shown: Option<&Entry>, now: Time) -> Option<&'static str> {
        match (shown, self.winner.is_visible(now)) {
            (None, true) => Some("is lost"),
            (Some(shown), true) if shown.value() != self.winner.value() => {
                Some("has an older value")
            }
            (Some(shown), false) if !self.may_resurface(shown.stamp()) => {
                Some("is back after it was deleted or expired")
            }
            _ => None,
        }
    }

    /// When the winner expires, an older value that no writer knew of may become visible again.
    fn may_resurface(&self, stamp: Stamp) -> bool {
        let is_cancelled = self.replaced.iter().any(|it| it.is_same_version(stamp));
        Some(stamp) >= self.floor && !is_cancelled && !stamp.is_same_version(self.winner.stamp())
    }
}
