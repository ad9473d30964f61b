//! Keeps a deleted key from coming back while its tombstone is dormant on other nodes.
//!
//! A node that has caught up, and then pulls an old value that it has never heard of, refers it to
//! a holder. The holder wakes the tombstone if it has one, and answers with what it then has.

use std::time::Duration;

use rand::seq::IndexedRandom;

use super::holders::{Holders, shard_of};
use crate::store::entry::Entry;
use crate::{Context, PeerId, Time};

/// After a holder could not be reached, old values are taken unasked for this long.
const TRUST: Duration = Duration::from_secs(10);

/// Invariant: a holder that is out of reach does not keep the nodes from agreeing.
#[derive(Default)]
pub struct Referrals {
    last_asked: Option<PeerId>,
    trusting_until: Option<Time>,
}

impl Referrals {
    /// The holder to ask about an old value `from` a peer, unless it can be taken as it is.
    pub fn choose_holder(
        &mut self,
        entry: &Entry,
        from: PeerId,
        holders: &mut Holders,
        cx: &mut Context,
    ) -> Option<PeerId> {
        if Some(cx.now) < self.trusting_until {
            return None;
        }
        let mut holders = holders.of(shard_of(entry), cx).to_vec();
        holders.retain(|&holder| holder != from);
        if holders.contains(&cx.me) {
            return None;
        }
        self.last_asked = holders.choose(cx.rng()).copied();
        self.last_asked
    }

    pub fn on_unreachable(&mut self, peer: PeerId, now: Time) {
        if self.last_asked.take_if(|holder| *holder == peer).is_some() {
            self.trusting_until = Some(now + TRUST);
        }
    }
}
