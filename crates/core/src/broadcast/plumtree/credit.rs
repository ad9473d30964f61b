//! The limits on how far one stream's origin may publish: the neighbours' and this node's own.

use std::time::Duration;

use super::limit::Limit;
use super::neighbors::{Neighbor, PerLink, put};
use super::watermarks::Watermarks;
use crate::delivery::pace::STUCK_AFTER;
use crate::protocol::{Checked, require};
use crate::{PeerId, Time};

/// What a new sender may send before any acknowledgement, beside its first batch.
pub(super) const FIRST_CREDIT_BYTES: u64 = 32 << 10;
/// A sender that is silent for this long gives its share of the credit back.
const ACTIVE: Duration = Duration::from_secs(5);
/// How long a node takes to find a new neighbour, once it knows that it has lost one.
const REATTACH: Duration = Duration::from_millis(250);

/// One stream's limits, in both directions.
///
/// Invariant: this node never offers more than its share of the retention beyond its watermark,
/// so it can hold all that it has let the origin send.
pub(super) struct Credit {
    links: PerLink<Exchanged>,
    /// When the watermark last moved.
    moved: Time,
    /// The lowest limit among the children whose links were lately lost.
    orphaned: Option<Box<Orphaned>>,
}

struct Exchanged {
    theirs: Limit,
    /// This node's limit, as the neighbour last heard it.
    told: Limit,
}

struct Orphaned {
    limit: Limit,
    child: PeerId,
    until: Time,
}

impl Credit {
    pub fn new() -> Self {
        Self { links: PerLink::new(), moved: Time::LONG_AGO, orphaned: None }
    }

    /// Assumes that both ends of a link allow [`FIRST_CREDIT_BYTES`] beyond `offset`.
    pub fn start_link(&mut self, link: usize, peer: PeerId, offset: u64) {
        let first = Limit::at(offset.saturating_add(FIRST_CREDIT_BYTES), peer);
        put(&mut self.links, link, Exchanged { theirs: first.clone(), told: first });
    }

    pub fn remove_link(&mut self, link: usize) {
        self.links.swap_remove(link);
    }

    /// The limit that a neighbour has set.
    pub fn of(&self, link: usize) -> &Limit {
        &self.links[link].theirs
    }

    pub fn set(&mut self, link: usize, limit: Limit) {
        self.links[link].theirs = limit;
    }

    pub fn told(&self, link: usize) -> &Limit {
        &self.links[link].told
    }

    pub fn on_told(&mut self, link: usize, limit: Limit) {
        self.links[link].told = limit;
    }

    pub fn moved(&self) -> Time {
        self.moved
    }

    /// Whether the stream has moved lately, and so has a share of the retention.
    pub fn is_active(&self, now: Time) -> bool {
        now - self.moved < ACTIVE
    }

    /// The watermark is about to move on from `offset`. Returns whether the stream was idle. If so,
    /// others may have been given its share, so it starts again from the first credit. A neighbour
    /// that is ahead has already done the same, so its limit stands.
    pub fn on_move(&mut self, offset: u64, watermarks: &Watermarks, now: Time) -> bool {
        let was_idle = !self.is_active(now);
        self.moved = now;
        if was_idle {
            let first = offset.saturating_add(FIRST_CREDIT_BYTES);
            for (link, Exchanged { theirs, told }) in self.links.iter_mut().enumerate() {
                *told = told.moved(|it| it.min(first));
                if watermarks.of(link) <= offset {
                    *theirs = theirs.moved(|it| it.min(first));
                }
            }
        }
        was_idle
    }

    /// The limit that is kept for the nodes below lost children.
    pub fn orphaned(&self) -> Option<&Limit> {
        self.orphaned.as_ref().map(|orphaned| &orphaned.limit)
    }

    /// Keeps a lost child's limit while the nodes below it find another parent. Until then the
    /// origin may pass that limit by only `share_bytes`, so that the logs can still serve them.
    pub fn keep_limit_of(&mut self, link: usize, child: &Neighbor, share_bytes: u64, now: Time) {
        let lost = Orphaned {
            limit: self.of(link).extended(share_bytes),
            child: child.peer(),
            until: now + if child.is_lost() { STUCK_AFTER } else { REATTACH },
        };
        let order = |it: &Orphaned| (it.limit.low(), it.child, it.until);
        if self.orphaned.as_ref().is_none_or(|earlier| order(&lost) < order(earlier)) {
            self.orphaned = Some(Box::new(lost));
        }
    }

    /// A lost child is back or known to be gone, so only its own children are left to wait for.
    pub fn shorten_limit_of(&mut self, child: PeerId, now: Time) {
        if let Some(orphaned) = self.orphaned.as_mut().filter(|it| it.child == child) {
            orphaned.until = orphaned.until.min(now + REATTACH);
        }
    }

    /// Drops a lost child's limit once its time is up. Returns whether one is still kept.
    pub fn expire_orphaned(&mut self, now: Time) -> bool {
        self.orphaned.take_if(|orphaned| orphaned.until <= now);
        self.orphaned.is_some()
    }

    pub fn check(&self, offset: u64, retention_bytes: u64) -> Checked {
        let most = offset.saturating_add(share_bytes(retention_bytes, 1).max(FIRST_CREDIT_BYTES));
        let fits = self.links.iter().all(|it| it.told.high().offset <= most);
        require(fits, "more credit was offered than fits")
    }
}

/// How much of one stream may be in flight. All streams together get three eighths of the
/// retention, which leaves half for slow subscribers and an eighth for batches that overshoot.
pub(super) fn share_bytes(retention_bytes: u64, senders: u64) -> u64 {
    (retention_bytes / 8 * 3 / senders.max(1)).max(1)
}
