//! The messages of the membership protocols: HyParView, Cyclon, SCAMP and the symmetric view.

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
    /// The node that offers the peers and gets the reply. It offers itself too.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// Steps left.
    #[prost(uint32, tag = "2")]
    pub ttl: u32,
    /// Peers from its active and passive views.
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

/// Walks the overlay to find out whether a few nodes are cut off from the rest.
#[derive(Clone, PartialEq, prost::Message)]
pub struct IslandToken {
    /// The token's path, from its origin to the node before the one that now has it.
    #[prost(fixed64, repeated, tag = "1")]
    pub path: Vec<PeerId>,
    /// The nodes that it was sent to.
    #[prost(fixed64, repeated, tag = "2")]
    pub visited: Vec<PeerId>,
    /// The visited nodes and their neighbours.
    #[prost(fixed64, repeated, tag = "3")]
    pub seen: Vec<PeerId>,
}

/// Entries of a view.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Entries {
    /// The peers.
    #[prost(fixed64, repeated, tag = "1")]
    pub peers: Vec<PeerId>,
    /// The age of each, in cycles.
    #[prost(uint32, repeated, tag = "2")]
    pub ages: Vec<u32>,
}

/// Looks for a random node, which will trade one of its entries for the joiner.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Introduce {
    /// The new node.
    #[prost(fixed64, tag = "1")]
    pub joiner: PeerId,
    /// The steps that are left.
    #[prost(uint32, tag = "2")]
    pub ttl: u32,
}

/// Asks a contact to spread a subscription.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Subscribe {
    /// The node that wants to be in views.
    #[prost(fixed64, tag = "1")]
    pub subscriber: PeerId,
    /// Whether it replaces a subscription that has ended, and so needs no extra copies.
    #[prost(bool, tag = "2")]
    pub renewal: bool,
    /// The steps that are left before the node that has it becomes the contact.
    #[prost(uint32, tag = "3")]
    pub steps: u32,
    /// The sender's degree, if the receiver may refuse this step. Otherwise 0.
    #[prost(uint32, tag = "4")]
    pub degree: u32,
}

/// One copy of a subscription, which wanders until a node keeps it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Forward {
    /// The node that wants to be in views.
    #[prost(fixed64, tag = "1")]
    pub subscriber: PeerId,
    /// The steps that are left.
    #[prost(uint32, tag = "2")]
    pub ttl: u32,
}

/// Tells a node that has the sender in its view to take it out.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Unsubscribe {
    /// The peer to put in the sender's place.
    #[prost(fixed64, optional, tag = "1")]
    pub instead: Option<PeerId>,
}

/// Refuses a link, or ends one.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Unlink {
    /// The node that took the receiver's place. Linking to it keeps the overlay in one piece.
    #[prost(fixed64, optional, tag = "1")]
    pub instead: Option<PeerId>,
}

/// A keepalive. Both times are in ticks of half a second. The first release sends neither, and
/// beats every second.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Beat {
    /// When the sender will send the next.
    #[prost(uint32, tag = "1")]
    pub next_ticks: u32,
    /// The longest that it wants to wait between two of the receiver's.
    #[prost(uint32, tag = "2")]
    pub wanted_ticks: u32,
}
