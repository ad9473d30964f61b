//! Looks for a node with a given tag, by random walks with a time to live. It needs no roster.
//!
//! A few walks start at once, as Lv, Cao, Cohen, Li and Shenker advise. Until one finds the tag,
//! new ones start with twice the time to live, so a common tag costs little.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::{Wakeup, sample};
use crate::wire::Message;
use crate::wire::roster::Profile;
use crate::wire::services::{Found, Walk};
use crate::{Channel, Context, Event, PeerId, Protocol, Service, Timer};

/// The most searches that a node has open.
pub const MAX_SEARCHES: usize = 256;

const WALKERS: usize = 4;
const FIRST_TTL: u32 = 16;
const MAX_TTL: u32 = 1024;
const ROUND: Duration = Duration::from_millis(500);

/// A node's own searches. It passes on the walkers of others without remembering them.
#[derive(Default)]
pub struct Search {
    open: BTreeMap<u64, Open>,
    started: u64,
    retry: Wakeup,
}

struct Open {
    walk: Walk,
    found: Option<Profile>,
}

impl Search {
    /// Starts a search and returns its number, unless too many are open. It goes on until a node
    /// answers, which [`Event::Changed`] tells, or until it is [finished](Self::finish).
    pub fn start(&mut self, key: &str, value: &str, cx: &mut Context) -> Option<u64> {
        if self.open.len() >= MAX_SEARCHES {
            return None;
        }
        self.started += 1;
        let (search, key, value) = (self.started, key.into(), value.into());
        let walk = Walk { seeker: cx.me, search, key, value, ttl: FIRST_TTL };
        let found = walk.ends_at(cx.profile).then(|| cx.profile.clone());
        let mut open = Open { walk, found };
        open.send_walkers(cx);
        self.open.insert(search, open);
        self.set_timer(cx);
        Some(search)
    }

    /// The first node that has answered a search.
    pub fn found(&self, search: u64) -> Option<&Profile> {
        self.open.get(&search)?.found.as_ref()
    }

    /// Forgets a search. Its walkers die out by themselves.
    pub fn finish(&mut self, search: u64) {
        self.open.remove(&search);
    }

    fn set_timer(&mut self, cx: &mut Context) {
        if !self.open.is_empty() {
            self.retry.set(Timer::Retry, ROUND, cx);
        }
    }
}

impl Open {
    fn send_walkers(&mut self, cx: &mut Context) {
        if self.found.is_none() {
            for peer in sample(cx.neighbors(), WALKERS, cx.me, cx.rng()) {
                cx.send(peer, Message::Walk(Box::new(self.walk.clone())));
            }
            self.walk.ttl = (self.walk.ttl * 2).min(MAX_TTL);
        }
    }
}

impl Walk {
    fn ends_at(&self, profile: &Profile) -> bool {
        profile.tags.get(&self.key) == Some(&self.value)
    }

    /// Answers the seeker, or passes the walk to a random neighbour, back only at a dead end.
    fn step(mut self: Box<Self>, from: PeerId, cx: &mut Context) {
        if self.ends_at(cx.profile) {
            let found = Found { search: self.search, profile: cx.profile.clone() };
            cx.send(self.seeker, Message::Found(Box::new(found)));
        } else if self.ttl > 1 {
            self.ttl = self.ttl.min(MAX_TTL) - 1;
            let next = sample(cx.neighbors(), 1, from, cx.rng()).pop().unwrap_or(from);
            cx.send(next, Message::Walk(self));
        }
    }
}

impl Protocol for Search {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Walk(walk) => walk.step(from, cx),
            Message::Found(found) => {
                if let Some(open) = self.open.get_mut(&found.search) {
                    open.found.get_or_insert(found.profile);
                    cx.emit(Event::Changed);
                }
            }
            _ => {}
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.open.values_mut().for_each(|open| open.send_walkers(cx));
        self.retry.clear();
        self.set_timer(cx);
    }
}

impl Service for Search {
    const CHANNEL: Channel = Channel::SEARCH;
}
