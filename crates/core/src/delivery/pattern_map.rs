//! Finds the patterns that match a topic, without trying them all.
//!
//! Patterns that are one topic are kept by its hash. The others are grouped by how many literal
//! bytes they start and end with, and within a group sorted by a hash of those bytes. A topic then
//! costs one look-up, and one more for each group.

use std::collections::BTreeMap;
use std::iter::once;

use siphasher::sip::SipHasher13;

use super::id_map::IdMap;
use crate::delivery::Pattern;
use crate::{hash_bytes, mix};

/// Trying this many patterns is quicker than hashing the topic.
const FEW: usize = 2;

/// A value for each of some patterns.
#[derive(Clone, Debug)]
pub struct PatternMap<V> {
    /// `None` until the first, so that an unused map allocates nothing.
    topics: Option<IdMap<Namesakes<V>>>,
    /// Sorted, and none is empty.
    groups: Vec<(Ends, Group<V>)>,
    len: usize,
}

/// The patterns whose text has one hash, such as a topic and the glob that matches only that.
/// It is no `SmallVec`, which would cost the library's public map its covariance.
#[derive(Clone, Debug)]
struct Namesakes<V> {
    first: (Pattern, V),
    others: Vec<(Pattern, V)>,
}

/// See [`Pattern::literal_ends`].
type Ends = (usize, usize);
type Group<V> = BTreeMap<(u64, Pattern), V>;

impl<V> PatternMap<V> {
    /// Gives a pattern a value, and returns the one that it had.
    pub fn insert(&mut self, pattern: Pattern, value: V) -> Option<V> {
        if let Some(held) = self.get_mut(&pattern) {
            return Some(std::mem::replace(held, value));
        }
        self.len += 1;
        let Some(ends) = pattern.literal_ends() else {
            self.insert_topic(pattern, value);
            return None;
        };
        let at = self.group_of(ends).unwrap_or_else(|at| {
            self.groups.reserve_exact(1);
            self.groups.insert(at, (ends, Group::new()));
            at
        });
        self.groups[at].1.insert(key(&pattern, ends), value)
    }

    /// The value of this very pattern.
    pub fn get(&self, pattern: &Pattern) -> Option<&V> {
        let Some(ends) = pattern.literal_ends() else {
            let namesakes = self.topics.as_ref()?.get(id(pattern.text()))?;
            return namesakes.iter().find(|it| it.0 == *pattern).map(|(_, value)| value);
        };
        self.groups[self.group_of(ends).ok()?].1.get(&key(pattern, ends))
    }

    /// The value of this very pattern, to change.
    pub fn get_mut(&mut self, pattern: &Pattern) -> Option<&mut V> {
        let Some(ends) = pattern.literal_ends() else {
            let namesakes = self.topics.as_mut()?.get_mut(id(pattern.text()))?;
            let mut all = once(&mut namesakes.first).chain(&mut namesakes.others);
            return all.find(|it| it.0 == *pattern).map(|(_, value)| value);
        };
        let at = self.group_of(ends).ok()?;
        self.groups[at].1.get_mut(&key(pattern, ends))
    }

    /// Removes a pattern, and returns its value.
    pub fn remove(&mut self, pattern: &Pattern) -> Option<V> {
        let value = match pattern.literal_ends() {
            None => self.remove_topic(pattern),
            Some(ends) => self.remove_glob(pattern, ends),
        };
        self.len -= usize::from(value.is_some());
        value
    }

    /// The values of the patterns that match `topic`.
    #[inline]
    pub fn matching(&self, topic: &[u8]) -> impl Iterator<Item = &V> {
        let namesakes = self.topics.as_ref().and_then(|topics| match topics.len() {
            1 => topics.values().next(),
            _ => topics.get(id(topic)),
        });
        let namesakes = namesakes.into_iter().flat_map(Namesakes::iter);
        let exact = namesakes.filter(move |it| it.0.text() == topic);
        let globs = self.groups.iter().flat_map(move |(ends, group)| {
            let hash = (group.len() > FEW).then(|| hash_ends(topic, *ends));
            let candidates = match hash {
                Some(hash) => group.range((hash, Pattern::LEAST)..),
                None => group.range(..),
            };
            candidates
                .take_while(move |((other, _), _)| hash.is_none_or(|hash| hash == *other))
                .filter_map(move |((_, pattern), value)| pattern.matches(topic).then_some(value))
        });
        exact.map(|(_, value)| value).chain(globs)
    }

    /// Each pattern with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&Pattern, &V)> {
        let topics = self.topics.iter().flat_map(IdMap::values).flat_map(Namesakes::iter);
        let globs = self.groups.iter().flat_map(|(_, group)| group);
        let globs = globs.map(|((_, pattern), value)| (pattern, value));
        topics.map(|(pattern, value)| (pattern, value)).chain(globs)
    }

    /// How many patterns there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn insert_topic(&mut self, pattern: Pattern, value: V) {
        let (topics, id) = (self.topics.get_or_insert_default(), id(pattern.text()));
        let (first, others) = ((pattern, value), Vec::new());
        match topics.get_mut(id) {
            Some(namesakes) => namesakes.others.push(first),
            None => _ = topics.get_or_insert_with(id, || Namesakes { first, others }),
        }
    }

    fn remove_topic(&mut self, pattern: &Pattern) -> Option<V> {
        let (topics, id) = (self.topics.as_mut()?, id(pattern.text()));
        let Namesakes { first, others } = topics.get_mut(id)?;
        let (_, value) = if first.0 != *pattern {
            others.swap_remove(others.iter().position(|it| it.0 == *pattern)?)
        } else if let Some(other) = others.pop() {
            std::mem::replace(first, other)
        } else {
            topics.remove(id)?.first
        };
        Some(value)
    }

    fn remove_glob(&mut self, pattern: &Pattern, ends: Ends) -> Option<V> {
        let at = self.group_of(ends).ok()?;
        let value = self.groups[at].1.remove(&key(pattern, ends))?;
        if self.groups[at].1.is_empty() {
            self.groups.remove(at);
        }
        Some(value)
    }

    fn group_of(&self, ends: Ends) -> Result<usize, usize> {
        self.groups.binary_search_by_key(&ends, |(ends, _)| *ends)
    }
}

impl<V> Default for PatternMap<V> {
    fn default() -> Self {
        Self { topics: None, groups: Vec::new(), len: 0 }
    }
}

// The library's public map is `Unpin` whatever its values are.
impl<V> Unpin for PatternMap<V> {}

impl<V> Namesakes<V> {
    #[inline]
    fn iter(&self) -> impl Iterator<Item = &(Pattern, V)> {
        once(&self.first).chain(&self.others)
    }
}

fn id(topic: &[u8]) -> u64 {
    SipHasher13::new().hash(topic)
}

fn key(glob: &Pattern, ends: Ends) -> (u64, Pattern) {
    (hash_ends(glob.text(), ends), glob.clone())
}

fn hash_ends(text: &[u8], (first, last): Ends) -> u64 {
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
