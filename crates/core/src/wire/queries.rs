//! The messages of queries. Each is a [`Letter`], sent over a link or in the queries' broadcast.

use bytes::Bytes;

use crate::PeerId;

/// One message from a node to one or more others.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Letter {
    /// In the broadcast, the nodes that it is for. Empty on a link.
    #[prost(fixed64, repeated, tag = "1")]
    pub to: Vec<PeerId>,
    /// `None` in a letter that is sent only to open a link.
    #[prost(oneof = "Body", tags = "2, 3, 4, 5, 6, 7")]
    pub body: Option<Body>,
}

/// What a letter says.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Body {
    /// The asker asks.
    #[prost(message, tag = "2")]
    Question(Question),
    /// A responder answers.
    #[prost(message, tag = "3")]
    Reply(Reply),
    /// The asker has room for these answers, which were offered.
    #[prost(message, tag = "4")]
    Fetch(ReplyIds),
    /// The asker has these answers, or no longer wants them.
    #[prost(message, tag = "5")]
    Receipt(ReplyIds),
    /// A responder's node asks for the time on the asker's clock.
    #[prost(message, tag = "6")]
    TimeWanted(Reading),
    /// The asker sends that request back, with its time filled in.
    #[prost(message, tag = "7")]
    Time(Reading),
}

/// A query, as it travels.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Question {
    /// It grows with each query of the asker. The low 10 bits are a slot, which no other open query
    /// of that asker has.
    #[prost(uint64, tag = "1")]
    pub id: u64,
    /// The name that its responders answer.
    #[prost(bytes = "bytes", tag = "2")]
    pub name: Bytes,
    /// The tags that their nodes must have.
    #[prost(message, repeated, tag = "3")]
    pub tags: Vec<Tag>,
    /// Whether only one responder is to run it.
    #[prost(bool, tag = "4")]
    pub one: bool,
    /// When the asker stops waiting, by its monotonic clock.
    #[prost(uint64, tag = "5")]
    pub deadline_us: u64,
    /// How long it waits in all.
    #[prost(uint64, tag = "6")]
    pub within_us: u64,
    /// What it asks.
    #[prost(bytes = "bytes", tag = "7")]
    pub payload: Bytes,
}

/// One tag of a node.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Tag {
    /// Its key.
    #[prost(string, tag = "1")]
    pub key: String,
    /// Its value.
    #[prost(string, tag = "2")]
    pub value: String,
}

/// Which of a node's answers is meant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub struct ReplyId {
    /// The question's id.
    #[prost(uint64, tag = "1")]
    pub query: u64,
    /// The responder's place among those of its node that were given the question.
    #[prost(uint32, tag = "2")]
    pub index: u32,
}

/// Some of one node's answers.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ReplyIds {
    /// Each of them.
    #[prost(message, repeated, tag = "1")]
    pub ids: Vec<ReplyId>,
}

/// What one responder has to say to one question.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Reply {
    /// Which answer it is.
    #[prost(message, required, tag = "1")]
    pub id: ReplyId,
    /// How many of the node's responders were given the question.
    #[prost(uint32, tag = "2")]
    pub responders: u32,
    /// `None` is a kind from a later release.
    #[prost(oneof = "Outcome", tags = "3, 4, 5, 6")]
    pub outcome: Option<Outcome>,
}

/// What became of a question.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Outcome {
    /// The answer.
    #[prost(bytes = "bytes", tag = "3")]
    Payload(Bytes),
    /// The answer has this many bytes, and waits to be fetched.
    #[prost(uint64, tag = "4")]
    Offered(u64),
    /// It was run, and failed for this reason.
    #[prost(string, tag = "5")]
    Failed(String),
    /// It was not run and never will be, for this reason.
    #[prost(string, tag = "6")]
    Declined(String),
}

/// A look at the asker's clock.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Reading {
    /// When the responder's node asked for it, by its own monotonic clock.
    #[prost(uint64, tag = "1")]
    pub sent_us: u64,
    /// The same moment by its wall clock.
    #[prost(uint64, tag = "2")]
    pub sent_wall_us: u64,
    /// The asker's monotonic time when the request came.
    #[prost(uint64, tag = "3")]
    pub asker_us: u64,
}

impl Body {
    /// Whether it carries a user's bytes, and so must wait for room on its link.
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Question(_) | Self::Reply(_))
    }
}
