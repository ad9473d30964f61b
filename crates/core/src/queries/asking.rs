//! This node's open queries.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use super::choice::{self, Candidate};
use super::gathering::{Gathering, Progress};
use super::post::Post;
use super::{MAX_OPEN, MAX_WITHIN, Refusal};
use crate::wire::queries::{Body, Question, Reply, ReplyId, ReplyIds, Tag};
use crate::{Context, PeerId, Time, micros};

/// The most receipts in one letter.
const RECEIPTS_PER_LETTER: usize = 4096;

/// What a user asks.
#[derive(Clone, Debug, Default)]
pub struct Query {
    /// The name that its responders answer.
    pub name: Bytes,
    /// What they are given.
    pub payload: Bytes,
    /// The tags that their nodes must have.
    pub tags: Vec<Tag>,
    /// Whether only one of them is to run it.
    pub one: bool,
    /// How long to wait for them.
    pub within: Duration,
}

/// Invariant: no two open queries have the same slot, and `payload_bytes` is the sum of theirs.
#[derive(Default)]
pub struct Asking {
    open: BTreeMap<u64, Open>,
    free_slots: BTreeSet<u64>,
    asked: u64,
    payload_bytes: u64,
    /// The answers that their nodes may drop, until they have been told so.
    receipts: BTreeMap<PeerId, Vec<ReplyId>>,
    /// The queries whose readers have something new to read.
    woken: Vec<u64>,
}

struct Open {
    gathering: Gathering,
    /// For a query that goes to one: the nodes that have not been tried.
    spare: Vec<Candidate>,
}

impl Asking {
    /// Opens a query, and returns its id. `nodes` are those with a responder of its name.
    pub fn ask(
        &mut self,
        query: &Query,
        nodes: &[Candidate],
        post: &mut Post,
        cx: &mut Context,
    ) -> Result<u64, Refusal> {
        let nodes = choice::eligible(nodes, &query.tags, cx);
        if nodes.is_empty() {
            return Err(Refusal::NoResponder);
        } else if self.is_busy(cx) {
            return Err(Refusal::Busy);
        }
        self.asked += 1;
        self.payload_bytes += query.payload.len() as u64;
        let slot = self.free_slots.pop_first().unwrap_or(self.open.len() as u64);
        let (id, within) = (self.asked * MAX_OPEN + slot, query.within.min(MAX_WITHIN));
        let (Query { name, payload, tags, one, .. }, deadline) = (query.clone(), cx.now + within);
        let (deadline_us, within_us) = (micros(deadline - Time::ZERO), micros(within));
        let question = Question { id, name, tags, one, deadline_us, within_us, payload };
        let mut gathering = Gathering::new(question, deadline);
        if !one {
            gathering.address(&nodes);
        }
        self.open.insert(id, Open { gathering, spare: if one { nodes } else { Vec::new() } });
        self.try_spare(id, cx);
        self.send(id, post, cx);
        Ok(id)
    }

    pub fn expected(&self, id: u64) -> usize {
        self.open.get(&id).map_or(0, |open| open.gathering.expected())
    }

    pub fn next(&mut self, id: u64, post: &mut Post, cx: &mut Context) -> Progress {
        let progress = self.open.get_mut(&id).map(|open| open.gathering.next());
        self.send(id, post, cx);
        progress.unwrap_or(Progress::Over(Vec::new()))
    }

    pub fn is_busy(&self, cx: &Context) -> bool {
        self.open.len() as u64 >= MAX_OPEN || self.payload_bytes >= cx.settings.retention_bytes
    }

    pub fn close(&mut self, id: u64) {
        self.end(id);
        if let Some(open) = self.open.remove(&id) {
            self.free_slots.insert(id % MAX_OPEN);
            self.payload_bytes -= open.gathering.payload_bytes();
        }
    }

