//! The store's part in a clean exit.
//!
//! A leaving replica offers its values and active certificates to its neighbours, and each shard of
//! its dormant certificates to that shard's other holders. Whoever gets an offer pulls what it
//! lacks, and then says that it holds it all. Between equal replicas that is one round trip.

use std::time::Duration;

use super::Store;
use super::tree::{FANOUT, Summary};
use crate::protocol::handover::Inventory;
use crate::wire::store::{Branch, Exchange, Offer, Pull, Step};
use crate::{Context, Features, PeerId, Time};

const OFFER_PERIOD: Duration = Duration::from_millis(200);
/// The first release takes no offer of the values, so its checksum must show that it has them.
/// Under load it never does. After this long it is enough that it has this node's own writes.
const TRUST_AFTER: Duration = Duration::from_secs(2);
const ACTIVE: usize = Offer::ACTIVE as usize;

pub(super) struct Handover {
    serial: u64,
    began: Time,
    next_offers: Time,
    /// Who has each dormant shard, and last of all the active tree.
    held_by: [Vec<PeerId>; FANOUT + 1],
    /// Neighbours of the first release that serve reads.
    released: Vec<PeerId>,
}

impl Handover {
    /// Begins with no answers. Those to the offers of an `earlier` attempt will not count.
    pub fn new(earlier: Option<&Self>, now: Time) -> Self {
        Self {
            serial: earlier.map_or(Offer::LEAVING, |earlier| earlier.serial + 1),
            began: earlier.map_or(now, |earlier| earlier.began),
            next_offers: now,
            held_by: Default::default(),
            released: Vec::new(),
        }
    }

    pub fn on_held(&mut self, from: PeerId, offer: Offer) {
        let holders = self.held_by.get_mut(offer.shard as usize);
        if let Some(holders) =
            holders.filter(|it| offer.serial == self.serial && !it.contains(&from))
        {
            holders.push(from);
        }
    }

    /// The first release cannot accept the offer, so an equal checksum counts as its acceptance.
    pub fn on_exchange(&mut self, from: PeerId, exchange: &Exchange, checksum: u64, cx: &Context) {
        if !cx.link_lacks(from, Features::HANDOVER) {
            return;
        }
        if matches!(&exchange.step, Some(Step::Piece(piece)) if piece.checksum == checksum) {
            self.on_held(from, Offer { shard: Offer::ACTIVE, checksum, serial: self.serial });
        }
        self.released.retain(|peer| *peer != from && cx.neighbors().contains(peer));
        self.released.extend(exchange.ready.then_some(from));
    }
}

impl Store {
    /// Finds an heir for each part of the store, and offers the parts that have none.
    pub(super) fn find_heirs(&mut self, inventory: &mut Inventory, cx: &mut Context) {
        let Some(mut handover) = self.handover.take() else { return };
        let is_due = handover.next_offers <= cx.now;
        if is_due {
            handover.next_offers = cx.now + OFFER_PERIOD;
        }
        let is_trusting = cx.now - handover.began >= TRUST_AFTER && self.unsent() == 0;
        let shards = self.table.dormant.children(Branch::ROOT).into_iter();
        for (part, stock) in shards.chain([self.table.active.summary()]).enumerate() {
            let trusted = handover.released.iter().filter(|_| part == ACTIVE && is_trusting);
            let holders = handover.held_by[part].iter().chain(trusted).copied();
            if stock.count == 0 || inventory.choose(holders) {
                continue;
            }
            self.count_unclaimed(part, stock, inventory, cx);
            if is_due {
                let (shard, serial) = (part as u32, handover.serial);
                self.offer(Offer { shard, checksum: stock.checksum, serial }, inventory, cx);
            }
        }
        self.handover = Some(handover);
    }

    fn offer(&mut self, offer: Offer, inventory: &Inventory, cx: &mut Context) {
        let part = offer.shard as usize;
        let holders = if part == ACTIVE { &[] } else { self.custody.holders(part, cx) };
        let can_take = |peer: &PeerId| *peer != cx.me && inventory.may_inherit(*peer);
        let mut takers: Vec<PeerId> = holders.iter().copied().filter(can_take).collect();
        if takers.is_empty() {
            takers.extend(cx.neighbors().iter().copied().filter(can_take));
        }
        for taker in takers {
            if part == ACTIVE && cx.link_lacks(taker, Features::HANDOVER) {
                // The digest makes it pull, and the answer to an empty pull shows its checksum.
                self.send_digest(taker, true, false, cx);
                self.send(taker, Step::Pull(Pull::default()), cx);
            } else {
                self.send(taker, Step::Offer(offer), cx);
            }
        }
    }

    fn count_unclaimed(
        &self,
        part: usize,
        stock: Summary,
        inventory: &mut Inventory,
        cx: &Context,
    ) {
        let leftovers = inventory.unclaimed();
        if self.table.journal.is_some() && cx.neighbors().is_empty() {
            // The disk keeps the store, and the cluster lacks only this node's latest writes.
            leftovers.writes = self.unsent();
        } else {
            let keys = if part == ACTIVE { self.table.values.count() } else { 0 };
            leftovers.keys += keys as u64;
            leftovers.deletions += (stock.count - keys) as u64;
        }
    }
}
