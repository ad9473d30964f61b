//! Subscribers that read at a limited rate, and so can hold publishers back.

use std::collections::{BTreeMap, VecDeque};

use rumorwire_core::delivery::Pattern;
use rumorwire_core::delivery::inbox::{Filter, Inbox, Item, ReaderId};
use rumorwire_core::protocol::{Backlog, Checked};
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
    /// The memory that its node holds for all its subscribers.
    pub held_bytes: u64,
}

/// One node's inbox, and its subscribers by their globs.
pub(super) struct Subscribers {
    inbox: Inbox,
    by_glob: BTreeMap<&'static str, Subscriber>,
}

struct Subscriber {
    reader: ReaderId,
    pattern: Pattern,
    per_second: u64,
    turns: u64,
    /// The sizes of the messages that it has yet to read in the present batch.
    unread: VecDeque<u64>,
    reading: Reading,
}

impl Cluster {
    /// Gives a node's process a subscriber to a glob, which reads so many messages a second. If it
    /// has one already, only the rate changes.
    pub fn subscribe(&mut self, node: NodeId, glob: &'static str, per_second: u64) {
        self.inbox(node);
        let Some(Subscribers { inbox, by_glob }) = self.subscribers.get_mut(&node) else { return };
        let subscriber = by_glob.entry(glob).or_insert_with(|| {
            let (pattern, mut filter) = (Pattern::glob(glob), Filter::default());
            filter.insert(pattern.clone());
            let reader = inbox.open(filter, inbox.next_position(), true, self.world.now());
            let (unread, reading) = Default::default();
            Subscriber { reader, pattern, per_second, turns: 0, unread, reading }
        });
        subscriber.per_second = per_second;
    }

    /// What a live node's subscriber to this glob has been given.
    pub fn reading(&self, node: NodeId, glob: &str) -> Reading {
        let Subscribers { inbox, by_glob } = &self.subscribers[&node];
        Reading { held_bytes: inbox.retained_bytes(), ..by_glob[glob].reading }
    }

    /// A live node's inbox. It is made when it is first needed, and read from then on.
    pub(super) fn inbox(&mut self, node: NodeId) -> &mut Inbox {
        let (process, settings) = (self.process(node), self.engine(node).stack().settings.clone());
        let subscribers = self.subscribers.entry(node).or_insert_with(|| {
            self.world.has_subscribers = true;
            self.world.schedule(0, process, Due::Read);
            let inbox = Inbox::new(settings.retention_bytes, settings.retention_time);
            Subscribers { inbox, by_glob: BTreeMap::new() }
        });
        &mut subscribers.inbox
    }

    pub(super) fn deliver(&mut self, node: NodeId, channel: Channel, event: Event) {
        if let Some(subscribers) = self.subscribers.get_mut(&node) {
            subscribers.inbox.deliver(channel, event, self.world.now());
        }
    }

    pub(super) fn run_subscribers(&mut self, node: NodeId) {
        self.world.schedule(1_000_000 / TURNS_PER_SECOND, self.process(node), Due::Read);
        self.run_roamers(node);
        let Some(Subscribers { inbox, by_glob }) = self.subscribers.get_mut(&node) else { return };
        let now = self.world.now();
        by_glob.values_mut().for_each(|subscriber| subscriber.take_turn(inbox, now));
        if inbox.review(now) {
            self.with(node, Engine::on_drained);
        }
    }
}

impl Subscribers {
    pub fn backlog(&self) -> &Backlog {
        self.inbox.backlog()
    }

    pub fn check(&self) -> Checked {
        self.inbox.check()
    }
}

impl Subscriber {
    /// Reads this turn's share.
    fn take_turn(&mut self, inbox: &mut Inbox, now: Time) {
        let share = |turns: u64| turns * self.per_second / TURNS_PER_SECOND;
        let goal = self.reading.read + share(self.turns + 1) - share(self.turns);
        self.turns += 1;
        while self.reading.read < goal {
            if let Some(bytes) = self.unread.pop_front() {
                inbox.note_progress(self.reader, bytes, now);
                self.reading.read += 1;
                continue;
            }
            match inbox.read(self.reader) {
                Some((Item::Batch(batch, _), _)) => {
                    let wanted = batch.messages().filter(|(topic, _)| self.pattern.matches(topic));
                    self.unread.extend(wanted.map(|(_, payload)| payload.len() as u64));
                }
                Some((Item::Gap(gap), _)) => self.reading.missed += gap.missed.unwrap_or(0),
                None => break,
            }
        }
    }
}
