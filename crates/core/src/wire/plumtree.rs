//! Plumtree's messages, apart from `Data` and `Prune`. A *stream* is one publisher's batches.

use bytes::Bytes;

use crate::PeerId;

/// Opens a link with the sender's version vector.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Open {
    /// For how long the sender has been delivering. It has no use for older messages.
    #[prost(uint64, tag = "1")]
    pub uptime_us: u64,
    /// The sender's watermark in each stream, apart from those that it has retired as idle.
    #[prost(message, repeated, tag = "2")]
    pub marks: Vec<Watermark>,
    /// A checksum of its watermarks in the retired streams.
    #[prost(fixed64, tag = "3")]
    pub retired: u64,
    /// The end of the latest stream that it has had to drop from the retired ones.
    #[prost(message, optional, tag = "4")]
    pub forgotten: Option<Floor>,
    /// Whether it still waits for the receiver's vector.
    #[prost(bool, tag = "5")]
    pub ask: bool,
    /// Whether it answers another `Open`, and so must not be answered.
    #[prost(bool, tag = "6")]
    pub reply: bool,
    /// Whether the sender only offers what it retains, and wants no batches.
    #[prost(bool, tag = "7")]
    pub only_offers: bool,
}

/// Announces the watermarks that have moved. It is also the acknowledgement.
#[derive(Clone, PartialEq, prost::Message)]
pub struct IHave {
    /// A delta of the version vector.
    #[prost(message, repeated, tag = "1")]
    pub marks: Vec<Watermark>,
    /// Whether the sender wants the receiver's marks for these streams.
    #[prost(bool, tag = "2")]
    pub ask: bool,
    /// Whether the sender has taken in 64 KiB more of frames that no watermark shows yet.
    #[prost(bool, tag = "3")]
    pub busy: bool,
}

/// How much of one stream a node has, and how much more it can take.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Watermark {
    /// The stream.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// The sender's watermark: it needs nothing before this offset.
    #[prost(uint64, tag = "2")]
    pub offset: u64,
    /// The origin may publish up to here. In a message to a parent, it covers the whole subtree.
    #[prost(uint64, tag = "3")]
    pub limit: u64,
    /// The node that sets the limit, if the limit is nearly reached and that is not the sender.
    #[prost(fixed64, optional, tag = "4")]
    pub slowest: Option<PeerId>,
    /// How many links the newest batch had crossed.
    #[prost(uint32, tag = "5")]
    pub hops: u32,
    /// A higher limit for most topics, if slow subscribers are what keeps `limit` low. The first
    /// release ignores it, and so holds the whole lane to `limit`.
    #[prost(message, optional, boxed, tag = "6")]
    pub exemption: Option<Box<Exemption>>,
    /// The newest batch's [toll](super::Data::toll), or 0 if the sender retains none.
    #[prost(uint32, tag = "7")]
    pub toll: u32,
}

/// Lets the topics that no slow subscriber reads pass a [`Watermark`]'s limit.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Exemption {
    /// The origin may publish those topics up to here.
    #[prost(uint64, tag = "1")]
    pub limit: u64,
    /// The node that sets this limit, as in [`Watermark`].
    #[prost(fixed64, optional, tag = "2")]
    pub slowest: Option<PeerId>,
    /// The topics that slow subscribers read.
    #[prost(bytes = "bytes", repeated, tag = "3")]
    pub topics: Vec<Bytes>,
    /// The globs that slow subscribers read.
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub globs: Vec<Bytes>,
}

/// Asks for a stream, from an offset on and until further notice.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Graft {
    /// The stream.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// The asker's watermark.
    #[prost(uint64, tag = "2")]
    pub offset: u64,
}

/// Says that the sender has nothing for the receiver before this place in a stream.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Floor {
    /// The stream.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// Its origin's name, for a gap notice.
    #[prost(string, tag = "2")]
    pub name: String,
    /// The place, in bytes.
    #[prost(uint64, tag = "3")]
    pub offset: u64,
    /// The place, in messages.
    #[prost(uint64, tag = "4")]
    pub seq: u64,
    /// The age of the last message before it.
    #[prost(uint64, tag = "5")]
    pub age_us: u64,
    /// The age of the stream's first message, if known.
    #[prost(uint64, optional, tag = "6")]
    pub first_age_us: Option<u64>,
    /// The [time](super::Batch::time_ms) of the last message before it.
    #[prost(uint64, tag = "7")]
    pub time_ms: u64,
}

/// Counts the nodes that got a message through the sender, itself included, for a confirmation.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Confirm {
    /// The message's stream.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// Its number.
    #[prost(uint64, tag = "2")]
    pub seq: u64,
    /// How many so far.
    #[prost(uint64, tag = "3")]
    pub count: u64,
    /// Which of those nodes the sender has not named before. It does not name itself.
    #[prost(fixed64, repeated, tag = "4")]
    pub holders: Vec<PeerId>,
}
