//! This node's own writes: checked and stamped, then stored and broadcast.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::entry::{Content, Entry, Life, hash_key};
use super::{Stamp, Store};
use crate::{Context, Time};

/// What a client asks for. The driver checks the sizes of its key and value.
#[derive(Clone, Debug)]
pub struct Write {
    content: Content,
    action: Action,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Set(Option<Duration>),
    Delete,
    Expire(Option<Duration>),
}

/// A write was refused for lack of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full {
    /// Whether it is the death certificates that are over the limit, and not the values.
    pub of_certificates: bool,
    /// What those take.
    pub used: u64,
    /// The limit.
    pub limit: u64,
}

/// Writes that are stamped, but that no one may see until they are on disk.
#[derive(Debug, Default)]
pub struct Staged {
    pub(super) entries: Vec<Arc<Entry>>,
    latest: BTreeMap<Vec<u8>, Arc<Entry>>,
    added_bytes: i64,
}

impl Write {
    /// Gives a key a value, for a time or for good.
    pub fn set(key: &[u8], value: &[u8], ttl: Option<Duration>) -> Self {
        Self { content: Content::new(key, value), action: Action::Set(ttl) }
    }

    /// Deletes a key.
    pub fn delete(key: &[u8]) -> Self {
        Self { content: Content::new(key, &[]), action: Action::Delete }
    }

    /// Gives the version of a key that this node has another expiry, or none.
    pub fn expire(key: &[u8], ttl: Option<Duration>) -> Self {
        Self { content: Content::new(key, &[]), action: Action::Expire(ttl) }
    }

    /// Whether its answer depends on what the store holds.
    pub fn reads(&self) -> bool {
        !matches!(self.action, Action::Set(_))
    }

    /// The memory that it takes.
    pub fn cost(&self) -> u64 {
        self.content.cost()
    }
}

impl Store {
    /// Carries out a write. The answer is true for a set, and else says whether the key was there.
    ///
    /// It spreads once a batch is full, or at the next [`flush`](Self::flush).
    pub fn write(&mut self, write: Write, cx: &mut Context) -> Result<bool, Full> {
        let (entry, answer) = self.prepare(write, &Staged::default(), cx)?;
        if let Some(entry) = entry {
            self.publish(entry, cx);
        }
        self.settle(cx);
        Ok(answer)
    }

    /// Answers as [`write`](Self::write) would after those in `staged`, but only adds to them.
    pub fn stage(
        &mut self,
        write: Write,
        staged: &mut Staged,
        cx: &mut Context,
    ) -> Result<bool, Full> {
        let (entry, answer) = self.prepare(write, staged, cx)?;
        if let Some(entry) = entry {
            let replaced = value_bytes(self.current(entry.key(), staged));
            staged.added_bytes += value_bytes(Some(&entry)) - replaced;
            staged.latest.insert(entry.key().to_vec(), entry.clone());
            staged.entries.push(entry);
        }
        Ok(answer)
    }

    /// Carries out a staged write, now that it is on disk.
    pub fn commit(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        let held = self.table.find(entry.hash(), entry.key()).cloned();
        let newer = held.clone().filter(|held| held.stamp > entry.stamp);
        if newer.is_none() {
            self.publish(entry.clone(), cx);
        }
        if let Some(journal) = &mut self.table.journal {
            journal.note_overwritten(entry.key(), newer.clone());
        }
        // A peer's version may have come since the write was staged.
        match (newer, held) {
            (Some(newer), _) => _ = self.make_firm(&newer, &entry, cx),
            (None, Some(older)) => _ = self.make_firm(&entry, &older, cx),
            (None, None) => {}
        }
        self.settle(cx);
    }

    fn prepare(
        &mut self,
        write: Write,
        staged: &Staged,
        cx: &Context,
    ) -> Result<(Option<Arc<Entry>>, bool), Full> {
        let held = self.current(write.content.key(), staged);
        let visible = held.filter(|held| held.is_visible(cx.now));
        let limit = self.config.max_bytes;
        let certificates_fit = self.table.certificate_bytes <= limit;
        let revised = visible.filter(|_| matches!(write.action, Action::Expire(_)));
        let revised = revised.map(|held| held.stamp.revised(self.clock.read(cx), cx.me));
        let (content, life, answer) = match (write.action, visible) {
            (Action::Set(ttl), _) => {
                let used = self.table.value_bytes.saturating_add_signed(staged.added_bytes);
                if (used + write.cost()).saturating_add_signed(-value_bytes(held)) > limit {
                    return Err(Full { of_certificates: false, used, limit });
                }
                if !certificates_fit && held.is_none_or(|held| held.is_spent()) {
                    let used = self.table.certificate_bytes;
                    return Err(Full { of_certificates: true, used, limit });
                }
                (write.content, life(ttl, cx.now), true)
            }
            (Action::Expire(ttl), Some(held)) => (held.content.clone(), life(ttl, cx.now), true),
            (Action::Expire(_), None) => return Ok((None, false)),
            // An absent key gets a certificate too, room allowing: its value may be on its way.
            (Action::Delete, _) if held.is_none() && !certificates_fit => return Ok((None, false)),
            (Action::Delete, _) => (write.content, Life::Deleted(cx.now), visible.is_some()),
        };
        let outlives = |end| held.is_some_and(|held| held.outlives(end, self.config.slack()));
        let is_fleeting = matches!(life, Life::Expiring(end) if !outlives(end));
        let stamp = revised.unwrap_or_else(|| Stamp::of_write(self.clock.tick_even(cx), cx.me));
        Ok((Some(Arc::new(Entry { content, stamp, life, is_fleeting, is_own: true })), answer))
    }

    fn current<'a>(&'a self, key: &[u8], staged: &'a Staged) -> Option<&'a Arc<Entry>> {
        staged.latest.get(key).or_else(|| self.table.find(hash_key(key), key))
    }

    fn publish(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        self.table.put(entry.clone());
        self.spread(entry, cx);
    }
}

impl Staged {
    /// What to [commit](Store::commit), in this order.
    pub fn into_entries(self) -> Vec<Arc<Entry>> {
        self.entries
    }
}

fn life(ttl: Option<Duration>, now: Time) -> Life {
    ttl.map_or(Life::Lasting, |ttl| Life::Expiring(now + ttl))
}

fn value_bytes(entry: Option<&Arc<Entry>>) -> i64 {
    entry.filter(|entry| entry.is_value()).map_or(0, |entry| entry.cost() as i64)
}
