//! The view of a node that has a zone: the overlay's neighbours, and those of a [`Mesh`].
//!
//! The mesh connects each zone within itself, and joins the zones by a few bridges. The overlay
//! underneath knows nothing of zones, and so stays connected as it does without them. Its links
//! between zones are *spare*: they carry a stream only if the mesh fails to.

use std::time::Duration;

use super::interface::Membership;
use super::mesh::{Mesh, Plan};
use super::neighbors::NeighborSet;
use crate::protocol::{Bridges, Wakeup};
use crate::wire::Message;
use crate::wire::roster::Record;
use crate::{Context, Event, Features, PeerChange, PeerId, Protocol, Rng, Timer, View};

/// How long changes of the roster are gathered, since each new plan reads all of it.
const GATHER: Duration = Duration::from_millis(20);

/// Invariant: the neighbours are exactly the overlay's and the mesh's.
pub(crate) struct Zoned {
    overlay: Box<dyn Membership>,
    mesh: Mesh,
    neighbors: NeighborSet,
    spare: Vec<PeerId>,
    planning: Wakeup,
    has_left: bool,
}

impl Zoned {
    pub fn over(overlay: Box<dyn Membership>) -> Self {
        let (mesh, neighbors, spare, planning, has_left) = Default::default();
        Self { overlay, mesh, neighbors, spare, planning, has_left }
    }

    /// There is a mesh only while there are several zones, and no member of an older release.
    fn plan(&mut self, cx: &mut Context) {
        let members = cx.members.filter(|_| cx.cluster_has(Features::ROUTES) && !self.has_left);
        let zoned = members.into_iter().flat_map(|it| it.live()).filter(|it| has_zone(it));
        let reserve = self.overlay.neighbors().iter().copied().filter(|&it| is_zoned(it, cx));
        let plan = Some(Plan::among(zoned, cx).with_reserve(reserve));
        self.mesh.set_plan(plan.filter(|it| it.bridges().is_some()).unwrap_or_default(), cx);
    }

    /// Runs at the end of each call: emits the changes of the whole view, in place of the overlay's.
    fn settle(&mut self, cx: &mut Context) {
        for event in cx.take_events() {
            match event {
                Event::Peer(_, PeerChange::NeighborUp | PeerChange::NeighborDown) => {
                    self.planning.set(Timer::Plan, GATHER, cx);
                }
                other => cx.emit(other),
            }
        }
        let (overlay, tied) = (self.overlay.neighbors(), Vec::from_iter(self.mesh.tied()));
        self.neighbors.follow(&[overlay, &tied].concat(), cx);
        let is_far = |&peer: &PeerId| {
            let member = cx.members.and_then(|members| members.get(peer));
            member.is_some_and(|it| has_zone(it) && it.profile.zone != cx.profile.zone)
        };
        let untied = overlay.iter().copied().filter(|peer| !tied.contains(peer));
        self.spare = untied.filter(|_| self.mesh.bridges().is_some()).filter(is_far).collect();
    }
}

fn has_zone(member: &Record) -> bool {
    !member.profile.zone.is_empty()
}

fn is_zoned(peer: PeerId, cx: &Context) -> bool {
    cx.members.and_then(|members| members.get(peer)).is_some_and(has_zone)
}

impl View for Zoned {
    fn neighbors(&self) -> &[PeerId] {
        &self.neighbors
    }

    fn peers(&self) -> &[PeerId] {
        self.overlay.peers()
    }

    fn sample(&self, count: usize, except: PeerId, rng: &mut Rng) -> Vec<PeerId> {
        self.overlay.sample(count, except, rng)
    }

    fn bridges(&self) -> Option<&Bridges> {
        self.mesh.bridges()
    }

    fn is_spare(&self, peer: PeerId) -> bool {
        self.spare.contains(&peer)
    }
}

impl Membership for Zoned {
    fn join(&mut self, contact: PeerId, cx: &mut Context) {
        self.overlay.join(contact, cx);
        self.settle(cx);
    }

    fn leave(&mut self, cx: &mut Context) {
        self.has_left = true;
        self.mesh.clear(cx);
        self.overlay.leave(cx);
        self.settle(cx);
    }

    fn on_stranger(&mut self, peer: PeerId, cx: &mut Context) {
        self.overlay.on_stranger(peer, cx);
    }
}

impl Protocol for Zoned {
    fn start(&mut self, cx: &mut Context) {
        self.overlay.start(cx);
        self.settle(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Tie(_) if self.has_left => {}
            Message::Tie(_) | Message::Untie(()) => self.mesh.on_message(from, message, cx),
            other => self.overlay.on_message(from, other, cx),
        }
        self.settle(cx);
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            Timer::Ties => self.mesh.on_timer(timer, cx),
            Timer::Plan => {
                self.planning.clear();
                self.plan(cx);
            }
            other => self.overlay.on_timer(other, cx),
        }
        self.settle(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        if matches!(change, PeerChange::Alive | PeerChange::Failed | PeerChange::Left) {
            self.planning.set(Timer::Plan, GATHER, cx);
        }
        self.mesh.on_peer(peer, change, cx);
        self.overlay.on_peer(peer, change, cx);
        self.settle(cx);
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.mesh.knows(peer) || self.overlay.knows(peer)
    }
}
