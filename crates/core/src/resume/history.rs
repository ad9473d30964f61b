//! Fetches messages that this node does not retain from peers that do, a piece at a time.
//!
//! The pieces travel on a channel of their own, so live messages never queue behind them. All of a
//! node's subscribers share the fetches and the pieces, so a crowd takes no more memory than one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::{Checked, Wakeup, require};
use crate::wire::resume::{Recall, Recalled};
use crate::wire::roster::MAX_NAME_BYTES;
use crate::wire::{Batch, Message, Partial, Shared};
use crate::{
    Channel, Context, Event, Features, PeerChange, PeerId, Protocol, Service, Settings, Time, Timer,
};

/// How many pieces may be on their way to this node.
pub(super) const MAX_FETCHES: usize = 8;
/// The largest piece, unless it is a single batch. Below that, a piece is 1/128 of the retention.
const PIECE_BYTES: u64 = 1 << 20;
/// The pieces that have come are kept for a moment, in this share of the retention.
const RETENTION_SHARE: u64 = 8;
const MAX_PIECES: usize = 256;
const KEPT_TIME: Duration = Duration::from_secs(5);
/// How many requests of peers may wait for room on their links.
const MAX_REQUESTS: usize = 1024;
/// How many members are asked beyond the neighbours and the origin: those that have run longest.
const MAX_ELDERS: usize = 32;
/// How long a peer has for the next bytes of its answer, beyond the round trips.
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// A peer that did not answer is asked again after this pause, until it has been silent for
/// [`PATIENCE`]. Then fetches go on without it, and ask it only every [`LONG_PAUSE`].
const PAUSE: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(10);
const LONG_PAUSE: Duration = Duration::from_secs(30);
/// How often subscribers that wait for the node itself look again.
const POLL_PERIOD: Duration = Duration::from_millis(10);

/// It emits [`Event::Changed`] when a subscriber that had to wait should ask again.
///
/// Invariant: the pieces stay within their share of the retention, unless there is only one.
#[derive(Default)]
pub(crate) struct History {
    fetches: Vec<Fetch>,
    /// Oldest first, each with the time at which it came. One with a hole says that no peer helped.
    pieces: VecDeque<(Recalled, Time)>,
    /// The peer that helped last, which is asked first.
    source: Option<PeerId>,
    /// The peers that have failed to answer: since when, and when last.
    silent: BTreeMap<PeerId, (Time, Time)>,
    requests: VecDeque<(PeerId, Recall)>,
    retry: Wakeup,
    poll: Wakeup,
}

/// The search for one piece, which asks one peer after another.
struct Fetch {
    wanted: Recall,
    /// The lowest number from which a peer or this node retains the stream.
    floor: u64,
    /// The nodes of a routed lane, which are asked in place of the neighbours.
    holders: Vec<PeerId>,
    /// The peers that have answered, and could not help.
    refusers: Vec<PeerId>,
    asked: Option<PeerId>,
    /// When to give up on the answer, or to ask again.
    due: Time,
}

/// What comes next for a subscriber.
pub(crate) enum Found {
    Batch(Arc<Batch>),
    /// It wants nothing before this number.
    Unwanted(u64),
    /// What it wants before this number is lost.
    Lost(u64),
}

impl Found {
    /// What an answer says of the message with the number `seq`, or of those after it.
    pub fn in_answer(answer: &Recalled, seq: u64) -> Self {
        let index = answer.batches.partition_point(|batch| batch.end().seq <= seq);
        match answer.batches.get(index) {
            Some(batch) => Self::Batch(batch.0.clone()),
            None if answer.has_hole => Self::Lost(answer.start),
            None => Self::Unwanted(answer.start),
        }
    }
}

impl History {
    /// Looks for the first of the `wanted` messages, none of which this node retains. `None` while
    /// they are being fetched. For a routed lane, `holders` are the nodes that may retain some.
    pub fn find(&mut self, wanted: Recall, holders: &[PeerId], cx: &mut Context) -> Option<Found> {
        let Some(piece) = self.piece_for(wanted) else {
            self.fetch(wanted, holders, cx);
            return None;
        };
        let found = Found::in_answer(piece, wanted.first);
        // The next piece travels while this one is read.
        let next = Recall { first: piece.end(), ..wanted };
        if next.first < next.end && self.piece_for(next).is_none() {
            self.fetch(next, holders, cx);
        }
        Some(found)
    }

    /// Has [`Event::Changed`] emitted in a moment.
    pub fn poll_soon(&mut self, cx: &mut Context) {
        self.poll.set(Timer::Report, POLL_PERIOD, cx);
    }

