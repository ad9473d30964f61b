//! Asks through the overlay after a member that could not be dialled, or whose link fell silent.
//!
//! A failed dial is no evidence by itself: the member may be behind a firewall, or the dial behind
//! a full queue. So the question, a *hail*, is flooded. The member or any neighbour of it answers,
//! and the answer is flooded too, so that other nodes need not ask again.
//!
//! A full queue can also starve one connection for seconds while others get through. So a silent
//! neighbour is hailed too, but briefly, so that a real failure is noticed hardly any later.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;

use crate::protocol::SILENCE;
use crate::wire::Message;
use crate::wire::roster::Hail;
use crate::{Context, Event, Features, Members, PeerId, Time};

/// How long an answer may take, from when a neighbour has sent the question back.
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// The same, for a neighbour that fell silent.
const SILENT_ANSWER_TIME: Duration = Duration::from_millis(100);
/// A node answers for a silent member only if it has heard that member within this time.
const FRESH: Duration = Duration::from_secs(2);
/// The answer gets this many times as long again as the question took to come back.
const SLOW_HOPS: u32 = 4;
/// How long the question may take to come back. It is repeated meanwhile, as neighbours change.
const ECHO_TIME: Duration = Duration::from_secs(20);
/// How long a node that has no neighbour waits for one. It allows for a dial that times out.
const ALONE_TIME: Duration = Duration::from_secs(3);
const REPEAT: Duration = Duration::from_secs(1);
/// How long an answer is remembered.
const ANSWER_KEPT: Duration = Duration::from_secs(600);
/// How long a hail is remembered, so that its copies are not flooded again.
const HAIL_KEPT: Duration = Duration::from_secs(30);
const MAX_SEEN: usize = 8192;

/// Invariant: `open` and `answers` have at most one entry for each member of the roster.
#[derive(Default)]
pub(super) struct Hails {
    /// This node's own questions that wait for an answer.
    open: BTreeMap<PeerId, Open>,
    /// Recent hails by member and number: when each came, and whether it was answered.
    seen: BTreeMap<(PeerId, u64), (Time, bool)>,
    /// When each member was last answered for, and since when it has been refusing dials.
    answers: BTreeMap<PeerId, (Time, Time)>,
    /// When each peer was last heard, if that was lately.
    heard: BTreeMap<PeerId, Time>,
}

/// Why a member is asked after.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Unanswered,
    Refused,
    Silent,
}

impl Cause {
    pub fn of_dial(refused: bool) -> Self {
        if refused { Self::Refused } else { Self::Unanswered }
    }
}

struct Open {
    hail: Hail,
    asked: Time,
    /// Whether a neighbour has sent the question back.
    is_echoed: bool,
    repeat: Time,
    deadline: Time,
    is_sweep: bool,
}

impl Hails {
    /// Asks after a member. Returns false if the neighbours' release cannot pass that on.
    pub fn ask(&mut self, member: PeerId, cause: Cause, is_sweep: bool, cx: &mut Context) -> bool {
        let may_be_asked = cx.neighbors().is_empty() || has_relay(cx);
        if !may_be_asked || !cx.settings.features.has(Features::REACH) {
            return false;
        }
        let (refused, is_silent) = (cause == Cause::Refused, cause == Cause::Silent);
        let is_sweep = (is_silent && self.close(member)) || is_sweep;
        let open = self.open.entry(member).or_insert_with(|| {
            let (id, asker, asked) = (cx.rng().random(), cx.me, cx.now);
            let hail = Hail { id, asker, member, refused, is_answered: false, is_silent };
            pass_on(hail, asker, cx);
            let (repeat, deadline) = (asked + REPEAT, asked + ECHO_TIME);
            Open { hail, asked, is_echoed: false, repeat, deadline, is_sweep }
        });
        open.is_sweep |= is_sweep;
        true
    }

    pub fn on_hail(&mut self, from: PeerId, mut hail: Hail, members: &Members, cx: &mut Context) {
        if !cx.settings.features.has(Features::REACH) {
            return;
        }
        let Hail { id, asker, member, is_silent, .. } = hail;
        let is_fresh = self.heard.get(&member).is_some_and(|&heard| cx.now - heard < FRESH);
        let hears_it = cx.neighbors().contains(&member) && (is_fresh || !is_silent);
        let answers = !hail.is_answered && (member == cx.me || hears_it);
        hail.is_answered |= answers;
        if answers || (from == asker && !hail.is_answered) {
            cx.send(from, Message::Hail(hail));
        }
        let is_own = |open: &&mut Open| asker == cx.me && open.hail.is_silent == is_silent;
        if let Some(open) = self.open.get_mut(&member).filter(is_own) {
            if hail.is_answered {
                self.open.remove(&member);
            } else if !std::mem::replace(&mut open.is_echoed, true) {
                open.repeat = cx.now + REPEAT;
                let least = if is_silent { SILENT_ANSWER_TIME } else { ANSWER_TIME };
                open.deadline = cx.now + least + (cx.now - open.asked) * SLOW_HOPS;
            }
        }
        let before = self.seen.get(&(member, id)).map(|&(_, was_answered)| was_answered);
        let is_full = before.is_none() && self.seen.len() >= MAX_SEEN;
        if is_full || before >= Some(hail.is_answered) {
            return;
        }
        self.seen.insert((member, id), (cx.now, hail.is_answered));
        if member == cx.me && !is_silent {
            cx.emit(Event::Unreached(asker));
            // This opens a link from this end, over which the asker's later probes get through.
            members.get(member).inspect(|&own| cx.send(asker, Message::ProbeReply(own.clone())));
        } else if hail.is_answered && !is_silent && members.get(member).is_some() {
            self.note_answer(member, hail.refused, cx.now);
        }
        if hail.is_answered || asker != cx.me {
            pass_on(hail, from, cx);
        }
    }

