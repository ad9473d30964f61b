//! Whom to open a round with.
//!
//! Partners are mostly neighbours, as those links are open anyway. With zones, most rounds stay
//! within the zone. The rest go to neighbours in other zones, which is enough to reach every zone
//! because the overlay is connected.

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::{Context, PeerChange, PeerId, hash_bytes};

/// One round in this many leaves the zone.
const CROSSING_ODDS: u32 = 14;
/// Few neighbours may be in the zone, so a node keeps this many more partners from its zone.
const KEPT: usize = 2;
/// A new partner costs a dial, so one is replaced only once in this many rounds, on average.
const KEPT_ROUNDS: u32 = 256;

/// Invariant: besides its neighbours, a node has at most [`KEPT`] partners.
#[derive(Default)]
pub struct Partners {
    /// The neighbours that are known to share this node's zone.
    near: Vec<PeerId>,
    /// The other members of its zone that are partners.
    kept: Vec<PeerId>,
}

impl Partners {
    pub fn choose(&mut self, cx: &mut Context) -> Option<PeerId> {
        self.refill(cx);
        let mut near = [&self.near[..], &self.kept].concat();
        near.sort_unstable();
        near.dedup();
        let far: Vec<_> = cx.neighbors().iter().copied().filter(|it| !near.contains(it)).collect();
        let cross = near.is_empty() || (!far.is_empty() && cx.rng().random_ratio(1, CROSSING_ODDS));
        if cross { far } else { near }.choose(cx.rng()).copied()
    }

    pub fn note_zone(&mut self, peer: PeerId, zone: u64, cx: &Context) {
        let shared = zone != 0 && zone == own_zone(cx);
        if shared && cx.neighbors().contains(&peer) && !self.near.contains(&peer) {
            self.near.push(peer);
        }
    }

    pub fn on_peer(&mut self, peer: PeerId, change: PeerChange) {
        match change {
            PeerChange::NeighborDown => self.near.retain(|&near| near != peer),
            PeerChange::LinkLost(_) | PeerChange::Failed | PeerChange::Left => {
                self.kept.retain(|&kept| kept != peer);
            }
            PeerChange::NeighborUp | PeerChange::Alive => {}
        }
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.kept.contains(&peer)
    }

    fn refill(&mut self, cx: &mut Context) {
        let Some(members) = cx.members.filter(|_| !cx.profile.zone.is_empty()) else { return };
        if self.kept.len() == KEPT && cx.rng().random_ratio(1, KEPT_ROUNDS) {
            self.kept.remove(0);
        }
        if self.kept.len() < KEPT {
            let candidates: Vec<PeerId> = (members.live())
                .filter(|member| member.profile.zone == cx.profile.zone && cx.is_run_by(member))
                .map(|member| member.id)
                .filter(|peer| *peer != cx.me && !self.kept.contains(peer))
                .collect();
            self.kept.extend(candidates.sample(cx.rng(), KEPT - self.kept.len()));
        }
    }
}

/// This node's zone as digests carry it: 0 for none.
pub fn own_zone(cx: &Context) -> u64 {
    if cx.profile.zone.is_empty() { 0 } else { hash_bytes(cx.profile.zone.as_bytes()).max(1) }
}
