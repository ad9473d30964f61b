//! Cyclon (Voulgaris, Gavidia and van Steen, 2005): once a cycle, a node swaps some entries of its
//! view with the peer that it has known longest.
//!
//! Each swap makes one fresh entry for the node that starts it and uses up an old one. So every
//! node stays about equally well known, and one that has died or left is forgotten within as many
//! cycles as a view has entries.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::interface::{Membership, REPLY_TIMEOUT};
use crate::protocol::params::{Built, Params};
use crate::protocol::{Cycle, sample};
use crate::wire::Message;
use crate::wire::membership::{Entries, Introduce};
use crate::{Context, PeerChange, PeerId, Protocol, Time, Timer, View};

/// About the average path, so that a join's walks end anywhere in the overlay.
const WALK_STEPS: u32 = 4;

/// Reads `view`, `shuffle` and `period`. The defaults are the paper's.
pub(crate) fn factory(params: &mut Params) -> Built<dyn Membership> {
    let view: usize = params.number("view", 2..=1024)?.unwrap_or(20);
    let shuffle = params.number("shuffle", 1..=view)?.unwrap_or((view * 2).div_ceil(5));
    let config = Config { view, shuffle, cycle: Cycle::new(params)? };
    Ok(Arc::new(move || {
        Box::new(Cyclon { config, peers: Vec::new(), ages: Vec::new(), swaps: Vec::new() })
    }))
}

#[derive(Clone, Copy)]
struct Config {
    view: usize,
    shuffle: usize,
    cycle: Cycle,
}

/// Invariant: the view lists no peer twice and never this node, and each entry has an age.
struct Cyclon {
    config: Config,
    peers: Vec<PeerId>,
    ages: Vec<u32>,
    /// The shuffles that this node started and that have no answer yet. They can overlap.
    swaps: Vec<Swap>,
}

struct Swap {
    partner: PeerId,
    sent: Vec<PeerId>,
    began: Time,
}

impl Cyclon {
    /// Starts a swap with the oldest peer, which stays until it answers, as it may be the only one.
    fn shuffle(&mut self, cx: &mut Context) {
        self.ages.iter_mut().for_each(|age| *age = age.saturating_add(1));
        let idle = (0..self.peers.len()).filter(|&index| !self.is_asked(self.peers[index]));
        let Some(oldest) = idle.max_by_key(|&index| self.ages[index]) else { return };
        let partner = self.peers[oldest];
        let sent = sample(&self.peers, self.config.shuffle - 1, partner, cx.rng());
        let mut entries = self.entries(&sent);
        entries.peers.push(cx.me);
        entries.ages.push(0);
        cx.send(partner, Message::Swap(entries));
        self.swaps.push(Swap { partner, sent, began: cx.now });
    }

    fn on_swap(&mut self, from: PeerId, entries: &Entries, cx: &mut Context) {
        let sent = sample(&self.peers, self.config.shuffle, from, cx.rng());
        cx.send(from, Message::SwapReply(self.entries(&sent)));
        self.merge(entries, sent, cx);
    }

    fn on_swap_reply(&mut self, from: PeerId, entries: &Entries, cx: &mut Context) {
        let mut spare = Vec::new();
        if let Some(swap) = self.take_swap(from) {
            spare = swap.sent;
            // New entries replace the partner first. If it is not replaced, its age restarts at 0.
            spare.push(from);
            if let Some(index) = self.index_of(from) {
                self.ages[index] = 0;
            }
        }
        self.merge(entries, spare, cx);
    }

    /// Merges received entries into the view. A known peer keeps the younger age. A new peer takes
    /// a free slot, or else replaces one of the `spare` peers, or else a random peer.
    fn merge(&mut self, entries: &Entries, mut spare: Vec<PeerId>, cx: &mut Context) {
        let received = entries.peers.iter().zip(&entries.ages).take(self.config.view);
        spare.retain(|peer| !entries.peers.contains(peer));
        for (&peer, &age) in received {
            if let Some(index) = self.index_of(peer) {
                self.ages[index] = self.ages[index].min(age);
            } else {
                self.insert(peer, age, &mut spare, cx);
            }
        }
    }

