//! The task that keeps the disk up to date.
//!
//! Each turn takes the queued writes and the changes that came from peers, and saves them with one
//! sync. Only then do the writes enter the store, so no one sees a write that failed. If the save
//! fails, the deletions in it are tried again without the rest.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::store::{Config, Section, Staged, Store, Unsaved, Write};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{Instant, sleep, timeout};

use crate::disk::{Disk, Memory};
use crate::runtime::parts::{SLICE, refusal};
use crate::runtime::shared::Shared;
use crate::runtime::state::State;
use crate::{Error, Result};

/// An idle node still saves how long it has run. These bound the time between such saves.
const IDLE_SAVES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(600));
/// How often a failed save is tried again when no write asks for it.
const RETRY: Duration = Duration::from_secs(1);

/// Invariant: a write enters the store, and is answered as done, only after it is synced.
pub(crate) struct DiskWriter {
    disk: Disk,
    memory: Memory,
    /// What the last turn could not store, of each [`Section`].
    unsaved: [Unsaved; 2],
    idle_save: Duration,
    /// Why the last save failed, if it did.
    failure: Option<String>,
    /// After a failure and until this time, a turn with only deletions skips the full save.
    next_try: Instant,
}

/// Tells the node that the disk writer has ended. After a panic, that fails the writes that wait.
struct Closer(Arc<Shared>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.with(|state| {
            state.notify();
            state.disk().close()
        });
    }
}

impl DiskWriter {
    pub fn new(disk: Disk, memory: Memory, config: Config) -> Self {
        let idle_save = (config.horizon() / 20).clamp(IDLE_SAVES.0, IDLE_SAVES.1);
        let unsaved = Default::default();
        Self { disk, memory, unsaved, idle_save, failure: None, next_try: Instant::now() }
    }

    /// Starts the task. It outlasts the node's other tasks, for a last save.
    pub fn start(self, shared: &Arc<Shared>) {
        shared.with(|state| state.disk().open());
        let shared = shared.clone();
        tokio::spawn(async move {
            // It is dropped even if the task is cancelled, so no write is left waiting for ever.
            let _end = Closer(shared.clone());
            shared.clone().supervise(self.run(&shared)).await;
        });
    }

