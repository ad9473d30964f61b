//! One node's place in one sender's tree: the paper's `eagerPushPeers` and `lazyPushPeers`.

use super::neighbors::{Distance, Neighbor, PerLink, link_to, put};
use crate::PeerId;
use crate::protocol::{Checked, require};

/// Which links carry a stream, in each direction.
///
/// Invariant: the parent is a neighbour, and unless the tree is shared it is not pruned.
#[derive(Default)]
pub(super) struct Tree {
    /// The neighbour that pushes the stream here.
    parent: Option<PeerId>,
    /// The parent before the last graft. If it pushes after all, the graft was needless.
    former_parent: Option<PeerId>,
    /// The offset from which all batches have had the newest one's toll. It is `None` from a graft
    /// until the new parent's first batch.
    steady_from: Option<u64>,
    edges: PerLink<Edge>,
}

struct Edge {
    /// Whether this node pushes to the neighbour.
    is_eager: bool,
    /// Whether this node has told the neighbour not to push.
    is_pruned: bool,
    /// Whether the neighbour has grafted. Until it has, others may be pushing to it too.
    is_asked: bool,
    /// The offset in the log at which pushing goes on. A link has no queue of its own.
    cursor: u64,
}

impl Tree {
    /// Makes a link eager or lazy in both directions, with its cursor at `offset`.
    pub fn start_link(&mut self, link: usize, is_eager: bool, offset: u64) {
        put(
            &mut self.edges,
            link,
            Edge { is_eager, is_pruned: !is_eager, is_asked: false, cursor: offset },
        );
    }

    pub fn remove_link(&mut self, link: usize, peer: PeerId) {
        self.edges.swap_remove(link);
        self.parent.take_if(|parent| *parent == peer);
    }

    pub fn parent(&self) -> Option<PeerId> {
        self.parent
    }

    /// Makes a neighbour the parent, because it was first with a batch.
    pub fn adopt(&mut self, peer: PeerId) {
        self.parent = Some(peer);
    }

    /// Makes a neighbour the parent by a graft. Returns the parent that it replaces.
    pub fn graft(&mut self, link: usize, peer: PeerId) -> Option<PeerId> {
        (self.edges[link].is_pruned, self.steady_from) = (false, None);
        self.former_parent = self.parent.replace(peer).filter(|&old| old != peer);
        self.former_parent
    }

    /// The batch at `offset` has come from this peer, with the same toll as the last or another.
    pub fn on_batch(&mut self, from: PeerId, offset: u64, is_same_toll: bool) {
        let earlier = self.steady_from.filter(|_| is_same_toll);
        self.steady_from = earlier.or((self.parent == Some(from)).then_some(offset));
    }

    pub fn steady_from(&self) -> Option<u64> {
        self.steady_from
    }

    /// Whether a link is spare, and does not carry this stream. Flow control then leaves it out.
    #[inline]
    pub fn is_resting(&self, link: usize, neighbor: &Neighbor) -> bool {
        neighbor.distance() == Distance::Spare
            && !self.edges[link].is_eager
            && self.parent != Some(neighbor.peer())
    }

    /// Forgets the former parent if it is this peer, and returns whether it was.
    pub fn take_former_parent(&mut self, peer: PeerId) -> bool {
        self.former_parent.take_if(|former| *former == peer).is_some()
    }

    pub fn prune(&mut self, link: usize) {
        self.edges[link].is_pruned = true;
    }

    pub fn is_pruned(&self, link: usize) -> bool {
        self.edges[link].is_pruned
    }

    /// The offset from which to push on a link. `None` if the link is lazy.
    pub fn cursor(&self, link: usize) -> Option<u64> {
        let edge = &self.edges[link];
        edge.is_eager.then_some(edge.cursor)
    }

    /// Makes a link eager, with its cursor at `offset`.
    pub fn push_from(&mut self, link: usize, offset: u64) {
        (self.edges[link].is_eager, self.edges[link].cursor) = (true, offset);
    }

    pub fn stop_pushing(&mut self, link: usize) {
        (self.edges[link].is_eager, self.edges[link].is_asked) = (false, false);
    }

    pub fn on_asked(&mut self, link: usize) {
        self.edges[link].is_asked = true;
    }

    /// Whether a link is eager because the neighbour has grafted.
    pub fn is_asked(&self, link: usize) -> bool {
        self.edges[link].is_asked
    }

    /// Moves a link's cursor back to `offset`, if it is further on.
    pub fn rewind(&mut self, link: usize, offset: u64) {
        self.edges[link].cursor = self.edges[link].cursor.min(offset);
    }

    pub fn check(&self, neighbors: &[Neighbor], is_shared: bool) -> Checked {
        require(self.edges.len() == neighbors.len(), "a tree does not have one edge a link")?;
        let Some(parent) = self.parent else { return Ok(()) };
        let link = link_to(neighbors, parent).ok_or("a parent is not a neighbour")?;
        require(is_shared || !self.is_pruned(link), "a parent is pruned")
    }
}
