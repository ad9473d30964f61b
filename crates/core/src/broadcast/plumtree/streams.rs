//! The table of streams, and its retention: what enters the logs, and what leaves them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use smallvec::SmallVec;

use super::credit::Credit;
use super::log::{Log, Past};
use super::missing::{Missing, Transit};
use super::neighbors::Neighbor;
use super::retired::Retired;
use super::tree::Tree;
use super::watermarks::Watermarks;
use crate::broadcast::held::Held;
use crate::protocol::{Checked, Span, require};
use crate::wire::batch::Mark;
use crate::wire::plumtree::Floor;
use crate::wire::{Head, Message};
use crate::{Context, Event, Gap, PeerId, Time};

/// The most active streams. Past this number, the one that has been idle longest is retired.
const MAX_STREAMS: usize = 16_384;
/// A sender may always have one message in flight, even past its limit. So the logs may grow this
/// far past the retention, rather than evict what a neighbour still waits for.
const OVERDRAFT_BYTES: u64 = 12 << 20;

/// All streams that a node knows of. An active stream is addressed by its index. An idle one is
/// *retired*, and only its watermark is kept.
///
/// Invariant: a stream is active or retired but not both, and the logs together stay within the
/// retention and its overdraft, unless they hold a single batch.
#[derive(Default)]
pub(super) struct Streams {
    /// Sorted by origin. The first needs no allocation, which speeds up large simulations.
    rows: SmallVec<[Row; 1]>,
    /// The rows' origins, in a compact list that is quick to search.
    origins: SmallVec<[PeerId; 1]>,
    retired: Retired,
    retained_bytes: u64,
}

struct Row {
    log: Log,
    tree: Tree,
    watermarks: Watermarks,
    credit: Credit,
    missing: Missing,
    /// Whether the stream has reached messages that are younger than this node.
    is_delivering: bool,
}

/// The parts of one stream. The log is read-only, since `Streams` must count its bytes.
pub(super) struct Stream<'a> {
    pub log: &'a Log,
    pub tree: &'a mut Tree,
    pub watermarks: &'a mut Watermarks,
    pub credit: &'a mut Credit,
    pub missing: &'a mut Missing,
}

impl Streams {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn find(&self, origin: PeerId) -> Option<usize> {
        self.origins.binary_search(&origin).ok()
    }

