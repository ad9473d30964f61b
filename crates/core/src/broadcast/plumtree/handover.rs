//! What a clean exit waits for: some neighbour that stays must have each stream, as far as this
//! node had it. Relayed streams count too, since their origins may have counted on this node.

use super::neighbors::Neighbor;
use super::streams::{Stream, Streams};
use crate::PeerId;
use crate::protocol::handover::Inventory;
use crate::wire::batch::Mark;

/// How far this node had each stream when its exit began.
#[derive(Default)]
pub(super) struct Holdings(Box<[(PeerId, Mark)]>);

impl Holdings {
    pub fn of(streams: &mut Streams) -> Self {
        let logs = streams.each().map(|stream| stream.log).filter(|log| !log.batches().is_empty());
        Self(logs.map(|log| (log.origin(), log.watermark())).collect())
    }

    pub fn includes(&self, origin: PeerId) -> bool {
        self.0.iter().any(|(held, _)| *held == origin)
    }

    pub fn find_heirs(&self, all: &mut Streams, neighbors: &[Neighbor], inventory: &mut Inventory) {
        for &(origin, end) in &self.0 {
            if let Some(index) = all.find(origin) {
                find_heir(&all.get(index), end, neighbors, inventory);
            }
        }
    }
}

fn find_heir(stream: &Stream, end: Mark, neighbors: &[Neighbor], inventory: &mut Inventory) {
    let open = (0..neighbors.len()).filter(|&link| neighbors[link].opened().is_some());
    let holders = open.clone().filter(|&link| stream.watermarks.of(link) >= end.offset);
    if inventory.choose(holders.map(|link| neighbors[link].peer())) {
        return;
    }
    // Count what would be lost. A neighbour that has everything but is no heir may be leaving too,
    // so it is ignored. One whose link broke may have crashed, so it is only the last resort.
    let behind = open.map(|link| stream.watermarks.of(link)).filter(|&theirs| theirs < end.offset);
    let taken = behind.max().unwrap_or(stream.watermarks.held_by_lost());
    let lacking = stream.log.seq_at(taken).map_or(0, |first| end.seq.saturating_sub(first));
    let messages = &mut inventory.unclaimed().messages;
    *messages = messages.saturating_add(lacking);
}
