//! Which topics a reader wants, and which readers want a batch.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use super::ReaderId;
use super::item::Item;
use crate::delivery::{Pattern, PatternMap};
use crate::wire::Batch;
use crate::wire::batch::Record;

/// A set of patterns.
#[derive(Clone, Debug, Default)]
pub struct Filter(PatternMap<()>);

impl Filter {
    /// Adds a pattern.
    pub fn insert(&mut self, pattern: Pattern) {
        self.0.insert(pattern, ());
    }

    /// Removes a pattern.
    pub fn remove(&mut self, pattern: &Pattern) {
        self.0.remove(pattern);
    }

    /// Whether any pattern matches.
    pub fn matches(&self, topic: &[u8]) -> bool {
        self.0.matching(topic).any(|()| true)
    }

    pub(super) fn wants(&self, item: &Item) -> bool {
        match item {
            Item::Batch(batch, _) => self.sift(batch).any(|matches| matches),
            Item::Gap(_) => true,
        }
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
        self.0.iter().map(|(pattern, ())| pattern)
    }
}

/// All readers' patterns, to find the readers that want a batch without asking each.
#[derive(Default)]
pub(super) struct Index(PatternMap<Audience>);

struct Audience {
    readers: BTreeSet<ReaderId>,
    /// The position of the last batch that the pattern matched.
    matched: Cell<u64>,
}

impl Index {
    pub fn insert(&mut self, reader: ReaderId, pattern: &Pattern) {
        if let Some(audience) = self.0.get_mut(pattern) {
            audience.readers.insert(reader);
        } else {
            let audience = Audience { readers: [reader].into(), matched: Cell::new(0) };
            self.0.insert(pattern.clone(), audience);
        }
    }

    pub fn remove(&mut self, reader: ReaderId, pattern: &Pattern) {
        if let Some(Audience { readers, .. }) = self.0.get_mut(pattern)
            && readers.remove(&reader)
            && readers.is_empty()
        {
            self.0.remove(pattern);
        }
    }

    /// Visits the readers of each pattern that matches some message of the batch at `position`.
    pub fn visit_readers(&self, batch: &Batch, position: u64, mut visit: impl FnMut(ReaderId)) {
        let (mut unmatched, mut last_topic) = (self.0.len(), None);
        for (topic, _) in batch.messages() {
            if unmatched == 0 {
                return;
            }
            if last_topic.replace(topic).is_none_or(|last| !std::ptr::eq(last, topic)) {
                for audience in self.0.matching(topic) {
                    if audience.matched.replace(position) != position {
                        unmatched -= 1;
                        audience.readers.iter().copied().for_each(&mut visit);
                    }
                }
            }
        }
    }

    /// Visits each run of messages on one topic. `visit` gets the lowest `rank` among the topic's
    /// readers, the number of messages, and the bytes that they take.
    pub fn visit_runs<R: Ord + Copy>(
        &self,
        batch: &Batch,
        rank: impl Fn(ReaderId) -> Option<R>,
        mut visit: impl FnMut(Option<R>, usize, u64),
    ) {
        // Topics may alternate, so each pattern's readers are ranked only once.
        let mut ranked = BTreeMap::new();
        let (mut next, mut start) = (batch.record_after(&Record::default()), 0);
        while let Some(mut last) = next {
            let mut count = 1;
            loop {
                next = batch.record_after(&last);
                let Some(record) = next.take_if(|next| next.topic == last.topic) else { break };
                (last, count) = (record, count + 1);
            }
            let lowest = self.0.matching(&batch.block[last.topic]).filter_map(|audience| {
                let lowest = || audience.readers.iter().filter_map(|&id| rank(id)).min();
                *ranked.entry(std::ptr::from_ref(audience)).or_insert_with(lowest)
            });
            visit(lowest.min(), count, (last.payload.end - start) as u64);
            start = last.payload.end;
        }
    }
}