    /// The next request of a peer whose link has room for the answer.
    pub fn next_request(&mut self, cx: &mut Context) -> Option<(PeerId, Recall)> {
        let index = self.requests.iter().position(|&(peer, _)| cx.has_room(peer))?;
        let (peer, wanted) = self.requests.remove(index)?;
        Some((peer, Recall { bytes: wanted.bytes.min(PIECE_BYTES), ..wanted }))
    }

    fn piece_for(&self, wanted: Recall) -> Option<&Recalled> {
        self.pieces.iter().rev().map(|(piece, _)| piece).find(|piece| {
            let has_first = (piece.start..piece.end()).contains(&wanted.first);
            is_same(piece.wanted, wanted) || (has_first && stream(piece.wanted) == stream(wanted))
        })
    }

    fn fetch(&mut self, wanted: Recall, holders: &[PeerId], cx: &mut Context) {
        let is_under_way = self.fetches.iter().any(|fetch| is_same(fetch.wanted, wanted));
        if !is_under_way && self.fetches.len() < MAX_FETCHES {
            let wanted = Recall { bytes: cx.settings.retention_bytes / 128, ..wanted };
            let (floor, refusers, due) = (wanted.end, Vec::new(), cx.now);
            let holders = holders.iter().copied().take(MAX_ELDERS).collect();
            self.fetches.push(Fetch { wanted, floor, holders, refusers, asked: None, due });
            self.advance(cx);
        }
    }

    /// Takes the next step of each fetch that is due, and sets the timer.
    fn advance(&mut self, cx: &mut Context) {
        for mut fetch in std::mem::take(&mut self.fetches) {
            if fetch.due > cx.now || self.ask_next(&mut fetch, cx) {
                self.fetches.push(fetch);
            } else {
                let Fetch { wanted, floor: start, .. } = fetch;
                self.keep(Recalled { wanted, start, has_hole: true, batches: Vec::new() }, cx);
            }
        }
        self.pieces.retain(|(_, came)| cx.now - *came < KEPT_TIME);
        self.silent.retain(|_, (_, last)| cx.now - *last < 2 * LONG_PAUSE);
        let expiry = self.pieces.front().map(|(_, came)| *came + KEPT_TIME);
        if let Some(due) = self.fetches.iter().map(|fetch| fetch.due).chain(expiry).min() {
            self.retry.set(Timer::Retry, due - cx.now, cx);
        }
    }

    /// Asks the next peer, or waits to ask one again. Returns false if no one is left to ask.
    fn ask_next(&mut self, fetch: &mut Fetch, cx: &mut Context) -> bool {
        if let Some(peer) = fetch.asked.take() {
            self.silent.entry(peer).or_insert((cx.now, cx.now)).1 = cx.now;
        }
        // A node that is cut off waits for as long as its roster lists someone as live.
        let is_cut_off = cx.neighbors().is_empty();
        let is_awaited = |(since, last): (Time, Time)| is_cut_off || last - since < PATIENCE;
        let mut must_wait = false;
        let next = candidates(self.source, fetch, cx).find(|peer| {
            let silence = self.silent.get(peer).copied();
            let pause = if silence.is_some_and(is_awaited) { PAUSE } else { LONG_PAUSE };
            let is_resting = silence.is_some_and(|(_, last)| cx.now - last < pause);
            let is_open = !fetch.refusers.contains(peer);
            must_wait |= is_open && is_resting && pause == PAUSE;
            is_open && !is_resting
        });
        fetch.asked = next;
        fetch.due = cx.now + next.map_or(PAUSE, |peer| answer_time(peer, cx));
        next.inspect(|&peer| cx.send(peer, Message::Recall(Box::new(fetch.wanted))));
        next.is_some() || must_wait
    }

    fn on_answer(&mut self, from: PeerId, mut answer: Recalled, cx: &mut Context) {
        self.silent.remove(&from);
        let is_awaited = |fetch: &Fetch| is_same(fetch.wanted, answer.wanted);
        let Some(index) = self.fetches.iter().position(is_awaited) else { return };
        if answer.helps() && is_sound(&answer) {
            self.fetches.swap_remove(index);
            self.source = Some(from);
            // A subscriber that holds on to one batch must not keep the whole frame in memory.
            for Shared(batch) in &mut answer.batches {
                Arc::make_mut(batch).block = Bytes::copy_from_slice(&batch.block);
            }
            self.keep(answer, cx);
        } else if let Some(fetch) = self.fetches.get_mut(index).filter(|it| it.asked == Some(from))
        {
            if answer.has_hole && answer.start > fetch.wanted.first {
                fetch.floor = fetch.floor.min(answer.start);
            }
            fetch.refusers.push(from);
            (fetch.asked, fetch.due) = (None, cx.now);
        }
        self.advance(cx);
    }

