//! Sets of entries in the order of their keys, or of their times.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use crate::store::entry::Entry;

pub type ByKey = Ordered<false>;
pub type ByTime = Ordered<true>;

/// An entry that is ordered by its key, or if `TIME` is set, by its time and then its key.
pub struct Ordered<const TIME: bool>(pub Arc<Entry>);

/// The entries whose keys start with `prefix` and lie beyond `after`.
pub fn list<'a>(
    entries: &'a BTreeSet<ByKey>,
    prefix: &'a [u8],
    after: Option<&[u8]>,
) -> impl Iterator<Item = &'a Arc<Entry>> + use<'a> {
    let after = after.filter(|after| *after >= prefix);
    let start = after.map_or(Bound::Included(prefix), Bound::Excluded);
    let entries = entries.range::<[u8], _>((start, Bound::Unbounded)).map(|entry| &entry.0);
    entries.take_while(move |entry| entry.key().starts_with(prefix))
}

impl Borrow<[u8]> for ByKey {
    fn borrow(&self) -> &[u8] {
        self.0.key()
    }
}

impl<const TIME: bool> Ord for Ordered<TIME> {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_time = if TIME { self.0.time().cmp(&other.0.time()) } else { Ordering::Equal };
        by_time.then_with(|| self.0.key().cmp(other.0.key()))
    }
}

impl<const TIME: bool> PartialOrd for Ordered<TIME> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const TIME: bool> PartialEq for Ordered<TIME> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<const TIME: bool> Eq for Ordered<TIME> {}
