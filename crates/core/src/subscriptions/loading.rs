//! The loading of one part, a page at a time, while that part's changes keep coming.
//!
//! A change gives a key's new count, and not a difference. So a page may be of any version from
//! the start of the loading on: a key that has changed since then keeps its changed count, and any
//! other takes the page's. If the page is ahead, the changes that it shows will still come.

use std::collections::BTreeSet;
use std::time::Duration;

use super::key::Id;
use crate::wire::Message;
use crate::wire::subscriptions::{Page, PageWanted};
use crate::{Context, PeerId, Time};

/// How long a neighbour has for its answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// The pause after every neighbour has refused. One that gets the part meanwhile says so.
const PAUSE: Duration = Duration::from_secs(1);
const MAX_CHANGED: usize = 16_384;

/// Invariant: `changed` holds every key of the part that has changed since `wanted.version`.
pub struct Loading {
    wanted: PageWanted,
    changed: BTreeSet<Id>,
    began: Time,
    /// The neighbour to ask, if one is known to have the part.
    source: Option<PeerId>,
    is_asking: bool,
    refusals: usize,
    /// When to ask, or to give up on the answer.
    due: Time,
}

impl Loading {
    /// Loads the part of `owner`, whose changes come from `version` on.
    pub fn new(owner: PeerId, version: u64, now: Time) -> Self {
        Self {
            wanted: PageWanted { owner, version, first: 0, whole: false },
            changed: BTreeSet::new(),
            began: now,
            source: None,
            is_asking: false,
            refusals: 0,
            due: now,
        }
    }

    /// The same, but only from a copy that lacks nothing.
    pub fn only_whole(mut self) -> Self {
        self.wanted.whole = true;
        self
    }

    pub fn wants_whole(&self) -> bool {
        self.wanted.whole
    }

    pub fn began(&self) -> Time {
        self.began
    }

    pub fn due(&self) -> Time {
        self.due
    }

    /// Whether an answer may be on its way.
    pub fn is_asking(&self, now: Time) -> bool {
        self.is_asking && now < self.due
    }

    pub fn has_changed(&self, id: Id) -> bool {
        self.changed.contains(&id)
    }

    pub fn on_change(&mut self, id: Id) {
        // The pages so far will not come again.
        if id >= self.wanted.first {
            self.changed.insert(id);
        }
    }

    /// The part has reached this version. If many keys have changed, asks for newer pages instead.
    pub fn on_version(&mut self, version: u64) {
        if self.changed.len() > MAX_CHANGED {
            self.changed.clear();
            self.wanted.version = version;
        }
    }

    /// A neighbour has listed the part.
    pub fn on_offer(&mut self, from: PeerId, now: Time) {
        if !self.is_asking {
            (self.source, self.due) = (Some(from), now);
        }
    }

    /// Asks for the next page: from the last source, or else from each neighbour in turn.
    pub fn ask(&mut self, cx: &mut Context) {
        if self.is_asking {
            (self.source, self.refusals) = (None, self.refusals + 1);
        }
        let neighbors = cx.neighbors();
        let in_turn = neighbors.get(self.refusals % neighbors.len().max(1)).copied();
        self.source = self.source.filter(|it| neighbors.contains(it)).or(in_turn);
        self.is_asking = self.source.is_some();
        self.due = cx.now + if self.is_asking { PATIENCE } else { PAUSE };
        self.source.inspect(|&source| cx.send(source, Message::PageWanted(self.wanted)));
    }

    /// A peer's link was lost, and with it any answer.
    pub fn on_lost(&mut self, peer: PeerId, cx: &Context) {
        if self.source == Some(peer) {
            self.pass_over(cx);
        }
    }

    /// Whether this is the page that was asked for. If so, the next is asked for at once.
    pub fn accepts(&mut self, from: PeerId, page: &Page, cx: &Context) -> bool {
        if !self.is_asking || self.source != Some(from) || page.wanted.first != self.wanted.first {
            return false;
        }
        let is_stuck = page.next.is_some_and(|next| next <= self.wanted.first);
        if page.refused || is_stuck || page.wanted.version < self.wanted.version {
            self.pass_over(cx);
            return false;
        }
        (self.is_asking, self.due) = (false, cx.now);
        self.wanted.first = page.next.unwrap_or(self.wanted.first);
        true
    }

    fn pass_over(&mut self, cx: &Context) {
        (self.source, self.is_asking, self.refusals) = (None, false, self.refusals + 1);
        let has_tried_all = self.refusals.is_multiple_of(cx.neighbors().len() + 1);
        self.due = if has_tried_all { cx.now + PAUSE } else { cx.now };
    }
}
