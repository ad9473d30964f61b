//! A publisher's wait for a message to reach the members.
//!
//! It waits for the very members that were live when it began, so a node that joins or returns
//! meanwhile cannot stand in for one of them. On a routed lane, it waits only for those in the lane.

use std::collections::BTreeSet;

use crate::wire::roster::{Record, Status};
use crate::{Channel, Engine, Features, MAX_MEMBERS, Members, PeerId, Time};

/// Who has confirmed one message, and who has yet to.
#[derive(Default)]
pub struct RollCall {
    /// How many other nodes are known to have it, members or not.
    counted: usize,
    /// The ids of those nodes, where they are known.
    named: BTreeSet<PeerId>,
    /// Whether the node has come to know its cluster.
    has_begun: bool,
    /// `None` until the node knows its cluster, and with the roster off.
    members: Option<Expected>,
}

struct Expected {
    count: usize,
    failed: usize,
    missing: BTreeSet<PeerId>,
    /// Whether a node that is counted without its id is assumed to be a missing member. That is
    /// needed while some member of an older release relays counts without ids.
    trusts_counts: bool,
}

impl RollCall {
    /// Fixes the members to wait for, as soon as the node knows who is in the message's lane. From
    /// then on, it only stops waiting for those that leave a routed lane.
    pub fn update(&mut self, engine: &Engine, lane: Channel, now: Time) {
        let route = engine.routed(lane);
        let runs_lane = |it: &Record| it.features().has(lane.needs());
        let is_in_lane = |peer| match route {
            Some(route) => peer == engine.id() || route.has_member(peer),
            None => engine.members().and_then(|it| it.get(peer)).is_none_or(runs_lane),
        };
        if let (Some(expected), Some(members), Some(_)) =
            (&mut self.members, engine.members(), route)
        {
            let waited_for = expected.missing.len();
            expected.missing.retain(|&peer| is_in_lane(peer) || !members.is_live(peer));
            expected.count -= waited_for - expected.missing.len();
        }
        let knows_lane = route.map_or(engine.knows_cluster(now), |_| engine.knows_routes(now));
        if self.has_begun || !knows_lane {
            return;
        }
        self.has_begun = true;
        self.members = engine.members().map(|members| {
            let mut expected = Expected::of(members, is_in_lane);
            expected.trusts_counts &= route.is_none();
            expected.missing.retain(|peer| *peer != engine.id() && !self.named.contains(peer));
            expected
        });
    }

    /// Takes in an [`Event::Confirmed`](crate::Event::Confirmed).
    pub fn note(&mut self, count: u64, holders: &[PeerId]) {
        self.counted = self.counted.max(count.saturating_sub(1).min(u32::MAX.into()) as usize);
        for holder in holders {
            if self.named.len() < MAX_MEMBERS {
                self.named.insert(*holder);
            }
            self.members.iter_mut().for_each(|members| _ = members.missing.remove(holder));
        }
    }

    /// Whether the node has come to know its cluster. Until then no count means anything.
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// How many of the members have the message, this node included.
    pub fn confirmed(&self) -> usize {
        let Some(members) = &self.members else { return 1 + self.counted };
        let unnamed = self.counted.saturating_sub(self.named.len());
        let stand_ins = if members.trusts_counts { unnamed } else { 0 };
        members.count - members.missing.len().saturating_sub(stand_ins)
    }

    /// How many members it waits for in all, once that is known.
    pub fn members(&self) -> Option<usize> {
        self.members.as_ref().map(|members| members.count)
    }

    /// How many were listed as failed, and so are not waited for.
    pub fn failed(&self) -> usize {
        self.members.as_ref().map_or(0, |members| members.failed)
    }

    /// Whether all members have the message.
    pub fn is_complete(&self) -> bool {
        self.members() == Some(self.confirmed())
    }

    /// The members that were not heard from, unless it is complete.
    pub fn missing(&self) -> impl Iterator<Item = PeerId> {
        let members = self.members.iter().filter(|_| !self.is_complete());
        members.flat_map(|members| members.missing.iter().copied())
    }
}

impl Expected {
    fn of(members: &Members, is_in_lane: impl Fn(PeerId) -> bool) -> Self {
        let live = members.listing().filter(|member| member.is_live() && is_in_lane(member.id));
        let missing: BTreeSet<PeerId> = live.map(|member| member.id).collect();
        Self {
            count: missing.len(),
            failed: members.listing().filter(|it| it.status() == Status::Failed).count(),
            missing,
            trusts_counts: !members.all_have(Features::NAMED_CONFIRMATIONS),
        }
    }
}
