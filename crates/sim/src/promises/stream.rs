//! One publisher's messages: who has delivered each, and whether what a process lacks is a fault.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fixedbitset::FixedBitSet;
use rumorwire_core::engine::catalogue::Promises;
use rumorwire_core::protocol::SILENCE;
use rumorwire_core::wire::Batch;
use rumorwire_core::{PeerId, Time};

use super::violation::{Property, Violation};
use crate::NodeId;
use crate::queue::TICK;

/// A process's number, counted in the order in which the processes started.
pub type Reader = usize;

#[derive(Clone, Copy)]
pub struct Lifetime {
    pub node: NodeId,
    pub started: Time,
    pub joined: Time,
}

/// One publisher's batches. A *place* is an index into them.
#[derive(Default)]
pub struct Stream {
    batches: Vec<Published>,
    /// For each reader, the place after the latest batch that it has delivered.
    places: Vec<u32>,
    notices: BTreeMap<(Reader, usize), Notice>,
    disordered: FixedBitSet,
    most_hops: u32,
}

struct Published {
    at: Time,
    seq: u64,
    count: u32,
    /// Weak, so that the audit keeps no payload alive.
    batch: Weak<Batch>,
    holders: FixedBitSet,
}

/// What some gap notices add up to.
#[derive(Clone, Copy, Default)]
struct Notice {
    missed: u64,
    /// Whether any of the notices had no count.
    is_vague: bool,
}

/// Whether a batch with these holders must reach every correct process.
type Rule<'a> = &'a dyn Fn(&FixedBitSet) -> bool;

/// Checks the readers of one stream against a protocol's promises.
pub struct Case<'a> {
    promises: Promises,
    transit: Duration,
    origin: PeerId,
    stream: &'a Stream,
    /// Each promised property that requires deliveries, with whether it requires each batch.
    calls: Vec<(Property, Vec<bool>)>,
}

impl Stream {
    pub fn publish(&mut self, at: Time, batch: &Arc<Batch>) {
        let (seq, count, holders) = (batch.seq, batch.count, FixedBitSet::new());
        self.batches.push(Published { at, seq, count, batch: Arc::downgrade(batch), holders });
    }

    pub fn holders(&self, seq: u64) -> Option<&FixedBitSet> {
        self.batches.get(self.place_of(seq)).map(|batch| &batch.holders)
    }

    /// The readers that delivered every batch in order. Empty if any reader had a gap notice.
    pub fn flawless(&self) -> FixedBitSet {
        let mut readers = self.batches[0].holders.clone();
        self.batches.iter().for_each(|batch| readers.intersect_with(&batch.holders));
        readers.difference_with(&self.disordered);
        if self.notices.is_empty() { readers } else { FixedBitSet::new() }
    }

    /// The place of the batch with this message.
    fn place_of(&self, seq: u64) -> usize {
        self.batches.partition_point(|it| it.seq + u64::from(it.count) <= seq)
    }

    pub fn deliver(
        &mut self,
        reader: Reader,
        batch: &Arc<Batch>,
        hops: u32,
    ) -> Result<(), Property> {
        let place = self.place_of(batch.seq);
        let published = self.batches.get_mut(place).filter(|published| published.is(batch));
        let holders = &mut published.ok_or(Property::NoCreation)?.holders;
        if holders.contains(reader) {
            return Err(Property::NoDuplication);
        }
        holders.grow_and_insert(reader);
        self.most_hops = self.most_hops.max(hops);
        if reader >= self.places.len() {
            self.places.resize(reader + 1, 0);
        }
        if place < self.places[reader] as usize {
            self.disordered.grow_and_insert(reader);
        } else {
            self.places[reader] = place as u32 + 1;
        }
        Ok(())
    }

    pub fn note(&mut self, reader: Reader, missed: Option<u64>) {
        let place = self.places.get(reader).map_or(0, |&place| place as usize);
        let notice = self.notices.entry((reader, place)).or_default();
        *notice = notice.and(Notice { missed: missed.unwrap_or(0), is_vague: missed.is_none() });
    }
}

impl Published {
    /// Whether `batch` is this batch. Bytes are compared only if the original is still in memory.
    fn is(&self, batch: &Arc<Batch>) -> bool {
        std::ptr::eq(self.batch.as_ptr(), &**batch)
            || (self.seq, self.count) == (batch.seq, batch.count)
                && self.batch.upgrade().is_none_or(|original| {
                    // A node that joins gives its earlier batches a new time.
                    Batch { time_ms: batch.time_ms, ..Batch::clone(&original) } == **batch
                })
    }
}

impl Notice {
    fn and(self, other: Self) -> Self {
        let missed = self.missed.saturating_add(other.missed);
        Self { missed, is_vague: self.is_vague || other.is_vague }
    }

