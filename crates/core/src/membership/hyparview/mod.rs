//! HyParView (Leitão, Pereira and Rodrigues, 2007): a small symmetric active view, repaired from
//! a larger passive one that shuffles keep fresh.

mod island;

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use self::island::Step;
use super::interface::{Membership, REPLY_TIMEOUT};
use super::neighbors::NeighborSet;
use crate::protocol::params::{Built, Params};
use crate::protocol::{Wakeup, below, pick, sample};
use crate::wire::Message;
use crate::wire::membership::{
    Disconnect, ForwardJoin, IslandToken, Neighbor, NeighborReply, Shuffle, ShuffleReply,
};
use crate::{Context, PeerChange, PeerId, Protocol, Time, Timer, View};

/// The default time between shuffles. It is long because each shuffle costs a handshake.
pub const PERIOD: Duration = Duration::from_secs(30);
/// In a settled overlay nearly every view is full, and most peers refuse. So a refill stops until
/// the next cycle after this many refusals, times the square of the number of free slots.
const REFUSALS_PER_REFILL: usize = 3;
/// How many passive peers are asked for each one that turns out to be dead. After a mass failure
/// the whole passive view is soon asked, which also finds survivors that know no live node.
const ASKED_PER_DEAD: usize = 2;
/// How long the view is left to settle after a change, before it is checked.
const SETTLE: Duration = Duration::from_secs(1);
const MAX_REQUESTS: usize = 64;
const MAX_WALK: u32 = 64;

/// HyParView's parameters. The defaults are the paper's, for 10,000 nodes.
struct Config {
    /// The sizes of the two views.
    active: usize,
    passive: usize,
    /// The length of a join's or a shuffle's walk.
    arwl: u32,
    /// The steps left at which a join's walk leaves the joiner in a passive view.
    prwl: u32,
    /// How many active peers and how many passive peers a shuffle carries.
    ka: usize,
    kp: usize,
    period: Duration,
}

/// One node's views. At their default sizes they are stored inline, which saves cache misses.
///
/// Invariant: a peer enters the active view only by a request and its reply, so both ends agree.
pub struct HyParView {
    config: Arc<Config>,
    active: NeighborSet,
    passive: SmallVec<[PeerId; 30]>,
    requests: SmallVec<[Request; 2]>,
    /// Who refused during this refill.
    refused: SmallVec<[PeerId; 4]>,
    /// The passive peers that the last shuffle sent. The peers in its reply replace these first.
    offered: SmallVec<[PeerId; 4]>,
    settling: Wakeup,
    /// Whether, since the view last settled, a peer accepted when no slot was left (a *collision*).
    has_collided: bool,
    has_shuffled: bool,
    has_left: bool,
}

struct Request {
    peer: PeerId,
    high_priority: bool,
    sent: Time,
}

pub(crate) fn factory(params: &mut Params) -> Built<dyn Membership> {
    let config = Arc::new(Config {
        active: params.number("active", 2..=64)?.unwrap_or(5),
        passive: params.number("passive", 1..=1024)?.unwrap_or(30),
        arwl: params.number("arwl", 1..=MAX_WALK)?.unwrap_or(6),
        prwl: params.number("prwl", 0..=MAX_WALK)?.unwrap_or(3),
        ka: params.number("ka", 0..=64)?.unwrap_or(3),
        kp: params.number("kp", 0..=64)?.unwrap_or(4),
        period: params.duration("period")?.unwrap_or(PERIOD),
    });
    Ok(Arc::new(move || {
        Box::new(HyParView {
            active: NeighborSet::default(),
            passive: SmallVec::new(),
            requests: SmallVec::new(),
            refused: SmallVec::new(),
            offered: SmallVec::new(),
            settling: Wakeup::default(),
            has_collided: false,
            has_shuffled: false,
            has_left: false,
            config: config.clone(),
        })
    }))
}

impl HyParView {
    /// The peers held in reserve.
    pub fn passive(&self) -> &[PeerId] {
        &self.passive
    }

