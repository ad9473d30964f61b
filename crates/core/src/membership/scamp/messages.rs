//! What SCAMP's nodes say to each other.

use crate::PeerId;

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

/// Tells a holder to take the sender out of its view.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Unsubscribe {
    /// Whom to hold in its place.
    #[prost(fixed64, optional, tag = "1")]
    pub instead: Option<PeerId>,
}
