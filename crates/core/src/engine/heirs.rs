//! Asks the heirs of a leaving node whether they stay.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::wire::Message;
use crate::wire::handover::{Question, Reply};
use crate::{Context, Features, MAX_MEMBERS, PeerId, Time};

/// How long an heir has to answer, and for how long one that did not is not asked again.
const ANSWER_TIME: Duration = Duration::from_secs(1);
const MAX_PASSED_OVER: usize = 1024;

#[derive(Default)]
pub(crate) struct Heirs {
    round: u32,
    /// When the present round's questions went out, if one is open.
    asked_at: Option<Time>,
    unanswered: Vec<PeerId>,
    accepted: Vec<PeerId>,
    /// Peers that are leaving or silent, and until when they cannot be heirs.
    passed_over: Vec<(PeerId, Time)>,
    /// The nodes that handed over to this one. Their news of leaving may never reach the roster.
    leavers: BTreeSet<PeerId>,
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

    /// Asks these heirs whether they stay, in a new round.
    pub fn ask(&mut self, heirs: Vec<PeerId>, cx: &mut Context) {
        self.round += 1;
        let question =
            Question { round: self.round, leavers: Vec::from_iter(self.leavers.clone()) };
        heirs.iter().for_each(|&heir| cx.send(heir, Message::Handover(question.clone())));
        (self.asked_at, self.unanswered) = (Some(cx.now), heirs);
    }

    /// This node has accepted a handover and so holds more. Its own heirs must be asked again.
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
                // A node of the first release cannot be asked, and is assumed to stay.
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
