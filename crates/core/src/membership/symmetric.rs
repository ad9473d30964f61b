//! A small symmetric view on top of a membership whose own view is one-way, large or ever changing.
//!
//! Plumtree, and with it the roster and the store, needs a few lasting neighbours, each of which
//! lists this node as a neighbour too. They are picked from the membership underneath (the
//! *sampler*), and kept while they live. Gossip goes on using the sampler's own view.

use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;

use super::interface::{Membership, REPLY_TIMEOUT};
use super::neighbors::NeighborSet;
use crate::protocol::params::Factory;
use crate::protocol::sample;
use crate::wire::Message;
use crate::wire::membership::Unlink;
use crate::{Context, PeerChange, PeerId, Protocol, Rng, Time, Timer, View};

/// A node with fewer neighbours asks for more. A random graph of this degree hardly ever splits.
const ENOUGH: usize = 4;
/// A node with this many neighbours refuses more, except for an urgent request.
const FULL: usize = 8;
/// The limit on neighbours. A node exceeds [`FULL`] only to relink peers after an eviction.
const MOST: usize = 2 * FULL;
const MAX_REQUESTS: usize = 64;
const UPKEEP: Duration = Duration::from_millis(500);

/// Puts a symmetric view on top of each membership that `sampler` makes.
pub(crate) fn over(sampler: Factory<dyn Membership>) -> Factory<dyn Membership> {
    Arc::new(move || {
        let (sampler, neighbors) = (sampler(), NeighborSet::default());
        Box::new(Symmetric { sampler, neighbors, requests: Vec::new(), has_left: false })
    })
}

/// Invariant: a peer becomes a neighbour only by a request and its reply, so both ends agree.
struct Symmetric {
    sampler: Box<dyn Membership>,
    neighbors: NeighborSet,
    requests: Vec<(PeerId, Time)>,
    has_left: bool,
}

impl Symmetric {
    /// Answers a request to be neighbours. An urgent request is never refused: a full node evicts a
    /// neighbour, and tells the evicted node to link to the newcomer instead.
    fn on_link(&mut self, from: PeerId, urgent: bool, cx: &mut Context) {
        if self.neighbors.len() >= FULL && !self.neighbors.contains(&from) {
            let Some(&evicted) = self.neighbors.choose(cx.rng()).filter(|_| urgent) else {
                return cx.send(from, Message::Unlink(Unlink::default()));
            };
            cx.send(evicted, Message::Unlink(Unlink { instead: Some(from) }));
            self.neighbors.remove(evicted, cx);
        }
        self.accept(from, cx);
    }

    fn accept(&mut self, peer: PeerId, cx: &mut Context) {
        cx.send(peer, Message::Linked(()));
        self.neighbors.add(peer, cx);
    }

    fn on_linked(&mut self, from: PeerId, cx: &mut Context) {
        if self.take_request(from) && self.neighbors.len() < MOST {
            self.neighbors.add(from, cx);
        } else {
            self.on_stranger(from, cx);
        }
    }

    fn on_unlink(&mut self, from: PeerId, instead: Option<PeerId>, cx: &mut Context) {
        self.take_request(from);
        if self.neighbors.remove(from, cx) {
            match instead {
                Some(heir) => self.ask(heir, Message::Relink(()), cx),
                None => self.refill(cx),
            }
        }
    }

    fn refill(&mut self, cx: &mut Context) {
        let has = |it: &Self| it.neighbors.len() + it.requests.len();
        if has(self) >= ENOUGH {
            return;
        }
        for peer in self.sampler.sample(2 * ENOUGH, cx.me, cx.rng()) {
            if has(self) < ENOUGH {
                self.ask(peer, Message::Link(has(self) == 0), cx);
            }
        }
    }

    fn ask(&mut self, peer: PeerId, request: Message, cx: &mut Context) {
        let is_needless = peer == cx.me || self.neighbors.contains(&peer) || self.has_asked(peer);
        if !is_needless && self.requests.len() < MAX_REQUESTS {
            self.requests.push((peer, cx.now));
            cx.send(peer, request);
        }
    }

    fn on_upkeep(&mut self, cx: &mut Context) {
        self.requests.retain(|&(_, asked)| cx.now - asked < REPLY_TIMEOUT);
        self.refill(cx);
        if self.sampler.neighbors().is_empty()
            && let Some(&contact) = self.neighbors.choose(cx.rng())
        {
            self.sampler.join(contact, cx);
        }
        cx.set_timer(Timer::Upkeep, UPKEEP);
    }

    fn take_request(&mut self, peer: PeerId) -> bool {
        let had_asked = self.has_asked(peer);
        self.requests.retain(|&(asked, _)| asked != peer);
        had_asked
    }

    fn has_asked(&self, peer: PeerId) -> bool {
        self.requests.iter().any(|&(asked, _)| asked == peer)
    }
}

impl View for Symmetric {
    fn neighbors(&self) -> &[PeerId] {
        &self.neighbors
    }

    /// The sampler's view, or the neighbours while that is empty, as it is just after a join.
    fn peers(&self) -> &[PeerId] {
        Some(self.sampler.neighbors()).filter(|it| !it.is_empty()).unwrap_or(&self.neighbors)
    }

    fn sample(&self, count: usize, except: PeerId, rng: &mut Rng) -> Vec<PeerId> {
        match self.sampler.neighbors() {
            [] => sample(&self.neighbors, count, except, rng),
            _ => self.sampler.sample(count, except, rng),
        }
    }
}

impl Membership for Symmetric {
    fn join(&mut self, contact: PeerId, cx: &mut Context) {
        if !self.has_left {
            self.sampler.join(contact, cx);
            self.take_request(contact);
            self.ask(contact, Message::Link(true), cx);
        }
    }

    fn leave(&mut self, cx: &mut Context) {
        self.has_left = true;
        self.sampler.leave(cx);
        while let Some(&peer) = self.neighbors.last() {
            cx.send(peer, Message::Unlink(Unlink::default()));
            self.neighbors.remove(peer, cx);
        }
    }

    fn on_stranger(&mut self, peer: PeerId, cx: &mut Context) {
        if !self.neighbors.contains(&peer) && !self.has_asked(peer) {
            cx.send(peer, Message::Unlink(Unlink::default()));
        }
    }
}

impl Protocol for Symmetric {
    fn start(&mut self, cx: &mut Context) {
        self.sampler.start(cx);
        let phase = cx.jitter(UPKEEP);
        cx.set_timer(Timer::Upkeep, phase);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            _ if self.has_left => {}
            Message::Link(urgent) => self.on_link(from, urgent, cx),
            Message::Relink(()) if self.neighbors.len() < MOST => self.accept(from, cx),
            Message::Relink(()) => self.on_link(from, false, cx),
            Message::Linked(()) => self.on_linked(from, cx),
            Message::Unlink(Unlink { instead }) => self.on_unlink(from, instead, cx),
            other => self.sampler.on_message(from, other, cx),
        }
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            _ if self.has_left => {}
            Timer::Upkeep => self.on_upkeep(cx),
            other => self.sampler.on_timer(other, cx),
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        self.sampler.on_peer(peer, change, cx);
        if !self.has_left && matches!(change, PeerChange::LinkLost(_) | PeerChange::Left) {
            self.on_unlink(peer, None, cx);
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.neighbors.contains(&peer) || self.has_asked(peer) || self.sampler.knows(peer)
    }
}
