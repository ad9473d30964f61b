//! The messages of a clean exit.

use crate::PeerId;

/// The sender is leaving, and asks whether the receiver stays.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Question {
    /// Comes back in the reply.
    #[prost(uint32, tag = "1")]
    pub round: u32,
    /// The nodes that have handed over to the sender during its own exit, directly or not.
    #[prost(fixed64, repeated, tag = "2")]
    pub leavers: Vec<PeerId>,
}

/// Answers a [`Question`].
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Reply {
    /// The question's number.
    #[prost(uint32, tag = "1")]
    pub round: u32,
    /// Whether the sender will keep, or hand over in turn, all that it has at this moment.
    #[prost(bool, tag = "2")]
    pub accepted: bool,
}
