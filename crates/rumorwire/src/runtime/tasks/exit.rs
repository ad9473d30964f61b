//! The ways in which a node stops: by a shutdown, or because its last handle is dropped.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::protocol::handover::HANDOVER_TIME;
use tokio::time::timeout;

use crate::runtime::parts::{End, Life};
use crate::runtime::shared::Shared;
use crate::runtime::state::State;

/// How long a node that has left waits for its links to close.
const GOODBYE_TIME: Duration = Duration::from_secs(1);

/// Stops the node at once when dropped, unless a shutdown is under way. All of a user's handles
/// share one owner. Tasks hold a plain [`Shared`], so they do not keep the node running.
pub(crate) struct Owner(Arc<Shared>);

impl Owner {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self(shared)
    }

    /// Begins a shutdown. It runs in a task, so it goes on if the caller's future is dropped.
    pub fn begin_shutdown(&self) {
        let begin = |state: &mut State| {
            state.flush();
            state.enter(Life::Draining);
        };
        if self.while_running(begin).is_ok() {
            self.spawn_outlasting(drain(self.0.clone()));
        }
    }

    /// Waits until the node has stopped, and its port is free.
    pub async fn ended(&self) -> End {
        _ = self.until(|_| None::<()>).await;
        self.with(|state| state.life().end().cloned().unwrap_or(End::Dropped))
    }
}

impl Deref for Owner {
    type Target = Arc<Shared>;

    fn deref(&self) -> &Arc<Shared> {
        &self.0
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.while_running(|state| state.enter(Life::Ended(End::Dropped))).is_ok() {
            drop(self.take_tasks());
        }
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Node").field("name", &self.config().name).finish_non_exhaustive()
    }
}

/// Begins the handover. When the engine reports that it is over, the node leaves the cluster.
async fn drain(shared: Arc<Shared>) {
    let deadline = shared.with(|state| state.now() + HANDOVER_TIME);
    // The writes that wait for the disk belong to what is handed over.
    let saved = shared.until(|state| (state.disk().unanswered() == 0).then_some(()));
    _ = timeout(HANDOVER_TIME / 2, saved).await;
    shared.with(|state| {
        if state.life().is_member() {
            let (engine, io) = state.engine_io();
            engine.hand_over(deadline, io);
        }
    });
}

/// After the node has left: waits for its links to close, ends its tasks, and awaits the last save.
pub(super) async fn finish(shared: Arc<Shared>, end: End) {
    let closed = shared.until(|state| (!state.io().links().any_up()).then_some(()));
    _ = timeout(GOODBYE_TIME, closed).await;
    if let Some(mut tasks) = shared.take_tasks() {
        tasks.shutdown().await;
    }
    _ = shared.until(|state| (!state.disk().is_open()).then_some(())).await;
    shared.with(|state| state.enter(Life::Ended(end)));
}
