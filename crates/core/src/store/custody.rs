//! Who keeps the dormant certificates, and how they change hands.
//!
//! Certificates fall into sixteen shards. The holders of each are chosen by rendezvous hashing
//! (Thaler and Ravishankar, 1998) over the roster, or without one over the neighbours. Whoever has
//! certificates offers them to each new holder, and lets go of them only when all holders have them.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::entry::{Entry, Life};
use super::pull::Scope;
use super::sweep::SWEEP_ENTRIES;
use super::tree::{FANOUT, digit};
use crate::wire::store::{Branch, Offer, Record, Step};
use crate::{Context, PeerId, Time, hash_bytes, mix};

/// How many nodes keep a dormant certificate.
pub const HOLDERS: usize = 3;
/// The rounds between two offers of a shard to the same holders.
const OFFER_ROUNDS: u32 = 5;
/// For this long after a change, a shard's holders may still be loading or on their way out.
const CHANGE_TIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Custody {
    shards: [Shard; FANOUT],
    /// Whether the holders follow from the present members.
    current: bool,
    /// When the members last changed.
    changed: Time,
    /// Whether a sweep should come at once.
    urgent: bool,
}

#[derive(Default)]
struct Shard {
    holders: Vec<PeerId>,
    /// The holders that have yet to answer the offer.
    owed: Vec<PeerId>,
    serial: u64,
    next_offer: Time,
    /// The earliest activation among the certificates that came after the offer began.
    unoffered: Option<Time>,
    /// Whether all holders have what was offered, and this node is not one of them.
    releasing: bool,
    /// Until then, the holders are not trusted to have the certificates that go dormant.
    changing_until: Time,
}

impl Store {
    /// An active certificate's time is up.
    pub(super) fn retire(&mut self, entry: &Arc<Entry>, cx: &mut Context) {
        let dormant = || entry.certificate(Life::Dormant(entry.time()));
        let shard = digit(entry.hash(), 0);
        // The holders must be seen to have one that may never have spread, or while they change.
        let must_offer =
            entry.is_own || !self.standing.has_caught_up() || self.custody.is_changing(shard, cx);
        if cx.now - entry.time() >= self.config.horizon() {
            self.table.remove(entry);
        } else if must_offer {
            self.keep_dormant(dormant());
        } else if self.custody.holders(shard, cx).contains(&cx.me) {
            self.table.put(Arc::new(dormant()));
        } else {
            self.table.remove(entry);
        }
    }

    /// Stores a dormant certificate that the holders may lack.
    pub(super) fn keep_dormant(&mut self, entry: Entry) {
        let unoffered = &mut self.custody.shards[digit(entry.hash(), 0)].unoffered;
        *unoffered = Some(entry.time().min(unoffered.unwrap_or(Time::NEVER)));
        self.table.put(Arc::new(entry));
    }

    /// Takes in certificates that a peer offered.
    pub(super) fn take_custody(&mut self, from: PeerId, records: &[Record], cx: &mut Context) {
        for record in records {
            let Some(entry) = self.admit(record, cx.now, from, cx) else { continue };
            if !entry.is_dormant() || self.table.find(entry.hash(), entry.key()).is_some() {
                self.merge(entry, cx);
            } else if cx.now - entry.time() < self.config.horizon() - self.config.slack() {
                self.keep_dormant(entry);
            }
        }
    }

    /// Makes the offers that are due, and lets go of some of what the holders have taken.
    pub(super) fn tend_custody(&mut self, cx: &mut Context) {
        self.custody.urgent = false;
        if self.table.dormant.summary().count == 0 {
            self.custody.shards.iter_mut().for_each(Shard::rest);
            return;
        }
        self.custody.elect(cx);
        for (index, stock) in self.table.dormant.children(Branch::ROOT).into_iter().enumerate() {
            let shard = &mut self.custody.shards[index];
            if stock.count == 0 {
                shard.rest();
            } else if shard.releasing {
                self.release(index);
            } else if shard.next_offer <= cx.now {
                if shard.owed.is_empty() && shard.unoffered.is_some() {
                    shard.begin_offer(cx.me);
                }
                if !shard.owed.is_empty() {
                    shard.next_offer = cx.now + self.config.period * OFFER_ROUNDS;
                }
                let offer =
                    Offer { shard: index as u32, checksum: stock.checksum, serial: shard.serial };
                for holder in shard.owed.clone() {
                    self.send(holder, Step::Offer(offer), cx);
                }
            }
        }
    }

    pub(super) fn on_offer(&mut self, from: PeerId, offer: Offer, cx: &mut Context) {
        let shard = offer.shard as usize;
        let stock = match self.table.dormant.children(Branch::ROOT).get(shard) {
            Some(stock) => *stock,
            None if offer.shard == Offer::ACTIVE => self.table.active.summary(),
            None => return,
        };
        if offer.serial >= Offer::LEAVING {
            self.custody.on_leaving(shard, cx);
        }
        if stock.checksum == offer.checksum {
            self.confirm_held(from, offer, cx);
        } else {
            // Without its checksum, an offer that is made again counts as the same.
            self.pull(from, Scope::Offered(Offer { checksum: 0, ..offer }), cx);
        }
    }

