//! Where a reader's messages lie in their batches.
//!
//! With many quiet topics, a batch has a message or two for each of hundreds of readers. The inbox
//! looks each topic up once, and notes the place for its readers. So none has to search the batch.

use std::collections::VecDeque;
use std::ops::Range;

use crate::delivery::log::shrink;
use crate::wire::batch::Record;

/// One message that a reader wants.
#[derive(Clone, Debug)]
pub struct Pick {
    position: u64,
    topic: Range<u32>,
    payload: Range<u32>,
}

/// One reader's picks, oldest first.
///
/// Invariant: from `complete_from` on, they are exactly the unread messages that the reader wanted
/// when they came. An item that starts before that must be searched.
#[derive(Default)]
pub(super) struct Picks {
    queue: VecDeque<Pick>,
    complete_from: u64,
}

impl Pick {
    pub(super) fn new(position: u64, Record { topic, payload }: &Record) -> Self {
        let narrow = |range: &Range<usize>| range.start as u32..range.end as u32;
        Self { position, topic: narrow(topic), payload: narrow(payload) }
    }

    /// Its place in the log.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Its place in its batch's block.
    pub fn record(&self) -> Record {
        let widen = |range: &Range<u32>| range.start as usize..range.end as usize;
        Record { topic: widen(&self.topic), payload: widen(&self.payload) }
    }
}

impl Picks {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    /// Adds a new message. It comes once for each of the reader's patterns that it matches.
    pub fn push(&mut self, pick: &Pick) {
        let first_new = self.queue.back().map_or(self.complete_from, |last| last.position + 1);
        if pick.position >= first_new {
            self.queue.push_back(pick.clone());
        }
    }

    /// Drops all picks, and has the items before `end` searched instead.
    pub fn give_up(&mut self, end: u64) {
        (self.queue, self.complete_from) = (VecDeque::new(), end);
    }

    /// Whether the reader wants anything of the item at these positions, if the picks tell.
    /// It drops those before the item.
    pub fn wants(&mut self, item: Range<u64>) -> Option<bool> {
        self.drop_before(item.start);
        let has_pick = self.queue.front().is_some_and(|pick| pick.position < item.end);
        (item.start >= self.complete_from).then_some(has_pick)
    }

    /// Takes the picks of the reader's next item, unless that must be searched.
    pub fn take(&mut self, item: Range<u64>) -> Option<Vec<Pick>> {
        let count = self.queue.iter().take_while(|pick| pick.position < item.end).count();
        (item.start >= self.complete_from).then(|| self.queue.drain(..count).collect())
    }

    pub fn drop_before(&mut self, position: u64) {
        while self.queue.front().is_some_and(|pick| pick.position < position) {
            self.queue.pop_front();
        }
        shrink(&mut self.queue, 8);
    }
}
