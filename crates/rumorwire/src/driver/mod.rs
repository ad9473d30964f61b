//! Runs the engine on tokio.
//!
//! All of a node's state is under one mutex. Link tasks, publishers and subscribers call the
//! engine directly, so a message crosses no channel. No one awaits or does I/O under the lock.

mod clock;
mod directory;
mod io;
mod links;
#[cfg(test)]
mod panic_tests;
mod panics;
mod shutdown;
mod start;
mod state;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;

use rumorwire_core::{Channel, Time};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

pub(crate) use directory::Contact;
pub(crate) use links::{LinkId, Outgoing};
pub(crate) use shutdown::{End, Tether};
#[cfg(feature = "storage")]
pub(crate) use start::Outset;
pub(crate) use start::start;
pub(crate) use state::{PAUSE, State, Wait};

use crate::Result;

/// What a node's handles and tasks share.
pub(crate) struct Shared {
    pub config: Config,
    /// Wakes those who wait [`until`](Self::until) the state is some way.
    changed: Notify,
    /// Wakes the publishers that each lane has held back.
    pub admitting: BTreeMap<Channel, Notify>,
    state: Mutex<State>,
    tasks: Mutex<Option<JoinSet<()>>>,
    runtime: Handle,
    /// [`Time::ZERO`].
    epoch: Instant,
}

/// What never changes while a node runs.
pub(crate) struct Config {
    pub name: String,
    pub local_addr: SocketAddr,
    /// Whether the address to advertise is to be learned from a connection.
    pub learns_addr: bool,
    pub seeds: Vec<String>,
    /// The addresses that the data directory remembers, which serve as further seeds.
    pub known_peers: Vec<String>,
    /// Whether some of those had not left the cluster when this node last ran.
    pub left_peers_running: bool,
    pub max_message: usize,
    /// Each topic rule's pattern and protocol, for peers to compare with theirs.
    pub protocols: Vec<(String, String)>,
}

impl Shared {
    /// Runs `call` on the state, and then carries out whatever the engine asked for.
    ///
    /// If either panics, the node stops, and the panic goes on to the caller.
    pub fn with<T>(&self, call: impl FnOnce(&mut State) -> T) -> T {
        self.try_with(call).unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn try_with<T>(&self, call: impl FnOnce(&mut State) -> T) -> Result<T, panics::Panic> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.io.now = Time::ZERO + self.epoch.elapsed();
        let run = || {
            let result = call(&mut state);
            (result, if state.has_panicked() { Default::default() } else { state.settle() })
        };
        let (result, news) = match catch_unwind(AssertUnwindSafe(run)) {
            Ok(outcome) => outcome,
            Err(panic) => {
                self.halt(state, &panic);
                return Err(panic);
            }
        };
        let wakers = std::mem::take(&mut state.io.wakers);
        drop(state);

        wakers.into_iter().for_each(Waker::wake);
        if news.changed {
            self.changed.notify_waiters();
        }
        news.admitting
            .iter()
            .filter_map(|lane| self.admitting.get(lane))
            .for_each(Notify::notify_one);
        if news.all_publishers {
            self.admitting.values().for_each(Notify::notify_waiters);
        }
        Ok(result)
    }

    /// As [`with`](Self::with), for what a user may do only until the node begins to stop.
    pub fn while_running<T>(&self, call: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.while_intact(|state| {
            if state.is_running() { Ok(call(state)) } else { Err(state.stopped_error()) }
        })?
    }

    /// Waits until `check` finds what it looks for, or the node has stopped.
    pub async fn until<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        loop {
            let changed = self.changed.notified();
            let outcome = self.while_intact(|state| {
                if state.has_ended() {
                    Some(Err(state.stopped_error()))
                } else {
                    check(state).map(Ok)
                }
            })?;
            match outcome {
                Some(outcome) => return outcome,
                None => changed.await,
            }
        }
    }

    /// Runs `undo` when the result is dropped, so that a cancelled future leaves nothing behind.
    pub fn on_drop(&self, undo: impl FnOnce(&mut State)) -> impl Drop {
        struct Guard<'a, F: FnOnce(&mut State)>(&'a Shared, Option<F>);
        impl<F: FnOnce(&mut State)> Drop for Guard<'_, F> {
            fn drop(&mut self) {
                if let Some(undo) = self.1.take() {
                    _ = self.0.while_intact(undo);
                }
            }
        }
        Guard(self, Some(undo))
    }

    /// Starts a task that ends with the node. After that it starts nothing.
    pub fn spawn<F>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F) -> Option<AbortHandle>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut tasks = self.tasks.lock().unwrap_or_else(PoisonError::into_inner);
        let tasks = tasks.as_mut()?;
        while tasks.try_join_next().is_some() {}
        Some(tasks.spawn_on(self.clone().supervise(task(self.clone())), &self.runtime))
    }

    #[cfg(test)]
    pub fn running_tasks(&self) -> usize {
        let mut tasks = self.tasks.lock().unwrap();
        let tasks = tasks.as_mut().unwrap();
        while tasks.try_join_next().is_some() {}
        tasks.len()
    }

    fn take_tasks(&self) -> Option<JoinSet<()>> {
        self.tasks.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}
