//! Announcements, which are also the acknowledgements that pace the publishers.
//!
//! With its watermark a node announces a *limit*, up to which the origin may publish. The bytes
//! between the two are the stream's *credit*. To its parent a node passes the lowest limit among
//! itself and all its other neighbours, so the origin learns of the slowest node from its own
//! neighbours alone. Lazy neighbours count too, so nodes behind a frozen relay are waited for.
//!
//! Slow subscribers lower the limit only for the topics that they read. The other topics get a
//! higher one, and that alone keeps every node within its memory.

use std::num::NonZero;
use std::time::Duration;

use smallvec::smallvec;

use super::credit::{FIRST_CREDIT_BYTES, share_bytes};
use super::limit::{Bound, Limit, fit_in_frame};
use super::neighbors::{Distance, Neighbor, PerLink};
use super::streams::{Stream, Streams};
use super::timers::{TICK, TRICKLE, Timers};
use crate::broadcast::Hold;
use crate::broadcast::backpressure::Backpressure;
use crate::protocol::{BRIDGES, Backlog, Checked, require};
use crate::wire::Message;
use crate::wire::plumtree::{IHave, Watermark};
use crate::{Context, PeerId, Settings, Time};

/// Shares the retention among the streams, and holds this node's publishers to their limit.
///
/// Invariant: publishers wait only while this node's own stream is active, since only an
/// announcement about that stream can release them.
#[derive(Default)]
pub(super) struct Flow {
    /// The retention, if it is not the node's.
    retention_bytes: Option<NonZero<u64>>,
    /// How many streams share the credit.
    senders: u64,
    backpressure: Backpressure,
    /// How many of this node's own messages its neighbours hold, and how many there are.
    taken: u64,
    published: u64,
}

/// The limits that this node would announce for one stream at this moment.
pub(super) struct Offer {
    own: Limit,
    /// The lowest among its own limit and those of all neighbours but the parent.
    subtree: Limit,
    /// The parent's link.
    parent: Option<usize>,
    /// A limit that has risen by this much is passed on at once.
    step: u64,
}

impl Flow {
    pub fn new(retention_bytes: Option<u64>) -> Self {
        Self { retention_bytes: retention_bytes.and_then(NonZero::new), ..Self::default() }
    }

    pub fn retention_bytes(&self, settings: &Settings) -> u64 {
        self.retention_bytes.map_or(settings.retention_bytes, NonZero::get)
    }

    pub fn hold(&self) -> Option<&Hold> {
        self.backpressure.hold()
    }

    /// How many of this node's own messages its neighbours have yet to take.
    pub fn untaken(&self) -> u64 {
        self.published - self.taken
    }

    /// A stream is about to get a batch.
    pub fn on_move(&mut self, stream: Stream, now: Time) {
        self.senders +=
            u64::from(stream.credit.on_move(stream.log.offset(), stream.watermarks, now));
    }

    /// Sends a stream's acknowledgements that cannot wait, and asks for a tick for those that can.
    pub fn acknowledge(
        &mut self,
        mut stream: Stream,
        neighbors: &[Neighbor],
        timers: &mut Timers,
        cx: &mut Context,
    ) {
        let offer = self.offer(&stream, neighbors, cx);
        for (link, neighbor) in neighbors.iter().enumerate() {
            if !offer.is_pressing(&stream, link) || offer.is_muted(&stream, link, neighbor, cx) {
                continue;
            } else if offer.is_urgent(&stream, link) {
                let marks = vec![offer.tell(&mut stream, link, cx.me)];
                cx.send(neighbor.peer(), Message::IHave(IHave { marks, ..IHave::default() }));
            } else {
                timers.tick_soon(cx);
            }
        }
        if stream.log.origin() == cx.me {
            self.pace_publishers(&stream, neighbors, cx);
        }
    }

    /// Tells each neighbour, in one frame, all that has changed: the paper's `LazyPush`.
    pub fn announce(
        &mut self,
        busy: bool,
        all: &mut Streams,
        neighbors: &[Neighbor],
        cx: &mut Context,
    ) {
        self.senders = all.each().filter(|it| it.credit.is_active(cx.now)).count() as u64;
        let is_news = |stream: &Stream, link: usize, offer: &Offer| {
            stream.watermarks.is_untold(link, 1, stream.log.offset())
                || offer.is_pressing(stream, link)
        };
        self.tell_all(IHave { busy, ..IHave::default() }, is_news, all, neighbors, cx);
        if let Some(own) = all.find(cx.me) {
            self.pace_publishers(&all.get(own), neighbors, cx);
        }
    }

    /// Asks the neighbours that seem to be behind for their watermarks, in case some were dropped.
    pub fn ask_again(&self, streams: &mut Streams, neighbors: &[Neighbor], cx: &mut Context) {
        let now = cx.now;
        let is_overdue = |stream: &Stream, link: usize, _: &Offer| {
            let (offset, still_for) = (stream.log.offset(), now - stream.credit.moved());
            (stream.watermarks.of(link) < offset && still_for > 2 * TRICKLE)
                || (stream.credit.of(link).low().offset <= offset && still_for > 5 * TICK)
        };
        self.tell_all(IHave { ask: true, ..IHave::default() }, is_overdue, streams, neighbors, cx);
    }

