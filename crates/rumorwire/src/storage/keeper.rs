//! The task that keeps the disk up to date.
//!
//! Each turn takes all writes that are queued and all that peers have changed, and stores them
//! with one sync. Only then do the writes enter the replica, so a failed one is never seen.
//! If that fails, the deletions among them are tried again by themselves.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::store::{Config, Staged, Store, Unsaved, Write};
use rumorwire_core::wire::services::Ring;
use tokio::sync::{Notify, oneshot};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{Instant, sleep, timeout};

use super::disk::Disk;
use super::memory::Memory;
use crate::driver::{Shared, State};
use crate::store::{SLICE, refusal};
use crate::{ClusterKey, Error, Result};

/// Writers wait while this much waits for the disk.
const QUEUE_BYTES: u64 = 8 << 20;
/// The bounds on how often an idle node saves how long it has run.
const IDLE_SAVES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(600));
/// How often a failed save is tried again when no write asks for it.
const RETRY: Duration = Duration::from_secs(1);

type Answers = Vec<Result<bool>>;

/// The writes that wait for the keeper. It is gone from the state once the keeper has ended.
pub(crate) struct Queue {
    jobs: Vec<(Vec<Result<Write>>, oneshot::Sender<Answers>)>,
    bytes: u64,
    /// The writes that are queued or being saved.
    unanswered: u64,
    pushed: Arc<Notify>,
    /// The addresses of new neighbours, which may be gone again before the keeper looks.
    pub(super) met: Vec<String>,
    /// The keyring that a restart would find.
    pub saved_ring: Ring,
    /// Why the last save failed, if it did.
    pub failure: Option<String>,
    /// Why the disk is full or failing, if it is.
    disk_error: Option<String>,
}

pub(crate) struct Keeper {
    disk: Disk,
    memory: Memory,
    /// What the last turn could not store.
    unsaved: Unsaved,
    idle_save: Duration,
    /// Why the last save failed, if it did.
    failure: Option<String>,
    /// After a failure, deletions do not wait for another try of the whole until then.
    next_try: Instant,
}

/// Tells the node that the keeper has ended. After a panic, that fails the writes that wait.
struct Closer(Arc<Shared>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.with(State::close_storage);
    }
}

impl Queue {
    /// Takes the writes, if there is room.
    pub fn push(
        &mut self,
        writes: impl Iterator<Item = Result<Write>>,
    ) -> Option<oneshot::Receiver<Answers>> {
        (self.bytes < QUEUE_BYTES).then(|| {
            let (writes, (sender, receiver)) = (writes.collect::<Vec<_>>(), oneshot::channel());
            self.bytes += writes.iter().map(|it| it.as_ref().map_or(1, Write::cost)).sum::<u64>();
            self.unanswered += writes.len() as u64;
            self.jobs.push((writes, sender));
            self.pushed.notify_one();
            receiver
        })
    }

    pub fn unanswered(&self) -> u64 {
        self.unanswered
    }

    pub fn disk_error(&self) -> Option<String> {
        self.disk_error.clone()
    }
}

impl Keeper {
    pub(super) fn new(disk: Disk, memory: Memory, config: Config) -> Self {
        let idle_save = (config.horizon() / 20).clamp(IDLE_SAVES.0, IDLE_SAVES.1);
        let unsaved = Unsaved::default();
        Self { disk, memory, unsaved, idle_save, failure: None, next_try: Instant::now() }
    }

    /// Starts the task. It outlasts the node's other tasks, for a last save.
    pub fn start(self, shared: &Arc<Shared>) {
        let pushed = Arc::new(Notify::new());
        let queue = Queue {
            jobs: Vec::new(),
            bytes: 0,
            unanswered: 0,
            pushed: pushed.clone(),
            met: Vec::new(),
            saved_ring: self.memory.ring.clone(),
            failure: None,
            disk_error: None,
        };
        shared.with(|state| state.writes.queue = Some(queue));
        let shared = shared.clone();
        tokio::spawn(async move {
            // Also if the task is cancelled: no write may then go on without the disk.
            let _end = Closer(shared.clone());
            shared.clone().supervise(self.run(&shared, &pushed)).await;
        });
    }

