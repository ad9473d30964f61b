//! Which packets get through and how fast, and what becomes of those that do not.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rumorwire_core::{Loss, PeerId, mix};

use super::{Content, Due, State, World};
use crate::{NodeId, node_of};

/// The transport gives up on a link whose packets go unacknowledged for this long.
const UNACKNOWLEDGED_US: u64 = 10_000_000;

/// The zones, partitions, delays and bandwidths of single nodes, or of pairs of them.
#[derive(Default)]
pub struct Paths {
    seed: u64,
    /// Each node's zone. The list ends at the last node that has one.
    zones: Vec<Option<u16>>,
    /// Each node's side of the partitions. Nodes past the end of the list are on side 0.
    sides: Vec<u32>,
    splits: u32,
    /// The pairs of sender and receiver whose packets do not get through.
    pub blocked: BTreeSet<(NodeId, NodeId)>,
    /// The nodes that take no connection.
    pub firewalls: BTreeMap<NodeId, Firewall>,
    pub delays_us: BTreeMap<(NodeId, NodeId), u64>,
    pub bandwidths: BTreeMap<NodeId, u64>,
}

/// What becomes of a dial to a node that takes no connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firewall {
    /// It gets no answer.
    Drops,
    /// It is refused, as if the process were gone.
    Rejects,
}

/// Events that wait: for a frozen process to thaw, or for a path that is down to come back.
pub struct Parked {
    pub bytes: usize,
    since_us: u64,
    items: Vec<(PeerId, Due)>,
}

impl Paths {
    pub fn new(seed: u64) -> Self {
        Self { seed: mix(seed), ..Self::default() }
    }

    pub fn zone(&self, node: NodeId) -> Option<u16> {
        self.zones.get(node).copied().flatten()
    }

    pub fn set_zone(&mut self, node: NodeId, zone: u16) {
        *grown_to(&mut self.zones, node) = Some(zone);
    }

    pub fn new_side(&mut self) -> u32 {
        self.splits += 1;
        self.splits
    }

    pub fn set_side(&mut self, node: NodeId, side: u32) {
        *grown_to(&mut self.sides, node) = side;
    }

    pub fn heal(&mut self) {
        self.sides.clear();
        self.blocked.clear();
    }

    pub fn blocks(&self, from: NodeId, to: NodeId) -> bool {
        let side = |node| self.sides.get(node).copied().unwrap_or(0);
        side(from) != side(to) || self.blocked.contains(&(from, to))
    }
}

impl World {
    pub fn latency_us(&self, from: NodeId, to: NodeId) -> u64 {
        let paths = &self.paths;
        let pair = mix(paths.seed ^ ((from.min(to) as u64) << 32 | from.max(to) as u64));
        self.network.latency_us(pair, paths.zone(from) != paths.zone(to))
            + paths.delays_us.get(&(from, to)).unwrap_or(&0)
    }

    pub fn round_trip_us(&self, a: NodeId, b: NodeId) -> u64 {
        if self.paths.delays_us.is_empty() {
            2 * self.latency_us(a, b)
        } else {
            self.latency_us(a, b) + self.latency_us(b, a)
        }
    }

    /// Whether a packet must wait: for a thaw, for its path, or behind others on connection `on`.
    pub fn must_park(&self, node: NodeId, from: NodeId, on: u32) -> bool {
        let is_ahead = |(_, due): &(PeerId, Due)| matches!(due, Due::Packet { connection, .. } if *connection == on);
        self.machines[node].state == State::Frozen
            || self.is_down(from, node)
            || self.parked.get(&(node, from)).is_some_and(|it| it.items.iter().rev().any(is_ahead))
    }

    pub fn park(&mut self, process: PeerId, from: NodeId, due: Due) {
        let (node, since_us) = (node_of(process), self.now_us());
        if !self.parked.contains_key(&(node, from)) {
            self.schedule(UNACKNOWLEDGED_US, process, Due::GiveUp { from, since_us });
        }
        let parked = self.parked.entry((node, from));
        let parked = parked.or_insert(Parked { bytes: 0, since_us, items: Vec::new() });
        if let Due::Packet { content: Content::Frame(frame), .. } = &due {
            parked.bytes += frame.wire_bytes();
        }
        parked.items.push((process, due));
    }

    /// Schedules another try of what is parked for `node`, or for every node.
    pub fn retry_parked(&mut self, node: Option<NodeId>) {
        let keys = node.map_or((0, 0)..(NodeId::MAX, 0), |node| (node, 0)..(node + 1, 0));
        let waits: Vec<_> = self.parked.range(keys).map(|(key, it)| (*key, it.since_us)).collect();
        for ((to, from), since_us) in waits {
            // A thawed process handles its timers and sockets in any order. On a broken path, TCP
            // has been doubling its pauses, so it retries within the time waited so far.
            let waited_us = (self.now_us() - since_us).min(UNACKNOWLEDGED_US);
            let after_us = self.rng.random_range(0..=if node.is_some() { 1000 } else { waited_us });
            self.schedule(after_us, self.machines[to].process, Due::Release { from });
        }
    }

    /// Removes and returns what is parked for `node` from `from`, if it can pass now.
    pub fn release(&mut self, node: NodeId, from: NodeId) -> Vec<(PeerId, Due)> {
        if self.machines[node].state == State::Frozen || self.is_down(from, node) {
            return Vec::new();
        }
        self.offer_room(from, self.machines[node].process);
        let Some(parked) = self.parked.remove(&(node, from)) else { return Vec::new() };
        self.longest_parked_us = self.longest_parked_us.max(self.now_us() - parked.since_us);
        parked.items
    }

    /// Breaks the connections with packets parked since `since_us`, if their path is still down.
    pub fn give_up(&mut self, node: NodeId, from: NodeId, since_us: u64) {
        if self.parked.get(&(node, from)).is_none_or(|parked| parked.since_us != since_us) {
            return;
        }
        if !self.is_down(from, node) {
            let process = self.machines[node].process;
            return self.schedule(UNACKNOWLEDGED_US, process, Due::GiveUp { from, since_us });
        }
        for (peer, due) in self.parked.remove(&(node, from)).into_iter().flat_map(|it| it.items) {
            if let Due::Packet { from, connection, .. } = due {
                self.schedule(0, from, Due::Down { peer, connection, loss: Loss::Broken });
                // Renumber the socket, so that no later frame is accepted after the lost ones.
                if self.machines[node].is_on(from, connection) {
                    let index = self.machines[node].find(from).unwrap_or_default();
                    self.machines[node].sockets[index].connection = !connection;
                    self.machines[node].has_cut = true;
                }
            }
        }
    }

    fn is_down(&self, from: NodeId, to: NodeId) -> bool {
        from != to && (self.machines[to].state == State::Vanished || self.paths.blocks(from, to))
    }
}

fn grown_to<T: Clone + Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    if items.len() <= index {
        items.resize(index + 1, T::default());
    }
    &mut items[index]
}