    /// Notes which neighbours are behind, at a tick that came this `late`. Returns whether the
    /// ticks must go on, because a neighbour may become stuck or a limit may change with time.
    pub fn review(
        &self,
        late: Duration,
        streams: &mut Streams,
        neighbors: &mut [Neighbor],
        cx: &Context,
    ) -> bool {
        let mut is_unsettled = cx.backlog().bytes > self.retention_bytes(cx.settings) / 8;
        for (link, neighbor) in neighbors.iter_mut().enumerate() {
            let (mut lag_bytes, mut is_in_the_way) = (0u64, false);
            for stream in streams.each().filter(|it| !it.tree.is_resting(link, neighbor)) {
                let (theirs, offset) = (stream.watermarks.of(link), stream.log.offset());
                lag_bytes = lag_bytes.saturating_add(offset.saturating_sub(theirs));
                is_in_the_way |= theirs < offset && stream.credit.of(link).high().offset <= offset;
            }
            let is_behind = is_in_the_way || lag_bytes >= FIRST_CREDIT_BYTES;
            is_unsettled |= neighbor.review(is_behind, late, cx.now);
        }
        streams.each().for_each(|stream| is_unsettled |= stream.credit.expire_orphaned(cx.now));
        is_unsettled
    }

    pub fn check(&self, has_own_stream: bool) -> Checked {
        require(has_own_stream || self.hold().is_none(), "publishers wait on a retired stream")
    }

    /// Sends each neighbour the watermarks that are `wanted` for it, in a frame like `blank`.
    fn tell_all(
        &self,
        blank: IHave,
        wanted: impl Fn(&Stream, usize, &Offer) -> bool,
        streams: &mut Streams,
        neighbors: &[Neighbor],
        cx: &mut Context,
    ) {
        let mut frames: PerLink<IHave> = smallvec![blank; neighbors.len()];
        for mut stream in streams.each() {
            let offer = self.offer(&stream, neighbors, cx);
            for (link, have) in frames.iter_mut().enumerate() {
                // A request for a neighbour's limit is not put off, since publishers may be waiting.
                let is_due = have.ask && !stream.tree.is_resting(link, &neighbors[link]);
                if wanted(&stream, link, &offer)
                    && (is_due || !offer.is_muted(&stream, link, &neighbors[link], cx))
                {
                    have.marks.reserve_exact(usize::from(have.marks.is_empty()));
                    have.marks.push(offer.tell(&mut stream, link, cx.me));
                }
            }
        }
        for (neighbor, mut have) in neighbors.iter().zip(frames) {
            fit_in_frame(&mut have.marks);
            if have.busy || !have.marks.is_empty() {
                cx.send(neighbor.peer(), Message::IHave(have));
            }
        }
    }

    fn pace_publishers(&mut self, own: &Stream, neighbors: &[Neighbor], cx: &mut Context) {
        let (now, share) = (cx.now, self.share_bytes(cx));
        let awaited =
            || (0..neighbors.len()).filter(|&it| is_awaited(own, it, &neighbors[it], now));
        let limit = if cx.settings.skip_slow {
            // The fastest neighbour is still waited for, or no one would get anything.
            let limits = awaited().map(|link| servable(own, link, neighbors[link].peer(), share));
            limits.max_by_key(Limit::low).unwrap_or_else(|| self.own_limit(own, share, cx))
        } else {
            self.offer(own, neighbors, cx).subtree
        };
        self.backpressure.set(limit.hold_at(own.log.offset()), cx);

        let slowest = awaited().map(|link| own.watermarks.of(link)).min();
        if let Some(offset) = slowest.or(own.watermarks.highest()) {
            self.taken = own.log.seq_at(offset).unwrap_or(own.log.watermark().seq);
        }
        self.published = own.log.watermark().seq;
    }

    #[inline]
    pub fn offer(&self, stream: &Stream, neighbors: &[Neighbor], cx: &Context) -> Offer {
        let share = self.share_bytes(cx);
        let own = self.own_limit(stream, share, cx);
        let mut subtree = own.clone();
        stream.credit.orphaned().inspect(|orphaned| subtree.narrow(orphaned));
        let mut parent = None;
        for (link, neighbor) in neighbors.iter().enumerate() {
            if stream.tree.parent() == Some(neighbor.peer()) {
                parent = Some(link);
            } else if is_awaited(stream, link, neighbor, cx.now) {
                subtree.narrow(stream.credit.of(link));
                subtree.narrow(&servable(stream, link, neighbor.peer(), share));
            }
        }
        Offer { own, subtree, parent, step: share.div_ceil(4) }
    }

