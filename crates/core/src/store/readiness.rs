//! When a new process can take the place of another: it has what its peers have, and the dormant
//! certificates that are now its to keep. A deploy waits for that before it stops the next node.

use std::collections::BTreeMap;

use super::Store;
use super::pull::Scope;
use super::tree::FANOUT;
use crate::membership::FIRST_NODE_WAIT;
use crate::wire::store::Exchange;
use crate::{Context, PeerId, Time};

pub(super) struct Readiness {
    is_reached: bool,
    started: Time,
    /// When a peer that serves reads was last heard.
    heard_ready: Time,
    /// Whether one of those had itself found the cluster.
    is_vouched_for: bool,
    /// The holders whose dormant certificates were asked for.
    asked: Vec<PeerId>,
}

impl Readiness {
    pub fn new(started: Time) -> Self {
        let heard_ready = Time::LONG_AGO;
        Self { is_reached: false, started, heard_ready, is_vouched_for: false, asked: Vec::new() }
    }

    pub fn on_exchange(&mut self, exchange: &Exchange, now: Time) {
        if exchange.ready {
            self.heard_ready = now;
            self.is_vouched_for |= exchange.hope_us == 0;
        }
    }
}

impl Store {
    /// Whether it has caught up with its cluster since its start, or found no one to catch up with.
    /// A partition does not undo that. When it changes, [`Event::Changed`](crate::Event::Changed) is emitted.
    pub fn is_in_step(&self) -> bool {
        self.readiness.is_reached && self.is_ready()
    }

    /// Whether the nodes that it is in touch with can be taken for the whole cluster. Nodes that
    /// restart together may meet each other before the rest has dialled them.
    pub(crate) fn has_found_cluster(&self, now: Time) -> bool {
        let Readiness { is_reached, is_vouched_for, started, .. } = self.readiness;
        is_reached
            || is_vouched_for
            || self.standing.is_founder()
            || now >= started + FIRST_NODE_WAIT
    }

    pub(super) fn update_readiness(&mut self, cx: &mut Context) {
        let has_waited =
            cx.first_from.is_some_and(|from| from <= cx.now) || self.has_found_cluster(cx.now);
        if self.readiness.is_reached || !self.is_ready() || !has_waited {
            return;
        }
        self.readiness.is_reached = if self.standing.has_caught_up() {
            self.fetch_custody(cx)
        } else {
            // No one seems to be there to catch up with.
            self.standing.is_founder() || cx.now >= self.readiness.heard_ready + FIRST_NODE_WAIT
        };
    }

    /// Pulls from the other holders of this node's shards. Returns whether that is over. A holder
    /// that is out of reach is not asked twice: it offers its certificates when it is back.
    fn fetch_custody(&mut self, cx: &mut Context) -> bool {
        let is_listed = |&peer: &PeerId| cx.members.is_none_or(|it| it.get(peer).is_some());
        if !cx.neighbors().is_empty() && !cx.neighbors().iter().any(is_listed) {
            return false;
        }
        let mut shared: BTreeMap<PeerId, u16> = BTreeMap::new();
        for shard in 0..FANOUT {
            let holders = self.custody.holders(shard, cx);
            let others = holders.iter().filter(|&&it| it != cx.me && holders.contains(&cx.me));
            others.for_each(|&holder| *shared.entry(holder).or_default() |= 1 << shard);
        }
        self.readiness.asked.retain(|holder| shared.contains_key(holder));
        for (holder, shards) in shared {
            if !self.readiness.asked.contains(&holder) {
                self.readiness.asked.push(holder);
                self.pull(holder, Scope::Shards(shards), cx);
            }
        }
        !self.pulls.all().any(|(_, scope)| matches!(scope, Scope::Shards(_)))
    }
}
