//! What the epidemic protocols share. Each is an `Epidemic`, which runs on a node's `Site`.

pub(crate) mod anti_entropy;
pub(crate) mod flood;
pub(crate) mod gossip;
pub(crate) mod rumor;

mod digest;
mod outbox;

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use digest::Known;
use outbox::Outbox;

use super::{Broadcast, Hold};
use crate::broadcast::archive::Archive;
use crate::broadcast::backpressure::Backpressure;
use crate::broadcast::held::Held;
use crate::broadcast::seen::Seen;
use crate::delivery::pace::STUCK_AFTER;
use crate::protocol::params::Factory;
use crate::protocol::{Cycle, Wakeup};
use crate::wire::{Batch, Data, Message};
use crate::{Context, PeerChange, PeerId, Protocol, Timer};

/// How many peers beyond those that it needs a node looks at, to find some in its own zone.
const CANDIDATES: usize = 8;

/// A protocol that spreads batches from peer to peer, over links that may lose them.
trait Epidemic: Clone + Send + Sync + 'static {
    fn cycles(&self) -> Option<Cycles> {
        None
    }

    /// Whether it guarantees that every node gets every message.
    fn is_reliable(&self) -> bool {
        false
    }

    /// This node has published a batch, and has delivered it to itself.
    fn on_publish(&mut self, held: Held, site: &mut Site, cx: &mut Context);

    fn on_message(&mut self, from: PeerId, message: Message, site: &mut Site, cx: &mut Context);

    fn on_cycle(&mut self, _site: &mut Site, _cx: &mut Context) {}

    /// Its [`Timer::Retry`] is due.
    fn on_retry(&mut self, _site: &mut Site, _cx: &mut Context) {}

    /// See [`Broadcast::is_spreading`].
    fn is_spreading(&self) -> bool {
        false
    }
}

/// The timing of a protocol that works in cycles.
#[derive(Clone, Copy)]
struct Cycles {
    cycle: Cycle,
    /// How many cycles a batch should stay in every archive, so that it reaches all.
    lifetime: u32,
}

/// The state that every epidemic protocol keeps. *Site* is Demers's word for a node.
struct Site {
    pub seen: Seen,
    pub archive: Archive,
    pub outbox: Outbox,
}

impl Site {
    /// Delivers a batch and returns it, if it is new.
    pub fn receive(&mut self, data: Data, cx: &mut Context) -> Option<Held> {
        let held = Held::received(data, cx);
        self.seen.insert(&held, cx).then_some(held).inspect(|held| held.deliver(cx))
    }
}

/// Up to `count` random peers, never `except`. In a zone, three picks in four stay within it, as
/// far as the sample and the roster allow: near partners are cheap, and a few far ones are enough.
fn partners(count: usize, except: PeerId, cx: &mut Context) -> Vec<PeerId> {
    let zone = &cx.profile.zone;
    let Some(members) = cx.members.filter(|_| !zone.is_empty()) else {
        return cx.sample(count, except);
    };
    let is_near =
        |&peer: &PeerId| members.get(peer).is_some_and(|member| member.profile.zone == *zone);
    let mut candidates = cx.sample(count + CANDIDATES, except);
    let picks = (0..count.min(candidates.len())).map(|_| {
        let near = candidates.iter().position(is_near).filter(|_| cx.rng().random_ratio(3, 4));
        let any = cx.rng().random_range(..candidates.len());
        candidates.remove(near.unwrap_or(any))
    });
    picks.collect()
}

/// Gives each new node a copy of `epidemic`, on a site of its own.
fn factory(epidemic: impl Epidemic) -> Factory<dyn Broadcast> {
    Arc::new(move || {
        let seen = Seen::new(epidemic.is_reliable());
        let site = Site { seen, archive: Archive::default(), outbox: Outbox::default() };
        Box::new(Runner { epidemic: epidemic.clone(), site, publisher: None })
    })
}

struct Runner<E> {
    epidemic: E,
    site: Site,
    /// Boxed at the first message, since most simulated nodes never publish.
    publisher: Option<Box<Publisher>>,
}

#[derive(Default)]
struct Publisher {
    backpressure: Backpressure,
    upkeep: Wakeup,
    /// The number after its last message.
    published: u64,
    /// The bytes that it has published, less one allowance for each cycle since.
    spent_bytes: u64,
    /// How much it may publish in a cycle.
    allowance_bytes: u64,
}

