//! Queries as the engine and the driver see them.

use std::time::Duration;

use bytes::Bytes;

use super::askers::Askers;
use super::asking::{Asking, Query};
use super::gathering::{Progress, shorten};
use super::post::{Post, is_live, knock};
use super::replies::Replies;
use super::responders::{Job, Responders, Ticket};
use super::{MAX_WITHIN, Refusal};
use crate::protocol::{Checked, Wakeup, require};
use crate::wire::queries::{Body, Outcome, Question, Reading};
use crate::wire::{Message, Partial};
use crate::{
    Channel, Context, Event, Loss, PeerChange, PeerId, Protocol, Service, Settings, Time, Timer,
    micros,
};

/// While there is work, this is how often a node sends receipts, and tries again what did not go.
const TICK: Duration = Duration::from_millis(50);
/// How long a node that had responders stays at a clean exit, to decline the questions that are on
/// their way. Their askers can then choose another node.
const DECLINING_TIME: Duration = Duration::from_millis(200);
/// How long a clean exit waits for the queries that run, and for the receipts of their answers.
const FINISHING_TIME: Duration = Duration::from_secs(2);

/// One node's part in queries. It emits [`Event::Changed`] when someone is to be
/// [woken](Self::take_woken).
///
/// Invariant: the tick is set while a query waits or runs, or a letter has yet to be sent or
/// acknowledged.
pub struct Queries {
    post: Post,
    asking: Asking,
    responders: Responders,
    askers: Askers,
    replies: Replies,
    tick: Wakeup,
    /// When a clean exit began, and whether the node had responders then.
    leaving: Option<(Time, bool)>,
}

/// Who may have something new to take.
pub struct Woken {
    /// The ids of open queries.
    pub queries: Vec<u64>,
    /// The ids of responders.
    pub responders: Vec<u64>,
}

// Asking.
impl Queries {
    pub(crate) fn new() -> Self {
        let (asking, responders, askers, replies, tick) = Default::default();
        Self { post: Post::new(), asking, responders, askers, replies, tick, leaving: None }
    }

    pub(crate) fn ask(
        &mut self,
        query: &Query,
        nodes: &[(PeerId, u32)],
        cx: &mut Context,
    ) -> Result<u64, Refusal> {
        let id = self.asking.ask(query, nodes, &mut self.post, cx)?;
        self.tick.set(Timer::Sweep, TICK.min(query.within), cx);
        self.settle(cx);
        Ok(id)
    }

    /// How many answers a query that was just opened expects.
    pub fn expected(&self, query: u64) -> usize {
        self.asking.expected(query)
    }

    /// An open query's next answer, or its end.
    pub fn next_answer(&mut self, query: u64, cx: &mut Context) -> Progress {
        let progress = self.asking.next(query, &mut self.post, cx);
        self.settle(cx);
        progress
    }

    /// Ends a query early. The answers that have come can still be read.
    pub fn stop_waiting(&mut self, query: u64) {
        self.asking.end(query);
    }

    /// Closes a query. Returns whether the node was too [busy](Refusal::Busy) to ask until now.
    pub fn close(&mut self, query: u64, cx: &Context) -> bool {
        let was_busy = self.asking.is_busy(cx);
        self.asking.close(query);
        was_busy
    }

    /// Who is to be woken.
    pub fn take_woken(&mut self) -> Woken {
        let queries = std::mem::take(self.asking.woken());
        Woken { queries, responders: std::mem::take(self.responders.woken()) }
    }
}

// Answering.
impl Queries {
    pub(crate) fn add_responder(&mut self, name: Bytes) -> Option<u64> {
        self.responders.add(name)
    }

    pub(crate) fn remove_responder(&mut self, id: u64, cx: &mut Context) -> Option<Bytes> {
        let name = self.responders.remove(id);
        self.settle(cx);
        name
    }

    pub(crate) fn responder_ids(&self) -> Vec<u64> {
        self.responders.ids()
    }

    /// A responder's next query. It is handed out only once, and only before its deadline.
    pub fn next_job(&mut self, responder: u64, cx: &mut Context) -> Option<Job> {
        self.responders.next(responder, cx.now, |asker, deadline_us| {
            let has_room = self.replies.has_room(asker, responder, cx);
            has_room.then(|| self.askers.time_left(asker, deadline_us, cx))?
        })
    }

    /// Answers a query, or says why that failed. Returns false if it is too late.
    pub fn reply(
        &mut self,
        ticket: Ticket,
        result: Result<Bytes, String>,
        cx: &mut Context,
    ) -> bool {
        let outcome = result.map_or_else(|why| Outcome::Failed(shorten(why)), Outcome::Payload);
        let is_in_time = self.responders.finish(ticket, outcome);
        self.settle(cx);
        is_in_time
    }

    /// Whether a clean exit should wait, for questions on their way or for answers that are owed.
    pub(crate) fn delays_exit(&self, cx: &Context) -> bool {
        let Some((since, had_responders)) = self.leaving else { return false };
        let is_busy = self.responders.is_any_running() || self.replies.is_any_owed(cx);
        (had_responders && cx.now - since < DECLINING_TIME)
            || (is_busy && cx.now - since < FINISHING_TIME)
    }

