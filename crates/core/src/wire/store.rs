//! The store's own messages, for anti-entropy and tombstones. Its broadcast carries [`Record`]s.

use bytes::Bytes;

/// One version of one key: a value, or a tombstone.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Record {
    /// The key.
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    /// The time of its stamp.
    #[prost(fixed64, tag = "2")]
    pub time: u64,
    /// The rest of its stamp.
    #[prost(fixed64, tag = "3")]
    pub node: u64,
    /// `None` makes it a tombstone.
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub value: Option<Bytes>,
    /// The time until the value expires, if it has a TTL.
    #[prost(uint64, optional, tag = "5")]
    pub ttl_us: Option<u64>,
    /// The time since a tombstone was made, or was last woken from being dormant.
    #[prost(uint64, tag = "6")]
    pub age_us: u64,
    /// Whether the value can expire without a dormant tombstone. The first release drops this
    /// field, and so keeps a tombstone that it does not need.
    #[prost(bool, tag = "7")]
    pub fleeting: bool,
}

/// Names a version of a key without its bytes.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Version {
    /// The key's place in the tree.
    #[prost(fixed64, tag = "1")]
    pub hash: u64,
    /// The time of its stamp.
    #[prost(fixed64, tag = "2")]
    pub time: u64,
    /// The rest of its stamp.
    #[prost(fixed64, tag = "3")]
    pub node: u64,
}

/// How long a store has been live. Nodes keep the highest figures that they hear.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct History {
    /// The hybrid clock when the store was first created, which identifies the store. 0 until then.
    #[prost(fixed64, tag = "1")]
    pub founded: u64,
    /// For how long some node has run it.
    #[prost(uint64, tag = "2")]
    pub running_us: u64,
    /// For how long some node has run it in touch with another.
    #[prost(uint64, tag = "3")]
    pub together_us: u64,
}

/// One step of anti-entropy, with the state that tells the receiver whether to trust the sender.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Exchange {
    /// The sender's hybrid clock.
    #[prost(fixed64, tag = "1")]
    pub clock: u64,
    /// The history of the sender's store.
    #[prost(message, required, tag = "2")]
    pub history: History,
    /// Whether the sender serves reads.
    #[prost(bool, tag = "3")]
    pub ready: bool,
    /// If the sender is not `ready`: for how much longer it waits for a ready node, before it may
    /// start an empty store. If it is: 1 if it has just started and may not have met its cluster.
    #[prost(uint64, tag = "4")]
    pub hope_us: u64,
    /// The step, or `None` if it is of a kind that only a later release knows.
    #[prost(oneof = "Step", tags = "8, 9, 10, 11, 12, 13, 14")]
    pub step: Option<Step>,
}

/// What an exchange is about.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Step {
    /// Opens a round.
    #[prost(message, tag = "8")]
    Digest(Digest),
    /// Asks for a piece of the difference.
    #[prost(message, tag = "9")]
    Pull(Pull),
    /// Answers a pull.
    #[prost(message, tag = "10")]
    Piece(Piece),
    /// Asks a peer to take a part of the sender's store.
    #[prost(message, tag = "11")]
    Offer(Offer),
    /// The peer has all that was offered.
    #[prost(message, tag = "12")]
    Held(Offer),
    /// Asks a holder whether these old values were deleted.
    #[prost(message, tag = "13")]
    Referral(Records),
    /// Answers a referral with the holder's own entries for those keys.
    #[prost(message, tag = "14")]
    Ruling(Records),
}

/// The checksum of a whole store. Between equal stores, a round needs no other message.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Digest {
    /// The root of the sender's tree.
    #[prost(fixed64, tag = "1")]
    pub checksum: u64,
    /// If the stores differ, the receiver is to take what it lacks.
    #[prost(bool, tag = "2")]
    pub push: bool,
    /// If the stores differ, the sender wants what it lacks.
    #[prost(bool, tag = "3")]
    pub pull: bool,
    /// A hash of the sender's zone, or 0.
    #[prost(fixed64, tag = "4")]
    pub zone: u64,
    /// The sender's tombstone time, which should be everyone's.
    #[prost(uint64, tag = "5")]
    pub tombstone_us: u64,
}

/// A request for checksums and records. The receiver keeps no state from one pull to the next.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Pull {
    /// Comes back in the answer.
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    /// Whether it is about the tree of dormant tombstones.
    #[prost(bool, tag = "2")]
    pub dormant: bool,
    /// Asks for the versions of the latest updates.
    #[prost(bool, tag = "3")]
    pub recent: bool,
    /// Asks for the checksums of these branches' children.
    #[prost(message, repeated, tag = "4")]
    pub branches: Vec<Branch>,
    /// Asks for the records in these spans.
    #[prost(message, repeated, tag = "5")]
    pub spans: Vec<Span>,
}

/// All hashes that share their first `depth` hexadecimal digits with `first`.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Branch {
    /// The lowest of them.
    #[prost(fixed64, tag = "1")]
    pub first: u64,
    /// 0 is the root.
    #[prost(uint32, tag = "2")]
    pub depth: u32,
}

/// A range of hashes, and what the asker already has in it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Span {
    /// The lowest hash.
    #[prost(fixed64, tag = "1")]
    pub first: u64,
    /// The highest hash.
    #[prost(fixed64, tag = "2")]
    pub last: u64,
    /// The versions that the asker has. Neither these nor older ones need be sent.
    #[prost(message, repeated, tag = "3")]
    pub have: Vec<Version>,
}

/// As much of the answer to a pull as fits in one frame.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Piece {
    /// The serial of the pull that this answers.
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    /// The root of the sender's tree.
    #[prost(fixed64, tag = "2")]
    pub checksum: u64,
    /// The latest updates, if they were asked for.
    #[prost(message, repeated, tag = "3")]
    pub recent: Vec<Version>,
    /// Sixteen checksums for each branch.
    #[prost(fixed64, repeated, tag = "4")]
    pub sums: Vec<u64>,
    /// How many of the spans are answered in full.
    #[prost(uint32, tag = "5")]
    pub spans_done: u32,
    /// If the next span is answered only in part: the hash from which to ask for the rest.
    #[prost(fixed64, tag = "6")]
    pub resume_at: u64,
    /// What the asker lacks in the spans.
    #[prost(message, repeated, tag = "7")]
    pub records: Vec<Record>,
}

/// One shard of the sender's dormant tombstones, or all its values and active tombstones.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Offer {
    /// The first hexadecimal digit of their hashes, or [`ACTIVE`](Self::ACTIVE).
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    /// Their checksum.
    #[prost(fixed64, tag = "2")]
    pub checksum: u64,
    /// Comes back in the answer, so that an answer to an earlier offer does not count.
    #[prost(uint64, tag = "3")]
    pub serial: u64,
}

/// Some records.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Records {
    /// In no order.
    #[prost(message, repeated, tag = "1")]
    pub records: Vec<Record>,
}

impl Offer {
    /// The `shard` that stands for the values and active tombstones. The first release ignores it.
    pub const ACTIVE: u32 = 16;
    /// A serial of this or more shows that the sender is leaving.
    pub const LEAVING: u64 = 1 << 63;
}

impl Exchange {
    /// Whether it may be large, and so must not delay beats and probes.
    pub fn is_bulk(&self) -> bool {
        !matches!(self.step, None | Some(Step::Digest(_) | Step::Offer(_) | Step::Held(_)))
    }
}
