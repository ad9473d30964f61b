//! Which members of a set should be linked. Every node works that out for itself, by hashing.
//!
//! The members of each zone form two rings, in two different random orders. Any ring is connected,
//! and two make paths as short as those of a random graph (Law and Siu, 2003). A few *bridges* join
//! each pair of zones. Both ends of a link choose it, so it is enough if one can dial the other.

use std::collections::BTreeMap;

use crate::protocol::{BRIDGES, Bridges};
use crate::wire::roster::Record;
use crate::{Context, PeerId, hash_bytes, mix};

const RINGS: u64 = 2;
/// A zone has bridges to this many zones before it, and as many after it, in the order of names.
const NEAREST_ZONES: usize = 4;

/// The links that one node wants.
#[derive(Default)]
pub(crate) struct Plan {
    /// For each link, the peers that could serve. The best comes first.
    choices: Vec<Vec<PeerId>>,
    /// Peers to link to as well, while some best choice is out of reach.
    reserve: Vec<PeerId>,
    bridges: Option<Bridges>,
}

impl Plan {
    /// This node's links to the `others` in a set.
    pub fn among<'a>(others: impl Iterator<Item = &'a Record>, cx: &Context) -> Self {
        let own_zone = &*cx.profile.zone;
        let mut zones: BTreeMap<&str, Vec<PeerId>> = BTreeMap::new();
        for member in others.filter(|member| member.id != cx.me) {
            zones.entry(&member.profile.zone).or_default().push(member.id);
        }
        let (mut plan, mut near) = (Self::default(), zones.remove(own_zone).unwrap_or_default());
        for ring in 0..RINGS {
            let after = in_ring(near.clone(), cx.me, ring);
            plan.choices.push(after.iter().rev().copied().collect());
            plan.choices.push(after);
        }
        near.push(cx.me);

        let mut far = Vec::from_iter(zones);
        let before = far.partition_point(|(zone, _)| *zone < own_zone);
        far.rotate_left(before);
        if far.len() > 2 * NEAREST_ZONES {
            far.drain(NEAREST_ZONES..far.len() - NEAREST_ZONES);
        }
        for (zone, mut members) in far {
            let salt = hash_bytes(zone.as_bytes()) ^ hash_bytes(own_zone.as_bytes());
            near.sort_by_cached_key(|&id| mix(id ^ salt));
            members.sort_by_cached_key(|&id| mix(id ^ salt));
            plan.add_bridges(&near, &members, cx.me);
        }
        plan
    }

    /// Adds a link to the first of these peers that can be reached.
    pub fn add(&mut self, peers: Vec<PeerId>) {
        self.choices.push(peers);
    }

    /// Sets the peers to fall back on. They should be ones that the node has links to anyway.
    pub fn with_reserve(self, reserve: impl Iterator<Item = PeerId>) -> Self {
        Self { reserve: reserve.collect(), ..self }
    }

    /// `None` if the whole set is in one zone.
    pub fn bridges(&self) -> Option<&Bridges> {
        self.bridges.as_ref()
    }

    pub(super) fn choices(&self) -> impl Iterator<Item = &[PeerId]> {
        self.choices.iter().map(Vec::as_slice).filter(|peers| !peers.is_empty())
    }

    pub(super) fn reserve(&self) -> &[PeerId] {
        &self.reserve
    }

    /// Pairs the first members of two zones. In a small zone, one member may have several bridges.
    fn add_bridges(&mut self, near: &[PeerId], far: &[PeerId], me: PeerId) {
        let mut bridges = Vec::new();
        for nth in 0..BRIDGES.min(near.len().max(far.len())) {
            let (own_end, (earlier, later)) =
                (near[nth % near.len()], far.split_at(nth % far.len()));
            bridges.push((own_end, later[0]));
            if own_end == me {
                self.choices.push([later, earlier].concat());
            }
        }
        self.bridges.get_or_insert_default().add(bridges);
    }
}

/// The peers in the order in which they follow `start` on a ring.
fn in_ring(mut peers: Vec<PeerId>, start: PeerId, ring: u64) -> Vec<PeerId> {
    let place = |id: PeerId| mix(id ^ mix(ring));
    peers.sort_by_cached_key(|&id| place(id).wrapping_sub(place(start)));
    peers
}
