//! Spreads the cluster's keys, so that they can be rotated while it runs.

use std::fmt;

use bytes::Bytes;

use crate::wire::Message;
use crate::{Channel, Context, Event, PeerChange, PeerId, Protocol, Service};

/// The most keys that a cluster trusts at once.
pub const MAX_KEYS: usize = 16;
/// A key's length.
pub const KEY_BYTES: usize = 32;

/// The trusted keys. The ring of the highest version replaces all others.
#[derive(Clone, PartialEq, prost::Message)]
#[prost(skip_debug)]
pub struct Ring {
    /// 0 is a node's own configuration, which never spreads.
    #[prost(uint64, tag = "1")]
    pub version: u64,
    /// Who made this version. It breaks ties.
    #[prost(fixed64, tag = "2")]
    pub author: PeerId,
    /// The first is in use.
    #[prost(bytes = "bytes", repeated, tag = "3")]
    pub keys: Vec<Bytes>,
}

/// One node's ring. It emits [`Event::Changed`] when that is replaced.
pub struct Keyring {
    ring: Ring,
}

impl Ring {
    /// Whether a node can run on it.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_KEYS).contains(&self.keys.len())
            && self.keys.iter().all(|it| it.len() == KEY_BYTES)
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Ring").field("version", &self.version).finish_non_exhaustive()
    }
}

impl Keyring {
    /// Starts from the configured or stored ring.
    pub fn new(ring: Ring) -> Self {
        Self { ring }
    }

    /// The present ring.
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// Replaces the keys on every node.
    pub fn replace(&mut self, keys: Vec<Bytes>, cx: &mut Context) {
        let ring = Ring { version: self.ring.version.saturating_add(1), author: cx.me, keys };
        self.on_ring(cx.me, ring, cx);
    }

    fn on_ring(&mut self, from: PeerId, ring: Ring, cx: &mut Context) {
        let is_newer = (ring.version, ring.author) > (self.ring.version, self.ring.author);
        if is_newer && ring.is_valid() {
            cx.flood(from, &Message::Ring(ring.clone()));
            self.ring = ring;
            cx.emit(Event::Changed);
        }
    }
}

impl Protocol for Keyring {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        if let Message::Ring(ring) = message {
            self.on_ring(from, ring, cx);
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        if change == PeerChange::NeighborUp && self.ring.version > 0 {
            cx.send(peer, Message::Ring(self.ring.clone()));
        }
    }
}

impl Service for Keyring {
    const CHANNEL: Channel = Channel::KEYRING;
}
