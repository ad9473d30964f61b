//! Whether this node's copy of the store is complete enough to use.
//!
//! - A node has *caught up* once it has had everything that some ready peer had.
//! - It is *ready* to serve reads once it has caught up, has read its disk, or has *founded* the
//!   store, which is to start an empty one because no peer has any.
//! - It is *in step* once it has caught up and fetched the dormant tombstones that it must hold, or
//!   has found no peer to catch up with. A deploy waits for this before it stops the next node.

mod purge;
mod uptime;

use std::time::Duration;

pub use purge::Purge;
pub use uptime::{STALL, Uptime, absence};

use crate::membership::FIRST_NODE_WAIT;
use crate::protocol::{Checked, has_roster_of, require};
use crate::wire::store::Exchange;
use crate::{Context, PeerId, Time, micros};

/// How often a node that is not ready asks its neighbours for the store.
pub const PROBE_PERIOD: Duration = Duration::from_millis(200);
/// No node founds a store for this long after it, or a peer, has heard from a ready node.
const READY_PEER_WAIT: Duration = Duration::from_secs(30);
/// Nor for this long after one had a neighbour that had yet to say whether it is ready.
const NEW_PEER_WAIT: Duration = Duration::from_millis(600);

/// Invariant: a node that has caught up, has founded the store or is in step is also ready.
#[derive(Default)]
pub struct Readiness {
    is_ready: bool,
    has_caught_up: bool,
    is_founder: bool,
    is_in_step: bool,
    /// Whether it founds the store if it meets no one, as its node has a disk and must get ready.
    may_found_alone: bool,
    started: Time,
    /// Until then a ready node may exist, so this one must not found the store.
    wait_until: Time,
    /// While it is not ready: the neighbours that it has heard from.
    heard: Vec<PeerId>,
    /// When a ready peer was last heard.
    heard_ready: Option<Time>,
    /// Whether some ready peer has said that it has found the cluster.
    peer_found_cluster: bool,
}

impl Readiness {
    pub fn new(is_ready: bool, may_found_alone: bool) -> Self {
        Self { is_ready, may_found_alone, ..Self::default() }
    }

    pub fn start(&mut self, now: Time) {
        self.started = now;
    }

    /// Goes back to loading the store. A ready peer exists, so this node must not found one.
    pub fn start_over(&mut self, now: Time) {
        let heard = std::mem::take(&mut self.heard);
        *self = Self { started: now, wait_until: now + READY_PEER_WAIT, heard, ..Self::default() };
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up
    }

    pub fn has_caught_up_or_founded(&self) -> bool {
        self.has_caught_up || self.is_founder
    }

    pub fn is_in_step(&self) -> bool {
        self.is_in_step
    }

    /// Whether this node can assume that it has met the cluster. Nodes that restart together may
    /// meet only each other at first, until the rest of the cluster dials them.
    pub fn has_found_cluster(&self, now: Time) -> bool {
        self.is_in_step
            || self.peer_found_cluster
            || self.is_founder
            || now >= self.started + FIRST_NODE_WAIT
    }

    /// What this node sends as [`Exchange::hope_us`].
    pub fn hope_us(&self, cx: &Context) -> u64 {
        if self.is_ready {
            return u64::from(!self.has_found_cluster(cx.now));
        }
        micros(self.wait_until.max(cx.first_from.unwrap_or(Time::LONG_AGO)) - cx.now)
    }

    /// Notes a peer's readiness. Returns true if this node has just learnt that a ready node may
    /// exist. Its neighbours must hear that at once, as they may be about to found the store.
    pub fn on_exchange(&mut self, peer: PeerId, exchange: &Exchange, cx: &Context) -> bool {
        if exchange.ready {
            self.heard_ready = Some(cx.now);
            self.peer_found_cluster |= exchange.hope_us == 0;
        }
        if self.is_ready {
            return false;
        }
        if cx.neighbors().contains(&peer) && !self.heard.contains(&peer) {
            self.heard.push(peer);
        }
        // Subtract the round trip, or two nodes would extend each other's wait for ever.
        let wait = Duration::from_micros(exchange.hope_us).saturating_sub(cx.round_trip(peer));
        let wait = if exchange.ready { READY_PEER_WAIT } else { wait.min(READY_PEER_WAIT) };
        let left = self.wait_until - cx.now;
        self.wait_until = cx.now + wait.max(left);
        left < PROBE_PERIOD && wait > left + PROBE_PERIOD
    }

    /// Notes that this node has caught up. Returns true if it was not ready before.
    pub fn on_caught_up(&mut self) -> bool {
        self.has_caught_up = true;
        !std::mem::replace(&mut self.is_ready, true)
    }

    /// Founds the store if no one seems to have it, and says whether it did.
    pub fn try_to_found(&mut self, in_touch_since: Option<Time>, cx: &Context) -> bool {
        self.heard.retain(|peer| cx.neighbors().contains(peer));
        if self.heard.len() < cx.neighbors().len() {
            self.wait_until = self.wait_until.max(cx.now + NEW_PEER_WAIT);
        }
        let wait = self.wait_until - cx.now;
        self.is_founder = match (cx.first_from, in_touch_since) {
            // New neighbours may keep arriving, so the first node ignores the short wait for those.
            (Some(from), _) => from <= cx.now && wait <= NEW_PEER_WAIT,
            // This node or its peer is a seed, so an existing cluster would have dialled it by now.
            (None, Some(since)) => cx.now - since >= FIRST_NODE_WAIT && wait.is_zero(),
            (None, None) => {
                self.may_found_alone && cx.now - self.started >= FIRST_NODE_WAIT && wait.is_zero()
            }
        };
        self.is_ready |= self.is_founder;
        self.is_founder
    }

    /// Puts the node in step if it has no one to catch up with. Returns true if it has caught up,
    /// and needs only its dormant tombstones to be in step.
    pub fn advance(&mut self, cx: &Context) -> bool {
        let has_waited =
            cx.first_from.is_some_and(|from| from <= cx.now) || self.has_found_cluster(cx.now);
        if self.is_in_step || !self.is_ready || !has_waited {
            return false;
        }
        if !self.has_caught_up {
            let is_quiet = self.heard_ready.is_none_or(|at| cx.now >= at + FIRST_NODE_WAIT);
            self.is_in_step = self.is_founder || is_quiet;
            return false;
        }
        // The holders are chosen from the roster, so wait until a neighbour has sent it.
        cx.neighbors().is_empty() || cx.neighbors().iter().any(|&it| has_roster_of(cx.members, it))
    }

    pub fn on_tombstones_fetched(&mut self) {
        self.is_in_step = true;
    }

    pub fn check(&self) -> Checked {
        let must_be_ready = self.has_caught_up || self.is_founder || self.is_in_step;
        require(self.is_ready || !must_be_ready, "the store is loaded, but not ready")
    }
}
