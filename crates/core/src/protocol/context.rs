//! The outside world, as a protocol sees it.

use std::time::Duration;

use rand::RngExt;

use super::{BRIDGES, Backlog};
use crate::wire::roster::{Profile, Record};
use crate::wire::{Frame, Message};
use crate::{
    Alarm, Channel, Event, Features, Host, Members, PeerId, Rng, Settings, Time, Timer, View,
};

/// What a protocol may read and do during one call. Its frames and timers go on its own channel.
pub struct Context<'a> {
    /// The present moment.
    pub now: Time,
    /// This process.
    pub me: PeerId,
    /// Its name, address and tags.
    pub profile: &'a Profile,
    /// When this node began to deliver. Messages that were published earlier are skipped.
    pub since: Time,
    /// If this node has no seed but itself: when it stops waiting to be dialled by a cluster.
    pub first_from: Option<Time>,
    /// The node's settings.
    pub settings: &'a Settings,
    /// Everyone in the cluster. `None` with the roster off, and for the roster itself.
    pub members: Option<&'a Members>,
    /// The memory of the batches that were received, and wait for writes before they are delivered.
    pub(crate) held_bytes: u64,
    pub(crate) view: Option<&'a dyn View>,
    /// The view that knows about zones. `view` may be a part of it.
    pub(crate) whole_view: Option<&'a dyn View>,
    pub(crate) channel: Channel,
    pub(crate) host: &'a mut dyn Host,
    pub(crate) events: Vec<Event>,
}

impl<'a> Context<'a> {
    /// Sends a message to the same protocol on another node.
    pub fn send(&mut self, to: PeerId, message: Message) {
        if to != self.me {
            self.host.send(to, Frame { channel: self.channel.0, message: Some(message) });
        }
    }

    /// Sends a message to every neighbour but the one that it came from.
    pub fn flood(&mut self, except: PeerId, message: &Message) {
        for &neighbor in self.neighbors().iter().filter(|&&neighbor| neighbor != except) {
            self.send(neighbor, message.clone());
        }
    }

    /// Whether the link has room for bulk messages. If not, `on_room` is called when it has.
    pub fn has_room(&mut self, peer: PeerId) -> bool {
        self.host.has_room(peer, self.channel)
    }

    /// See [`Host::withdraw`].
    pub fn withdraw(&mut self, to: PeerId, origin: PeerId) {
        self.host.withdraw(to, self.channel, origin);
    }

    /// Asks for `on_timer` after the given time.
    pub fn set_timer(&mut self, timer: Timer, after: Duration) {
        self.host.set_alarm(self.now + after, Alarm { channel: self.channel, timer });
    }

    /// Tells the rest of the node something, once this call has returned.
    pub fn emit(&mut self, event: Event) {
        self.events.push(event);
    }

    /// Removes and returns the events so far, for a protocol that runs another inside itself.
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// This node's neighbours. The list is empty for the membership protocol itself.
    pub fn neighbors(&self) -> &'a [PeerId] {
        self.view.map_or(&[], View::neighbors)
    }

    /// The [peers](View::peers) to gossip with, which may be more than the neighbours.
    pub fn peers(&self) -> &'a [PeerId] {
        self.view.map_or(&[], View::peers)
    }

    /// Up to `count` different peers to gossip with, at random and never `except`.
    pub fn sample(&mut self, count: usize, except: PeerId) -> Vec<PeerId> {
        self.view.map_or_else(Vec::new, |view| view.sample(count, except, self.host.rng()))
    }

    /// Whether zones shape this protocol's view.
    pub fn has_zones(&self) -> bool {
        self.whole_view.is_some_and(|view| view.bridges().is_some())
    }

    /// Whether zones shape the view, and a process is known to be in another zone.
    pub fn is_far(&self, peer: PeerId) -> bool {
        self.has_zones() && self.zone_of(peer).is_some_and(|zone| zone != self.profile.zone)
    }

    /// See [`View::is_spare`].
    pub fn is_spare(&self, peer: PeerId) -> bool {
        self.whole_view.is_some_and(|view| view.is_spare(peer))
    }

    /// If one of this node's links is between zones: its [rank](super::Bridges::rank) for carrying
    /// an origin's stream from one end to the other.
    pub fn crossing(&self, origin: PeerId, from: PeerId, to: PeerId) -> Option<usize> {
        let bridges = self.whole_view?.bridges()?;
        let is_direct = || self.zone_of(origin) == self.zone_of(from);
        let rank = || if is_direct() { bridges.rank(origin, from, to) } else { BRIDGES };
        (self.is_far(from) || self.is_far(to)).then(rank)
    }

    /// Runs `call` for a protocol that has a view of its own, and has delivered only since `since`.
    pub(crate) fn within<T>(
        &mut self,
        view: &dyn View,
        since: Time,
        call: impl FnOnce(&mut Context) -> T,
    ) -> T {
        let mut inner = Context {
            since: self.since.max(since),
            view: Some(view),
            whole_view: Some(view),
            host: &mut *self.host,
            events: std::mem::take(&mut self.events),
            ..*self
        };
        let result = call(&mut inner);
        self.events = inner.events;
        result
    }

    /// The random source.
    pub fn rng(&mut self) -> &mut Rng {
        self.host.rng()
    }

    /// Between three and five quarters of `period`, so that nodes do not fall into step.
    pub fn jitter(&mut self, period: Duration) -> Duration {
        period / 1000 * self.rng().random_range(750..=1250)
    }

    /// See [`Host::round_trip`].
    pub fn round_trip(&self, peer: PeerId) -> Duration {
        self.host.round_trip(peer)
    }

    /// Whether there is a link to `peer`, and the peer lacks this feature.
    pub fn link_lacks(&self, peer: PeerId, feature: Features) -> bool {
        self.host.features(peer).is_some_and(|features| !features.has(feature))
    }

    /// Whether there is a link to `peer`, and the peer has this feature.
    pub fn link_has(&self, peer: PeerId, feature: Features) -> bool {
        self.host.features(peer).is_some_and(|features| features.has(feature))
    }

    /// Whether all live members have this feature. With the roster off that is never known.
    pub fn cluster_has(&self, feature: Features) -> bool {
        self.members.is_some_and(|members| members.all_have(feature))
    }

    /// See [`Host::wall_clock`].
    pub fn wall_clock(&self) -> Duration {
        self.host.wall_clock()
    }

    /// The subscribers' backlog, if this protocol delivers to them.
    pub fn backlog(&self) -> &Backlog {
        let namespace = self.channel.namespace();
        if self.channel.carries_topics() { self.host.backlog(namespace) } else { Backlog::NONE }
    }

    /// Whether a member's release runs this protocol.
    pub fn is_run_by(&self, member: &Record) -> bool {
        member.features().has(self.channel.needs())
    }

    /// The channel that this protocol runs on.
    pub fn channel(&self) -> Channel {
        self.channel
    }

    /// Turns an age from the wire into a time on this node's clock.
    pub fn born(&self, age_us: u64) -> Time {
        self.now - Duration::from_micros(age_us)
    }

    /// Turns a time on this node's clock into an age for the wire.
    pub fn age_us(&self, born: Time) -> u64 {
        crate::micros(self.now - born)
    }

    fn zone_of(&self, peer: PeerId) -> Option<&str> {
        self.members?.get(peer).map(|member| &*member.profile.zone)
    }
}
