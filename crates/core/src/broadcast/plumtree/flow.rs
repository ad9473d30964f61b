//! Announcements, which are also the acknowledgements that pace the publishers.
//!
//! Each node offers each stream a *limit*: its watermark plus a share of its retention. To its
//! parent it passes the lowest limit among itself and all its other neighbours, so the origin
//! learns of the slowest node from its own neighbours alone. Lazy neighbours count too: a branch
//! behind a frozen relay is then still waited for.

use std::time::Duration;

use smallvec::smallvec;

use super::stream::{Edge, Stream};
use super::{PerLink, Plumtree, TICK, TRICKLE};
use crate::broadcast::Hold;
use crate::delivery::pace::{PATIENCE, Pace};
use crate::wire::Message;
use crate::wire::plumtree::{IHave, Watermark};
use crate::{Context, Event, PeerId, Time};

/// What a new sender may send before any acknowledgement, beside its first batch.
pub(super) const FIRST_CREDIT_BYTES: u64 = 32 << 10;
/// A sender that is silent for this long gives its share of the credit back.
const ACTIVE: Duration = Duration::from_secs(5);
/// How long a node that knows of its loss takes to find a new neighbour.
const REATTACH: Duration = Duration::from_millis(250);
/// What a neighbour takes in, at the least, for each time that it reports being busy.
const PIECE_BYTES: u64 = 64 << 10;

/// How far a stream's origin may run, and who says so.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Limit {
    pub offset: u64,
    pub slowest: PeerId,
}

/// What a node offers one stream on each of its links.
pub(super) struct Limits {
    own: Limit,
    /// The lowest among its own and those of all neighbours but the parent.
    subtree: Limit,
    /// The parent's link.
    parent: Option<usize>,
    /// A limit that has risen by this much is passed on at once.
    step: u64,
}

/// The limit of a child that is no longer a neighbour.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Orphaned {
    limit: Limit,
    child: PeerId,
    until: Time,
}

impl Plumtree {
    pub(super) fn on_ihave(&mut self, link: usize, have: &IHave, cx: &mut Context) {
        if have.busy {
            self.links[link].pace.took(PIECE_BYTES, cx.now);
        }
        for mark in &have.marks {
            // An echo must not wake a retired stream, or it would go round for ever.
            if have.ask || self.retired.offset(mark.origin) != Some(mark.offset) {
                self.on_watermark(link, mark, have.ask, cx);
            }
        }
    }

    pub(super) fn on_watermark(
        &mut self,
        link: usize,
        mark: &Watermark,
        answer: bool,
        cx: &mut Context,
    ) {
        let was_retired = self.retired.offset(mark.origin).is_some();
        let index = self.stream_of(mark.origin, cx);
        let edge = &mut self.streams[index].edges[link];
        self.links[link].pace.took(mark.offset.saturating_sub(edge.have), cx.now);
        if mark.offset >= edge.have {
            (edge.have, edge.hops) = (mark.offset, mark.hops);
        } else if was_retired && self.config.repair {
            // Out of retirement, a stream takes every neighbour to have all of it.
            (edge.have, edge.sent) = (mark.offset, edge.sent.min(mark.offset));
        }
        let slowest = mark.slowest.unwrap_or(self.links[link].peer);
        edge.limit = Limit { offset: mark.limit, slowest };
        edge.stale |= answer || was_retired;
        self.repair(index, cx);
        self.optimize(index, cx);
        self.acknowledge(index, cx);
    }

    /// A stream is about to move. If it was idle, the credit that it had is void.
    pub(super) fn note_activity(&mut self, index: usize, cx: &Context) {
        let stream = &mut self.streams[index];
        if cx.now - std::mem::replace(&mut stream.moved, cx.now) >= ACTIVE {
            self.senders += 1;
            let first_limit = stream.have.offset.saturating_add(FIRST_CREDIT_BYTES);
            for edge in &mut stream.edges {
                edge.limit.offset = edge.limit.offset.min(first_limit);
                edge.told_limit = edge.told_limit.min(first_limit);
            }
        }
    }

    /// Sends the acknowledgements that cannot wait for the tick, and arms it for those that can.
    pub(super) fn acknowledge(&mut self, index: usize, cx: &mut Context) {
        let (limits, stream) = (self.limits(index, cx), &self.streams[index]);
        let mut edges = stream.edges.iter().enumerate();
        if edges.any(|(link, edge)| limits.is_pressing(stream, edge, link)) {
            self.acknowledge_pressing(index, &limits, cx);
        }
        if self.streams[index].origin == cx.me {
            self.pace_publishers(index, cx);
        }
    }

    fn acknowledge_pressing(&mut self, index: usize, limits: &Limits, cx: &mut Context) {
        for link in 0..self.links.len() {
            let (stream, edge) = (&self.streams[index], &self.streams[index].edges[link]);
            if limits.on(link).offset.saturating_sub(edge.told_limit) >= limits.step {
                let marks = vec![self.tell(index, link, limits, cx)];
                cx.send(self.links[link].peer, Message::IHave(IHave { marks, ..IHave::default() }));
            } else if limits.is_pressing(stream, edge, link) {
                self.arm_tick(cx);
            }
        }
    }

