//! How writes reach the store: through the disk writer, or directly.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::Time;
use rumorwire_core::store::{Section, Write};
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use crate::runtime::{SLICE, Shared, State, refusal};
use crate::{Error, Result};

/// How long a read waits for a store that is loading.
pub(super) const LOADING_WAIT: Duration = Duration::from_secs(2);

/// With a data directory, queues all the writes for the disk writer. Without one, carries them out
/// a slice at a time.
pub(crate) async fn write_all(
    shared: &Arc<Shared>,
    section: Section,
    mut writes: Vec<Result<Write>>,
) -> Vec<Result<bool>> {
    consume_budget().await;
    await_loading(shared, section, &mut writes).await;
    let count = writes.len();
    let (mut writes, mut answers) = (writes.into_iter(), Vec::with_capacity(count));
    while writes.len() > 0 {
        // Used only if the call under the lock returns: after a panic, these writes reach no one.
        let mut done = Vec::new();
        let attempt = |state: &mut State| {
            if !state.life().is_running() || state.disk().is_closed() {
                Some(Err(Error::Stopped))
            } else if !state.store(section).has_room() || !state.disk().has_room() {
                None
            } else if state.disk().is_open() {
                let (synced, disk_writer) = state.disk().push(section, writes.by_ref().collect());
                state.io().waiters().wake_tasks(disk_writer);
                Some(Ok(Some(synced)))
            } else {
                done = state.with_store(section, |store, cx| {
                    store.prefetch(writes.as_slice().iter().take(SLICE).flatten());
                    let slice = writes.by_ref().take(SLICE);
                    slice.map(|write| store.write(write?, cx).map_err(refusal)).collect()
                });
                state.send_writes(section);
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

/// Waits for a store that is still loading. A write whose answer depends on the store waits as a
/// read does. Other writes wait only during the node's first 2 s, so that their timestamps can come
/// after those that the cluster has already used.
async fn await_loading(shared: &Arc<Shared>, section: Section, writes: &mut [Result<Write>]) {
    let (is_ready, now) = shared.with(|it| (it.store(section).is_ready(), it.now()));
    if is_ready {
        return;
    }
    let reads = |write: &Result<Write>| write.as_ref().is_ok_and(Write::reads);
    let wait =
        if writes.iter().any(reads) { LOADING_WAIT } else { Time::ZERO + LOADING_WAIT - now };
    let ready = shared.until(|state| state.store(section).is_ready().then_some(()));
    if wait.is_zero() || timeout(wait, ready).await.is_err() {
        writes.iter_mut().filter(|it| reads(it)).for_each(|it| *it = Err(Error::Loading));
    }
}
