//! The items that the inbox holds, by position.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::item::Item;
use crate::Time;
use crate::delivery::log::{shrink, split_near_end};

/// The *log* has the latest items, with none missing. An item that leaves the log is *kept* for as
/// long as a slow reader needs it.
///
/// Invariant: every kept item is older than the whole log.
#[derive(Default)]
pub(super) struct Entries {
    log: VecDeque<Entry>,
    /// How many of the log's newest items are *fresh*: no one is charged for them yet.
    fresh: usize,
    kept: BTreeMap<u64, Entry>,
    kept_bytes: u64,
    /// The position of the last message or gap. The first has position 1.
    last_position: u64,
    /// The total size of all items so far, including those that are gone.
    total_bytes: u64,
}

struct Entry {
    item: Item,
    position: u64,
    bytes_before: u64,
    arrived: Time,
}

impl Entries {
    pub fn push(&mut self, item: Item, now: Time) {
        let (position, bytes_before) = (self.next_position(), self.total_bytes);
        self.last_position += item.positions();
        self.total_bytes += item.cost();
        self.log.push_back(Entry { item, position, bytes_before, arrived: now });
        self.fresh += 1;
    }

    /// The position of the first fresh item.
    pub fn fresh_start(&self) -> u64 {
        self.first_fresh().map_or(self.next_position(), |entry| entry.position)
    }

    /// If the fresh items take more than `most_bytes`, the oldest ceases to be fresh, and its
    /// position is returned.
    pub fn age_one(&mut self, most_bytes: u64) -> Option<u64> {
        let oldest =
            self.first_fresh().filter(|it| self.total_bytes - it.bytes_before > most_bytes);
        let position = oldest?.position;
        self.fresh -= 1;
        Some(position)
    }

    /// The item that starts at this position.
    pub fn get(&self, position: u64) -> Option<&Item> {
        self.entry(position).map(|entry| &entry.item)
    }

    /// The items that have a position in this range, each with its first position.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &Item)> {
        let kept = (range.start < self.log_start()).then(|| self.kept.range(range.start..));
        let kept = kept.into_iter().flatten().map(|(_, entry)| entry);
        let entries = kept.chain(self.log.range(self.index_of(range.start)..));
        entries.take_while(move |it| it.position < range.end).map(|it| (it.position, &it.item))
    }

    pub fn next_position(&self) -> u64 {
        self.last_position + 1
    }

    /// The first position in the log.
    pub fn log_start(&self) -> u64 {
        self.log.front().map_or(self.next_position(), |entry| entry.position)
    }

    /// Whether the log has an item beside the newest.
    pub fn can_shorten_log(&self) -> bool {
        self.log.len() > 1
    }

    pub fn starts_before(&self, cutoff: Time) -> bool {
        self.log.front().is_some_and(|entry| entry.arrived < cutoff)
    }

    /// The size of the item at `position` and of all later ones, whether or not they are held.
    pub fn bytes_from(&self, position: u64) -> u64 {
        self.entry(position).map_or(0, |entry| self.total_bytes - entry.bytes_before)
    }

    pub fn kept_bytes(&self) -> u64 {
        self.kept_bytes
    }

    /// The memory that all items take.
    pub fn bytes(&self) -> u64 {
        self.kept_bytes + self.log.front().map_or(0, |it| self.total_bytes - it.bytes_before)
    }

    /// Takes the oldest item out of the log, and either keeps or drops it.
    pub fn shorten_log(&mut self, keep: bool) {
        if let Some(entry) = self.log.pop_front().filter(|_| keep) {
            self.kept_bytes += entry.item.cost();
            self.kept.insert(entry.position, entry);
        }
        self.fresh = self.fresh.min(self.log.len());
        shrink(&mut self.log, 64);
    }

    /// If the item at `position` is a kept one, frees all of it but the `wanted` messages.
    pub fn cut_down(&mut self, position: u64, wanted: &[bool]) {
        let Some(Entry { item, .. }) = self.kept.get_mut(&position) else { return };
        self.kept_bytes -= item.cost();
        if wanted.contains(&true) {
            item.cut_down(wanted);
            self.kept_bytes += item.cost();
        } else {
            self.kept.remove(&position);
        }
    }

    fn first_fresh(&self) -> Option<&Entry> {
        self.log.get(self.log.len() - self.fresh)
    }

    fn entry(&self, position: u64) -> Option<&Entry> {
        if position < self.log_start() {
            return self.kept.get(&position);
        }
        self.log.get(self.index_of(position)).filter(|_| position <= self.last_position)
    }

    /// The index of the log's entry that holds a position, or of the oldest.
    fn index_of(&self, position: u64) -> usize {
        split_near_end(&self.log, |entry| entry.position <= position).saturating_sub(1)
    }
}
