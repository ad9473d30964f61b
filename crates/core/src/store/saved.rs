//! A replica on disk: one row a key, and a state. The driver stores them as opaque bytes.
//!
//! Only a wall clock can say how long a node was off, so each row notes when it was written.
//! That clock may be wrong, so a value that was timed by it gives way to the peers' copies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;

use super::clock::{Clock, TOLERANCE, rounded};
use super::entry::{Entry, Life};
use super::standing::Standing;
use super::{Config, Staged, Store};
use crate::wire::store::{History, Record};
use crate::{Context, Time, micros};

/// Unless the wall clock has moved by more than this, over a restart or in one step, values with
/// time left are not fetched again to check their expiry.
const BRIEF_ABSENCE: Duration = Duration::from_secs(10);

/// Some bytes on disk are not what a replica wrote.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(String);

/// All that changed since the disk was last brought up to date. It must be stored as a whole.
#[derive(Default)]
pub struct Unsaved {
    journal: Journal,
    state: State,
    now: Time,
}

/// Builds a replica from what is on disk, before its node starts.
pub struct Restorer {
    replica: Store,
    saved_wall_us: u64,
    latest_time: u64,
    /// The moment at which the state was saved, and the present one.
    saved_at: Time,
    now: Time,
}

/// Whether the wall clock's readings in the rows can be trusted.
#[derive(Default)]
pub(super) struct Timing {
    /// The wall clock at the last save, and when that was.
    last: Option<(Duration, Time)>,
    has_stepped: bool,
    /// Whether the rows were in doubt when they were loaded.
    was_doubted: bool,
}

#[derive(Default)]
pub(super) struct Journal {
    changes: BTreeMap<Vec<u8>, Pending>,
    pub aside: Vec<Arc<Entry>>,
}

struct Pending {
    entry: Option<Arc<Entry>>,
    on_disk: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
struct State {
    #[prost(uint64, tag = "1")]
    wall_us: u64,
    #[prost(uint64, tag = "2")]
    clock: u64,
    #[prost(message, required, tag = "3")]
    history: History,
    #[prost(bool, tag = "4")]
    ready: bool,
    /// The clock when it was last in touch with another replica.
    #[prost(uint64, tag = "5")]
    parted: u64,
    /// Whether the rows' wall clocks may disagree with this one.
    #[prost(bool, tag = "6")]
    is_mistimed: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Row {
    /// Without its key, under which the row is stored.
    #[prost(message, optional, tag = "1")]
    record: Option<Record>,
    /// The record's times count from this.
    #[prost(uint64, tag = "2")]
    wall_us: u64,
}

impl Store {
    /// Whether entries have changed since they were last taken. When this turns true,
    /// [`Event::Changed`](crate::Event::Changed) is emitted.
    pub fn has_unsaved(&self) -> bool {
        self.table.journal.as_ref().is_some_and(|journal| !journal.is_empty())
    }

    /// Hands over what has changed since the last call.
    pub fn take_unsaved(&mut self, cx: &mut Context) -> Unsaved {
        self.count_time(cx.now);
        let Standing { history, ready, parted, .. } = self.standing;
        let (clock, wall_us) = (self.clock.tick(cx), micros(cx.wall_clock()));
        self.timing.note(cx.wall_clock(), cx.now);
        let is_unchecked = self.timing.was_doubted && !self.standing.has_caught_up();
        let is_mistimed = is_unchecked || self.timing.has_stepped;
        let state =
            State { wall_us, clock, history, ready, parted: parted.unwrap_or(clock), is_mistimed };
        let journal = self.table.journal.as_mut().map(std::mem::take).unwrap_or_default();
        self.settle(cx);
        Unsaved { journal, state, now: cx.now }
    }
}

impl Unsaved {
    /// Adds what changed later, for when this could not be stored.
    pub fn extend(&mut self, later: Self) {
        if self.journal.is_empty() {
            return *self = later;
        }
        for (key, pending) in later.journal.changes {
            self.journal.note(&key, pending.entry, pending.on_disk);
        }
        self.journal.aside.extend(later.journal.aside);
        (self.state, self.now) = (later.state, later.now);
    }

