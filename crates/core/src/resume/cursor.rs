//! What a subscriber has seen, in terms that every node understands.

use std::collections::BTreeMap;

use prost::Message as _;

use crate::protocol::Span;
use crate::wire::{Batch, resume as wire};
use crate::{Channel, Namespace, PeerId};

/// The most streams that a cursor lists. Its text must fit into an HTTP header.
pub const MAX_STREAMS: usize = 3000;
/// The most absent members that it lists. One of them is enough to reveal a partition.
pub(super) const MAX_ABSENT: usize = 4;

/// A message is *covered* if it was published by the cutoff, or if its stream is listed with a
/// higher number. A subscriber is owed every message that its cursor does not cover.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    namespace: Namespace,
    cutoff_ms: u64,
    streams: BTreeMap<(Channel, PeerId), Place>,
    context: Circumstances,
    is_cut_short: bool,
}

/// What a node needs to judge whether a cursor can be trusted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Circumstances {
    /// The time up to which the subscriber had read.
    pub as_of_ms: u64,
    /// The member that had run the longest. A node that has never heard of it shares no history with
    /// the cursor, as after a restart of the whole cluster.
    pub eldest: PeerId,
    /// Members that were out of reach when the cutoff was set. If one of them turns out to be alive,
    /// the cutoff may cover messages from the other side of a partition.
    pub absent: Vec<PeerId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Place {
    seq: u64,
    /// The time of the last message before `seq`, rounded up to a whole second.
    second: u64,
}

impl Cursor {
    /// A cursor that covers all up to the cutoff, and these spans from their streams' starts.
    pub(crate) fn new(
        namespace: Namespace,
        cutoff_ms: u64,
        context: Circumstances,
        spans: impl IntoIterator<Item = Span>,
    ) -> Self {
        let mut cursor = Self { namespace, cutoff_ms, context, ..Self::default() };
        for span in spans.into_iter().filter(|span| span.time_ms > cutoff_ms) {
            cursor.pass((span.lane, span.origin), span.seqs.end, span.time_ms);
        }
        cursor
    }

    /// The namespace that it is for.
    pub fn namespace(&self) -> Namespace {
        self.namespace
    }

    /// The member that had run the longest when the cursor was made.
    pub fn eldest(&self) -> PeerId {
        self.context.eldest
    }

    /// How many streams it lists.
    pub fn streams(&self) -> usize {
        self.streams.len()
    }

    /// Whether it covers the message of this batch that has the number `seq`.
    pub fn covers(&self, lane: Channel, batch: &Batch, seq: u64) -> bool {
        is_by(batch.time_ms, self.cutoff_ms) || seq < self.seq((lane, batch.origin))
    }

    /// Makes it also cover what `other` does.
    pub fn advance_to(&mut self, other: &Self) {
        if other.context.as_of_ms >= self.context.as_of_ms {
            (self.context.as_of_ms, self.context.eldest) = (other.context.as_of_ms, other.eldest());
            self.is_cut_short = other.is_cut_short;
        }
        if other.cutoff_ms >= self.cutoff_ms {
            self.cutoff_ms = other.cutoff_ms;
            self.context.absent.clone_from(&other.context.absent);
        }
        for (&stream, place) in &other.streams {
            if place.is_after(self.cutoff_ms) {
                self.pass(stream, place.seq, place.second.saturating_mul(1000));
            }
        }
        self.fold();
    }

