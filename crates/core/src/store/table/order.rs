//! The values in the order of their keys, and entries in the order of their times.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use super::tree::Tree;
use crate::store::entry::{Entry, hash_key};

/// A longer key is not copied, as the copy would be much of its entry's memory.
const COPIED_BYTES: usize = 64;

/// The keys that have a value, in order. A search of them is slow, so it holds copies of the keys
/// and not their entries: a new value for a key then changes nothing here.
#[derive(Default)]
pub struct KeyOrder(BTreeSet<Key>);

enum Key {
    Copied(Box<[u8]>),
    Long(Arc<Entry>),
}

/// The values, expired or not, as a list.
#[derive(Clone, Copy)]
pub struct Values<'a> {
    keys: &'a KeyOrder,
    entries: &'a Tree,
}

/// An entry that is ordered by its time, and then by its key.
pub struct ByTime(pub Arc<Entry>);

impl KeyOrder {
    pub fn insert(&mut self, value: &Arc<Entry>) {
        self.0.replace(match value.key() {
            key if key.len() <= COPIED_BYTES => Key::Copied(key.into()),
            _ => Key::Long(value.clone()),
        });
    }

    /// A key that it has gets another value.
    pub fn renew(&mut self, value: &Arc<Entry>) {
        if value.key().len() > COPIED_BYTES {
            self.insert(value);
        }
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.0.remove(key);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Key::bytes)
    }

    /// The values, which `entries` holds.
    pub fn values<'a>(&'a self, entries: &'a Tree) -> Values<'a> {
        Values { keys: self, entries }
    }
}

impl<'a> Values<'a> {
    /// Those whose keys start with `prefix` and lie beyond `after`.
    pub fn list(
        self,
        prefix: &'a [u8],
        after: Option<&[u8]>,
    ) -> impl Iterator<Item = &'a Arc<Entry>> + use<'a> {
        let after = after.filter(|after| *after >= prefix);
        let start = after.map_or(Bound::Included(prefix), Bound::Excluded);
        let keys = self.keys.0.range::<[u8], _>((start, Bound::Unbounded)).map(Key::bytes);
        keys.take_while(move |key| key.starts_with(prefix))
            .filter_map(move |key| self.entries.find(hash_key(key), key))
    }
}

impl Key {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Copied(key) => key,
            Self::Long(value) => value.key(),
        }
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        self.bytes()
    }
}

/// Gives a type the order, and the equality, of what an expression makes of it.
macro_rules! ordered_by {
    ($type:ty, |$it:ident| $rank:expr) => {
        impl Ord for $type {
            fn cmp(&self, other: &Self) -> Ordering {
                let [one, other] = [self, other].map(|$it| $rank);
                one.cmp(&other)
            }
        }

        impl PartialOrd for $type {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl Eq for $type {}
    };
}

ordered_by!(Key, |it| it.bytes());
ordered_by!(ByTime, |it| (it.0.time(), it.0.key()));
