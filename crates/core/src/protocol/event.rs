//! What protocols tell each other and the driver.

use std::ops::Range;
use std::sync::Arc;

use crate::protocol::Pattern;
use crate::protocol::handover::Leftovers;
use crate::wire::Batch;
use crate::{Channel, PeerId};

/// News from a protocol.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// This node's own batch is handed to its protocol, which may deliver it later or never.
    Published(Arc<Batch>),
    /// Messages for this node's subscribers.
    Deliver {
        /// The messages.
        batch: Arc<Batch>,
        /// How many links they crossed.
        hops: u32,
    },
    /// Messages are lost to this node, at this place among the deliveries.
    Gap(Gap),
    /// Messages are passed over, because they are older than this node. Only a subscriber that
    /// resumes may be owed them.
    Skipped(Gap),
    /// The node has left a routed lane. A subscriber that later reads on from before now gets this.
    LeftLane(Gap),
    /// This many messages of this origin are about to be delivered, although writes that it made
    /// before them may not have arrived.
    AheadOfWrites(PeerId, u32),
    /// A batch came that this node already had.
    Duplicate,
    /// At least `count` nodes, this one included, hold this node's message `seq`.
    Confirmed {
        /// The message's number.
        seq: u64,
        /// A lower bound.
        count: u64,
        /// Which nodes, beyond those in earlier events. Nodes of the first release send no ids.
        holders: Vec<PeerId>,
    },
    /// A publisher that was told to wait should ask again.
    Admitting,
    /// Something happened to a peer. Every protocol hears of it too.
    Peer(PeerId, PeerChange),
    /// Dial some seeds, and pass each that answers to [`Engine::on_seed`](crate::Engine::on_seed).
    DialSeeds,
    /// Like `DialSeeds`, but only for the seed with this index in the node's settings.
    RedialSeed(usize),
    /// Dial this peer's address, and pass whichever process answers there to
    /// [`Engine::on_found`](crate::Engine::on_found).
    Redial(PeerId),
    /// This peer could not dial this node. Pass it to [`Reach`](crate::services::reach::Reach).
    Unreached(PeerId),
    /// Dial this address without making a link, and [report](crate::services::reach::Reach::report)
    /// whether this peer answers there.
    DialBack(PeerId, String),
    /// Put this address in the node's profile, since more peers reach it than the present one.
    Advertise(String),
    /// Drop the link to this peer, with its unread frames. The engine already counts it as lost.
    HangUp(PeerId),
    /// The roster's entry of this name may have changed.
    Member(String),
    /// This older process has the same name as this node, so this node must stop.
    NameTaken(PeerId),
    /// The [handover](crate::Engine::hand_over) is over. No peer took these leftovers.
    HandedOver(Leftovers),
    /// The state of the service on this channel changed in a way that its driver waits for.
    Changed,
    /// Something that an operator should read.
    Warning(String),
}

/// A notice of lost messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    /// The process that published them and its name, if known.
    pub origin: Option<(PeerId, String)>,
    /// How many, if known.
    pub missed: Option<u64>,
    /// Which, if the protocol can resume.
    pub span: Option<Box<Span>>,
    /// Whether they are older than this node.
    pub is_history: bool,
    /// The pattern of their route, if only the subscribers that overlap it need to know.
    pub topics: Option<Box<Pattern>>,
}

/// Consecutive messages of one stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// The stream's lane.
    pub lane: Channel,
    /// Its publisher.
    pub origin: PeerId,
    /// The messages' numbers.
    pub seqs: Range<u64>,
    /// The [time](Batch::time_ms) of the last of them.
    pub time_ms: u64,
}

impl Gap {
    /// A loss of which nothing more is known.
    pub const UNKNOWN: Self =
        Self { origin: None, missed: None, span: None, is_history: false, topics: None };

    /// A loss of which only the route is known.
    pub fn on(rule: &Pattern) -> Self {
        Self { topics: Some(Box::new(rule.clone())), ..Self::UNKNOWN }
    }

    /// A loss of messages of this process, which has this name.
    pub fn of(origin: PeerId, name: String, missed: Option<u64>) -> Self {
        Self { origin: Some((origin, name)), missed, ..Self::UNKNOWN }
    }
}

/// What can happen to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerChange {
    /// It entered the membership's view.
    NeighborUp,
    /// It left the view, whether or not it is alive.
    NeighborDown,
    /// Frames to or from it may have been lost. The next send dials it again.
    LinkLost(Loss),
    /// The roster lists it as alive, for the first time or again.
    Alive,
    /// The roster lists it as failed. A detector can be wrong.
    Failed,
    /// It left the cluster on purpose.
    Left,
}

/// How a link was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// The connection was reset or closed.
    Broken,
    /// A dial found that the process is gone: nothing listens at its address, or another does.
    Refused,
    /// A dial got no answer.
    Unreachable,
    /// A neighbour stopped sending keepalives.
    Silent,
}
