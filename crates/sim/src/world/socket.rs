//! Links that behave as TCP connections do. Each of the two machines holds a socket: its own end.

use rand::RngExt;
use rumorwire_core::wire::{Frame, Head, Message, Partial};
use rumorwire_core::{Channel, Loss, PeerId, micros};

use super::bandwidth::{Passage, lasts_us};
use super::{Content, Due, Machine, World};
use crate::observe::Sent;
use crate::queue::TICK_US;
use crate::{NodeId, node_of};

/// A link has no room for a channel while this much of it waits to leave.
const UNSENT_BYTES: u64 = 128 << 10;
/// A link also has no room once this much has been sent and the receiver has not read it.
const UNREAD_BYTES: usize = 512 << 10;
/// A link also has no room while this many frames wait for its dial.
const UNDIALED_FRAMES: usize = 16;
/// The receiver hears of a large frame each time this much of it has come.
const PIECE_BYTES: usize = 32 << 10;
/// A link between nodes that are not neighbours may be closed once it has been idle this long.
const IDLE_US: u64 = 2_000_000;

/// One machine's end of a link. Both ends have the same `connection` number.
#[derive(Clone, Copy)]
pub struct Socket {
    pub peer: PeerId,
    pub connection: u32,
    pub is_open: bool,
    /// When its last control frame arrives. No later frame may arrive before that.
    pub control_due_us: u64,
    /// When its last frame arrives.
    pub bulk_due_us: u64,
}

impl Machine {
    pub(super) fn find(&self, peer: PeerId) -> Result<usize, usize> {
        // A short list is faster to scan, because each step of a binary search misses the cache.
        if self.sockets.len() > 32 {
            return self.sockets.binary_search_by_key(&peer, |socket| socket.peer);
        }
        match self.sockets.iter().position(|socket| socket.peer >= peer) {
            Some(index) if self.sockets[index].peer == peer => Ok(index),
            index => Err(index.unwrap_or(self.sockets.len())),
        }
    }

    pub(super) fn socket(&self, peer: PeerId) -> Option<&Socket> {
        self.find(peer).ok().map(|index| &self.sockets[index])
    }

    pub(super) fn is_linked(&self, peer: PeerId) -> bool {
        self.socket(peer).is_some_and(|socket| socket.is_open)
    }

    pub fn is_on(&self, peer: PeerId, connection: u32) -> bool {
        self.socket(peer).is_some_and(|socket| socket.connection == connection)
    }

    /// Whether a packet's connection is still open. All are, unless the machine has dropped one.
    pub fn accepts(&self, peer: PeerId, connection: u32) -> bool {
        !self.has_cut || self.is_on(peer, connection)
    }

    /// Has idle links looked for after the next call, unless the machine has only a few sockets.
    pub fn sweep_soon(&mut self) {
        self.sweep_at = 0;
    }

    pub fn needs_sweep(&self) -> bool {
        self.sockets.len() > self.sweep_at.max(7) as usize
    }
}

impl World {
    pub fn send(&mut self, node: NodeId, peer: PeerId, frame: Frame) {
        if !self.observers.is_empty() {
            let to = node_of(peer);
            let sent = Sent {
                at: self.now(),
                from: node,
                to,
                zones: (self.paths.zone(node), self.paths.zone(to)),
                frame: &frame,
                bytes: frame.wire_bytes(),
            };
            let mut passes = true;
            for observer in &mut self.observers {
                observer.on_send(&sent);
                passes &= observer.lets_pass(&sent);
            }
            if !passes {
                return;
            }
        }
        if self.network.drop > 0.0 && self.rng.random_bool(self.network.drop) {
            return;
        }
        if self.building.is_some() {
            // Under `full` membership, views name machines that have not been added yet.
            if node_of(peer) >= self.machines.len() {
                return;
            }
            let (from, content) = (self.machines[node].process, Content::Frame(frame));
            return self.schedule(TICK_US, peer, Due::Packet { from, connection: 0, content });
        }
        let index = self.machines[node].find(peer).unwrap_or_else(|at| self.dial(node, peer, at));
        let socket = &self.machines[node].sockets[index];
        if socket.is_open {
            self.transmit(node, index, frame);
        } else {
            self.dialing.entry(socket.connection).or_default().push(frame);
        }
    }

