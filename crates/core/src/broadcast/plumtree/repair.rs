//! Decides what to do about a stream of which a neighbour has more: wait, graft, or report a gap.

use std::cmp::Reverse;
use std::time::Duration;

use super::log::Past;
use super::neighbors::{Neighbor, link_to};
use super::streams::Stream;
use super::timers::TICK;
use crate::wire::roster::Status;
use crate::{Context, PeerId, Time};

/// A floor from a link younger than this is no gap yet: another new neighbour may have more.
const GAP_GRACE: Duration = Duration::from_millis(500);
const LEAST_EXTRA_WAIT: Duration = Duration::from_millis(100);
/// With the base timeout, this stays below the time after which a waiting node counts as stuck.
const MOST_EXTRA_WAIT: Duration = Duration::from_millis(1200);

/// How long a parent that is busy with other batches is left alone, if no one else can be asked.
const ASK_AGAIN: Duration = Duration::from_secs(5);

/// How long a gap is put off, so that a link to the stream's origin can open.
const ORIGIN_WAIT: Duration = Duration::from_secs(3);

/// What to do about missing batches.
pub(super) enum Remedy {
    Wait,
    /// Ask the neighbour on this link for them.
    Graft(usize),
    /// No neighbour retains them. Go on from this floor, which is the lowest, on this link.
    Skip(usize, Past),
}

/// The graft timeout, which all streams share.
#[derive(Default)]
pub(super) struct Repair {
    is_shared_tree: bool,
    asks_origin: bool,
    /// What needless grafts have added to the timeout.
    extra_wait: Duration,
}

impl Repair {
    pub fn new(is_shared_tree: bool, asks_origin: bool) -> Self {
        Self { is_shared_tree, asks_origin, ..Self::default() }
    }

    /// A parent that was replaced turns out to have been only late.
    pub fn on_needless_graft(&mut self) {
        self.extra_wait = (self.extra_wait * 2).clamp(LEAST_EXTRA_WAIT, MOST_EXTRA_WAIT);
    }

    /// A member is gone, so what is overdue now is probably not just late.
    pub fn on_member_gone(&mut self) {
        self.extra_wait = Duration::ZERO;
    }

    /// Lets the timeout shrink back slowly.
    pub fn on_upkeep(&mut self) {
        self.extra_wait -= self.extra_wait / 64;
    }

    /// What to do about a stream, or `None` if nothing is missing. `new_floor` is a link whose
    /// floor has just come, so that its batches follow.
    #[inline]
    pub fn remedy(
        &self,
        stream: &mut Stream,
        neighbors: &[Neighbor],
        new_floor: Option<usize>,
        cx: &Context,
    ) -> Option<Remedy> {
        let offset = stream.log.offset();
        if stream.log.origin() == cx.me || stream.watermarks.highest() <= Some(offset) {
            stream.missing.stop_waiting();
            return None;
        }
        let since = stream.missing.wait(cx.now);
        let Some(source) = next_source(stream, neighbors, cx) else {
            if cx.now - since < ORIGIN_WAIT && self.may_reach(stream.log.origin(), neighbors, cx) {
                return Some(Remedy::Wait);
            }
            return Some(lowest_floor(stream, neighbors, new_floor, cx.now));
        };
        let peer = neighbors[source].peer();
        // A link into the zone that is not the stream's own lets each better one go first.
        let rank = cx.crossing(stream.log.origin(), peer, cx.me).unwrap_or(0) as u32;
        let timeout = rank.max(1) * TICK + 2 * cx.round_trip(peer) + self.extra_wait;
        let start = self.wait_start(since, peer, stream, neighbors).or((rank > 0).then_some(since));
        let is_on_its_way = start.is_some_and(|start| cx.now - start < timeout)
            || stream.missing.transit(cx.now).is_some_and(|it| !it.is_paused || it.from == peer);
        Some(if is_on_its_way { Remedy::Wait } else { Remedy::Graft(source) })
    }

    /// Whether a link to a stream's origin may yet open. Just after a partition, the origin can
    /// still be listed as failed.
    fn may_reach(&self, origin: PeerId, neighbors: &[Neighbor], cx: &Context) -> bool {
        let record = cx.members.and_then(|members| members.get(origin));
        self.asks_origin
            && record.is_none_or(|record| record.status() != Status::Left)
            && link_to(neighbors, origin).is_none_or(|link| neighbors[link].opened().is_none())
    }

    /// When the timeout starts to count, or `None` if no neighbour will push the stream unasked.
    fn wait_start(
        &self,
        mut since: Time,
        source: PeerId,
        stream: &Stream,
        neighbors: &[Neighbor],
    ) -> Option<Time> {
        let (offset, mut is_expected) = (stream.log.offset(), false);
        for (link, neighbor) in neighbors.iter().enumerate() {
            let peer = neighbor.peer();
            if stream.tree.is_pruned(link) || stream.missing.floor_beyond(peer, offset).is_some() {
                continue;
            }
            let is_ahead = stream.watermarks.of(link) > offset;
            // On a shared tree any eager link may bring a stream, even one that is new here.
            is_expected |= is_ahead || self.is_shared_tree || stream.tree.parent() == Some(peer);
            // A link that is busy with other batches will get to this one, so it gets more time.
            let is_only_source = peer == source && stream.tree.parent() == Some(peer);
            let most = if is_only_source { ASK_AGAIN } else { 10 * TICK + self.extra_wait };
            if is_ahead && neighbor.last_payload() - since < most {
                since = since.max(neighbor.last_payload());
            }
        }
        is_expected.then_some(since)
    }
}

/// The neighbour to graft: the one that is furthest ahead, or if a parent has failed to deliver,
/// the next in turn after it. Those in this node's zone come first, and then the bridges by rank.
fn next_source(stream: &Stream, neighbors: &[Neighbor], cx: &Context) -> Option<usize> {
    let offset = stream.log.offset();
    let sources = (0..neighbors.len()).filter(|&link| {
        stream.watermarks.of(link) > offset
            && stream.missing.floor_beyond(neighbors[link].peer(), offset).is_none()
    });
    let rank = |link: usize| cx.crossing(stream.log.origin(), neighbors[link].peer(), cx.me);
    match stream.tree.parent().and_then(|parent| link_to(neighbors, parent)) {
        Some(parent) => sources.min_by_key(|&it| (it == parent, rank(it), it < parent, it)),
        None => sources.max_by_key(|&link| (Reverse(rank(link)), stream.watermarks.of(link))),
    }
}

fn lowest_floor(stream: &Stream, neighbors: &[Neighbor], new: Option<usize>, now: Time) -> Remedy {
    let floors = neighbors.iter().enumerate().filter_map(|(link, neighbor)| {
        Some((link, stream.missing.floor_beyond(neighbor.peer(), stream.log.offset())?))
    });
    let is_new_link =
        |link: usize| neighbors[link].opened().is_some_and(|it| now - it.at < GAP_GRACE);
    match floors.min_by_key(|&(link, floor)| (floor.end.offset, new != Some(link))) {
        Some((link, floor)) if !is_new_link(link) => Remedy::Skip(link, floor.clone()),
        _ => Remedy::Wait,
    }
}
