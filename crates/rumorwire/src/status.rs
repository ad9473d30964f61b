//! A node's view of itself.

use std::collections::BTreeSet;
use std::time::Duration;

use rumorwire_core::Time;

use crate::Node;

/// A node's state at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Its name.
    pub name: String,
    /// The address that it gives peers to dial.
    pub addr: String,
    /// See [`Node::joined`]. It turns false again while the node is cut off.
    pub joined: bool,
    /// See [`Node::ready`].
    pub ready: bool,
    /// Whether it has no neighbour, though it has a seed other than itself or remembered peers.
    pub isolated: bool,
    /// The names of the live members whose release keeps a feature switched off.
    pub outdated: Vec<String>,
    /// The names of the nodes that it keeps links to.
    pub neighbors: Vec<String>,
    /// The node that its publishers wait for, or did within the last second.
    pub waiting_for: Option<String>,
    /// How many calls to publish are waiting.
    pub waiting_publishers: usize,
    /// How peers' choices of protocol differ from its own, a sentence each.
    pub disagreements: Vec<String>,
    /// The time since its start.
    pub uptime: Duration,
    /// The memory that messages kept for catching up take.
    pub retained_bytes: u64,
    /// How far its slowest subscription is behind.
    pub lag_bytes: u64,
    /// How many subscriptions it has.
    pub subscribers: usize,
    /// Why its data directory is full or failing. It stays until saves succeed with room to spare.
    pub disk_error: Option<String>,
    /// Totals since its start.
    pub counters: Counters,
}

/// What a node has done since its start.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Messages published here.
    pub published: u64,
    /// Messages delivered here, its own included.
    pub delivered: u64,
    /// Batches that came a second time, and were dropped.
    pub duplicates: u64,
    /// Gaps in what reached this node.
    pub gaps: u64,
    /// Messages lost in those gaps, where the number is known.
    pub missed: u64,
    /// Times that it asked a neighbour to push a sender's messages.
    pub grafts: u64,
    /// Times that it asked one to stop.
    pub prunes: u64,
    /// Bytes of frames to peers, before encryption.
    pub bytes_sent: u64,
    /// Bytes of frames from peers.
    pub bytes_received: u64,
    /// Saves to the data directory that failed, retries included.
    pub failed_saves: u64,
}

impl Node {
    /// Its present state.
    pub fn status(&self) -> Status {
        self.shared.with(|state| {
            let (engine, io) = (&state.engine, &state.io);
            let mut neighbors: Vec<String> =
                engine.neighbors().iter().map(|&peer| state.name_of(peer)).collect();
            neighbors.sort_unstable();
            let outdated = engine.members().into_iter().flat_map(|members| members.outdated());
            let outdated = BTreeSet::from_iter(outdated.map(|it| it.profile.name.clone()));
            let expects_peers = engine.expects_peers() || state.has_remembered_peers;
            let retained: u64 = engine.broadcasts().map(|it| it.retained_bytes()).sum();
            Status {
                name: self.name().to_owned(),
                addr: engine.profile().addr.clone(),
                joined: state.is_running() && engine.is_joined(),
                ready: state.is_running() && state.replica().is_in_step(),
                isolated: neighbors.is_empty() && expects_peers,
                outdated: outdated.into_iter().collect(),
                neighbors,
                waiting_for: io.waiting.peer(io.now).map(|peer| state.name_of(peer)),
                waiting_publishers: io.waiting.publishers,
                disagreements: io.directory.disagreements().cloned().collect(),
                uptime: io.now - Time::ZERO,
                retained_bytes: retained.max(io.inbox.retained_bytes()),
                lag_bytes: io.inbox.lag_bytes(),
                subscribers: io.inbox.readers(),
                disk_error: state.writes.disk_error(),
                counters: io.counters.clone(),
            }
        })
    }
}
