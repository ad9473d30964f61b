//! What happens when two versions of a key meet.
//!
//! A tombstone has two times. Its stamp cancels older values and never changes, so a tombstone that
//! wakes cannot cancel a later write. Its activation decides how long it is kept.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::clock::Clock;
use super::config::Config;
use super::entry::{Entry, Life};
use super::spread::Spread;
use super::sync::PIECE_BYTES;
use super::table::Table;
use super::tombstones::Holders;
use crate::wire::store::{Record, Records};
use crate::{Context, PeerId, Time, micros};

/// The values to ask each holder about.
type Referrals = BTreeMap<PeerId, Records>;

/// The parts that a merge can change, borrowed for one call.
///
/// Invariant: an entry is never replaced by one with a lower stamp.
pub(super) struct Merger<'a> {
    pub config: &'a Config,
    pub clock: &'a mut Clock,
    pub table: &'a mut Table,
    pub holders: &'a mut Holders,
    pub spread: &'a mut Spread,
    /// The node that the records come from.
    pub from: PeerId,
}

impl Merger<'_> {
    /// Merges a peer's record, whose TTL and age count from `made`.
    pub fn take(&mut self, record: &Record, made: Time, cx: &mut Context) {
        if let Some(entry) = self.admit(record, made, cx) {
            self.merge(entry, cx);
        }
    }

    /// Merges the records that a pull brought. But an old value of an unknown key may have been
    /// deleted, so if `may_refer`, such values are returned for a holder to be asked about them.
    pub fn repair(&mut self, records: &[Record], may_refer: bool, cx: &mut Context) -> Referrals {
        let old_us = micros(self.config.tombstone_time - self.config.slack());
        let mut referrals = Referrals::new();
        for record in records {
            let Some(entry) = self.admit(record, cx.now, cx) else { continue };
            if may_refer
                && entry.is_value()
                && self.clock.read(cx).saturating_sub(record.time) >= old_us
                && self.table.find(&entry.content).is_none()
                && let Some(holder) = self.holders.refer(&entry, self.from, cx)
            {
                referrals.entry(holder).or_default().records.push(record.clone());
            } else {
                self.merge(entry, cx);
            }
        }
        referrals
    }

    /// Answers a referral. Merging its values wakes any dormant tombstones that cancel them, and
    /// the answer is what the table then has for their keys.
    pub fn answer_referral(&mut self, referred: &[Record], cx: &mut Context) -> Records {
        let (mut ruling, mut bytes) = (Vec::new(), 0);
        for record in referred {
            let Some(entry) = self.admit(record, cx.now, cx) else { continue };
            let hash = entry.hash();
            self.merge(entry, cx);
            let Some(held) = self.table.active().find(hash, &record.key) else { continue };
            bytes += held.cost();
            if bytes <= PIECE_BYTES || ruling.is_empty() {
                ruling.push(held.to_record(cx.now));
            }
        }
        Records { records: ruling }
    }

    /// Takes in dormant tombstones that this node was offered, even if it is not their holder.
    pub fn take_dormant(&mut self, records: &[Record], cx: &mut Context) {
        for record in records {
            let Some(entry) = self.admit(record, cx.now, cx) else { continue };
            if !entry.is_dormant() || self.table.find(&entry.content).is_some() {
                self.merge(entry, cx);
            } else if cx.now - entry.time() < self.config.horizon() - self.config.slack() {
                self.holders.keep(entry, self.table);
            }
        }
    }

    /// Stores and spreads a write of this node's that is on disk. A peer's version of its key may
    /// have come since it was staged.
    pub fn commit(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        let held = self.table.find(&entry.content).cloned();
        let newer = held.clone().filter(|held| held.stamp > entry.stamp);
        if newer.is_none() {
            self.table.put(entry.clone());
        }
        // Even a write that has lost is sent: a peer that lacks the winner must see this one.
        self.spread.push_write(entry.clone(), cx);
        if let Some(unsaved) = self.table.unsaved_mut() {
            unsaved.note_overwritten(entry.key(), newer.clone());
        }
        match (newer, held) {
            (Some(newer), _) => _ = self.require_tombstone(&newer, &entry, cx),
            (None, Some(older)) => _ = self.require_tombstone(&entry, &older, cx),
            (None, None) => {}
        }
    }

    /// Turns a record into an entry, and moves the clock past its stamp. `None` if the record is
    /// invalid, or is a fleeting value that expired too long ago to matter.
    fn admit(&mut self, record: &Record, made: Time, cx: &mut Context) -> Option<Entry> {
        let mut entry = Entry::from_record(record, self.config.section, made, cx.now)?;
        if let Life::Deleted(activated) = entry.life
            && cx.now - activated >= self.config.tombstone_time - self.config.slack()
        {
            if entry.is_fleeting {
                return None;
            }
            entry.life = Life::Dormant(activated);
        }
        self.clock.observe(record.time, self.from, cx).then_some(entry)
    }

    /// The last writer wins. A dormant tombstone that meets an obsolete copy wakes.
    fn merge(&mut self, entry: Entry, cx: &mut Context) {
        let Some(held) = self.table.find(&entry.content).cloned() else {
            if !entry.is_dormant() {
                self.table.put(Arc::new(entry));
            } else if self.holders.are_changing(&entry, cx) || self.holders.include_me(&entry, cx) {
                self.holders.keep(entry, self.table);
            }
            return;
        };
        let is_woken = entry.time() - held.time() > self.config.slack() && !entry.is_fleeting;
        match entry.stamp.cmp(&held.stamp) {
            Ordering::Greater if self.require_tombstone(&entry, &held, cx) => {}
            Ordering::Greater if entry.is_dormant() && held.is_value() => self.wake(&entry, cx),
            Ordering::Greater if entry.is_dormant() => self.holders.keep(entry, self.table),
            Ordering::Greater => self.table.put(Arc::new(entry)),
            Ordering::Less if self.require_tombstone(&held, &entry, cx) => {}
            _ if held.is_spent() => self.merge_with_spent(&held, entry, cx),
            // A tombstone with a value's own stamp only says that the value expired on the peer.
            // Each node times that for itself.
            _ if entry.is_dormant() || held.is_value() => {}
            Ordering::Equal if !entry.is_value() && is_woken => self.table.put(Arc::new(entry)),
            Ordering::Equal if !entry.is_value() => {}
            _ if held.is_dormant() => self.wake(&held, cx),
            _ => {}
        }
    }

    /// If `newer` is fleeting but `older` would outlive it, `newer` needs a tombstone after all.
    /// Stores and broadcasts it with that mark, and returns whether it did.
    fn require_tombstone(&mut self, newer: &Entry, older: &Entry, cx: &mut Context) -> bool {
        let is_mistimed_copy = older.is_fleeting && older.stamp.is_same_version(newer.stamp);
        let is_needed = newer.is_fleeting
            && !is_mistimed_copy
            && older.outlives(newer.time(), self.config.slack());
        if is_needed {
            let life = if newer.is_value() { newer.life } else { Life::Deleted(cx.now) };
            let (content, stamp) = (newer.content.clone(), newer.stamp.needing_tombstone());
            self.announce(Entry { content, stamp, life, is_fleeting: false, is_own: true }, cx);
        }
        is_needed
    }

    /// Merges a peer's entry that is no newer than a `spent` one. The peer's checksum covers the
    /// key and this node's does not, so the two differ until this node stores a tombstone.
    fn merge_with_spent(&mut self, spent: &Entry, theirs: Entry, cx: &mut Context) {
        match theirs.life {
            Life::Dormant(_) => self.holders.keep(theirs, self.table),
            Life::Deleted(_) if theirs.stamp == spent.stamp => self.table.put(Arc::new(theirs)),
            // The peer's copy is about to expire too. It would ignore a tombstone with its stamp.
            _ if theirs.stamp == spent.stamp => {}
            _ => self.announce(Entry { life: Life::Deleted(spent.time()), ..spent.clone() }, cx),
        }
    }

    fn wake(&mut self, tombstone: &Entry, cx: &mut Context) {
        self.announce(tombstone.tombstone(Life::Deleted(cx.now)), cx);
    }

    fn announce(&mut self, entry: Entry, cx: &mut Context) {
        let entry = Arc::new(entry);
        self.table.put(entry.clone());
        // Without room, anti-entropy spreads it.
        if self.spread.has_room() {
            self.spread.push(entry, cx);
        }
    }
}
