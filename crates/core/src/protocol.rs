//! What every protocol has in common, and how the engine addresses it.

use std::any::Any;

use crate::handover::Inventory;
use crate::wire::Message;
use crate::{Context, PeerChange, PeerId, hash_bytes};

/// A state machine. Inputs are calls, and outputs go to the [`Context`].
///
/// Frames between two peers arrive in order, except that control frames overtake
/// [bulk](Message::is_bulk) ones. Any may be lost, and then [`PeerChange::LinkLost`] follows.
pub trait Protocol: Any + Send {
    /// Called once, before anything else.
    fn start(&mut self, _cx: &mut Context) {}

    /// A message came on this protocol's channel. Kinds that it does not know are ignored.
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context);

    /// A timer that it set is due.
    fn on_timer(&mut self, _timer: Timer, _cx: &mut Context) {}

    /// Something happened to a peer.
    fn on_peer(&mut self, _peer: PeerId, _change: PeerChange, _cx: &mut Context) {}

    /// The link to `peer` had no [room](Context::has_room), and has some again.
    fn on_room(&mut self, _peer: PeerId, _cx: &mut Context) {}

    /// A clean exit begins, or begins again: what it holds now must not go with the node.
    fn begin_handover(&mut self, _cx: &mut Context) {}

    /// Works on the handover, and says who has what. It is called until the exit is over.
    fn hand_over(&mut self, _inventory: &mut Inventory, _cx: &mut Context) {}

    /// Whether it may yet send to `peer`, so that the driver must not forget its address.
    fn knows(&self, _peer: PeerId) -> bool {
        false
    }
}

/// A protocol that a driver [adds](crate::Engine::add) to an engine and calls by its type.
pub trait Service: Protocol {
    /// Where its messages travel.
    const CHANNEL: Channel;
}

/// Which protocol of a node a frame or a timer is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel(pub u32);

impl Channel {
    /// The broadcast of all topics that no rule matches.
    pub const DEFAULT: Self = Self(0);
    /// The membership protocol.
    pub const MEMBERSHIP: Self = Self(1);
    /// Beats between neighbours.
    pub const KEEPALIVE: Self = Self(2);
    /// The retrying of seeds and lost peers.
    pub const HEALING: Self = Self(3);
    /// The roster and its failure detector.
    pub const ROSTER: Self = Self(4);
    /// The cluster's keys.
    pub const KEYRING: Self = Self(5);
    /// Questions to all nodes.
    pub const SURVEY: Self = Self(6);
    /// The replicated store.
    pub const STORE: Self = Self(7);
    /// Random walks.
    pub const SEARCH: Self = Self(8);
    /// The questions of a clean exit.
    pub const EXIT: Self = Self(9);

    const FIRST_RULE: u32 = 128;

    /// The channel of a topic rule. It follows from the pattern, so rules may come in any order.
    pub fn of_rule(pattern: &[u8]) -> Self {
        Self((hash_bytes(pattern) as u32).max(Self::FIRST_RULE))
    }

    /// Whether users' messages travel on it.
    pub fn carries_topics(self) -> bool {
        self == Self::DEFAULT || self.0 >= Self::FIRST_RULE
    }
}

/// What a protocol wants to be woken for: one per purpose, never one per message.
///
/// A timer cannot be cancelled, and setting it twice makes it fire twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Timer {
    /// The protocol's periodic round.
    Cycle,
    /// Tell peers what has changed.
    Announce,
    /// Try again what got no answer.
    Retry,
    /// Look after deadlines and old state.
    Upkeep,
    /// Pass counts up the tree.
    Report,
    /// Move on the stored entries whose time has come.
    Sweep,
}

/// A timer, and whose it is. The driver hands it back when it is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Alarm {
    /// The protocol that set it.
    pub channel: Channel,
    /// What for.
    pub timer: Timer,
}