    fn on_join(&mut self, joiner: PeerId, cx: &mut Context) {
        self.on_neighbor(joiner, true, cx);
        for &peer in self.active.iter().filter(|&&peer| peer != joiner) {
            cx.send(peer, Message::ForwardJoin(ForwardJoin { joiner, ttl: self.config.arwl }));
        }
        // When many join at once, the walks end early, and a joiner would learn only of those that
        // joined just before and after it. So the contact, which has met them all, sends a sample.
        let peers = sample(&self.passive, self.config.ka + self.config.kp, joiner, cx.rng());
        if !peers.is_empty() {
            cx.send(joiner, Message::ShuffleReply(ShuffleReply { peers }));
        }
    }

    fn on_forward_join(&mut self, from: PeerId, walk: ForwardJoin, cx: &mut Context) {
        let ForwardJoin { joiner, ttl } = walk;
        let onward = self.active.iter().filter(|&&peer| peer != from && peer != joiner);
        match pick(onward, cx.rng()) {
            Some(&next) if ttl > 0 => {
                if ttl == self.config.prwl {
                    self.add_passive(joiner, cx);
                }
                let ttl = ttl.min(MAX_WALK) - 1;
                cx.send(next, Message::ForwardJoin(ForwardJoin { joiner, ttl }));
            }
            _ => self.ask(joiner, true, cx),
        }
    }

    fn on_neighbor(&mut self, from: PeerId, high_priority: bool, cx: &mut Context) {
        let is_wanted = self.requests.iter().any(|it| it.peer == from && it.high_priority);
        // Nodes that ask each other in a circle would accept and drop each other for ever. So after
        // a collision, a slot that an open request would fill is given only to a higher id.
        let is_spoken_for = self.active.len() + self.requests.len() >= self.config.active;
        let must_yield =
            self.has_collided && is_spoken_for && from < cx.me && !self.has_asked(from);
        let has_room = !self.is_full() && !must_yield;
        let accepted = high_priority || is_wanted || has_room || self.active.contains(&from);
        cx.send(from, Message::NeighborReply(NeighborReply { accepted }));
        if accepted {
            self.add_active(from, cx);
        }
    }

    fn on_neighbor_reply(&mut self, from: PeerId, accepted: bool, cx: &mut Context) {
        let request = self.take_request(from);
        if !accepted {
            // If both asked at once, this node may have accepted the peer. Undo that at both ends.
            if self.remove_active(from, cx) {
                self.on_stranger(from, cx);
                self.add_passive(from, cx);
            }
            self.refused.extend(request.map(|request| request.peer));
        } else if request.is_some_and(|request| request.high_priority || !self.is_full()) {
            self.add_active(from, cx);
        } else {
            self.has_collided = true;
            self.on_stranger(from, cx);
        }
        self.refill(cx);
    }

    fn on_disconnect(&mut self, from: PeerId, leaving: bool, cx: &mut Context) {
        let was_active = self.remove_active(from, cx);
        if leaving {
            self.take_request(from);
            self.passive.retain(|&mut peer| peer != from);
        } else if was_active {
            self.add_passive(from, cx);
            // The peer evicted this node, so its view is full and asking it is useless.
            self.refused.push(from);
        }
        self.refill(cx);
    }

    fn shuffle(&mut self, cx: &mut Context) {
        let Some(&first) = pick(self.active.iter(), cx.rng()) else { return };
        let mut peers = sample(&self.active, self.config.ka, cx.me, cx.rng());
        self.offered = sample(&self.passive, self.config.kp, cx.me, cx.rng()).into();
        peers.extend(&self.offered);
        self.has_shuffled = true;
        cx.send(first, Message::Shuffle(Shuffle { origin: cx.me, ttl: self.config.arwl, peers }));
    }

    fn on_shuffle(&mut self, from: PeerId, mut shuffle: Shuffle, cx: &mut Context) {
        shuffle.ttl = shuffle.ttl.min(MAX_WALK).saturating_sub(1);
        let onward = self.active.iter().filter(|&&peer| peer != from && peer != shuffle.origin);
        if let Some(&next) = pick(onward, cx.rng()).filter(|_| shuffle.ttl > 0) {
            return cx.send(next, Message::Shuffle(shuffle));
        }
        let reply = sample(&self.passive, shuffle.peers.len() + 1, shuffle.origin, cx.rng());
        cx.send(shuffle.origin, Message::ShuffleReply(ShuffleReply { peers: reply.clone() }));
        shuffle.peers.push(shuffle.origin);
        self.merge(&shuffle.peers, &reply, cx);
    }