    /// Says that all of an offer is here. A node that is leaving says so only to one that is
    /// leaving too, and will ask whether it stays.
    pub(super) fn confirm_held(&mut self, to: PeerId, offer: Offer, cx: &mut Context) {
        if self.handover.is_none() || offer.serial >= Offer::LEAVING {
            self.send(to, Step::Held(offer), cx);
        }
    }

    pub(super) fn on_held(&mut self, from: PeerId, offer: Offer, cx: &mut Context) {
        if let Some(handover) = &mut self.handover {
            handover.on_held(from, offer);
        }
        let Some(shard) = self.custody.shards.get_mut(offer.shard as usize) else { return };
        if offer.serial == shard.serial && shard.owed.contains(&from) {
            shard.owed.retain(|&holder| holder != from);
            shard.releasing = shard.owed.is_empty() && !shard.holders.contains(&cx.me);
        }
    }

    /// Who is there to hold certificates has changed.
    pub(super) fn on_candidates_changed(&mut self, now: Time) {
        (self.custody.current, self.custody.changed) = (false, now);
        self.custody.urgent = self.table.dormant.summary().count > 0;
    }

    fn release(&mut self, index: usize) {
        let (shard, branch) = (&mut self.custody.shards[index], Branch::ROOT.child(index));
        let before = shard.unoffered.unwrap_or(Time::NEVER);
        let held = self.table.dormant.range(branch.first, branch.last());
        let slice = SWEEP_ENTRIES / 4;
        let taken: Vec<_> = held.filter(|it| it.time() < before).take(slice).cloned().collect();
        shard.releasing = taken.len() == slice;
        taken.iter().for_each(|entry| self.table.remove(entry));
    }
}

impl Custody {
    pub fn has_work(&self) -> bool {
        self.urgent || self.shards.iter().any(|shard| shard.releasing)
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.shards.iter().any(|shard| shard.holders.contains(&peer))
    }

    /// The nodes that keep a shard's dormant certificates.
    pub fn holders(&mut self, shard: usize, cx: &Context) -> &[PeerId] {
        self.elect(cx);
        &self.shards[shard].holders
    }

    /// Whether this node must keep the dormant certificate of the key with this hash.
    pub fn must_keep(&mut self, hash: u64, cx: &Context) -> bool {
        let shard = digit(hash, 0);
        self.is_changing(shard, cx) || self.holders(shard, cx).contains(&cx.me)
    }

    fn is_changing(&mut self, shard: usize, cx: &Context) -> bool {
        self.elect(cx);
        cx.now < self.shards[shard].changing_until
    }

    /// A peer that is leaving counts on this node for a shard, or for all that is still active.
    /// Earlier answers may have come from holders that are leaving too, so the shard is offered again.
    fn on_leaving(&mut self, shard: usize, cx: &Context) {
        self.elect(cx);
        match self.shards.get_mut(shard) {
            Some(shard) => shard.begin_offer(cx.me),
            None => self.shards.iter_mut().for_each(|it| it.changing_until = cx.now + CHANGE_TIME),
        }
    }

    fn elect(&mut self, cx: &Context) {
        if std::mem::replace(&mut self.current, true) {
            return;
        }
        // Names outlast restarts, so a node that comes back holds what it held before.
        let mut candidates: Vec<(PeerId, u64)> = if let Some(members) = cx.members {
            // A dead predecessor may still be listed as live, and must not take up a place.
            let others =
                members.listing().filter(|it| it.is_live() && it.profile.name != cx.profile.name);
            let names =
                others.map(|it| (it.id, &it.profile.name)).chain([(cx.me, &cx.profile.name)]);
            names.map(|(peer, name)| (peer, hash_bytes(name.as_bytes()))).collect()
        } else {
            cx.neighbors().iter().chain([&cx.me]).map(|&peer| (peer, peer)).collect()
        };
        let count = HOLDERS.min(candidates.len());
        for (index, shard) in self.shards.iter_mut().enumerate() {
            let rank =
                |&(peer, seed): &(PeerId, u64)| Reverse((mix(seed ^ mix(index as u64)), peer));
            candidates.select_nth_unstable_by_key(count - 1, rank);
            let mut holders: Vec<PeerId> = candidates[..count].iter().map(|it| it.0).collect();
            holders.sort_unstable();
            if holders != shard.holders {
                shard.holders = holders;
                shard.begin_offer(cx.me);
                shard.next_offer = cx.now;
                shard.changing_until = shard.changing_until.max(self.changed + CHANGE_TIME);
            }
        }
    }
}

impl Shard {
    fn begin_offer(&mut self, me: PeerId) {
        self.rest();
        self.owed.extend(self.holders.iter().filter(|&&holder| holder != me));
        self.serial += 1;
    }

    fn rest(&mut self) {
        self.owed.clear();
        self.unoffered = None;
        self.releasing = false;
    }
}
