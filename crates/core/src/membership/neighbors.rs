//! The neighbours in a symmetric view.

use smallvec::SmallVec;

use crate::{Context, Event, PeerChange, PeerId};

/// Invariant: no peer is listed twice, and the other protocols are told of every change.
#[derive(Default)]
pub struct NeighborSet(SmallVec<[PeerId; 5]>);

impl NeighborSet {
    /// Adds a peer, unless it is there.
    pub fn add(&mut self, peer: PeerId, cx: &mut Context) {
        if !self.contains(&peer) {
            self.0.push(peer);
            cx.emit(Event::Peer(peer, PeerChange::NeighborUp));
        }
    }

    /// Adds and removes peers until it has exactly those that are `wanted`.
    pub fn follow(&mut self, wanted: &[PeerId], cx: &mut Context) {
        while let Some(&gone) = self.iter().find(|peer| !wanted.contains(peer)) {
            self.remove(gone, cx);
        }
        wanted.iter().for_each(|&peer| self.add(peer, cx));
    }

    /// Removes a peer, and says whether it was there.
    pub fn remove(&mut self, peer: PeerId, cx: &mut Context) -> bool {
        let Some(index) = self.iter().position(|&it| it == peer) else { return false };
        self.0.swap_remove(index);
        cx.emit(Event::Peer(peer, PeerChange::NeighborDown));
        true
    }
}

impl std::ops::Deref for NeighborSet {
    type Target = [PeerId];

    fn deref(&self) -> &[PeerId] {
        &self.0
    }
}
