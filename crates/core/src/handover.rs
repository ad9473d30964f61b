//! A clean exit: nothing that a node holds may go with it.
//!
//! Each protocol notes what it holds when the exit begins, and finds peers that have all of it.
//! These *heirs* are then asked whether they stay. An heir that leaves later hands over in turn,
//! so some running node always has everything.
//!
//! When neighbours leave together, each must not count on the other. So a node that is leaving
//! accepts a handover only from a node with a lower id, and then repeats its own.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use crate::roster::MAX_MEMBERS;
use crate::wire::Message;
use crate::{Context, Features, PeerId, Time};

/// How long a clean exit waits for heirs.
pub const HANDOVER_TIME: Duration = Duration::from_secs(5);
/// How long an heir has to answer, and how long one that did not is passed over.
const ANSWER_TIME: Duration = Duration::from_secs(1);
const MAX_PASSED_OVER: usize = 1024;

/// The sender is leaving, and asks whether the receiver stays.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Question {
    /// Comes back in the reply.
    #[prost(uint32, tag = "1")]
    pub round: u32,
    /// The nodes that have handed over to the sender during its own exit, directly or not.
    #[prost(fixed64, repeated, tag = "2")]
    pub leavers: Vec<PeerId>,
}

/// Answers a [`Question`].
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Reply {
    /// The question's number.
    #[prost(uint32, tag = "1")]
    pub round: u32,
    /// Whether the sender takes charge of all that it has at this moment.
    #[prost(bool, tag = "2")]
    pub accepted: bool,
}

/// What a leaving node holds, and no peer that stays is known to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leftovers {
    /// Messages, its own or relayed.
    pub messages: u64,
    /// Its own writes, of a store that otherwise stays on its disk.
    pub writes: u64,
    /// Keys with a value.
    pub keys: u64,
    /// Death certificates.
    pub deletions: u64,
}

/// One look at how far the handover has come. Each protocol adds its part.
pub struct Inventory<'a> {
    may_inherit: &'a dyn Fn(PeerId) -> bool,
    heirs: Vec<PeerId>,
    /// `None` while everything has an heir.
    unclaimed: Option<Leftovers>,
}

/// The questions to the heirs.
#[derive(Default)]
pub(crate) struct Heirs {
    round: u32,
    /// When the present round's questions went out, if one is open.
    asked_at: Option<Time>,
    unanswered: Vec<PeerId>,
    accepted: Vec<PeerId>,
    /// Peers that are leaving or silent, and until when they cannot be heirs.
    passed_over: Vec<(PeerId, Time)>,
    /// Those that this node inherits from. When a whole cluster stops, their goodbyes may reach no one.
    leavers: BTreeSet<PeerId>,
}

impl Leftovers {
    /// How many things there are, of all kinds.
    pub fn total(&self) -> u64 {
        [self.writes, self.keys, self.deletions]
            .into_iter()
            .fold(self.messages, u64::saturating_add)
    }
}

impl fmt::Display for Leftovers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { messages, writes, keys, deletions } = *self;
        let kinds =
            [(messages, "message"), (writes, "write"), (keys, "key"), (deletions, "deletion")];
        let named = kinds.into_iter().filter(|(count, _)| *count > 0);
        let named = named.map(|(n, kind)| format!("{n} {kind}{}", if n == 1 { "" } else { "s" }));
        f.write_str(&Vec::from_iter(named).join(", "))
    }
}

impl<'a> Inventory<'a> {
    pub(crate) fn new(may_inherit: &'a dyn Fn(PeerId) -> bool) -> Self {
        Self { may_inherit, heirs: Vec::new(), unclaimed: None }
    }

    /// Whether this peer is not known to be leaving or silent.
    pub fn may_inherit(&self, peer: PeerId) -> bool {
        (self.may_inherit)(peer)
    }

    /// Picks an heir among the peers that have some one thing. False if none will do.
    pub fn choose(&mut self, holders: impl Iterator<Item = PeerId>) -> bool {
        let candidates = holders.filter(|&peer| self.may_inherit(peer));
        let heir = candidates.min_by_key(|peer| !self.heirs.contains(peer));
        self.heirs.extend(heir.filter(|heir| !self.heirs.contains(heir)));
        heir.is_some()
    }

    /// Makes the exit wait, and returns the count of what would be lost, to add to.
    pub fn unclaimed(&mut self) -> &mut Leftovers {
        self.unclaimed.get_or_insert_default()
    }

    /// The heirs, or what has none.
    pub(crate) fn finish(self) -> Result<Vec<PeerId>, Leftovers> {
        self.unclaimed.map_or(Ok(self.heirs), Err)
    }
}

impl Heirs {
    pub fn may_inherit(&self, peer: PeerId, now: Time) -> bool {
        !self.passed_over.iter().any(|&(other, until)| other == peer && now < until)
    }

    pub fn has_accepted(&self, peer: PeerId) -> bool {
        self.accepted.contains(&peer)
    }

    pub fn is_asking(&self) -> bool {
        self.asked_at.is_some()
    }

    /// Opens a round.
    pub fn ask(&mut self, heirs: Vec<PeerId>, cx: &mut Context) {
        self.round += 1;
        let question =
            Question { round: self.round, leavers: Vec::from_iter(self.leavers.clone()) };
        heirs.iter().for_each(|&heir| cx.send(heir, Message::Handover(question.clone())));
        (self.asked_at, self.unanswered) = (Some(cx.now), heirs);
    }

    /// This node has accepted a handover, which the answers so far do not cover.
    pub fn inherit(&mut self, from: PeerId, question: &Question) {
        let room = MAX_MEMBERS.saturating_sub(self.leavers.len());
        self.leavers.extend(question.leavers.iter().chain([&from]).take(room));
        self.cancel();
    }

    pub fn has_inherited_from(&self, peer: PeerId) -> bool {
        self.leavers.contains(&peer)
    }

    /// Ends the round, so that its answers no longer count.
    fn cancel(&mut self) {
        self.asked_at = None;
        self.unanswered.clear();
        self.accepted.clear();
    }

    pub fn on_reply(&mut self, from: PeerId, reply: Reply) {
        if !reply.accepted {
            self.pass_over(from, Time::NEVER);
        } else if reply.round == self.round && self.unanswered.contains(&from) {
            self.unanswered.retain(|&heir| heir != from);
            self.accepted.push(from);
        }
    }

    /// The peer does not answer, or its link was lost.
    pub fn on_silence(&mut self, peer: PeerId, now: Time) {
        self.pass_over(peer, now + ANSWER_TIME);
    }

    /// Whether every heir of this round has accepted. Gives up on those that are late.
    pub fn have_all_accepted(&mut self, cx: &Context) -> bool {
        let Some(asked_at) = self.asked_at else { return false };
        for heir in self.unanswered.clone() {
            if cx.link_lacks(heir, Features::HANDOVER) {
                // The first release cannot be asked, and is taken to stay.
                self.on_reply(heir, Reply { round: self.round, accepted: true });
            } else if cx.now - asked_at > ANSWER_TIME + 2 * cx.round_trip(heir) {
                self.on_silence(heir, cx.now);
            }
        }
        self.is_asking() && self.unanswered.is_empty()
    }

    fn pass_over(&mut self, peer: PeerId, until: Time) {
        self.passed_over.truncate(MAX_PASSED_OVER - 1);
        self.passed_over.insert(0, (peer, until));
        if self.unanswered.contains(&peer) {
            self.cancel();
        }
    }
}
