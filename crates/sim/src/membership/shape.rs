//! The ring and the star: fixed overlays to compare others with. Neither routes around a failure.

use std::sync::Arc;

use rumorwire_core::membership::{Membership, NeighborSet};
use rumorwire_core::protocol::Wakeup;
use rumorwire_core::protocol::params::Factory;
use rumorwire_core::wire::Message;
use rumorwire_core::{Context, PeerChange, PeerId, Protocol, Timer, View};

use super::processes::ProcessList;
use crate::secs;

/// The machines that the node at `place` dials. All have lower numbers, and so have started.
type Plan = fn(place: usize, nodes: usize) -> Vec<usize>;

/// Each node is linked to the one before it and the one after it.
pub fn ring(place: usize, nodes: usize) -> Vec<usize> {
    let closing = (place > 1 && place == nodes - 1).then_some(0);
    place.checked_sub(1).into_iter().chain(closing).collect()
}

/// The first node is linked to all others.
pub fn star(place: usize, _: usize) -> Vec<usize> {
    Vec::from_iter((place > 0).then_some(0))
}

pub fn factory(all: Arc<ProcessList>, plan: Plan) -> Factory<dyn Membership> {
    Arc::new(move || {
        let neighbors = NeighborSet::default();
        Box::new(Shape { all: all.clone(), plan, neighbors, retry: Wakeup::default() })
    })
}

/// Invariant: while a neighbour that this node must dial is missing, a retry is due.
struct Shape {
    all: Arc<ProcessList>,
    plan: Plan,
    neighbors: NeighborSet,
    retry: Wakeup,
}

impl Shape {
    fn dial(&mut self, cx: &mut Context) {
        let (Some(place), line) = (self.all.place(cx.me), self.all.line()) else { return };
        let mut missing = (self.plan)(place, line.len());
        missing.retain(|&mate| !self.neighbors.contains(&line[mate]));
        missing.iter().for_each(|&mate| cx.send(line[mate], Message::Link(false)));
        if !missing.is_empty() {
            self.retry.set(Timer::Retry, secs(1), cx);
        }
    }
}

impl View for Shape {
    fn neighbors(&self) -> &[PeerId] {
        &self.neighbors
    }
}

impl Membership for Shape {
    fn on_stranger(&mut self, peer: PeerId, cx: &mut Context) {
        cx.send(peer, Message::Unlink(Default::default()));
    }
}

impl Protocol for Shape {
    fn start(&mut self, cx: &mut Context) {
        self.dial(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Link(_) => {
                cx.send(from, Message::Linked(()));
                self.neighbors.add(from, cx);
            }
            Message::Linked(()) => self.neighbors.add(from, cx),
            Message::Unlink(_) if self.neighbors.remove(from, cx) => {
                self.retry.set(Timer::Retry, secs(1), cx)
            }
            _ => {}
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.retry.clear();
        self.dial(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        if matches!(change, PeerChange::LinkLost(_)) && self.neighbors.remove(peer, cx) {
            self.retry.set(Timer::Retry, secs(1), cx);
        }
    }
}
