//! What happens when two versions of a key meet, and as an entry grows old.
//!
//! A death certificate has two times. Its stamp cancels older values and never changes, so waking
//! it cannot cancel a later write. Its activation decides how long it is kept.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use super::entry::{Entry, Life};
use super::{Record, Replica};
use crate::{Context, PeerId, Time, Timer};

/// The most entries that one sweep touches, so that no other work waits long.
pub(super) const SWEEP_ENTRIES: usize = 1024;
/// Entries that end within this time of each other share a sweep.
const SWEEP_GRAIN: Duration = Duration::from_millis(5);

impl Replica {
    /// Reads a peer's record, whose times count from `made`, and moves the clock past it.
    pub(super) fn admit(
        &mut self,
        record: &Record,
        made: Time,
        from: PeerId,
        cx: &mut Context,
    ) -> Option<Entry> {
        let mut entry = Entry::from_record(record, made, cx.now)?;
        if let Life::Deleted(activated) = entry.life
            && cx.now - activated >= self.config.tombstone_time - self.config.slack()
        {
            entry.life = Life::Dormant(activated);
        }
        self.observe(record.time, from, cx).then_some(entry)
    }

    /// The last writer wins. A dormant certificate that meets an obsolete copy wakes.
    pub(super) fn merge(&mut self, entry: Entry, cx: &mut Context) {
        let Some(held) = self.table.find(entry.hash(), entry.key()).cloned() else {
            if !entry.is_dormant() {
                self.table.put(Arc::new(entry));
            }
            return;
        };
        let is_woken = entry.time() - held.time() > self.config.slack();
        match entry.stamp.cmp(&held.stamp) {
            Ordering::Greater if entry.is_dormant() && held.is_value() => self.wake(&entry, cx),
            Ordering::Greater if entry.is_dormant() => self.keep_dormant(entry),
            Ordering::Greater => self.table.put(Arc::new(entry)),
            // With equal stamps a certificate is the value's own expiry, which every node times
            // for itself.
            _ if entry.is_dormant() || held.is_value() => {}
            Ordering::Equal if !entry.is_value() && is_woken => self.table.put(Arc::new(entry)),
            Ordering::Equal if !entry.is_value() => {}
            _ if held.is_dormant() => self.wake(&held, cx),
            _ => {}
        }
    }

    fn wake(&mut self, certificate: &Entry, cx: &mut Context) {
        let woken = Arc::new(certificate.certificate(Life::Deleted(cx.now)));
        self.table.put(woken.clone());
        // Without room, anti-entropy spreads it.
        if self.has_room() {
            self.spread(woken, cx);
        }
    }

    /// Moves on the entries whose time has come: from value to certificate, to dormant, to nothing.
    pub(super) fn sweep(&mut self, cx: &mut Context) {
        for _ in 0..SWEEP_ENTRIES {
            let due = self.table.oldest().find(|entry| self.end_of(entry) <= cx.now);
            let Some(entry) = due.cloned() else { break };
            match entry.life {
                Life::Expiring(end) => {
                    self.table.put(Arc::new(entry.certificate(Life::Deleted(end))));
                }
                Life::Deleted(_) => self.retire(&entry, cx),
                Life::Lasting | Life::Dormant(_) => self.table.remove(&entry),
            }
        }
    }

    /// Sets the timer for the next sweep, unless the next round comes first.
    pub(super) fn arm_sweep(&mut self, cx: &mut Context) {
        let due = if self.standing.is_setting_aside() || self.custody.has_work() {
            cx.now
        } else {
            self.table.oldest().map(|entry| self.end_of(entry)).min().unwrap_or(Time::NEVER)
        };
        let wait = (due - cx.now).max(Duration::from_millis(1));
        if wait < 2 * self.config.period && cx.now + wait + SWEEP_GRAIN < self.sweep_at {
            self.sweep_at = cx.now + wait;
            cx.set_timer(Timer::Sweep, wait);
        }
    }

    fn end_of(&self, entry: &Entry) -> Time {
        match entry.life {
            Life::Lasting | Life::Expiring(_) => entry.time(),
            Life::Deleted(activated) => activated + self.config.tombstone_time,
            Life::Dormant(activated) => activated + self.config.horizon(),
        }
    }
}
