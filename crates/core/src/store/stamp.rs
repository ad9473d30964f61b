//! The order of a key's versions.
//!
//! Every release compares stamps as plain numbers. So a change that must win over one version and
//! lose to any later write takes a stamp just above that version's, and needs nothing new on the
//! wire or on disk. Writes leave room for that:
//!
//! | Part | In a write | In a change of expiry |
//! |---|---|---|
//! | `time` | Even | That of the write, plus one |
//! | `node`, bits 8 to 63 | The writer | The milliseconds since the write, then the changer |
//! | `node`, bits 1 to 7 | All set. Lowered in a copy that was [timed by a wall clock](Stamp::doubted) | The same |
//! | `node`, bit 0 | Set once the key is [found to need a tombstone](Stamp::firm) | The same |

use std::time::Duration;

use crate::wire::store::Version;
use crate::{PeerId, mix};

const TRUST: u64 = 0xfe;
const FIRM: u64 = 1;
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

    /// The stamp of a write at this time, which is even.
    pub(super) fn of_write(time: u64, writer: PeerId) -> Self {
        Self { time, node: writer & !FIRM | TRUST }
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
        // Within one millisecond of the last change, or behind the clock that made it. The step is
        // random, so that two nodes do not give different expiries the same stamp.
        let step = (1 + mix(changer ^ now) % 0x1_0000) << LOW_BITS;
        match self.node.checked_add(step) {
            Some(node) => Self::of_write(self.time, node),
            None => Self { time: self.time.saturating_add(2), ..by_clock },
        }
    }

    /// The stamp for a copy whose time left was worked out from a wall clock, which may be wrong.
    /// Every copy that a running node has timed wins over it, as does one with much more time left.
    pub(super) fn doubted(self, left: Duration) -> Self {
        let trust = left.as_millis().checked_ilog2().map_or(0, |log| u64::from(log) + 1);
        let lowered = self.node & !TRUST | trust << 1;
        // An expired copy must lose even if the first release wrote it, with any low bits.
        let ceiling = if trust == 0 { self.node.saturating_sub(2) } else { self.node };
        Self { node: lowered.min(ceiling), ..self }
    }

    /// The stamp for this version once it is known to need a tombstone.
    pub(super) fn firm(self) -> Self {
        Self { node: self.node | FIRM, ..self }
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
                prop_assert!(stamp.firm() < revised && revised < next_write);
                stamp = revised;
            }
        }

        #[test]
        fn an_expired_copy_loses_to_any_with_time_left(node in 2..u64::MAX, ms in 4..u64::MAX) {
            let stamp = Stamp { time: 1, node };
            let alive = stamp.doubted(Duration::from_millis(ms));
            prop_assert!(stamp.doubted(Duration::ZERO) < alive && alive <= stamp);
        }
    }

    #[test]
    fn of_two_changes_to_one_version_the_later_wins() {
        let write = Stamp::of_write(1000, 7);
        assert!(write.revised(5000, u64::MAX) < write.revised(6000, 0));
    }
}
