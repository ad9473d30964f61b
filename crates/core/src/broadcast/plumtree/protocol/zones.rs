//! Trees that enter each zone once.
//!
//! A link between zones has a rank for each stream, and only the bridge of rank 0 starts eager.
//! When that fails, ordinary repair finds other ways in, often several. So each batch carries a
//! *toll*, to which each crossing adds by its rank, and a node changes to any parent whose batches
//! would cost less. All nodes of the zone thus end up below the best entry that works.

use super::Plumtree;
use crate::broadcast::held::Held;
use crate::broadcast::plumtree::neighbors::{Distance, Neighbor};
use crate::wire::plumtree::Watermark;
use crate::{Context, PeerId, mix};

/// What one rank adds to a toll. A hash of the entry node adds less, and so breaks ties.
const RANK_TOLL: u32 = 1 << 16;

impl Plumtree {
    /// Makes a link that has just started lazy, in each direction in which it should not cross.
    pub(super) fn shape(&mut self, index: usize, link: usize, cx: &Context) {
        let (stream, peer) = (self.streams.get(index), self.neighbors[link].peer());
        let is_detour = |from, to| cx.crossing(stream.log.origin(), from, to) > Some(0);
        if self.config.shared_tree {
            return;
        }
        if is_detour(cx.me, peer) {
            stream.tree.stop_pushing(link);
        }
        if is_detour(peer, cx.me) && stream.tree.parent() != Some(peer) {
            stream.tree.prune(link);
        }
    }

    /// Adds the last link's toll to a stream's next batch. Returns whether it has come by a new way
    /// into the zone, which the neighbours must then hear of at once.
    #[inline]
    pub(super) fn charge_toll(
        &mut self,
        index: usize,
        held: &mut Held,
        from: PeerId,
        cx: &mut Context,
    ) -> bool {
        if !cx.has_zones() || self.config.shared_tree {
            return false;
        }
        let (stream, origin) = (self.streams.get(index), held.batch.origin);
        // A toll of 0 would mean that it is not known.
        held.toll = toll_after(held.toll.max(1), cx.crossing(origin, from, cx.me), cx);
        stream.tree.on_batch(from, held.batch.offset, held.toll == stream.log.toll());
        // The other bridges notice that the entry node has failed only by these announcements.
        if self.neighbors.iter().any(|it| it.distance() == Distance::Far) && !cx.is_far(origin) {
            self.timers.tick_for_bridge(cx);
        }
        ![0, held.toll].contains(&stream.log.toll())
    }

    /// Changes to the neighbour that announced `mark`, if its way is cheaper or has taken over.
    pub(super) fn reroute(
        &mut self,
        index: usize,
        link: usize,
        mark: &Watermark,
        cx: &mut Context,
    ) {
        let (stream, neighbor) = (self.streams.get(index), &self.neighbors[link]);
        let (toll, parent) = (stream.log.toll(), stream.tree.parent());
        let Some(steady_from) = stream.tree.steady_from() else { return };
        if toll == 0 || mark.toll == 0 || parent == Some(neighbor.peer()) || !neighbor.is_taking() {
            return;
        }
        let rank = cx.crossing(mark.origin, neighbor.peer(), cx.me);
        let (offer, is_entry) =
            (toll_after(mark.toll, rank, cx), parent.is_some_and(|it| cx.is_far(it)));
        // It had one of the same batches for less, so it cannot be below this node in the tree.
        let is_cheaper = offer < toll && mark.offset > steady_from;
        // Without this, each level of the tree would wait for its own timeout after a failure.
        let has_taken_over = offer != toll
            && mark.offset > stream.log.offset()
            && rank <= Some(0)
            && !is_entry
            && !stream.tree.is_asked(link)
            && stream.missing.transit(cx.now).is_none();
        if is_cheaper && is_entry {
            self.repair.on_needless_graft();
        }
        if is_cheaper || has_taken_over {
            self.change_parent(index, link, cx);
        }
    }

    /// Notes which links are now between zones, and which of those are spare.
    pub(super) fn review_distances(&mut self, cx: &mut Context) {
        for neighbor in &mut self.neighbors {
            let distance = match cx.is_far(neighbor.peer()) && !self.config.shared_tree {
                false => Distance::Near,
                true if cx.is_spare(neighbor.peer()) => Distance::Spare,
                true => Distance::Far,
            };
            if neighbor.set_distance(distance) && self.streams.len() > 0 {
                self.timers.tick_soon(cx);
            }
        }
    }

    /// Has the links between zones told of the streams on which their two ends may differ.
    pub(super) fn tell_far_links(&mut self, furthest: Distance, cx: &mut Context) {
        let is_due = |it: &Neighbor| (Distance::Far..=furthest).contains(&it.distance());
        for link in (0..self.neighbors.len()).filter(|&link| is_due(&self.neighbors[link])) {
            for stream in self.streams.each() {
                let (marks, offset) = (stream.watermarks, stream.log.offset());
                if marks.is_untold(link, 1, offset) || marks.of(link) < offset {
                    marks.tell_again(link);
                    self.timers.tick_soon(cx);
                }
            }
        }
    }
}

/// A batch's toll once it has reached this node, over a link that has this rank or does not cross.
fn toll_after(toll: u32, rank: Option<usize>, cx: &Context) -> u32 {
    let tie_break = 1 + mix(cx.me) as u32 % (RANK_TOLL / 2);
    toll.saturating_add(rank.map_or(0, |rank| rank as u32 * RANK_TOLL + tie_break))
}
