//! What nodes say to each other so that a subscriber can resume on any of them.

use super::batch::Batch;
use super::shared::Shared;
use crate::PeerId;

/// The sender's view of the cluster's time, in milliseconds.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Clock {
    /// The present time.
    #[prost(uint64, tag = "1")]
    pub now_ms: u64,
    /// The latest time at which a member of an older release was live.
    #[prost(uint64, tag = "2")]
    pub off_until_ms: u64,
    /// The latest time at which some node had waited for a message for many seconds.
    #[prost(uint64, tag = "3")]
    pub lagged_ms: u64,
    /// The latest losses of each routed lane.
    #[prost(message, repeated, tag = "4")]
    pub vanished: Vec<Vanishing>,
}

/// The last node that knew of some routed messages has gone.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Vanishing {
    /// The lane's [`Channel`](crate::Channel).
    #[prost(uint32, tag = "1")]
    pub lane: u32,
    /// That node.
    #[prost(fixed64, tag = "2")]
    pub witness: u64,
    /// When this was noticed.
    #[prost(uint64, tag = "3")]
    pub time_ms: u64,
}

/// Asks for retained messages of one stream. The receiver keeps no state between two requests.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Recall {
    /// The stream's [`Channel`](crate::Channel).
    #[prost(uint32, tag = "1")]
    pub lane: u32,
    /// Its publisher.
    #[prost(fixed64, tag = "2")]
    pub origin: PeerId,
    /// No message with a lower number is wanted.
    #[prost(uint64, tag = "3")]
    pub first: u64,
    /// Nor is any from this number on.
    #[prost(uint64, tag = "4")]
    pub end: u64,
    /// Nor is any that was published at this time or earlier.
    #[prost(uint64, tag = "5")]
    pub cutoff_ms: u64,
    /// How much to send. One batch is sent even if it is larger.
    #[prost(uint64, tag = "6")]
    pub bytes: u64,
}

/// Answers a [`Recall`].
#[derive(Clone, PartialEq, prost::Message)]
pub struct Recalled {
    /// The request.
    #[prost(message, required, tag = "1")]
    pub wanted: Recall,
    /// The number of the message at which the answer begins.
    #[prost(uint64, tag = "2")]
    pub start: u64,
    /// Whether wanted messages lie before `start`, which the sender does not retain. If so, the
    /// answer has no batches.
    #[prost(bool, tag = "3")]
    pub has_hole: bool,
    /// Consecutive batches from `start` on.
    #[prost(message, repeated, tag = "4")]
    pub batches: Vec<Shared<Batch>>,
}

/// A subscriber's cursor. Users keep these, so every later release must read them.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Cursor {
    /// The time up to which the subscriber had read.
    #[prost(uint64, tag = "1")]
    pub as_of_ms: u64,
    /// It is owed nothing that was published at this time or earlier.
    #[prost(uint64, tag = "2")]
    pub cutoff_ms: u64,
    /// The member that had run the longest.
    #[prost(fixed64, tag = "3")]
    pub eldest: PeerId,
    /// Members that were out of reach when the cutoff was set.
    #[prost(fixed64, repeated, tag = "4")]
    pub absent: Vec<PeerId>,
    /// Whether it may cover more than was seen, as when some streams had to be left out.
    #[prost(bool, tag = "5")]
    pub is_cut_short: bool,
    /// Whether it is for the sharded topics.
    #[prost(bool, tag = "6")]
    pub is_sharded: bool,
    /// The streams that moved after the cutoff.
    #[prost(message, repeated, tag = "7")]
    pub lanes: Vec<Lane>,
}

/// A cursor's streams on one lane. The three lists are equally long.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Lane {
    /// The [`Channel`](crate::Channel).
    #[prost(uint32, tag = "1")]
    pub channel: u32,
    /// The publishers.
    #[prost(fixed64, repeated, tag = "2")]
    pub origins: Vec<PeerId>,
    /// How many messages of each the subscriber has passed.
    #[prost(uint64, repeated, tag = "3")]
    pub seqs: Vec<u64>,
    /// When the last of those was published, in seconds after the cutoff's second.
    #[prost(uint64, repeated, tag = "4")]
    pub seconds: Vec<u64>,
}

impl Recalled {
    /// The answer of a node that knows nothing of the stream.
    pub fn nothing(wanted: Recall) -> Self {
        Self { wanted, ..Self::default() }
    }

    /// The number after the last message that it has, or shows to be unwanted.
    pub fn end(&self) -> u64 {
        self.batches.last().map_or(self.start, |last| last.end().seq)
    }

    /// Whether it takes the asker further, with nothing lost.
    pub fn helps(&self) -> bool {
        !self.has_hole && self.end() > self.wanted.first
    }
}
