//! The world as one engine sees it during one call.

use std::time::Duration;

use rumorwire_core::protocol::Backlog;
use rumorwire_core::wire::Frame;
use rumorwire_core::{
    Alarm, Channel, Event, Features, Host, Namespace, PeerId, Rng, Time, Timer, micros,
};

use super::{Due, World};
use crate::{NodeId, node_of};

/// What a correct wall clock shows when a run starts: the first moment of 2030.
const EPOCH: Duration = Duration::from_secs(1_893_456_000);

pub struct NodeHost<'a> {
    world: &'a mut World,
    node: NodeId,
    now: Time,
    backlog: &'a Backlog,
}

impl<'a> NodeHost<'a> {
    pub fn new(world: &'a mut World, node: NodeId, backlog: &'a Backlog) -> Self {
        Self { now: world.now(), world, node, backlog }
    }
}

impl Host for NodeHost<'_> {
    fn now(&self) -> Time {
        self.now
    }

    fn wall_clock(&self) -> Duration {
        let correct = EPOCH + (self.now - Time::ZERO);
        let skew_ms = self.world.machines[self.node].skew_ms;
        let skew = Duration::from_millis(skew_ms.unsigned_abs());
        if skew_ms < 0 { correct.saturating_sub(skew) } else { correct + skew }
    }

    fn rng(&mut self) -> &mut Rng {
        &mut self.world.rng
    }

    fn send(&mut self, to: PeerId, frame: Frame) {
        match self.world.sends_left.get_mut(&self.node) {
            Some((_, 0)) => return,
            Some((channel, left)) if channel.0 == frame.channel => *left -= 1,
            _ => {}
        }
        self.world.send(self.node, to, frame);
    }

    fn has_room(&mut self, peer: PeerId, channel: Channel) -> bool {
        self.world.has_room(self.node, peer, channel)
    }

    fn round_trip(&self, peer: PeerId) -> Duration {
        // Jitter adds half of its maximum each way, on average.
        let round_trip_us = self.world.round_trip_us(self.node, node_of(peer));
        Duration::from_micros(round_trip_us) + self.world.network.jitter
    }

    fn features(&self, peer: PeerId) -> Option<Features> {
        let is_linked = self.world.machines[self.node].is_linked(peer);
        is_linked.then(|| self.world.outdated.get(&node_of(peer)).copied().unwrap_or(Features::ALL))
    }

    fn backlog(&self, namespace: Namespace) -> &Backlog {
        if namespace == Namespace::Ordinary { self.backlog } else { Backlog::NONE }
    }

    fn set_alarm(&mut self, at: Time, alarm: Alarm) {
        let mut at_us = micros(at - Time::ZERO);
        if let (Some(cycle), Timer::Cycle) = (self.world.network.lockstep, alarm.timer) {
            let cycle_us = micros(cycle);
            let nearest = at_us.saturating_add(cycle_us / 2) / cycle_us;
            at_us = nearest.max(self.world.now_us() / cycle_us + 1) * cycle_us;
        } else if let Some(grain) = self.world.building {
            at_us = at_us.checked_next_multiple_of(micros(grain)).unwrap_or(at_us);
        }
        self.world.queue.push(at_us, (self.world.machines[self.node].process, Due::Alarm(alarm)));
    }

    fn emit(&mut self, channel: Channel, event: Event) {
        for observer in &mut self.world.observers {
            observer.on_event(self.now, self.node, channel, &event);
        }
        let is_unread = !self.world.has_subscribers && matches!(event, Event::Deliver { .. });
        if !is_unread && !matches!(event, Event::Duplicate | Event::Peer(..)) {
            self.world.requests.push((channel, event));
        }
    }
}
