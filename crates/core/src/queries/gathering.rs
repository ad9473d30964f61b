//! One open query: whom it still waits for, and the answers that are yet to be read.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;

use super::post::{Post, sole_peer};
use super::{MAX_ERROR_BYTES, MAX_RESPONDERS};
use crate::wire::queries::{Body, Outcome, Question, Reply, ReplyId, ReplyIds};
use crate::wire::roster::Status;
use crate::{Context, PeerId, Time};

/// What an unread answer counts beside its bytes.
const OVERHEAD_BYTES: u64 = 128;

/// What one responder said.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// Its node.
    pub from: PeerId,
    /// Its answer, or why it has none.
    pub result: Result<Bytes, String>,
}

/// What the reader of a query gets next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// An answer.
    Answer(Answer),
    /// Nothing yet.
    Pending,
    /// The end, with the nodes on which a responder stayed silent.
    Over(Vec<PeerId>),
}

/// A node, and the index of one of its responders.
type Responder = (PeerId, u32);

/// Invariant: each expected responder is awaited, has an offer, is silent, or has given one answer.
pub struct Gathering {
    question: Question,
    deadline: Time,
    to: Vec<PeerId>,
    is_sent: bool,
    awaited: BTreeSet<Responder>,
    offers: BTreeMap<Responder, Offer>,
    silent: BTreeSet<PeerId>,
    /// The nodes that have said how many of their responders have the question.
    heard: BTreeSet<PeerId>,
    unread: VecDeque<Answer>,
    unread_bytes: u64,
    has_any_answer: bool,
}

struct Offer {
    bytes: u64,
    is_fetched: bool,
}

impl Gathering {
    /// A query that waits for no one yet.
    pub fn new(question: Question, deadline: Time) -> Self {
        let (to, awaited, offers, silent, heard, unread) = Default::default();
        Self {
            question,
            deadline,
            to,
            is_sent: true,
            awaited,
            offers,
            silent,
            heard,
            unread,
            unread_bytes: 0,
            has_any_answer: false,
        }
    }

