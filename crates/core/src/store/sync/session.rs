//! One pull from one peer. It fetches the peer's recent updates, and if the stores still differ,
//! descends the checksum tree to fetch the entries that differ.

use std::collections::VecDeque;

use super::server::{MAX_BRANCHES, MAX_HAVE, MAX_SPANS};
use crate::PeerId;
use crate::store::stamp::Stamp;
use crate::store::table::tree::{FANOUT, MAX_DEPTH, ROOT, child, digit, last_hash};
use crate::store::table::{RECENT, Table};
use crate::wire::store::{Branch, Offer, Piece, Pull, Span};

/// With this few entries in a branch, listing them is cheaper than another level of checksums.
const LIST_UP_TO: usize = 32;

/// What a pull is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// Values and active tombstones.
    Active,
    /// The same, from a peer that has made this many writes, of which some were skipped.
    Hole(u64),
    /// What the peer offered. The peer is told once this node has all of it.
    Offered(Offer),
    /// The dormant tombstones in these shards, a bit for each.
    Shards(u16),
}

impl Scope {
    pub fn is_dormant(self) -> bool {
        !matches!(
            self,
            Self::Active | Self::Hole(_) | Self::Offered(Offer { shard: Offer::ACTIVE, .. })
        )
    }

    /// Whether the pull goes before the others, because its peer is leaving.
    pub fn is_urgent(self) -> bool {
        matches!(self, Self::Offered(offer) if offer.serial >= Offer::LEAVING)
    }

    fn covers(self, branch: Branch) -> bool {
        !matches!(self, Self::Shards(shards) if shards & 1 << digit(branch.first, 0) == 0)
    }
}

/// Invariant: all that is known to differ and is yet to be fetched lies in its branches and spans.
pub struct Session {
    peer: PeerId,
    scope: Scope,
    stage: Stage,
    /// Whether the peer was ready all along.
    was_ready: bool,
    /// Whether every record so far was merged, and none was referred to a holder.
    is_whole: bool,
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

pub enum Progress {
    /// The answer did not fit the question.
    Failed,
    Unfinished,
    /// `caught_up` if this node has all that a ready peer had. `is_whole` if it took in every record.
    Finished {
        caught_up: bool,
        is_whole: bool,
    },
}

impl Session {
    pub fn new(peer: PeerId, scope: Scope, table: &Table) -> Self {
        let mut session = Self {
            peer,
            scope,
            stage: if scope.is_dormant() { Stage::Difference } else { Stage::ListRecent },
            was_ready: true,
            is_whole: true,
            branches: Vec::new(),
            asked_branches: Vec::new(),
            spans: VecDeque::new(),
        };
        match scope {
            Scope::Offered(offer) if scope.is_dormant() => {
                let shard = offer.shard as usize;
                session.explore(child(ROOT, shard), table.shards()[shard].count);
            }
            Scope::Shards(_) => session.branches.push(ROOT),
            _ => {}
        }
        session
    }

    pub fn target(&self) -> (PeerId, Scope) {
        (self.peer, self.scope)
    }

    /// The next question. It includes what an earlier one asked, if that had no answer.
    pub fn question(&mut self, serial: u64, table: &Table) -> Pull {
        self.branches.append(&mut self.asked_branches);
        let dormant = self.scope.is_dormant();
        // Listing the dormant tombstones that are here would cost as much as getting them again.
        let listed = if dormant { 0 } else { MAX_HAVE };
        let spans = self.spans.iter().take(MAX_SPANS).map(|&(first, last)| {
            let have = table.active().range(first, last).take(listed);
            Span { first, last, have: have.map(|entry| entry.version()).collect() }
        });
        // Exploring branches yields more spans, so stop while plenty of spans are waiting.
        let wanted = if self.spans.len() < 2 * MAX_SPANS { MAX_BRANCHES } else { 0 };
        self.asked_branches = self.branches.split_off(self.branches.len().saturating_sub(wanted));
        let (recent, branches) = (self.stage == Stage::ListRecent, self.asked_branches.clone());
        Pull { serial, dormant, recent, branches, spans: spans.collect() }
    }

    /// Works out what is left to ask, from an answer whose records have been taken in.
    pub fn advance(
        &mut self,
        piece: &Piece,
        peer_ready: bool,
        is_whole: bool,
        table: &Table,
    ) -> Progress {
        let tree = if self.scope.is_dormant() { table.dormant() } else { table.active() };
        self.was_ready &= peer_ready;
        self.is_whole &= is_whole;
        let (asked, done) = (self.spans.len().min(MAX_SPANS), piece.spans_done as usize);
        if done > asked || piece.sums.len() != self.asked_branches.len() * FANOUT {
            return Progress::Failed;
        }
        self.spans.drain(..done);
        if done < asked {
            let (first, last) = &mut self.spans[0];
            if piece.resume_at > *last || (done == 0 && piece.resume_at <= *first) {
                return Progress::Failed;
            }
            *first = piece.resume_at.max(*first);
        }
        let branches = std::mem::take(&mut self.asked_branches);
        for (branch, sums) in branches.into_iter().zip(piece.sums.chunks(FANOUT)) {
            for (digit, mine) in tree.children(branch).into_iter().enumerate() {
                let (child, theirs) = (child(branch, digit), sums[digit]);
                if theirs != mine.checksum && theirs != 0 && self.scope.covers(child) {
                    self.explore(child, mine.count);
                }
            }
        }
        if self.stage == Stage::ListRecent {
            self.stage = Stage::FetchRecent;
            let lacking = piece.recent.iter().take(RECENT).filter(|version| {
                let stamp = Stamp::of_version(version);
                tree.range(version.hash, version.hash).all(|held| held.stamp < stamp)
            });
            self.spans.extend(lacking.map(|version| (version.hash, version.hash)));
        }
        // Equal recent updates do not make equal stores, so the checksums are always compared.
        if self.stage == Stage::FetchRecent && self.spans.is_empty() {
            self.stage = Stage::Difference;
            if piece.checksum != tree.summary().checksum {
                self.explore(ROOT, tree.summary().count);
            }
        }
        if !self.branches.is_empty() || !self.spans.is_empty() {
            return Progress::Unfinished;
        }
        let caught_up = self.was_ready && !self.scope.is_dormant();
        Progress::Finished { caught_up, is_whole: self.is_whole }
    }

    /// Queues a branch that differs, to be fetched whole if this node's `count` of entries in it is
    /// small, or else to have its children compared.
    fn explore(&mut self, branch: Branch, count: usize) {
        if count <= LIST_UP_TO || branch.depth > MAX_DEPTH {
            self.spans.push_back((branch.first, last_hash(branch)));
        } else {
            self.branches.push(branch);
        }
    }
}