    /// Something came from a peer, which answers any question about it. Returns whether the peer
    /// had been silent, for longer than beats leave an idle link.
    pub fn on_heard(&mut self, peer: PeerId, now: Time) -> bool {
        self.close(peer);
        self.heard.insert(peer, now).is_none_or(|before| now - before >= SILENCE)
    }

    /// The peers that were heard lately.
    pub fn heard(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.heard.keys().copied()
    }

    /// Notes that a member is alive although a dial to it has failed.
    pub fn note_answer(&mut self, member: PeerId, refused: bool, now: Time) {
        let (came, refusing_since) = self.answers.entry(member).or_insert((now, Time::NEVER));
        (*came, *refusing_since) =
            (now, if refused { now.min(*refusing_since) } else { Time::NEVER });
    }

    /// Gives up the question about a member. Returns whether a sweep had asked it.
    pub fn close(&mut self, member: PeerId) -> bool {
        self.open.remove(&member).is_some_and(|open| open.is_sweep)
    }

    /// Repeats the questions that are due, and returns the members that no one has answered for,
    /// each with the time that it has had to break its silence.
    /// The time for which this node was stalled does not count.
    pub fn unanswered(&mut self, stall: Duration, cx: &mut Context) -> Vec<(PeerId, Duration)> {
        let mut members = Vec::new();
        for (&member, open) in &mut self.open {
            (open.asked, open.deadline) = (open.asked + stall, open.deadline + stall);
            let (waited, is_silent) = (cx.now - open.asked, open.hail.is_silent);
            if open.deadline <= cx.now || ((is_silent || waited >= ALONE_TIME) && !has_relay(cx)) {
                members.push((member, if is_silent { waited } else { Duration::ZERO }));
            } else if open.repeat <= cx.now {
                open.repeat = cx.now + REPEAT;
                // A flood can miss nodes while the overlay changes, so there is a second.
                if open.is_echoed {
                    (open.hail.id, open.repeat) = (cx.rng().random(), Time::NEVER);
                }
                pass_on(open.hail, cx.me, cx);
            }
        }
        members
    }

    /// Forgets old hails and old answers.
    pub fn expire(&mut self, members: &Members, now: Time) {
        self.heard.retain(|_, heard| now - *heard < SILENCE);
        self.seen.retain(|_, (came, _)| now - *came < HAIL_KEPT);
        self.answers
            .retain(|&id, (came, _)| now - *came < ANSWER_KEPT && members.get(id).is_some());
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether this node or another is waiting for an answer about the member.
    pub fn is_asked(&self, member: PeerId, now: Time) -> bool {
        let mut seen = self.seen.range((member, 0)..=(member, u64::MAX));
        self.open.contains_key(&member)
            || seen.any(|(_, &(came, is_answered))| !is_answered && now - came < ANSWER_TIME)
    }

    /// Whether the member has been answered for since this time.
    pub fn is_answered_since(&self, member: PeerId, since: Time) -> bool {
        self.answers.get(&member).is_some_and(|&(came, _)| came > since)
    }

    /// Whether a dial to the member has lately failed although it was alive.
    pub fn is_hard_to_dial(&self, member: PeerId) -> bool {
        self.answers.contains_key(&member)
    }

    /// Whether a dial to the member has lately been refused although it was alive. A fresh answer
    /// does not count: it may be from a neighbour that has yet to notice the member's death.
    pub fn refuses_while_alive(&self, member: PeerId, now: Time) -> bool {
        self.answers.get(&member).is_some_and(|&(_, since)| now - since >= REPEAT)
    }
}

/// Whether some neighbour's release passes hails on.
fn has_relay(cx: &Context) -> bool {
    cx.neighbors().iter().any(|&peer| !cx.link_lacks(peer, Features::REACH))
}

fn pass_on(hail: Hail, except: PeerId, cx: &mut Context) {
    cx.flood(except, &Message::Hail(hail));
    // A member that is looking for new neighbours still has its links to the old ones.
    let is_stray = !hail.is_answered && !cx.neighbors().contains(&hail.member);
    if is_stray && cx.link_has(hail.member, Features::REACH) {
        cx.send(hail.member, Message::Hail(hail));
    }
}
