//! Judges the messages that each process has not delivered.

use std::ops::Range;
use std::time::Duration;

use rumorwire_core::engine::catalogue::Promises;
use rumorwire_core::membership::SILENCE;
use rumorwire_core::{PeerId, Time};

use super::bits::Bits;
use super::{Audit, Lifetime, Notice, Property, Reader, Stream, Violation};
use crate::queue::TICK;
use crate::{NodeId, node_of};

/// How a run stands when it is judged.
pub(crate) struct Ending<'a> {
    /// No payload has spent longer than this on one link.
    pub transit: Duration,
    /// Whether a machine has a process.
    pub is_alive: &'a dyn Fn(NodeId) -> bool,
    /// Whether a publisher's process still exists.
    pub is_correct: &'a dyn Fn(PeerId) -> bool,
    /// Whether the first machine should by now have all that it is owed of the second's messages.
    pub is_due: &'a dyn Fn(NodeId, NodeId) -> bool,
}

/// Whether a batch with these holders must reach every correct process.
type Rule<'a> = &'a dyn Fn(&Bits) -> bool;

/// One stream, as it is judged.
struct Case<'a> {
    audit: &'a Audit,
    promises: Promises,
    ending: &'a Ending<'a>,
    origin: PeerId,
    stream: &'a Stream,
    /// Each property that calls for deliveries, and for each batch whether it calls for that one.
    calls: Vec<(Property, Vec<bool>)>,
}

impl Audit {
    /// What is broken, of these promises and the two that every broadcast makes. A missing message
    /// is listed under each property that calls for it.
    pub(crate) fn violations(&self, promises: Promises, ending: &Ending) -> Vec<Violation> {
        let is_promised =
            |it: &&Violation| promises.continuity || it.property != Property::TrueGaps;
        let mut found: Vec<Violation> = self.caught.iter().filter(is_promised).copied().collect();
        let readers = 0..self.founders + self.later.len();
        let is_correct = |&reader: &Reader| {
            let node = self.lifetime(reader).node;
            self.reader(node) == reader && (ending.is_alive)(node)
        };
        let correct: Bits = readers.clone().filter(is_correct).collect();
        for (&origin, stream) in &self.streams {
            let mut case =
                Case { audit: self, promises, ending, origin, stream, calls: Vec::new() };
            case.find_calls(&correct);
            // Nearly all have everything, and a million of them must not take long.
            let mut plain: Bits = stream.batches[0].holders.clone();
            stream.batches.iter().for_each(|batch| plain.intersect(&batch.holders));
            for reader in readers.clone() {
                let is_plain = plain.contains(reader)
                    && reader < self.founders
                    && !stream.disordered.contains(reader)
                    && stream.notices.is_empty();
                if !is_plain {
                    case.judge(reader, correct.contains(reader), &mut found);
                }
            }
        }
        found
    }

    fn lifetime(&self, reader: Reader) -> Lifetime {
        match reader.checked_sub(self.founders) {
            Some(index) => self.later[index],
            None => Lifetime { node: reader, started: Time::LONG_AGO, joined: Time::LONG_AGO },
        }
    }
}

impl Case<'_> {
    fn find_calls(&mut self, correct: &Bits) {
        let Promises { validity, agreement, uniform_agreement, order, .. } = self.promises;
        let is_valid = (self.ending.is_correct)(self.origin)
            && !self.is_shut_out(self.audit.reader(node_of(self.origin)));
        let rules: [(_, _, Rule); 3] = [
            (Property::Validity, validity, &|_| is_valid),
            (Property::Agreement, agreement, &|holders| holders.meets(correct)),
            (Property::UniformAgreement, uniform_agreement, &|holders| !holders.is_empty()),
        ];
        for (property, _, rule) in rules.into_iter().filter(|rule| rule.1) {
            let mut calls: Vec<_> =
                self.stream.batches.iter().map(|it| rule(&it.holders)).collect();
            // In order, a batch needs all before it, or notice of them.
            if order && let Some(last) = calls.iter().rposition(|&is_called| is_called) {
                calls[..last].fill(true);
            }
            self.calls.push((property, calls));
        }
    }

    /// Under the other protocols, a notice with no origin ends every promise to and of a process.
    fn is_shut_out(&self, reader: Reader) -> bool {
        !self.promises.continuity && self.audit.warned.contains(reader)
    }

    fn judge(&self, reader: Reader, is_correct: bool, found: &mut Vec<Violation>) {
        let (life, stream, origin) = (self.audit.lifetime(reader), self.stream, self.origin);
        let mut report = |property, place: Option<usize>| {
            let seq = place.map(|place| self.seq_at(place));
            found.push(Violation { property, node: life.node, origin, seq });
        };
        if self.is_shut_out(reader) {
            return;
        }
        if self.promises.order && stream.disordered.contains(reader) {
            return report(Property::Order, None);
        }
        let (owed_from, notice) = if self.promises.continuity {
            self.judge_holes(reader, life, &mut report)
        } else if Some(life.started) < self.audit.first_published {
            let notices = stream.notices.range((reader, 0)..(reader + 1, 0));
            (0, notices.fold(Notice::default(), |sum, (_, &notice)| sum.and(notice)))
        } else {
            // The other protocols make their promises to those who were there from the start.
            return;
        };
        if !is_correct || !(self.ending.is_due)(life.node, node_of(origin)) {
            return;
        }
        for (property, calls) in &self.calls {
            let lacks = |&at: &usize| calls[at] && !stream.batches[at].holders.contains(reader);
            let mut lacking = (owed_from..calls.len()).filter(lacks);
            if !notice.covers(lacking.clone().map(|at| self.messages(at..at + 1)).sum()) {
                report(*property, lacking.next());
            }
        }
    }

    /// Holds each run of skipped batches against the notices at its place. Returns the first batch
    /// that the reader is owed after its last delivery, and the notices since then.
    fn judge_holes(
        &self,
        reader: Reader,
        life: Lifetime,
        report: &mut dyn FnMut(Property, Option<usize>),
    ) -> (usize, Notice) {
        let Stream { batches, notices, most_hops, .. } = self.stream;
        let first_after = |time: Time| batches.partition_point(|batch| batch.at <= time);
        let first_owed = first_after(life.joined);
        // Ages leave out the time on links. Where no batch crossed one, a notice did, and only
        // the link's timeout bounds that.
        let on_links = if *most_hops > 0 { self.ending.transit * *most_hops } else { SILENCE };
        let first_allowed = first_after(life.started - on_links - TICK);
        // A notice crosses a link that the batches did not.
        let first_countable = first_after(life.started - on_links - self.ending.transit - TICK);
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
            } else if end < first_allowed {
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