    /// The replica's state.
    pub fn state(&self) -> Vec<u8> {
        self.state.encode_to_vec()
    }

    /// Keys with their new rows, or with `None` to remove them, to be stored in this order.
    pub fn rows<'a>(
        &'a self,
        staged: &'a Staged,
    ) -> impl Iterator<Item = (&'a [u8], Option<Vec<u8>>)> {
        let changes = self.journal.changes.iter().map(|(key, it)| (&key[..], it.entry.as_ref()));
        // A peer's write that came between staging and taking may be the later one.
        let is_latest = |entry: &&Arc<Entry>| {
            let rival = self.journal.changes.get(entry.key()).and_then(|it| it.entry.as_ref());
            rival.is_none_or(|rival| rival.stamp < entry.stamp)
        };
        let staged = staged.entries.iter().filter(is_latest).map(|it| (it.key(), Some(it)));
        changes.chain(staged).map(|(key, entry)| (key, entry.map(|entry| self.row(entry))))
    }

    /// Stores only what frees space, for when the whole does not fit: first the deletions in
    /// `staged`, and then the pending deletions of keys that are on disk. `with_removals` adds
    /// the rows that are to go altogether. The state must not be stored with these.
    ///
    /// `store` gets `step` rows at a time, until it returns false. `staged` keeps what was stored.
    pub fn store_deletions(
        &mut self,
        staged: &mut Staged,
        with_removals: bool,
        step: usize,
        mut store: impl FnMut(Vec<(&[u8], Option<Vec<u8>>)>) -> bool,
    ) {
        let stored = staged.entries.chunks(step).take_while(|entries| {
            store(entries.iter().map(|it| (it.key(), Some(self.row(it)))).collect())
        });
        let count = stored.map(<[_]>::len).sum();
        let has_failed = count < staged.len();
        staged.entries.truncate(count);
        // An older value must not be stored over these later. `commit` notes a newer one again.
        staged.entries.iter().for_each(|entry| drop(self.journal.changes.remove(entry.key())));
        if has_failed {
            return;
        }

        let frees = |it: &Pending| {
            it.on_disk && it.entry.as_ref().map_or(with_removals, |entry| !entry.is_value())
        };
        let pending = Vec::from_iter(self.journal.changes.iter().filter(|(_, it)| frees(it)));
        let stored = pending.chunks(step).take_while(|changes| {
            let row = |it: &Pending| it.entry.as_ref().map(|entry| self.row(entry));
            store(changes.iter().map(|(key, it)| (&key[..], row(it))).collect())
        });
        let mut stored = 0..stored.map(<[_]>::len).sum();
        self.journal.changes.retain(|_, it| !(frees(it) && stored.next().is_some()));
    }

    /// The values that were set aside. They must be safe elsewhere before their rows are removed.
    pub fn aside(&mut self) -> &mut Vec<Arc<Entry>> {
        &mut self.journal.aside
    }

    fn row(&self, entry: &Entry) -> Vec<u8> {
        let record = Record { key: Default::default(), ..entry.to_record(self.now) };
        Row { record: Some(record), wall_us: self.state.wall_us }.encode_to_vec()
    }
}

impl Staged {
    /// How many entries it has.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The key that the entry at this index deletes, if it is a deletion.
    pub fn deleted_key(&self, index: usize) -> Option<&[u8]> {
        self.entries.get(index).filter(|entry| !entry.is_value()).map(|entry| entry.key())
    }
}

impl Restorer {
    /// Starts from a saved state, or from none on a new disk. `wall` and `now` are the same moment.
    pub fn new(config: Config, state: &[u8], wall: Duration, now: Time) -> Result<Self, Damaged> {
        let state = State::decode(state).map_err(|error| Damaged(format!("its state: {error}")))?;
        let saved_wall = Duration::from_micros(state.wall_us);
        let mut replica = Store::new(config);
        replica.table.journal = Some(Journal::default());
        replica.standing = Standing::new(state.history, state.ready, state.parted);
        replica.timing.was_doubted = state.is_mistimed || wall.abs_diff(saved_wall) > BRIEF_ABSENCE;
        replica.timing.note(wall, now);
        replica.warning =
            saved_wall.checked_sub(wall).filter(|&step| step > TOLERANCE).map(|step| {
                format!(
                    "this node's clock is {} behind where it was when the store was saved. The \
                 store's clock goes on from there, so that later writes still win",
                    rounded(step),
                )
            });
        Ok(Self {
            replica,
            saved_wall_us: state.wall_us,
            latest_time: state.clock,
            saved_at: now - wall.saturating_sub(saved_wall),
            now,
        })
    }

