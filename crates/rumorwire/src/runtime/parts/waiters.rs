//! The tasks that wait for something of their own, such as a subscription's next message.

use std::collections::HashMap;
use std::task::Waker;

use rumorwire_core::Namespace;
use rumorwire_core::store::Section;

/// The kinds of stream that a task can wait on. Each kind has ids of its own.
#[derive(Clone, Copy)]
pub(crate) enum Waiter {
    Subscription,
    ShardedSubscription,
    Watch,
    NumberedWatch,
    MemberChanges,
    Connectivity,
    /// A subscription that waits for history.
    Replay,
    ShardedReplay,
    Answers,
    Responder,
}

impl Waiter {
    pub fn reader(namespace: Namespace) -> Self {
        [Self::Subscription, Self::ShardedSubscription][namespace as usize]
    }

    pub fn replay(namespace: Namespace) -> Self {
        [Self::Replay, Self::ShardedReplay][namespace as usize]
    }

    pub fn watch(section: Section) -> Self {
        [Self::Watch, Self::NumberedWatch][section as usize]
    }
}

/// Invariant: waking only moves a waker to a list, which is run after the lock is released.
#[derive(Default)]
pub(crate) struct Waiters {
    asleep: [HashMap<u64, Waker>; 10],
    woken: Vec<Waker>,
}

impl Waiters {
    pub fn wait(&mut self, kind: Waiter, id: u64, waker: &Waker) {
        self.asleep[kind as usize].insert(id, waker.clone());
    }

    pub fn forget(&mut self, kind: Waiter, id: u64) {
        self.asleep[kind as usize].remove(&id);
    }

    pub fn any(&self, kind: Waiter) -> bool {
        !self.asleep[kind as usize].is_empty()
    }

    pub fn wake(&mut self, kind: Waiter, ids: impl IntoIterator<Item = u64>) {
        self.woken.extend(ids.into_iter().filter_map(|id| self.asleep[kind as usize].remove(&id)));
    }

    pub fn wake_all(&mut self, kind: Waiter) {
        self.woken.extend(self.asleep[kind as usize].drain().map(|(_, waker)| waker));
    }

    /// Wakes the tasks that wait on a stream of any kind.
    pub fn wake_streams(&mut self) {
        self.woken.extend(self.asleep.iter_mut().flat_map(HashMap::drain).map(|(_, waker)| waker));
    }

    /// Wakes some of the node's own tasks: the clock, a link's writer or the disk writer.
    pub fn wake_tasks(&mut self, wakers: impl IntoIterator<Item = Waker>) {
        self.woken.extend(wakers);
    }

    pub fn take_woken(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.woken)
    }
}
