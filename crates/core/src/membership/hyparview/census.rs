//! Finds out whether a node is on an island.
//!
//! Evictions can cut a few nodes off whose views are full of each other, and HyParView alone
//! would never notice. So after a loss a token searches the overlay depth first. It is dropped
//! once it has seen more nodes than an island is likely to have; if it comes home, it lists them.

use crate::PeerId;
use crate::wire::membership::Census;

/// Larger islands need so many evictions to fall just so that they do not occur.
const LARGEST_ISLAND: usize = 14;

pub(super) enum Step {
    PassTo(PeerId),
    /// The origin reaches no one but the nodes seen.
    Island,
    Mainland,
}

impl Census {
    /// Takes note of its holder, and says where to go next.
    pub(super) fn step(&mut self, holder: PeerId, neighbors: &[PeerId]) -> Step {
        let lists = [&self.path, &self.visited, &self.seen];
        if lists.iter().any(|list| list.len() > LARGEST_ISLAND) {
            return Step::Mainland;
        }
        if !self.visited.contains(&holder) {
            self.visited.push(holder);
        }
        for peer in neighbors.iter().chain([&holder]) {
            if !self.seen.contains(peer) {
                self.seen.push(*peer);
            }
        }
        if self.seen.len() > LARGEST_ISLAND {
            Step::Mainland
        } else if let Some(&next) = neighbors.iter().find(|peer| !self.visited.contains(peer)) {
            self.path.push(holder);
            Step::PassTo(next)
        } else {
            self.path.pop().map_or(Step::Island, Step::PassTo)
        }
    }
}
