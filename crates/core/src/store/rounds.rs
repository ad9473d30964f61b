//! Rounds of anti-entropy. Each opens with a digest, and whoever lacks something then pulls it:
//! a push is an invitation to pull.

use std::time::Duration;

use rand::seq::IndexedRandom;

use super::clock::rounded;
use super::partners::own_zone;
use super::pull::Scope;
use super::{Direction, Store};
use crate::wire::store::{Digest, Step};
use crate::{Context, Event, PeerId, micros};

impl Store {
    pub(super) fn run_round(&mut self, cx: &mut Context) {
        if let Some(partner) = self.partners.choose(cx) {
            self.open_round(partner, cx);
        }
    }

    pub(super) fn open_round(&mut self, peer: PeerId, cx: &mut Context) {
        let direction = self.config.direction;
        let pull = direction != Direction::Push || !self.is_ready();
        self.send_digest(peer, direction != Direction::Pull, pull, cx);
    }

    /// The broadcast has lost something, which a neighbour is likely to have.
    pub(super) fn on_gap(&mut self, cx: &mut Context) {
        if let Some(&neighbor) = cx.neighbors().choose(cx.rng()) {
            self.pull(neighbor, Scope::Active, cx);
        }
    }

    pub(super) fn on_digest(
        &mut self,
        from: PeerId,
        digest: Digest,
        peer_ready: bool,
        cx: &mut Context,
    ) {
        self.partners.note_zone(from, digest.zone, cx);
        self.compare_settings(from, digest, cx);
        let differ = digest.checksum != self.checksum();
        if !differ {
            self.spread.on_equal_peer();
        }
        if digest.pull && (differ || (!peer_ready && self.is_ready())) {
            self.send_digest(from, true, false, cx);
        }
        if !differ && peer_ready {
            self.on_caught_up(cx);
        } else if differ && (digest.push || !self.is_ready()) {
            self.pull(from, Scope::Active, cx);
        }
    }

    pub(super) fn send_digest(&mut self, to: PeerId, push: bool, pull: bool, cx: &mut Context) {
        let tombstone_us = micros(self.config.tombstone_time);
        let zone = own_zone(cx);
        let digest = Digest { checksum: self.checksum(), push, pull, zone, tombstone_us };
        self.send(to, Step::Digest(digest), cx);
    }

    fn compare_settings(&mut self, peer: PeerId, digest: Digest, cx: &mut Context) {
        if digest.tombstone_us != micros(self.config.tombstone_time)
            && !std::mem::replace(&mut self.warned_of_settings, true)
        {
            cx.emit(Event::Warning(format!(
                "{} has a tombstone time of {}, and this node of {}: until they agree, \
                 certificates are sent again and again",
                super::name_of(peer, cx),
                rounded(Duration::from_micros(digest.tombstone_us)),
                rounded(self.config.tombstone_time),
            )));
        }
    }
}