    pub fn on_reply(&mut self, from: PeerId, reply: Reply, post: &mut Post, cx: &mut Context) {
        let (id, window) = (reply.id, self.window(cx));
        let open = self.open.get_mut(&id.query);
        let declined = open.and_then(|it| it.gathering.on_reply(from, reply, window));
        let refusal = declined.filter(|_| !self.try_spare(id.query, cx));
        let mut is_done = true;
        if let Some(Open { gathering, .. }) = self.open.get_mut(&id.query) {
            refusal.into_iter().for_each(|reason| gathering.add(from, Err(reason)));
            is_done = gathering.is_done_with((from, id.index));
            self.woken.push(id.query);
        }
        if is_done {
            self.acknowledge(from, id);
        }
        self.send(id.query, post, cx);
    }

    pub fn on_link_lost(&mut self, peer: PeerId, me: PeerId) {
        self.open.values_mut().for_each(|open| open.gathering.on_link_lost(peer, me));
    }

    pub fn waits_for(&self, node: PeerId) -> bool {
        self.open.values().any(|open| open.gathering.waits_for(node))
    }

    /// Stops waiting for a node whose process is gone.
    pub fn give_up_on(&mut self, node: PeerId) {
        for (&id, open) in self.open.iter_mut().filter(|(_, it)| it.gathering.waits_for(node)) {
            open.gathering.give_up_on(node);
            self.woken.push(id);
        }
    }

    /// Ends the queries whose time is up, and returns the earliest deadline of the others.
    pub fn expire(&mut self, now: Time) -> Time {
        let due = Vec::from_iter(self.deadlines().filter(|&(_, deadline)| deadline <= now));
        for (id, _) in due {
            self.end(id);
            self.woken.push(id);
        }
        self.deadlines().map(|(_, deadline)| deadline).min().unwrap_or(Time::NEVER)
    }

    /// Sends the questions and the fetches that could not go before.
    pub fn send_all(&mut self, post: &mut Post, cx: &mut Context) {
        let window = self.window(cx);
        self.open.values_mut().for_each(|open| open.gathering.send(window, post, cx));
    }

    /// If a receipt cannot go, its answer is dropped at the query's deadline instead.
    pub fn send_receipts(&mut self, post: &mut Post, cx: &mut Context) {
        for (node, ids) in std::mem::take(&mut self.receipts) {
            for ids in ids.chunks(RECEIPTS_PER_LETTER) {
                post.send(&[node], &Body::Receipt(ReplyIds { ids: ids.to_vec() }), cx);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        !self.receipts.is_empty() || self.deadlines().next().is_some()
    }

    pub fn woken(&mut self) -> &mut Vec<u64> {
        &mut self.woken
    }

    /// Addresses a query that goes to one to the best node that is left. Returns false if none is.
    fn try_spare(&mut self, id: u64, cx: &mut Context) -> bool {
        let load = |node| self.open.values().filter(|it| it.gathering.waits_for(node)).count();
        let spare = self.open.get(&id).map_or(&[][..], |open| &open.spare);
        let best = choice::best(spare, |node| load(node) as u64, cx);
        let Some((node, open)) = best.zip(self.open.get_mut(&id)) else { return false };
        open.spare.retain(|&(spare, _)| spare != node);
        open.gathering.address(&[(node, 1)]);
        true
    }

    fn send(&mut self, id: u64, post: &mut Post, cx: &mut Context) {
        let window = self.window(cx);
        self.open.get_mut(&id).into_iter().for_each(|it| it.gathering.send(window, post, cx));
    }

    pub fn end(&mut self, id: u64) {
        let untaken = self.open.get_mut(&id).map(|open| open.gathering.end());
        for (node, index) in untaken.into_iter().flatten() {
            self.acknowledge(node, ReplyId { query: id, index });
        }
    }

    fn acknowledge(&mut self, node: PeerId, id: ReplyId) {
        self.receipts.entry(node).or_default().push(id);
    }

    fn deadlines(&self) -> impl Iterator<Item = (u64, Time)> {
        let waiting = self.open.iter().filter(|(_, open)| open.gathering.is_waiting());
        waiting.map(|(&id, open)| (id, open.gathering.deadline()))
    }

    /// The open queries share a quarter of the retention for their unread answers.
    fn window(&self, cx: &Context) -> u64 {
        (cx.settings.retention_bytes / 4 / self.open.len().max(1) as u64).max(1)
    }
}
