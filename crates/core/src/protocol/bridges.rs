//! The links between two zones, and which of them a stream should take.

use crate::{PeerId, mix};

/// How many bridges join two zones. It is also the rank of any other link between zones.
pub const BRIDGES: usize = 3;

/// The bridges from this node's zone to others.
#[derive(Default)]
pub struct Bridges {
    /// For each other zone, the two ends of each bridge. The end in this zone comes first.
    zones: Vec<Vec<(PeerId, PeerId)>>,
}

impl Bridges {
    /// Adds the bridges to one more zone, each with its end in this zone first.
    pub fn add(&mut self, bridges: Vec<(PeerId, PeerId)>) {
        self.zones.push(bridges);
    }

    /// A link's rank for a stream that leaves its origin's zone at the link's end `exit`.
    ///
    /// Rank 0 goes to the origin's own bridge, if it has one. Otherwise rendezvous hashing (Thaler
    /// and Ravishankar) decides, so all nodes agree, and senders spread over the bridges.
    pub fn rank(&self, origin: PeerId, exit: PeerId, entry: PeerId) -> usize {
        let weight = |&(one, other): &(PeerId, PeerId)| {
            (one != origin && other != origin, mix(origin ^ mix(one ^ other)))
        };
        let is_it = |bridge: &(PeerId, PeerId)| [(exit, entry), (entry, exit)].contains(bridge);
        let bridges = self.zones.iter().find(|bridges| bridges.iter().any(is_it));
        let own = weight(&(exit, entry));
        bridges.map_or(BRIDGES, |bridges| bridges.iter().filter(|it| weight(it) < own).count())
    }
}
