//! When a new process can take the place of another: it has what its peers have, and the dormant
//! certificates that are now its to keep. A deploy waits for that before it stops the next node.

use std::collections::BTreeMap;

use super::Replica;
use super::pull::Scope;
use super::tree::FANOUT;
use crate::{Context, FIRST_NODE_WAIT, PeerId, Time};

pub(super) struct Readiness {
    is_reached: bool,
    started: Time,
    /// When a peer that serves reads was last heard.
    heard_ready: Time,
    /// The holders whose dormant certificates were asked for.
    asked: Vec<PeerId>,
}

impl Readiness {
    pub fn new(started: Time) -> Self {
        Self { is_reached: false, started, heard_ready: Time::LONG_AGO, asked: Vec::new() }
    }

    pub fn on_ready_peer(&mut self, now: Time) {
        self.heard_ready = now;
    }

    /// Whether no one seems to be there to catch up with.
    fn has_waited_in_vain(&self, cx: &Context) -> bool {
        let waited_out = cx.first_from.unwrap_or(self.started + FIRST_NODE_WAIT);
        cx.now >= waited_out.max(self.heard_ready + FIRST_NODE_WAIT)
    }
}

impl Replica {
    /// Whether it has caught up with its cluster since its start, or found no one to catch up with.
    /// A partition does not undo that. When it changes, [`Event::Changed`](crate::Event::Changed) is emitted.
    pub fn is_in_step(&self) -> bool {
        self.readiness.is_reached && self.is_ready()
    }

    pub(super) fn update_readiness(&mut self, cx: &mut Context) {
        if self.readiness.is_reached || !self.is_ready() {
            return;
        }
        self.readiness.is_reached = if self.standing.has_caught_up() {
            self.fetch_custody(cx)
        } else {
            self.standing.is_founder() || self.readiness.has_waited_in_vain(cx)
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
        !self.pulls.any(|scope| matches!(scope, Scope::Shards(_)))
    }
}