    /// Has the question sent to these nodes, and waits for so many responders on each.
    pub fn address(&mut self, nodes: &[(PeerId, u32)]) {
        (self.to, self.is_sent) = (nodes.iter().map(|&(node, _)| node).collect(), false);
        for &(node, count) in nodes {
            self.awaited.extend((0..count.min(MAX_RESPONDERS)).map(|index| (node, index)));
        }
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn payload_bytes(&self) -> u64 {
        self.question.payload.len() as u64
    }

    /// How many responders it waits for, or has yet to give an answer of.
    pub fn expected(&self) -> usize {
        self.awaited.len() + self.offers.len() + self.unread.len()
    }

    pub fn is_waiting(&self) -> bool {
        !self.awaited.is_empty() || !self.offers.is_empty()
    }

    pub fn waits_for(&self, node: PeerId) -> bool {
        self.awaited.range(all_on(node)).next().is_some()
            || self.offers.range(all_on(node)).next().is_some()
    }

    /// Whether it has no more use for an answer, so that the answer's node may drop it.
    pub fn is_done_with(&self, responder: Responder) -> bool {
        !self.offers.contains_key(&responder)
    }

    pub fn next(&mut self) -> Progress {
        match self.unread.pop_front() {
            Some(answer) => {
                self.unread_bytes -= cost(&answer);
                Progress::Answer(answer)
            }
            None if self.is_waiting() => Progress::Pending,
            None => Progress::Over(self.silent.iter().copied().collect()),
        }
    }

    /// Takes in a reply, with room for `window` bytes of unread answers. If the responder has
    /// declined, returns why, and leaves it to the caller to ask another or [`add`](Self::add) that.
    pub fn on_reply(&mut self, from: PeerId, reply: Reply, window: u64) -> Option<String> {
        let responder = (from, reply.id.index);
        if self.waits_for(from) && self.heard.insert(from) {
            self.recount(from, reply.responders);
        }
        let offer = self.offers.remove(&responder);
        if !self.awaited.remove(&responder) && offer.is_none() {
            return None;
        }
        let has_room = self.unread_bytes < window || offer.is_some_and(|it| it.is_fetched);
        match reply.outcome {
            Some(Outcome::Payload(payload)) if has_room => self.add(from, Ok(payload)),
            Some(Outcome::Payload(payload)) => self.offer(responder, payload.len() as u64),
            Some(Outcome::Offered(bytes)) => self.offer(responder, bytes),
            Some(Outcome::Failed(reason)) => self.add(from, Err(reason)),
            // The table was behind, and the node had no such responder when the question came.
            Some(Outcome::Declined(_)) if reply.responders == 0 && self.has_others() => {}
            Some(Outcome::Declined(reason)) => return Some(reason),
            None => self.add(from, Err("only a later release can read its answer".into())),
        }
        None
    }

    pub fn add(&mut self, from: PeerId, result: Result<Bytes, String>) {
        let answer = Answer { from, result: result.map_err(shorten) };
        self.unread_bytes += cost(&answer);
        self.unread.push_back(answer);
        self.has_any_answer = true;
    }

    /// Sends the question if it has yet to go, and fetches the offers that fit in `window`.
    pub fn send(&mut self, window: u64, post: &mut Post, cx: &mut Context) {
        if !self.is_sent && self.is_waiting() {
            self.is_sent = post.send(&self.to, &Body::Question(self.question.clone()), cx);
        }
        // A member that has stopped in the middle of its answer must not hold up the others.
        let members = cx.members;
        let is_alive = |node| members.and_then(|it| it.get(node)).map(|it| it.status());
        let is_alive = |node| is_alive(node) == Some(Status::Alive);
        let coming = self.offers.iter().filter(|((node, _), it)| it.is_fetched && is_alive(*node));
        let mut held = coming.map(|(_, it)| it.bytes).fold(self.unread_bytes, u64::saturating_add);
        for (&(node, index), offer) in self.offers.iter_mut().filter(|(_, it)| !it.is_fetched) {
            if held >= window {
                break;
            }
            let ids = vec![ReplyId { query: self.question.id, index }];
            if is_alive(node) && post.send(&[node], &Body::Fetch(ReplyIds { ids }), cx) {
                (offer.is_fetched, held) = (true, held.saturating_add(offer.bytes));
            }
        }
    }

    /// Has whatever the link may have lost sent again.
    pub fn on_link_lost(&mut self, peer: PeerId, me: PeerId) {
        self.is_sent &= sole_peer(&self.to, me) != Some(peer) || self.heard.contains(&peer);
        self.offers.range_mut(all_on(peer)).for_each(|(_, offer)| offer.is_fetched = false);
    }

    /// Stops waiting for a node whose process is gone.
    pub fn give_up_on(&mut self, node: PeerId) {
        self.silent.extend(self.waits_for(node).then_some(node));
        self.awaited.retain(|&(on, _)| on != node);
        self.offers.retain(|&(on, _), _| on != node);
    }

    /// Stops waiting for anyone. Returns the offers that it did not take.
    pub fn end(&mut self) -> Vec<Responder> {
        self.silent.extend(std::mem::take(&mut self.awaited).into_iter().map(|(node, _)| node));
        let offers = std::mem::take(&mut self.offers);
        for (&(node, _), Offer { bytes, .. }) in &offers {
            self.add(node, Err(format!("its answer of {bytes} bytes did not arrive in time")));
        }
        offers.into_keys().collect()
    }

    /// Waits for as many responders as a node says that it has. With none, it still sends a reply.
    fn recount(&mut self, node: PeerId, responders: u32) {
        let count = if self.question.one { 1 } else { responders.clamp(1, MAX_RESPONDERS) };
        for surplus in Vec::from_iter(self.awaited.range((node, count)..=(node, u32::MAX)).copied())
        {
            self.awaited.remove(&surplus);
        }
        self.awaited.extend((0..count).map(|index| (node, index)));
    }

    fn offer(&mut self, responder: Responder, bytes: u64) {
        self.offers.insert(responder, Offer { bytes, is_fetched: false });
    }

    fn has_others(&self) -> bool {
        self.is_waiting() || self.has_any_answer || !self.silent.is_empty()
    }
}

/// Cuts the text of an error to its limit.
pub fn shorten(mut text: String) -> String {
    let end = (0..=MAX_ERROR_BYTES).rev().find(|&end| text.is_char_boundary(end));
    text.truncate(end.unwrap_or(0));
    text
}

fn all_on(node: PeerId) -> std::ops::RangeInclusive<Responder> {
    (node, 0)..=(node, u32::MAX)
}

fn cost(answer: &Answer) -> u64 {
    OVERHEAD_BYTES + answer.result.as_ref().map_or_else(String::len, Bytes::len) as u64
}