impl<E: Epidemic> Runner<E> {
    /// How much this node may publish in a cycle. Nothing is acknowledged, so publishers keep to
    /// the rate at which all of them together fill half an archive in a batch's lifetime.
    fn allowance_bytes(&self, cx: &Context) -> u64 {
        let Some(Cycles { cycle, lifetime }) = self.epidemic.cycles() else { return u64::MAX };
        let lately = cx.now - cycle.period * lifetime;
        let others = self.site.seen.streams().filter(|(id, it)| *id != cx.me && it.heard >= lately);
        let shares = 2 * u64::from(lifetime) * (others.count() as u64 + 1);
        (cx.settings.retention_bytes / shares).max(1)
    }

    fn update_backpressure(&mut self, cx: &mut Context) {
        let Some(publisher) = &mut self.publisher else { return };
        let overspent = (publisher.spent_bytes >= publisher.allowance_bytes).then_some(cx.me);
        let slow = self.site.outbox.slow_peer(cx.now).filter(|_| !cx.settings.skip_slow);
        publisher.backpressure.set_or_own(slow.or(overspent), cx);
        if slow.is_some() {
            publisher.upkeep.set(Timer::Upkeep, STUCK_AFTER / 4, cx);
        }
    }

    fn on_cycle(&mut self, period: Duration, cx: &mut Context) {
        self.site.archive.trim(cx);
        self.epidemic.on_cycle(&mut self.site, cx);
        let allowance_bytes = self.publisher.is_some().then(|| self.allowance_bytes(cx));
        if let Some((publisher, allowance_bytes)) = self.publisher.as_mut().zip(allowance_bytes) {
            publisher.allowance_bytes = allowance_bytes;
            publisher.spent_bytes = publisher.spent_bytes.saturating_sub(allowance_bytes);
        }
        cx.set_timer(Timer::Cycle, period);
    }
}

impl<E: Epidemic> Protocol for Runner<E> {
    fn start(&mut self, cx: &mut Context) {
        if let Some(cycles) = self.epidemic.cycles() {
            cycles.cycle.start(cx);
        }
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        self.epidemic.on_message(from, message, &mut self.site, cx);
        self.update_backpressure(cx);
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match (timer, self.epidemic.cycles(), &mut self.publisher) {
            (Timer::Cycle, Some(cycles), _) => self.on_cycle(cycles.cycle.period, cx),
            (Timer::Upkeep, _, Some(publisher)) => publisher.upkeep.clear(),
            _ => self.epidemic.on_retry(&mut self.site, cx),
        }
        self.update_backpressure(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        if let PeerChange::LinkLost(_) = change {
            self.site.outbox.forget(peer);
            self.update_backpressure(cx);
        }
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        self.site.outbox.flush(peer, cx);
        self.update_backpressure(cx);
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.site.outbox.is_waiting_for(peer)
    }
}

impl<E: Epidemic> Broadcast for Runner<E> {
    fn broadcast(&mut self, batch: Arc<Batch>, cx: &mut Context) {
        let mut publisher = self.publisher.take().unwrap_or_else(|| {
            Box::new(Publisher { allowance_bytes: self.allowance_bytes(cx), ..Default::default() })
        });
        publisher.published = batch.end().seq;
        publisher.spent_bytes += batch.cost();
        self.publisher = Some(publisher);
        let held = Held::own(batch, cx);
        self.site.seen.insert(&held, cx);
        held.deliver(cx);
        self.epidemic.on_publish(held, &mut self.site, cx);
        self.update_backpressure(cx);
    }

    fn hold(&self) -> Option<&Hold> {
        self.publisher.as_ref().and_then(|publisher| publisher.backpressure.hold())
    }

    fn unsent(&self) -> u64 {
        let published = self.publisher.as_ref().map_or(0, |publisher| publisher.published);
        published.saturating_sub(self.site.outbox.own_sent())
    }

    fn is_spreading(&self) -> bool {
        !self.site.outbox.is_empty() || self.epidemic.is_spreading()
    }

    fn retained_bytes(&self) -> u64 {
        self.site.archive.bytes().max(self.site.outbox.bytes())
    }

    fn on_drained(&mut self, cx: &mut Context) {
        self.update_backpressure(cx);
    }
}
