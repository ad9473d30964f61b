//! The order in which this node pulls from its peers.
//!
//! A node pulls from one peer at a time, and waits for each answer before it asks again. So a large
//! store arrives in bounded pieces at the receiver's pace, and nothing is fetched twice.

use std::collections::VecDeque;
use std::time::Duration;

use super::session::{Scope, Session};
use crate::protocol::{Checked, require};
use crate::store::table::Table;
use crate::wire::store::{Piece, Pull};
use crate::{PeerId, Time};

/// A peer whose answer does not move for this long loses its turn. A late piece is still taken in.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_WAITING: usize = 64;

/// Invariant: a pull waits only while another is running.
#[derive(Default)]
pub struct Pulls {
    running: Option<Box<Session>>,
    /// The number of the latest question, and when it was asked or its answer last moved.
    serial: u64,
    asked_at: Time,
    /// A session that is paused while a leaving peer's offer is pulled.
    paused: Option<Box<Session>>,
    waiting: VecDeque<(PeerId, Scope)>,
}

impl Pulls {
    pub fn add(&mut self, peer: PeerId, scope: Scope) {
        if self.waiting.len() < MAX_WAITING && !self.all().any(|it| it == (peer, scope)) {
            let place = if scope.is_urgent() { 0 } else { self.waiting.len() };
            self.waiting.insert(place, (peer, scope));
        }
    }

    /// Ends the running session if its peer is silent. If none then runs, returns the next.
    pub fn next(&mut self, table: &Table, now: Time) -> Option<Box<Session>> {
        self.running.take_if(|_| now - self.asked_at > PATIENCE);
        let is_urgent = self.waiting.front().is_some_and(|(_, scope)| scope.is_urgent());
        if let Some(session) = self.running.take_if(|it| is_urgent && !it.target().1.is_urgent()) {
            self.paused = Some(session);
        }
        if self.running.is_some() {
            return None;
        }
        self.paused.take_if(|_| !is_urgent).or_else(|| {
            let (peer, scope) = self.waiting.pop_front()?;
            Some(Box::new(Session::new(peer, scope, table)))
        })
    }

    /// Makes this the running session, and returns its question.
    pub fn run(&mut self, session: Box<Session>, table: &Table, now: Time) -> Pull {
        (self.serial, self.asked_at) = (self.serial + 1, now);
        self.running.insert(session).question(self.serial, table)
    }

    /// Part of an answer may have come from this peer, so it is not silent.
    pub fn on_progress(&mut self, from: PeerId, now: Time) {
        if self.running.as_ref().is_some_and(|session| session.target().0 == from) {
            self.asked_at = now;
        }
    }

    pub fn scope_of(&self, from: PeerId, piece: &Piece) -> Option<Scope> {
        let (peer, scope) = self.running.as_ref()?.target();
        (peer == from && piece.serial == self.serial).then_some(scope)
    }

    pub fn take_running(&mut self) -> Option<Box<Session>> {
        self.running.take()
    }

    /// Ends all pulls from the peers that `lost` picks.
    pub fn abandon(&mut self, lost: impl Fn(PeerId) -> bool) {
        self.running.take_if(|session| lost(session.target().0));
        self.paused.take_if(|session| lost(session.target().0));
        self.waiting.retain(|(peer, _)| !lost(*peer));
    }

    /// The pulls that are running or waiting.
    pub fn all(&self) -> impl Iterator<Item = (PeerId, Scope)> {
        let begun = self.running.iter().chain(&self.paused).map(|it| it.target());
        begun.chain(self.waiting.iter().copied())
    }

    pub fn check(&self) -> Checked {
        require(self.waiting.len() <= MAX_WAITING, "too many pulls wait for their turn")?;
        require(self.running.is_some() || self.all().count() == 0, "a pull waits while none runs")
    }
}
