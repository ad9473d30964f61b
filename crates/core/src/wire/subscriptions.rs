//! The messages that repair the table of subscriptions. Its broadcast carries [`Entry`]s.
//!
//! A *part* is one process's subscriptions. Its *version* is how many changes that process has sent.

use bytes::Bytes;

use crate::PeerId;

/// The longest topic or pattern.
pub const MAX_TOPIC_BYTES: usize = 4096;

/// How many subscriptions one process has to one topic or glob.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    /// One byte for the kind, and then the name. Bit 0 of the kind marks a glob, and bit 1 a
    /// sharded topic. Kind 5 is a rule with a route, and kind 8 the name of a query. Other kinds are
    /// for later releases, and are kept and passed on unread.
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    /// The number of subscriptions or responders, or for a route the process's role in it.
    /// 0 removes the entry.
    #[prost(uint32, tag = "2")]
    pub count: u32,
}

/// Parts that the sender knows of.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Parts {
    /// Their processes.
    #[prost(fixed64, repeated, tag = "1")]
    pub owners: Vec<PeerId>,
    /// Their versions, in the same order.
    #[prost(uint64, repeated, tag = "2")]
    pub versions: Vec<u64>,
    /// Whether the sender wants the receiver's list.
    #[prost(bool, tag = "3")]
    pub ask: bool,
}

/// Asks for a page of a part. The receiver keeps no state from one request to the next.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct PageWanted {
    /// The part's process.
    #[prost(fixed64, tag = "1")]
    pub owner: PeerId,
    /// The lowest version that will do.
    #[prost(uint64, tag = "2")]
    pub version: u64,
    /// The hash at which the page begins. Pages go in the order of their keys' hashes.
    #[prost(fixed64, tag = "3")]
    pub first: u64,
    /// Whether a part that lacks some entries will not do.
    #[prost(bool, tag = "4")]
    pub whole: bool,
}

/// Answers a [`PageWanted`].
#[derive(Clone, PartialEq, prost::Message)]
pub struct Page {
    /// The request.
    #[prost(message, required, tag = "1")]
    pub wanted: PageWanted,
    /// Whether the sender cannot give the page now.
    #[prost(bool, tag = "2")]
    pub refused: bool,
    /// Whether the sender's copy of the part lacks entries for which it had no room.
    #[prost(bool, tag = "3")]
    pub short: bool,
    /// Where the next page begins, if there is one.
    #[prost(fixed64, optional, tag = "4")]
    pub next: Option<u64>,
    /// The entries.
    #[prost(message, repeated, tag = "5")]
    pub entries: Vec<Entry>,
}
