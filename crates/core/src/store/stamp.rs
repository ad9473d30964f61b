//! The order of a key's versions.
//!
//! Every release compares stamps as plain numbers. A change of TTL must win over the version that
//! it changes, but lose to any later write. So it takes a stamp just above that version's, which
//! needs nothing new on the wire or on disk. The stamp of a write leaves room for this:
//!
//! | Part | In a write | In a change of expiry |
//! |---|---|---|
//! | `time` | Even | That of the write, plus one |
//! | `node`, bits 8 to 63 | The writer | The milliseconds since the write, then the node that made the change |
//! | `node`, bits 1 to 7 | All set, unless the TTL is [in doubt](Stamp::with_unsure_ttl) | The same |
//! | `node`, bit 0 | Set once the key is [found to need a tombstone](Stamp::needing_tombstone) | The same |

use std::time::Duration;

use crate::wire::store::Version;
use crate::{PeerId, mix};

const TRUST: u64 = 0xfe;
const NEEDS_TOMBSTONE: u64 = 1;
const LOW_BITS: u32 = 8;
const CHANGER_BITS: u32 = 18;
const MOST_ELAPSED_MS: u64 = u64::MAX >> (LOW_BITS + CHANGER_BITS);

/// Orders the versions of a key: by the hybrid clock, then by process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// Microseconds since 1970, by the hybrid clock.
    pub time: u64,
    /// Breaks ties.
    pub node: u64,
}

impl Stamp {
    pub(super) fn of_version(version: &Version) -> Self {
        Self { time: version.time, node: version.node }
    }

    /// The stamp of a write. `time` must be even.
    pub(super) fn of_write(time: u64, writer: PeerId) -> Self {
        Self { time, node: writer & !NEEDS_TOMBSTONE | TRUST }
    }

    /// The stamp for this version with a new expiry. `now` is the hybrid clock's time.
    pub(super) fn revised(self, now: u64, changer: PeerId) -> Self {
        let elapsed_ms = (now.saturating_sub(self.time & !1) / 1000).min(MOST_ELAPSED_MS);
        let changer_bits = changer & ((1 << CHANGER_BITS) - 1);
        let node = (elapsed_ms << CHANGER_BITS | changer_bits) << LOW_BITS;
        let by_clock = Self::of_write(self.time | 1, node);
        if by_clock > self && !by_clock.is_same_version(self) {
            return by_clock;
        }
        // The last change was in this millisecond, or by a clock that is ahead, so step past it.
        // The step is random, so that two nodes do not give different TTLs the same stamp.
        let step = (1 + mix(changer ^ now) % 0x1_0000) << LOW_BITS;
        match self.node.checked_add(step) {
            Some(node) => Self::of_write(self.time, node),
            None => Self { time: self.time.saturating_add(2), ..by_clock },
        }
    }

    /// Lowers the stamp of a copy whose TTL, `left`, was worked out from a wall clock that may be
    /// wrong. It then loses to a running node's copy, and to a lowered one with a much longer TTL.
    pub(super) fn with_unsure_ttl(self, left: Duration) -> Self {
        let trust = left.as_millis().checked_ilog2().map_or(0, |log| u64::from(log) + 1);
        let lowered = self.node & !TRUST | trust << 1;
        // An expired copy must lose even to a stamp of the first release, which has any low bits.
        let ceiling = if trust == 0 { self.node.saturating_sub(2) } else { self.node };
        Self { node: lowered.min(ceiling), ..self }
    }

    /// Raises the stamp, so that a copy that needs a tombstone wins over the fleeting copies.
    pub(super) fn needing_tombstone(self) -> Self {
        Self { node: self.node | NEEDS_TOMBSTONE, ..self }
    }

    /// Whether this is a change to the expiry of the write that `earlier` comes from.
    pub(super) fn revises(self, earlier: Self) -> bool {
        self.time == earlier.time | 1
    }

    /// Whether both come from one write or one change of expiry.
    pub fn is_same_version(self, other: Self) -> bool {
        (self.time, self.node >> LOW_BITS) == (other.time, other.node >> LOW_BITS)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn changes_of_expiry_rise_and_stay_below_the_next_write(
            time in 0..1u64 << 60,
            changes in proptest::collection::vec((0..5_000_000u64, any::<u64>()), 1..20),
        ) {
            let (time, next_write) = (2 * time, Stamp::of_write(2 * time + 2, 0));
            let mut stamp = Stamp::of_write(time, u64::MAX);
            for (elapsed, changer) in changes {
                let revised = stamp.revised(time + elapsed, changer);
                prop_assert!(stamp.needing_tombstone() < revised && revised < next_write);
                stamp = revised;
            }
        }

        #[test]
        fn an_expired_copy_loses_to_any_with_time_left(node in 2..u64::MAX, ms in 4..u64::MAX) {
            let stamp = Stamp { time: 1, node };
            let alive = stamp.with_unsure_ttl(Duration::from_millis(ms));
            prop_assert!(stamp.with_unsure_ttl(Duration::ZERO) < alive && alive <= stamp);
        }
    }

    #[test]
    fn of_two_changes_to_one_version_the_later_wins() {
        let write = Stamp::of_write(1000, 7);
        assert!(write.revised(5000, u64::MAX) < write.revised(6000, 0));
    }
}
