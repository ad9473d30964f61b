//! The engine's host: where its frames, alarms and deliveries go.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, SystemTime};

use rumorwire_core::delivery::inbox::Inbox;
use rumorwire_core::protocol::Backlog;
use rumorwire_core::wire::roster::Profile;
use rumorwire_core::wire::{Frame, Message};
use rumorwire_core::{Alarm, Channel, Engine, Event, Features, Host, Namespace, PeerId, Rng, Time};

use super::parts::{Waiter, Waiters};
use crate::net::codec::Receipt;
use crate::net::directory::Directory;
use crate::net::links::{LinkId, Links};
use crate::{Counters, Gap};

/// A call of one of `tracing`'s macros.
pub(crate) type Line = Box<dyn FnOnce() + Send>;

/// Invariant: it never calls the engine. Events that need the engine wait in `events`.
pub(crate) struct Io {
    now: Time,
    rng: Rng,
    links: Links,
    directory: Directory,
    /// One for each [`Namespace`].
    inboxes: [Inbox; 2],
    alarms: BinaryHeap<Reverse<(Time, Alarm)>>,
    /// The clock task while it sleeps, and when it wakes by itself: never after the next alarm.
    clock: Option<(Waker, Time)>,
    waiters: Waiters,
    counters: Counters,
    events: VecDeque<(Channel, Event)>,
    lines: Vec<Line>,
}

impl Io {
    pub fn new(rng: Rng, inboxes: [Inbox; 2]) -> Self {
        let (now, links, directory, alarms, clock, waiters, counters, events, lines) =
            Default::default();
        Self {
            now,
            rng,
            links,
            directory,
            inboxes,
            alarms,
            clock,
            waiters,
            counters,
            events,
            lines,
        }
    }

    pub fn set_now(&mut self, now: Time) {
        self.now = now;
    }

    pub fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    pub fn directory(&mut self) -> &mut Directory {
        &mut self.directory
    }

    pub fn inbox(&mut self, namespace: Namespace) -> &mut Inbox {
        &mut self.inboxes[namespace as usize]
    }

    pub fn inboxes(&self) -> impl Iterator<Item = &Inbox> {
        self.inboxes.iter()
    }

    pub fn waiters(&mut self) -> &mut Waiters {
        &mut self.waiters
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }

    pub fn next_event(&mut self) -> Option<(Channel, Event)> {
        self.events.pop_front()
    }

    pub fn profile(&self, peer: PeerId) -> Option<&Profile> {
        self.directory.profile(peer)
    }

    pub fn meet(&mut self, peer: PeerId, profile: Arc<Profile>) {
        self.directory.meet(peer, profile, self.now);
    }

    /// Has a line logged once the lock is released, so that a log that blocks holds no lock.
    pub fn log(&mut self, line: impl FnOnce() + Send + 'static) {
        self.lines.push(Box::new(line));
    }

    pub fn take_lines(&mut self) -> Vec<Line> {
        std::mem::take(&mut self.lines)
    }

    pub fn warn(&mut self, text: String) {
        self.log(move || tracing::warn!("{text}"));
    }

    /// Logs a warning, unless the same one was logged lately.
    pub fn complain(&mut self, text: String) {
        if self.directory.complain(&text, self.now) {
            self.warn(text);
        }
    }

    /// Notes that a peer runs other protocols than this node, and logs it the first time.
    pub fn disagree(&mut self, peer: PeerId, text: String) {
        if self.directory.disagree(peer, &text) {
            self.warn(text);
        }
    }

    /// Has the clock task run as soon as it can.
    pub fn wake_clock(&mut self) {
        self.waiters.wake_tasks(self.clock.take_if(|it| it.1 > self.now).map(|(waker, _)| waker));
    }

    pub fn note_clock_awake(&mut self) {
        self.clock = None;
    }

