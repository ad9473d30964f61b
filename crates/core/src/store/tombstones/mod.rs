//! How entries age.
//!
//! An expired value becomes an active tombstone, which goes dormant and is then forgotten. But a
//! fleeting value becomes [spent](Life::Spent), unless some member lacks
//! [`Features::QUIET_EXPIRY`]: then it is an active tombstone that never goes dormant.

mod holders;

use std::sync::Arc;
use std::time::Duration;

pub use holders::{HOLDERS, Holders, Offers};

use super::config::Config;
use super::entry::{Entry, Life};
use super::table::{SWEEP_ENTRIES, Table};
use crate::{Context, Features, Time, Timer};

/// Entries that end within this time of each other share a sweep.
const SWEEP_GRAIN: Duration = Duration::from_millis(5);
/// The memory for spent entries. Past it the oldest are dropped, so no write is refused for them.
const SPENT_BYTES: u64 = 64 << 20;

/// Invariant: if an entry is due for its next stage before the next round, a timer is set for it.
pub struct Sweeper {
    config: Config,
    next: Time,
    /// Whether the node is leaving. No tombstone goes dormant then, as its shard may already
    /// have been handed over.
    is_leaving: bool,
}

impl Sweeper {
    pub fn new(config: Config) -> Self {
        Self { config, next: Time::NEVER, is_leaving: false }
    }

    pub fn on_leaving(&mut self) {
        self.is_leaving = true;
    }

    /// Whether a sweep is due. Timers cannot be cancelled, so one that was replaced still fires.
    pub fn is_due(&self, now: Time) -> bool {
        now >= self.next
    }

    /// Moves the entries whose time has come on to their next stage.
    pub fn run(&mut self, table: &mut Table, holders: &mut Holders, caught_up: bool, cx: &Context) {
        self.next = Time::NEVER;
        for _ in 0..SWEEP_ENTRIES {
            // `last` prefers spent entries, or steady expiries would keep them over their limit.
            let due = table.oldest().filter(|it| self.end_of(it, table, cx) <= cx.now).last();
            let Some(entry) = due.cloned() else { break };
            let age = cx.now - entry.time();
            let is_quiet = is_quiet(&entry, cx) && age < self.config.tombstone_time;
            match entry.life {
                Life::Expiring(end) | Life::Deleted(end) if is_quiet => {
                    table.put(Arc::new(entry.tombstone(Life::Spent(end))));
                }
                Life::Expiring(end) => table.put(Arc::new(entry.tombstone(Life::Deleted(end)))),
                Life::Deleted(_) if !entry.is_fleeting => {
                    // The holders may lack it if it never spread, or if they are new.
                    let may_lack = entry.is_own || !caught_up || holders.are_changing(&entry, cx);
                    let dormant = || entry.tombstone(Life::Dormant(entry.time()));
                    if age >= self.config.horizon() {
                        table.remove(&entry);
                    } else if may_lack {
                        holders.keep(dormant(), table);
                    } else if holders.include_me(&entry, cx) {
                        table.put(Arc::new(dormant()));
                    } else {
                        table.remove(&entry);
                    }
                }
                _ => table.remove(&entry),
            }
        }
    }

    /// Sets the timer for the next sweep, unless the next round comes first.
    pub fn arm(&mut self, table: &Table, at_once: bool, cx: &mut Context) {
        let ends = table.oldest().map(|entry| self.end_of(entry, table, cx));
        let due = if at_once { cx.now } else { ends.min().unwrap_or(Time::NEVER) };
        let wait = (due - cx.now).max(Duration::from_millis(1));
        if wait < 2 * self.config.period && cx.now + wait + SWEEP_GRAIN < self.next {
            self.next = cx.now + wait;
            cx.set_timer(Timer::Sweep, wait);
        }
    }

    fn end_of(&self, entry: &Entry, table: &Table, cx: &Context) -> Time {
        let is_crowded = table.usage().spent > SPENT_BYTES.min(self.config.max_bytes);
        match entry.life {
            Life::Lasting | Life::Expiring(_) => entry.time(),
            Life::Deleted(ended) if is_quiet(entry, cx) => ended,
            Life::Deleted(_) if self.is_leaving => Time::NEVER,
            Life::Spent(ended) if is_crowded => ended,
            Life::Deleted(since) | Life::Spent(since) => since + self.config.tombstone_time,
            Life::Dormant(activated) => activated + self.config.horizon(),
        }
    }
}

/// Whether the entry can expire without an active tombstone.
fn is_quiet(entry: &Entry, cx: &Context) -> bool {
    entry.is_fleeting && cx.cluster_has(Features::QUIET_EXPIRY)
}