    async fn run(mut self, shared: &Shared, pushed: &Notify) -> Option<()> {
        let mut was_failing = false;
        loop {
            let look = |state: &mut State| (!state.is_member(), state.replica().is_ready());
            let (is_last, was_ready) = shared.while_intact(look).ok()?;
            let pause;
            (self, pause) = self.take_turn(shared).await?;
            let error = self.disk.error();
            match (error, std::mem::replace(&mut was_failing, error.is_some())) {
                (Some(cause), false) if self.failure.is_none() => {
                    tracing::error!("{cause}; writes may fail until that ends");
                }
                (Some(cause), false) => tracing::error!("{cause}; writes fail until that ends"),
                (None, true) => tracing::info!("the data directory takes writes again"),
                _ => {}
            }
            if is_last {
                return spawn_blocking(move || drop(self)).await.ok();
            }
            if self.disk.is_worth_packing() && shared.with(|state| state.is_running()) {
                (self, ()) = self.blocking(shared, |keeper| keeper.disk.pack()).await?;
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let has_news = |state: &mut State| {
                let replica = state.replica();
                let is_behind = replica.has_unsaved() || replica.is_ready() != was_ready;
                let is_behind = self.memory.update(state) || is_behind;
                (!state.is_member() || (is_behind && !was_failing)).then_some(())
            };
            let longest = if self.disk.error().is_some() { RETRY } else { self.idle_save };
            tokio::select! {
                () = until_queued(shared, pushed) => {}
                _ = timeout(longest, shared.until(has_news)) => {}
            }
        }
    }

    /// Saves and answers. Returns how long to pause before the next turn, or `None` if the
    /// runtime ends or the node has panicked.
    async fn take_turn(mut self, shared: &Shared) -> Option<(Self, Duration)> {
        let jobs = shared.with(|state| {
            let queue = state.writes.queue.as_mut()?;
            let (jobs, was_full) = (std::mem::take(&mut queue.jobs), queue.bytes >= QUEUE_BYTES);
            queue.bytes = 0;
            if was_full {
                state.notify();
            }
            Some(jobs)
        })?;
        let (mut writes, mut clients) = (Vec::new(), Vec::new());
        for (job, sender) in jobs {
            clients.push((job.len(), sender));
            writes.extend(job);
        }

        let (mut staged, mut answers, mut deletions) = (Staged::default(), Vec::new(), Vec::new());
        in_slices(shared, writes, |write, replica, cx| {
            let index = staged.len();
            let answer = write.and_then(|it| replica.stage(it, &mut staged, cx).map_err(refusal));
            deletions.extend(staged.deleted_key(index).map(|_| (answers.len(), index)));
            answers.push(answer);
        })
        .await?;
        let take = |state: &mut State| {
            self.memory.update(state);
            state.with_replica(Store::take_unsaved)
        };
        let unsaved = shared.while_intact(take).ok()?;

        let began = Instant::now();
        let only_deletes = !staged.is_empty() && deletions.len() == staged.len();
        let tries = self.failure.is_none() || !only_deletes || began >= self.next_try;
        let save = move |keeper: &mut Self| {
            keeper.unsaved.extend(unsaved);
            if tries {
                keeper.failure =
                    keeper.disk.save(&mut keeper.unsaved, &staged, &keeper.memory).err();
            }
            staged
        };
        (self, staged) = self.blocking(shared, save).await?;

        let mut pause = Duration::ZERO;
        if let Some(cause) = &self.failure {
            if tries {
                // A try after a failure reads the whole database, so those must not follow at once.
                pause = began.elapsed();
                self.next_try = Instant::now() + RETRY + 4 * pause;
                shared.with(|state| state.io.counters.failed_saves += 1);
            }
            for answer in answers.iter_mut().filter(|answer| answer.is_ok()) {
                *answer = Err(Error::Storage(cause.clone()));
            }
            let again = |(place, index)| Some((place, Write::delete(staged.deleted_key(index)?)));
            let deletions = deletions.into_iter().filter_map(again).collect();
            (self, staged) = self.save_deletions(shared, deletions, &mut answers).await?;
        }

        let entries = staged.into_entries();
        in_slices(shared, entries, |entry, replica, cx| replica.commit(entry, cx)).await?;
        shared.while_intact(|state| state.on_saved(answers.len(), &self)).ok()?;
        let mut answers = answers.into_iter();
        for (count, sender) in clients {
            _ = sender.send(answers.by_ref().take(count).collect());
        }
        Some((self, pause))
    }

    /// Saves deletions by themselves, and gives each that succeeds its place in `answers`.
    ///
    /// They are staged anew, because their first answers may tell of writes that have failed.
    async fn save_deletions(
        self,
        shared: &Shared,
        deletions: Vec<(usize, Write)>,
        answers: &mut Answers,
    ) -> Option<(Self, Staged)> {
        let (mut staged, mut outcomes) = (Staged::default(), Vec::new());
        in_slices(shared, deletions, |(place, write), replica, cx| {
            let answer = replica.stage(write, &mut staged, cx).map_err(refusal);
            outcomes.push((place, answer, staged.len()));
        })
        .await?;
        let save = move |keeper: &mut Self| {
            keeper.disk.save_deletions(&mut keeper.unsaved, &mut staged);
            staged
        };
        let (keeper, saved) = self.blocking(shared, save).await?;
        for (place, answer, needed) in outcomes {
            if needed <= saved.len() {
                answers[place] = answer;
            }
        }
        Some((keeper, saved))
    }

    /// Runs `call` on a thread that may wait for the disk.
    async fn blocking<T: Send + 'static>(
        mut self,
        shared: &Shared,
        call: impl FnOnce(&mut Self) -> T + Send + 'static,
    ) -> Option<(Self, T)> {
        let run = move || {
            let result = call(&mut self);
            (self, result)
        };
        match spawn_blocking(run).await {
            Err(error) if error.is_panic() => shared.pass_on(error.into_panic()),
            outcome => outcome.ok(),
        }
    }
}