    fn keep(&mut self, piece: Recalled, cx: &mut Context) {
        self.pieces.push_back((piece, cx.now));
        while !self.fits(cx.settings) {
            self.pieces.pop_front();
        }
        cx.emit(Event::Changed);
    }

    fn fits(&self, settings: &Settings) -> bool {
        let batches = self.pieces.iter().flat_map(|(piece, _)| &piece.batches);
        let bytes: u64 = batches.map(|batch| batch.cost()).sum();
        self.pieces.len() <= 1
            || self.pieces.len() <= MAX_PIECES
                && bytes <= settings.retention_bytes / RETENTION_SHARE
    }
}

impl Service for History {
    const CHANNEL: Channel = Channel::HISTORY;
}

impl Protocol for History {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Recall(wanted) if self.requests.len() < MAX_REQUESTS => {
                self.requests.push_back((from, *wanted));
            }
            Message::Recalled(answer) => self.on_answer(from, *answer, cx),
            _ => {}
        }
    }

    fn on_piece(&mut self, from: PeerId, piece: &Partial, cx: &mut Context) {
        // An answer may be this frame, or wait behind it.
        if piece.head.is_some_and(|head| head.channel == Channel::HISTORY.0) {
            let asking = self.fetches.iter_mut().filter(|fetch| fetch.asked == Some(from));
            asking.for_each(|fetch| fetch.due = cx.now + answer_time(from, cx));
        }
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            Timer::Report if self.poll.fire(cx.now).is_some() => cx.emit(Event::Changed),
            Timer::Retry if self.retry.fire(cx.now).is_some() => self.advance(cx),
            _ => {}
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp | PeerChange::Alive => _ = self.silent.remove(&peer),
            PeerChange::LinkLost(_) | PeerChange::Failed | PeerChange::Left => {
                self.requests.retain(|&(asker, _)| asker != peer);
                self.source.take_if(|source| *source == peer);
                let asking = self.fetches.iter_mut().filter(|fetch| fetch.asked == Some(peer));
                asking.for_each(|fetch| fetch.due = cx.now);
                self.advance(cx);
            }
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.source == Some(peer)
    }

    fn check_invariants(&self, _: PeerId, settings: &Settings) -> Checked {
        require(self.fits(settings), "the fetched history is past its share of the retention")?;
        require(self.fetches.is_empty() || self.retry.is_set(), "a fetch has no timer")
    }
}

/// Whom to ask, in order. After a deploy the neighbours may be as young as this node.
fn candidates<'a>(
    source: Option<PeerId>,
    fetch: &'a Fetch,
    cx: &'a Context,
) -> impl Iterator<Item = PeerId> + 'a {
    let is_live = |id: &PeerId| cx.members.is_some_and(|members| members.is_live(*id));
    let elders = cx.members.into_iter().flat_map(|members| {
        let mut live = Vec::from_iter(members.live());
        live.sort_by_key(|member| member.profile.started_unix_ms);
        live.into_iter().take(MAX_ELDERS).map(|member| member.id)
    });
    let neighbors = if fetch.holders.is_empty() { cx.neighbors() } else { &[] };
    let near = source.into_iter().chain(neighbors.iter().copied());
    let far = fetch.holders.iter().copied().chain([fetch.wanted.origin]).filter(is_live);
    near.chain(far).chain(elders).filter(|&peer| {
        let listed = cx.members.and_then(|members| members.get(peer));
        peer != cx.me && listed.is_none_or(|it| it.features().has(Features::RESUMING))
    })
}

fn answer_time(peer: PeerId, cx: &Context) -> Duration {
    ANSWER_TIME + 4 * cx.round_trip(peer)
}

/// Whether an answer's batches are of the wanted stream, and follow each other from its start.
fn is_sound(answer: &Recalled) -> bool {
    let mut next = answer.start;
    answer.batches.iter().all(|batch| {
        batch.origin == answer.wanted.origin
            && batch.name.len() <= MAX_NAME_BYTES
            && batch.seq == std::mem::replace(&mut next, batch.end().seq)
    })
}

fn stream(wanted: Recall) -> (u32, PeerId) {
    (wanted.lane, wanted.origin)
}

/// Whether two requests begin at the same message.
fn is_same(one: Recall, other: Recall) -> bool {
    (stream(one), one.first, one.cutoff_ms) == (stream(other), other.first, other.cutoff_ms)
}
