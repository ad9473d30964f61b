//! Spreads the cluster's keys, so that they can be rotated while it runs.

use bytes::Bytes;

use crate::wire::Message;
use crate::wire::services::Ring;
use crate::{Channel, Context, Event, PeerChange, PeerId, Protocol, Service};

/// One node's copy of the keyring. It emits [`Event::Changed`] when the keys are replaced.
pub struct Keyring {
    ring: Ring,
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
