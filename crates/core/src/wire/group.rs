//! What the members of a group say to each other.

use super::batch::{Data, Lost};
use crate::PeerId;

/// One numbered item of a perfect link. With neither a batch nor a loss it is a probe, which asks
/// whether everything before `seq` has come.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Packet {
    /// Its number on the link.
    #[prost(uint64, tag = "1")]
    pub seq: u64,
    /// The link's oldest unacknowledged item. A process that is new on the link starts there.
    #[prost(uint64, tag = "2")]
    pub first: u64,
    /// How often the sender has gone back to send items again.
    #[prost(uint32, tag = "3")]
    pub epoch: u32,
    /// The batches that the sender had to drop in this place.
    #[prost(message, repeated, tag = "4")]
    pub lost: Vec<Lost>,
    /// Acknowledgements that travel with the batch.
    #[prost(message, repeated, tag = "5")]
    pub holdings: Vec<Holding>,
    /// The batch. The highest tag, so that its block ends the frame.
    #[prost(message, optional, tag = "15")]
    pub data: Option<Data>,
}

/// The answer to a packet.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Receipt {
    /// The number of the item that the link's receiver expects.
    #[prost(uint64, tag = "1")]
    pub next: u64,
    /// If a packet came too early, which shows that item `next` was lost: that packet's epoch.
    #[prost(uint32, optional, tag = "2")]
    pub missed_in: Option<u32>,
    /// Whether its subscribers are behind, so that the sender should pause.
    #[prost(bool, tag = "3")]
    pub busy: bool,
}

/// Acknowledgements that travel alone.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Holdings {
    /// Who holds what.
    #[prost(message, repeated, tag = "1")]
    pub rows: Vec<Holding>,
    /// Whether the receiver should say what it holds of the same origins.
    #[prost(bool, tag = "2")]
    pub reply: bool,
}

/// Acknowledges all of an origin's messages up to a number. Links keep their order, so one number
/// can replace the textbook's set of ids.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Holding {
    /// The process that has them.
    #[prost(fixed64, tag = "1")]
    pub holder: PeerId,
    /// The process that published them.
    #[prost(fixed64, tag = "2")]
    pub origin: PeerId,
    /// The number after the last.
    #[prost(uint64, tag = "3")]
    pub end: u64,
}