    /// Adds a peer to the view, and returns the entry that it replaced.
    fn insert(
        &mut self,
        peer: PeerId,
        age: u32,
        spare: &mut Vec<PeerId>,
        cx: &mut Context,
    ) -> Option<(PeerId, u32)> {
        if peer == cx.me || self.peers.contains(&peer) {
            return None;
        }
        if self.peers.len() < self.config.view {
            self.peers.push(peer);
            self.ages.push(age);
            return None;
        }
        let index = std::iter::from_fn(|| spare.pop())
            .find_map(|spare| self.index_of(spare))
            .unwrap_or_else(|| cx.rng().random_range(..self.peers.len()));
        let replaced = (self.peers[index], self.ages[index]);
        (self.peers[index], self.ages[index]) = (peer, age);
        Some(replaced)
    }

    /// Passes a join's walk on, or ends it by taking the joiner into the view. The joiner is sent
    /// the entry that it replaces, so a join changes no other node's in-degree.
    fn on_introduce(&mut self, Introduce { joiner, ttl }: Introduce, cx: &mut Context) {
        if ttl > 0
            && let Some(&next) = self.peers.choose(cx.rng()).filter(|&&next| next != joiner)
        {
            let ttl = ttl.min(WALK_STEPS) - 1;
            return cx.send(next, Message::Introduce(Introduce { joiner, ttl }));
        }
        let (peer, age) = self.insert(joiner, 0, &mut Vec::new(), cx).unwrap_or((cx.me, 0));
        cx.send(joiner, Message::Traded(Box::new(Entries { peers: vec![peer], ages: vec![age] })));
    }

    /// Drops a silent partner, unless it is the last peer: an empty view would never recover.
    fn give_up_on(&mut self, partner: PeerId) {
        if self.take_swap(partner).is_some() && self.peers.len() > 1 {
            self.remove(partner);
        }
    }

    fn remove(&mut self, peer: PeerId) {
        if let Some(index) = self.index_of(peer) {
            self.peers.swap_remove(index);
            self.ages.swap_remove(index);
        }
    }

    fn entries(&self, peers: &[PeerId]) -> Box<Entries> {
        let ages = peers.iter().filter_map(|&peer| self.index_of(peer)).map(|at| self.ages[at]);
        Box::new(Entries { peers: peers.to_vec(), ages: ages.collect() })
    }

    fn take_swap(&mut self, partner: PeerId) -> Option<Swap> {
        let index = self.swaps.iter().position(|swap| swap.partner == partner)?;
        Some(self.swaps.remove(index))
    }

    fn is_asked(&self, peer: PeerId) -> bool {
        self.swaps.iter().any(|swap| swap.partner == peer)
    }

    fn index_of(&self, peer: PeerId) -> Option<usize> {
        self.peers.iter().position(|&known| known == peer)
    }
}

impl View for Cyclon {
    fn neighbors(&self) -> &[PeerId] {
        &self.peers
    }
}

impl Membership for Cyclon {
    fn join(&mut self, contact: PeerId, cx: &mut Context) {
        // A node that has a view only adds the contact to it, and shuffles do the rest.
        if self.peers.is_empty() {
            cx.send(contact, Message::Join(()));
        }
        self.insert(contact, 0, &mut Vec::new(), cx);
    }
}

impl Protocol for Cyclon {
    fn start(&mut self, cx: &mut Context) {
        self.config.cycle.start(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Swap(entries) => self.on_swap(from, &entries, cx),
            Message::SwapReply(entries) => self.on_swap_reply(from, &entries, cx),
            Message::Join(()) => {
                for _ in 0..self.config.view {
                    self.on_introduce(Introduce { joiner: from, ttl: WALK_STEPS }, cx);
                }
            }
            Message::Introduce(walk) => self.on_introduce(walk, cx),
            Message::Traded(entries) => self.merge(&entries, Vec::new(), cx),
            _ => {}
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        while let Some(swap) = self.swaps.first()
            && cx.now - swap.began >= REPLY_TIMEOUT
        {
            self.give_up_on(swap.partner);
        }
        self.shuffle(cx);
        cx.set_timer(Timer::Cycle, self.config.cycle.period);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, _: &mut Context) {
        match change {
            PeerChange::LinkLost(_) => self.give_up_on(peer),
            PeerChange::Failed | PeerChange::Left => self.remove(peer),
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.peers.contains(&peer)
    }
}
