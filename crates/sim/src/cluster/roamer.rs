//! Subscribers that keep a cursor, and move from node to node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::delivery::Pattern;
use rumorwire_core::delivery::inbox::{Filter, Item, ReaderId};
use rumorwire_core::engine::{Interest, Next};
use rumorwire_core::protocol::Span;
use rumorwire_core::resume::{Cursor, Replay};
use rumorwire_core::wire::Batch;
use rumorwire_core::wire::resume::Recall;
use rumorwire_core::{Channel, Gap, Namespace, PeerId, Time};

use super::Cluster;
use crate::world::NodeHost;
use crate::{NodeId, secs};

/// How often a roamer that gets nothing saves its cursor.
const SAVE_PERIOD: Duration = secs(1);

/// A subscriber that outlives its nodes. Like a careful client, it saves its cursor after each turn.
pub struct Roamer {
    pattern: Pattern,
    /// How many messages it reads in a turn, at most.
    per_turn: usize,
    saved: (Cursor, Time),
    stay: Option<Stay>,
    receipts: Vec<Receipt>,
}

/// One thing that a roamer was given.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Receipt {
    pub at: Time,
    pub node: NodeId,
    pub what: Received,
}

/// A message or a gap.
#[derive(Clone, Debug, PartialEq)]
pub enum Received {
    /// The message of this origin with this number.
    Message(PeerId, u64),
    /// A gap, with the nodes that its node could reach. If the gap names its messages, only those
    /// nodes that retained the last of them.
    Gap(Gap, Vec<NodeId>),
}

/// A roamer's subscription on one process.
struct Stay {
    node: NodeId,
    process: PeerId,
    filter: Filter,
    reader: ReaderId,
    replay: Replay,
    /// Whether it waits for the history to change.
    is_waiting: bool,
    /// The batch being read, its position in the inbox, and the numbers of its unread matches.
    reading: Option<(Channel, Arc<Batch>, u64, VecDeque<u64>)>,
}

impl Roamer {
    /// What it subscribes to.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// The cursor that it saved last.
    pub fn cursor(&self) -> &Cursor {
        &self.saved.0
    }

    /// All that it was given, in order.
    pub fn receipts(&self) -> &[Receipt] {
        &self.receipts
    }
}

impl Cluster {
    /// Starts a roamer on a node that [lets subscribers resume](rumorwire_core::Engine::add_resuming),
    /// and returns its number. It reads up to `per_turn` messages every 10 ms.
    pub fn add_roamer(&mut self, node: NodeId, of: (Namespace, &str), per_turn: usize) -> usize {
        let (pattern, now) = (Pattern::glob(of.1), self.now());
        let replay = self.engine(node).start_replay(of.0, now);
        let mut stay = self.open_stay(node, filter_of(&pattern), replay);
        let saved = (self.cursor_of(&mut stay), now);
        self.roamers.push(Roamer {
            pattern,
            per_turn,
            saved,
            stay: Some(stay),
            receipts: Vec::new(),
        });
        self.roamers.len() - 1
    }

    /// Ends a roamer's subscription, and has it resume from its saved cursor on a node, or on none.
    pub fn move_roamer(&mut self, roamer: usize, to: Option<NodeId>) {
        let stay = self.roamers[roamer].stay.take();
        if let Some(stay) = stay.filter(|stay| self.is_process_alive(stay.process)) {
            self.inbox(stay.node).close(stay.reader);
            let pattern = self.roamers[roamer].pattern.clone();
            self.with(stay.node, |it, host| {
                it.remove_interest(&pattern, Interest::Overlapping, host)
            });
        }
        // A pending crash may have struck at that call.
        let Some(node) = to.filter(|&node| self.is_alive(node)) else { return };
        let Roamer { pattern, saved: (cursor, _), .. } = &self.roamers[roamer];
        let cursor = Cursor::decode(&cursor.encode()).expect("a cursor can be read back");
        let mut filter = filter_of(pattern);
        filter.want_history();
        let replay = self.engine(node).resume_replay(cursor, &filter, self.now());
        self.roamers[roamer].stay = Some(self.open_stay(node, filter, replay));
    }

    /// All roamers, in the order of their numbers.
    pub fn roamers(&self) -> &[Roamer] {
        &self.roamers
    }

    /// The live node that a roamer is on.
    pub fn node_of_roamer(&self, roamer: usize) -> Option<NodeId> {
        let stay = self.roamers[roamer].stay.as_ref();
        stay.filter(|stay| self.is_process_alive(stay.process)).map(|stay| stay.node)
    }

    /// The other running nodes that a node lists as alive, and can dial at this moment.
    pub fn within_reach(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let (paths, members) = (&self.world.paths, self.engine(node).members());
        self.alive().filter(move |&other| {
            other != node
                && members.is_some_and(|all| all.is_live(self.process(other)))
                && !(self.is_frozen(other) || self.is_leaving(other))
                && !(paths.blocks(node, other) || paths.blocks(other, node))
                && !paths.firewalls.contains_key(&other)
        })
    }

    pub(super) fn wake_roamers(&mut self, node: NodeId) {
        let stays = self.roamers.iter_mut().filter_map(|roamer| roamer.stay.as_mut());
        stays.filter(|stay| stay.node == node).for_each(|stay| stay.is_waiting = false);
    }

