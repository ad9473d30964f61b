//! Finds out whether a node is on an island: a few nodes that are cut off from the overlay.
//!
//! Evictions can leave a few nodes whose views are full of each other, and HyParView alone would
//! never notice. So after a loss a token searches the overlay depth first. It is dropped once it
//! has seen more nodes than an island is likely to have. If it returns first, it lists the island.

use crate::PeerId;
use crate::wire::membership::IslandToken;

/// A larger island would take so many unlucky evictions that it does not occur.
const LARGEST_ISLAND: usize = 14;

pub(super) enum Step {
    PassTo(PeerId),
    /// The node that sent the token can reach only the nodes in `seen`.
    Island,
    Mainland,
}

/// Records the holder and its neighbours in the token, and says where the token goes next.
pub(super) fn step(token: &mut IslandToken, holder: PeerId, neighbors: &[PeerId]) -> Step {
    let IslandToken { path, visited, seen } = token;
    if [&path, &visited, &seen].iter().any(|list| list.len() > LARGEST_ISLAND) {
        return Step::Mainland;
    }
    if !visited.contains(&holder) {
        visited.push(holder);
    }
    for peer in neighbors.iter().chain([&holder]) {
        if !seen.contains(peer) {
            seen.push(*peer);
        }
    }
    if seen.len() > LARGEST_ISLAND {
        Step::Mainland
    } else if let Some(&next) = neighbors.iter().find(|peer| !visited.contains(peer)) {
        path.push(holder);
        Step::PassTo(next)
    } else {
        path.pop().map_or(Step::Island, Step::PassTo)
    }
}
