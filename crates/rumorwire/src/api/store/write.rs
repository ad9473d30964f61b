//! Writes, one at a time and in batches.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::Time;
use rumorwire_core::store::{MAX_KEY_BYTES, Write};
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use crate::runtime::{SLICE, Shared, State, Tether, refusal};
use crate::{Error, Result};

/// How long a read waits for a store that is loading.
pub(super) const LOADING_WAIT: Duration = Duration::from_secs(2);

/// Writes that are carried out in order, and share one sync of the disk. See
/// [`Store::batch`](crate::Store::batch).
///
/// It is no transaction: each write succeeds or fails by itself, and readers may see a part.
#[derive(Debug)]
#[must_use = "nothing is written before `commit`"]
pub struct WriteBatch {
    node: Arc<Tether>,
    writes: Vec<Result<Write>>,
}

impl WriteBatch {
    pub(super) fn new(node: Arc<Tether>) -> Self {
        Self { node, writes: Vec::new() }
    }

    /// Adds a [`Store::set`](crate::Store::set).
    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.push(checked_set(&self.node, key.as_ref(), value.as_ref(), None))
    }

    /// Adds a [`Store::set_with_ttl`](crate::Store::set_with_ttl).
    pub fn set_with_ttl(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> &mut Self {
        self.push(checked_set(&self.node, key.as_ref(), value.as_ref(), Some(ttl)))
    }

    /// Adds a [`Store::delete`](crate::Store::delete).
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(checked(key.as_ref(), Write::delete))
    }

    /// Adds a [`Store::expire`](crate::Store::expire).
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
        write_all(&self.node, std::mem::take(&mut self.writes)).await
    }

    fn push(&mut self, write: Result<Write>) -> &mut Self {
        self.writes.push(write);
        self
    }
}

/// With a data directory, queues all the writes for the disk writer. Without one, carries them out
/// a slice at a time.
pub(super) async fn write_all(
    shared: &Arc<Shared>,
    mut writes: Vec<Result<Write>>,
) -> Vec<Result<bool>> {
    consume_budget().await;
    await_loading(shared, &mut writes).await;
    let count = writes.len();
    let (mut writes, mut answers) = (writes.into_iter(), Vec::with_capacity(count));
    while writes.len() > 0 {
        // These count only if the whole call succeeds: after a panic, the writes reach no one.
        let mut done = Vec::new();
        let attempt = |state: &mut State| {
            if !state.life().is_running() || state.disk().is_closed() {
                Some(Err(Error::Stopped))
            } else if !state.store().has_room() || !state.disk().has_room() {
                None
            } else if state.disk().is_open() {
                let (synced, disk_writer) = state.disk().push(writes.by_ref().collect());
                state.io().waiters().wake_tasks(disk_writer);
                Some(Ok(Some(synced)))
            } else {
                done = state.with_store(|store, cx| {
                    let slice = writes.by_ref().take(SLICE);
                    slice.map(|write| store.write(write?, cx).map_err(refusal)).collect()
                });
                state.send_writes();
                Some(Ok(None))
            }
        };
        match shared.until(attempt).await.flatten() {
            Ok(Some(synced)) => answers = synced.await.unwrap_or_default(),
            Ok(None) => answers.extend(done),
            Err(_) => break,
        }
        if writes.len() > 0 {
            tokio::task::yield_now().await;
        }
    }
    answers.resize_with(count, || Err(shared.with(|state| state.life().error())));
    answers
}

/// While the store loads, a write whose answer depends on it waits as a read does. Any other waits
/// only in the node's first moments, so that its stamp can follow those that the cluster has used.
async fn await_loading(shared: &Arc<Shared>, writes: &mut [Result<Write>]) {
    let (is_ready, now) = shared.with(|it| (it.store().is_ready(), it.now()));
    if is_ready {
        return;
    }
    let reads = |write: &Result<Write>| write.as_ref().is_ok_and(Write::reads);
    let wait =
        if writes.iter().any(reads) { LOADING_WAIT } else { Time::ZERO + LOADING_WAIT - now };
    let ready = shared.until(|state| state.store().is_ready().then_some(()));
    if wait.is_zero() || timeout(wait, ready).await.is_err() {
        writes.iter_mut().filter(|it| reads(it)).for_each(|it| *it = Err(Error::Loading));
    }
}

pub(super) fn checked_set(
    shared: &Shared,
    key: &[u8],
    value: &[u8],
    ttl: Option<Duration>,
) -> Result<Write> {
    Error::check_size("value", value.len(), shared.config().max_message)?;
    checked(key, |key| Write::set(key, value, ttl))
}

pub(super) fn checked(key: &[u8], write: impl FnOnce(&[u8]) -> Write) -> Result<Write> {
    Error::check_size("key", key.len(), MAX_KEY_BYTES).map(|()| write(key))
}
