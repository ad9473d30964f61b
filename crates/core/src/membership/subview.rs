//! Neighbours for the channels that an older release does not know.
//!
//! While all members have the feature, these are the overlay's neighbours. An older node drops
//! such frames, and so may cut the overlay in two. So while there is one, the newer nodes leave it
//! out, and also form a ring in the order of their ids.

use std::time::Duration;

use super::neighbors::NeighborSet;
use crate::protocol::{Wakeup, has_roster_of};
use crate::wire::roster::Record;
use crate::{Context, Features, PeerChange, PeerId, Protocol, Timer, View};

const FEATURE: Features = Features::NAMESPACES;
/// The pause before a broken link of the ring is tried again, or an unknown neighbour looked at.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Subview {
    neighbors: NeighborSet,
    /// The members before and after this node in the ring.
    ring: Vec<PeerId>,
    /// Those of them whose link has just broken.
    resting: Vec<PeerId>,
    is_alone: bool,
    retry: Wakeup,
}

impl Subview {
    /// Whether the node has met its cluster, and reaches no member that has the feature.
    pub fn is_alone(&self) -> bool {
        self.is_alone
    }

    fn update(&mut self, cx: &mut Context) {
        self.ring = ring(cx);
        let overlay = cx.neighbors().iter().filter(|&&it| has_feature(it, cx) != Some(false));
        let mut wanted = Vec::from_iter(overlay.chain(&self.ring).copied());
        wanted.retain(|peer| !self.resting.contains(peer));
        self.neighbors.follow(&wanted, cx);

        let has_met = |&peer: &PeerId| has_roster_of(cx.members, peer);
        self.is_alone = self.neighbors.is_empty()
            && !cx.neighbors().is_empty()
            && cx.neighbors().iter().all(|peer| has_met(peer) && !self.resting.contains(peer));
        let is_unsure = cx.neighbors().iter().any(|&peer| has_feature(peer, cx).is_none());
        if is_unsure || !self.resting.is_empty() {
            self.retry.set(Timer::Retry, RETRY, cx);
        }
    }
}

impl View for Subview {
    fn neighbors(&self) -> &[PeerId] {
        &self.neighbors
    }
}

impl Protocol for Subview {
    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp => self.resting.retain(|&resting| resting != peer),
            PeerChange::LinkLost(_) if self.ring.contains(&peer) => {
                self.resting.extend(Some(peer).filter(|it| !self.resting.contains(it)));
            }
            _ => {}
        }
        self.update(cx);
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.retry.clear();
        self.resting.clear();
        self.update(cx);
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.ring.contains(&peer)
    }
}

/// The nearest members on each side that have the feature. None unless some member lacks it.
fn ring(cx: &Context) -> Vec<PeerId> {
    let Some(members) = cx.members.filter(|it| !it.all_have(FEATURE)) else { return Vec::new() };
    let is_able = |member: &&Record| member.is_live() && member.features().has(FEATURE);
    let mut others = members.after(cx.me).filter(is_able).map(|member| member.id);
    others.next().into_iter().chain(others.next_back()).collect()
}

/// `None` until the roster lists the peer or its link has opened.
fn has_feature(peer: PeerId, cx: &Context) -> Option<bool> {
    let listed = cx.members.and_then(|members| members.get(peer)).map(Record::features);
    listed.or_else(|| cx.host.features(peer)).map(|features| features.has(FEATURE))
}
