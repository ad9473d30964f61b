//! The ways in which a node stops.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::PeerId;
use rumorwire_core::protocol::handover::{HANDOVER_TIME, Leftovers};
use tokio::time::timeout;

use super::{Shared, State};
use crate::Error;

/// How long the neighbours have to read this node's goodbye.
const GOODBYE_TIME: Duration = Duration::from_secs(1);

pub(super) enum Phase {
    Running,
    /// It takes nothing more from its user, and hands over what it holds.
    Draining,
    /// It has said goodbye, and takes nothing more from its peers.
    Leaving(End),
    Ended(End),
}

/// Why a node stopped.
#[derive(Clone)]
pub(crate) enum End {
    /// It was shut down, and failed to hand over these.
    Left(Leftovers),
    NameTaken {
        addr: String,
    },
    Dropped,
    Panicked(String),
}

/// When it is dropped, the node stops at once, unless a shutdown is under way.
pub(crate) struct Tether(pub Arc<Shared>);

impl Drop for Tether {
    fn drop(&mut self) {
        if self.0.while_running(|state| state.enter(Phase::Ended(End::Dropped))).is_ok() {
            drop(self.0.take_tasks());
        }
    }
}

impl Shared {
    /// Stops in a task of its own, so that it goes on if the caller's future is dropped.
    pub fn begin_shutdown(self: &Arc<Self>) {
        let drain = |state: &mut State| {
            state.flush();
            state.enter(Phase::Draining);
        };
        if self.while_running(drain).is_ok() {
            self.runtime.spawn(self.clone().supervise(self.clone().drain()));
        }
    }

    /// Waits until the node has stopped, and its port is free.
    pub async fn ended(&self) -> End {
        _ = self.until(|_| None::<()>).await;
        self.with(|state| state.end().cloned().unwrap_or(End::Dropped))
    }

    async fn drain(self: Arc<Self>) {
        let deadline = self.with(|state| state.io.now + HANDOVER_TIME);
        // The writes that wait for the disk belong to what is handed over.
        let saved = self.until(|state| (state.unsaved_writes() == 0).then_some(()));
        _ = timeout(HANDOVER_TIME / 2, saved).await;
        self.with(|state| {
            if state.is_member() {
                state.engine.hand_over(deadline, &mut state.io);
            }
        });
    }

    async fn finish(self: Arc<Self>, end: End) {
        let closed = self.until(|state| (!state.io.links.any_up()).then_some(()));
        _ = timeout(GOODBYE_TIME, closed).await;
        if let Some(mut tasks) = self.take_tasks() {
            tasks.shutdown().await;
        }
        #[cfg(feature = "storage")]
        let _ = self.until(|state| state.writes.queue.is_none().then_some(())).await;
        self.with(|state| state.enter(Phase::Ended(end)));
    }
}

impl State {
    /// Whether it takes calls from its user.
    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    /// Whether it takes part in the cluster.
    pub fn is_member(&self) -> bool {
        self.end().is_none()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended(_))
    }

    /// What a call gets that comes too late.
    pub fn stopped_error(&self) -> Error {
        match self.end() {
            Some(End::NameTaken { addr }) => {
                Error::NameTaken { name: self.engine.profile().name.clone(), addr: addr.clone() }
            }
            Some(End::Panicked(cause)) => Error::Panicked(cause.clone()),
            _ => Error::Stopped,
        }
    }

    pub(super) fn on_name_taken(&mut self, by: PeerId) {
        let addr = self.profile_of(by).map(|profile| profile.addr.clone()).unwrap_or_default();
        self.leave(End::NameTaken { addr });
    }

    pub(super) fn on_handed_over(&mut self, mut leftovers: Leftovers) {
        leftovers.writes += self.unsaved_writes();
        if leftovers.total() > 0 {
            tracing::error!("no peer that stays has taken what this node holds: {leftovers}");
        }
        self.leave(End::Left(leftovers));
    }

    fn leave(&mut self, end: End) {
        let Some(shared) = self.shared.upgrade().filter(|_| self.is_member()) else { return };
        self.engine.leave(&mut self.io);
        self.close_links(true);
        self.enter(Phase::Leaving(end.clone()));
        shared.runtime.spawn(shared.clone().supervise(shared.clone().finish(end)));
    }

    pub(super) fn enter(&mut self, phase: Phase) {
        if self.has_panicked() {
            return;
        }
        self.phase = phase;
        (self.news.changed, self.news.all_publishers) = (true, true);
        self.io.wakers.extend(self.io.readers.drain().map(|(_, waker)| waker));
        self.io.wakers.extend(self.member_watchers.wakers());
        self.io.wakers.extend(self.io.watches.drain().map(|(_, waker)| waker));
    }

    fn end(&self) -> Option<&End> {
        match &self.phase {
            Phase::Running | Phase::Draining => None,
            Phase::Leaving(end) | Phase::Ended(end) => Some(end),
        }
    }
}
