//! One subscription that keeps a cursor: what it has seen, and what it is owed beside the inbox.
//!
//! The subscription reads the inbox from the moment when it starts. Whatever lies between its cursor
//! and that moment is a *debt*, and so is whatever the node later skips or loses. Debts are paid
//! before the next item of the inbox is read, which keeps each publisher's order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::cursor::{Circumstances, Cursor, is_by};
use super::history::{Found, MAX_FETCHES};
use crate::delivery::inbox::Item;
use crate::protocol::Span;
use crate::wire::Batch;
use crate::wire::resume::Recall;
use crate::{Channel, Gap, PeerId, Time};

/// Invariant: `seen` covers no message that the subscriber was owed and has not been given, or told
/// of by a gap.
pub struct Replay {
    seen: Cursor,
    /// The lanes that cannot resume. Their messages may come in any order, and no cursor covers them.
    other_lanes: Vec<Channel>,
    /// The cursor at which the subscription began, which decides what it is owed. `seen` cannot: its
    /// cutoff may pass a message that is late.
    start: Cursor,
    /// The node that it is on.
    me: PeerId,
    /// For a resumed subscription: when it began and when it found its node joined, until the node
    /// has judged its cursor.
    unjudged: Option<(Time, Option<Time>)>,
    is_resumed: bool,
    reach: Reach,
    /// Whether a partition may hide messages from before the cutoff, and no gap has said so yet.
    is_doubtful: bool,
    debts: VecDeque<Debt>,
    /// The node's own cursor, which the subscription can take over once it has read to a position.
    ahead: Option<(u64, Arc<Cursor>)>,
}

/// Which kinds of lane may carry the topics that a subscription resumes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reach {
    /// A lane that cannot resume, whose missed messages are lost.
    pub other: bool,
    /// A lane with a route.
    pub routed: bool,
}

struct Debt {
    span: Span,
    /// The origin's name, for a gap notice.
    name: String,
    is_prefetched: bool,
}

impl Replay {
    /// A subscription that starts at this cursor, and is owed nothing from before now.
    pub(crate) fn fresh(seen: Cursor, me: PeerId, other_lanes: Vec<Channel>) -> Self {
        let (start, debts) = (seen.clone(), VecDeque::new());
        let (unjudged, is_resumed, reach, is_doubtful, ahead) = Default::default();
        Self {
            seen,
            other_lanes,
            start,
            me,
            unjudged,
            is_resumed,
            reach,
            is_doubtful,
            debts,
            ahead,
        }
    }

    /// Makes it one that resumes on a node which has `passed` these streams, each with its origin's
    /// name.
    pub(crate) fn resumed(self, mut passed: Vec<(Span, String)>, reach: Reach, now: Time) -> Self {
        let is_doubtful = !self.seen.context().absent.is_empty();
        let mut replay =
            Self { unjudged: Some((now, None)), is_resumed: true, reach, is_doubtful, ..self };
        // The streams that ended first go first, so a restarted publisher's follow its old ones.
        passed.sort_by_key(|(span, _)| span.time_ms);
        passed.into_iter().for_each(|(span, name)| replay.owe(span, name));
        replay
    }

    /// Takes an item from the inbox, and returns it unless the subscriber has no use for it.
    pub fn admit(&mut self, item: Item) -> Option<Item> {
        let (time_ms, lane, origin, end) = match &item {
            Item::Batch(batch, numbering) => {
                (batch.time_ms, numbering.channel(), batch.origin, batch.seq + item.positions())
            }
            Item::Gap(Gap { span: Some(span), .. }) => {
                (span.time_ms, span.lane, span.origin, span.seqs.end)
            }
            Item::Gap(_) => return Some(item),
        };
        match item {
            _ if end <= self.seq((lane, origin)) => None,
            Item::Gap(gap) if gap.is_history => {
                self.owe(*gap.span?, gap.origin?.1);
                None
            }
            // This node's own messages are new, even if its clock was slow when it published them.
            _ if self.is_resumed && origin != self.me && is_by(time_ms, self.start.cutoff_ms()) => {
                std::mem::take(&mut self.is_doubtful).then_some(Item::Gap(Gap::UNKNOWN))
            }
            // The neighbours do not retain these messages, but another member may.
            Item::Gap(gap) if time_ms > 0 => {
                self.owe(*gap.span?, gap.origin?.1);
                None
            }
            item => Some(item),
        }
    }

    /// The number of the first message of a batch that the subscriber has not had.
    pub fn first_unseen(&self, lane: Channel, batch: &Batch) -> u64 {
        self.seq((lane, batch.origin)).max(batch.seq)
    }

    /// Notes that the subscriber has had, or does not want, a batch's messages before `seq`.
    pub fn pass(&mut self, lane: Channel, batch: &Batch, seq: u64) {
        if seq > batch.seq && !self.other_lanes.contains(&lane) {
            // The stream stays listed for a while, even if the batch's time is missing or early.
            let time_ms = batch.time_ms.max(self.seen.context().as_of_ms);
            self.seen.pass((lane, batch.origin), seq, time_ms);
        }
    }

    /// Whether the next item comes from the inbox.
    pub fn is_live(&self) -> bool {
        self.unjudged.is_none() && self.debts.is_empty()
    }

