//! A *purge* sets aside the old values of a node that was away for longer than deletions are
//! remembered. The node cannot know which were deleted meanwhile, and must not bring those back.

use std::time::Duration;

use crate::store::table::{SWEEP_ENTRIES, Table};
use crate::wire::store::History;
use crate::{Context, Event, micros};

/// Invariant: the old values with hashes below `next_hash` have been set aside.
pub struct Purge {
    /// Values stamped before this are old.
    before: u64,
    next_hash: u64,
    count: u64,
    /// The peer's history, which becomes this node's at the end.
    history: History,
}

impl Purge {
    /// `clock` is the hybrid clock's time, and `parted` its time when this node lost touch.
    pub fn new(history: History, clock: u64, parted: Option<u64>, horizon: Duration) -> Self {
        // Keep a value that is younger than the horizon: if it was deleted, the tombstone still
        // exists. Keep one that was written while cut off, too: no peer can have deleted it.
        let forgotten = clock.saturating_sub(micros(horizon));
        let before = forgotten.min(parted.unwrap_or(u64::MAX).saturating_add(1));
        Self { before, next_hash: 0, count: 0, history }
    }

    /// Sets aside some more old values. Returns the peer's history once all are done.
    pub fn advance(&mut self, table: &mut Table, cx: &mut Context) -> Option<History> {
        let rest = table.active().range(self.next_hash, u64::MAX);
        let slice: Vec<_> = rest.take(SWEEP_ENTRIES).cloned().collect();
        for entry in slice.iter().filter(|it| it.is_value() && it.stamp.time < self.before) {
            table.remove(entry);
            if let Some(unsaved) = table.unsaved_mut() {
                unsaved.aside().push(entry.clone());
            }
            self.count += 1;
        }
        if let Some(last) = slice.get(SWEEP_ENTRIES - 1) {
            self.next_hash = last.hash();
            return None;
        }
        let fate = match table.unsaved() {
            Some(_) => "set aside in the data directory",
            None => "dropped, as there is no data directory to set them aside in",
        };
        cx.emit(Event::Warning(format!("{} old keys of the store were {fate}", self.count)));
        Some(self.history)
    }
}
