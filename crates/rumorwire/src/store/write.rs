//! Writes, one at a time and in batches.

use std::time::Duration;

use rumorwire_core::Time;
use rumorwire_core::store::{self, Full, Write};
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use super::{LOADING_WAIT, SLICE, Store};
use crate::driver::{PAUSE, State};
use crate::{Error, Result};

/// Writes that are carried out in order, and share one sync of the disk. See [`Store::batch`].
///
/// It is no transaction: each write succeeds or fails by itself, and readers may see a part.
#[derive(Debug)]
#[must_use = "nothing is written before `commit`"]
pub struct WriteBatch {
    store: Store,
    writes: Vec<Result<Write>>,
}

/// The driver's side of the writes.
#[derive(Default)]
pub(crate) struct Writes {
    /// Those that wait for the disk, if there is one.
    #[cfg(feature = "storage")]
    pub queue: Option<crate::storage::Queue>,
    /// Whether there was a disk, and it is gone.
    pub is_closed: bool,
    next_prompt: Time,
    is_flush_due: bool,
}

impl Writes {
    pub fn disk_error(&self) -> Option<String> {
        #[cfg(feature = "storage")]
        if let Some(queue) = &self.queue {
            return queue.disk_error();
        }
        None
    }
}

impl Store {
    /// Gives a key a value, and ends any expiry.
    ///
    /// Like every write, it returns when this node has it: on disk, if it has a data directory.
    /// It waits while writers outrun the cluster. If the future is dropped, it may still happen.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(self.checked_set(key.as_ref(), value.as_ref(), None)).await.map(drop)
    }

    /// Gives a key a value, which expires after `ttl`.
    pub async fn set_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.write(self.checked_set(key.as_ref(), value.as_ref(), Some(ttl))).await.map(drop)
    }

    /// Deletes a key, and says whether this node had it. It works in a full store, and on a full
    /// disk.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.write(checked(key.as_ref(), Write::delete)).await
    }

    /// Makes a key expire after `ttl`, or never, and says whether this node had it.
    ///
    /// It changes only the version that this node has. A later write or deletion wins over it, even
    /// one that has yet to arrive here.
    pub async fn expire(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        self.write(checked(key.as_ref(), |key| Write::expire(key, ttl))).await
    }

    /// An empty batch of writes.
    pub fn batch(&self) -> WriteBatch {
        WriteBatch { store: self.clone(), writes: Vec::new() }
    }

    fn checked_set(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<Write> {
        Error::check_size("value", value.len(), self.node.max_message())?;
        checked(key, |key| Write::set(key, value, ttl))
    }

    async fn write(&self, write: Result<Write>) -> Result<bool> {
        self.write_all(vec![Ok(write?)]).await.pop().unwrap_or(Err(Error::Stopped))
    }

    async fn write_all(&self, mut writes: Vec<Result<Write>>) -> Vec<Result<bool>> {
        consume_budget().await;
        self.await_loading(&mut writes).await;
        let count = writes.len();
        let mut answers = Vec::with_capacity(count);
        let mut writes = writes.into_iter();
        while writes.len() > 0 {
            let attempt = |state: &mut State| {
                if !state.is_running() || state.writes.is_closed {
                    return Some(Err(Error::Stopped));
                }
                state.replica().has_room().then(|| state.take_writes(&mut writes))?.map(Ok)
            };
            match self.shared().until(attempt).await.flatten() {
                Ok(Taken::Done(done)) => answers.extend(done),
                #[cfg(feature = "storage")]
                Ok(Taken::Queued(synced)) => answers = synced.await.unwrap_or_default(),
                Err(_) => break,
            }
            if writes.len() > 0 {
                tokio::task::yield_now().await;
            }
        }
        answers.resize_with(count, || Err(self.shared().with(|state| state.stopped_error())));
        answers
    }

    /// A write that answers from the store waits as a read does. Any other waits only while the
    /// node is new, to learn the cluster's clock if it can.
    async fn await_loading(&self, writes: &mut [Result<Write>]) {
        let (is_ready, now) = self.shared().with(|it| (it.replica().is_ready(), it.io.now));
        if is_ready {
            return;
        }
        let reads = |write: &Result<Write>| write.as_ref().is_ok_and(Write::reads);
        let wait =
            if writes.iter().any(reads) { LOADING_WAIT } else { Time::ZERO + LOADING_WAIT - now };
        let ready = self.shared().until(|state| state.replica().is_ready().then_some(()));
        if wait.is_zero() || timeout(wait, ready).await.is_err() {
            writes.iter_mut().filter(|it| reads(it)).for_each(|it| *it = Err(Error::Loading));
        }
    }
}

