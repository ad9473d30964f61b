//! What a node has delivered, in order, for its subscribers to read.
//!
//! A subscriber is a cursor and has no queue, so a slow one costs no memory. The batches are the
//! same ones that the protocols retain. A cursor always points at an entry that its reader wants. A
//! reader with nothing to read has no cursor, and so never counts as behind.

mod filter;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::vec::Drain;

pub use filter::Filter;

use self::filter::Index;
use self::reader::{Behind, Cursor, Reader};
use crate::delivery::Pattern;
use crate::delivery::log::{shrink, split_near_end};
use crate::delivery::pace::Pace;
use crate::wire::Batch;
use crate::wire::batch::OVERHEAD_BYTES;
use crate::{Channel, Event, Gap, Time};

/// A stretch is a range of positions that a reader has yet to look at, and takes 16 bytes. All
/// readers together may have one stretch for each this many bytes of the log's budget.
const BYTES_PER_STRETCH: u64 = 128;

/// Names a reader. It is never reused.
pub type ReaderId = u64;

/// The log of deliveries, and its readers. A driver passes the engine's events to
/// [`deliver`](Self::deliver), and calls [`review`](Self::review) after reading and as time passes.
///
/// Invariant: a reader gets each item that it wants once and in order, or a gap in its place.
pub struct Inbox {
    budget_bytes: u64,
    retention_time: Duration,
    entries: VecDeque<Entry>,
    /// Each message and each gap has a position. The first is 1.
    next_position: u64,
    /// The total size of all entries so far, including those that were evicted.
    total_bytes: u64,
    readers: BTreeMap<ReaderId, Reader>,
    next_reader: ReaderId,
    index: Index,
    behind: Behind,
    /// How many stretches all readers together have noted ahead of their cursors.
    stretches: u64,
    woken: Vec<ReaderId>,
    backlog_bytes: u64,
    /// The highest backlog since it was last reported to have drained.
    peak_bytes: u64,
}

/// What is delivered.
#[derive(Clone, Debug)]
pub enum Item {
    /// Messages, and the lane that they came by.
    Batch(Arc<Batch>, Channel),
    /// A notice, which every reader gets.
    Gap(Gap),
}

struct Entry {
    item: Item,
    position: u64,
    bytes_before: u64,
    arrived: Time,
}

impl Inbox {
    /// An empty log that holds at most `budget_bytes`. Entries that every reader has read expire
    /// after `retention_time`.
    pub fn new(budget_bytes: u64, retention_time: Duration) -> Self {
        Self {
            budget_bytes,
            retention_time,
            entries: VecDeque::new(),
            next_position: 1,
            total_bytes: 0,
            readers: BTreeMap::new(),
            next_reader: 0,
            index: Index::default(),
            behind: Behind::default(),
            stretches: 0,
            woken: Vec::new(),
            backlog_bytes: 0,
            peak_bytes: 0,
        }
    }

