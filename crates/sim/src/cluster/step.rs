//! The driver: turns what is due into calls of an engine, and does what the engine asks.

use rumorwire_core::store::Store;
use rumorwire_core::{Channel, Engine, Event, Loss, PeerId, Time};

use super::Cluster;
use super::subscriber::Subscribers;
use crate::observe::Life;
use crate::world::{Content, Due, State};
use crate::{NodeId, node_of};

impl Cluster {
    #[inline]
    pub(super) fn step(&mut self, process: PeerId, due: Due) {
        let node = node_of(process);
        match due {
            // No one fails while the overlay is built, so a frame needs none of the checks.
            Due::Packet { from, content: Content::Frame(frame), .. }
                if self.world.building.is_some() && self.world.runs(process) =>
            {
                self.with(node, |engine, host| engine.on_frame(from, frame, host));
            }
            due => self.step_on_network(process, due),
        }
    }

    fn step_on_network(&mut self, process: PeerId, due: Due) {
        let node = node_of(process);
        match due {
            Due::Packet { from, connection, .. }
                if self.world.must_park(node, node_of(from), connection) =>
            {
                self.world.park(process, node_of(from), due);
            }
            Due::Packet { from, connection, content } => {
                self.receive(process, from, connection, content);
            }
            Due::Release { from } => {
                for (process, due) in self.world.release(node, from) {
                    self.step(process, due);
                }
            }
            Due::GiveUp { from, since_us } => self.world.give_up(node, from, since_us),
            _ if self.process(node) != process => {}
            Due::Closed => self.world.machines[node].state = State::Stopped,
            _ if self.is_frozen(node) => self.world.park(process, node, due),
            _ if self.world.runs(process) => self.step_locally(node, due),
            _ => {}
        }
    }

    #[inline]
    pub(super) fn after_call(&mut self, node: NodeId) {
        let (world, machine) = (&self.world, &self.world.machines[node]);
        let is_routine = machine.has_joined && !machine.needs_sweep();
        let is_watched = self.checks_left > 0 || !world.sends_left.is_empty();
        if !is_routine || is_watched || !world.requests.is_empty() {
            self.follow_up(node);
        }
    }

    fn follow_up(&mut self, node: NodeId) {
        if self.checks_left > 0 {
            let stats = self.engine(node).service().map(Store::stats);
            let entries = stats.map_or(0, |stats| stats.keys + stats.tombstones);
            self.checks_left = self.checks_left.saturating_sub(1 + entries / 16);
            let inbox = self.subscribers.get(&node).map_or(Ok(()), Subscribers::check);
            if let Err(broken) = self.engine(node).check_invariants().and(inbox) {
                let seconds = (self.now() - Time::ZERO).as_secs_f64();
                panic!("n{node} broke an invariant at {seconds:.4} s: {broken}");
            }
            if let (now, Some(engine)) = (self.now(), &self.engines[node]) {
                self.world.observers.iter_mut().for_each(|it| it.after_call(now, node, engine));
            }
        }
        if !self.world.machines[node].has_joined && self.engine(node).is_joined() {
            self.world.machines[node].has_joined = true;
            self.tell_observers(node, Life::Joined);
        }
        if self.world.machines[node].needs_sweep() {
            let engines = &self.engines;
            self.world.sweep(node, |node, peer| {
                engines[node].as_ref().is_some_and(|engine| engine.is_linked_to(peer))
            });
        }
        let mut must_stop = matches!(self.world.sends_left.get(&node), Some((_, 0)));
        let mut must_leave = false;
        let mut requests = std::mem::take(&mut self.world.requests);
        for (channel, request) in requests.drain(..) {
            match request {
                Event::DialSeeds => self.dial_seeds(node),
                Event::RedialSeed(seed) => self.redial_seed(node, seed),
                Event::HandedOver(_) => must_leave = true,
                Event::Redial(lost) => self.world.call(node, lost, false, false),
                Event::HangUp(peer) => self.world.close(node, peer, false),
                Event::Admitting => self.wake_publishers(node),
                Event::NameTaken(_) => must_stop = true,
                Event::Changed if channel == Channel::HISTORY => self.wake_roamers(node),
                other => self.deliver(node, channel, other),
            }
        }
        self.world.requests = requests;
        if must_leave {
            self.with(node, Engine::leave);
        }
        if must_stop || must_leave {
            self.end(node, State::Closing);
        }
    }

    fn receive(&mut self, process: PeerId, from: PeerId, connection: u32, content: Content) {
        let node = node_of(process);
        let machine = &self.world.machines[node];
        if !self.world.runs(process) || !machine.accepts(from, connection) {
            if matches!(content, Content::Frame(_)) && machine.state != State::Closing {
                self.world.reset(process, from, connection, 0);
            }
            return;
        }
        match content {
            Content::Frame(frame) => {
                let now = self.now();
                for observer in &mut self.world.observers {
                    observer.on_arrival(now, node_of(from), node, &frame);
                }
                self.with(node, |engine, host| engine.on_frame(from, frame, host));
            }
            Content::Piece(piece) => {
                self.with(node, |engine, host| engine.on_piece(from, &piece, host))
            }
            Content::Reset if machine.is_on(from, connection) => {
                self.lose(node, from, Loss::Broken)
            }
            Content::Reset => {}
        }
    }

    fn step_locally(&mut self, node: NodeId, due: Due) {
        match due {
            Due::Alarm(alarm) => {
                // Close the idle links that a join opens, or they stay until there are even more.
                if alarm.channel == Channel::MEMBERSHIP && self.world.network.dial_round_trips == 0
                {
                    self.world.machines[node].sweep_soon();
                }
                self.with(node, |engine, host| engine.on_alarm(alarm, host));
            }
            Due::Room(peer) if self.world.has_room_again(node, peer) => {
                self.with(node, |engine, host| engine.on_room(peer, host));
            }
            Due::Dial { peer, connection } if self.world.machines[node].is_on(peer, connection) => {
                self.world.try_dial(node, peer, connection, true);
            }
            Due::Down { peer, connection, loss }
                if self.world.machines[node].is_on(peer, connection) =>
            {
                self.lose(node, peer, loss);
            }
            Due::Replaced(peer) => {
                self.with(node, |engine, host| engine.on_link_lost(peer, Loss::Broken, host));
            }
            Due::Call { address, is_seed, is_retry } => {
                self.world.call(node, address, is_seed, is_retry);
            }
            Due::Answer { is_seed: true, found, .. } => self.on_seed(node, found),
            Due::Answer { address, found, .. } => {
                self.with(node, |engine, host| engine.on_found(address, found, host));
            }
            Due::Publish => self.run_publishers(node),
            Due::Read => self.run_subscribers(node),
            _ => {}
        }
    }

    fn lose(&mut self, node: NodeId, peer: PeerId, loss: Loss) {
        self.world.forget(node, peer);
        self.with(node, |engine, host| engine.on_link_lost(peer, loss, host));
    }
}
