//! This node's own writes: how each is checked and stamped.

use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::config::Config;
use super::entry::{Content, Entry, Life};
use super::stamp::Stamp;
use super::table::{Table, Usage};
use super::unsaved::{Staged, value_bytes};
use crate::Context;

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
    /// Whether it is the tombstones that are over the limit, and not the values.
    pub of_tombstones: bool,
    /// The bytes that count against the limit.
    pub used: u64,
    /// The limit.
    pub limit: u64,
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

    /// Sets or removes the TTL of the value that this node has for a key.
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

    pub(super) fn hash(&self) -> u64 {
        self.content.hash()
    }

    /// Checks and stamps the write. Returns the entry to store, if any, and the client's answer.
    /// `usage` is that of both sections.
    pub(super) fn prepare(
        self,
        (table, usage): (&Table, Usage),
        staged: &Staged,
        clock: &mut Clock,
        config: &Config,
        cx: &Context,
    ) -> Result<(Option<Arc<Entry>>, bool), Full> {
        let held = staged.latest(self.content.key()).or_else(|| table.find(&self.content));
        let visible = held.filter(|held| held.is_visible(cx.now));
        let limit = config.max_bytes;
        let tombstones_fit = usage.tombstones <= limit;
        let revised = visible.filter(|_| matches!(self.action, Action::Expire(_)));
        let revised = revised.map(|held| held.stamp.revised(clock.read(cx), cx.me));
        let life = |ttl: Option<_>| ttl.map_or(Life::Lasting, |ttl| Life::Expiring(cx.now + ttl));
        let (content, life, answer) = match (self.action, visible) {
            (Action::Set(ttl), _) => {
                let used = usage.values.saturating_add_signed(staged.added_bytes());
                if (used + self.cost()).saturating_add_signed(-value_bytes(held)) > limit {
                    return Err(Full { of_tombstones: false, used, limit });
                }
                if !tombstones_fit && held.is_none_or(|held| held.is_spent()) {
                    return Err(Full { of_tombstones: true, used: usage.tombstones, limit });
                }
                (self.content, life(ttl), true)
            }
            (Action::Expire(ttl), Some(held)) => (held.content.clone(), life(ttl), true),
            (Action::Expire(_), None) => return Ok((None, false)),
            // Even an absent key gets a tombstone if there is room, as a value may be on its way.
            (Action::Delete, _) if held.is_none() && !tombstones_fit => return Ok((None, false)),
            (Action::Delete, _) => (self.content, Life::Deleted(cx.now), visible.is_some()),
        };
        let outlives = |end| held.is_some_and(|held| held.outlives(end, config.slack()));
        let is_fleeting = matches!(life, Life::Expiring(end) if !outlives(end));
        let stamp = revised.unwrap_or_else(|| Stamp::of_write(clock.tick_even(cx), cx.me));
        Ok((Some(Arc::new(Entry { content, stamp, life, is_fleeting, is_own: true })), answer))
    }
}
