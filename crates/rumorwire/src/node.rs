//! The handle, and the node's life from joining to stopping.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::driver::{End, Shared, Tether};
use crate::{Builder, Error, Result};

/// One member of a cluster. It is a cheap handle: clones share the node.
///
/// End it with [`shutdown`](Self::shutdown). If instead it is dropped, with all that came from it
/// (subscriptions, stores, watches, batches), it stops at once, and the cluster sees a crash. So it does when the runtime on which
/// it was started ends.
#[derive(Clone)]
pub struct Node {
    pub(crate) shared: Arc<Shared>,
    /// Held by users' handles and not by the node's own tasks, so that those end with the handles.
    _tether: Arc<Tether>,
}

impl Node {
    /// Settings for a new node, all at their defaults.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { _tether: Arc::new(Tether(shared.clone())), shared }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.shared.config.name
    }

    /// The address on which it listens for peers.
    pub fn local_addr(&self) -> SocketAddr {
        self.shared.config.local_addr
    }

    /// The largest payload that it publishes.
    pub fn max_message(&self) -> usize {
        self.shared.config.max_message
    }

    /// Waits until the node is linked to its cluster, or finds that it has no one to join but
    /// itself. It then delivers every message that is published from here on.
    ///
    /// The node keeps trying its seeds for ever, so put a timeout around this if you need one.
    pub async fn joined(&self) -> Result<()> {
        self.shared.until(|state| state.engine.is_joined().then_some(())).await
    }

    /// Waits until this node can take the place of another: it has caught up with the cluster's
    /// store, remembered deletions included, or has found no one to catch up with.
    ///
    /// In a deploy, stop the next node only after this. A partition does not undo it.
    pub async fn ready(&self) -> Result<()> {
        self.shared.until(|state| state.replica().is_in_step().then_some(())).await
    }

    /// Leaves the cluster and stops.
    ///
    /// It first waits up to 5 s for peers that stay to have its messages, keys and deletions, and
    /// reports what they may lack as [`Error::Unsent`]. It only logs a warning if all other members
    /// have left, or if it reaches none and has nothing new beyond what its data directory keeps.
    /// Once begun, it goes on if the future is dropped.
    pub async fn shutdown(&self) -> Result<()> {
        self.shared.begin_shutdown();
        match self.shared.ended().await {
            End::Left(leftovers) if leftovers.total() > 0 => {
                Err(Error::Unsent { messages: leftovers.total() })
            }
            End::Left(_) | End::NameTaken { .. } => Ok(()),
            End::Dropped => Err(Error::Stopped),
            End::Panicked(cause) => Err(Error::Panicked(cause)),
        }
    }

    /// Waits until the node has stopped: by [`shutdown`](Self::shutdown), or because it had to,
    /// which is [`Error::NameTaken`], [`Error::Panicked`], or [`Error::Stopped`] if its runtime
    /// ended.
    pub async fn stopped(&self) -> Result<()> {
        match self.shared.ended().await {
            End::Left(_) => Ok(()),
            _ => Err(self.shared.with(|state| state.stopped_error())),
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Node").field("name", &self.name()).finish_non_exhaustive()
    }
}