    pub(super) fn run_roamers(&mut self, node: NodeId) {
        for roamer in 0..self.roamers.len() {
            if self.node_of_roamer(roamer) == Some(node) {
                self.take_turn(roamer, node);
            }
        }
    }

    fn open_stay(&mut self, node: NodeId, filter: Filter, replay: Replay) -> Stay {
        let (now, process) = (self.now(), self.process(node));
        let inbox = self.inbox(node);
        let reader = inbox.open(filter.clone(), inbox.next_position(), true, now);
        // Not through `with`: a crash that is due must not strike before the stay has begun.
        if let Some(engine) = &mut self.engines[node] {
            let host = &mut NodeHost::new(&mut self.world, node, self.subscribers[&node].backlog());
            filter.patterns().for_each(|it| engine.add_interest(it, Interest::Overlapping, host));
        }
        Stay { node, process, filter, reader, replay, is_waiting: false, reading: None }
    }

    fn take_turn(&mut self, roamer: usize, node: NodeId) {
        let Some(mut stay) = self.roamers[roamer].stay.take() else { return };
        let (at, mut receipts) = (self.now(), Vec::new());
        while receipts.len() < self.roamers[roamer].per_turn
            && let Some(what) = self.receive_next(&mut stay)
        {
            receipts.push(Receipt { at, node, what });
        }
        // A node that crashes in this turn gives no cursor, so the turn does not count.
        if !self.is_alive(node) {
            return;
        }
        if !receipts.is_empty() || at - self.roamers[roamer].saved.1 >= SAVE_PERIOD {
            self.roamers[roamer].saved = (self.cursor_of(&mut stay), at);
        }
        self.roamers[roamer].receipts.extend(receipts);
        self.roamers[roamer].stay = Some(stay);
    }

    fn receive_next(&mut self, stay: &mut Stay) -> Option<Received> {
        loop {
            if let Some((lane, batch, _, unread)) = &mut stay.reading {
                let next = unread.pop_front();
                stay.replay.pass(*lane, batch, next.map_or(batch.seq, |seq| seq + 1));
                if let Some(seq) = next {
                    return Some(Received::Message(batch.origin, seq));
                }
            }
            stay.reading = None;
            match self.next_item(stay)? {
                (Item::Gap(gap), _) => {
                    let nodes = match &gap.span {
                        Some(span) => self.holders(stay.node, span),
                        None => self.within_reach(stay.node).collect(),
                    };
                    return Some(Received::Gap(gap, nodes));
                }
                (Item::Batch(batch, numbering), position) => {
                    let first = stay.replay.first_unseen(numbering.channel(), &batch);
                    let seqs = (0..).map(|nth| batch.seq + numbering.place(nth));
                    let wanted = batch.messages().zip(seqs).filter_map(|((topic, _), seq)| {
                        (seq >= first && stay.filter.matches(topic)).then_some(seq)
                    });
                    let (unread, position) = (wanted.collect(), position.unwrap_or(0));
                    stay.reading = Some((numbering.channel(), batch, position, unread));
                }
            }
        }
    }

    fn next_item(&mut self, stay: &mut Stay) -> Option<(Item, Option<u64>)> {
        while !stay.is_waiting && self.is_alive(stay.node) {
            let Stay { node, replay, reader, .. } = stay;
            if !replay.is_live() {
                // Not through `with`, which would pass on a wake-up before the roamer waits for it.
                let engine = self.engines[*node].as_mut()?;
                let backlog = self.subscribers[node].backlog();
                let host = &mut NodeHost::new(&mut self.world, *node, backlog);
                let next = engine.replay(replay, host);
                let is_woken = self.world.requests.iter().any(|it| it.0 == Channel::HISTORY);
                self.after_call(*node);
                match next {
                    Next::Item(item) => return self.is_alive(*node).then_some((item, None)),
                    Next::Wait => stay.is_waiting = !is_woken,
                    Next::Live => {}
                }
                continue;
            }
            let now = self.now();
            let inbox = self.inbox(*node);
            let (item, position) = inbox.read(*reader)?;
            let bytes = if let Item::Batch(batch, _) = &item { batch.cost() } else { 0 };
            inbox.note_progress(*reader, bytes, now);
            if let Some(item) = replay.admit(item) {
                return Some((item, position));
            }
        }
        None
    }

    fn cursor_of(&mut self, stay: &mut Stay) -> Cursor {
        let (now, inbox) = (self.now(), self.inbox(stay.node));
        let reading = stay.reading.as_ref().map_or(u64::MAX, |(_, _, position, _)| *position);
        let (read, next) = (inbox.read_position(stay.reader).min(reading), inbox.next_position());
        let engine = self.engines[stay.node].as_mut().expect("the roamer's node is alive");
        engine.cursor(&mut stay.replay, read, next, now)
    }

    fn holders(&self, node: NodeId, span: &Span) -> Vec<NodeId> {
        let (first, end) = (span.seqs.end - 1, span.seqs.end);
        let last =
            Recall { lane: span.lane.0, origin: span.origin, first, end, ..Recall::default() };
        let has_it = |&other: &NodeId| {
            let mut answers = self.engine(other).broadcasts().filter_map(|it| it.recall(last));
            answers.any(|answer| !answer.batches.is_empty())
        };
        self.within_reach(node).chain([node]).filter(has_it).collect()
    }
}

fn filter_of(pattern: &Pattern) -> Filter {
    let mut filter = Filter::default();
    filter.insert(pattern.clone());
    filter
}