    /// Takes the engine's deliveries and gaps, and ignores any other event. Returns the readers
    /// that had nothing to read, and now have something.
    pub fn deliver(&mut self, channel: Channel, event: Event, now: Time) -> Drain<'_, ReaderId> {
        match event {
            _ if !channel.carries_topics() => {}
            Event::Deliver { batch, .. } => self.push(Item::Batch(batch, channel), now),
            Event::Gap(gap) => self.push(Item::Gap(gap), now),
            _ => {}
        }
        self.woken.drain(..)
    }

    /// Evicts what has expired, and measures the backlog anew. Returns true if the backlog has
    /// shrunk enough for publishers to go on. The driver must then call the engine's `on_drained`.
    #[must_use]
    pub fn review(&mut self, now: Time) -> bool {
        self.expire(now - self.retention_time);
        self.backlog_bytes = self.backlog_at(now);
        self.peak_bytes = self.peak_bytes.max(self.backlog_bytes);
        let has_drained =
            self.is_pressed() && self.backlog_bytes + self.budget_bytes / 64 < self.peak_bytes;
        if has_drained {
            self.peak_bytes = self.backlog_bytes;
        }
        has_drained
    }

    /// Adds a reader that starts at `position`. If the log does not hold that, the reader gets a
    /// gap first. Publishers wait for the reader only if it `holds_back`.
    pub fn open(&mut self, filter: Filter, position: u64, holds_back: bool, now: Time) -> ReaderId {
        let id = self.next_reader;
        self.next_reader += 1;
        filter.patterns().for_each(|pattern| self.index.insert(id, pattern));
        let oldest = self.entries.front().map_or(self.next_position, |entry| entry.position);
        let mut lost = VecDeque::new();
        if !(oldest..=self.next_position).contains(&position) {
            lost.push_back(Gap::UNKNOWN);
        }
        let ahead = VecDeque::from_iter(
            (position < self.next_position).then_some(position..self.next_position),
        );
        self.stretches += ahead.len() as u64;
        let (pace, is_lossy) = (Pace::IDLE, !holds_back);
        self.readers.insert(id, Reader { id, filter, cursor: None, ahead, lost, pace, is_lossy });
        self.advance(id);
        self.note_progress(id, 0, now);
        id
    }

    /// Removes a reader.
    pub fn close(&mut self, id: ReaderId) {
        let Some(mut reader) = self.readers.remove(&id) else { return };
        reader.filter.patterns().for_each(|pattern| self.index.remove(id, pattern));
        self.behind.place(&mut reader, None);
        self.stretches -= reader.ahead.len() as u64;
    }

    /// Adds a pattern to a reader's.
    pub fn add_pattern(&mut self, id: ReaderId, pattern: Pattern) {
        if let Some(reader) = self.readers.get_mut(&id) {
            self.index.insert(id, &pattern);
            reader.filter.insert(pattern);
        }
    }

    /// Removes a pattern from a reader's.
    pub fn remove_pattern(&mut self, id: ReaderId, pattern: &Pattern) {
        if let Some(reader) = self.readers.get_mut(&id) {
            self.index.remove(id, pattern);
            reader.filter.remove(pattern);
        }
    }

    /// A reader's next item and its position. A batch comes whole: the reader skips the messages
    /// that it does not want.
    ///
    /// Gaps come first, for entries that were evicted unread. Only the last gap has a position: the
    /// one just before the next item. So resuming there repeats no gap and skips none.
    pub fn read(&mut self, id: ReaderId) -> Option<(Item, Option<u64>)> {
        let reader = self.readers.get_mut(&id)?;
        let next = reader.cursor.map(|cursor| cursor.position);
        if let Some(gap) = reader.lost.pop_front() {
            let position = reader.lost.is_empty().then(|| next.unwrap_or(self.next_position) - 1);
            return Some((Item::Gap(gap), position));
        }
        let item = self.entries.get(index_of(&self.entries, next?))?.item.clone();
        self.advance(id);
        Some((item, next))
    }

    /// Notes that a reader has consumed this many more bytes, which decides whether it is stuck.
    pub fn note_progress(&mut self, id: ReaderId, bytes: u64, now: Time) {
        if let Some(reader) = self.readers.get_mut(&id).filter(|it| it.cursor.is_some()) {
            reader.pace.start(now);
            reader.pace.took(bytes, now);
            self.behind.set_excused(reader, reader.is_lossy || reader.pace.is_stuck(now));
        }
        self.excuse_stuck(now);
    }

    /// The unread bytes of the slowest reader that publishers wait for, as of the last delivery or
    /// review. It is cached, as the engine asks for it many times a batch.
    pub fn backlog_bytes(&self) -> u64 {
        self.backlog_bytes
    }

    /// Whether the backlog has been large enough to hold publishers back, and not yet drained.
    pub fn is_pressed(&self) -> bool {
        self.peak_bytes > self.budget_bytes / 8
    }

    /// How far the slowest reader of all is behind.
    pub fn lag_bytes(&self) -> u64 {
        self.behind.oldest().map_or(0, |(cursor, _)| self.bytes_from(cursor))
    }

    /// The position that the next delivery will have.
    pub fn next_position(&self) -> u64 {
        self.next_position
    }

    /// How many readers there are.
    pub fn readers(&self) -> usize {
        self.readers.len()
    }

    /// The memory that the entries take.
    pub fn retained_bytes(&self) -> u64 {
        self.entries.front().map_or(0, |oldest| self.total_bytes - oldest.bytes_before)
    }

    fn push(&mut self, item: Item, now: Time) {
        let (position, bytes_before) = (self.next_position, self.total_bytes);
        self.next_position += item.positions();
        self.total_bytes += match &item {
            Item::Batch(batch, _) => batch.cost(),
            Item::Gap(_) => OVERHEAD_BYTES,
        };
        self.offer(&item, position..self.next_position, now);
        self.entries.push_back(Entry { item, position, bytes_before, arrived: now });
        self.excuse_stuck(now);
        while self.entries.len() > 1 && self.retained_bytes() > self.budget_bytes {
            self.evict();
        }
        self.backlog_bytes = self.backlog_at(now);
    }

    /// Evicts what arrived before `cutoff` and has been read.
    fn expire(&mut self, cutoff: Time) {
        while let Some(entry) = self.entries.front().filter(|entry| entry.arrived < cutoff)
            && self.behind.oldest().is_none_or(|(unread, _)| entry.position < unread)
        {
            self.evict();
        }
        shrink(&mut self.entries, 64);
    }

    fn backlog_at(&self, now: Time) -> u64 {
        let is_moving = |id| self.readers.get(id).is_some_and(|it| !it.pace.is_stuck(now));
        let slowest = self.behind.awaited.iter().find(|(_, id)| is_moving(id));
        slowest.map_or(0, |&(cursor, _)| self.bytes_from(cursor))
    }

    /// Tells the readers that want a new entry where it is.
    fn offer(&mut self, item: &Item, entry: Range<u64>, now: Time) {
        let mut tell = |reader: &mut Reader| match reader.cursor {
            None => {
                let cursor = Cursor { position: entry.start, is_excused: reader.is_lossy };
                self.behind.place(reader, Some(cursor));
                reader.pace.start(now);
                self.woken.push(reader.id);
            }
            Some(cursor) if cursor.position == entry.start => {}
            Some(_) => {
                let has_room = self.stretches < self.budget_bytes / BYTES_PER_STRETCH;
                self.stretches += u64::from(reader.note_ahead(entry.clone(), has_room));
            }
        };
        match item {
            Item::Gap(_) => self.readers.values_mut().for_each(tell),
            Item::Batch(batch, _) => self.index.visit_readers(batch, entry.start, |id| {
                self.readers.get_mut(&id).into_iter().for_each(&mut tell);
            }),
        }
    }

    /// Moves a reader's cursor to the next entry that it wants.
    fn advance(&mut self, id: ReaderId) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        let mut next = None;
        while next.is_none()
            && let Some(stretch) = reader.ahead.pop_front()
        {
            let entries = self.entries.range(index_of(&self.entries, stretch.start)..);
            let mut within = entries.take_while(|entry| entry.position < stretch.end);
            next = within.find(|entry| reader.wants(&entry.item));
            match next.map(|entry| entry.position + entry.item.positions()) {
                Some(rest) if rest < stretch.end => reader.ahead.push_front(rest..stretch.end),
                _ => self.stretches -= 1,
            }
        }
        shrink(&mut reader.ahead, 4);
        if next.is_none() {
            reader.pace = Pace::IDLE;
        }
        let is_excused = reader.cursor.map_or(reader.is_lossy, |cursor| cursor.is_excused);
        self.behind
            .place(reader, next.map(|entry| Cursor { position: entry.position, is_excused }));
    }

    fn excuse_stuck(&mut self, now: Time) {
        while let Some((_, id)) = self.behind.awaited.first()
            && let Some(reader) = self.readers.get_mut(id).filter(|it| it.pace.is_stuck(now))
        {
            self.behind.set_excused(reader, true);
        }
    }

    fn evict(&mut self) {
        let Some(Entry { item, position, .. }) = self.entries.pop_front() else { return };
        while let Some((_, id)) = self.behind.oldest().filter(|(cursor, _)| *cursor <= position) {
            if let Some(reader) = self.readers.get_mut(&id) {
                reader.lose(&item);
            }
            self.advance(id);
        }
    }

    fn bytes_from(&self, position: u64) -> u64 {
        let entry = self.entries.get(index_of(&self.entries, position));
        entry.map_or(0, |entry| self.total_bytes - entry.bytes_before)
    }
}

impl Item {
    /// How many positions the item takes up.
    fn positions(&self) -> u64 {
        match self {
            Self::Batch(batch, _) => batch.count.max(1).into(),
            Self::Gap(_) => 1,
        }
    }
}

/// The index of the entry that holds a position, or of the oldest.
fn index_of(entries: &VecDeque<Entry>, position: u64) -> usize {
    split_near_end(entries, |entry| entry.position <= position).saturating_sub(1)
}
