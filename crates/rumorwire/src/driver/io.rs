//! The engine's host: where its frames, alarms and deliveries go.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::task::Waker;
use std::time::{Duration, SystemTime};

use rumorwire_core::delivery::inbox::{Inbox, ReaderId};
use rumorwire_core::engine::RollCall;
use rumorwire_core::wire::{Frame, Message};
use rumorwire_core::{Alarm, Channel, Event, Features, Host, MessageId, PeerId, Rng, Time};

use super::directory::Directory;
use super::links::Links;
use crate::{Counters, Gap};

pub(crate) struct Io {
    pub now: Time,
    pub rng: Rng,
    pub links: Links,
    pub directory: Directory,
    pub inbox: Inbox,
    /// The subscriptions that wait for a delivery.
    pub readers: HashMap<ReaderId, Waker>,
    /// The watches that wait for a change, by their numbers.
    pub watches: HashMap<u64, Waker>,
    /// The messages that someone waits to have confirmed.
    pub confirmations: HashMap<MessageId, RollCall>,
    pub waiting: Waiting,
    pub counters: Counters,
    pub alarms: BinaryHeap<Reverse<(Time, Alarm)>>,
    /// The clock task, and when it wakes by itself.
    pub clock: Option<(Waker, Time)>,
    /// The events that need the engine, and so wait until its call has returned.
    pub events: VecDeque<(Channel, Event)>,
    /// The tasks to wake once the lock is released.
    pub wakers: Vec<Waker>,
}

/// Who holds the publishers back.
#[derive(Default)]
pub(crate) struct Waiting {
    pub publishers: usize,
    /// The node that last did, and when.
    pub last: Option<(PeerId, Time)>,
}

impl Io {
    pub fn new(rng: Rng, inbox: Inbox) -> Self {
        Self {
            now: Time::ZERO,
            rng,
            links: Links::default(),
            directory: Directory::default(),
            inbox,
            readers: HashMap::new(),
            watches: HashMap::new(),
            confirmations: HashMap::new(),
            waiting: Waiting::default(),
            counters: Counters::default(),
            alarms: BinaryHeap::new(),
            clock: None,
            events: VecDeque::new(),
            wakers: Vec::new(),
        }
    }

    /// Makes sure that the clock task looks at the state by this time.
    pub fn wake_clock_by(&mut self, time: Time) {
        let sleeps_longer = self.clock.take_if(|(_, until)| *until > time);
        self.wakers.extend(sleeps_longer.map(|(waker, _)| waker));
    }

    fn deliver(&mut self, channel: Channel, event: Event) {
        let woken = self.inbox.deliver(channel, event, self.now);
        self.wakers.extend(woken.filter_map(|reader| self.readers.remove(&reader)));
    }
}

impl Waiting {
    pub fn peer(&self, now: Time) -> Option<PeerId> {
        let is_current = |when: Time| self.publishers > 0 || now - when < Duration::from_secs(1);
        self.last.filter(|&(_, when)| is_current(when)).map(|(peer, _)| peer)
    }
}

impl Host for Io {
    fn now(&self) -> Time {
        self.now
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    fn send(&mut self, to: PeerId, frame: Frame) {
        match frame.message {
            Some(Message::Graft(_)) => self.counters.grafts += 1,
            Some(Message::Prune(_)) => self.counters.prunes += 1,
            _ => {}
        }
        self.counters.bytes_sent += frame.wire_bytes() as u64;
        let mentions = frame.message.as_ref().map_or_else(Vec::new, Message::mentions);
        let contacts = mentions.into_iter().filter_map(|it| self.directory.contact(it)).collect();
        self.wakers.extend(self.links.queue(to, contacts, frame, self.now));
    }

    fn has_room(&mut self, peer: PeerId) -> bool {
        self.links.has_room(peer)
    }

    fn round_trip(&self, peer: PeerId) -> Duration {
        self.links.round_trip(peer)
    }

    fn features(&self, peer: PeerId) -> Option<Features> {
        self.links.features(peer)
    }

    fn backlog_bytes(&self) -> u64 {
        self.inbox.backlog_bytes()
    }

    fn set_alarm(&mut self, at: Time, alarm: Alarm) {
        self.alarms.push(Reverse((at, alarm)));
        self.wake_clock_by(at);
    }

    fn emit(&mut self, channel: Channel, event: Event) {
        match event {
            Event::Deliver { ref batch, .. } => {
                self.counters.delivered += u64::from(batch.count);
                self.deliver(channel, event);
            }
            Event::Gap(ref gap) => {
                tracing::warn!("{}: no neighbour retains them", Gap::new(gap.clone()));
                self.counters.gaps += 1;
                self.counters.missed = self.counters.missed.saturating_add(gap.missed.unwrap_or(0));
                self.deliver(channel, event);
            }
            Event::Duplicate => self.counters.duplicates += 1,
            Event::Published(_) => {}
            // At once, since what the engine sends next must go on a new link.
            Event::HangUp(peer) => _ = self.links.remove(peer),
            other => self.events.push_back((channel, other)),
        }
    }
}
