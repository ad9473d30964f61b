//! Which topics a reader wants, and which readers want a topic.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::ReaderId;
use crate::batch::{Batch, Record};
use crate::pattern::Pattern;

/// A set of patterns. Literal ones are looked up, so that having many costs little.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// One text can be here twice: as an exact topic, and as a glob.
    literals: BTreeMap<Bytes, Vec<Pattern>>,
    globs: BTreeSet<Pattern>,
}

impl Filter {
    /// Adds a pattern, and returns whether it is new.
    pub fn insert(&mut self, pattern: Pattern) -> bool {
        if !pattern.is_literal() {
            return self.globs.insert(pattern);
        }
        let twins = self.literals.entry(pattern.text().clone()).or_default();
        let is_new = !twins.contains(&pattern);
        if is_new {
            twins.reserve_exact(1);
            twins.push(pattern);
        }
        is_new
    }

    /// Removes a pattern.
    pub fn remove(&mut self, pattern: &Pattern) {
        self.globs.remove(pattern);
        if let Some(twins) = self.literals.get_mut(pattern.text()) {
            twins.retain(|twin| twin != pattern);
            if twins.is_empty() {
                self.literals.remove(pattern.text());
            }
        }
    }

    /// Whether any pattern matches.
    pub fn matches(&self, topic: &[u8]) -> bool {
        self.literals.contains_key(topic) || self.globs.iter().any(|glob| glob.matches(topic))
    }

    /// For each message of a batch, whether it matches.
    pub(super) fn sift<'a>(&'a self, batch: &'a Batch) -> impl Iterator<Item = bool> + 'a {
        let (mut last, mut matched) = (Record::default(), None);
        std::iter::from_fn(move || {
            let record = batch.record_after(&last)?;
            if matched.is_none() || record.topic != last.topic {
                matched = Some(self.matches(&batch.block[record.topic.clone()]));
            }
            last = record;
            matched
        })
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.literals.values().flatten().chain(&self.globs)
    }
}

/// All readers' patterns, so that a message wakes only those that want it.
#[derive(Default)]
pub(super) struct Index {
    literals: BTreeMap<Bytes, BTreeSet<(ReaderId, bool)>>,
    globs: BTreeMap<Pattern, BTreeSet<ReaderId>>,
}

impl Index {
    pub fn insert(&mut self, reader: ReaderId, pattern: &Pattern) {
        if pattern.is_literal() {
            let readers = self.literals.entry(pattern.text().clone()).or_default();
            readers.insert((reader, pattern.is_glob()));
        } else {
            self.globs.entry(pattern.clone()).or_default().insert(reader);
        }
    }

    pub fn remove(&mut self, reader: ReaderId, pattern: &Pattern) {
        if let Some(readers) = self.literals.get_mut(pattern.text())
            && readers.remove(&(reader, pattern.is_glob()))
            && readers.is_empty()
        {
            self.literals.remove(pattern.text());
        }
        if let Some(readers) = self.globs.get_mut(pattern)
            && readers.remove(&reader)
            && readers.is_empty()
        {
            self.globs.remove(pattern);
        }
    }

    pub fn readers_of(&self, topic: &[u8]) -> impl Iterator<Item = ReaderId> {
        let literal = self.literals.get(topic).into_iter().flatten().map(|&(reader, _)| reader);
        let globs = self.globs.iter().filter(move |(glob, _)| glob.matches(topic));
        literal.chain(globs.flat_map(|(_, readers)| readers.iter().copied()))
    }
}
