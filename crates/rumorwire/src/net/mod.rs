//! TCP under mutual TLS 1.3: one link for each pair of nodes that talk.
//!
//! Nothing here knows the node's state or takes its lock. The runtime passes in what is needed.

pub(crate) mod address;
pub(crate) mod codec;
pub(crate) mod connection;
pub(crate) mod directory;
pub(crate) mod hello;
pub(crate) mod link;
pub(crate) mod links;
pub(crate) mod outgoing;
#[cfg(test)]
mod outgoing_tests;
pub(crate) mod resolver;
mod socket;
#[cfg(test)]
mod tests;
pub(crate) mod trust;
mod uplink;
