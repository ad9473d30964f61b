//! The other nodes of a lane, as the table of subscriptions lists them, and the links to them.

use std::time::Duration;

use super::role::{Role, Standing};
use crate::membership::Plan;
use crate::{Context, PeerId, Time};

/// How many seekers a member dials at a time. They dial it too.
const MOST_SEEKERS: usize = 8;
/// When a witness goes, the members that remain may take this long to say that they are now.
const SUCCESSION: Duration = Duration::from_secs(30);

/// Invariant: they are sorted by id, and none is a bystander or this node.
#[derive(Default)]
pub(super) struct Others {
    listed: Vec<(PeerId, Standing)>,
    /// Until when every member counts as a witness.
    all_witness_until: Time,
}

impl Others {
    /// Takes the table's list. Returns the witnesses that have died or left, if no other member of
    /// the lane is there to follow them.
    pub fn replace(&mut self, mut listed: Vec<(PeerId, Standing)>, cx: &Context) -> Vec<PeerId> {
        listed.retain(|(peer, it)| *peer != cx.me && it.role > Role::Bystander);
        let earlier = std::mem::replace(&mut self.listed, listed);
        let is_lost = |(peer, it): &(PeerId, Standing)| {
            it.role >= Role::Seeker && cx.members.is_some_and(|members| !members.is_live(*peer))
        };
        let is_witness = |it: &Standing| it.is_witness || cx.now < self.all_witness_until;
        let lost = earlier.iter().filter(|entry| is_witness(&entry.1) && is_lost(entry));
        let lost = Vec::from_iter(lost.map(|(peer, _)| *peer));
        if !lost.is_empty() {
            self.all_witness_until = cx.now + SUCCESSION;
        }
        if self.has_member() { Vec::new() } else { lost }
    }

    /// Those that may retain messages.
    pub fn all(&self) -> impl Iterator<Item = PeerId> {
        self.listed.iter().map(|(peer, _)| *peer)
    }

    /// Those that are in the lane.
    pub fn members(&self) -> impl Iterator<Item = PeerId> {
        self.listed.iter().filter(|(_, it)| it.role.is_member()).map(|(peer, _)| *peer)
    }

    pub fn has_member(&self) -> bool {
        self.members().next().is_some()
    }

    pub fn is_member(&self, peer: PeerId) -> bool {
        let index = self.listed.binary_search_by_key(&peer, |(peer, _)| *peer);
        index.is_ok_and(|index| self.listed[index].1.role.is_member())
    }

    pub fn seekers(&self) -> impl Iterator<Item = PeerId> {
        self.listed.iter().filter(|(_, it)| it.role == Role::Seeker).map(|(peer, _)| *peer)
    }

    /// The links of a node in this role. A seeker links to the member that follows it by id.
    pub fn plan(&self, role: Role, cx: &Context) -> Plan {
        let mut plan = Plan::default();
        if role == Role::Seeker {
            let mut members = Vec::from_iter(self.members());
            members.sort_by_key(|member| member.wrapping_sub(cx.me));
            plan.add(members);
        } else if role.is_member() {
            plan = Plan::among(self.members().filter_map(|peer| cx.members?.get(peer)), cx);
            let nearest = self.members().map(|member| cx.me.wrapping_sub(member)).min();
            let own =
                self.seekers().filter(|it| nearest.is_none_or(|n| cx.me.wrapping_sub(*it) < n));
            own.take(MOST_SEEKERS).for_each(|seeker| plan.add(vec![seeker]));
        }
        plan.with_reserve(cx.neighbors().iter().copied().filter(|&peer| self.is_member(peer)))
    }
}
