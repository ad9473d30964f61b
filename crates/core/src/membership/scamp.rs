//! SCAMP (Ganesh, Kermarrec and Massoulié, 2003): views that grow to (c + 1) ln n, though no node
//! knows n.
//!
//! A joiner's *subscription* goes to a *contact*, which copies it to its whole view and to c more
//! peers. Each copy is forwarded at random until some node *holds* the joiner: takes it into its
//! view. Leases clear out dead nodes, and heartbeats tell a node that it is still held.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::interface::{Membership, REPLY_TIMEOUT};
use crate::protocol::Cycle;
use crate::protocol::params::{Built, Params, SettingsError};
use crate::wire::Message;
use crate::wire::membership::{Forward, Subscribe, Unsubscribe};
use crate::{Context, PeerChange, PeerId, Protocol, Time, Timer, View};

/// A node drops a subscription after this many visits, as all nearby nodes may hold it already.
const MAX_VISITS: u8 = 10;
/// Visits are counted for this many subscribers in a cycle. Only `MAX_TTL` limits the others.
const MAX_VISITORS: usize = 16;
const MAX_TTL: u32 = 2000;
/// Far more than (c + 1) ln n ever is.
const MAX_VIEW: usize = 1024;
/// The length of the walk that finds a random contact.
const INDIRECTION_STEPS: u32 = 12;
/// A node counts as isolated after this many cycles with no heartbeat, plus two for each peer in
/// its view. Its holders have views of about that size, and each serves one peer a cycle.
const QUIET_CYCLES: usize = 10;

/// Reads `c`, `lease`, `indirection` and `period`.
pub(crate) fn factory(params: &mut Params) -> Built<dyn Membership> {
    let config = Config {
        c: params.number("c", 0..=32)?.unwrap_or(2),
        lease: params.duration("lease")?.unwrap_or(Duration::from_secs(600)),
        has_indirection: params.choice("indirection", &[("on", true), ("off", false)])?,
        cycle: Cycle::new(params)?,
    };
    if config.lease < config.cycle.period * 10 {
        return Err(SettingsError("parameter `lease` must be at least ten times `period`".into()));
    }
    Ok(Arc::new(move || {
        Box::new(Scamp {
            config,
            view: Vec::new(),
            expiries: Vec::new(),
            holders: Vec::new(),
            visits: Vec::new(),
            seed: None,
            subscribed: Time::LONG_AGO,
            renewal: Time::NEVER,
            quiet_cycles: 0,
            turn: 0,
        })
    }))
}

#[derive(Clone, Copy)]
struct Config {
    c: usize,
    lease: Duration,
    has_indirection: bool,
    cycle: Cycle,
}

/// Invariant: the view lists no peer twice and never this node, and each entry has an expiry.
struct Scamp {
    config: Config,
    /// The paper's PartialView: the nodes that this one holds, and when each lease runs out.
    view: Vec<PeerId>,
    expiries: Vec<Time>,
    /// The paper's InView: the nodes that hold this one.
    holders: Vec<PeerId>,
    visits: Vec<(PeerId, u8)>,
    /// The node that this node joins through, until a contact has answered.
    seed: Option<PeerId>,
    subscribed: Time,
    renewal: Time,
    quiet_cycles: usize,
    /// Who gets the next heartbeat.
    turn: usize,
}

impl Scamp {
    fn subscribe(&mut self, contact: PeerId, renewal: bool, steps: u32, cx: &mut Context) {
        (self.subscribed, self.quiet_cycles) = (cx.now, 0);
        let subscribe = Subscribe { subscriber: cx.me, renewal, steps, degree: 0 };
        cx.send(contact, Message::Subscribe(subscribe));
    }

    /// Takes one step of the random walk that picks a contact (*indirection*). The paper weights
    /// links so that the walk favours no node. The Metropolis-Hastings rule does that with no
    /// upkeep: accept the step with probability (sender's links / own links), or send it back.
    fn on_subscribe(&mut self, from: PeerId, subscribe: Subscribe, cx: &mut Context) {
        let degree = self.view.len() + self.holders.len();
        if subscribe.degree > 0 && cx.rng().random_range(..degree.max(1)) as u32 >= subscribe.degree
        {
            return cx.send(from, Message::Subscribe(Subscribe { degree: 0, ..subscribe }));
        }
        let mut links = self.view.iter().chain(&self.holders);
        if subscribe.steps > 0
            && let Some(&next) = links.nth(cx.rng().random_range(..degree.max(1)))
            && next != subscribe.subscriber
        {
            let (steps, degree) = (subscribe.steps.min(INDIRECTION_STEPS) - 1, degree as u32);
            return cx.send(next, Message::Subscribe(Subscribe { steps, degree, ..subscribe }));
        }
        self.spread(subscribe.subscriber, subscribe.renewal, cx);
    }

    /// As the contact, sends out a subscription's copies. A renewal gets no extra copies, or views
    /// would grow with every lease, but at least c + 1 in all, or a small cluster's would shrink.
    fn spread(&mut self, subscriber: PeerId, renewal: bool, cx: &mut Context) {
        if !renewal {
            cx.send(subscriber, Message::Welcome(()));
        }
        let others: Vec<_> = self.view.iter().copied().filter(|&it| it != subscriber).collect();
        let c = self.config.c;
        if others.len() <= c {
            self.hold(subscriber, cx);
        }
        let extra = if renewal { c.saturating_sub(others.len()) } else { c };
        let extra: Vec<_> = (0..extra).filter_map(|_| others.choose(cx.rng())).collect();
        for &peer in others.iter().chain(extra) {
            cx.send(peer, Message::Forward(Forward { subscriber, ttl: MAX_TTL }));
        }
    }

