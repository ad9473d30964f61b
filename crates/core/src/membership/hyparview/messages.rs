//! What HyParView says, beside the bare `Join`.

use crate::PeerId;

/// Carries news of a joiner along a random walk.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ForwardJoin {
    /// Who joined.
    #[prost(fixed64, tag = "1")]
    pub joiner: PeerId,
    /// Steps left.
    #[prost(uint32, tag = "2")]
    pub ttl: u32,
}

/// Asks to become a neighbour.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Neighbor {
    /// Whether a full view must make room.
    #[prost(bool, tag = "1")]
    pub high_priority: bool,
}

/// Answers a `Join` or a [`Neighbor`].
#[derive(Clone, PartialEq, prost::Message)]
pub struct NeighborReply {
    /// Whether the asker is now in the active view.
    #[prost(bool, tag = "1")]
    pub accepted: bool,
}

/// Says that the receiver is not in the sender's active view.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Disconnect {
    /// Whether the sender goes for good, and so is no use as a passive peer.
    #[prost(bool, tag = "1")]
    pub leaving: bool,
}

/// Offers some peers to the node at the end of a random walk.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Shuffle {
    /// Who offers them, itself included, and gets the reply.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// Steps left.
    #[prost(uint32, tag = "2")]
    pub ttl: u32,
    /// From both its views.
    #[prost(fixed64, repeated, tag = "3")]
    pub peers: Vec<PeerId>,
}

/// As many passive peers as a [`Shuffle`] offered.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ShuffleReply {
    /// The peers.
    #[prost(fixed64, repeated, tag = "1")]
    pub peers: Vec<PeerId>,
}
