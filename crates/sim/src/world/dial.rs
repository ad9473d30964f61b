//! Dials: how links are opened, and how that fails.

use rand::RngExt;
use rumorwire_core::{Loss, PeerId};

use super::socket::Socket;
use super::{Due, Firewall, State, World};
use crate::{NodeId, node_of};

/// TCP sends its opening packet again after this long.
const RETRY_US: u64 = 1_000_000;
/// The transport gives up on a dial after this long.
const TIMEOUT_US: u64 = 2 * RETRY_US;

/// What comes of one try at an address, and after how long.
enum Outcome {
    Answered(PeerId, u64),
    Refused(u64),
    Silence,
}

impl World {
    /// Starts a dial to the peer, with a new socket at `index` in the node's list. Returns `index`.
    pub(super) fn dial(&mut self, node: NodeId, peer: PeerId, index: usize) -> usize {
        let connection = self.new_connection();
        self.machines[node].sockets.insert(index, Socket::new(peer, connection, None));
        self.try_dial(node, peer, connection, false);
        index
    }

    pub fn try_dial(&mut self, node: NodeId, peer: PeerId, connection: u32, is_retry: bool) {
        let down = |loss| Due::Down { peer, connection, loss };
        let (after_us, due) = match self.attempt(node, node_of(peer), is_retry) {
            Outcome::Answered(found, after_us) if found == peer => {
                return self.connect(node, peer, after_us);
            }
            Outcome::Answered(_, after_us) | Outcome::Refused(after_us) => {
                (after_us, down(Loss::Refused))
            }
            Outcome::Silence if is_retry => (TIMEOUT_US - RETRY_US, down(Loss::Unreachable)),
            Outcome::Silence => (RETRY_US, Due::Dial { peer, connection }),
        };
        self.schedule(after_us, self.machines[node].process, due);
    }

    /// Dials an address, whichever process may be there. The engine is not told of a failure.
    pub fn call(&mut self, node: NodeId, address: PeerId, is_seed: bool, is_retry: bool) {
        let me = self.machines[node].process;
        match self.attempt(node, node_of(address), is_retry) {
            Outcome::Answered(found, after_us) => {
                if found != me && !self.machines[node].is_linked(found) {
                    self.connect(node, found, after_us);
                }
                self.schedule(after_us, me, Due::Answer { address, is_seed, found });
            }
            Outcome::Silence if !is_retry => {
                self.schedule(RETRY_US, me, Due::Call { address, is_seed, is_retry: true });
            }
            Outcome::Silence | Outcome::Refused(_) => {}
        }
    }

    /// Links two processes at once, unless they are linked.
    pub fn link_up(&mut self, node: NodeId, peer: PeerId) {
        if self.machines[node].socket(peer).is_none() {
            self.connect(node, peer, 0);
        }
    }

    fn attempt(&mut self, node: NodeId, target: NodeId, is_retry: bool) -> Outcome {
        let loss = self.network.loss;
        let state = self.machines.get(target).map_or(State::Stopped, |machine| machine.state);
        if self.paths.blocks(node, target)
            || self.paths.blocks(target, node)
            || loss > 0.0 && (self.rng.random_bool(loss) || self.rng.random_bool(loss))
        {
            return Outcome::Silence;
        }
        let round_trip_us = self.round_trip_us(node, target);
        match self.paths.firewalls.get(&target).filter(|_| target != node) {
            Some(Firewall::Rejects) if state != State::Vanished => {
                return Outcome::Refused(round_trip_us);
            }
            Some(_) => return Outcome::Silence,
            None => {}
        }
        match state {
            // A frozen process's kernel accepts the connection, but TLS gets no answer.
            State::Frozen | State::Vanished => Outcome::Silence,
            State::Stopped | State::Closing => Outcome::Refused(round_trip_us),
            State::Running => {
                let mut after_us = self.network.dial_round_trips * round_trip_us;
                for _handshake_packet in 0..self.network.dial_round_trips {
                    after_us += self.network.hazards(1, round_trip_us, &mut self.rng).0;
                }
                if after_us + u64::from(is_retry) * RETRY_US < TIMEOUT_US {
                    Outcome::Answered(self.machines[target].process, after_us)
                } else {
                    Outcome::Silence
                }
            }
        }
    }

    /// Gives both machines their end of a link whose handshake ends after this long.
    fn connect(&mut self, node: NodeId, peer: PeerId, after_us: u64) {
        let (connection, me) = (self.new_connection(), self.machines[node].process);
        let first_due_us = self.now_us() + after_us + self.latency_us(node, node_of(peer));
        self.open(me, Socket::new(peer, connection, Some(first_due_us)));
        self.open(peer, Socket::new(me, connection, Some(first_due_us)));
    }

    fn open(&mut self, process: PeerId, socket: Socket) {
        let node = node_of(process);
        let machine = &mut self.machines[node];
        let index = match machine.find(socket.peer) {
            Ok(index) => index,
            Err(index) => return machine.sockets.insert(index, socket),
        };
        let old = std::mem::replace(&mut machine.sockets[index], socket);
        if old.is_open {
            machine.has_cut = true;
            self.schedule(0, process, Due::Replaced(socket.peer));
        }
        for frame in self.dialing.remove(&old.connection).unwrap_or_default() {
            self.transmit(node, index, frame);
        }
        self.offer_room(node, socket.peer);
    }

    pub(super) fn offer_room(&mut self, node: NodeId, peer: PeerId) {
        if self.cramped.contains_key(&(node, peer)) {
            self.schedule(0, self.machines[node].process, Due::Room(peer));
        }
    }

    fn new_connection(&mut self) -> u32 {
        self.connections = self.connections.wrapping_add(1);
        self.connections
    }
}

impl Socket {
    /// Without a time at which its first frame can arrive, the socket is still dialling.
    fn new(peer: PeerId, connection: u32, first_due_us: Option<u64>) -> Self {
        let (is_open, due_us) = (first_due_us.is_some(), first_due_us.unwrap_or(0));
        Self { peer, connection, is_open, control_due_us: due_us, bulk_due_us: due_us }
    }
}