impl WriteBatch {
    /// Adds a [`Store::set`].
    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.push(self.store.checked_set(key.as_ref(), value.as_ref(), None))
    }

    /// Adds a [`Store::set_with_ttl`].
    pub fn set_with_ttl(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> &mut Self {
        self.push(self.store.checked_set(key.as_ref(), value.as_ref(), Some(ttl)))
    }

    /// Adds a [`Store::delete`].
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(checked(key.as_ref(), Write::delete))
    }

    /// Adds a [`Store::expire`].
    pub fn expire(&mut self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> &mut Self {
        self.push(checked(key.as_ref(), |key| Write::expire(key, ttl)))
    }

    /// How many writes it has.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Carries out the writes, and gives the outcome of each in their order: true for a set, and
    /// otherwise whether this node had the key. The batch is then empty, and can be used again.
    ///
    /// If the future is dropped, any number of the writes from the first on may still happen.
    #[must_use = "each write can fail"]
    pub async fn commit(&mut self) -> Vec<Result<bool>> {
        self.store.write_all(std::mem::take(&mut self.writes)).await
    }

    fn push(&mut self, write: Result<Write>) -> &mut Self {
        self.writes.push(write);
        self
    }
}

enum Taken {
    Done(Vec<Result<bool>>),
    #[cfg(feature = "storage")]
    Queued(tokio::sync::oneshot::Receiver<Vec<Result<bool>>>),
}

impl State {
    /// Broadcasts the writes that were left for the clock task.
    pub(crate) fn flush_store(&mut self) {
        if std::mem::take(&mut self.writes.is_flush_due) {
            self.with_replica(store::Store::flush);
        }
    }

    /// How many writes wait for the disk.
    pub(crate) fn unsaved_writes(&self) -> u64 {
        #[cfg(feature = "storage")]
        if let Some(queue) = &self.writes.queue {
            return queue.unanswered();
        }
        0
    }

    /// Queues all the writes for the disk, or without one carries out some. `None` without room.
    fn take_writes(&mut self, writes: &mut impl Iterator<Item = Result<Write>>) -> Option<Taken> {
        #[cfg(feature = "storage")]
        if let Some(queue) = &mut self.writes.queue {
            return queue.push(writes).map(Taken::Queued);
        }
        let answers = self.with_replica(|replica, cx| {
            writes.take(SLICE).map(|write| replica.write(write?, cx).map_err(refusal)).collect()
        });
        // As with messages: at once after a pause, and in batches under load.
        let now = self.io.now;
        self.writes.is_flush_due = true;
        if now >= std::mem::replace(&mut self.writes.next_prompt, now + PAUSE) {
            self.flush_store();
        } else {
            self.io.wake_clock_by(now);
        }
        Some(Taken::Done(answers))
    }
}

pub(crate) fn refusal(Full { of_certificates, used, limit }: Full) -> Error {
    let what = if of_certificates { "certificates of deleted keys" } else { "keys and values" };
    Error::StoreFull { what, used, limit }
}

fn checked(key: &[u8], write: impl FnOnce(&[u8]) -> Write) -> Result<Write> {
    Error::check_size("key", key.len(), Store::MAX_KEY_BYTES).map(|()| write(key))
}
