//! The set of delivered messages, as a watermark for each origin and the ranges above it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::held::{Dropped, Held};
use super::ranges::Ranges;
use crate::{Context, Event, Gap, PeerId, Time};

/// Past this many origins, those that have been idle longest are forgotten.
pub const MAX_ORIGINS: usize = 1 << 14;
/// A *hole* is a run of missing messages. Past this many, the node stops waiting for the oldest.
pub const MAX_HOLES: usize = 1 << 16;

/// The messages that a node will not deliver, or not again. Its bounds can make it refuse a
/// late message, and never make it take one twice.
#[derive(Debug)]
pub struct Seen {
    streams: BTreeMap<PeerId, Box<Stream>>,
    holes: usize,
    version: u64,
    /// When an origin that has since been forgotten was last heard.
    forgot_until: Time,
    /// Whether the protocol guarantees delivery, so that giving up on a message is a gap.
    is_reliable: bool,
}

/// What has been seen of one origin.
#[derive(Debug)]
pub struct Stream {
    /// The messages' numbers.
    pub seqs: Ranges,
    /// When the last new one came.
    pub heard: Time,
    /// The [version](Seen::version) of that change.
    pub changed: u64,
    /// Messages from up to this time may have been delivered before the origin was forgotten.
    forgot_until: Time,
}

impl Seen {
    pub fn new(is_reliable: bool) -> Self {
        Self {
            streams: BTreeMap::new(),
            holes: 0,
            version: 0,
            forgot_until: Time::LONG_AGO,
            is_reliable,
        }
    }

    /// Adds a batch, and says whether it is new. If not, the node counts a duplicate.
    pub fn insert(&mut self, held: &Held, cx: &mut Context) -> bool {
        let (origin, seq) = held.id();
        let is_known = self.contains(origin, seq);
        let is_new = !is_known && self.add(origin, held.seqs(), cx) > 0;
        let forgot_until =
            self.streams.get(&origin).map_or(self.forgot_until, |stream| stream.forgot_until);
        let is_doubtful = held.born <= forgot_until && origin != cx.me;
        if is_new && is_doubtful && self.is_reliable && !held.is_history(cx) {
            cx.emit(Event::Gap(Gap::UNKNOWN));
        } else if !is_new || is_doubtful {
            cx.emit(Event::Duplicate);
        }
        is_new && !is_doubtful
    }

    /// Stops waiting for messages that a peer has dropped, and returns whether this node lacked
    /// any. It gives a gap notice, unless they are from before it started.
    pub fn give_up(&mut self, dropped: &Dropped, cx: &mut Context) -> bool {
        // A run from message 0 may begin before this node started, so the loss cannot be counted.
        let is_counted = dropped.seqs.start > 0 || self.watermark(dropped.origin) > 0;
        let is_forgotten =
            !self.streams.contains_key(&dropped.origin) && dropped.born <= self.forgot_until;
        let missed = self.add(dropped.origin, dropped.seqs.clone(), cx);
        if missed > 0 && dropped.born >= cx.since && !is_forgotten {
            let origin = Some((dropped.origin, dropped.name.clone()));
            cx.emit(Event::Gap(Gap {
                origin,
                missed: is_counted.then_some(missed),
                ..Gap::UNKNOWN
            }));
        }
        missed > 0
    }

    /// Adds messages without delivering them, and returns how many were new.
    pub fn add(&mut self, origin: PeerId, seqs: Range<u64>, cx: &mut Context) -> u64 {
        if self.streams.len() >= MAX_ORIGINS && !self.streams.contains_key(&origin) {
            self.forget_idle_origins();
        }
        let forgot_until = self.forgot_until;
        let stream = self.streams.entry(origin).or_insert_with(|| {
            Box::new(Stream { seqs: Ranges::default(), heard: cx.now, changed: 0, forgot_until })
        });
        self.holes -= stream.seqs.holes();
        let added = stream.seqs.insert(seqs);
        self.holes += stream.seqs.holes();
        if added > 0 {
            self.version += 1;
            (stream.heard, stream.changed) = (cx.now, self.version);
        }
        if self.holes > MAX_HOLES {
            self.close_old_holes(cx);
        }
        added
    }

    pub fn contains(&self, origin: PeerId, seq: u64) -> bool {
        self.streams.get(&origin).is_some_and(|stream| stream.seqs.contains(seq))
    }

    /// The origin's first message that it lacks.
    pub fn watermark(&self, origin: PeerId) -> u64 {
        self.streams.get(&origin).map_or(0, |stream| stream.seqs.watermark())
    }

    /// The number after the origin's latest message.
    pub fn frontier(&self, origin: PeerId) -> u64 {
        self.streams.get(&origin).map_or(0, |stream| stream.seqs.frontier())
    }

    /// A number that grows with every change.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn streams(&self) -> impl Iterator<Item = (PeerId, &Stream)> {
        self.streams.iter().map(|(&origin, stream)| (origin, &**stream))
    }

    /// Forgets the idlest quarter of the origins. Doing many at once keeps the sorting rare.
    fn forget_idle_origins(&mut self) {
        let mut idle: Vec<_> = self.streams().map(|(origin, it)| (it.heard, origin)).collect();
        idle.sort_unstable();
        for &(heard, origin) in &idle[..idle.len() / 4] {
            self.holes -= self.streams.remove(&origin).map_or(0, |stream| stream.seqs.holes());
            self.forgot_until = self.forgot_until.max(heard);
        }
    }

    /// The origin with the most holes gives up the older half of them.
    fn close_old_holes(&mut self, cx: &mut Context) {
        let Some(stream) = self.streams.values_mut().max_by_key(|it| it.seqs.holes()) else {
            return;
        };
        let holes = stream.seqs.holes();
        let end = stream.seqs.iter().nth(holes.div_ceil(2)).map_or(0, |range| range.start);
        stream.seqs.insert(0..end);
        self.holes -= holes - stream.seqs.holes();
        self.version += 1;
        stream.changed = self.version;
        if self.is_reliable {
            cx.emit(Event::Gap(Gap::UNKNOWN));
        }
    }
}