    async fn run(mut self, shared: &Arc<Shared>) -> Option<()> {
        let mut was_failing = false;
        loop {
            let look = |state: &mut State| (!state.life().is_member(), readiness(state));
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
            if self.disk.is_worth_packing() && shared.with(|state| state.life().is_running()) {
                (self, ()) = self.blocking(shared, |writer| writer.disk.pack()).await?;
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let longest = if self.disk.error().is_some() { RETRY } else { self.idle_save };
            let has_news = |state: &mut State| {
                let has_unsaved = Section::ALL.iter().any(|&it| state.store(it).has_unsaved());
                let is_behind = has_unsaved || readiness(state) != was_ready;
                let met = state.disk().take_met();
                let is_behind = self.memory.update(state.engine(), &met) || is_behind;
                (!state.life().is_member() || (is_behind && !was_failing)).then_some(())
            };
            tokio::select! {
                () = poll_fn(|cx| shared.with(|state| state.disk().poll_queued(cx.waker()))) => {}
                _ = timeout(longest, shared.until(has_news)) => {}
            }
        }
    }

    /// Saves and answers. Returns how long to pause before the next turn, or `None` if the
    /// runtime ends or the node has panicked.
    async fn take_turn(mut self, shared: &Arc<Shared>) -> Option<(Self, Duration)> {
        let jobs = shared.with(|state| {
            if !state.disk().has_room() {
                state.notify();
            }
            state.disk().take_jobs()
        });
        let (mut writes, mut clients) = (Vec::new(), Vec::new());
        for (section, job, sender) in jobs {
            clients.push((job.len(), sender));
            writes.extend(job.into_iter().map(|write| (section, write)));
        }

        let mut staged = <[Staged; 2]>::default();
        let (mut answers, mut deletions) = (Vec::new(), Vec::new());
        in_slices(shared, writes, |section, write, store, cx| {
            let staged = &mut staged[section as usize];
            let index = staged.len();
            let answer = write.and_then(|it| store.stage(it, staged, cx).map_err(refusal));
            deletions.extend(staged.deleted_key(index).map(|_| (section, answers.len(), index)));
            answers.push(answer);
        })
        .await?;
        let take = |state: &mut State| {
            let met = state.disk().take_met();
            self.memory.update(state.engine(), &met);
            Section::ALL.map(|section| state.with_store(section, Store::take_unsaved))
        };
        let unsaved = shared.while_intact(take).ok()?;

        let began = Instant::now();
        let only_deletes =
            !deletions.is_empty() && deletions.len() == staged.iter().map(Staged::len).sum();
        let tries = self.failure.is_none() || !only_deletes || began >= self.next_try;
        let save = move |writer: &mut Self| {
            writer
                .unsaved
                .iter_mut()
                .zip(unsaved)
                .for_each(|(earlier, later)| earlier.extend(later));
            if tries {
                writer.failure =
                    writer.disk.save(&mut writer.unsaved, &staged, &writer.memory).err();
            }
            staged
        };
        (self, staged) = self.blocking(shared, save).await?;

        let mut pause = Duration::ZERO;
        if let Some(cause) = &self.failure {
            if tries {
                // A save after a failure reads the whole database, so pause between such saves.
                pause = began.elapsed();
                self.next_try = Instant::now() + RETRY + 4 * pause;
                shared.with(|state| state.io().counters().failed_saves += 1);
            }
            for answer in answers.iter_mut().filter(|answer| answer.is_ok()) {
                *answer = Err(Error::Storage(cause.clone()));
            }
            let again = |(section, place, index): (Section, _, _)| {
                let key = staged[section as usize].deleted_key(index)?;
                Some((section, (place, Write::delete(key))))
            };
            let deletions = deletions.into_iter().filter_map(again).collect();
            (self, staged) = self.save_deletions(shared, deletions, &mut answers).await?;
        }

        for (section, staged) in Section::ALL.into_iter().zip(staged) {
            let entries = Vec::from_iter(staged.into_entries().into_iter().map(|it| (section, it)));
            in_slices(shared, entries, |_, entry, store, cx| store.commit(entry, cx)).await?;
        }
        shared.while_intact(|state| self.report(state, answers.len())).ok()?;
        let mut answers = answers.into_iter();
        for (count, sender) in clients {
            _ = sender.send(answers.by_ref().take(count).collect());
        }
        Some((self, pause))
    }

    /// Saves only the deletions, and puts each saved one's outcome at its place in `answers`.
    ///
    /// They are staged anew: whether a key existed may have depended on a write that has failed.
    async fn save_deletions(
        self,
        shared: &Arc<Shared>,
        deletions: Vec<(Section, (usize, Write))>,
        answers: &mut [Result<bool>],
    ) -> Option<(Self, [Staged; 2])> {
        let (mut staged, mut outcomes) = (<[Staged; 2]>::default(), Vec::new());
        in_slices(shared, deletions, |section, (place, write), store, cx| {
            let staged = &mut staged[section as usize];
            let answer = store.stage(write, staged, cx).map_err(refusal);
            outcomes.push((section, place, answer, staged.len()));
        })
        .await?;
        let save = move |writer: &mut Self| {
            writer.disk.save_deletions(&mut writer.unsaved, &mut staged);
            staged
        };
        let (writer, saved) = self.blocking(shared, save).await?;
        for (section, place, answer, needed) in outcomes {
            if needed <= saved[section as usize].len() {
                answers[place] = answer;
            }
        }
        Some((writer, saved))
    }

    /// Runs `call` on a thread that may wait for the disk.
    async fn blocking<T: Send + 'static>(
        mut self,
        shared: &Arc<Shared>,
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

    /// Tells the node that a turn has ended, which tried to save this many writes.
    fn report(&self, state: &mut State, writes: usize) {
        Section::ALL.into_iter().for_each(|section| state.with_store(section, Store::flush));
        state.disk().note_saved(writes, self.failure.clone(), self.disk.error());
        let has_new_ring = state.keys().is_unsaved(self.memory.ring());
        if has_new_ring && self.failure.is_none() {
            state.keys().note_saved(self.memory.ring());
            state.answer_surveys();
        }
        if has_new_ring || !state.life().is_running() {
            state.notify();
        }
    }
}

fn readiness(state: &State) -> [bool; 2] {
    Section::ALL.map(|section| state.store(section).is_ready())
}

/// Calls each item's section of the store, and lets others have the lock in between. `None` after
/// a panic.
async fn in_slices<T>(
    shared: &Arc<Shared>,
    items: Vec<(Section, T)>,
    mut call: impl FnMut(Section, T, &mut Store, &mut rumorwire_core::Context),
) -> Option<()> {
    let mut items = items.into_iter();
    while items.len() > 0 {
        let call_slice = |state: &mut State| {
            for (section, item) in items.by_ref().take(SLICE) {
                state.with_store(section, |store, cx| call(section, item, store, cx));
            }
        };
        shared.while_intact(call_slice).ok()?;
        if items.len() > 0 {
            yield_now().await;
        }
    }
    Some(())
}
