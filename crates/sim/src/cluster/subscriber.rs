//! Subscribers that read at a limited rate, and so can hold publishers back.

use rumorwire_core::delivery::Pattern;
use rumorwire_core::delivery::inbox::{Filter, Inbox, Item, ReaderId};
use rumorwire_core::{Channel, Engine, Event, Time};

use super::Cluster;
use crate::NodeId;
use crate::world::Due;

const TURNS_PER_SECOND: u64 = 100;

/// What a subscriber has been given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    /// The messages that it has read.
    pub read: u64,
    /// The messages that gap notices have told it of.
    pub missed: u64,
    /// The memory that its node holds for it.
    pub held_bytes: u64,
}

pub(super) struct Subscriber {
    inbox: Inbox,
    reader: ReaderId,
    per_second: u64,
    turns: u64,
    /// How many messages of the present batch are unread, and the size of each.
    batch: (u64, u64),
    reading: Reading,
}

impl Cluster {
    /// Gives a node's process one subscriber to all topics, which reads so many messages a second.
    pub fn subscribe(&mut self, node: NodeId, per_second: u64) {
        let settings = &self.engine(node).stack().settings;
        let mut inbox = Inbox::new(settings.retention_bytes, settings.retention_time);
        let mut filter = Filter::default();
        filter.insert(Pattern::glob("*"));
        let reader = inbox.open(filter, inbox.next_position(), true, self.now());
        let reading = Reading::default();
        let subscriber = Subscriber { inbox, reader, per_second, turns: 0, batch: (0, 0), reading };
        self.world.has_subscribers = true;
        if self.subscribers.insert(node, subscriber).is_none() {
            self.world.schedule(0, self.process(node), Due::Read);
        }
    }

    /// What a live node's subscriber has been given.
    pub fn reading(&self, node: NodeId) -> Reading {
        let subscriber = &self.subscribers[&node];
        Reading { held_bytes: subscriber.inbox.retained_bytes(), ..subscriber.reading }
    }

    pub(super) fn backlog_bytes(&self, node: NodeId) -> u64 {
        self.subscribers.get(&node).map_or(0, |it| it.inbox.backlog_bytes())
    }

    pub(super) fn deliver(&mut self, node: NodeId, channel: Channel, event: Event) {
        if let Some(subscriber) = self.subscribers.get_mut(&node) {
            subscriber.inbox.deliver(channel, event, self.world.now());
        }
    }

    pub(super) fn run_subscriber(&mut self, node: NodeId) {
        self.world.schedule(1_000_000 / TURNS_PER_SECOND, self.process(node), Due::Read);
        let now = self.now();
        if self.subscribers.get_mut(&node).is_some_and(|subscriber| subscriber.take_turn(now)) {
            self.with(node, Engine::on_drained);
        }
    }
}

impl Subscriber {
    /// Reads this turn's share, and says whether the engine must hear that the backlog shrank.
    fn take_turn(&mut self, now: Time) -> bool {
        let share = |turns: u64| turns * self.per_second / TURNS_PER_SECOND;
        let mut wanted = share(self.turns + 1) - share(self.turns);
        self.turns += 1;
        while wanted > 0 {
            let count = wanted.min(self.batch.0);
            self.inbox.note_progress(self.reader, count * self.batch.1, now);
            self.batch.0 -= count;
            self.reading.read += count;
            wanted -= count;
            if self.batch.0 == 0 {
                match self.inbox.read(self.reader) {
                    Some((Item::Batch(batch, _), _)) => {
                        let count = u64::from(batch.count);
                        self.batch = (count, batch.block.len() as u64 / count.max(1));
                    }
                    Some((Item::Gap(gap), _)) => self.reading.missed += gap.missed.unwrap_or(0),
                    None => break,
                }
            }
        }
        self.inbox.review(now)
    }
}
