//! The totals in a node's status.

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
    /// Times that the node asked a neighbour to start pushing a publisher's messages to it.
    pub grafts: u64,
    /// Times that it asked a neighbour to stop pushing them.
    pub prunes: u64,
    /// Bytes of frames to peers, before encryption.
    pub bytes_sent: u64,
    /// Bytes of frames from peers.
    pub bytes_received: u64,
    /// Saves to the data directory that failed, retries included.
    pub failed_saves: u64,
    /// Messages that were delivered although writes that their publisher made before them may not
    /// have arrived. A message waits 2 s for such writes.
    pub ahead_of_writes: u64,
}