    #[inline]
    pub fn get(&mut self, index: usize) -> Stream<'_> {
        self.rows[index].lend()
    }

    pub fn each(&mut self) -> impl Iterator<Item = Stream<'_>> {
        self.rows.iter_mut().map(Row::lend)
    }

    /// The log of each active stream, with the highest watermark among the neighbours.
    pub fn logs(&self) -> impl Iterator<Item = (&Log, Option<u64>)> {
        self.rows.iter().map(|row| (&row.log, row.watermarks.highest()))
    }

    pub fn log(&self, origin: PeerId) -> Option<&Log> {
        self.find(origin).map(|index| &self.rows[index].log)
    }

    pub fn redate(&mut self, origin: PeerId, time_ms: u64) {
        if let Some(index) = self.find(origin) {
            self.rows[index].log.redate(time_ms);
        } else if let Some(past) = self.retired.take(origin) {
            self.retired.insert(Past { time_ms, ..past });
        }
    }

    pub fn retired(&self) -> &Retired {
        &self.retired
    }

    /// The watermark of a stream, be it active, retired or unknown.
    pub fn watermark(&self, origin: PeerId) -> Mark {
        let active = self.find(origin).map(|index| self.rows[index].log.watermark());
        active.or_else(|| self.retired.end(origin)).unwrap_or_default()
    }

    pub fn retained_bytes(&self) -> u64 {
        self.retained_bytes
    }

    /// Each origin, with the neighbour that its batches come from.
    pub fn parents(&self) -> Vec<(PeerId, PeerId)> {
        self.rows.iter().filter_map(|row| Some((row.log.origin(), row.tree.parent()?))).collect()
    }

    /// Makes a new or retired stream active, and returns its index. Until they say otherwise, all
    /// neighbours are taken to have as much of it as this node.
    pub fn activate(&mut self, origin: PeerId, neighbors: &[Neighbor], me: PeerId) -> usize {
        if self.len() >= MAX_STREAMS {
            let others = (0..self.len()).filter(|&index| self.origins[index] != me);
            if let Some(idlest) = others.min_by_key(|&index| self.rows[index].credit.moved()) {
                self.retire(idlest);
            }
        }
        let mut row = Row {
            log: Log::new(self.retired.take(origin).unwrap_or_else(|| Past::none(origin))),
            tree: Tree::default(),
            watermarks: Watermarks::default(),
            credit: Credit::new(),
            missing: Missing::default(),
            is_delivering: false,
        };
        let offset = row.log.offset();
        for (link, neighbor) in neighbors.iter().enumerate() {
            row.lend().start_link(link, neighbor, offset);
        }
        let index = self.origins.partition_point(|&other| other < origin);
        self.origins.insert(index, origin);
        self.rows.insert(index, row);
        index
    }

    /// Logs a stream's next batch, and returns whether to deliver it.
    pub fn append(&mut self, index: usize, held: Held, cx: &mut Context) -> bool {
        let row = &mut self.rows[index];
        if held.batch.origin == cx.me {
            row.is_delivering = true;
        } else if !row.is_delivering && held.born >= cx.since {
            row.is_delivering = !self.retired.may_have_forgotten(held.born);
            if !row.is_delivering {
                // It may have been delivered before, and a notice is better than a duplicate.
                cx.emit(Event::Gap(Gap::of(held.batch.origin, held.batch.name.clone(), None)));
            }
        } else if !row.is_delivering {
            report_history(&row.log, &Past { end: held.batch.end(), ..Past::before(&held) }, cx);
        }
        self.retained_bytes += held.batch.cost();
        row.log.append(held);
        row.missing.on_moved();
        row.is_delivering
    }

    /// Notes that a stream's batches will from now on cross this many links.
    pub fn set_hops(&mut self, index: usize, hops: u32) {
        self.rows[index].log.set_hops(hops);
    }

    /// The node starts again, so what it has not had so far is history.
    pub fn restart(&mut self) {
        self.rows.iter_mut().for_each(|row| row.is_delivering = false);
    }

    /// Whether all of `past` is from before this node started, so that skipping it is no gap.
    pub fn is_history(&self, index: usize, past: &Past, cx: &Context) -> bool {
        !self.rows[index].is_delivering && past.last_born < cx.since
    }

    /// Tells the subscribers that they have lost what lies between the watermark and this floor.
    pub fn report_gap(&mut self, index: usize, floor: &Past, cx: &mut Context) {
        let Row { log, is_delivering, .. } = &mut self.rows[index];
        // If the stream may have begun before this node, some of the skipped messages were never
        // due here. The number lost is then unknown.
        let is_all_owed = std::mem::replace(is_delivering, true)
            || log.past().last_born >= cx.since
            || floor.first_born.is_some_and(|born| born >= cx.since);
        let missed = is_all_owed.then(|| floor.end.seq.saturating_sub(log.watermark().seq));
        cx.emit(Event::Gap(Gap { missed, ..gap_up_to(log, floor, cx) }));
    }

    /// Moves a stream's watermark past messages from before this node started.
    pub fn skip_history(&mut self, index: usize, floor: Past, cx: &mut Context) {
        report_history(&self.rows[index].log, &floor, cx);
        self.skip_to(index, floor);
    }

    /// Moves a stream's watermark on to a floor. A log has no holes, so it starts again.
    pub fn skip_to(&mut self, index: usize, floor: Past) {
        let Row { log, missing, .. } = &mut self.rows[index];
        self.retained_bytes -= log.evict_while(|_| true);
        *log = Log::new(Past { first_born: log.past().first_born.or(floor.first_born), ..floor });
        missing.on_moved();
    }

    /// A neighbour cannot list some old streams, of which `last` is the latest. If this node lacks
    /// even that stream, it cannot tell what else it missed, and reports a gap. A node that started
    /// after `last` has no gap, but still tells its neighbours, which may be older.
    pub fn on_forgotten(&mut self, from: PeerId, last: &Floor, cx: &mut Context) {
        let watermark = self.watermark(last.origin).offset;
        let past = Past::from_floor(last, cx);
        if watermark >= last.offset || self.retired.may_have_forgotten(past.last_born) {
            return;
        }
        if past.last_born >= cx.since {
            cx.emit(Event::Gap(Gap::UNKNOWN));
        }
        self.retired.forget_until(past);
        cx.flood(from, &Message::Forgotten(Box::new(last.clone())));
    }

    /// Evicts the oldest batches once the logs are over what slow subscribers leave of the
    /// retention. What a neighbour is waiting for goes last, or a fast sender would push out a slow
    /// one's only message.
    pub fn make_room(&mut self, retention_bytes: u64, neighbors: &[Neighbor], cx: &Context) {
        let room = retention_bytes.saturating_sub(cx.backlog().kept_bytes);
        if self.retained_bytes <= room {
            return;
        }
        let candidate = |index: usize, row: &Row| {
            let oldest = row.log.batches().front()?;
            let is_needed = neighbors.iter().enumerate().any(|(link, neighbor)| {
                neighbor.is_awaited(cx.now)
                    && !row.tree.is_resting(link, neighbor)
                    && row.watermarks.of(link) < oldest.batch.end().offset
            });
            Some(Reverse((is_needed, oldest.born, index)))
        };
        let rows = self.rows.iter().enumerate();
        let mut queue: BinaryHeap<_> = rows.filter_map(|(i, row)| candidate(i, row)).collect();
        // A little extra goes, so that the queue is not built again for every batch.
        while self.retained_bytes > room - room / 256
            && let Some(Reverse((is_needed, _, index))) = queue.pop()
        {
            let row = &mut self.rows[index];
            let is_last = row.log.batches().len() == 1 && queue.is_empty();
            let can_overdraw =
                self.retained_bytes <= retention_bytes.saturating_add(OVERDRAFT_BYTES);
            if is_needed && (is_last || can_overdraw) {
                return;
            }
            self.retained_bytes -= row.log.evict();
            queue.extend(candidate(index, row));
        }
    }

    /// Evicts what was published before `cutoff`. A stream that this leaves empty is retired once
    /// all neighbours agree on its watermark, unless it is the one to `keep`.
    pub fn expire(&mut self, cutoff: Time, keep: Option<PeerId>) {
        for index in (0..self.len()).rev() {
            let Row { log, watermarks, .. } = &mut self.rows[index];
            self.retained_bytes -= log.evict_while(|oldest| oldest.born < cutoff);
            let is_idle = log.batches().is_empty() && log.past().last_born < cutoff;
            if is_idle && watermarks.is_settled_at(log.offset()) && keep != Some(log.origin()) {
                self.retire(index);
            }
        }
    }

    fn retire(&mut self, index: usize) {
        self.origins.remove(index);
        let mut log = self.rows.remove(index).log;
        self.retained_bytes -= log.evict_while(|_| true);
        if log.offset() > 0 {
            self.retired.insert(log.past().clone());
        }
    }

    /// Whether a neighbour has more than this node of some stream that `me` does not publish.
    pub fn is_behind(&self, me: PeerId) -> bool {
        let mut others = self.rows.iter().filter(|row| row.log.origin() != me);
        others.any(|row| row.watermarks.highest() > Some(row.log.offset()))
    }

    /// The origins of the streams whose next batch some neighbour cannot supply.
    pub fn floored(&self) -> impl Iterator<Item = PeerId> {
        let rows = self.rows.iter().filter(|row| row.missing.has_floor_beyond(row.log.offset()));
        rows.map(|row| row.log.origin())
    }

    /// Whether the neighbour on a link has come as far as this node in every stream.
    pub fn is_level(&self, link: usize) -> bool {
        self.rows.iter().all(|row| row.watermarks.of(link) >= row.log.offset())
    }

    /// Notes a piece of a frame, if that frame has what a stream needs next.
    pub fn on_piece(&mut self, head: Head, transit: Transit) {
        let Some((origin, offset)) = head.batch else { return };
        if let Some(Row { log, tree, missing, .. }) = self.find(origin).map(|it| &mut self.rows[it])
            && offset == log.offset()
            && (!transit.is_paused || tree.parent() == Some(transit.from))
        {
            missing.set_transit(transit);
        }
    }

    /// Whether some stream's next batch is on its way.
    pub fn has_transit(&self, now: Time) -> bool {
        self.rows.iter().any(|row| row.missing.transit(now).is_some())
    }

    pub fn check(&self, neighbors: &[Neighbor], is_shared: bool, retention_bytes: u64) -> Checked {
        for Row { log, tree, watermarks, credit, missing, .. } in &self.rows {
            log.check()?;
            tree.check(neighbors, is_shared)?;
            watermarks.check(log.offset())?;
            credit.check(log.offset(), retention_bytes)?;
            missing.check(neighbors)?;
            require(self.retired.offset(log.origin()).is_none(), "an active stream is retired")?;
        }
        let batches = || self.rows.iter().flat_map(|row| row.log.batches());
        let bytes: u64 = batches().map(|held| held.batch.cost()).sum();
        require(bytes == self.retained_bytes, "the logs' bytes are miscounted")?;
        let fits = bytes <= retention_bytes.saturating_add(OVERDRAFT_BYTES);
        require(fits || batches().count() == 1, "the logs are past their retention")?;
        self.retired.check()
    }
}

