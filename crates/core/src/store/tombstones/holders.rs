//! The *holders*: the few nodes that keep a dormant tombstone.
//!
//! Tombstones fall into sixteen shards. The holders of each are chosen by rendezvous hashing
//! (Thaler and Ravishankar, 1998) over the roster, or over the neighbours if the roster is off. A
//! node offers its dormant tombstones to each new holder, and drops them only when all have them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;

use crate::protocol::{Checked, require};
use crate::store::entry::Entry;
use crate::store::table::tree::{FANOUT, ROOT, child, digit, last_hash};
use crate::store::table::{SWEEP_ENTRIES, Table};
use crate::wire::store::Offer;
use crate::{Context, PeerId, Time, hash_bytes, mix};

/// How many nodes keep a dormant tombstone.
pub const HOLDERS: usize = 3;
/// The rounds between two offers of a shard to the same holders.
const OFFER_ROUNDS: u32 = 5;
/// For this long after a change, a shard's holders may still be loading or on their way out.
const CHANGE_TIME: Duration = Duration::from_secs(30);
/// After a holder could not be reached, old values are accepted without asking for this long.
const REFERRAL_PAUSE: Duration = Duration::from_secs(10);
/// A holder that refuses dials for this long is behind a firewall. A dead one is replaced sooner.
const FIREWALL_TIME: Duration = Duration::from_secs(30);

/// Offers to send, each with its receiver.
pub type Offers = Vec<(PeerId, Offer)>;

/// Invariant: a node drops the tombstones that it has offered only once every holder has confirmed.
#[derive(Default)]
pub struct Holders {
    shards: [Shard; FANOUT],
    /// Whether the holders are up to date with the members.
    current: bool,
    /// When the members last changed.
    changed: Time,
    /// Whether a sweep should come at once.
    urgent: bool,
    last_referred_to: Option<PeerId>,
    no_referrals_until: Option<Time>,
    /// The holders that have refused a dial, and when each first did.
    refusing: BTreeMap<PeerId, Time>,
}

#[derive(Default)]
struct Shard {
    holders: Vec<PeerId>,
    /// The holders that have yet to answer the offer.
    awaited: Vec<PeerId>,
    serial: u64,
    next_offer: Time,
    /// The earliest activation of any tombstone that is too new for the current offer to cover.
    unoffered: Option<Time>,
    /// Whether this node, not being a holder, is dropping what all the holders have confirmed.
    releasing: bool,
    /// Until then the holders may lack tombstones, so every node keeps and offers its own copies.
    changing_until: Time,
}

impl Holders {
    /// The nodes that keep a shard's dormant tombstones.
    pub fn of(&mut self, shard: usize, cx: &Context) -> &[PeerId] {
        self.elect(cx);
        &self.shards[shard].holders
    }

    /// The other holders of this node's shards, each with a bit for every shard that both hold.
    pub fn fellows(&mut self, cx: &Context) -> BTreeMap<PeerId, u16> {
        let mut fellows = BTreeMap::new();
        for shard in 0..FANOUT {
            let holders = self.of(shard, cx);
            let others = holders.iter().filter(|&&it| it != cx.me && holders.contains(&cx.me));
            others.for_each(|&holder| *fellows.entry(holder).or_default() |= 1 << shard);
        }
        fellows
    }

    /// Whether this node is a holder of this entry's shard.
    pub fn include_me(&mut self, entry: &Entry, cx: &Context) -> bool {
        self.of(shard_of(entry), cx).contains(&cx.me)
    }

    /// Stores a dormant tombstone that the holders may lack, to be offered to them later.
    pub fn keep(&mut self, entry: Entry, table: &mut Table) {
        let unoffered = &mut self.shards[shard_of(&entry)].unoffered;
        *unoffered = Some(entry.time().min(unoffered.unwrap_or(Time::NEVER)));
        table.put(Arc::new(entry));
    }

    /// Whether the holders of this entry's shard have changed lately.
    pub fn are_changing(&mut self, entry: &Entry, cx: &Context) -> bool {
        self.elect(cx);
        cx.now < self.shards[shard_of(entry)].changing_until
    }

    /// Drops some tombstones that the holders have confirmed, and returns the offers to send.
    pub fn tend(&mut self, table: &mut Table, period: Duration, cx: &Context) -> Offers {
        self.urgent = false;
        let mut offers = Vec::new();
        if table.dormant().summary().count == 0 {
            self.shards.iter_mut().for_each(Shard::reset);
            return offers;
        }
        self.elect(cx);
        for (index, (shard, summary)) in self.shards.iter_mut().zip(table.shards()).enumerate() {
            if summary.count == 0 {
                shard.reset();
            } else if shard.releasing {
                shard.release(index, table);
            } else if shard.next_offer <= cx.now {
                if shard.awaited.is_empty() && shard.unoffered.is_some() {
                    shard.begin_offer(cx.me);
                }
                if !shard.awaited.is_empty() {
                    shard.next_offer = cx.now + period * OFFER_ROUNDS;
                }
                let offer =
                    Offer { shard: index as u32, checksum: summary.checksum, serial: shard.serial };
                offers.extend(shard.awaited.iter().map(|&holder| (holder, offer)));
            }
        }
        offers
    }