    fn on_island_token(&mut self, mut token: IslandToken, cx: &mut Context) {
        match island::step(&mut token, cx.me, &self.active) {
            Step::PassTo(next) if self.active.contains(&next) => {
                cx.send(next, Message::IslandToken(Box::new(token)));
            }
            Step::Island => {
                let outside = self.passive.iter().filter(|peer| !token.seen.contains(peer));
                if let Some(&peer) = pick(outside, cx.rng()) {
                    self.ask(peer, true, cx);
                }
            }
            // If the token's way back is gone, the node that lost that link sends a token itself.
            Step::PassTo(_) | Step::Mainland => {}
        }
    }

    /// Asks passive peers for the free slots. Those that refuse stay passive.
    fn refill(&mut self, cx: &mut Context) {
        while self.active.len() + self.requests.len() < self.config.active {
            let isolated = self.active.is_empty() && !self.requests.iter().any(|r| r.high_priority);
            let free = self.config.active - self.active.len();
            if !isolated && self.refused.len() > REFUSALS_PER_REFILL * free * free {
                return;
            }
            let Some(candidate) = self.candidate(isolated, cx) else { return };
            self.ask(candidate, isolated, cx);
        }
    }

    /// Asks passive peers until `pending` requests are open, whether or not a slot is free.
    fn widen_search(&mut self, pending: usize, cx: &mut Context) {
        for _ in self.requests.len()..pending {
            let Some(candidate) = self.candidate(false, cx) else { return };
            self.ask(candidate, false, cx);
        }
    }

    fn candidate(&self, even_if_refused: bool, cx: &mut Context) -> Option<PeerId> {
        let unasked = self.passive.iter().copied().filter(|&peer| !self.has_asked(peer));
        pick(unasked.filter(|peer| even_if_refused || !self.refused.contains(peer)), cx.rng())
    }

    fn ask(&mut self, peer: PeerId, high_priority: bool, cx: &mut Context) {
        self.request(peer, high_priority, Message::Neighbor(Neighbor { high_priority }), cx);
    }

    fn request(&mut self, peer: PeerId, high_priority: bool, message: Message, cx: &mut Context) {
        let needless = peer == cx.me || self.active.contains(&peer);
        let pending = |r: &Request| r.peer == peer && r.high_priority >= high_priority;
        if needless || self.requests.iter().any(pending) || self.requests.len() >= MAX_REQUESTS {
            return;
        }
        self.requests.push(Request { peer, high_priority, sent: cx.now });
        cx.send(peer, message);
        self.settling.set(Timer::Retry, SETTLE, cx);
    }

    fn add_active(&mut self, peer: PeerId, cx: &mut Context) {
        self.requests.retain(|request| request.peer != peer);
        if self.active.contains(&peer) {
            return;
        }
        self.passive.retain(|&mut passive| passive != peer);
        if self.is_full() {
            let evicted = self.active[below(self.active.len(), cx.rng())];
            cx.send(evicted, Message::Disconnect(Disconnect { leaving: false }));
            self.remove_active(evicted, cx);
            self.add_passive(evicted, cx);
        }
        self.active.add(peer, cx);
    }

    fn remove_active(&mut self, peer: PeerId, cx: &mut Context) -> bool {
        let was_active = self.active.remove(peer, cx);
        if was_active {
            self.refused.clear();
            self.settling.set(Timer::Retry, SETTLE, cx);
        }
        was_active
    }

    fn add_passive(&mut self, peer: PeerId, cx: &mut Context) {
        self.merge(&[peer], &[], cx);
    }

    /// Adds peers to the passive view. If it is full, each replaces a `spare` peer or a random one.
    fn merge(&mut self, peers: &[PeerId], spare: &[PeerId], cx: &mut Context) {
        let mut spare = spare.iter().rev();
        for &peer in peers.iter().rev().take(self.config.passive) {
            if peer == cx.me || self.active.contains(&peer) || self.passive.contains(&peer) {
                continue;
            }
            if self.passive.len() < self.config.passive {
                self.passive.push(peer);
                continue;
            }
            let index = spare
                .find_map(|spare| self.passive.iter().position(|it| it == spare))
                .unwrap_or_else(|| below(self.passive.len(), cx.rng()));
            self.passive[index] = peer;
        }
    }