    /// Makes it cover only what `other` does too.
    pub fn rewind_to(&mut self, other: &Self) {
        let mut streams = BTreeMap::new();
        for (one, another) in [(&*self, other), (other, &*self)] {
            for (stream, place) in &one.streams {
                let is_lower = match another.streams.get(stream) {
                    Some(theirs) => place.seq <= theirs.seq,
                    None => !place.is_after(another.cutoff_ms),
                };
                streams.extend(is_lower.then_some((*stream, *place)));
            }
        }
        let mut absent = [&self.context.absent[..], &other.context.absent].concat();
        absent.sort_unstable();
        absent.dedup();
        absent.truncate(MAX_ABSENT);
        let older = [&self.context, &other.context].into_iter().min_by_key(|it| it.as_of_ms);
        self.context = Circumstances { absent, ..older.cloned().unwrap_or_default() };
        self.cutoff_ms = self.cutoff_ms.min(other.cutoff_ms);
        self.is_cut_short |= other.is_cut_short;
        self.streams = streams;
    }

    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut lanes: Vec<wire::Lane> = Vec::new();
        for (&(Channel(channel), origin), place) in &self.streams {
            if lanes.last().is_none_or(|lane| lane.channel != channel) {
                lanes.push(wire::Lane { channel, ..wire::Lane::default() });
            }
            if let Some(lane) = lanes.last_mut() {
                lane.origins.push(origin);
                lane.seqs.push(place.seq);
                lane.seconds.push(place.second.saturating_sub(self.cutoff_ms / 1000));
            }
        }
        let Circumstances { as_of_ms, eldest, absent } = self.context.clone();
        let (cutoff_ms, is_cut_short) = (self.cutoff_ms, self.is_cut_short);
        let is_sharded = self.namespace == Namespace::Sharded;
        wire::Cursor { as_of_ms, cutoff_ms, eldest, absent, is_cut_short, is_sharded, lanes }
            .encode_to_vec()
    }

    /// Reads what [`encode`](Self::encode) wrote.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let wire::Cursor { as_of_ms, cutoff_ms, eldest, absent, is_cut_short, is_sharded, lanes } =
            wire::Cursor::decode(bytes).ok().filter(|it| it.absent.len() <= MAX_ABSENT)?;
        let mut streams = BTreeMap::new();
        for wire::Lane { channel, origins, seqs, seconds } in lanes {
            if origins.len() != seqs.len() || origins.len() != seconds.len() {
                return None;
            }
            for ((origin, seq), second) in origins.into_iter().zip(seqs).zip(seconds) {
                let place = Place { seq, second: second.checked_add(cutoff_ms / 1000)? };
                streams.insert((Channel(channel), origin), place);
            }
        }
        let namespace = Namespace::ALL[usize::from(is_sharded)];
        let context = Circumstances { as_of_ms, eldest, absent };
        Some(Self { namespace, cutoff_ms, streams, context, is_cut_short })
    }

    pub(crate) fn cutoff_ms(&self) -> u64 {
        self.cutoff_ms
    }

    pub(crate) fn context(&self) -> &Circumstances {
        &self.context
    }

    pub(crate) fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// How many messages of a listed stream it covers. 0 for any other stream.
    pub(crate) fn seq(&self, stream: (Channel, PeerId)) -> u64 {
        self.streams.get(&stream).map_or(0, |place| place.seq)
    }

    /// Covers a stream's messages before `seq`, of which the last was published at `time_ms`.
    pub(crate) fn pass(&mut self, stream: (Channel, PeerId), seq: u64, time_ms: u64) {
        let place = self.streams.entry(stream).or_default();
        *place =
            Place { seq: seq.max(place.seq), second: time_ms.div_ceil(1000).max(place.second) };
    }

    /// Whether advancing to `other` would change which streams it lists, or how far.
    pub(crate) fn is_behind(&self, other: &Self) -> bool {
        let is_news = |(&stream, place): (_, &Place)| {
            place.is_after(self.cutoff_ms) && place.seq > self.seq(stream)
        };
        other.streams.iter().any(is_news)
            || self.streams.values().any(|place| !place.is_after(other.cutoff_ms))
    }

    /// Makes it one that later nodes trust, once a gap has told of all that it may have missed so far.
    pub(crate) fn renew(&mut self, context: Circumstances) {
        (self.context, self.is_cut_short) = (context, false);
    }

    /// Brings all its times back to `time_ms`, for a cursor from a cluster whose clock was ahead. It
    /// then resumes with a gap notice.
    pub(crate) fn clamp(&mut self, time_ms: u64) {
        self.is_cut_short = true;
        self.cutoff_ms = self.cutoff_ms.min(time_ms);
        self.context.as_of_ms = self.context.as_of_ms.min(time_ms);
        self.streams.values_mut().for_each(|it| it.second = it.second.min(time_ms / 1000 + 1));
    }

    /// A copy that lists at most [`MAX_STREAMS`]. To get there it may cover more than was seen, and
    /// is then marked, so that it resumes with a gap notice.
    pub fn bounded(&self) -> Self {
        let mut copy = self.clone();
        copy.fold();
        if copy.streams.len() > MAX_STREAMS {
            let mut seconds = Vec::from_iter(copy.streams.values().map(|place| place.second));
            let (_, last_out, _) =
                seconds.select_nth_unstable(copy.streams.len() - MAX_STREAMS - 1);
            (copy.cutoff_ms, copy.is_cut_short) = (last_out.saturating_mul(1000), true);
            copy.fold();
        }
        copy
    }

    /// Drops the streams that the cutoff covers.
    fn fold(&mut self) {
        self.streams.retain(|_, place| place.is_after(self.cutoff_ms));
    }
}

