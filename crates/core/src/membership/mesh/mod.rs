//! A few symmetric links among a set of members that all of them know: a zone, or a route's lane.
//!
//! A [`Plan`] says which links this node wants. A link, or *tie*, stands while either end wants it.
//! Both ends repeat now and then whether they do, so a lost frame or a silent peer is noticed.

mod plan;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use self::plan::Plan;
use super::interface::REPLY_TIMEOUT;
use super::keepalive::CONGESTED_SILENCE;
use crate::protocol::{Bridges, Wakeup};
use crate::wire::Message;
use crate::{Context, PeerChange, PeerId, Protocol, Time, Timer};

/// A node with this many ties refuses more.
const MAX_TIES: usize = 256;
const UPKEEP: Duration = Duration::from_secs(1);
const REPEAT_PERIOD: Duration = Duration::from_secs(3);
/// How long a tie outlasts the need for it, so that its replacement is up before it goes.
const LINGER: Duration = Duration::from_secs(2);
/// The pause before a peer that was out of reach is asked again. It doubles with each failure.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// A peer that is not asked again for this long counts as untried.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);
/// How many of a link's choices are asked again, once all of them have failed.
const RETRIED: usize = 4;

/// Invariant: while there is a tie or a failure, the timer is set.
#[derive(Default)]
pub(crate) struct Mesh {
    plan: Plan,
    ties: Vec<Tie>,
    failures: BTreeMap<PeerId, Failure>,
    timer: Wakeup,
}

struct Tie {
    peer: PeerId,
    /// Whether the peer has answered, or asked itself.
    is_up: bool,
    is_wanted: bool,
    is_wanted_by_peer: bool,
    /// The last moment at which either end wanted it.
    needed: Time,
    /// When the peer was last heard. Until the tie is up, when it was asked.
    heard: Time,
    told: Time,
}

struct Failure {
    pause: Duration,
    until: Time,
}

impl Mesh {
    pub fn set_plan(&mut self, plan: Plan, cx: &mut Context) {
        self.plan = plan;
        self.update(cx);
    }

    /// Ends all ties at once.
    pub fn clear(&mut self, cx: &mut Context) {
        self.plan = Plan::default();
        self.ties.drain(..).for_each(|tie| cx.send(tie.peer, Message::Untie(())));
    }

    /// The peers whose ties are up.
    pub fn tied(&self) -> impl Iterator<Item = PeerId> {
        self.ties.iter().filter(|tie| tie.is_up).map(|tie| tie.peer)
    }

    pub fn bridges(&self) -> Option<&Bridges> {
        self.plan.bridges()
    }

    fn on_tie(&mut self, from: PeerId, is_wanted: bool, cx: &mut Context) {
        if is_wanted && !self.knows(from) && self.ties.len() < MAX_TIES {
            self.ties.push(Tie::new(from, cx.now));
        }
        let Some(tie) = self.ties.iter_mut().find(|tie| tie.peer == from) else {
            return cx.send(from, Message::Untie(()));
        };
        (tie.is_wanted_by_peer, tie.heard) = (is_wanted, cx.now);
        if !std::mem::replace(&mut tie.is_up, true) {
            // This makes `update` send the answer. If one were sent here too, and an `Untie` came
            // just before the two, both ends would tie and untie each other for ever.
            tie.told = Time::LONG_AGO;
        }
        self.failures.remove(&from);
    }

    /// Drops a tie. If this node wanted it, it tries the next choice, and this peer again later.
    fn lose(&mut self, peer: PeerId, now: Time) {
        let Some(index) = self.ties.iter().position(|tie| tie.peer == peer) else { return };
        if self.ties.remove(index).is_wanted {
            let earlier = self.failures.get(&peer).map(|failure| failure.pause);
            let pause = earlier.map_or(FIRST_PAUSE, |pause| LONGEST_PAUSE.min(2 * pause));
            self.failures.insert(peer, Failure { pause, until: now + pause });
        }
    }

    fn on_upkeep(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.failures.retain(|_, failure| now - failure.until < FAILURE_MEMORY);
        let over = self.ties.iter().filter(|tie| tie.is_over(now));
        for (peer, is_up) in Vec::from_iter(over.map(|tie| (tie.peer, tie.is_up))) {
            self.lose(peer, now);
            if is_up {
                cx.send(peer, Message::Untie(()));
            }
        }
    }

    /// For each link of the plan: its best choice, and the first that has not failed.
    fn wanted(&self) -> Vec<PeerId> {
        let mut wanted = Vec::new();
        for choices in self.plan.choices() {
            match choices.iter().find(|peer| !self.failures.contains_key(peer)) {
                Some(&sound) => wanted.extend([choices[0], sound]),
                None => wanted.extend(choices.iter().take(RETRIED)),
            }
            if self.failures.get(&choices[0]).is_some_and(|failure| failure.pause > FIRST_PAUSE) {
                wanted.extend(self.plan.reserve());
            }
        }
        wanted
    }

    /// Asks for the ties that are wanted, and tells the peers what has changed or is due.
    fn update(&mut self, cx: &mut Context) {
        let (wanted, mut next) = (self.wanted(), UPKEEP);
        for &peer in &wanted {
            match self.failures.get(&peer).filter(|failure| cx.now < failure.until) {
                Some(failure) => next = next.min(failure.until - cx.now),
                None if self.knows(peer) => {}
                None => self.ties.push(Tie::new(peer, cx.now)),
            }
        }
        for tie in &mut self.ties {
            let was_wanted = std::mem::replace(&mut tie.is_wanted, wanted.contains(&tie.peer));
            if was_wanted || tie.is_wanted || tie.is_wanted_by_peer {
                tie.needed = cx.now;
            }
            let is_news = was_wanted != tie.is_wanted && (tie.is_up || tie.is_wanted);
            if is_news || (tie.is_up && cx.now - tie.told >= REPEAT_PERIOD) {
                tie.told = cx.now;
                cx.send(tie.peer, Message::Tie(tie.is_wanted));
            }
        }
        if !self.ties.is_empty() || !self.failures.is_empty() {
            self.timer.set(Timer::Ties, next, cx);
        }
    }
}

impl Tie {
    fn new(peer: PeerId, now: Time) -> Self {
        let (is_up, is_wanted, is_wanted_by_peer) = Default::default();
        Self { peer, is_up, is_wanted, is_wanted_by_peer, needed: now, heard: now, told: now }
    }

    fn is_over(&self, now: Time) -> bool {
        let is_needless = !self.is_wanted && !self.is_wanted_by_peer && now - self.needed >= LINGER;
        is_needless
            || now - self.heard >= if self.is_up { CONGESTED_SILENCE } else { REPLY_TIMEOUT }
    }
}

impl Protocol for Mesh {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Tie(is_wanted) => self.on_tie(from, is_wanted, cx),
            Message::Untie(()) => self.lose(from, cx.now),
            _ => return,
        }
        self.update(cx);
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        if self.timer.fire(cx.now).is_some() {
            self.on_upkeep(cx);
            self.update(cx);
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::Alive if self.failures.remove(&peer).is_some() => {}
            PeerChange::LinkLost(_) | PeerChange::Failed | PeerChange::Left if self.knows(peer) => {
                self.lose(peer, cx.now);
            }
            _ => return,
        }
        self.update(cx);
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.ties.iter().any(|tie| tie.peer == peer)
    }
}
