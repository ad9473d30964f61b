//! The messages of the epidemics: gossip, rumors and anti-entropy.

use crate::PeerId;

/// Lists the messages that the sender has, and so asks for the rest.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Digest {
    /// An entry for each origin.
    #[prost(message, repeated, tag = "1")]
    pub streams: Vec<Have>,
    /// Whether the receiver should answer with its own.
    #[prost(bool, tag = "2")]
    pub reply: bool,
    /// Unless 0, the receiver should keep this digest under this number, as deltas will follow.
    #[prost(uint64, tag = "3")]
    pub version: u64,
    /// Unless 0, it lists only what has changed since that version.
    #[prost(uint64, tag = "4")]
    pub since: u64,
}

/// What a node has of one origin's messages.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Have {
    /// The origin.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// It needs no message before this one.
    #[prost(uint64, tag = "2")]
    pub watermark: u64,
    /// Later runs of messages, in pairs: the number of the first, and the number after the last.
    #[prost(uint64, repeated, tag = "3")]
    pub runs: Vec<u64>,
}

/// Batches, by their ids.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Ids {
    /// Each one's origin.
    #[prost(fixed64, repeated, tag = "1")]
    pub origins: Vec<PeerId>,
    /// The number of each one's first message.
    #[prost(uint64, repeated, tag = "2")]
    pub seqs: Vec<u64>,
}

/// Tells the node that sent a rumor whether it was news.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Feedback {
    /// The batch's origin.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// The number of its first message.
    #[prost(uint64, tag = "2")]
    pub seq: u64,
    /// Whether the sender lacked it when the cycle began.
    #[prost(bool, tag = "3")]
    pub needed: bool,
}
