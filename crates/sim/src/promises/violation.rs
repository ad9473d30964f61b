//! The properties that a broadcast can promise, and a breach of one.

use std::fmt;

use rumorwire_core::PeerId;

use crate::{NodeId, node_of};

/// Something that a broadcast can promise. A process is *correct* if it lives at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// What is delivered was published, with these bytes.
    NoCreation,
    /// No process delivers a message twice.
    NoDuplication,
    /// No message is delivered after a later one of its publisher.
    Order,
    /// Nothing is delivered from before the process started. Nodes share no clock, so this holds
    /// only to within the time that the message spent on links.
    NoReplay,
    /// Wherever a process skips messages, it gets a gap notice.
    NoSilentLoss,
    /// A process gets gap notices only for messages that it lost, and their counts are right.
    TrueGaps,
    /// What a correct process publishes, every correct process delivers.
    Validity,
    /// What a correct process delivers, every correct process delivers.
    Agreement,
    /// What any process delivers, every correct process delivers.
    UniformAgreement,
}

/// A promise that one process has broken with one publisher's messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The property that was broken.
    pub property: Property,
    /// The machine of that process.
    pub node: NodeId,
    /// The publisher.
    pub origin: PeerId,
    /// The first message that it concerns, if that is known.
    pub seq: Option<u64>,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (property, deed) = match self.property {
            Property::NoCreation => ("no creation", "delivered the unpublished"),
            Property::NoDuplication => ("no duplication", "repeated"),
            Property::Order => ("order", "changed the order of"),
            Property::NoReplay => ("no replay", "delivered, from before its start,"),
            Property::NoSilentLoss => ("no silent loss", "lost more than it was told of, from"),
            Property::TrueGaps => ("true gaps", "was told of more than it lost, from"),
            Property::Validity => ("validity", "lacks"),
            Property::Agreement => ("agreement", "lacks"),
            Property::UniformAgreement => ("uniform agreement", "lacks"),
        };
        let which = self.seq.map_or("messages".into(), |seq| format!("message {seq}"));
        write!(f, "{property}: n{} {deed} {which} of n{}", self.node, node_of(self.origin))
    }
}
