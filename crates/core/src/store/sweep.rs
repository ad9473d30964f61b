//! What happens as an entry grows old.
//!
//! A value that expires becomes a death certificate, which goes dormant and is then forgotten.
//! A *fleeting* value hides no older one that would outlive it, so no one else need hear of its
//! end. It becomes *spent*: each node remembers it for itself, only to cancel an older write that
//! arrives late. While a member lacks [`Features::QUIET_EXPIRY`], it is an active certificate instead.

use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::entry::{Entry, Life};
use crate::{Context, Features, Time, Timer};

/// The most entries that one sweep touches, so that no other work waits long.
pub(super) const SWEEP_ENTRIES: usize = 1024;
/// Entries that end within this time of each other share a sweep.
const SWEEP_GRAIN: Duration = Duration::from_millis(5);
/// The most that spent entries take. The oldest make room, so they never refuse a write.
const SPENT_BYTES: u64 = 64 << 20;

impl Store {
    /// Moves on the entries whose time has come.
    pub(super) fn sweep(&mut self, cx: &mut Context) {
        for _ in 0..SWEEP_ENTRIES {
            // Spent entries come first, or a stream of expiries would keep them over their bound.
            let due = self.table.oldest().filter(|entry| self.end_of(entry, cx) <= cx.now).last();
            let Some(entry) = due.cloned() else { break };
            let is_quiet =
                is_quiet(&entry, cx) && cx.now - entry.time() < self.config.tombstone_time;
            match entry.life {
                Life::Expiring(end) | Life::Deleted(end) if is_quiet => {
                    self.table.put(Arc::new(entry.certificate(Life::Spent(end))));
                }
                Life::Expiring(end) => {
                    self.table.put(Arc::new(entry.certificate(Life::Deleted(end))));
                }
                Life::Deleted(_) if !entry.is_fleeting => self.retire(&entry, cx),
                _ => self.table.remove(&entry),
            }
        }
    }

    /// Sets the timer for the next sweep, unless the next round comes first.
    pub(super) fn arm_sweep(&mut self, cx: &mut Context) {
        let due = if self.standing.is_setting_aside() || self.custody.has_work() {
            cx.now
        } else {
            self.table.oldest().map(|entry| self.end_of(entry, cx)).min().unwrap_or(Time::NEVER)
        };
        let wait = (due - cx.now).max(Duration::from_millis(1));
        if wait < 2 * self.config.period && cx.now + wait + SWEEP_GRAIN < self.sweep_at {
            self.sweep_at = cx.now + wait;
            cx.set_timer(Timer::Sweep, wait);
        }
    }

    fn end_of(&self, entry: &Entry, cx: &Context) -> Time {
        let is_crowded = self.table.spent_bytes > SPENT_BYTES.min(self.config.max_bytes);
        match entry.life {
            Life::Lasting | Life::Expiring(_) => entry.time(),
            Life::Deleted(ended) if is_quiet(entry, cx) => ended,
            // None goes dormant during a handover, since its shard may already have been handed over.
            Life::Deleted(_) if self.handover.is_some() => Time::NEVER,
            Life::Spent(ended) if is_crowded => ended,
            Life::Deleted(since) | Life::Spent(since) => since + self.config.tombstone_time,
            Life::Dormant(activated) => activated + self.config.horizon(),
        }
    }
}

fn is_quiet(entry: &Entry, cx: &Context) -> bool {
    entry.is_fleeting && cx.cluster_has(Features::QUIET_EXPIRY)
}
