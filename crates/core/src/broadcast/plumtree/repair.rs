//! Catching up: version vectors on new links, grafts for what is missing, and gaps for what no
//! neighbour retains.

use std::time::Duration;

use super::stream::{Edge, Past};
use super::{Opened, Plumtree, TICK};
use crate::membership::SILENCE;
use crate::wire::Message;
use crate::wire::batch::Mark;
use crate::wire::plumtree::{Floor, Open};
use crate::{Context, Event, Gap, Time};

/// Ages and uptimes leave out their time on the wire, which a link's timeout bounds. So a peer is
/// sent this much more history than it seems to want, and draws the line itself.
pub(super) const AGE_MARGIN: Duration = SILENCE;
/// How long a returning node waits for more neighbours, before it takes the first one's floor.
const GAP_GRACE: Duration = Duration::from_millis(500);

impl Plumtree {
    pub(super) fn send_open(&mut self, link: usize, ask: bool, reply: bool, cx: &mut Context) {
        let uptime_us = cx.age_us(cx.since);
        let mut open = Open { uptime_us, ask, reply, ..Open::default() };
        if self.config.repair {
            open.retired = self.retired.checksum();
            open.forgotten = self.retired.forgotten(cx);
            let streams = 0..self.streams.len();
            open.marks =
                streams.map(|index| self.tell(index, link, &self.limits(index, cx), cx)).collect();
        }
        cx.send(self.links[link].peer, Message::Open(Box::new(open)));
    }

    pub(super) fn on_open(&mut self, link: usize, open: &Open, cx: &mut Context) {
        let wants_since = cx.born(open.uptime_us) - AGE_MARGIN;
        let reopened = self.links[link].open.replace(Opened { at: cx.now, wants_since }).is_some();
        self.links[link].eager = true;
        for stream in &mut self.streams {
            let start = if self.config.repair { 0 } else { stream.have.offset };
            let (fresh, edge) = (Edge::new(&self.links[link], start), &mut stream.edges[link]);
            if reopened || !self.config.repair {
                *edge = fresh;
            }
        }
        // A second vector means that the neighbour has started afresh, and lacks this node's.
        if open.ask || (reopened && !open.reply) {
            self.send_open(link, false, true, cx);
        }
        for mark in &open.marks {
            self.on_watermark(link, mark, false, cx);
        }
        if self.config.repair {
            self.compare_retired(link, open, wants_since, cx);
        }
        self.push_all(link, cx);
        if !self.streams.is_empty() {
            self.arm_tick(cx);
        }
    }

    fn compare_retired(&mut self, link: usize, open: &Open, since: Time, cx: &mut Context) {
        if open.retired != self.retired.checksum() {
            let (floors, left_out) = self.retired.floors_since(since, cx);
            let floors = floors.into_iter().map(Box::new).map(Message::Floor);
            for message in floors.chain(left_out.map(Box::new).map(Message::Forgotten)) {
                cx.send(self.links[link].peer, message);
            }
        }
        if let Some(forgotten) = &open.forgotten {
            self.on_forgotten(link, forgotten, cx);
        }
    }

    /// Some streams go unlisted. If even the last of them is news here, there is no telling what
    /// else was missed. A node that is younger than they are passes the word on for older ones.
    pub(super) fn on_forgotten(&mut self, link: usize, last: &Floor, cx: &mut Context) {
        let born = cx.born(last.age_us);
        if self.watermark(last.origin) >= last.offset || born <= self.retired.horizon() + AGE_MARGIN
        {
            return;
        }
        self.retired.forget_until(last, born);
        if born >= cx.since {
            cx.emit(Event::Gap(Gap { origin: None, missed: None }));
        }
        cx.flood(self.links[link].peer, &Message::Forgotten(Box::new(last.clone())));
    }

    pub(super) fn on_floor(&mut self, link: usize, floor: Box<Floor>, cx: &mut Context) {
        if floor.origin == cx.me || self.retired.offset(floor.origin) >= Some(floor.offset) {
            return;
        }
        let index = self.stream_of(floor.origin, cx);
        let stream = &mut self.streams[index];
        let edge = &mut stream.edges[link];
        edge.have = edge.have.max(floor.offset);
        edge.stale = true;
        if floor.offset > stream.have.offset {
            if !stream.delivering && cx.born(floor.age_us) < cx.since {
                self.skip_to(index, &floor, cx);
            } else {
                edge.floor = Some(Box::new((*floor, cx.now)));
                self.repair_after(index, Some(link), cx);
            }
        }
        self.arm_tick(cx);
    }

    /// Gets a stream moving if a neighbour has more of it. Returns whether one has.
    pub(super) fn repair(&mut self, index: usize, cx: &mut Context) -> bool {
        self.repair_after(index, None, cx)
    }

