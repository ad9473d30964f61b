//! Which topics a reader wants, and which readers want a batch.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use super::ReaderId;
use super::item::Item;
use super::picks::Pick;
use crate::Gap;
use crate::delivery::{Pattern, PatternMap};
use crate::wire::Batch;
use crate::wire::batch::Record;

/// The readers of a pattern that matches more of a batch's messages than this search the batch.
const MOST_PICKS: u32 = 8;
/// Ranking this many readers again is quicker than remembering their ranks.
const FEW_READERS: usize = 4;

/// A set of patterns.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    patterns: PatternMap<()>,
    wants_history: bool,
}

impl Filter {
    /// Adds a pattern.
    pub fn insert(&mut self, pattern: Pattern) {
        self.patterns.insert(pattern, ());
    }

    /// Removes a pattern.
    pub fn remove(&mut self, pattern: &Pattern) {
        self.patterns.remove(pattern);
    }

    /// Makes its reader hear of the messages that the node passes over as older than itself.
    pub fn want_history(&mut self) {
        self.wants_history = true;
    }

    pub(super) fn wants_history(&self) -> bool {
        self.wants_history
    }

    /// Whether it has this very pattern.
    pub fn contains(&self, pattern: &Pattern) -> bool {
        self.patterns.get(pattern).is_some()
    }

    /// Whether any pattern matches.
    pub fn matches(&self, topic: &[u8]) -> bool {
        self.patterns.matching(topic).any(|()| true)
    }

    pub(super) fn wants(&self, item: &Item) -> bool {
        match item {
            Item::Batch(batch, _) => self.sift(batch).any(|matches| matches),
            Item::Gap(gap) => self.wants_gap(gap),
        }
    }

    pub(super) fn wants_gap(&self, gap: &Gap) -> bool {
        let overlaps = |rule: &Pattern| self.patterns().any(|own| rule.may_overlap(own));
        (self.wants_history || !gap.is_history) && gap.topics.as_deref().is_none_or(overlaps)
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

    /// Its patterns.
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.patterns.iter().map(|(pattern, ())| pattern)
    }
}

/// All readers' patterns, to find the readers that want a batch without asking each.
#[derive(Default)]
pub(super) struct Index(PatternMap<Audience>);

struct Audience {
    readers: BTreeSet<ReaderId>,
    /// The position of the last batch that the pattern matched, and how many of its messages.
    matched: Cell<(u64, u32)>,
    /// Its slowest awaited and slowest excused reader, and the version of the cursors that says so.
    ranked: RefCell<Option<Box<Ranked>>>,
}

type Ranked = (u64, [Option<Rank>; 2]);

/// A reader that has something to read. The lowest rank is charged first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub is_excused: bool,
    pub cursor: u64,
    pub reader: ReaderId,
}

impl Audience {
    fn slowest(&self, version: u64, rank: impl Fn(ReaderId) -> Option<Rank>) -> [Option<Rank>; 2] {
        let mut ranked = self.ranked.borrow_mut();
        if let Some((_, slowest)) = ranked.as_deref().filter(|(of, _)| *of == version) {
            return *slowest;
        }
        let mut slowest = [None; 2];
        for rank in self.readers.iter().filter_map(|&id| rank(id)) {
            let lowest: &mut Option<Rank> = &mut slowest[usize::from(rank.is_excused)];
            *lowest = Some(lowest.map_or(rank, |other| other.min(rank)));
        }
        if self.readers.len() > FEW_READERS {
            **ranked.get_or_insert_default() = (version, slowest);
        }
        slowest
    }
}

impl Index {
    pub fn insert(&mut self, reader: ReaderId, pattern: &Pattern) {
        if let Some(audience) = self.0.get_mut(pattern) {
            audience.readers.insert(reader);
            audience.ranked.take();
        } else {
            let (readers, matched, ranked) = ([reader].into(), Cell::default(), RefCell::default());
            let audience = Audience { readers, matched, ranked };
            self.0.insert(pattern.clone(), audience);
        }
    }

    pub fn remove(&mut self, reader: ReaderId, pattern: &Pattern) {
        let Some(Audience { readers, ranked, .. }) = self.0.get_mut(pattern) else { return };
        ranked.take();
        if readers.remove(&reader) && readers.is_empty() {
            self.0.remove(pattern);
        }
    }

    /// Visits the readers of each message of the batch at `position`, with that message's pick.
    /// After [`MOST_PICKS`], it visits a pattern's readers once without a pick, and then no more.
    pub fn visit_readers(
        &self,
        (batch, position): (&Batch, u64),
        mut visit: impl FnMut(ReaderId, Option<&Pick>),
    ) {
        let (mut unfinished, mut record) = (self.0.len(), Record::default());
        // Whether the last message's topic had no readers left to visit.
        let mut is_exhausted = false;
        for at in position..position + u64::from(batch.count) {
            let Some(next) = batch.record_after(&record).filter(|_| unfinished > 0) else { return };
            if std::mem::replace(&mut record, next).topic == record.topic && is_exhausted {
                continue;
            }
            is_exhausted = true;
            for audience in self.0.matching(&batch.block[record.topic.clone()]) {
                let (matched_at, count) = audience.matched.get();
                let earlier = if matched_at == position { count } else { 0 };
                if earlier <= MOST_PICKS {
                    audience.matched.set((position, earlier + 1));
                    let pick = (earlier < MOST_PICKS).then(|| Pick::new(at, &record));
                    audience.readers.iter().for_each(|&reader| visit(reader, pick.as_ref()));
                    unfinished -= usize::from(pick.is_none());
                    is_exhausted = false;
                }
            }
        }
    }

    /// Visits each run of messages on one topic. `visit` gets the slowest of the topic's readers
    /// that have yet to pass `position`, the number of messages, and the bytes that they take.
    ///
    /// Each pattern's readers are ranked only once for each `version` of their cursors.
    pub fn visit_runs(
        &self,
        (batch, position): (&Batch, u64),
        (version, rank): (u64, impl Fn(ReaderId) -> Option<Rank>),
        mut visit: impl FnMut(Option<Rank>, usize, u64),
    ) {
        let (mut next, mut start) = (batch.record_after(&Record::default()), 0);
        while let Some(mut last) = next {
            let mut count = 1;
            loop {
                next = batch.record_after(&last);
                let Some(record) = next.take_if(|next| next.topic == last.topic) else { break };
                (last, count) = (record, count + 1);
            }
            let audiences = self.0.matching(&batch.block[last.topic]);
            let slowest = audiences.flat_map(|audience| audience.slowest(version, &rank)).flatten();
            let slowest = slowest.filter(|rank| rank.cursor <= position).min();
            visit(slowest, count, (last.payload.end - start) as u64);
            start = last.payload.end;
        }
    }
}
