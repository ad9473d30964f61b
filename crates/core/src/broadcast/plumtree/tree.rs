//! Eager push along the tree, and the prunes and grafts that shape it.

use std::sync::Arc;
use std::time::Duration;

use super::repair::AGE_MARGIN;
use super::{Link, Plumtree};
use crate::wire::plumtree::{Floor, Graft};
use crate::wire::{Batch, Data, Message, Shared};
use crate::{Context, Event, Gap, PeerId, Time};

/// With the base timeout this stays below the time after which a waiting node counts as stuck.
const MOST_PATIENCE: Duration = Duration::from_millis(1200);
const LEAST_PATIENCE: Duration = Duration::from_millis(100);

impl Plumtree {
    pub(super) fn on_data(&mut self, link: usize, data: Data, cx: &mut Context) {
        let (from, Shared(batch)) = (self.links[link].peer, data.batch);
        self.links[link].last_payload = cx.now;
        let index = self.stream_of(batch.origin, cx);
        let stream = &mut self.streams[index];
        let edge = &mut stream.edges[link];
        edge.have = edge.have.max(batch.end().offset);
        edge.hops = data.hops.saturating_sub(1);

        if stream.deposed.take_if(|deposed| *deposed == from).is_some() {
            // The old parent was only late.
            self.patience = (self.patience * 2).clamp(LEAST_PATIENCE, MOST_PATIENCE);
        }
        if batch.offset < stream.have.offset || batch.origin == cx.me {
            self.on_duplicate(index, link, cx);
        } else if batch.offset > stream.have.offset {
            self.on_early(index, link, &batch, data.age_us, cx);
        } else {
            self.on_first_copy(index, link, cx);
            self.accept(index, batch, cx.born(data.age_us), data.hops, from, cx);
            self.optimize(index, cx);
        }
    }

    /// Logs, delivers and forwards the next batch of a stream.
    pub(super) fn accept(
        &mut self,
        index: usize,
        batch: Arc<Batch>,
        born: Time,
        hops: u32,
        giver: PeerId,
        cx: &mut Context,
    ) {
        self.note_activity(index, cx);
        let stream = &mut self.streams[index];
        self.retained_bytes += batch.cost();
        stream.append(batch.clone(), born, hops);
        stream.waiting_since = None;
        let may_be_forgotten = !stream.delivering && born <= self.retired.horizon() + AGE_MARGIN;
        stream.delivering |= born >= cx.since && !may_be_forgotten;
        if may_be_forgotten && born >= cx.since {
            // It may have been delivered before, and a notice is better than a second time.
            let origin = Some((batch.origin, batch.name.clone()));
            cx.emit(Event::Gap(Gap { origin, missed: None }));
        } else if stream.delivering {
            if batch.confirm {
                self.tallies.open(&batch, giver, cx);
            }
            cx.emit(Event::Deliver { batch, hops });
        }
        self.forward(index, cx);
        self.make_room(cx);
        self.arm_tick_after(self.quiet_until, cx);
    }

    /// Follows a step of the watermark: pushes on the eager links, and acknowledges.
    pub(super) fn forward(&mut self, index: usize, cx: &mut Context) {
        for link in 0..self.links.len() {
            while self.push(index, link, cx) {}
        }
        self.acknowledge(index, cx);
    }

    /// Whoever is first with a stream becomes its parent, and everyone else is pruned.
    fn on_first_copy(&mut self, index: usize, link: usize, cx: &mut Context) {
        let (stream, from) = (&mut self.streams[index], self.links[link].peer);
        if self.config.shared_tree {
            stream.parent = Some(from);
            self.set_shared(link, true);
        } else if stream.parent.is_none() && !stream.edges[link].pruned {
            stream.parent = Some(from);
        } else if stream.parent != Some(from) {
            self.prune(index, link, cx);
        }
    }

    /// A duplicate shows that this link is not part of the tree.
    fn on_duplicate(&mut self, index: usize, link: usize, cx: &mut Context) {
        cx.emit(Event::Duplicate);
        self.streams[index].edges[link].stale = true;
        self.arm_tick(cx);
        if self.streams[index].parent != Some(self.links[link].peer) {
            self.prune(index, link, cx);
        }
    }

    /// A batch beyond the watermark is dropped. It comes again after the ones before it.
    fn on_early(
        &mut self,
        index: usize,
        link: usize,
        batch: &Batch,
        age_us: u64,
        cx: &mut Context,
    ) {
        let stream = &mut self.streams[index];
        let edge = &mut stream.edges[link];
        if !self.config.repair && edge.floor_beyond(stream.have.offset).is_none() {
            // Without repair, a link starts wherever its first batch does.
            let Batch { origin, offset, seq, .. } = *batch;
            let name = batch.name.clone();
            let floor = Floor { origin, name, offset, seq, age_us, first_age_us: None };
            edge.floor = Some(Box::new((floor, cx.now)));
        }
        self.repair(index, cx);
    }

    pub(super) fn on_prune(&mut self, link: usize, origin: PeerId) {
        if self.config.shared_tree {
            self.set_shared(link, false);
        } else if let Ok(index) = self.find(origin) {
            self.streams[index].edges[link].eager = false;
        }
    }

