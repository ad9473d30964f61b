//! The peers that a membership protocol offers to the others, and random picks among them.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Bridges;
use crate::{PeerId, Rng};

const SMALL_VIEW: usize = 32;

/// What a membership protocol shows to the others.
pub trait View {
    /// The peers that this node keeps links to. Each change is emitted as
    /// [`NeighborUp`](crate::PeerChange::NeighborUp) or
    /// [`NeighborDown`](crate::PeerChange::NeighborDown).
    fn neighbors(&self) -> &[PeerId];

    /// The peers to gossip with, which need not know this node. If they differ from the neighbours,
    /// then the neighbours are a few of them with which links are kept both ways.
    fn peers(&self) -> &[PeerId] {
        self.neighbors()
    }

    /// Up to `count` different peers to gossip with, at random and never `except`.
    fn sample(&self, count: usize, except: PeerId, rng: &mut Rng) -> Vec<PeerId> {
        sample(self.neighbors(), count, except, rng)
    }

    /// This node's bridges to other zones. `None` unless zones shape this view.
    fn bridges(&self) -> Option<&Bridges> {
        None
    }

    /// Whether a neighbour is in another zone, and its link is needed only if the bridges fail.
    fn is_spare(&self, _peer: PeerId) -> bool {
        false
    }
}

/// Up to `count` different `peers`, at random and never `except`.
pub fn sample(peers: &[PeerId], count: usize, except: PeerId, rng: &mut Rng) -> Vec<PeerId> {
    if peers.len() <= SMALL_VIEW {
        // Shuffling a copy takes one allocation, where drawing indices takes several.
        let mut drawn = peers.to_vec();
        drawn.retain(|&peer| peer != except);
        for place in 0..count.min(drawn.len()) {
            let other = place + below(drawn.len() - place, rng);
            drawn.swap(place, other);
        }
        drawn.truncate(count);
        return drawn;
    }
    let drawn = peers.sample(rng, count.saturating_add(1));
    drawn.copied().filter(|&peer| peer != except).take(count).collect()
}

/// One of `items`, at random. They are counted first, so that one random draw is enough.
pub(crate) fn pick<T>(mut items: impl Iterator<Item = T> + Clone, rng: &mut Rng) -> Option<T> {
    let count = items.clone().count();
    items.nth(below(count, rng))
}

/// A random index below `count`, or 0 if there is none. Its bias is `count` in 2^64.
pub(crate) fn below(count: usize, rng: &mut Rng) -> usize {
    ((u128::from(rng.random::<u64>()) * count as u128) >> 64) as usize
}
