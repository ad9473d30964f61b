//! Connects the [routed lanes](crate::broadcast::routed) to the table of subscriptions.

use std::any::Any;

use super::Engine;
use super::lane::Lane;
use crate::broadcast::routed::{Routed, Standing};
use crate::protocol::Pattern;
use crate::resume::Calendar;
use crate::subscriptions::Subscriptions;
use crate::{Channel, Context, Event, Host, PeerId, Time};

/// Which routed lanes a subscription makes its node join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Each lane that may carry a topic of its pattern.
    Overlapping,
    /// Only a lane whose rule takes every topic of its pattern.
    Contained,
}

impl Engine {
    /// Notes a new subscription to ordinary topics. The node delivers the messages of the lanes that
    /// it thereby joins from this moment on.
    pub fn add_interest(&mut self, pattern: &Pattern, interest: Interest, host: &mut dyn Host) {
        for index in self.lanes_of_interest(pattern, interest) {
            self.with_routed(index, host, Routed::add_interest);
        }
    }

    /// Takes back an [`add_interest`](Self::add_interest).
    pub fn remove_interest(&mut self, pattern: &Pattern, interest: Interest, host: &mut dyn Host) {
        for index in self.lanes_of_interest(pattern, interest) {
            self.with_routed(index, host, |lane, cx| lane.remove_interest(cx.now));
        }
    }

    /// Whether this node takes the messages of a lane. It always does unless the lane is routed.
    pub fn is_in_lane(&self, channel: Channel) -> bool {
        self.routed(channel).is_none_or(Routed::is_member)
    }

    /// The peers with which it exchanges a lane's messages.
    pub fn lane_neighbors(&self, channel: Channel) -> &[PeerId] {
        self.routed(channel).map_or(self.neighbors(), Routed::neighbors)
    }

    /// Whether a peer is a neighbour, in the overlay or in some lane. Its link must then stay open.
    pub fn is_linked_to(&self, peer: PeerId) -> bool {
        self.neighbors().contains(&peer)
            || self.routes().any(|(_, lane)| lane.neighbors().contains(&peer))
    }

    /// The patterns of the routes whose other members this node cannot reach.
    pub fn stranded_routes(&self, now: Time) -> impl Iterator<Item = &Pattern> {
        self.routes().filter(move |(_, lane)| lane.is_stranded(now)).map(|(rule, _)| rule)
    }

    /// Each routed lane, with its rule's pattern.
    pub(super) fn routes(&self) -> impl Iterator<Item = (&Pattern, &Routed)> {
        self.ruled_lanes().filter_map(|(_, lane, rule)| Some((rule?, as_routed(lane)?)))
    }

    pub(super) fn routed(&self, channel: Channel) -> Option<&Routed> {
        self.lanes.iter().find(|lane| lane.channel == channel).and_then(as_routed)
    }

    /// Whether the table says who is in each lane.
    pub(super) fn knows_routes(&self, now: Time) -> bool {
        self.knows_cluster(now) && self.service().is_some_and(Subscriptions::is_loaded)
    }

    /// Enters this node's standing in each lane into the table.
    pub(super) fn announce_routes(&mut self, host: &mut dyn Host) {
        let all = self.routes().map(|(rule, lane)| (rule.clone(), lane.standing().count()));
        let all = Vec::from_iter(all);
        if !all.is_empty() {
            self.call(host, |table: &mut Subscriptions, cx| table.set_routes(&all, cx))
                .expect("a node with routes has a table of subscriptions");
            self.notify_older_soon(host);
        }
    }

    /// Follows each call of the table: tells the lanes whose nodes have changed.
    pub(super) fn after_subscriptions(&mut self, host: &mut dyn Host) {
        let take = |table: &mut Subscriptions, _: &mut Context| table.take_changed_route();
        while let Some((rule, entries)) = self.call_alone(host, take).flatten() {
            let channel = Channel::of_route(rule.text());
            let listed = entries.iter().map(|&(peer, count)| (peer, Standing::from_count(count)));
            self.warn_if_unrouted(&rule, &entries, host);
            let Some(index) = self.lane_index(channel) else { continue };
            let mut gone = Vec::new();
            self.with_routed(index, host, |lane, cx| gone = lane.set_listed(listed.collect(), cx));
            if !gone.is_empty() {
                self.call(host, |it: &mut Calendar, cx| it.note_vanished(channel, &gone, cx));
            }
            // Publishers may be waiting for a member's confirmation.
            host.emit(channel, Event::Changed);
        }
    }

    /// Tells the lanes of the messages that the calendar has found to have vanished.
    pub(super) fn report_vanished(&mut self, host: &mut dyn Host) {
        let news = self.call_alone(host, |it: &mut Calendar, cx| it.take_vanished(cx.now));
        for (channel, ago) in news.unwrap_or_default() {
            if let Some(index) = self.lane_index(channel) {
                self.with_routed(index, host, |lane, cx| lane.on_vanished(ago, cx));
            }
        }
    }

    fn lane_index(&self, channel: Channel) -> Option<usize> {
        self.lanes.iter().position(|lane| lane.channel == channel)
    }

    fn lanes_of_interest(&self, pattern: &Pattern, interest: Interest) -> Vec<usize> {
        let is_wanted =
            |rule: &Pattern| interest == Interest::Overlapping || rule.contains(pattern);
        let routed = self.lanes_for(pattern).filter(|(_, lane, _)| as_routed(lane).is_some());
        routed.filter(|(.., rule)| rule.is_some_and(is_wanted)).map(|(index, ..)| index).collect()
    }

    fn with_routed(
        &mut self,
        index: usize,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Routed, &mut Context),
    ) {
        self.with_lane(index, host, |lane, cx| {
            if let Some(routed) = (&mut *lane.broadcast as &mut dyn Any).downcast_mut() {
                call(routed, cx);
            }
        });
    }
}

pub(super) fn as_routed(lane: &Lane) -> Option<&Routed> {
    (&*lane.broadcast as &dyn Any).downcast_ref()
}