    /// Adds a row. No key may come twice.
    pub fn load(&mut self, key: &[u8], row: &[u8]) -> Result<(), Damaged> {
        let damaged = |cause: &dyn std::fmt::Display| {
            Damaged(format!("the key `{}`: {cause}", key[..key.len().min(64)].escape_ascii()))
        };
        let row = Row::decode(row).map_err(|error| damaged(&error))?;
        let record = row.record.ok_or_else(|| damaged(&"it has no record"))?;
        let record = Record { key: key.to_vec().into(), ..record };
        let before_us = self.saved_wall_us.saturating_sub(row.wall_us);
        let made = self.saved_at - Duration::from_micros(before_us);
        let entry = Entry::from_record(&record, made, self.now);
        let mut entry = entry.ok_or_else(|| damaged(&"it is too large"))?;
        self.latest_time = self.latest_time.max(entry.stamp.time);
        let was_expiring = record.value.is_some() && record.ttl_us.is_some();
        if was_expiring && (self.replica.timing.was_doubted || !entry.is_value()) {
            entry.stamp = entry.stamp.doubted(entry.time() - self.now);
        }

        // The whole cluster may have been off, with some replica yet to hear of a deletion. So
        // time spent off can make a certificate dormant, but cannot end it.
        let table = &mut self.replica.table;
        if let Life::Deleted(activated) = entry.life {
            let off = self.now - activated.max(self.saved_at);
            let uncounted = off.saturating_sub(self.replica.config.tombstone_time);
            if !uncounted.is_zero() {
                entry.life = Life::Deleted(activated + uncounted);
                let journal = table.journal.get_or_insert_default();
                let entry = Arc::new(entry);
                journal.note(key, Some(entry.clone()), true);
                table.index(&entry);
                return Ok(());
            }
        }
        table.index(&Arc::new(entry));
        Ok(())
    }

    /// The replica, which from now on keeps track of what is [unsaved](Store::take_unsaved).
    pub fn finish(mut self) -> Store {
        self.replica.clock = Clock::resume(self.latest_time, self.now);
        self.replica
    }
}

impl Timing {
    fn note(&mut self, wall: Duration, now: Time) {
        if let Some((earlier, at)) = self.last.replace((wall, now)) {
            self.has_stepped |= wall.abs_diff(earlier.saturating_add(now - at)) > BRIEF_ABSENCE;
        }
    }
}

impl Journal {
    /// A key has a new entry, or none. `had_entry` says whether it had one before.
    pub fn note(&mut self, key: &[u8], entry: Option<Arc<Entry>>, had_entry: bool) {
        match self.changes.get_mut(key) {
            None if entry.is_none() && !had_entry => {}
            // So keys that come and go while the disk is full leave nothing behind.
            Some(Pending { on_disk: false, .. }) if entry.is_none() => {
                drop(self.changes.remove(key))
            }
            Some(pending) => pending.entry = entry,
            None => drop(self.changes.insert(key.to_vec(), Pending { entry, on_disk: had_entry })),
        }
    }

    /// A staged write of this key is on disk. That is all, unless the table has a `newer` entry.
    pub fn note_overwritten(&mut self, key: &[u8], newer: Option<Arc<Entry>>) {
        self.changes.remove(key);
        if newer.is_some() {
            self.note(key, newer.filter(|newer| !newer.is_spent()), true);
        }
    }

    fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.aside.is_empty()
    }
}
