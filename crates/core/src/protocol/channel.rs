//! How the engine addresses a protocol: channels for frames, and alarms for timers.

use crate::hash_bytes;

/// Which protocol of a node a frame or a timer is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel(pub u32);

impl Channel {
    /// The broadcast of all topics that no rule matches.
    pub const DEFAULT: Self = Self(0);
    /// The membership protocol.
    pub const MEMBERSHIP: Self = Self(1);
    /// Keepalives between neighbours.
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
    /// The handover of a clean exit.
    pub const EXIT: Self = Self(9);
    /// Checks of a node's address.
    pub const REACH: Self = Self(10);

    const FIRST_RULE: u32 = 128;

    /// The channel of a topic rule: a hash of its pattern, so nodes may list rules in any order.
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
    /// Send confirmation counts towards a message's publisher.
    Report,
    /// Expire the store's entries that are due.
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
