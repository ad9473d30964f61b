//! A clean exit, in which a node makes sure that nothing that it holds is lost.
//!
//! Each protocol notes what it holds when the exit begins, and finds peers that have all of it.
//! These *heirs* are then asked whether they stay. An heir that leaves later hands over in turn,
//! so some running node always has everything.
//!
//! When neighbours leave together, each must not count on the other. So a node that is leaving
//! accepts a handover only from a node with a lower id, and then repeats its own.

use std::fmt;
use std::time::Duration;

use crate::PeerId;

/// How long a clean exit waits for heirs.
pub const HANDOVER_TIME: Duration = Duration::from_secs(5);
/// What a leaving node holds and could not hand over to a peer that stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leftovers {
    /// Messages, its own or relayed.
    pub messages: u64,
    /// The node's own unsent writes, if it has no neighbour and the rest of the store is on disk.
    pub writes: u64,
    /// Keys with a value.
    pub keys: u64,
    /// Tombstones.
    pub deletions: u64,
}

/// The heirs found so far, and what has no heir yet. Each protocol adds its part.
pub struct Inventory<'a> {
    may_inherit: &'a dyn Fn(PeerId) -> bool,
    heirs: Vec<PeerId>,
    /// `None` while everything has an heir.
    unclaimed: Option<Leftovers>,
}

impl Leftovers {
    /// How many things there are, of all kinds.
    pub fn total(&self) -> u64 {
        [self.writes, self.keys, self.deletions]
            .into_iter()
            .fold(self.messages, u64::saturating_add)
    }
}

impl fmt::Display for Leftovers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { messages, writes, keys, deletions } = *self;
        let kinds =
            [(messages, "message"), (writes, "write"), (keys, "key"), (deletions, "deletion")];
        let named = kinds.into_iter().filter(|(count, _)| *count > 0);
        let named = named.map(|(n, kind)| format!("{n} {kind}{}", if n == 1 { "" } else { "s" }));
        f.write_str(&Vec::from_iter(named).join(", "))
    }
}

impl<'a> Inventory<'a> {
    pub(crate) fn new(may_inherit: &'a dyn Fn(PeerId) -> bool) -> Self {
        Self { may_inherit, heirs: Vec::new(), unclaimed: None }
    }

    /// Whether this peer is not known to be leaving or silent.
    pub fn may_inherit(&self, peer: PeerId) -> bool {
        (self.may_inherit)(peer)
    }

    /// Picks an heir among the holders of one item. Returns false if none of them may inherit.
    pub fn choose(&mut self, holders: impl Iterator<Item = PeerId>) -> bool {
        let candidates = holders.filter(|&peer| self.may_inherit(peer));
        let heir = candidates.min_by_key(|peer| !self.heirs.contains(peer));
        self.heirs.extend(heir.filter(|heir| !self.heirs.contains(heir)));
        heir.is_some()
    }

    /// Notes that something has no heir, so the exit waits. The caller adds it to the result.
    pub fn unclaimed(&mut self) -> &mut Leftovers {
        self.unclaimed.get_or_insert_default()
    }

    /// The heirs, or what has none.
    pub(crate) fn finish(self) -> Result<Vec<PeerId>, Leftovers> {
        self.unclaimed.map_or(Ok(self.heirs), Err)
    }
}