    /// This node's own limit. For lagging topics, the credit ends when the subscribers' backlog is
    /// half the retention. The others get a third of what is left of seven eighths, so that a topic
    /// which begins to lag cannot use it all up.
    #[inline]
    fn own_limit(&self, stream: &Stream, share_bytes: u64, cx: &Context) -> Limit {
        let backlog = if cx.settings.skip_slow { Backlog::NONE } else { cx.backlog() };
        let retention = self.retention_bytes(cx.settings);
        // Messages that wait for writes will enter the inbox all at once.
        let unread = backlog.bytes + if cx.settings.skip_slow { 0 } else { cx.held_bytes };
        let bound = |free: u64| {
            let credit = share_bytes.min(free.div_ceil(self.senders.max(1)));
            Bound { offset: stream.log.offset().saturating_add(credit), slowest: cx.me }
        };
        let low = bound((retention / 2).saturating_sub(unread));
        if backlog.lanes.is_empty() {
            return Limit::at(low.offset, cx.me);
        }
        let high = bound((retention / 8 * 7).saturating_sub(unread) / 3);
        Limit::new(low, high, backlog.lagging_on(cx.channel()))
    }

    pub fn share_bytes(&self, cx: &Context) -> u64 {
        let retention = self.retention_bytes(cx.settings);
        let unkept = retention.saturating_sub(cx.backlog().kept_bytes).max(retention / 8);
        share_bytes(retention, self.senders).min(unkept.div_ceil(self.senders.max(1)))
    }
}

impl Offer {
    fn on(&self, link: usize) -> &Limit {
        if self.parent == Some(link) { &self.subtree } else { &self.own }
    }

    /// Whether a neighbour should hear of the stream by the next tick.
    #[inline]
    fn is_pressing(&self, stream: &Stream, link: usize) -> bool {
        stream.watermarks.is_untold(link, FIRST_CREDIT_BYTES, stream.log.offset())
            || self.has_new_limit(stream, link)
    }

    /// Whether a neighbour in another zone must wait for its turn to hear of the stream. The parent
    /// need not, nor a bridge that may have to take over from the one that carries the stream.
    #[inline]
    fn is_muted(&self, stream: &Stream, link: usize, neighbor: &Neighbor, cx: &Context) -> bool {
        let rank = || cx.crossing(stream.log.origin(), cx.me, neighbor.peer());
        let is_needed = || {
            self.parent == Some(link)
                || self.has_new_limit(stream, link)
                || rank().is_some_and(|rank| (1..BRIDGES).contains(&rank))
        };
        neighbor.distance() != Distance::Near
            && !stream.watermarks.must_tell(link)
            && (stream.tree.is_resting(link, neighbor) || !is_needed())
    }

    /// A small change to a limit that is far ahead can wait, so not every acknowledgement travels
    /// the whole way up the tree.
    #[inline]
    fn has_new_limit(&self, stream: &Stream, link: usize) -> bool {
        let (offset, limit, told) = (stream.log.offset(), self.on(link), stream.credit.told(link));
        let has_moved = |bound: Bound, told: Bound| {
            let is_close = told.offset < offset.saturating_add(self.step);
            bound.offset.abs_diff(told.offset) >= if is_close { 1 } else { self.step }
        };
        has_moved(limit.low(), told.low())
            || has_moved(limit.high(), told.high())
            || limit.lagging() != told.lagging()
    }

    /// Whether publishers may be waiting for what a neighbour has yet to hear.
    fn is_urgent(&self, stream: &Stream, link: usize) -> bool {
        let (limit, told) = (self.on(link), stream.credit.told(link));
        let rise = |bound: Bound, told: Bound| bound.offset.saturating_sub(told.offset);
        let high_step = (limit.high().offset.saturating_sub(stream.log.offset()) / 4).max(1);
        rise(limit.low(), told.low()) >= self.step
            || limit.lagging() != told.lagging()
            || (limit.lagging().is_some() && rise(limit.high(), told.high()) >= high_step)
    }

    /// Makes the announcement for a link, and records that the neighbour has been told.
    pub fn tell(&self, stream: &mut Stream, link: usize, me: PeerId) -> Watermark {
        let (limit, log, offset) = (self.on(link), stream.log, stream.log.offset());
        stream.watermarks.on_told(link, offset);
        stream.credit.on_told(link, limit.clone());
        let (origin, hops, toll) = (log.origin(), log.hops(), log.toll());
        let mut mark = Watermark { origin, offset, hops, toll, ..Default::default() };
        let close = offset.saturating_add(3 * self.step);
        limit.announce(&mut mark, |bound| bound.offset < close && bound.slowest != me);
        mark
    }
}

/// Whether a stream's origin must keep to a neighbour's pace.
#[inline]
fn is_awaited(stream: &Stream, link: usize, neighbor: &Neighbor, now: Time) -> bool {
    neighbor.is_awaited(now) && !stream.tree.is_resting(link, neighbor)
}

/// How far the origin may publish before this node's log could no longer serve a neighbour.
fn servable(stream: &Stream, link: usize, peer: PeerId, share_bytes: u64) -> Limit {
    Limit::at(stream.watermarks.of(link).saturating_add(share_bytes), peer)
}
