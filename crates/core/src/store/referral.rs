//! Keeps an obsolete copy from showing while it looks for its dormant certificate.
//!
//! A replica that has been in step, and is offered an old value that it has never heard of, asks a
//! holder first. The holder wakes the certificate if it has one, and answers with what it then has.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IndexedRandom;

use super::Store;
use super::entry::Entry;
use super::serve::PIECE_BYTES;
use super::tree::digit;
use crate::wire::store::{Record, Records, Step};
use crate::{Context, PeerId, micros};

/// After a holder could not be reached, old values are taken unasked for this long.
const TRUST: Duration = Duration::from_secs(10);

impl Store {
    /// Takes in what a pull brought. False if some of it has to wait for a holder's ruling.
    pub(super) fn take_repairs(
        &mut self,
        from: PeerId,
        records: &[Record],
        cx: &mut Context,
    ) -> bool {
        let mut referrals: BTreeMap<PeerId, Vec<Record>> = BTreeMap::new();
        for record in records {
            let Some(entry) = self.admit(record, cx.now, from, cx) else { continue };
            match self.judge_of(&entry, from, cx) {
                Some(holder) => referrals.entry(holder).or_default().push(record.clone()),
                None => self.merge(entry, cx),
            }
        }
        let is_all_taken = referrals.is_empty();
        // What is dropped here still differs in the next round.
        for (holder, records) in referrals {
            if cx.has_room(holder) {
                self.send(holder, Step::Referral(Records { records }), cx);
            }
        }
        is_all_taken
    }

    pub(super) fn on_referral(&mut self, from: PeerId, referred: &[Record], cx: &mut Context) {
        if !self.is_ready() || !cx.has_room(from) {
            return;
        }
        let (mut records, mut bytes) = (Vec::new(), 0);
        for record in referred {
            let Some(entry) = self.admit(record, cx.now, from, cx) else { continue };
            let hash = entry.hash();
            self.merge(entry, cx);
            let Some(held) = self.table.active.find(hash, &record.key) else { continue };
            bytes += held.cost();
            if bytes <= PIECE_BYTES || records.is_empty() {
                records.push(held.to_record(cx.now));
            }
        }
        self.send(from, Step::Ruling(Records { records }), cx);
    }

    pub(super) fn on_ruling(&mut self, from: PeerId, records: &[Record], cx: &mut Context) {
        for record in records {
            if let Some(entry) = self.admit(record, cx.now, from, cx) {
                self.merge(entry, cx);
            }
        }
    }

    /// Agreement matters more than the question, so it must not wait for a holder out of reach.
    pub(super) fn on_unreachable(&mut self, peer: PeerId, cx: &Context) {
        if self.referred_to.take_if(|holder| *holder == peer).is_some() {
            self.trusting_until = cx.now + TRUST;
        }
    }

    /// The holder to ask about an entry, if it needs asking about.
    fn judge_of(&mut self, entry: &Entry, from: PeerId, cx: &mut Context) -> Option<PeerId> {
        let age_us = self.clock.read(cx).saturating_sub(entry.stamp.time);
        let doubtful = entry.is_value()
            && self.standing.has_caught_up()
            && cx.now >= self.trusting_until
            && age_us >= micros(self.config.tombstone_time - self.config.slack())
            && self.table.find(entry.hash(), entry.key()).is_none();
        if !doubtful {
            return None;
        }
        let holders = self.custody.holders(digit(entry.hash(), 0), cx).iter().copied();
        let holders: Vec<PeerId> = holders.filter(|&holder| holder != from).collect();
        if holders.contains(&cx.me) {
            return None;
        }
        self.referred_to = holders.choose(cx.rng()).copied();
        self.referred_to
    }
}
