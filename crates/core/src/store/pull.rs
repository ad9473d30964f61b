//! Taking from a peer what this replica lacks: recent updates, then checksums, then the difference.
//!
//! A node pulls from one peer at a time, with one question on its way. So a large sync comes in
//! bounded pieces at the pace of its receiver, and nothing is fetched twice.

use std::collections::VecDeque;
use std::time::Duration;

use super::Store;
use super::serve::{MAX_BRANCHES, MAX_HAVE, MAX_SPANS};
use super::table::RECENT;
use super::tree::{FANOUT, MAX_DEPTH, Tree, digit};
use crate::wire::store::{Branch, Offer, Piece, Pull, Span, Step};
use crate::{Context, PeerId, Time};

/// With this few entries in a branch, listing them is cheaper than another level of checksums.
const LIST_UP_TO: usize = 32;
/// A peer that does not answer in this time loses its turn. A late piece is still taken in.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_WAITING: usize = 64;

#[derive(Default)]
pub(super) struct Pulls {
    session: Option<Box<Session>>,
    /// The session that gave way to a leaving peer's, and goes on after it.
    paused: Option<Box<Session>>,
    waiting: VecDeque<(PeerId, Scope)>,
    serial: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// Values and active certificates.
    Active,
    /// What the peer offered. It is told when all of that is here.
    Offered(Offer),
    /// The dormant certificates in these shards, a bit for each.
    Shards(u16),
}

impl Scope {
    fn is_dormant(self) -> bool {
        !matches!(self, Self::Active | Self::Offered(Offer { shard: Offer::ACTIVE, .. }))
    }

    /// A peer that is leaving cannot wait.
    fn is_urgent(self) -> bool {
        matches!(self, Self::Offered(offer) if offer.serial >= Offer::LEAVING)
    }

    fn covers(self, branch: Branch) -> bool {
        !matches!(self, Self::Shards(shards) if shards & 1 << digit(branch.first, 0) == 0)
    }
}

struct Session {
    peer: PeerId,
    scope: Scope,
    stage: Stage,
    /// Whether the peer was ready all along, so that the end of this pull makes this node ready.
    complete: bool,
    /// Whether all that came was taken in.
    is_whole: bool,
    asked_at: Time,
    /// Branches that differ. Deepest last, which keeps the stack short.
    branches: Vec<Branch>,
    asked_branches: Vec<Branch>,
    /// First and last hashes of what is to be fetched.
    spans: VecDeque<(u64, u64)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    ListRecent,
    FetchRecent,
    Difference,
}

impl Store {
    /// Pulls from `peer`, now or when its turn comes.
    pub(super) fn pull(&mut self, peer: PeerId, scope: Scope, cx: &mut Context) {
        let pulls = &mut self.pulls;
        if pulls.waiting.len() < MAX_WAITING && !pulls.all().any(|it| it == (peer, scope)) {
            let place = if scope.is_urgent() { 0 } else { pulls.waiting.len() };
            pulls.waiting.insert(place, (peer, scope));
        }
        self.resume_pulls(cx);
    }

    /// Gives up on a peer that is silent, and starts the next pull if none is running.
    pub(super) fn resume_pulls(&mut self, cx: &mut Context) {
        self.pulls.session.take_if(|session| cx.now - session.asked_at > PATIENCE);
        let is_urgent = self.pulls.waiting.front().is_some_and(|(_, scope)| scope.is_urgent());
        if let Some(mut session) =
            self.pulls.session.take_if(|it| is_urgent && !it.scope.is_urgent())
        {
            session.branches.append(&mut session.asked_branches);
            self.pulls.paused = Some(session);
        }
        if self.pulls.session.is_some() {
            return;
        }
        if let Some(session) = self.pulls.paused.take_if(|_| !is_urgent) {
            return self.ask(session, cx);
        }
        let Some((peer, scope)) = self.pulls.waiting.pop_front() else { return };
        let mut session = Box::new(Session {
            peer,
            scope,
            stage: if scope.is_dormant() { Stage::Difference } else { Stage::ListRecent },
            complete: true,
            is_whole: true,
            asked_at: cx.now,
            branches: Vec::new(),
            asked_branches: Vec::new(),
            spans: VecDeque::new(),
        });
        match scope {
            Scope::Offered(offer) if scope.is_dormant() => {
                let shard = offer.shard as usize;
                let count = self.table.dormant.children(Branch::ROOT)[shard].count;
                session.explore(Branch::ROOT.child(shard), count);
            }
            Scope::Shards(_) => session.branches.push(Branch::ROOT),
            _ => {}
        }
        self.ask(session, cx);
    }