    pub(crate) fn seen(&self) -> &Cursor {
        &self.seen
    }

    pub(crate) fn reach(&self) -> Reach {
        self.reach
    }

    /// If the node has yet to judge its cursor: how long it has waited in all, and how long on a node
    /// that knows its cluster.
    pub(crate) fn wait_for_judgement(
        &mut self,
        knows_cluster: bool,
        now: Time,
    ) -> Option<(Duration, Option<Duration>)> {
        let (began, joined) = self.unjudged.as_mut()?;
        *joined = joined.or(Some(now)).filter(|_| knows_cluster);
        Some((now - *began, joined.map(|joined| now - joined)))
    }

    /// The node has judged the cursor. If that is from the future, its times go back to `clamp_ms`.
    pub(crate) fn on_judged(&mut self, clamp_ms: Option<u64>) {
        self.unjudged = None;
        if let Some(time_ms) = clamp_ms {
            self.seen.clamp(time_ms);
            self.start.clamp(time_ms);
        }
    }

    /// The gap for a cursor that is not trusted. The cursor takes `context`, so the gap comes once.
    pub(crate) fn distrust(&mut self, context: Circumstances) -> Item {
        self.seen.renew(context);
        Item::Gap(Gap::UNKNOWN)
    }

    /// What to look for next, unless no debt is left.
    pub(crate) fn wanted(&mut self) -> Option<Recall> {
        while self.debts.front().is_some_and(|debt| debt.span.seqs.is_empty()) {
            self.debts.pop_front();
        }
        self.debts.front().map(|debt| debt.wanted(self.start.cutoff_ms()))
    }

    /// The beginnings of the next few debts, each only once. Fetching them early hides round trips.
    pub(crate) fn wanted_soon(&mut self) -> Vec<Recall> {
        let next = self.debts.iter_mut().skip(1).take(MAX_FETCHES / 2);
        let new =
            next.filter_map(|it| (!std::mem::replace(&mut it.is_prefetched, true)).then_some(it));
        new.map(|debt| debt.wanted(self.start.cutoff_ms())).collect()
    }

    /// Pays a part of the first debt, and returns what the subscriber gets for it.
    pub(crate) fn pay(&mut self, found: Found) -> Option<Item> {
        let Debt { span, name, .. } = self.debts.front_mut()?;
        let (first, end) = (span.seqs.start, span.seqs.end);
        match found {
            Found::Batch(batch) => {
                span.seqs.start = batch.end().seq;
                let is_owed = batch.seq < end && batch.time_ms > self.start.cutoff_ms();
                is_owed.then(|| Item::published(batch, span.lane))
            }
            Found::Unwanted(until) => {
                span.seqs.start = until;
                None
            }
            Found::Lost(until) => {
                let (stream, until) = ((span.lane, span.origin), until.min(end));
                span.seqs.start = until;
                // Of a stream that is not listed, the cutoff may cover some of these.
                let missed = (self.seen.seq(stream) > 0).then(|| until - first);
                self.seen.pass(stream, until, span.time_ms);
                let lost = Some(Box::new(Span { seqs: first..until, ..*span }));
                Some(Item::Gap(Gap { span: lost, ..Gap::of(span.origin, name.clone(), missed) }))
            }
        }
    }

    /// Whether it wants the node's own cursor, to [`aim_at`](Self::aim_at).
    pub(crate) fn wants_aim(&self) -> bool {
        self.ahead.is_none()
    }

    /// The node's cursor covers all that came before this position of the inbox.
    pub(crate) fn aim_at(&mut self, position: u64, cursor: Arc<Cursor>) {
        self.ahead = Some((position, cursor));
    }

    /// The subscriber has had all that it wants before `position`. This is how its cursor comes to
    /// cover the other topics' messages. Without news, the cursor changes only if it `is_stale`.
    pub(crate) fn on_read_to(&mut self, position: u64, is_stale: bool) {
        let is_live = self.is_live();
        if let Some((_, cursor)) = self.ahead.take_if(|(at, _)| is_live && *at <= position)
            && (is_stale || self.seen.is_behind(&cursor))
        {
            self.seen.advance_to(&cursor);
        }
    }

    /// How many messages of a stream the subscriber is known to have passed.
    fn seq(&self, stream: (Channel, PeerId)) -> u64 {
        self.seen.seq(stream).max(self.start.seq(stream))
    }

    fn owe(&mut self, mut span: Span, name: String) {
        span.seqs.start = span.seqs.start.max(self.seq((span.lane, span.origin)));
        // Until the cursor is judged, its cutoff and the times of this node's messages may change.
        let is_unsure = self.unjudged.is_some() && span.time_ms > 0;
        if (is_unsure || span.time_ms > self.start.cutoff_ms()) && !span.seqs.is_empty() {
            self.debts.push_back(Debt { span, name, is_prefetched: false });
        }
    }
}

impl Debt {
    fn wanted(&self, cutoff_ms: u64) -> Recall {
        let Span { lane: Channel(lane), origin, ref seqs, .. } = self.span;
        Recall { lane, origin, first: seqs.start, end: seqs.end, cutoff_ms, bytes: 0 }
    }
}
