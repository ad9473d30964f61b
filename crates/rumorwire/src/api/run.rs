//! A subscription's way through one batch.

use std::sync::Arc;

use rumorwire_core::delivery::inbox::{Filter, Numbering, Pick};
use rumorwire_core::resume::Replay;
use rumorwire_core::wire::Batch;
use rumorwire_core::wire::batch::Record;

use crate::{Message, Position};

/// The batch that a subscription is reading.
///
/// Invariant: `record` is the last of the `passed` messages, which were returned or skipped.
pub(super) struct Run {
    batch: Arc<Batch>,
    numbering: Numbering,
    /// `None` for a batch from the cluster's history, which has no place in this node's log.
    first_index: Option<u64>,
    /// The subscriber had the messages before this number when it resumed.
    first_unseen: u64,
    /// The matching messages that are left, if the inbox has found them. Otherwise it searches.
    picks: Option<std::vec::IntoIter<Pick>>,
    passed: u32,
    record: Record,
    /// Whether the topic of `record` matches the filter, if that is known.
    matches: Option<bool>,
    /// The bytes of the messages that were returned.
    returned_bytes: usize,
}

impl Run {
    pub fn new(
        (batch, mut numbering): (Arc<Batch>, Numbering),
        first_index: Option<u64>,
        replay: Option<&Replay>,
    ) -> Self {
        let first_unseen = replay.map_or(0, |it| it.first_unseen(numbering.channel(), &batch));
        let picks = numbering.take_picks().map(Vec::into_iter);
        let (passed, record, matches, returned_bytes) = Default::default();
        Self {
            batch,
            numbering,
            first_index,
            first_unseen,
            picks,
            passed,
            record,
            matches,
            returned_bytes,
        }
    }

    /// The next message that matches `filter` and lies beyond `position`, which moves on to it.
    #[inline(always)]
    pub fn next(&mut self, filter: &Filter, position: &mut Position) -> Option<Message> {
        while self.passed < self.batch.count {
            let (matches, bytes) =
                if self.picks.is_some() { self.jump() } else { self.step(filter) }?;
            let place = self.numbering.place(self.passed - 1);
            let (index, seq) =
                (self.first_index.map(|it| it + place), self.batch.seq.wrapping_add(place));
            if matches && seq >= self.first_unseen && index.is_none_or(|it| it > position.index) {
                position.index = index.unwrap_or(position.index);
                self.returned_bytes += bytes;
                let (batch, record) = (self.batch.clone(), self.record.clone());
                let channel = self.numbering.channel();
                return Some(Message { batch, record, channel, seq, position: *position });
            }
        }
        None
    }

    /// The filter has changed, so the rest of the batch is searched anew.
    pub fn forget_matches(&mut self) {
        (self.picks, self.matches) = (None, None);
    }

    /// The position of its first message, unless it has passed all. History has position 0.
    pub fn unfinished_from(&self) -> Option<u64> {
        (self.passed < self.batch.count).then(|| self.first_index.unwrap_or(0))
    }

    /// Brings a cursor up to date with the messages that it has passed.
    pub fn note_passed(&self, replay: &mut Replay) {
        if let Some(last) = self.passed.checked_sub(1) {
            let seq = self.batch.seq.saturating_add(self.numbering.place(last) + 1);
            replay.pass(self.numbering.channel(), &self.batch, seq);
        }
    }

    /// The bytes that count as the subscriber's progress. History may hold much that matches no
    /// pattern, and searching that is progress too.
    pub fn progress_bytes(&self) -> u64 {
        match (self.returned_bytes, self.first_index) {
            (0, None) => self.batch.cost(),
            (bytes, _) => bytes as u64,
        }
    }

    /// Passes the next message. Returns whether it matches, and its size.
    #[inline(always)]
    fn step(&mut self, filter: &Filter) -> Option<(bool, usize)> {
        let record = self.batch.record_after(&self.record)?;
        if record.topic != self.record.topic {
            self.matches = None;
        }
        let bytes = record.payload.end - self.record.payload.end;
        (self.passed, self.record) = (self.passed + 1, record);
        let topic = || &self.batch.block[self.record.topic.clone()];
        Some((*self.matches.get_or_insert_with(|| filter.matches(topic())), bytes))
    }

    /// As [`step`](Self::step), but passes all messages up to the next pick.
    fn jump(&mut self) -> Option<(bool, usize)> {
        let Some((pick, first)) = self.picks.as_mut()?.next().zip(self.first_index) else {
            self.passed = self.batch.count;
            return None;
        };
        (self.passed, self.record) = ((pick.position() - first) as u32 + 1, pick.record());
        Some((true, 1 + self.record.topic.len() + self.record.payload.len()))
    }
}