    fn covers(self, lost: u64) -> bool {
        self.is_vague || lost <= self.missed
    }
}

impl<'a> Case<'a> {
    /// The `correct` readers are those alive at the end. Validity is checked only if `is_valid`.
    pub fn new(
        origin: PeerId,
        stream: &'a Stream,
        promises: Promises,
        transit: Duration,
        correct: &FixedBitSet,
        is_valid: bool,
    ) -> Self {
        let Promises { validity, agreement, uniform_agreement, order, .. } = promises;
        let rules: [(_, _, Rule); 3] = [
            (Property::Validity, validity, &|_| is_valid),
            (Property::Agreement, agreement, &|holders| !holders.is_disjoint(correct)),
            (Property::UniformAgreement, uniform_agreement, &|holders| !holders.is_clear()),
        ];
        let calls = rules.into_iter().filter(|rule| rule.1).map(|(property, _, rule)| {
            let mut calls: Vec<_> = stream.batches.iter().map(|it| rule(&it.holders)).collect();
            // With order, a batch that is owed makes all before it owed too.
            if order && let Some(last) = calls.iter().rposition(|&is_called| is_called) {
                calls[..last].fill(true);
            }
            (property, calls)
        });
        Self { promises, transit, origin, stream, calls: calls.collect() }
    }

    /// Adds a reader's violations. What it lacks at the end counts only if it `is_owed` messages.
    pub fn judge(&self, reader: Reader, life: Lifetime, is_owed: bool, found: &mut Vec<Violation>) {
        let (stream, origin) = (self.stream, self.origin);
        let mut report = |property, place: Option<usize>| {
            let seq = place.map(|place| self.seq_at(place));
            found.push(Violation { property, node: life.node, origin, seq });
        };
        if self.promises.order && stream.disordered.contains(reader) {
            return report(Property::Order, None);
        }
        let (owed_from, notice) = if self.promises.continuity {
            self.judge_holes(reader, life, &mut report)
        } else {
            let notices = stream.notices.range((reader, 0)..(reader + 1, 0));
            (0, notices.fold(Notice::default(), |sum, (_, &notice)| sum.and(notice)))
        };
        for (property, calls) in self.calls.iter().filter(|_| is_owed) {
            let lacks = |&at: &usize| calls[at] && !stream.batches[at].holders.contains(reader);
            let mut lacking = (owed_from..calls.len()).filter(lacks);
            if !notice.covers(lacking.clone().map(|at| self.messages(at..at + 1)).sum()) {
                report(*property, lacking.next());
            }
        }
    }

    /// Compares each run of skipped batches with the gap notices that the reader got there. Returns
    /// the first batch that it is owed after its last delivery, and the notices since then.
    fn judge_holes(
        &self,
        reader: Reader,
        life: Lifetime,
        report: &mut dyn FnMut(Property, Option<usize>),
    ) -> (usize, Notice) {
        let Stream { batches, notices, most_hops, .. } = self.stream;
        let first_after = |time: Time| batches.partition_point(|batch| batch.at <= time);
        let first_owed = first_after(life.joined);
        // A message's age leaves out its time on links, so it can seem younger by that much. If no
        // batch crossed a link, a gap notice's delay is unmeasured, and bounded only by `SILENCE`.
        let on_links = if *most_hops > 0 { self.transit * *most_hops } else { SILENCE };
        // A notice crosses one more link than the batches that it counts did, and the messages
        // after those are delivered.
        let first_countable = first_after(life.started - on_links - self.transit - TICK);
        let mut start = 0;
        loop {
            let next = (start..batches.len()).find(|&at| batches[at].holders.contains(reader));
            let end = next.unwrap_or(batches.len());
            let notice = notices.get(&(reader, start)).copied().unwrap_or_default();
            let (owed, countable) = (start.max(first_owed), start.max(first_countable));
            if notice.missed > self.messages(countable..end) {
                report(Property::TrueGaps, Some(countable));
            }
            if next.is_none() {
                return (owed, notice);
            } else if end < first_countable {
                report(Property::NoReplay, Some(end));
            } else if !notice.covers(self.messages(owed..end)) {
                report(Property::NoSilentLoss, Some(owed));
            }
            start = end + 1;
        }
    }

    /// The number of the first message at this place, or after the last.
    fn seq_at(&self, place: usize) -> u64 {
        let before = self.stream.batches[..place].last();
        before.map_or(0, |batch| batch.seq + u64::from(batch.count))
    }

    fn messages(&self, places: Range<usize>) -> u64 {
        self.seq_at(places.end).saturating_sub(self.seq_at(places.start))
    }
}
