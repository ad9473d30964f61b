//! The way that each letter takes: a link if it is for one node, and otherwise the broadcast.
//!
//! Two nodes that only dial out can have no link. So after a failed dial, the letters for that
//! peer take a *detour* through the broadcast, until there is a link.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;

use crate::broadcast::Broadcast;
use crate::broadcast::plumtree::{self, Plumtree};
use crate::wire::Message;
use crate::wire::batch::Draft;
use crate::wire::queries::{Body, Letter};
use crate::{Context, Event, Features, PeerId, Time};

/// The recent letters that a node keeps for its neighbours to catch up from.
const LOG_BYTES: u64 = 8 << 20;
/// After this long, a peer that could not be dialled is dialled again.
const DETOUR_TIME: Duration = Duration::from_secs(60);

/// Invariant: it queues nothing for other nodes. A letter that cannot go now stays with its writer.
pub struct Post {
    plumtree: Plumtree,
    draft: Draft,
    /// The peers that letters take a detour to, and since when.
    detours: BTreeMap<PeerId, Time>,
    /// The letters for this node, each with its sender.
    arrived: VecDeque<(PeerId, Body)>,
}

impl Post {
    pub fn new() -> Self {
        let config = plumtree::Config { budget_bytes: Some(LOG_BYTES), ..Default::default() };
        let (draft, detours, arrived) = Default::default();
        Self { plumtree: Plumtree::new(config), draft, detours, arrived }
    }

    pub fn plumtree(&self) -> &Plumtree {
        &self.plumtree
    }

    pub fn plumtree_mut(&mut self) -> &mut Plumtree {
        &mut self.plumtree
    }

    /// Sends a letter to these nodes, which may include this one. Returns false if it cannot go now.
    pub fn send(&mut self, to: &[PeerId], body: &Body, cx: &mut Context) -> bool {
        let is_sent = match sole_peer(to, cx.me) {
            Some(peer) => self.send_to(peer, body, cx),
            None => to == [cx.me] || self.broadcast(to, body, cx),
        };
        if is_sent && to.contains(&cx.me) {
            self.arrived.push_back((cx.me, body.clone()));
        }
        is_sent
    }

    /// The next letter for this node, and its sender.
    pub fn receive(&mut self) -> Option<(PeerId, Body)> {
        self.arrived.pop_front()
    }

    /// A letter has come over a link.
    pub fn on_letter(&mut self, from: PeerId, letter: Letter) {
        self.arrived.extend(letter.body.map(|body| (from, body)));
    }

    /// Takes in what Plumtree has brought. Returns whether it has room for letters again.
    pub fn collect(&mut self, cx: &mut Context) -> bool {
        let mut has_room = false;
        for event in cx.take_events() {
            match event {
                Event::Deliver { batch, .. } if batch.origin != cx.me => {
                    for (_, bytes) in batch.messages() {
                        let letter = Letter::decode(batch.block.slice_ref(bytes));
                        self.on_broadcast(batch.origin, letter.unwrap_or_default(), cx);
                    }
                }
                Event::Admitting => has_room = true,
                _ => {}
            }
        }
        has_room
    }

    pub fn on_failed_dial(&mut self, peer: PeerId, cx: &Context) {
        self.detours.retain(|_, since| cx.now - *since < DETOUR_TIME);
        if is_live(peer, cx) {
            self.detours.entry(peer).or_insert(cx.now);
        }
    }

    fn on_broadcast(&mut self, from: PeerId, letter: Letter, cx: &mut Context) {
        if !letter.to.contains(&cx.me) {
            return;
        }
        // Its sender could not dial this node. A dial the other way may work.
        if sole_peer(&letter.to, from).is_some() && !self.takes_detour(from, cx.now) {
            self.on_failed_dial(from, cx);
            knock(from, cx);
        }
        self.on_letter(from, letter);
    }

    fn send_to(&mut self, peer: PeerId, body: &Body, cx: &mut Context) -> bool {
        if !cx.link_has(peer, Features::NONE) {
            if !is_live(peer, cx) {
                return false;
            } else if self.takes_detour(peer, cx.now) {
                return self.broadcast(&[peer], body, cx);
            }
        }
        let has_room = !body.is_bulk() || cx.has_room(peer);
        if has_room {
            let letter = Letter { to: Vec::new(), body: Some(body.clone()) };
            cx.send(peer, Message::Letter(Box::new(letter)));
        }
        has_room
    }

    fn broadcast(&mut self, to: &[PeerId], body: &Body, cx: &mut Context) -> bool {
        if self.plumtree.hold().is_some() {
            return false;
        }
        self.draft.push(&[], &Letter { to: to.to_vec(), body: Some(body.clone()) }.encode_to_vec());
        if let Some(batch) = self.draft.seal(cx.me, &cx.profile.name, false) {
            self.plumtree.broadcast(Arc::new(batch), cx);
        }
        true
    }

    fn takes_detour(&self, peer: PeerId, now: Time) -> bool {
        self.detours.get(&peer).is_some_and(|&since| now - since < DETOUR_TIME)
    }
}

/// Dials a peer, unless there is a link to it.
pub fn knock(peer: PeerId, cx: &mut Context) {
    cx.send(peer, Message::Letter(Box::default()));
}

/// The node that a letter is for, if there is exactly one beside its sender.
pub fn sole_peer(to: &[PeerId], sender: PeerId) -> Option<PeerId> {
    let mut others = to.iter().copied().filter(|&node| node != sender);
    others.next().filter(|_| others.next().is_none())
}

pub fn is_live(peer: PeerId, cx: &Context) -> bool {
    cx.members.is_some_and(|members| members.is_live(peer))
}