    pub(super) fn on_piece(
        &mut self,
        from: PeerId,
        piece: &Piece,
        peer_ready: bool,
        cx: &mut Context,
    ) {
        let current = piece.serial == self.pulls.serial;
        let Some(mut session) = self.pulls.session.take_if(|it| current && it.peer == from) else {
            if !self.standing.may_read_stale(cx.now) {
                self.take_repairs(from, &piece.records, cx);
            }
            return;
        };
        if session.scope.is_dormant() {
            self.take_custody(from, &piece.records, cx);
        } else {
            session.is_whole &= self.take_repairs(from, &piece.records, cx);
        }
        session.complete &= peer_ready;
        if !session.advance(piece, self.tree(session.scope)) {
            return self.resume_pulls(cx);
        }
        if !session.branches.is_empty() || !session.spans.is_empty() {
            return self.ask(session, cx);
        }
        if session.complete && !session.scope.is_dormant() {
            self.on_caught_up(cx);
        }
        if let (Scope::Offered(offer), true) = (session.scope, session.is_whole) {
            self.confirm_held(from, offer, cx);
        }
        self.resume_pulls(cx);
    }

    fn ask(&mut self, mut session: Box<Session>, cx: &mut Context) {
        let dormant = session.scope.is_dormant();
        // A certificate is hardly larger than its version, so listing those would save nothing.
        let listed = if dormant { 0 } else { MAX_HAVE };
        let spans = session.spans.iter().take(MAX_SPANS).map(|&(first, last)| {
            let have = self.table.active.range(first, last).take(listed);
            Span { first, last, have: have.map(|entry| entry.version()).collect() }
        });
        let spans = spans.collect();
        // Branches turn into spans, so they wait while there are plenty of those.
        let wanted = if session.spans.len() < 2 * MAX_SPANS { MAX_BRANCHES } else { 0 };
        let rest = session.branches.len().saturating_sub(wanted);
        session.asked_branches = session.branches.split_off(rest);
        session.asked_at = cx.now;
        self.pulls.serial += 1;
        let pull = Pull {
            serial: self.pulls.serial,
            dormant,
            recent: session.stage == Stage::ListRecent,
            branches: session.asked_branches.clone(),
            spans,
        };
        self.send(session.peer, Step::Pull(pull), cx);
        self.pulls.session = Some(session);
    }

    fn tree(&self, scope: Scope) -> &Tree {
        if scope.is_dormant() { &self.table.dormant } else { &self.table.active }
    }
}

impl Pulls {
    /// Ends all pulls from the peers that `lost` picks.
    pub fn abandon(&mut self, lost: impl Fn(PeerId) -> bool) {
        self.session.take_if(|session| lost(session.peer));
        self.paused.take_if(|session| lost(session.peer));
        self.waiting.retain(|(peer, _)| !lost(*peer));
    }

    /// The pulls that are running or waiting.
    pub fn all(&self) -> impl Iterator<Item = (PeerId, Scope)> {
        let begun = self.session.iter().chain(&self.paused).map(|it| (it.peer, it.scope));
        begun.chain(self.waiting.iter().copied())
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.all().any(|(pulled, _)| pulled == peer)
    }
}

impl Session {
    /// Works out from an answer what is left to ask. False if it does not fit the question.
    fn advance(&mut self, piece: &Piece, tree: &Tree) -> bool {
        let (asked, done) = (self.spans.len().min(MAX_SPANS), piece.spans_done as usize);
        if done > asked || piece.sums.len() != self.asked_branches.len() * FANOUT {
            return false;
        }
        self.spans.drain(..done);
        if done < asked {
            let (first, last) = &mut self.spans[0];
            if piece.resume_at > *last || (done == 0 && piece.resume_at <= *first) {
                return false;
            }
            *first = piece.resume_at.max(*first);
        }
        let branches = std::mem::take(&mut self.asked_branches);
        for (branch, sums) in branches.into_iter().zip(piece.sums.chunks(FANOUT)) {
            for (digit, (mine, &theirs)) in tree.children(branch).into_iter().zip(sums).enumerate()
            {
                if theirs != mine.checksum && theirs != 0 && self.scope.covers(branch.child(digit))
                {
                    self.explore(branch.child(digit), mine.count);
                }
            }
        }
        if self.stage == Stage::ListRecent {
            self.stage = Stage::FetchRecent;
            let lacking = piece.recent.iter().take(RECENT).filter(|version| {
                tree.range(version.hash, version.hash).all(|held| held.stamp < version.stamp())
            });
            self.spans.extend(lacking.map(|version| (version.hash, version.hash)));
        }
        // Equal recent updates do not make equal stores, so the checksums are always compared.
        if self.stage == Stage::FetchRecent && self.spans.is_empty() {
            self.stage = Stage::Difference;
            if piece.checksum != tree.summary().checksum {
                self.explore(Branch::ROOT, tree.summary().count);
            }
        }
        true
    }

    /// Notes a branch that differs, in which this replica has `count` entries.
    fn explore(&mut self, branch: Branch, count: usize) {
        if count <= LIST_UP_TO || branch.depth > MAX_DEPTH {
            self.spans.push_back((branch.first, branch.last()));
        } else {
            self.branches.push(branch);
        }
    }
}