    fn on_settled(&mut self, cx: &mut Context) {
        self.settling.clear();
        self.has_collided = false;
        self.requests.retain(|request| cx.now - request.sent < REPLY_TIMEOUT);
        self.refill(cx);
        if !self.requests.is_empty() {
            self.settling.set(Timer::Retry, SETTLE, cx);
        }
        // A joiner should not wait a whole period to fill its passive view.
        if !self.has_shuffled {
            self.shuffle(cx);
        }
        self.on_island_token(IslandToken::default(), cx);
    }

    fn take_request(&mut self, peer: PeerId) -> Option<Request> {
        let index = self.requests.iter().position(|request| request.peer == peer)?;
        Some(self.requests.remove(index))
    }

    fn has_asked(&self, peer: PeerId) -> bool {
        self.requests.iter().any(|request| request.peer == peer)
    }

    fn is_full(&self) -> bool {
        self.active.len() >= self.config.active
    }
}

impl View for HyParView {
    fn neighbors(&self) -> &[PeerId] {
        &self.active
    }
}

impl Membership for HyParView {
    fn join(&mut self, contact: PeerId, cx: &mut Context) {
        if self.has_left {
            return;
        }
        // One join's walks fill a view. A node that has neighbours needs only the contact itself.
        if self.active.is_empty() && !self.requests.iter().any(|request| request.high_priority) {
            self.request(contact, true, Message::Join(()), cx);
        } else {
            self.ask(contact, true, cx);
        }
    }

    fn leave(&mut self, cx: &mut Context) {
        self.has_left = true;
        let known = [&self.active[..], &self.passive].concat();
        for &peer in &known[..self.active.len()] {
            // With no roster, a neighbour may know no other node, so it is sent this one's views.
            if cx.members.is_none() {
                cx.send(peer, Message::ShuffleReply(ShuffleReply { peers: known.clone() }));
            }
            cx.send(peer, Message::Disconnect(Disconnect { leaving: true }));
            self.active.remove(peer, cx);
        }
    }

    fn on_stranger(&mut self, peer: PeerId, cx: &mut Context) {
        if !self.active.contains(&peer) && !self.has_asked(peer) {
            cx.send(peer, Message::Disconnect(Disconnect { leaving: self.has_left }));
        }
    }
}

impl Protocol for HyParView {
    fn start(&mut self, cx: &mut Context) {
        let phase = cx.jitter(self.config.period);
        cx.set_timer(Timer::Cycle, phase);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        if self.has_left {
            return;
        }
        match message {
            Message::Join(()) => self.on_join(from, cx),
            Message::ForwardJoin(walk) => self.on_forward_join(from, walk, cx),
            Message::Neighbor(request) => self.on_neighbor(from, request.high_priority, cx),
            Message::NeighborReply(reply) => self.on_neighbor_reply(from, reply.accepted, cx),
            Message::Disconnect(notice) => self.on_disconnect(from, notice.leaving, cx),
            Message::Shuffle(shuffle) => self.on_shuffle(from, shuffle, cx),
            Message::ShuffleReply(reply) => {
                let offered = std::mem::take(&mut self.offered);
                self.merge(&reply.peers, &offered, cx);
            }
            Message::IslandToken(token) => self.on_island_token(*token, cx),
            _ => {}
        }
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            _ if self.has_left => {}
            Timer::Cycle => {
                self.shuffle(cx);
                self.refused.clear();
                self.refill(cx);
                cx.set_timer(Timer::Cycle, self.config.period);
            }
            _ => self.on_settled(cx),
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            _ if self.has_left => {}
            PeerChange::LinkLost(_) | PeerChange::Left => {
                let was_asked = self.has_asked(peer);
                self.requests.retain(|request| request.peer != peer);
                self.passive.retain(|&mut passive| passive != peer);
                self.remove_active(peer, cx);
                let pending = self.requests.len();
                self.refill(cx);
                if was_asked {
                    self.widen_search(pending + ASKED_PER_DEAD, cx);
                    self.settling.set(Timer::Retry, SETTLE, cx);
                }
            }
            PeerChange::Failed => self.passive.retain(|&mut passive| passive != peer),
            PeerChange::Alive if self.passive.len() < self.config.passive => {
                self.add_passive(peer, cx);
                self.settling.set(Timer::Retry, SETTLE, cx);
            }
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.active.contains(&peer) || self.passive.contains(&peer) || self.has_asked(peer)
    }
}
