//! What all protocols of a node share.

use std::time::Duration;

use crate::Features;

/// A link that carries nothing for this long has missed a keepalive.
pub const SILENCE: Duration = Duration::from_secs(3);

/// The largest payload that the protocol carries, whatever a node's own limit.
pub const MESSAGE_CEILING_BYTES: usize = 64 << 20;
/// The smallest retention. Below it, batches' overhead would leave flow control too little.
pub const LEAST_RETENTION_BYTES: u64 = 64 << 10;
/// The shortest retention that a node may have.
pub const LEAST_RETENTION_TIME: Duration = Duration::from_secs(1);

/// A node's settings.
#[derive(Clone, Debug)]
pub struct Settings {
    /// How much memory retained messages may take.
    pub retention_bytes: u64,
    /// How long a message is retained.
    pub retention_time: Duration,
    /// Whether slow nodes and subscribers fall behind, rather than slow the publishers.
    pub skip_slow: bool,
    /// Whether neighbours send each other keepalives. Without them, a silent link goes unnoticed.
    pub keepalive: bool,
    /// The features that the node offers. With fewer than all, it acts as an earlier release.
    pub features: Features,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            retention_bytes: 64 << 20,
            retention_time: Duration::from_secs(600),
            skip_slow: false,
            keepalive: true,
            features: Features::ALL,
        }
    }
}
