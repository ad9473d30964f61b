//! What a clean exit waits for: some neighbour that stays must have each stream, as far as this
//! node had it. Relayed streams count too, since their origins may have counted on this node.

use super::Plumtree;
use super::stream::Stream;
use crate::protocol::handover::Inventory;
use crate::wire::batch::Mark;
use crate::{PeerId, Time};

impl Plumtree {
    pub(super) fn note_holdings(&mut self) {
        let retained = self.streams.iter().filter(|stream| !stream.log.is_empty());
        self.holdings = retained.map(|stream| (stream.origin, stream.have)).collect();
    }

    pub(super) fn find_heirs(&self, me: PeerId, inventory: &mut Inventory) {
        for &(origin, end) in &self.holdings {
            if let Ok(index) = self.find(origin) {
                self.find_heir(&self.streams[index], end, inventory);
            }
        }
        // The log may have dropped this node's own messages while it had no one to give them to.
        if self.untaken() > 0 && self.holdings.iter().all(|(origin, _)| *origin != me) {
            inventory.unclaimed().messages += self.untaken();
        }
    }

    fn find_heir(&self, stream: &Stream, end: Mark, inventory: &mut Inventory) {
        let open = self.links.iter().zip(&stream.edges).filter(|(link, _)| link.open.is_some());
        let holders = open.clone().filter(|(_, edge)| edge.have >= end.offset);
        if inventory.choose(holders.map(|(link, _)| link.peer)) {
            return;
        }
        // A neighbour that has it all and is no heir may be leaving too. One whose link broke may
        // have crashed, so it counts only if there is no other.
        let behind = open.map(|(_, edge)| edge.have).filter(|&have| have < end.offset);
        let taken = behind.max().unwrap_or(stream.held_by_lost);
        let first = stream.log.get(stream.position(taken, Time::LONG_AGO));
        let lacking = first.map_or(0, |first| end.seq.saturating_sub(first.batch.seq));
        let messages = &mut inventory.unclaimed().messages;
        *messages = messages.saturating_add(lacking);
    }
}
