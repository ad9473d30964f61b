//! A panic under the node's lock, or in one of its tasks, stops the node at once.
//!
//! The state may then be half changed, so nothing more of it goes to the peers or to the disk.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::{Arc, MutexGuard, PoisonError};
use std::task::Waker;

use tokio::sync::Notify;

use super::links::Links;
use super::shutdown::Phase;
use super::{End, Shared, State};
use crate::Result;

pub(super) type Panic = Box<dyn Any + Send>;

impl Shared {
    /// As [`with`](Self::with), but a panic, now or earlier, is an error.
    pub fn while_intact<T>(&self, call: impl FnOnce(&mut State) -> T) -> Result<T> {
        match self.try_with(|state| (!state.has_panicked()).then(|| call(state))) {
            Ok(Some(result)) => Ok(result),
            _ => Err(self.with(|state| state.stopped_error())),
        }
    }

    /// Runs a task of the node's, which stops the node if it panics.
    pub async fn supervise<T>(self: Arc<Self>, task: impl Future<Output = T>) -> T {
        let mut task = pin!(task);
        poll_fn(|cx| {
            catch_unwind(AssertUnwindSafe(|| task.as_mut().poll(cx)))
                .unwrap_or_else(|panic| self.pass_on(panic))
        })
        .await
    }

    /// Stops the node for a panic outside the lock, and then lets that unwind.
    pub fn pass_on(&self, panic: Panic) -> ! {
        self.halt(self.state.lock().unwrap_or_else(PoisonError::into_inner), &panic);
        resume_unwind(panic)
    }

    /// It takes the guard, so that no one sees the state between the panic and the stop.
    pub(super) fn halt(&self, mut state: MutexGuard<State>, panic: &Panic) {
        if state.has_panicked() {
            return;
        }
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref().copied()).unwrap_or("no message");
        // With the links go the frames that were queued on them.
        state.io.links = Links::default();
        state.enter(Phase::Ended(End::Panicked(cause.into())));
        let (error, wakers) = (state.stopped_error(), std::mem::take(&mut state.io.wakers));
        drop(state);

        // First, as those who wake may end the process. The log may be what has panicked.
        _ = catch_unwind(AssertUnwindSafe(|| tracing::error!("{error}")));
        drop(self.take_tasks());
        wakers.into_iter().for_each(Waker::wake);
        self.changed.notify_waiters();
        self.admitting.values().for_each(Notify::notify_waiters);
    }
}

impl State {
    pub fn has_panicked(&self) -> bool {
        matches!(self.phase, Phase::Ended(End::Panicked(_)))
    }
}
