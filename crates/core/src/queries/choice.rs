//! Which nodes a query goes to.

use crate::protocol::pick;
use crate::wire::queries::Tag;
use crate::wire::roster::Status;
use crate::{Context, PeerId};

/// A node's distance counts as this many open queries for each of its responders. So nearer nodes
/// are preferred until they are that much busier.
const IN_ZONE: u64 = 1;
const IN_OTHER_ZONE: u64 = 8;

/// A node, and how many responders it has.
pub type Candidate = (PeerId, u32);

/// The nodes that are live and have these tags.
pub fn eligible(nodes: &[Candidate], tags: &[Tag], cx: &Context) -> Vec<Candidate> {
    let is_eligible = |&(node, _): &Candidate| {
        let record = cx.members.and_then(|members| members.get(node));
        record.is_some_and(|it| it.is_live() && it.profile.has_tags(tags))
    };
    nodes.iter().copied().filter(is_eligible).collect()
}

/// The best node for a query that goes to one. `load` gives a node's open queries.
pub fn best(nodes: &[Candidate], load: impl Fn(PeerId) -> u64, cx: &mut Context) -> Option<PeerId> {
    let (members, me, zone) = (cx.members?, cx.me, &cx.profile.zone);
    let ranked = nodes.iter().filter_map(|&(node, responders)| {
        let record = members.get(node).filter(|record| record.is_live())?;
        let distance = match record.profile.zone == *zone {
            _ if node == me => 0,
            true => IN_ZONE,
            false => IN_OTHER_ZONE,
        };
        let cost = load(node) / u64::from(responders.max(1)) + distance;
        Some(((record.status() != Status::Alive, cost), node))
    });
    let lowest = ranked.clone().map(|(rank, _)| rank).min()?;
    pick(ranked.filter(|&(rank, _)| rank == lowest), cx.rng()).map(|(_, node)| node)
}