    pub fn has_room(&mut self, node: NodeId, peer: PeerId, channel: Channel) -> bool {
        let rate = self.rate(node, node_of(peer));
        if rate.is_none() && self.parked.is_empty() && self.dialing.is_empty() {
            return true;
        }
        let Some(&socket) = self.machines[node].socket(peer) else { return true };
        let unsent_us =
            self.lines.free_us(node, node_of(peer), channel.0).saturating_sub(self.now_us());
        let wait_us = rate.map_or(0, |rate| unsent_us.saturating_sub(lasts_us(UNSENT_BYTES, rate)));
        let unread = self.parked.get(&(node_of(peer), node)).map_or(0, |parked| parked.bytes);
        let undialed = self.dialing.get(&socket.connection).map_or(0, Vec::len);
        if wait_us == 0 && unread < UNREAD_BYTES && undialed < UNDIALED_FRAMES {
            return true;
        }
        if self.cramped.entry((node, peer)).or_default().insert(channel) && wait_us > 0 {
            let (now_us, process) = (self.now_us(), self.machines[node].process);
            while self.room_checks.first().is_some_and(|(at_us, ..)| *at_us <= now_us) {
                self.room_checks.pop_first();
            }
            if self.room_checks.insert((now_us + wait_us, process, peer)) {
                self.schedule(wait_us, process, Due::Room(peer));
            }
        }
        false
    }

    /// Whether `node` waits for room on this link, and has it now.
    pub fn has_room_again(&mut self, node: NodeId, peer: PeerId) -> bool {
        let channels = self.cramped.remove(&(node, peer)).unwrap_or_default();
        // Each channel is asked, so that those without room are woken later.
        channels.into_iter().filter(|&channel| self.has_room(node, peer, channel)).count() > 0
    }

    /// Closes this end of a link. If `is_orderly`, the other end learns of it after the last frame.
    /// Otherwise the reset may overtake frames, which are then lost.
    pub fn close(&mut self, node: NodeId, peer: PeerId, is_orderly: bool) {
        let Some(socket) = self.forget(node, peer).filter(|socket| socket.is_open) else { return };
        let after_us =
            if is_orderly { socket.bulk_due_us.saturating_sub(self.now_us()) } else { 0 };
        self.reset(self.machines[node].process, peer, socket.connection, after_us);
    }

    /// Drops this end of a link, and tells no one.
    pub fn forget(&mut self, node: NodeId, peer: PeerId) -> Option<Socket> {
        self.machines[node].has_cut = true;
        self.remove(node, peer)
    }

    fn remove(&mut self, node: NodeId, peer: PeerId) -> Option<Socket> {
        let machine = &mut self.machines[node];
        let socket = machine.sockets.remove(machine.find(peer).ok()?);
        self.dialing.remove(&socket.connection);
        self.cramped.remove(&(node, peer));
        self.lines.forget(node, node_of(peer));
        Some(socket)
    }

    /// Sends `to` a reset of this connection, which arrives no sooner than `after_us` from now.
    pub fn reset(&mut self, from: PeerId, to: PeerId, connection: u32, after_us: u64) {
        let after_us = after_us.max(self.latency_us(node_of(from), node_of(to)));
        self.schedule(after_us, to, Due::Packet { from, connection, content: Content::Reset });
    }

