//! What a node has delivered, in order, for its subscribers to read.
//!
//! A subscriber is a cursor and has no queue. The batches are the same ones that the protocols
//! retain. A cursor always points at an item that its reader wants. A reader with nothing to read
//! has no cursor, and so never counts as behind.
//!
//! A slow reader is charged only for the messages that it wants. When other traffic pushes those
//! out of the log, they are copied out of their batches and kept.

mod claims;
mod entries;
mod filter;
mod item;
mod picks;
mod reader;
mod readers;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;
use std::vec::Drain;

pub use filter::Filter;
pub use item::{Item, Numbering};
pub use picks::Pick;

use self::claims::Claims;
use self::entries::Entries;
use self::reader::Reader;
use self::readers::Readers;
use crate::delivery::Pattern;
use crate::protocol::{Backlog, Checked, Lagging, require};
use crate::{Channel, Event, Gap, Time};

/// A stretch is a range of positions that a reader has yet to look at, and takes 16 bytes. All
/// readers together may have one stretch for each this many bytes of the budget.
const BYTES_PER_STRETCH: u64 = 128;
/// Likewise for picks, which take 24 bytes. Past that, readers search their batches.
const BYTES_PER_PICK: u64 = 512;
/// Readers' charges are brought up to date at most this often, so that one pass serves many reads.
const SETTLE_PERIOD: Duration = Duration::from_millis(10);
/// The most work in one pass, which then takes about a millisecond. Each item counts as one, and so
/// does each reader that is charged for it.
const SETTLE_WORK: usize = 2048;
/// Beyond this many readers of one item, each counts eightfold. They then have many topics, and
/// finding each is a miss of the processor's cache.
const CHEAP_READERS: usize = 8;
/// After a recount, the next waits this long for each unit of work. So they take little of the time.
const RECOUNT_PAUSE: Duration = Duration::from_micros(10);

/// Names a reader. It is never reused.
pub type ReaderId = u64;

/// The log of deliveries, and its readers. A driver passes the engine's events to
/// [`deliver`](Self::deliver), and calls [`review`](Self::review) after reading and as time passes.
///
/// Invariant: a reader gets each item that it wants once and in order, or a gap in its place.
pub struct Inbox {
    budget_bytes: u64,
    retention_time: Duration,
    entries: Entries,
    readers: Readers,
    claims: Claims,
    next_settling: Time,
    /// From where the charges may be wrong: a reader has resumed there, has dropped a pattern, or
    /// has been excused or ceased to be.
    recount_from: Option<u64>,
    next_recount: Time,
    backlog: Backlog,
    /// The highest backlog since the engine was last told to look at it.
    peak_bytes: u64,
    /// Whether the lagging lanes or patterns have changed since the engine was last told.
    has_news: bool,
}

impl Inbox {
    /// An empty inbox that holds at most `budget_bytes`. Items that every reader has read expire
    /// after `retention_time`.
    pub fn new(budget_bytes: u64, retention_time: Duration) -> Self {
        Self {
            budget_bytes,
            retention_time,
            entries: Entries::default(),
            readers: Readers::new(budget_bytes / BYTES_PER_STRETCH, budget_bytes / BYTES_PER_PICK),
            claims: Claims::default(),
            next_settling: Time::LONG_AGO,
            recount_from: None,
            next_recount: Time::LONG_AGO,
            backlog: Backlog::default(),
            peak_bytes: 0,
            has_news: false,
        }
    }