    fn on_question(&mut self, from: PeerId, question: Question, cx: &mut Context) {
        let expires = cx.now + Duration::from_micros(question.within_us).min(MAX_WITHIN);
        if self.askers.admit(from, question.id, expires, cx) {
            let has_tags = cx.profile.has_tags(&question.tags);
            let limit_bytes = cx.settings.retention_bytes / 4;
            self.responders.give((from, question), has_tags, expires, limit_bytes);
            self.askers.read_clock(from, &mut self.post, cx);
        }
    }
}

// What follows each call, and the tick.
impl Queries {
    /// Sends the replies that are ready, and reads the letters that have come.
    fn settle(&mut self, cx: &mut Context) {
        loop {
            for ready in self.responders.take_ready() {
                self.replies.add(ready, &mut self.post, cx);
            }
            if self.post.collect(cx) {
                self.send_all(cx);
            }
            let Some((from, body)) = self.post.receive() else { break };
            self.on_letter(from, body, cx);
            self.tick.set(Timer::Sweep, TICK, cx);
        }
        if !self.asking.woken().is_empty() || !self.responders.woken().is_empty() {
            cx.emit(Event::Changed);
        }
    }

    fn on_letter(&mut self, from: PeerId, body: Body, cx: &mut Context) {
        match body {
            Body::Question(question) => self.on_question(from, question, cx),
            Body::Reply(reply) => self.asking.on_reply(from, reply, &mut self.post, cx),
            Body::Fetch(wanted) => {
                for id in wanted.ids {
                    self.replies.on_fetch(from, id, &mut self.post, cx);
                }
            }
            Body::Receipt(taken) => {
                taken.ids.into_iter().for_each(|id| self.replies.remove(from, id));
                self.responders.wake_all();
            }
            Body::TimeWanted(reading) => {
                let asker_us = micros(cx.now - Time::ZERO);
                self.post.send(&[from], &Body::Time(Reading { asker_us, ..reading }), cx);
            }
            Body::Time(reading) => {
                self.askers.on_reading(from, reading, cx);
                self.responders.wake_all();
            }
        }
    }

    fn send_all(&mut self, cx: &mut Context) {
        self.asking.send_all(&mut self.post, cx);
        self.replies.send_all(&mut self.post, cx);
    }

    fn on_tick(&mut self, cx: &mut Context) {
        let now = cx.now;
        let next_deadline = self.asking.expire(now);
        self.asking.send_receipts(&mut self.post, cx);
        self.replies.remove_where(|reply| reply.expires <= now);
        self.responders
            .expire(now, |asker, deadline_us| self.askers.has_passed(asker, deadline_us));
        for (asker, deadline_us) in self.responders.waiting() {
            if self.askers.time_left(asker, deadline_us, cx).is_none() {
                self.askers.read_clock(asker, &mut self.post, cx);
            }
        }
        self.responders.wake_all();
        self.send_all(cx);
        if self.has_work() {
            self.tick.set(Timer::Sweep, TICK.min(next_deadline - now), cx);
        }
    }

    fn has_work(&self) -> bool {
        self.asking.has_work() || !self.responders.is_idle() || !self.replies.is_empty()
    }

    fn on_link_lost(&mut self, peer: PeerId, loss: Loss, cx: &mut Context) {
        if matches!(loss, Loss::Refused | Loss::Unreachable) {
            self.post.on_failed_dial(peer, cx);
        }
        self.asking.on_link_lost(peer, cx.me);
        self.askers.on_link_lost(peer);
        self.replies.on_link_lost(peer);
        let has_failed = cx.members.is_some_and(|it| it.get(peer).is_some()) && !is_live(peer, cx);
        if loss == Loss::Refused && has_failed {
            self.on_gone(peer);
        }
    }

    fn on_gone(&mut self, peer: PeerId) {
        self.asking.give_up_on(peer);
        self.replies.remove_where(|reply| reply.asker == peer);
        self.responders.wake_all();
    }
}

impl Service for Queries {
    const CHANNEL: Channel = Channel::QUERIES;
}

impl Protocol for Queries {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Letter(letter) => self.post.on_letter(from, *letter),
            other => self.post.plumtree_mut().on_message(from, other, cx),
        }
        self.settle(cx);
    }

    fn on_piece(&mut self, from: PeerId, piece: &Partial, cx: &mut Context) {
        self.post.plumtree_mut().on_piece(from, piece, cx);
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            Timer::Sweep if self.tick.fire(cx.now).is_some() => self.on_tick(cx),
            _ => self.post.plumtree_mut().on_timer(timer, cx),
        }
        self.settle(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        self.post.plumtree_mut().on_peer(peer, change, cx);
        match change {
            PeerChange::LinkLost(loss) => self.on_link_lost(peer, loss, cx),
            // It may only be cut off, and answer yet. If it refuses a dial, its process is gone.
            PeerChange::Failed if self.asking.waits_for(peer) => knock(peer, cx),
            PeerChange::Left => self.on_gone(peer),
            _ => {}
        }
        self.settle(cx);
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        self.post.plumtree_mut().on_room(peer, cx);
        self.send_all(cx);
        self.settle(cx);
    }

    fn begin_handover(&mut self, cx: &mut Context) {
        self.leaving.get_or_insert((cx.now, !self.responders.ids().is_empty()));
    }

    fn check_invariants(&self, me: PeerId, settings: &Settings) -> Checked {
        require(!self.has_work() || self.tick.is_set(), "queries wait, and no tick is due")?;
        self.post.plumtree().check_invariants(me, settings)
    }
}
