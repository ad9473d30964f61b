//! The store's part in a clean exit.
//!
//! A leaving node offers its values and active tombstones to its neighbours, and each shard of its
//! dormant tombstones to that shard's other holders. The receiver pulls what it lacks, and then
//! confirms the offer. Between equal stores this takes one round trip.

use std::time::Duration;

use super::database::Database;
use super::table::Table;
use super::table::tree::FANOUT;
use super::tombstones::{Holders, Offers};
use crate::protocol::handover::Inventory;
use crate::wire::store::{Exchange, Offer, Step};
use crate::{Context, Features, PeerId, Time};

const OFFER_PERIOD: Duration = Duration::from_millis(200);
/// A neighbour of the first release ignores an offer of the values, so only an equal checksum shows
/// that it has them. Under load the checksums are never equal, so after this long it is enough that
/// the neighbours have taken this node's own writes.
const TRUST_AFTER: Duration = Duration::from_secs(2);
const ACTIVE: usize = Offer::ACTIVE as usize;

/// Invariant: only an answer to the current attempt shows that a peer has a part of the store.
pub(super) struct Handover {
    serial: u64,
    began: Time,
    next_offers: Time,
    /// The peers that have each dormant shard. Index [`ACTIVE`] is for the rest of the store.
    held_by: [Vec<PeerId>; FANOUT + 1],
    /// Neighbours of the first release that serve reads.
    outdated: Vec<PeerId>,
}

impl Handover {
    /// Starts an attempt. Answers to the offers of an `earlier` attempt will not count.
    pub fn new(earlier: Option<&Self>, now: Time) -> Self {
        Self {
            serial: earlier.map_or(Offer::LEAVING, |earlier| earlier.serial + 1),
            began: earlier.map_or(now, |earlier| earlier.began),
            next_offers: now,
            held_by: Default::default(),
            outdated: Vec::new(),
        }
    }

    /// Notes which part of the store a peer has. The first release cannot confirm an offer of the
    /// values, so an equal checksum from such a peer counts instead.
    pub fn on_exchange(&mut self, from: PeerId, exchange: &Exchange, checksum: u64, cx: &Context) {
        let is_outdated = cx.link_lacks(from, Features::HANDOVER);
        let held_by = match &exchange.step {
            Some(Step::Held(offer)) if offer.serial == self.serial => {
                self.held_by.get_mut(offer.shard as usize)
            }
            Some(Step::Piece(piece)) if is_outdated && piece.checksum == checksum => {
                self.held_by.get_mut(ACTIVE)
            }
            _ => None,
        };
        if let Some(peers) = held_by.filter(|peers| !peers.contains(&from)) {
            peers.push(from);
        }
        if is_outdated {
            self.outdated.retain(|peer| *peer != from && cx.neighbors().contains(peer));
            self.outdated.extend(exchange.ready.then_some(from));
        }
    }

    /// Picks an heir for each part of the store, and returns offers for the parts that have none.
    /// `unsent` is how many of this node's writes its neighbours have yet to take.
    pub fn find_heirs(
        &mut self,
        inventory: &mut Inventory,
        table: &Table,
        holders: &mut Holders,
        unsent: u64,
        cx: &Context,
    ) -> Offers {
        let is_due = self.next_offers <= cx.now;
        if is_due {
            self.next_offers = cx.now + OFFER_PERIOD;
        }
        let is_trusting = cx.now - self.began >= TRUST_AFTER && unsent == 0;
        let mut offers = Vec::new();
        let parts = table.shards().into_iter().chain([table.active().summary()]);
        for (part, summary) in parts.enumerate() {
            let trusted = self.outdated.iter().filter(|_| part == ACTIVE && is_trusting);
            let heirs = self.held_by[part].iter().chain(trusted).copied();
            if summary.count == 0 || inventory.choose(heirs) {
                continue;
            }
            let leftovers = inventory.unclaimed();
            if table.unsaved().is_some() && cx.neighbors().is_empty() {
                // The disk keeps the store, and the cluster lacks only this node's latest writes.
                leftovers.writes = unsent;
            } else {
                let keys = if part == ACTIVE { table.stats().keys } else { 0 };
                let cursors = if part == ACTIVE { table.keys(Database::CURSORS).count } else { 0 };
                leftovers.keys += keys - cursors;
                leftovers.deletions += summary.count as u64 - keys;
            }
            if is_due {
                let offer =
                    Offer { shard: part as u32, checksum: summary.checksum, serial: self.serial };
                let holders = if part == ACTIVE { &[] } else { holders.of(part, cx) };
                let can_take = |peer: &&PeerId| **peer != cx.me && inventory.may_inherit(**peer);
                let takers =
                    if holders.iter().any(|it| can_take(&it)) { holders } else { cx.neighbors() };
                offers.extend(takers.iter().filter(can_take).map(|&taker| (taker, offer)));
            }
        }
        offers
    }
}
