//! A lane with `route = "subscribers"`: Plumtree among only the nodes that publish or subscribe.
//!
//! The table of subscriptions says who is in the lane, and a mesh links them. To Plumtree, a
//! node that joins the lane has just started. So it asks for all that is younger than its
//! subscription, and the publishers' logs have that, however long the links take to open.
//!
//! A node that leaves may have messages that are owed to a subscriber of which it has not heard.
//! So it keeps its logs, and makes sure that some member has come as far as it has. If that member
//! goes too, it looks for another.
//!
//! - `presence`: whether this node is in the lane. `others`: who else is.
//! - `role`: what nodes tell each other of that.
//! - `inputs`: passes the engine's calls on to Plumtree and the mesh.

mod inputs;
mod others;
mod presence;
mod role;

use std::sync::Arc;
use std::time::Duration;

pub use self::role::{Role, Standing};

use self::others::Others;
use self::presence::Presence;
use super::Broadcast;
use super::backpressure::{Backpressure, Hold};
use super::plumtree::{Config, Plumtree};
use crate::delivery::pace::STUCK_AFTER;
use crate::membership::{Mesh, NeighborSet};
use crate::protocol::params::{Built, Params, SettingsError};
use crate::protocol::{Bridges, Pattern, Wakeup};
use crate::{Context, Event, Gap, PeerId, Protocol, Time, Timer, View};

const UPKEEP: Duration = Duration::from_millis(250);
/// A node that has joined gives the others this long to hear of that, and to offer their streams.
const CATCHING_UP: Duration = Duration::from_secs(2);
/// A member that has had no link to another for this long is *stranded*.
const STRANDED_AFTER: Duration = Duration::from_secs(5);

/// One node's part in a routed lane. It emits [`Event::Changed`] when its standing changes.
///
/// Invariant: Plumtree takes batches exactly while the role is a member's. Unless the role is a
/// bystander's, the upkeep is due.
pub(crate) struct Routed {
    rule: Pattern,
    plumtree: Plumtree,
    links: Links,
    presence: Presence,
    others: Others,
    standing: Standing,
    /// When the node last joined the lane.
    joined: Time,
    /// Whether a link has opened since then.
    has_opened: bool,
    is_catching_up: bool,
    /// Since when the node has had no link to a member, although there are some.
    unlinked_since: Option<Time>,
    /// The origins that the plan has links to, since no neighbour retains what this node lacks.
    asked: Vec<PeerId>,
    /// Holds publishers back until the first link opens.
    backpressure: Backpressure,
    upkeep: Wakeup,
}

/// The lane's view.
#[derive(Default)]
struct Links {
    mesh: Mesh,
    neighbors: NeighborSet,
}

pub(crate) fn factory(rule: Pattern, params: &mut Params) -> Built<dyn Broadcast> {
    let config = Config { asks_origin: true, ..Config::read(params)? };
    if !config.repair {
        let reason = "a route needs `repair=on`: nodes that join it must catch up";
        return Err(SettingsError(reason.into()));
    }
    Ok(Arc::new(move || Box::new(Routed::new(rule.clone(), config))))
}