    /// Takes the engine's deliveries and gaps, and ignores any other event. Returns the readers
    /// that had nothing to read, and now have something.
    pub fn deliver(&mut self, channel: Channel, event: Event, now: Time) -> Drain<'_, ReaderId> {
        match event {
            _ if !channel.carries_topics() => {}
            Event::Deliver { batch, .. } => self.push(Item::published(batch, channel), now),
            Event::Gap(gap) => self.push(Item::Gap(gap), now),
            Event::Skipped(gap) if self.readers.any_wants_history() => {
                self.push(Item::Gap(gap), now)
            }
            Event::LeftLane(gap) => self.append(Item::Gap(gap), now),
            _ => {}
        }
        self.readers.take_woken()
    }

    /// Whether a gap concerns any reader.
    pub fn is_wanted(&self, gap: &Gap) -> bool {
        self.readers.any_wants(gap)
    }

    /// Drops what has expired, and measures the backlog anew. Returns true if it has changed so that
    /// some publishers may go on. The driver must then call the engine's `on_drained`.
    #[must_use]
    pub fn review(&mut self, now: Time) -> bool {
        while self.entries.starts_before(now - self.retention_time) {
            self.shorten_log();
            self.make_room(now);
        }
        self.measure(now);
        let has_drained = self.backlog.bytes + self.budget_bytes / 64 < self.peak_bytes;
        let must_tell = std::mem::take(&mut self.has_news) || (has_drained && self.is_pressed());
        if must_tell {
            self.peak_bytes = self.backlog.bytes;
        }
        must_tell
    }

    /// Adds a reader that starts at `position`. If the log does not hold that, the reader gets a
    /// gap first. Publishers wait for the reader only if it `holds_back`.
    pub fn open(&mut self, filter: Filter, position: u64, holds_back: bool, now: Time) -> ReaderId {
        let (oldest, next) = (self.entries.log_start(), self.next_position());
        let lost = (!(oldest..=next).contains(&position)).then_some(Gap::UNKNOWN);
        let reader = Reader::new(filter, !holds_back, lost);
        let id = self.readers.open(reader, position.max(oldest)..next, &self.entries);
        self.note_progress(id, 0, now);
        self.recount_soon(self.readers.cursor(id).map(|cursor| cursor.position));
        id
    }

    /// Removes a reader.
    pub fn close(&mut self, id: ReaderId) {
        self.readers.close(id);
    }

    /// Adds a pattern to a reader's.
    pub fn add_pattern(&mut self, id: ReaderId, pattern: Pattern) {
        self.readers.add_pattern(id, pattern);
    }

    /// Removes a pattern from a reader's.
    pub fn remove_pattern(&mut self, id: ReaderId, pattern: &Pattern) {
        self.readers.remove_pattern(id, pattern, self.entries.next_position());
        let cursor = self.readers.cursor(id).map(|cursor| cursor.position);
        self.recount_soon(cursor);
        // The item at its cursor may be one that it no longer wants, and so may be dropped.
        let item = cursor.and_then(|position| self.entries.get(position));
        if item.zip(self.readers.filter(id)).is_some_and(|(item, filter)| !filter.wants(item)) {
            self.readers.advance(id, &self.entries);
        }
    }

    /// A reader's next item and its position. The reader skips the messages that it does not want.
    ///
    /// Gaps come first, for items that were dropped unread. Only the last gap has a position: the
    /// one just before the next item. So resuming there repeats no gap and skips none.
    pub fn read(&mut self, id: ReaderId) -> Option<(Item, Option<u64>)> {
        let next = self.readers.cursor(id).map(|cursor| cursor.position);
        if let Some((gap, is_last)) = self.readers.take_lost(id) {
            let position = is_last.then(|| next.unwrap_or(self.next_position()) - 1);
            return Some((Item::Gap(gap), position));
        }
        let (position, mut item) = (next?, self.entries.get(next?)?.clone());
        item.set_picks(self.readers.take_picks(id, position..position + item.positions()));
        self.readers.advance(id, &self.entries);
        Some((item, next))
    }

    /// Notes that a reader has consumed this many more bytes, which decides whether it is stuck.
    pub fn note_progress(&mut self, id: ReaderId, bytes: u64, now: Time) {
        self.readers.note_progress(id, bytes, now);
        self.readers.excuse_slowest(now);
    }

    /// The backlog as of the last delivery or review. The engine asks for it many times a batch.
    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// Whether the backlog has been large enough to hold publishers back, and not yet drained.
    pub fn is_pressed(&self) -> bool {
        self.peak_bytes > self.budget_bytes / 8
    }

    /// About how much the reader that is furthest behind has yet to read.
    pub fn lag_bytes(&self) -> u64 {
        let heaviest = self.claims.accounts().max_by_key(|&(_, bytes)| bytes).map(|(id, _)| id);
        let oldest = self.readers.oldest().map(|(_, id)| id).filter(|&id| heaviest != Some(id));
        heaviest.into_iter().chain(oldest).map(|id| self.lag_of(id)).max().unwrap_or(0)
    }

    /// About how much one reader has yet to read.
    pub fn lag_of(&self, id: ReaderId) -> u64 {
        self.readers.lag_bytes(id, &self.entries)
    }

    /// Whether messages were evicted before this reader got to them, and it has yet to read the gap.
    pub fn is_losing(&self, id: ReaderId) -> bool {
        self.readers.is_losing(id)
    }

    /// Whether the backlog is so near to half the budget that publishers are slowed down.
    pub fn is_filling(&self) -> bool {
        self.backlog.bytes >= self.budget_bytes / 8 * 3
    }

    /// The awaited readers that make up the backlog, the heaviest first. If each of many is only a
    /// little behind, it is the heaviest alone.
    pub fn slowest(&self) -> Vec<ReaderId> {
        if !self.has_backlog() {
            return Vec::new();
        }
        let mut accounts = Vec::from_iter(self.awaited_accounts());
        accounts.sort_unstable_by_key(|&(_, bytes)| Reverse(bytes));
        let lagging = accounts.partition_point(|&(_, bytes)| self.is_lag(bytes));
        accounts.into_iter().take(lagging.max(1)).map(|(id, _)| id).collect()
    }

    /// The patterns that a reader has.
    pub fn patterns(&self, id: ReaderId) -> impl Iterator<Item = &Pattern> {
        self.readers.filter(id).into_iter().flat_map(Filter::patterns)
    }

    /// The position that the next delivery will have.
    pub fn next_position(&self) -> u64 {
        self.entries.next_position()
    }

    /// A position before which a reader has been given all that it wants.
    pub fn read_position(&self, id: ReaderId) -> u64 {
        let cursor = self.readers.cursor(id).map_or(self.next_position(), |cursor| cursor.position);
        if self.readers.has_lost(id) { 0 } else { cursor }
    }

    /// How many readers there are.
    pub fn readers(&self) -> usize {
        self.readers.len()
    }

    /// The memory that the items take.
    pub fn retained_bytes(&self) -> u64 {
        self.entries.bytes()
    }

    /// Checks that the inbox is within its budget, and still holds what the slowest reader needs.
    pub fn check(&self) -> Checked {
        let Self { entries, budget_bytes, .. } = self;
        let bytes = if entries.can_shorten_log() { entries.bytes() } else { entries.kept_bytes() };
        require(bytes <= *budget_bytes, "the inbox is past its budget")?;
        let is_held = |(cursor, _)| self.entries.get(cursor).is_some();
        require(self.readers.oldest().is_none_or(is_held), "a cursor points at a dropped item")
    }

    fn push(&mut self, item: Item, now: Time) {
        self.readers.offer(&item, self.next_position(), now);
        self.append(item, now);
    }

    /// Adds an item to the log, and offers it to no present reader.
    fn append(&mut self, item: Item, now: Time) {
        self.entries.push(item, now);
        self.readers.excuse_slowest(now);
        // No one is charged for the newest items, so readers that keep up cost no bookkeeping.
        while let Some(position) = self.entries.age_one(self.budget_bytes / 64) {
            if self.may_be_unread(position) {
                self.charge(position);
            }
        }
        self.make_room(now);
        self.measure(now);
    }

    /// Gets back within the budget, apart from the newest item. An awaited reader loses something
    /// only as a last resort.
    fn make_room(&mut self, now: Time) {
        while self.retained_bytes() > self.budget_bytes {
            let can_shorten = self.entries.can_shorten_log();
            let end = self.entries.log_start() + u64::from(can_shorten);
            // No one slows publishers down for excused readers, so they may keep only a quarter.
            let is_overdrawn = self.claims.excused_bytes() > self.budget_bytes / 4;
            match self.readers.oldest_excused().filter(|&cursor| cursor < end) {
                Some(cursor) if is_overdrawn => self.lose(cursor, false),
                _ if can_shorten => self.shorten_log(),
                _ => return self.drop_kept(now),
            }
        }
    }

    /// Drops kept items until they alone fit in the budget, those of excused readers first.
    fn drop_kept(&mut self, now: Time) {
        self.settle(usize::MAX, now);
        let is_kept = |cursor: &u64, entries: &Entries| *cursor < entries.log_start();
        while self.entries.kept_bytes() > self.budget_bytes {
            let excused = self.readers.oldest_excused().filter(|it| is_kept(it, &self.entries));
            let oldest = self.readers.oldest().map(|(cursor, _)| cursor);
            let Some(cursor) = excused.or(oldest).filter(|it| is_kept(it, &self.entries)) else {
                return;
            };
            self.lose(cursor, excused.is_none());
        }
    }

    fn lose(&mut self, position: u64, awaited_too: bool) {
        self.readers.lose(position, awaited_too, &self.entries);
        self.charge(position);
    }

    /// Takes the oldest item out of the log, and keeps whatever of it is unread.
    fn shorten_log(&mut self) {
        let position = self.entries.log_start();
        let may_be_unread = self.may_be_unread(position);
        self.entries.shorten_log(may_be_unread);
        if may_be_unread { _ = self.charge(position) } else { self.claims.clear(position) }
    }

    fn may_be_unread(&self, position: u64) -> bool {
        self.readers.oldest().is_some_and(|(cursor, _)| cursor <= position)
    }

    /// Works out who is charged for an item. If it is a kept one, frees what no one wants of it.
    /// Returns how much work that was.
    fn charge(&mut self, position: u64) -> usize {
        let Some(item) = self.entries.get(position) else { return 1 };
        let lane = if let Item::Batch(_, numbering) = item {
            numbering.channel()
        } else {
            Channel::DEFAULT
        };
        let (wanted, claims) = self.readers.claim(position, item);
        let work = 1 + claims.len() + 7 * claims.len().saturating_sub(CHEAP_READERS);
        self.claims.set(position, lane, claims);
        self.entries.cut_down(position, &wanted);
        work
    }

    /// Has all charges worked out again soon, from a position on.
    fn recount_soon(&mut self, from: Option<u64>) {
        let from = from.filter(|&from| from < self.entries.fresh_start());
        self.recount_from = self.recount_from.into_iter().chain(from).min();
    }

    /// Passes on or ends the charges for items that were read, up to `most_work`, and notes who lags.
    fn settle(&mut self, most_work: usize, now: Time) {
        self.next_settling = now + SETTLE_PERIOD;
        self.readers.excuse_before(self.entries.fresh_start(), now);
        let changed = self.readers.take_changed();
        self.recount_soon(changed);
        let cursor = |id| self.readers.cursor(id).map_or(u64::MAX, |cursor| cursor.position);
        let read = self.claims.accounts().flat_map(|(id, _)| self.claims.before(id, cursor(id)));
        let mut work = 0;
        for position in BTreeSet::from_iter(read.take(most_work)) {
            if work < most_work {
                work += self.charge(position);
            }
        }
        if let Some(from) = self.recount_from.take_if(|_| now >= self.next_recount) {
            let items = self.entries.within(from..self.entries.fresh_start());
            let positions = Vec::from_iter(items.map(|(at, _)| at));
            let work: usize = positions.into_iter().map(|position| self.charge(position)).sum();
            self.next_recount = now + RECOUNT_PAUSE.saturating_mul(work as u32);
        }

        let (lanes, lagging) = self.find_lagging();
        self.has_news |= (&lanes, &lagging) != (&self.backlog.lanes, &self.backlog.lagging);
        (self.backlog.lanes, self.backlog.lagging) = (lanes, lagging);
    }

    /// The lanes that lag, and the patterns of the awaited readers that do.
    fn find_lagging(&self) -> (Vec<Channel>, Option<Lagging>) {
        if !self.has_backlog() {
            return (Vec::new(), None);
        }
        let slow = self.awaited_accounts().filter(|&(_, bytes)| self.is_lag(bytes));
        let mut filters = slow.filter_map(|(id, _)| self.readers.filter(id)).peekable();
        let lagging = filters.peek().is_some().then(|| filters.flat_map(Filter::patterns).cloned());
        let lanes = self.claims.lanes().filter(|&(_, bytes)| self.is_lag(bytes));
        (lanes.map(|(lane, _)| lane).collect(), lagging.and_then(Lagging::of))
    }

    /// Whether the backlog is large enough to slow anyone down.
    fn has_backlog(&self) -> bool {
        self.claims.awaited_bytes() >= self.budget_bytes / 16
    }

    /// Whether a reader or a lane that is charged this much counts as lagging.
    fn is_lag(&self, bytes: u64) -> bool {
        bytes >= self.budget_bytes / 256
    }

    fn awaited_accounts(&self) -> impl Iterator<Item = (ReaderId, u64)> {
        let is_awaited = |id| self.readers.cursor(id).is_some_and(|cursor| !cursor.is_excused);
        self.claims.accounts().filter(move |&(id, _)| is_awaited(id))
    }

    fn measure(&mut self, now: Time) {
        let is_anyone_slow = !self.claims.is_empty()
            || !self.backlog.lanes.is_empty()
            || self.recount_from.is_some();
        if is_anyone_slow && now >= self.next_settling {
            self.settle(SETTLE_WORK, now);
        }
        let slowest = self.readers.oldest_awaited(now).map_or(0, |it| self.entries.bytes_from(it));
        self.backlog.bytes = slowest.min(self.claims.awaited_bytes() + self.budget_bytes / 64);
        self.backlog.kept_bytes = self.entries.kept_bytes();
        self.peak_bytes = self.peak_bytes.max(self.backlog.bytes);
    }
}
