//! What bounds the log: batches are evicted, idle streams retired, and retired ones forgotten.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::Plumtree;
use super::stream::{Past, Stream};
use crate::wire::batch::Mark;
use crate::wire::plumtree::Floor;
use crate::{Context, PeerId, Time, mix};

/// The most senders that a node tracks at once. Past it, the longest idle is retired early.
const MAX_STREAMS: usize = 16_384;
/// The most watermarks of idle senders that a node keeps.
const MAX_RETIRED: usize = 4096;
/// How many of them a neighbour is told of although they ended before its time. It may be the
/// only way to older nodes that missed them.
const PASSED_ON: usize = 16;
/// Any sender may have one message in flight, whatever its credit. For those, the log may grow
/// this far past its budget rather than evict what a neighbour still waits for.
const OVERDRAFT_BYTES: u64 = 12 << 20;

/// The watermarks of streams that have left the version vector.
#[derive(Default)]
pub(super) struct Retired {
    streams: BTreeMap<PeerId, (Mark, Past)>,
    checksum: u64,
    /// The latest stream to have fallen out of the table.
    forgotten: Option<Box<(PeerId, Mark, Past)>>,
}

impl Plumtree {
    /// The index of a sender's stream, which is begun or taken out of retirement if need be.
    pub(super) fn stream_of(&mut self, origin: PeerId, cx: &mut Context) -> usize {
        if let Ok(index) = self.find(origin) {
            return index;
        }
        if self.streams.len() >= MAX_STREAMS {
            let others = (0..self.streams.len()).filter(|&it| self.streams[it].origin != cx.me);
            if let Some(idlest) = others.min_by_key(|&it| self.streams[it].moved) {
                self.retire(idlest);
            }
        }
        let (have, past) = self.retired.take(origin).unwrap_or((Mark::default(), Past::NONE));
        let index = self.origins.partition_point(|&other| other < origin);
        self.origins.insert(index, origin);
        self.streams.insert(index, Stream::new(origin, have, past, &self.links));
        self.arm_upkeep(cx);
        index
    }

    /// This node's watermark for a stream, retired or not.
    pub(super) fn watermark(&self, origin: PeerId) -> u64 {
        let live = self.find(origin).ok().map(|index| self.streams[index].have.offset);
        live.or(self.retired.offset(origin)).unwrap_or(0)
    }

    /// Evicts the oldest batches once the log is over its budget. What a neighbour is owed goes
    /// last, or a fast sender would push out a slow one's only message.
    pub(super) fn make_room(&mut self, cx: &Context) {
        let budget = self.budget_bytes(cx);
        if self.retained_bytes <= budget {
            return;
        }
        let candidate = |index: usize, stream: &Stream| {
            let oldest = stream.log.front()?;
            let mut edges = self.links.iter().zip(&stream.edges);
            let is_owed = edges
                .any(|(link, edge)| link.counts(cx.now) && edge.have < oldest.batch.end().offset);
            Some(Reverse((is_owed, oldest.born, index)))
        };
        let streams = self.streams.iter().enumerate();
        let mut queue: BinaryHeap<_> = streams.filter_map(|(i, it)| candidate(i, it)).collect();
        // A little extra goes, so that the queue is not built for every batch.
        let target = budget - budget / 256;
        while self.retained_bytes > target
            && let Some(Reverse((is_owed, _, index))) = queue.pop()
        {
            let stream = &mut self.streams[index];
            let is_all = stream.log.len() == 1 && queue.is_empty();
            if is_owed && (is_all || self.retained_bytes <= budget.saturating_add(OVERDRAFT_BYTES))
            {
                return;
            }
            self.retained_bytes -= stream.evict();
            queue.extend(candidate(index, stream));
        }
    }

    /// Evicts what is past the retention time, and retires the streams that this leaves empty.
    pub(super) fn expire(&mut self, cx: &Context) {
        let cutoff = cx.now - cx.settings.retention_time;
        for index in (0..self.streams.len()).rev() {
            let stream = &mut self.streams[index];
            while stream.log.front().is_some_and(|oldest| oldest.born < cutoff) {
                self.retained_bytes -= stream.evict();
            }
            let offset = stream.have.offset;
            let is_settled = stream
                .edges
                .iter()
                .all(|edge| edge.have == offset && edge.told_have == offset && !edge.stale);
            let is_holding = stream.origin == cx.me && self.hold.is_some();
            if stream.log.is_empty() && stream.past.last_born < cutoff && is_settled && !is_holding
            {
                self.retire(index);
            }
        }
    }

    fn retire(&mut self, index: usize) {
        self.origins.remove(index);
        let mut stream = self.streams.remove(index);
        while !stream.log.is_empty() {
            self.retained_bytes -= stream.evict();
        }
        if stream.have.offset > 0 {
            self.retired.insert(stream.origin, stream.have, stream.past);
        }
    }
}

impl Retired {
    pub fn checksum(&self) -> u64 {
        self.checksum
    }

    pub fn offset(&self, origin: PeerId) -> Option<u64> {
        self.streams.get(&origin).map(|(mark, _)| mark.offset)
    }

    /// The ends of the streams that went on until `since` or later and of a few before, and the end
    /// of the latest that this leaves out.
    pub fn floors_since(&self, since: Time, cx: &Context) -> (Vec<Floor>, Option<Floor>) {
        let mut streams: Vec<_> = self.streams.iter().collect();
        streams.sort_by_key(|(_, (_, past))| Reverse(past.last_born));
        let wanted = streams.partition_point(|(_, (_, past))| past.last_born >= since);
        let mut floors =
            streams.iter().map(|&(&origin, (mark, past))| past.floor(origin, *mark, cx));
        (floors.by_ref().take(wanted + PASSED_ON).collect(), floors.next())
    }

    pub fn forgotten(&self, cx: &Context) -> Option<Floor> {
        self.forgotten.as_deref().map(|(origin, mark, past)| past.floor(*origin, *mark, cx))
    }

    /// Of messages up to this time, this node may no longer know whether it delivered them.
    pub fn horizon(&self) -> Time {
        self.forgotten.as_deref().map_or(Time::LONG_AGO, |(_, _, past)| past.last_born)
    }

    pub fn forget_until(&mut self, floor: &Floor, last_born: Time) {
        let mark = Mark { offset: floor.offset, seq: floor.seq };
        self.forgotten = Some(Box::new((floor.origin, mark, Past { last_born, ..Past::NONE })));
    }

    fn take(&mut self, origin: PeerId) -> Option<(Mark, Past)> {
        let (mark, past) = self.streams.remove(&origin)?;
        self.checksum ^= mix(origin ^ mix(mark.offset));
        Some((mark, past))
    }

    fn insert(&mut self, origin: PeerId, mark: Mark, past: Past) {
        self.checksum ^= mix(origin ^ mix(mark.offset));
        self.streams.insert(origin, (mark, past));
        if self.streams.len() > MAX_RETIRED
            && let Some((&oldest, _)) = self.streams.iter().min_by_key(|(_, it)| it.1.last_born)
            && let Some((mark, past)) = self.take(oldest)
            && past.last_born > self.horizon()
        {
            self.forgotten = Some(Box::new((oldest, mark, past)));
        }
    }
}