impl Routed {
    fn new(rule: Pattern, config: Config) -> Self {
        let mut plumtree = Plumtree::new(config);
        plumtree.set_taking(false);
        let (links, presence, others, standing, joined, backpressure, upkeep) = Default::default();
        Self {
            rule,
            plumtree,
            links,
            presence,
            others,
            standing,
            joined,
            has_opened: false,
            is_catching_up: false,
            unlinked_since: None,
            asked: Vec::new(),
            backpressure,
            upkeep,
        }
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn is_member(&self) -> bool {
        self.standing.role.is_member()
    }

    pub fn neighbors(&self) -> &[PeerId] {
        &self.links.neighbors
    }

    /// Whether another node is listed as being in the lane.
    pub fn has_member(&self, peer: PeerId) -> bool {
        self.others.is_member(peer)
    }

    /// The other nodes that may retain the lane's messages.
    pub fn holders(&self) -> impl Iterator<Item = PeerId> {
        self.others.all()
    }

    /// Whether it has just joined, and may not yet have heard of every stream.
    pub fn is_catching_up(&self) -> bool {
        self.is_catching_up
    }

    /// Whether it is in the lane and cannot reach any of the other members.
    pub fn is_stranded(&self, now: Time) -> bool {
        self.unlinked_since.is_some_and(|since| now - since >= STRANDED_AFTER)
    }

    /// How many messages this node has published.
    pub fn published(&self, me: PeerId) -> u64 {
        self.plumtree.passed(me)
    }

    /// How many of this node's messages no other is known to have.
    pub fn untaken(&self) -> u64 {
        self.plumtree.untaken()
    }

    /// One more of this node's subscriptions wants the lane.
    pub fn add_interest(&mut self, cx: &mut Context) {
        self.presence.add_interest();
        if !self.is_member() {
            self.review(cx);
        }
    }

    pub fn remove_interest(&mut self, now: Time) {
        self.presence.remove_interest(now);
    }

    /// Takes the table's list of the nodes that have the rule. Returns those that have gone, and
    /// may have taken messages along that no other node knows of.
    pub fn set_listed(&mut self, listed: Vec<(PeerId, Standing)>, cx: &mut Context) -> Vec<PeerId> {
        let is_informed = self.is_member() && self.has_opened && !self.is_stranded(cx.now);
        let gone = self.others.replace(listed, cx);
        self.review(cx);
        self.plan(cx);
        if is_informed { Vec::new() } else { gone }
    }

    /// Some of the lane's messages may have vanished, this long ago.
    pub fn on_vanished(&mut self, ago: Duration, cx: &mut Context) {
        if self.presence.has_interest() && ago <= cx.now - self.joined {
            cx.emit(Event::Gap(Gap::on(&self.rule)));
        }
    }

    /// Brings the node's standing up to date, and with it its links.
    fn review(&mut self, cx: &mut Context) {
        self.review_duty(cx);
        let role = self.presence.role(cx.now);
        let is_gone = |origin| origin == cx.me || cx.members.is_some_and(|it| !it.is_live(origin));
        let is_witness = role > Role::Bystander && self.plumtree.origins().any(is_gone);
        let earlier = std::mem::replace(&mut self.standing, Standing { role, is_witness });
        if role.is_member() != earlier.role.is_member() {
            // Each neighbour must learn of the change, which it does when its link opens again.
            self.with_mesh(cx, Mesh::clear);
            self.plumtree.set_taking(role.is_member());
            (self.joined, self.has_opened, self.is_catching_up) = (cx.now, false, role.is_member());
            if !role.is_member() {
                cx.emit(Event::LeftLane(Gap::on(&self.rule)));
            }
        }
        if self.standing != earlier {
            self.plan(cx);
            cx.emit(Event::Changed);
        }
        if role > Role::Bystander {
            self.upkeep.set(Timer::Retry, UPKEEP, cx);
        }
    }

    fn review_duty(&mut self, cx: &Context) {
        let heir = self.presence.heir().or_else(|| self.plumtree.level_taker());
        self.presence.set_heir(heir.filter(|&it| !self.is_member() && self.others.is_member(it)));
        // A member that is out of reach may have subscribed, and must be told what it has missed.
        let is_awaited = || {
            cx.members.is_some_and(|members| members.missing().next().is_some())
                || (self.standing.role == Role::Seeker && self.others.has_member())
        };
        if self.is_member() && self.plumtree.knows_streams() {
            self.presence.extend_duty(cx.settings.retention_time, cx.now);
        } else if !self.is_member() && self.standing.role > Role::Bystander && is_awaited() {
            self.presence.extend_duty(Duration::ZERO, cx.now);
        }
    }

    fn on_upkeep(&mut self, cx: &mut Context) {
        self.upkeep.clear();
        if self.standing.role == Role::Publisher && self.hold().is_some() {
            self.presence.on_publishing(cx.now);
        }
        self.review(cx);
        self.review_links(cx);
        if self.origins_to_ask(cx) != self.asked {
            self.plan(cx);
        }
        self.is_catching_up &= cx.now - self.joined < CATCHING_UP
            || self.unlinked_since.is_some()
            || self.others.seekers().next().is_some();
    }

    /// With no neighbour, Plumtree would let publishers overrun its log before the first link opens.
    fn review_links(&mut self, cx: &mut Context) {
        let awaited = self.others.members().next();
        let awaited = awaited.filter(|_| self.is_member() && !self.plumtree.has_taker());
        self.unlinked_since = awaited.map(|_| self.unlinked_since.unwrap_or(cx.now));
        let must_wait = self.unlinked_since.is_some_and(|since| cx.now - since < STUCK_AFTER)
            && self.plumtree.retained_bytes() > cx.settings.retention_bytes / 4;
        self.backpressure.set(awaited.filter(|_| must_wait).map(Hold::of_all), cx);
    }

    fn plan(&mut self, cx: &mut Context) {
        let mut plan = self.others.plan(self.standing.role, cx);
        self.asked = self.origins_to_ask(cx);
        self.asked.iter().for_each(|&origin| plan.add(vec![origin]));
        self.with_mesh(cx, |mesh, cx| mesh.set_plan(plan, cx));
    }

    fn origins_to_ask(&self, cx: &Context) -> Vec<PeerId> {
        let is_live = |&origin: &PeerId| cx.members.is_some_and(|members| members.is_live(origin));
        self.plumtree.origins_to_ask().filter(is_live).collect()
    }

    /// Calls the mesh, and tells Plumtree of the links that it has opened and closed.
    fn with_mesh(&mut self, cx: &mut Context, call: impl FnOnce(&mut Mesh, &mut Context)) {
        call(&mut self.links.mesh, cx);
        self.links.neighbors.follow(&Vec::from_iter(self.links.mesh.tied()), cx);
        for event in cx.take_events() {
            match event {
                Event::Peer(peer, change) => {
                    self.with_tree(cx, |it, cx| it.on_peer(peer, change, cx))
                }
                other => cx.emit(other),
            }
        }
        self.review_links(cx);
    }

    #[inline]
    fn with_tree(&mut self, cx: &mut Context, call: impl FnOnce(&mut Plumtree, &mut Context)) {
        cx.within(&self.links, self.joined, |cx| call(&mut self.plumtree, cx));
    }
}

impl View for Links {
    fn neighbors(&self) -> &[PeerId] {
        &self.neighbors
    }

    fn bridges(&self) -> Option<&Bridges> {
        self.mesh.bridges()
    }
}
