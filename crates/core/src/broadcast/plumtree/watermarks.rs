//! What a node and its neighbours have told each other of their watermarks in one stream.

use super::neighbors::{PerLink, put};
use crate::protocol::{Checked, require};

/// One stream's announcements, in both directions.
///
/// Invariant: no neighbour has been told of more than this node has.
#[derive(Default)]
pub(super) struct Watermarks {
    links: PerLink<Exchanged>,
    /// The highest watermark among neighbours whose links broke. They may still be alive.
    held_by_lost: u64,
}

struct Exchanged {
    /// The neighbour's watermark, and how many links its newest batch crossed.
    theirs: u64,
    hops: u32,
    /// This node's watermark, as the neighbour last heard it.
    told: u64,
    /// Whether the neighbour must be told again, even if nothing has changed.
    must_tell: bool,
}

impl Watermarks {
    /// Assumes that both ends of a link are at `offset`, until they say otherwise.
    pub fn start_link(&mut self, link: usize, offset: u64) {
        let exchanged = Exchanged { theirs: offset, hops: 0, told: offset, must_tell: false };
        put(&mut self.links, link, exchanged);
    }

    pub fn remove_link(&mut self, link: usize, is_lost: bool) {
        let theirs = self.links.swap_remove(link).theirs;
        if is_lost {
            self.held_by_lost = self.held_by_lost.max(theirs);
        }
    }

    /// A neighbour's watermark.
    pub fn of(&self, link: usize) -> u64 {
        self.links[link].theirs
    }

    pub fn hops_of(&self, link: usize) -> u32 {
        self.links[link].hops
    }

    /// The highest watermark among the neighbours.
    pub fn highest(&self) -> Option<u64> {
        self.links.iter().map(|link| link.theirs).max()
    }

    pub fn held_by_lost(&self) -> u64 {
        self.held_by_lost
    }

    /// The neighbour has exactly this much, even if it was thought to have more.
    pub fn set(&mut self, link: usize, offset: u64) {
        self.links[link].theirs = offset;
    }

    /// The neighbour has at least this much.
    pub fn raise(&mut self, link: usize, offset: u64) {
        self.set(link, self.of(link).max(offset));
    }

    pub fn set_hops(&mut self, link: usize, hops: u32) {
        self.links[link].hops = hops;
    }

    /// Makes the next tick tell a neighbour this node's watermark, changed or not.
    pub fn tell_again(&mut self, link: usize) {
        self.links[link].must_tell = true;
    }

    pub fn must_tell(&self, link: usize) -> bool {
        self.links[link].must_tell
    }

    pub fn on_told(&mut self, link: usize, offset: u64) {
        (self.links[link].told, self.links[link].must_tell) = (offset, false);
    }

    /// Whether a neighbour must be told again, or was last told of `bytes` or more before `offset`.
    pub fn is_untold(&self, link: usize, bytes: u64, offset: u64) -> bool {
        self.links[link].must_tell || offset.abs_diff(self.links[link].told) >= bytes
    }

    /// Whether all neighbours are at `offset`, and know that this node is.
    pub fn is_settled_at(&self, offset: u64) -> bool {
        (0..self.links.len()).all(|it| self.of(it) == offset && !self.is_untold(it, 1, offset))
    }

    pub fn check(&self, offset: u64) -> Checked {
        let is_true = self.links.iter().all(|link| link.told <= offset);
        require(is_true, "a neighbour was told of more than the node has")
    }
}