    pub(super) fn on_graft(&mut self, link: usize, graft: &Graft, cx: &mut Context) {
        let index = self.stream_of(graft.origin, cx);
        if self.config.shared_tree {
            self.set_shared(link, true);
        }
        let edge = &mut self.streams[index].edges[link];
        edge.eager = true;
        edge.sent = graft.offset;
        // Without repair, the edge keeps to what came after the link opened.
        edge.have = if self.config.repair { graft.offset } else { edge.have.max(graft.offset) };
        if edge.have > graft.offset {
            let stream = &self.streams[index];
            let floor =
                stream.floor_at(stream.position(stream.edges[link].have, Time::LONG_AGO), cx);
            cx.send(self.links[link].peer, Message::Floor(Box::new(floor)));
        }
        while self.push(index, link, cx) {}
    }

    /// Makes this link the stream's parent.
    pub(super) fn graft(&mut self, index: usize, link: usize, cx: &mut Context) {
        let (stream, peer) = (&mut self.streams[index], self.links[link].peer);
        let graft = Graft { origin: stream.origin, offset: stream.have.offset };
        cx.send(peer, Message::Graft(graft));
        stream.edges[link].pruned = false;
        stream.waiting_since = Some(cx.now);
        stream.deposed = stream.parent.replace(peer).filter(|&old| old != peer);
        // Both parents must hear which of them now speaks for this subtree.
        stream.edges.iter_mut().for_each(|edge| edge.stale = true);
        if self.config.shared_tree {
            // The old edge may serve other senders. If it does not, a duplicate prunes it.
            self.set_shared(link, true);
        } else if let Some(old) = stream.deposed.and_then(|old| self.link_to(old)) {
            self.prune(index, old, cx);
        }
        self.arm_tick(cx);
    }

    fn prune(&mut self, index: usize, link: usize, cx: &mut Context) {
        cx.send(self.links[link].peer, Message::Prune(self.streams[index].origin));
        self.streams[index].edges[link].pruned = true;
        if self.config.shared_tree {
            self.set_shared(link, false);
        }
    }

    /// The paper's optimization: leaves the parent for a neighbour much closer to the sender.
    pub(super) fn optimize(&mut self, index: usize, cx: &mut Context) {
        let Some(threshold) = self.config.optimize else { return };
        let stream = &self.streams[index];
        let Some(parent) = stream.parent.and_then(|parent| self.link_to(parent)) else { return };
        let is_shortcut = |&link: &usize| {
            let edge = &stream.edges[link];
            let saves_enough = edge.hops.saturating_add(threshold) < stream.hops();
            link != parent && edge.pruned && edge.have == stream.have.offset && saves_enough
        };
        let shortcuts = (0..self.links.len()).filter(is_shortcut);
        let Some(best) = shortcuts.min_by_key(|&link| stream.edges[link].hops) else { return };
        let hops = stream.edges[best].hops + 1;
        self.graft(index, best, cx);
        if self.config.shared_tree {
            self.prune(index, parent, cx);
        }
        let stream = &mut self.streams[index];
        (stream.deposed, stream.waiting_since) = (None, None);
        if let Some(newest) = stream.log.back_mut() {
            newest.hops = hops;
        }
    }

    /// On a shared tree a link is eager or lazy for all streams, and in both directions.
    fn set_shared(&mut self, link: usize, eager: bool) {
        if std::mem::replace(&mut self.links[link].eager, eager) == eager {
            return;
        }
        for stream in &mut self.streams {
            let edge = &mut stream.edges[link];
            (edge.eager, edge.pruned, edge.sent) = (eager, !eager, stream.have.offset);
        }
    }

    /// Fills a link's room, a batch from each stream in turn.
    pub(super) fn push_all(&mut self, link: usize, cx: &mut Context) {
        let mut idle_turns = 0;
        while idle_turns < self.streams.len() && cx.has_room(self.links[link].peer) {
            self.turn = (self.turn + 1) % self.streams.len();
            idle_turns = if self.push(self.turn, link, cx) { 0 } else { idle_turns + 1 };
        }
    }

    /// Sends the batch at an eager edge's cursor. Returns whether there was one, and room for it.
    #[inline]
    pub(super) fn push(&mut self, index: usize, link: usize, cx: &mut Context) -> bool {
        let stream = &self.streams[index];
        let edge = &stream.edges[link];
        let cursor = edge.sent.max(edge.have);
        edge.eager && cursor < stream.have.offset && self.send_from(cursor, index, link, cx)
    }

    fn send_from(&mut self, cursor: u64, index: usize, link: usize, cx: &mut Context) -> bool {
        let (stream, Link { peer, open, .. }) = (&mut self.streams[index], self.links[link]);
        let Some(open) = open.filter(|_| cx.has_room(peer)) else { return false };
        let next = stream.position(cursor, open.wants_since);
        let entry = stream.log.get(next);
        if entry.is_none_or(|entry| entry.batch.offset > cursor) {
            cx.send(peer, Message::Floor(Box::new(stream.floor_at(next, cx))));
        }
        if let Some(entry) = entry {
            let (age_us, hops) = (cx.age_us(entry.born), entry.hops.saturating_add(1));
            cx.send(peer, Message::Data(Data { age_us, hops, batch: Shared(entry.batch.clone()) }));
        }
        stream.edges[link].sent = entry.map_or(stream.have, |entry| entry.batch.end()).offset;
        true
    }
}