    fn on_forward(&mut self, Forward { subscriber, ttl }: Forward, cx: &mut Context) {
        if self.count_visit(subscriber) > MAX_VISITS {
            return;
        }
        let is_kept = cx.rng().random_range(..=self.view.len()) == 0 && self.hold(subscriber, cx);
        if !is_kept
            && ttl > 0
            && let Some(&next) = self.view.choose(cx.rng())
        {
            cx.send(next, Message::Forward(Forward { subscriber, ttl: ttl.min(MAX_TTL) - 1 }));
        }
    }

    fn count_visit(&mut self, subscriber: PeerId) -> u8 {
        if let Some((_, visits)) = self.visits.iter_mut().find(|(peer, _)| *peer == subscriber) {
            *visits = visits.saturating_add(1);
            return *visits;
        }
        if self.visits.len() == MAX_VISITORS {
            self.visits.remove(0);
        }
        self.visits.push((subscriber, 1));
        1
    }

    /// Takes a peer into the view, and says whether it is new. The entry lasts longer than a lease,
    /// so it expires only if the peer is gone and cannot renew it.
    fn hold(&mut self, peer: PeerId, cx: &mut Context) -> bool {
        let is_new = peer != cx.me && !self.view.contains(&peer) && self.view.len() < MAX_VIEW;
        if is_new {
            self.view.push(peer);
            self.expiries.push(cx.now + self.config.lease * 3 / 2);
            cx.send(peer, Message::Kept(()));
        }
        is_new
    }

    fn release(&mut self, peer: PeerId) {
        if let Some(index) = self.view.iter().position(|&held| held == peer) {
            self.view.swap_remove(index);
            self.expiries.swap_remove(index);
        }
    }

    /// Ends this node's subscription, and makes a new one through a random peer.
    fn renew(&mut self, cx: &mut Context) {
        let known = if self.view.is_empty() { &self.holders } else { &self.view };
        let Some(&contact) = known.choose(cx.rng()) else { return };
        for holder in std::mem::take(&mut self.holders) {
            cx.send(holder, Message::Unsubscribe(Unsubscribe { instead: None }));
        }
        self.renewal = cx.now + cx.jitter(self.config.lease);
        self.subscribe(contact, true, 0, cx);
    }

    fn on_cycle(&mut self, cx: &mut Context) {
        self.visits.clear();
        while let Some(index) = self.expiries.iter().position(|&expiry| expiry <= cx.now) {
            self.release(self.view[index]);
        }
        if !self.view.is_empty() {
            self.turn = (self.turn + 1) % self.view.len();
            cx.send(self.view[self.turn], Message::Pulse(()));
        }
        self.quiet_cycles += 1;
        let is_isolated =
            self.holders.is_empty() || self.quiet_cycles > QUIET_CYCLES + 2 * self.view.len();
        match self.seed {
            _ if cx.now - self.subscribed < REPLY_TIMEOUT => {}
            // The walk may have met a dead node, so this time the seed is the contact.
            Some(seed) => self.subscribe(seed, false, 0, cx),
            None if is_isolated || cx.now >= self.renewal => self.renew(cx),
            None => {}
        }
    }
}

impl View for Scamp {
    fn neighbors(&self) -> &[PeerId] {
        &self.view
    }
}

impl Membership for Scamp {
    fn join(&mut self, contact: PeerId, cx: &mut Context) {
        if self.seed.replace(contact).is_none() {
            let steps = if self.config.has_indirection { INDIRECTION_STEPS } else { 0 };
            self.subscribe(contact, false, steps, cx);
        }
    }

    /// All but c + 1 holders replace this node with a peer from its view, which undoes its join.
    fn leave(&mut self, cx: &mut Context) {
        self.holders.shuffle(cx.rng());
        let heirs = self.holders.len().saturating_sub(self.config.c + 1);
        let mut estate = self.view.iter().copied().cycle().take(heirs);
        for holder in std::mem::take(&mut self.holders) {
            cx.send(holder, Message::Unsubscribe(Unsubscribe { instead: estate.next() }));
        }
    }
}

impl Protocol for Scamp {
    fn start(&mut self, cx: &mut Context) {
        self.renewal = cx.now + cx.jitter(self.config.lease);
        self.config.cycle.start(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Subscribe(subscribe) => self.on_subscribe(from, subscribe, cx),
            Message::Forward(forward) => self.on_forward(forward, cx),
            Message::Welcome(()) if self.seed.take().is_some() => drop(self.hold(from, cx)),
            Message::Kept(()) if !self.holders.contains(&from) && self.holders.len() < MAX_VIEW => {
                self.holders.push(from);
            }
            Message::Unsubscribe(Unsubscribe { instead }) => {
                self.release(from);
                instead.map(|peer| self.hold(peer, cx));
            }
            Message::Pulse(()) => {
                self.quiet_cycles = 0;
                if self.view.is_empty() && self.seed.is_none() {
                    self.hold(from, cx);
                }
            }
            _ => {}
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.on_cycle(cx);
        cx.set_timer(Timer::Cycle, self.config.cycle.period);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, _: &mut Context) {
        match change {
            PeerChange::Failed | PeerChange::Left => {
                self.release(peer);
                self.holders.retain(|&holder| holder != peer);
                self.seed.take_if(|seed| *seed == peer);
            }
            PeerChange::LinkLost(_) if !self.view.is_empty() => {
                self.seed.take_if(|seed| *seed == peer);
            }
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.view.contains(&peer) || self.holders.contains(&peer) || self.seed == Some(peer)
    }
}