    /// Closes idle links, by agreement of both ends and so with no notice to either engine.
    pub fn sweep(&mut self, node: NodeId, is_neighbor: impl Fn(NodeId, PeerId) -> bool) {
        let (me, now_us) = (self.machines[node].process, self.now_us());
        // Where a dial takes no time, nothing is gained by keeping a link.
        let idle_us = if self.network.dial_round_trips == 0 { 0 } else { IDLE_US };
        let is_idle = |socket: &Socket| socket.is_open && socket.bulk_due_us + idle_us < now_us;
        for index in (0..self.machines[node].sockets.len()).rev() {
            let socket = self.machines[node].sockets[index];
            let other = node_of(socket.peer);
            if is_idle(&socket)
                && !is_neighbor(node, socket.peer)
                && !self.parked.contains_key(&(node, other))
                && !self.parked.contains_key(&(other, node))
                && (self.machines[other].socket(me))
                    .is_some_and(|end| end.connection == socket.connection && is_idle(end))
                && !is_neighbor(other, me)
            {
                self.remove(node, socket.peer);
                self.remove(other, me);
            }
        }
        let machine = &mut self.machines[node];
        machine.sweep_at = machine.sockets.len() as u32 * 3 / 2;
        machine.sockets.shrink_to(8.max(machine.sockets.len() * 2));
    }

    pub(super) fn transmit(&mut self, node: NodeId, index: usize, frame: Frame) {
        let mut socket = self.machines[node].sockets[index];
        let (from, to, connection) = (self.machines[node].process, socket.peer, socket.connection);
        let is_bulk = frame.message.as_ref().is_some_and(Message::is_bulk);
        let rate = self.rate(node, node_of(to));
        let bytes = if rate.is_some() || self.network.loss > 0.0 { frame.wire_bytes() } else { 0 };

        let latency_us = self.latency_us(node, node_of(to));
        let (now_us, head) = (self.now_us(), Head::of(&frame));
        let passage = rate.map(|link| Passage {
            from: node,
            to: node_of(to),
            channel: frame.channel,
            bytes: bytes as u64,
            uplink: self.bandwidth(node),
            downlink: self.paths.bandwidths.get(&node_of(to)).copied(),
            link,
        });
        let (mut first_us, mut last_us) = (now_us, now_us);
        match &passage {
            Some(it) if is_bulk => {
                (first_us, last_us) = self.lines.queue(it, now_us, socket.bulk_due_us)
            }
            Some(it) => _ = self.lines.use_uplink(it, now_us),
            None => self.lines.forget(node, node_of(to)),
        }
        let (delay_us, survives) = self.network.hazards(bytes, 2 * latency_us, &mut self.rng);
        let due_us = (last_us + latency_us + delay_us).max(socket.control_due_us);
        let due_us = match &passage {
            _ if !is_bulk => due_us,
            Some(passage) => self.lines.keep_order(passage, due_us),
            None => due_us.max(socket.bulk_due_us),
        };
        socket.bulk_due_us = socket.bulk_due_us.max(due_us);
        if is_bulk {
            self.bulk_due_us = self.bulk_due_us.max(due_us);
            self.longest_flight_us = self.longest_flight_us.max(due_us - self.now_us());
        }
        if !is_bulk || !survives {
            socket.control_due_us = due_us;
        }
        self.machines[node].sockets[index] = socket;

        let packet = |content| (to, Due::Packet { from, connection, content });
        let pieces = if rate.is_some() { bytes.div_ceil(PIECE_BYTES) as u64 } else { 0 };
        for piece in 1..pieces {
            let left_us = first_us + (last_us - first_us) * piece / pieces;
            let is_slow = left_us - first_us > micros(Partial::CRAWL);
            let partial =
                Partial { bytes: PIECE_BYTES as u64, head: Some(head), is_slow, is_paused: false };
            self.queue.push(left_us + latency_us, packet(Content::Piece(partial.into())));
        }
        if survives {
            self.queue.push(due_us, packet(Content::Frame(frame)));
        } else {
            self.queue.push(due_us, packet(Content::Reset));
            self.queue.push(due_us, (from, Due::Down { peer: to, connection, loss: Loss::Broken }));
        }
    }

    fn bandwidth(&self, node: NodeId) -> Option<u64> {
        self.paths.bandwidths.get(&node).copied().or(self.network.bandwidth)
    }

    fn rate(&self, from: NodeId, to: NodeId) -> Option<u64> {
        self.bandwidth(from).into_iter().chain(self.bandwidth(to)).min()
    }
}
