//! Whether this node's copy of the store can be believed.
//!
//! A node is *ready* to serve reads once it has *caught up* with a ready peer, has read its disk, or
//! has found no store and so *founded* one. It is *in step* once it has what its peers have, with
//! the dormant tombstones that are its to hold. A deploy waits for that before it stops the next
//! node. A node that was away too long, by its `uptime`, must `purge` its old values and start over.

mod purge;
mod uptime;

use std::time::Duration;

pub use purge::Purge;
pub use uptime::{STALL, Uptime, absence};

use crate::membership::FIRST_NODE_WAIT;
use crate::protocol::{Checked, has_roster_of, require};
use crate::wire::store::Exchange;
use crate::{Context, PeerId, Time, micros};

/// How often a node that is not ready asks its neighbours.
pub const PROBE_PERIOD: Duration = Duration::from_millis(200);
/// Empty nodes do not found a store if one of them has heard from a ready node within this time...
const READY_MEMORY: Duration = Duration::from_secs(30);
/// ...or within this time had a neighbour that had yet to say whether it is ready.
const DOUBT_MEMORY: Duration = Duration::from_millis(600);

/// Invariant: a node that has caught up, has founded the store or is in step is also ready.
#[derive(Default)]
pub struct Readiness {
    is_ready: bool,
    has_caught_up: bool,
    is_founder: bool,
    is_in_step: bool,
    started: Time,
    /// Until then a ready node may exist, so this one must not found the store.
    hope_until: Time,
    /// While it is not ready: the neighbours that it has heard from.
    heard: Vec<PeerId>,
    /// When a ready peer was last heard.
    heard_ready: Option<Time>,
    /// Whether one of those had itself found the cluster.
    is_vouched_for: bool,
}

impl Readiness {
    pub fn new(is_ready: bool) -> Self {
        Self { is_ready, ..Self::default() }
    }

    pub fn start(&mut self, now: Time) {
        self.started = now;
    }

    /// Goes back to loading, from a peer that is known to exist.
    pub fn start_over(&mut self, now: Time) {
        let heard = std::mem::take(&mut self.heard);
        *self = Self { started: now, hope_until: now + READY_MEMORY, heard, ..Self::default() };
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    /// Whether this process has had all that some ready peer had.
    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up
    }

    pub fn is_in_step(&self) -> bool {
        self.is_in_step
    }

    /// Whether the nodes that it is in touch with can be taken for the whole cluster. Nodes that
    /// restart together may meet each other before the rest has dialled them.
    pub fn has_found_cluster(&self, now: Time) -> bool {
        self.is_in_step
            || self.is_vouched_for
            || self.is_founder
            || now >= self.started + FIRST_NODE_WAIT
    }

    /// What this node sends as [`Exchange::hope_us`].
    pub fn hope_us(&self, cx: &Context) -> u64 {
        if self.is_ready {
            return u64::from(!self.has_found_cluster(cx.now));
        }
        micros(self.hope_until.max(cx.first_from.unwrap_or(Time::LONG_AGO)) - cx.now)
    }

    /// Takes in a peer's readiness. True if it is news that a ready node may exist, which the
    /// neighbours must hear at once, as they may be about to found the store.
    pub fn on_exchange(&mut self, peer: PeerId, exchange: &Exchange, cx: &Context) -> bool {
        if exchange.ready {
            self.heard_ready = Some(cx.now);
            self.is_vouched_for |= exchange.hope_us == 0;
        }
        if self.is_ready {
            return false;
        }
        if cx.neighbors().contains(&peer) && !self.heard.contains(&peer) {
            self.heard.push(peer);
        }
        // Less its time on the wire, or two nodes would keep each other hoping for ever.
        let hope = Duration::from_micros(exchange.hope_us).saturating_sub(cx.round_trip(peer));
        let hope = if exchange.ready { READY_MEMORY } else { hope.min(READY_MEMORY) };
        let left = self.hope_until - cx.now;
        self.hope_until = cx.now + hope.max(left);
        left < PROBE_PERIOD && hope > left + PROBE_PERIOD
    }

    /// It has all that a ready peer has. True if that has made it ready.
    pub fn on_caught_up(&mut self) -> bool {
        self.has_caught_up = true;
        !std::mem::replace(&mut self.is_ready, true)
    }

    /// Founds the store if no one seems to have it, and says whether it did.
    pub fn try_to_found(&mut self, in_touch_since: Option<Time>, cx: &Context) -> bool {
        self.heard.retain(|peer| cx.neighbors().contains(peer));
        if self.heard.len() < cx.neighbors().len() {
            self.hope_until = self.hope_until.max(cx.now + DOUBT_MEMORY);
        }
        let hope = self.hope_until - cx.now;
        self.is_founder = match (cx.first_from, in_touch_since) {
            // Newcomers may keep coming, so the first node waits only for word of a ready one.
            (Some(from), _) => from <= cx.now && hope <= DOUBT_MEMORY,
            // This node or its peer is a seed, so an existing cluster would have dialled it by now.
            (None, Some(since)) => cx.now - since >= FIRST_NODE_WAIT && hope.is_zero(),
            (None, None) => false,
        };
        self.is_ready |= self.is_founder;
        self.is_founder
    }

    /// Moves towards being in step. True if all that it still needs is its dormant tombstones.
    pub fn advance(&mut self, cx: &Context) -> bool {
        let has_waited =
            cx.first_from.is_some_and(|from| from <= cx.now) || self.has_found_cluster(cx.now);
        if self.is_in_step || !self.is_ready || !has_waited {
            return false;
        }
        if !self.has_caught_up {
            // No one seems to be there to catch up with.
            let is_quiet = self.heard_ready.is_none_or(|at| cx.now >= at + FIRST_NODE_WAIT);
            self.is_in_step = self.is_founder || is_quiet;
            return false;
        }
        // The holders follow from the roster, so that must have come.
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
