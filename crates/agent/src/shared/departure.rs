//! How a client asks the agent to leave, and how connections learn that its node has stopped.

use tokio::sync::{Notify, watch};

/// Invariant: `unsent` is `None` until the node has stopped, and never changes after that.
#[derive(Default)]
pub struct Departure {
    asked: Notify,
    /// How many messages and keys the node could not hand over to a peer.
    unsent: watch::Sender<Option<u64>>,
}

impl Departure {
    /// Makes the agent leave. Returns how many messages and keys it could not hand over.
    pub async fn ask(&self) -> u64 {
        self.asked.notify_one();
        let mut unsent = self.unsent.subscribe();
        unsent.wait_for(Option::is_some).await.map_or(0, |unsent| unsent.unwrap_or(0))
    }

    pub async fn asked(&self) {
        self.asked.notified().await;
    }

    /// A receiver that sees the node stop. [`Self::announce`] waits until it is dropped.
    pub fn watch(&self) -> watch::Receiver<Option<u64>> {
        self.unsent.subscribe()
    }

    /// Says that the node has stopped, and waits until every connection has closed.
    pub async fn announce(&self, unsent: u64) {
        self.unsent.send_replace(Some(unsent));
        self.unsent.closed().await;
    }
}