    /// `floored` is a link whose floor has just come, so that its batches follow from there.
    fn repair_after(&mut self, index: usize, floored: Option<usize>, cx: &mut Context) -> bool {
        let stream = &mut self.streams[index];
        let offset = stream.have.offset;
        if stream.origin == cx.me || stream.edges.iter().all(|edge| edge.have <= offset) {
            stream.waiting_since = None;
            return false;
        }
        stream.waiting_since.get_or_insert(cx.now);
        self.arm_tick(cx);

        let stream = &self.streams[index];
        let is_source = |edge: &Edge| edge.have > offset && edge.floor_beyond(offset).is_none();
        let sources = (0..self.links.len()).filter(|&link| is_source(&stream.edges[link]));
        // After a parent that does not deliver, the announcers take turns.
        let next = match stream.parent.and_then(|parent| self.link_to(parent)) {
            Some(parent) => sources.min_by_key(|&link| (link <= parent, link)),
            None => sources.max_by_key(|&link| stream.edges[link].have),
        };
        match next {
            Some(best) if !self.is_on_its_way(index, best, cx) => self.graft(index, best, cx),
            Some(_) => {}
            None => self.take_gap(index, floored, cx),
        }
        true
    }

    /// Whether to go on waiting for a stream, rather than graft `candidate`.
    fn is_on_its_way(&self, index: usize, candidate: usize, cx: &Context) -> bool {
        let stream = &self.streams[index];
        let offset = stream.have.offset;
        let mut since = stream.waiting_since.unwrap_or(cx.now);
        let mut expected = false;
        for (link, edge) in self.links.iter().zip(&stream.edges) {
            if edge.pruned || edge.floor_beyond(offset).is_some() {
                continue;
            }
            // On a shared tree any eager link may bring a stream, even one that is new here.
            let may_bring = self.config.shared_tree || stream.parent == Some(link.peer);
            expected |= edge.have > offset || may_bring;
            // A link that carries other streams or a large frame will get to this batch.
            if edge.have > offset && link.last_payload - since < 10 * TICK + self.patience {
                since = since.max(link.last_payload);
            }
        }
        let timeout = TICK + 2 * cx.round_trip(self.links[candidate].peer) + self.patience;
        expected && (cx.now - since < timeout || self.busy)
    }

    /// No neighbour can serve the watermark, so the stream goes on from the lowest floor.
    fn take_gap(&mut self, index: usize, floored: Option<usize>, cx: &mut Context) {
        let stream = &self.streams[index];
        let floors = stream
            .edges
            .iter()
            .enumerate()
            .filter_map(|(link, edge)| Some((link, edge.floor_beyond(stream.have.offset)?)));
        let lowest = floors.min_by_key(|&(link, floor)| (floor.offset, floored != Some(link)));
        let Some((link, floor)) = lowest else { return };
        if self.links[link].open.is_some_and(|open| cx.now - open.at < GAP_GRACE) {
            return;
        }
        let waited_us = stream.edges[link].floor.as_ref().map_or(0, |held| cx.age_us(held.1));
        let aged = |age_us: u64| age_us.saturating_add(waited_us);
        let (age_us, first_age_us) = (aged(floor.age_us), floor.first_age_us.map(aged));
        let floor = Floor { age_us, first_age_us, ..floor.clone() };
        // Of a stream that is new here, only the part since this node's start was missed.
        let all_in_its_time = floor.first_age_us.is_some_and(|age| cx.born(age) >= cx.since);
        let is_countable =
            stream.delivering || stream.past.last_born >= cx.since || all_in_its_time;
        cx.emit(Event::Gap(Gap {
            origin: Some((stream.origin, floor.name.clone())),
            missed: is_countable.then(|| floor.seq.saturating_sub(stream.have.seq)),
        }));
        let is_coming = floored == Some(link) && stream.parent == Some(self.links[link].peer);
        self.skip_to(index, &floor, cx);
        self.streams[index].delivering = true;
        if !is_coming {
            self.graft(index, link, cx);
        }
    }

    fn skip_to(&mut self, index: usize, floor: &Floor, cx: &mut Context) {
        let stream = &mut self.streams[index];
        while !stream.log.is_empty() {
            self.retained_bytes -= stream.evict();
        }
        stream.have = Mark { offset: floor.offset, seq: floor.seq };
        stream.waiting_since = None;
        stream.past = Past {
            name: floor.name.clone(),
            first_born: stream.past.first_born.or(floor.first_age_us.map(|age| cx.born(age))),
            last_born: cx.born(floor.age_us),
        };
        self.forward(index, cx);
    }
}