    /// Lets the clock task sleep until `latest` or the next alarm, and returns the earlier of them.
    pub fn let_clock_sleep(&mut self, waker: &Waker, latest: Time) -> Time {
        let until = self.alarms.peek().map_or(latest, |Reverse((at, _))| latest.min(*at));
        self.clock = Some((waker.clone(), until));
        until
    }

    pub fn pop_due_alarm(&mut self) -> Option<Alarm> {
        self.alarms.peek().filter(|Reverse((at, _))| *at <= self.now)?;
        self.alarms.pop().map(|Reverse((_, alarm))| alarm)
    }

    /// See [`Links::share_uplink`].
    pub fn share_uplink(&mut self) {
        self.waiters.wake_tasks(self.links.share_uplink(self.now));
    }

    pub fn send_receipt(&mut self, link: LinkId, receipt: Receipt) {
        self.waiters.wake_tasks(self.links.send_receipt(link, receipt));
    }

    /// Closes each link once its queue is written.
    pub fn close_links(&mut self) {
        self.waiters.wake_tasks(self.links.close(self.now, |_, _| true));
    }

    /// Closes idle links to peers that are not neighbours, and forgets peers that nothing needs.
    pub fn tidy(&mut self, engine: &Engine) {
        let is_unused = |peer, is_idle| is_idle && !engine.is_linked_to(peer);
        self.waiters.wake_tasks(self.links.close(self.now, is_unused));
        self.directory.prune(self.now, |peer| {
            let is_listed = engine.members().is_some_and(|members| members.get(peer).is_some());
            peer == engine.id() || is_listed || self.links.has(peer) || engine.knows(peer)
        });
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
        self.waiters.wake_tasks(self.links.queue(to, contacts, frame, self.now));
    }

    fn withdraw(&mut self, to: PeerId, channel: Channel, origin: PeerId) {
        self.waiters.wake_tasks(self.links.withdraw(to, channel, origin));
    }

    fn has_room(&mut self, peer: PeerId, channel: Channel) -> bool {
        self.links.has_room(peer, channel)
    }

    fn round_trip(&self, peer: PeerId) -> Duration {
        self.links.round_trip(peer)
    }

    fn features(&self, peer: PeerId) -> Option<Features> {
        self.links.features(peer)
    }

    fn backlog(&self, namespace: Namespace) -> &Backlog {
        self.inboxes[namespace as usize].backlog()
    }

    fn set_alarm(&mut self, at: Time, alarm: Alarm) {
        self.alarms.push(Reverse((at, alarm)));
        self.waiters.wake_tasks(self.clock.take_if(|it| it.1 > at).map(|(waker, _)| waker));
    }

    fn emit(&mut self, channel: Channel, event: Event) {
        let namespace = channel.namespace();
        match &event {
            Event::Deliver { batch, .. } => self.counters.delivered += u64::from(batch.count),
            Event::Gap(gap)
                if gap.topics.is_some() && !self.inboxes[namespace as usize].is_wanted(gap) => {}
            Event::Gap(gap) => {
                self.warn(match gap.topics.as_ref().map(|rule| rule.text().escape_ascii()) {
                    Some(rule) => format!("messages on the route `{rule}` may have been missed"),
                    None => format!("{}: no neighbour retains them", Gap::new(gap.clone())),
                });
                self.counters.gaps += 1;
                self.counters.missed = self.counters.missed.saturating_add(gap.missed.unwrap_or(0));
            }
            Event::Skipped(_) | Event::LeftLane(_) => {}
            Event::Duplicate => return self.counters.duplicates += 1,
            Event::Published(_) => return,
            // Not queued, because what the engine sends next must go on a new link.
            Event::HangUp(peer) => return self.links.remove(*peer),
            _ => return self.events.push_back((channel, event)),
        }
        let woken = self.inboxes[namespace as usize].deliver(channel, event, self.now);
        self.waiters.wake(Waiter::reader(namespace), woken);
    }
}