impl State {
    /// A turn has ended, which tried to save this many writes.
    fn on_saved(&mut self, writes: usize, keeper: &Keeper) {
        self.with_replica(Store::flush);
        let Some(queue) = &mut self.writes.queue else { return };
        queue.unanswered -= writes as u64;
        queue.failure.clone_from(&keeper.failure);
        queue.disk_error = keeper.disk.error().map(Into::into);
        let ring = &keeper.memory.ring;
        let has_new_ring = queue.saved_ring != *ring;
        if has_new_ring && keeper.failure.is_none() {
            queue.saved_ring = ring.clone();
            let key = ring.keys.first().and_then(|key| ClusterKey::from_bytes(key));
            self.restart_key = key.map(|key| key.fingerprint()).unwrap_or_default();
            self.answer_surveys();
        }
        if has_new_ring || !self.is_running() {
            self.notify();
        }
    }

    fn close_storage(&mut self) {
        self.writes.queue = None;
        self.writes.is_closed = true;
        self.notify();
    }
}

/// A notice may be for writes that the last turn has already taken.
async fn until_queued(shared: &Shared, pushed: &Notify) {
    while shared.with(|state| state.writes.queue.as_ref().is_some_and(|it| it.jobs.is_empty())) {
        pushed.notified().await;
    }
}

/// Calls the replica for each item, and lets others have the lock in between. `None` after a panic.
async fn in_slices<T>(
    shared: &Shared,
    items: Vec<T>,
    mut call: impl FnMut(T, &mut Store, &mut rumorwire_core::Context),
) -> Option<()> {
    let mut items = items.into_iter();
    while items.len() > 0 {
        let call_slice = |state: &mut State| {
            let slice = items.by_ref().take(SLICE);
            state.with_replica(|replica, cx| slice.for_each(|item| call(item, replica, cx)));
        };
        shared.while_intact(call_slice).ok()?;
        if items.len() > 0 {
            yield_now().await;
        }
    }
    Some(())
}