    /// Tells each neighbour, in one frame, all that has changed.
    pub(super) fn announce(&mut self, cx: &mut Context) {
        let is_active = |stream: &&Stream| cx.now - stream.moved < ACTIVE;
        self.senders = self.streams.iter().filter(is_active).count() as u64;
        let busy = std::mem::take(&mut self.busy);
        let is_news = |stream: &Stream, link: usize, limits: &Limits| {
            let edge = &stream.edges[link];
            edge.told_have != stream.have.offset || limits.is_pressing(stream, edge, link)
        };
        self.tell_all(IHave { busy, ..IHave::default() }, is_news, cx);
        if let Ok(own) = self.find(cx.me) {
            self.pace_publishers(own, cx);
        }
    }

    /// Repeats what may have been dropped: vectors, and marks to whoever seems to hold things up.
    pub(super) fn ask_again(&mut self, cx: &mut Context) {
        for link in 0..self.links.len() {
            if self.links[link].open.is_none() {
                self.send_open(link, true, false, cx);
            }
        }
        let now = cx.now;
        let is_overdue = |stream: &Stream, link: usize, _: &Limits| {
            let (edge, still_for) = (&stream.edges[link], now - stream.moved);
            (edge.have < stream.have.offset && still_for > 2 * TRICKLE)
                || (edge.limit.offset <= stream.have.offset && still_for > 5 * TICK)
        };
        self.tell_all(IHave { ask: true, ..IHave::default() }, is_overdue, cx);
    }

    /// Sends each neighbour the marks that are `wanted` for it, in a frame like `blank`.
    fn tell_all(
        &mut self,
        blank: IHave,
        wanted: impl Fn(&Stream, usize, &Limits) -> bool,
        cx: &mut Context,
    ) {
        let mut frames: PerLink<IHave> = smallvec![blank; self.links.len()];
        for index in 0..self.streams.len() {
            let limits = self.limits(index, cx);
            for (link, have) in frames.iter_mut().enumerate() {
                if wanted(&self.streams[index], link, &limits) {
                    have.marks.reserve_exact(usize::from(have.marks.is_empty()));
                    have.marks.push(self.tell(index, link, &limits, cx));
                }
            }
        }
        for (link, have) in self.links.iter().zip(frames) {
            if have.busy || !have.marks.is_empty() {
                cx.send(link.peer, Message::IHave(have));
            }
        }
    }

    /// The mark for a link, which from here on counts as told.
    pub(super) fn tell(
        &mut self,
        index: usize,
        link: usize,
        limits: &Limits,
        cx: &Context,
    ) -> Watermark {
        let (limit, step) = (limits.on(link), limits.step);
        let stream = &mut self.streams[index];
        let (origin, offset, hops) = (stream.origin, stream.have.offset, stream.hops());
        let edge = &mut stream.edges[link];
        (edge.told_have, edge.told_limit, edge.stale) = (offset, limit.offset, false);
        let is_close = limit.offset < offset.saturating_add(3 * step);
        let slowest = (is_close && limit.slowest != cx.me).then_some(limit.slowest);
        Watermark { origin, offset, limit: limit.offset, slowest, hops }
    }

    /// Notes which neighbours are owed something. Returns whether the tick must go on for them,
    /// or for anything else that ends with time.
    pub(super) fn judge_neighbors(&mut self, late: Duration, cx: &Context) -> bool {
        // A node that was itself stalled has not read its neighbours' acknowledgements.
        let stalled = late > PATIENCE / 4;
        let mut unsettled = cx.backlog_bytes() > self.budget_bytes(cx) / 8;
        for (link, state) in self.links.iter_mut().enumerate() {
            let (mut owed_bytes, mut in_the_way) = (0u64, false);
            for stream in &self.streams {
                let (edge, offset) = (&stream.edges[link], stream.have.offset);
                owed_bytes = owed_bytes.saturating_add(offset.saturating_sub(edge.have));
                in_the_way |= edge.have < offset && edge.limit.offset <= offset;
            }
            let is_owed = in_the_way || owed_bytes >= FIRST_CREDIT_BYTES;
            if !is_owed || (stalled && state.counts(cx.now - late)) {
                state.pace = Pace::AT_EASE;
            }
            if is_owed {
                unsettled |= !state.pace.is_stuck(cx.now);
                state.pace.owe(cx.now);
            }
        }
        for stream in &mut self.streams {
            stream.orphaned.take_if(|orphaned| orphaned.until <= cx.now);
            unsettled |= stream.orphaned.is_some();
        }
        unsettled
    }