/// The messages between a log's watermark and the end of `past`.
fn gap_up_to(log: &Log, past: &Past, cx: &Context) -> Gap {
    let (origin, seqs) = (log.origin(), log.watermark().seq..past.end.seq);
    let span = Span { lane: cx.channel(), origin, seqs, time_ms: past.time_ms };
    Gap { span: Some(Box::new(span)), ..Gap::of(origin, past.name.clone(), None) }
}

/// Tells the subscribers that resume of messages that this node passes over.
fn report_history(log: &Log, past: &Past, cx: &mut Context) {
    if past.time_ms > 0 {
        cx.emit(Event::Skipped(Gap { is_history: true, ..gap_up_to(log, past, cx) }));
    }
}

impl Row {
    #[inline]
    fn lend(&mut self) -> Stream<'_> {
        let Self { log, tree, watermarks, credit, missing, .. } = self;
        Stream { log, tree, watermarks, credit, missing }
    }
}

impl Stream<'_> {
    /// Adds a link, or starts it again. The neighbour is taken to have the stream up to `offset`.
    pub fn start_link(&mut self, link: usize, neighbor: &Neighbor, offset: u64) {
        self.tree.start_link(link, neighbor.is_eager(), offset);
        self.watermarks.start_link(link, offset);
        self.credit.start_link(link, neighbor.peer(), offset);
        self.missing.forget(neighbor.peer());
    }

    /// Removes a link, whose index goes to the last link. A child's limit is kept for a moment.
    pub fn remove_link(&mut self, link: usize, neighbor: &Neighbor, share_bytes: u64, now: Time) {
        let is_child =
            self.tree.cursor(link).is_some() && self.tree.parent() != Some(neighbor.peer());
        if is_child && neighbor.is_awaited(now) && self.credit.is_active(now) {
            self.credit.keep_limit_of(link, neighbor, share_bytes, now);
        }
        self.tree.remove_link(link, neighbor.peer());
        self.watermarks.remove_link(link, neighbor.is_lost());
        self.credit.remove_link(link);
        self.missing.forget(neighbor.peer());
    }
}