impl Place {
    fn is_after(self, time_ms: u64) -> bool {
        self.second > time_ms / 1000
    }
}

/// Whether a batch with this time was published by the cutoff. An older release gives no time.
pub(super) fn is_by(time_ms: u64, cutoff_ms: u64) -> bool {
    (1..=cutoff_ms).contains(&time_ms)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Message `seq` of every stream is published at `time_of(seq)`.
    fn time_of(seq: u64) -> u64 {
        1 + seq * 700
    }

    fn cursor(cutoff_ms: u64, counts: &[u64]) -> Cursor {
        let spans =
            counts.iter().zip(0..).filter(|(count, _)| **count > 0).map(|(&end, origin)| Span {
                lane: Channel::DEFAULT,
                origin,
                seqs: 0..end,
                time_ms: time_of(end - 1),
            });
        Cursor::new(Namespace::Ordinary, cutoff_ms, Circumstances::default(), spans)
    }

    fn covers(cursor: &Cursor, origin: PeerId, seq: u64) -> bool {
        let batch = Batch { origin, seq, time_ms: time_of(seq), ..Batch::default() };
        cursor.covers(Channel::DEFAULT, &batch, seq)
    }

    fn any_cursor() -> impl Strategy<Value = Cursor> {
        (0..8000u64, vec(0..12u64, 3)).prop_map(|(cutoff_ms, counts)| cursor(cutoff_ms, &counts))
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn two_cursors_combine_to_all_or_to_no_more_than_both(a in any_cursor(), b in any_cursor()) {
            let (mut later, mut earlier) = (a.clone(), a.clone());
            later.advance_to(&b);
            earlier.rewind_to(&b);
            for (origin, seq) in (0..3).flat_map(|origin| (0..13).map(move |seq| (origin, seq))) {
                let (by_a, by_b) = (covers(&a, origin, seq), covers(&b, origin, seq));
                prop_assert_eq!(covers(&later, origin, seq), by_a || by_b);
                prop_assert!(!covers(&earlier, origin, seq) || (by_a && by_b));
            }
            prop_assert_eq!(Cursor::decode(&later.encode()), Some(later));
        }
    }

    #[test]
    fn a_cursor_with_too_many_streams_leaves_out_the_idlest_and_says_so() {
        let counts = Vec::from_iter(1..=2 * MAX_STREAMS as u64);
        let (full, fitting) = (cursor(0, &counts).bounded(), cursor(0, &counts[..MAX_STREAMS]));
        assert!(full.is_cut_short() && (MAX_STREAMS - 2..=MAX_STREAMS).contains(&full.streams()));
        assert!(counts.iter().all(|&count| covers(&full, count - 1, count - 1)));
        assert_eq!(fitting.bounded(), fitting);
    }
}
