//! What happens when two versions of a key meet.
//!
//! A death certificate has two times. Its stamp cancels older values and never changes, so waking
//! it cannot cancel a later write. Its activation decides how long it is kept.

use std::cmp::Ordering;
use std::sync::Arc;

use super::Store;
use super::entry::{Entry, Life};
use crate::wire::store::Record;
use crate::{Context, PeerId, Time};

impl Store {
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
            if entry.is_fleeting {
                return None;
            }
            entry.life = Life::Dormant(activated);
        }
        self.observe(record.time, from, cx).then_some(entry)
    }

    /// The last writer wins. A dormant certificate that meets an obsolete copy wakes.
    pub(super) fn merge(&mut self, entry: Entry, cx: &mut Context) {
        let Some(held) = self.table.find(entry.hash(), entry.key()).cloned() else {
            if !entry.is_dormant() {
                self.table.put(Arc::new(entry));
            } else if self.custody.must_keep(entry.hash(), cx) {
                self.keep_dormant(entry);
            }
            return;
        };
        let is_woken = entry.time() - held.time() > self.config.slack() && !entry.is_fleeting;
        match entry.stamp.cmp(&held.stamp) {
            Ordering::Greater if self.make_firm(&entry, &held, cx) => {}
            Ordering::Greater if entry.is_dormant() && held.is_value() => self.wake(&entry, cx),
            Ordering::Greater if entry.is_dormant() => self.keep_dormant(entry),
            Ordering::Greater => self.table.put(Arc::new(entry)),
            Ordering::Less if self.make_firm(&held, &entry, cx) => {}
            _ if held.is_spent() => self.recall(&held, entry, cx),
            // With equal stamps a certificate is the value's own expiry, which every node times
            // for itself.
            _ if entry.is_dormant() || held.is_value() => {}
            Ordering::Equal if !entry.is_value() && is_woken => self.table.put(Arc::new(entry)),
            Ordering::Equal if !entry.is_value() => {}
            _ if held.is_dormant() => self.wake(&held, cx),
            _ => {}
        }
    }

    /// If a fleeting version turns out to hide an `older` one that outlives it, it needs a
    /// certificate after all. It is then stored and spread with that mark, and the answer is true.
    pub(super) fn make_firm(&mut self, newer: &Entry, older: &Entry, cx: &mut Context) -> bool {
        let is_mistimed_copy = older.is_fleeting && older.stamp.is_same_version(newer.stamp);
        let is_needed = newer.is_fleeting
            && !is_mistimed_copy
            && older.outlives(newer.time(), self.config.slack());
        if is_needed {
            let life = if newer.is_value() { newer.life } else { Life::Deleted(cx.now) };
            let stamp = newer.stamp.firm();
            self.announce(
                Entry { stamp, life, is_fleeting: false, is_own: true, ..newer.clone() },
                cx,
            );
        }
        is_needed
    }

    /// A peer's checksums still cover a key that is `spent` here, and both must come to agree.
    fn recall(&mut self, spent: &Entry, theirs: Entry, cx: &mut Context) {
        let certificate = Entry { life: Life::Deleted(spent.time()), ..spent.clone() };
        match theirs.life {
            Life::Dormant(_) => self.keep_dormant(theirs),
            Life::Deleted(_) if theirs.stamp == spent.stamp => self.table.put(Arc::new(theirs)),
            // Its node times it a little later, and would not take an equal stamp's word.
            _ if theirs.stamp == spent.stamp => {}
            _ => self.announce(certificate, cx),
        }
    }

    fn wake(&mut self, certificate: &Entry, cx: &mut Context) {
        self.announce(certificate.certificate(Life::Deleted(cx.now)), cx);
    }

    fn announce(&mut self, entry: Entry, cx: &mut Context) {
        let entry = Arc::new(entry);
        self.table.put(entry.clone());
        // Without room, anti-entropy spreads it.
        if self.has_room() {
            self.spread(entry, cx);
        }
    }
}