    pub fn on_held(&mut self, from: PeerId, offer: Offer, cx: &Context) {
        let Some(shard) = self.shards.get_mut(offer.shard as usize) else { return };
        if offer.serial == shard.serial && shard.awaited.contains(&from) {
            shard.awaited.retain(|&holder| holder != from);
            shard.releasing = shard.awaited.is_empty() && !shard.holders.contains(&cx.me);
        }
    }

    /// The members, or without a roster the neighbours, have changed.
    pub fn on_candidates_changed(&mut self, table: &Table, now: Time) {
        (self.current, self.changed) = (false, now);
        self.urgent = table.dormant().summary().count > 0;
    }

    /// A leaving peer has offered a shard. Holders that confirmed it earlier may be leaving too, so
    /// offer it again. If the peer offered its active entries, treat all holders as changing.
    pub fn on_leaving(&mut self, shard: usize, cx: &Context) {
        self.elect(cx);
        match self.shards.get_mut(shard) {
            Some(shard) => shard.begin_offer(cx.me),
            None => self.shards.iter_mut().for_each(|it| it.changing_until = cx.now + CHANGE_TIME),
        }
    }

    /// Picks the holder to ask whether an old value `from` a peer was deleted. `None` means that
    /// the value can be accepted without asking.
    pub fn refer(&mut self, entry: &Entry, from: PeerId, cx: &mut Context) -> Option<PeerId> {
        if Some(cx.now) < self.no_referrals_until {
            return None;
        }
        let mut holders = self.of(shard_of(entry), cx).to_vec();
        holders.retain(|&holder| holder != from);
        if holders.contains(&cx.me) {
            return None;
        }
        self.last_referred_to = holders.choose(cx.rng()).copied();
        self.last_referred_to
    }

    /// Pauses referrals if the last one went to this peer, or the stores could never come to agree.
    pub fn on_unreachable(&mut self, peer: PeerId, now: Time) {
        if self.last_referred_to.take_if(|holder| *holder == peer).is_some() {
            self.no_referrals_until = Some(now + REFERRAL_PAUSE);
        }
    }

    /// Counts a holder as unreachable if it goes on refusing dials, and yet stays a holder.
    pub fn on_refused(&mut self, peer: PeerId, now: Time) {
        let since = *self.refusing.entry(peer).or_insert(now);
        self.refusing.retain(|id, _| self.shards.iter().any(|shard| shard.holders.contains(id)));
        if now - since >= FIREWALL_TIME {
            self.on_unreachable(peer, now);
        }
    }

    pub fn has_work(&self) -> bool {
        self.urgent || self.shards.iter().any(|shard| shard.releasing)
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.shards.iter().any(|shard| shard.holders.contains(&peer))
    }

    pub fn check(&self, me: PeerId) -> Checked {
        for Shard { holders, awaited, releasing, .. } in &self.shards {
            let are_holders = awaited.iter().all(|it| holders.contains(it));
            require(are_holders, "an offer waits for a former holder")?;
            let may_release = awaited.is_empty() && !holders.contains(&me);
            require(may_release || !releasing, "a shard is let go before its holders have it")?;
        }
        Ok(())
    }

    fn elect(&mut self, cx: &Context) {
        if std::mem::replace(&mut self.current, true) {
            return;
        }
        // Names outlast restarts, so a node that comes back holds what it held before.
        let mut candidates: Vec<(PeerId, u64)> = if let Some(members) = cx.members {
            // An earlier process with this node's name may still be listed as live. Leave it out.
            let others = (members.listing()).filter(|it| {
                it.is_live() && cx.is_run_by(it) && it.profile.name != cx.profile.name
            });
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
        self.reset();
        self.awaited.extend(self.holders.iter().filter(|&&holder| holder != me));
        self.serial += 1;
    }

    fn reset(&mut self) {
        self.awaited.clear();
        self.unoffered = None;
        self.releasing = false;
    }

    /// Removes some of the tombstones that the offer covered. Later sweeps remove the rest.
    fn release(&mut self, index: usize, table: &mut Table) {
        let (branch, before) = (child(ROOT, index), self.unoffered.unwrap_or(Time::NEVER));
        let held = table.dormant().range(branch.first, last_hash(branch));
        let slice = SWEEP_ENTRIES / 4;
        let taken: Vec<_> = held.filter(|it| it.time() < before).take(slice).cloned().collect();
        self.releasing = taken.len() == slice;
        taken.iter().for_each(|entry| table.remove(entry));
    }
}

fn shard_of(entry: &Entry) -> usize {
    digit(entry.hash(), 0)
}
