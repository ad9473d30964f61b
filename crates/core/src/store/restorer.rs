//! Building a store from what is on disk.

use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;

use super::config::Config;
use super::entry::{Entry, Life};
use super::router::Store;
use super::sync::Syncer;
use super::table::Table;
use super::timing::Timing;
use super::unsaved::{Row, State};
use crate::Time;
use crate::wire::store::Record;

/// Some bytes on disk are not what a store wrote.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(String);

/// Builds a store from what is on disk, before its node starts.
///
/// Invariant: the state's clock is past the stamp of every row that was loaded.
pub struct Restorer {
    config: Config,
    table: Table,
    state: State,
    timing: Timing,
    /// When the state was saved, by the monotonic clock.
    saved_at: Time,
    now: Time,
}

impl Restorer {
    /// Starts from a saved state, or from none on a new disk. `wall` and `now` are the same moment.
    pub fn new(config: Config, state: &[u8], wall: Duration, now: Time) -> Result<Self, Damaged> {
        let state = State::decode(state).map_err(|error| Damaged(format!("its state: {error}")))?;
        let saved_at = now - wall.saturating_sub(Duration::from_micros(state.wall_us));
        let timing = Timing::restored(&state, wall, now);
        Ok(Self { config, table: Table::with_disk(config.section), state, timing, saved_at, now })
    }

    /// Says that the state is another section's. This one has never been loaded, so it serves no
    /// reads until it has caught up with a peer, or has found none.
    pub fn never_loaded(&mut self) {
        self.state.ready = false;
    }

    /// Adds a row. No key may come twice.
    pub fn load(&mut self, key: &[u8], row: &[u8]) -> Result<(), Damaged> {
        let damaged = |cause: &dyn std::fmt::Display| {
            Damaged(format!("the key `{}`: {cause}", key[..key.len().min(64)].escape_ascii()))
        };
        let row = Row::decode(row).map_err(|error| damaged(&error))?;
        let record = row.record.ok_or_else(|| damaged(&"it has no record"))?;
        let record = Record { key: key.to_vec().into(), ..record };
        let before_us = self.state.wall_us.saturating_sub(row.wall_us);
        let made = self.saved_at - Duration::from_micros(before_us);
        let entry = Entry::from_record(&record, self.config.section, made, self.now);
        let mut entry = entry.ok_or_else(|| damaged(&"it is too large"))?;
        self.state.clock = self.state.clock.max(entry.stamp.time);
        let was_expiring = record.value.is_some() && record.ttl_us.is_some();
        if was_expiring && (self.timing.was_mistimed() || !entry.is_value()) {
            entry.stamp = entry.stamp.with_unsure_ttl(entry.time() - self.now);
        }

        // The whole cluster may have been off before some node heard of a deletion. So count at
        // most the tombstone time of the time spent off: a tombstone may go dormant, but not end.
        let mut uncounted = Duration::ZERO;
        if let Life::Deleted(activated) = entry.life {
            let off = self.now - activated.max(self.saved_at);
            uncounted = off.saturating_sub(self.config.tombstone_time);
            entry.life = Life::Deleted(activated + uncounted);
        }
        let entry = Arc::new(entry);
        self.table.index(&entry);
        if let Some(unsaved) = self.table.unsaved_mut().filter(|_| !uncounted.is_zero()) {
            unsaved.note(key, Some(entry), true);
        }
        Ok(())
    }

    /// The store, which from now on keeps track of what is [unsaved](Store::take_unsaved).
    pub fn finish(self) -> Store {
        let sync = Syncer::new(self.config, &self.state, self.now);
        Store::from_parts(self.config, self.table, sync, self.timing)
    }
}
