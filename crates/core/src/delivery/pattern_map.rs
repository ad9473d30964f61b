//! Finds the patterns that match a topic, without trying them all.
//!
//! Patterns are grouped by how many literal bytes they start and end with, and within a group
//! sorted by a hash of those bytes. A topic then costs one look-up a group.

use std::collections::BTreeMap;

use crate::delivery::Pattern;
use crate::{hash_bytes, mix};

/// Trying this many patterns is quicker than hashing the topic.
const FEW: usize = 2;

/// A value for each of some patterns.
#[derive(Clone, Debug)]
pub struct PatternMap<V> {
    /// Sorted, and none is empty.
    groups: Vec<(Ends, Group<V>)>,
    len: usize,
}

/// See [`Pattern::literal_ends`].
type Ends = Option<(usize, usize)>;
type Group<V> = BTreeMap<(u64, Pattern), V>;

impl<V> PatternMap<V> {
    /// Gives a pattern a value, and returns the one that it had.
    pub fn insert(&mut self, pattern: Pattern, value: V) -> Option<V> {
        let at = self.group_of(&pattern).unwrap_or_else(|at| {
            self.groups.reserve_exact(1);
            self.groups.insert(at, (pattern.literal_ends(), Group::new()));
            at
        });
        let old = self.groups[at].1.insert(key(&pattern), value);
        self.len += usize::from(old.is_none());
        old
    }

    /// The value of this very pattern.
    pub fn get(&self, pattern: &Pattern) -> Option<&V> {
        self.groups[self.group_of(pattern).ok()?].1.get(&key(pattern))
    }

    /// The value of this very pattern, to change.
    pub fn get_mut(&mut self, pattern: &Pattern) -> Option<&mut V> {
        let at = self.group_of(pattern).ok()?;
        self.groups[at].1.get_mut(&key(pattern))
    }

    /// Removes a pattern, and returns its value.
    pub fn remove(&mut self, pattern: &Pattern) -> Option<V> {
        let at = self.group_of(pattern).ok()?;
        let value = self.groups[at].1.remove(&key(pattern))?;
        if self.groups[at].1.is_empty() {
            self.groups.remove(at);
        }
        self.len -= 1;
        Some(value)
    }

    /// The values of the patterns that match `topic`.
    #[inline]
    pub fn matching(&self, topic: &[u8]) -> impl Iterator<Item = &V> {
        self.groups.iter().flat_map(move |(ends, group)| {
            let hash = (group.len() > FEW).then(|| hash_ends(topic, *ends));
            let candidates = match hash {
                Some(hash) => group.range((hash, Pattern::LEAST)..),
                None => group.range(..),
            };
            candidates
                .take_while(move |((other, _), _)| hash.is_none_or(|hash| hash == *other))
                .filter_map(move |((_, pattern), value)| pattern.matches(topic).then_some(value))
        })
    }

    /// Each pattern with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&Pattern, &V)> {
        let entries = self.groups.iter().flat_map(|(_, group)| group);
        entries.map(|((_, pattern), value)| (pattern, value))
    }

    /// How many patterns there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn group_of(&self, pattern: &Pattern) -> Result<usize, usize> {
        self.groups.binary_search_by_key(&pattern.literal_ends(), |(ends, _)| *ends)
    }
}

impl<V> Default for PatternMap<V> {
    fn default() -> Self {
        Self { groups: Vec::new(), len: 0 }
    }
}

fn key(pattern: &Pattern) -> (u64, Pattern) {
    (hash_ends(pattern.text(), pattern.literal_ends()), pattern.clone())
}

fn hash_ends(text: &[u8], ends: Ends) -> u64 {
    let Some((first, last)) = ends else { return hash_bytes(text) };
    let (start, end) = (&text[..first.min(text.len())], &text[text.len().saturating_sub(last)..]);
    mix(hash_bytes(start)) ^ hash_bytes(end)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_finds_what_trying_every_pattern_finds(
            changes in vec((r"[ab]{0,2}[*?\[\]\\]{0,2}[ab]{0,2}", any::<bool>(), 0..4), 0..200),
            topics in vec(r"[ab]{0,5}|[ab*\]\\]{0,4}", 20),
        ) {
            let (mut map, mut all) = (PatternMap::default(), BTreeSet::new());
            for (text, is_glob, action) in changes {
                let pattern = if is_glob { Pattern::glob(text) } else { Pattern::exact(text) };
                if action == 0 {
                    prop_assert_eq!(map.remove(&pattern), all.take(&pattern));
                } else {
                    map.insert(pattern.clone(), pattern.clone());
                    all.insert(pattern);
                }
            }
            prop_assert_eq!(map.len(), all.len());
            for topic in topics.iter().map(String::as_bytes) {
                let mut found: Vec<_> = map.matching(topic).collect();
                found.sort();
                prop_assert_eq!(found, Vec::from_iter(all.iter().filter(|it| it.matches(topic))));
            }
        }
    }
}
