//! Taking from a peer what this replica lacks: recent updates, then checksums, then the difference.
//!
//! A node pulls from one peer at a time, with one question on its way. So a large sync comes in
//! bounded pieces at the pace of its receiver, and nothing is fetched twice.

use std::collections::VecDeque;
use std::time::Duration;

use super::serve::{MAX_BRANCHES, MAX_HAVE, MAX_SPANS};
use super::table::RECENT;
use super::tree::{FANOUT, MAX_DEPTH, Tree};
use super::{Branch, Offer, Piece, Pull, Replica, Span, Step};
use crate::{Context, PeerId, Time};

/// With this few entries in a branch, listing them is cheaper than another level of checksums.
const LIST_UP_TO: usize = 32;
/// A peer that does not answer in this time loses its turn. A late piece is still taken in.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_WAITING: usize = 64;

#[derive(Default)]
pub(super) struct Pulls {
    session: Option<Box<Session>>,
    waiting: VecDeque<(PeerId, Scope)>,
    serial: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// Values and active certificates.
    Active,
    /// The dormant certificates that the peer offered.
    Dormant(Offer),
}

struct Session {
    peer: PeerId,
    scope: Scope,
    stage: Stage,
    /// Whether the peer was ready all along, so that the end of this pull makes this node ready.
    complete: bool,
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

impl Replica {
    /// Pulls from `peer`, now or when its turn comes.
    pub(super) fn pull(&mut self, peer: PeerId, scope: Scope, cx: &mut Context) {
        let Pulls { session, waiting, .. } = &mut self.pulls;
        let running = session.as_ref().is_some_and(|it| (it.peer, it.scope) == (peer, scope));
        if !running && waiting.len() < MAX_WAITING && !waiting.contains(&(peer, scope)) {
            waiting.push_back((peer, scope));
        }
        self.resume_pulls(cx);
    }

    /// Gives up on a peer that is silent, and starts the next pull if none is running.
    pub(super) fn resume_pulls(&mut self, cx: &mut Context) {
        self.pulls.session.take_if(|session| cx.now - session.asked_at > PATIENCE);
        if self.pulls.session.is_some() {
            return;
        }
        let Some((peer, scope)) = self.pulls.waiting.pop_front() else { return };
        let mut session = Box::new(Session {
            peer,
            scope,
            stage: Stage::ListRecent,
            complete: true,
            asked_at: cx.now,
            branches: Vec::new(),
            asked_branches: Vec::new(),
            spans: VecDeque::new(),
        });
        if let Scope::Dormant(offer) = scope {
            let shard = offer.shard as usize;
            let count = self.table.dormant.children(Branch::ROOT)[shard].count;
            session.stage = Stage::Difference;
            session.explore(Branch::ROOT.child(shard), count);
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
            return self.take_repairs(from, &piece.records, cx);
        };
        match session.scope {
            Scope::Active => self.take_repairs(from, &piece.records, cx),
            Scope::Dormant(_) => self.take_custody(from, &piece.records, cx),
        }
        session.complete &= peer_ready;
        if !session.advance(piece, self.tree(session.scope)) {
            return self.resume_pulls(cx);
        }
        if !session.branches.is_empty() || !session.spans.is_empty() {
            return self.ask(session, cx);
        }
        match session.scope {
            Scope::Active if session.complete => self.on_caught_up(cx),
            Scope::Active => {}
            Scope::Dormant(offer) => self.send(from, Step::Held(offer), cx),
        }
        self.resume_pulls(cx);
    }

    fn ask(&mut self, mut session: Box<Session>, cx: &mut Context) {
        let dormant = session.scope != Scope::Active;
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
        if scope == Scope::Active { &self.table.active } else { &self.table.dormant }
    }
}

impl Pulls {
    /// Ends all pulls from the peers that `lost` picks.
    pub fn abandon(&mut self, lost: impl Fn(PeerId) -> bool) {
        self.session.take_if(|session| lost(session.peer));
        self.waiting.retain(|(peer, _)| !lost(*peer));
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.session.as_ref().is_some_and(|session| session.peer == peer)
            || self.waiting.iter().any(|(waiting, _)| *waiting == peer)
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
                if theirs != mine.checksum && theirs != 0 {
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
