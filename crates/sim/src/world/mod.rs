//! Everything outside the engines: machines, the links between them, and what is due when.

mod bandwidth;
mod dial;
mod host;
mod line;
mod paths;
mod socket;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::SeedableRng;
use rumorwire_core::wire::{Frame, Partial};
use rumorwire_core::{Alarm, Channel, Event, Features, Loss, PeerId, Rng, Time};

use self::bandwidth::Lines;
pub use self::host::NodeHost;
use self::paths::Parked;
pub use self::paths::{Firewall, Paths};
use self::socket::Socket;
use crate::observe::Observer;
use crate::queue::{Queue, TICK};
use crate::{Network, NodeId, node_of};

/// Invariant: all that is yet to happen is in the queue, or waits in `parked` or `dialing`.
pub struct World {
    pub rng: Rng,
    pub network: Network,
    /// Set while an overlay is built. Frames then take one tick and need no link. Alarms are
    /// rounded up to multiples of this, so that many nodes act in one tick and can be prefetched.
    pub building: Option<Duration>,
    pub paths: Paths,
    pub machines: Vec<Machine>,
    pub observers: Vec<Box<dyn Observer>>,
    /// The events that the engine emitted during the present call, for the cluster to act on.
    pub requests: Vec<(Channel, Event)>,
    /// Whether any node has a subscriber. If not, deliveries are left out of `requests`.
    pub has_subscribers: bool,
    /// For each node that is about to crash, how many more frames it may send on which channel.
    pub sends_left: BTreeMap<NodeId, (Channel, usize)>,
    /// The features of the nodes that act as an older release, and so lack some.
    pub outdated: BTreeMap<NodeId, Features>,
    /// When all the bulk frames (those with payloads) that were sent so far will have arrived.
    pub bulk_due_us: u64,
    /// The longest that a bulk frame has been on its way, and that anything has been parked.
    longest_flight_us: u64,
    longest_parked_us: u64,
    queue: Queue<(PeerId, Due)>,
    /// What waits for a frozen node or a broken path (is *parked*), by receiver and sender.
    parked: BTreeMap<(NodeId, NodeId), Parked>,
    /// The frames that wait for a dial, by connection.
    dialing: BTreeMap<u32, Vec<Frame>>,
    /// Each node that was told that its link to a peer has no room, with that peer and the channels.
    cramped: BTreeMap<(NodeId, PeerId), BTreeSet<Channel>>,
    /// When each process will next look for room to a peer. Each look asks for one more for every
    /// channel that still waits, so without this set they would multiply.
    room_checks: BTreeSet<(u64, PeerId, PeerId)>,
    lines: Lines,
    connections: u32,
}

#[derive(Default)]
pub struct Machine {
    /// The process that runs here, or ran last.
    pub process: PeerId,
    pub state: State,
    pub has_joined: bool,
    pub skew_ms: i64,
    /// Whether it has ever dropped a connection on which packets may still arrive.
    has_cut: bool,
    /// Sorted by peer.
    pub sockets: Vec<Socket>,
    /// Idle links are looked for once it has more sockets than this.
    sweep_at: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Running,
    Frozen,
    /// The machine is off, and answers nothing.
    Vanished,
    /// The process is gone, and the machine answers dials and frames with a reset.
    Stopped,
    /// The process is gone, but its last frames are still on their way.
    Closing,
}

/// Something that is due to happen to a process.
pub enum Due {
    /// Something comes over the network.
    Packet {
        from: PeerId,
        connection: u32,
        content: Content,
    },
    Alarm(Alarm),
    /// A link may have room again.
    Room(PeerId),
    /// A dial that got no answer is tried once more.
    Dial {
        peer: PeerId,
        connection: u32,
    },
    /// This end gives up on a connection.
    Down {
        peer: PeerId,
        connection: u32,
        loss: Loss,
    },
    /// The peer opened a new link, so the old one was dead.
    Replaced(PeerId),
    /// A seed, or the address of a lost peer, is dialled.
    Call {
        address: PeerId,
        is_seed: bool,
        is_retry: bool,
    },
    /// The process `found` answered a `Call` to this address.
    Answer {
        address: PeerId,
        is_seed: bool,
        found: PeerId,
    },
    /// What was parked may pass now.
    Release {
        from: NodeId,
    },
    /// TCP gives up on what has been parked since this time.
    GiveUp {
        from: NodeId,
        since_us: u64,
    },
    /// The last frames of a closing process have had their time to leave.
    Closed,
    /// The publisher's next turn.
    Publish,
    /// The subscriber's next turn.
    Read,
}

pub enum Content {
    Frame(Frame),
    /// Part of a large frame.
    Piece(Box<Partial>),
    Reset,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::seed_from_u64(seed),
            network: Network::default(),
            building: None,
            paths: Paths::new(seed),
            machines: Vec::new(),
            observers: Vec::new(),
            requests: Vec::new(),
            has_subscribers: false,
            sends_left: BTreeMap::new(),
            outdated: BTreeMap::new(),
            bulk_due_us: 0,
            longest_flight_us: 0,
            longest_parked_us: 0,
            queue: Queue::new(),
            parked: BTreeMap::new(),
            dialing: BTreeMap::new(),
            cramped: BTreeMap::new(),
            room_checks: BTreeSet::new(),
            lines: Lines::default(),
            connections: 0,
        }
    }

    pub fn now_us(&self) -> u64 {
        self.queue.now_us()
    }

    pub fn now(&self) -> Time {
        Time::from_micros(self.now_us())
    }

    #[inline]
    pub fn schedule(&mut self, after_us: u64, process: PeerId, due: Due) {
        self.queue.push(self.now_us().saturating_add(after_us), (process, due));
    }

    /// Advances time to the next event and returns it, or to `until_us` if none is due by then.
    pub fn next(&mut self, until_us: u64) -> Option<(PeerId, Due)> {
        self.queue.pop(until_us)
    }

    /// The event with `ahead` events before it, if it is due soon.
    pub fn peek(&self, ahead: usize) -> Option<&Option<(PeerId, Due)>> {
        self.queue.peek(ahead)
    }

    /// No payload has taken longer than this from one engine to the next.
    pub fn longest_transit(&self) -> Duration {
        Duration::from_micros(self.longest_flight_us + self.longest_parked_us) + TICK
    }

    /// Whether this very process is running now.
    pub fn runs(&self, process: PeerId) -> bool {
        let machine = &self.machines[node_of(process)];
        machine.process == process && machine.state == State::Running
    }
}