    /// A child that goes may have spoken for nodes that need a moment to find another parent.
    /// Until then the origin may run as far as this node's log could still serve them.
    pub(super) fn keep_limits_of(&mut self, link: usize, cx: &Context) {
        let (state, share) = (&self.links[link], self.share_bytes(cx));
        if !state.counts(cx.now) {
            return;
        }
        let until = cx.now + if state.is_lost { PATIENCE } else { REATTACH };
        for stream in self.streams.iter_mut().filter(|stream| cx.now - stream.moved < ACTIVE) {
            let Edge { eager, limit, .. } = stream.edges[link];
            if eager && stream.parent != Some(state.peer) {
                let limit = Limit { offset: limit.offset.saturating_add(share), ..limit };
                let lost = Orphaned { limit, child: state.peer, until };
                stream.orphaned = Some(stream.orphaned.map_or(lost, |earlier| earlier.min(lost)));
            }
        }
    }

    /// A lost child is back or known to be gone, so only its own children are left to wait for.
    pub(super) fn shorten_limits_of(&mut self, child: PeerId, cx: &Context) {
        let orphaned = self.streams.iter_mut().filter_map(|stream| stream.orphaned.as_mut());
        for orphaned in orphaned.filter(|orphaned| orphaned.child == child) {
            orphaned.until = orphaned.until.min(cx.now + REATTACH);
        }
    }

    fn pace_publishers(&mut self, own: usize, cx: &mut Context) {
        let (stream, now) = (&self.streams[own], cx.now);
        let edges = || self.links.iter().zip(&stream.edges);
        let counted = || edges().filter(|(link, _)| link.counts(now));
        let limit = if cx.settings.skip_slow {
            // Someone has to keep up, or no one would get anything.
            let share = self.share_bytes(cx);
            let limits = counted().map(|(link, edge)| retained_for(link.peer, edge, share));
            limits.max().unwrap_or_else(|| self.own_limit(stream, share, cx))
        } else {
            self.limits(own, cx).subtree
        };
        let hold = (stream.have.offset >= limit.offset).then_some(Hold { peer: limit.slowest });
        if std::mem::replace(&mut self.hold, hold).is_some() && hold.is_none() {
            cx.emit(Event::Admitting);
        }

        // With no neighbour to count on, what was not taken before stays untaken.
        let slowest = counted().map(|(_, edge)| edge.have).min();
        let fastest = edges().map(|(_, edge)| edge.have).max();
        let seq_at = |offset| {
            let next = stream.log.get(stream.position(offset, Time::LONG_AGO));
            next.map_or(stream.have.seq, |entry| entry.batch.seq)
        };
        self.taken = slowest.or(fastest).map_or(self.taken, seq_at);
        self.published = stream.have.seq;
    }

    pub(super) fn limits(&self, index: usize, cx: &Context) -> Limits {
        let (stream, share) = (&self.streams[index], self.share_bytes(cx));
        let own = self.own_limit(stream, share, cx);
        let mut subtree = stream.orphaned.map_or(own, |orphaned| own.min(orphaned.limit));
        let mut parent = None;
        for (at, (link, edge)) in self.links.iter().zip(&stream.edges).enumerate() {
            if stream.parent == Some(link.peer) {
                parent = Some(at);
            } else if link.counts(cx.now) {
                subtree = subtree.min(edge.limit).min(retained_for(link.peer, edge, share));
            }
        }
        Limits { own, subtree, parent, step: share.div_ceil(4) }
    }

    /// Subscribers' backlog eats into the credit only once it nears half the retention.
    fn own_limit(&self, stream: &Stream, share_bytes: u64, cx: &Context) -> Limit {
        let backlog = if cx.settings.skip_slow { 0 } else { cx.backlog_bytes() };
        let free = (self.budget_bytes(cx) / 2).saturating_sub(backlog);
        let credit = share_bytes.min(free.div_ceil(self.senders.max(1)));
        Limit { offset: stream.have.offset.saturating_add(credit), slowest: cx.me }
    }

    /// Each sender's share of what may be in flight. With the half of the retention that a
    /// backlog may take, that leaves an eighth for batches that overshoot their limit.
    fn share_bytes(&self, cx: &Context) -> u64 {
        (self.budget_bytes(cx) / 8 * 3 / self.senders.max(1)).max(1)
    }
}

impl Limits {
    fn on(&self, link: usize) -> Limit {
        if self.parent == Some(link) { self.subtree } else { self.own }
    }

    /// Whether a neighbour should hear of a stream at the next tick. A limit that is far off may
    /// be a little out of date, which spares each acknowledgement the whole way up the tree.
    fn is_pressing(&self, stream: &Stream, edge: &Edge, link: usize) -> bool {
        let offset = stream.have.offset;
        let is_close = edge.told_limit < offset.saturating_add(self.step);
        let change = self.on(link).offset.abs_diff(edge.told_limit);
        edge.stale
            || offset.abs_diff(edge.told_have) >= FIRST_CREDIT_BYTES
            || change >= if is_close { 1 } else { self.step }
    }
}

/// How far the origin may run before this node's log could no longer serve a neighbour.
fn retained_for(peer: PeerId, edge: &Edge, share_bytes: u64) -> Limit {
    Limit { offset: edge.have.saturating_add(share_bytes), slowest: peer }
}
