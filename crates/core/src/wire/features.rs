//! What a release can do that the first one could not.
//!
//! A feature that concerns one link is used when [both ends](crate::Context::link_lacks) have it.
//! One that needs everyone is on while [all live members](crate::Context::cluster_has) have it.

/// A set of features. A bit is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u32);

impl Features {
    /// Those of the first release.
    pub const NONE: Self = Self(0);
    /// The node takes over what a leaving peer holds, and says whether it stays itself.
    pub const HANDOVER: Self = Self(1);
    /// Its confirmations name the nodes that they count.
    pub const NAMED_CONFIRMATIONS: Self = Self(1 << 1);
    /// It leaves expired keys out of the store's checksums, unless they need a tombstone.
    pub const QUIET_EXPIRY: Self = Self(1 << 2);
    /// It passes on hails, and dials a peer back to check the peer's address.
    pub const REACH: Self = Self(1 << 3);
    /// It takes the pieces of several frames in turn, lets a sender give up on a frame, and grafts
    /// for a batch that is withheld.
    pub const INTERLEAVING: Self = Self(1 << 4);
    /// It runs the table of subscriptions, the lane of sharded topics, databases 1 to 15, and
    /// queries.
    pub const NAMESPACES: Self = Self(1 << 5);
    /// Its batches carry the cluster's time, and it gives peers the messages that it retains.
    pub const RESUMING: Self = Self(1 << 6);
    /// It routes topics to their subscribers, and shapes its view and its trees by zones.
    pub const ROUTES: Self = Self(1 << 7);
    /// Those of this release.
    pub const ALL: Self =
        Self(Self::HANDOVER.0 | Self::REACH.0 | Self::INTERLEAVING.0 | Self::CLUSTER_WIDE.0);
    /// Those that stay off, or work only in part, while any live member lacks them.
    pub const CLUSTER_WIDE: Self = Self(
        Self::NAMED_CONFIRMATIONS.0
            | Self::QUIET_EXPIRY.0
            | Self::NAMESPACES.0
            | Self::RESUMING.0
            | Self::ROUTES.0,
    );

    /// Reads the wire's bits. A roster record has room for 24.
    pub fn from_bits(bits: u64) -> Self {
        Self(bits as u32 & 0xff_ffff)
    }

    /// The wire's bits.
    pub fn bits(self) -> u64 {
        self.0.into()
    }

    /// Whether it has all of these.
    pub fn has(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }
}
