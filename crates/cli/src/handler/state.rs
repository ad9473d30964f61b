//! Keeps a handler up to date with some state: the members, or some keys.
//!
//! The agent's events only say that something has changed. The state is read afresh before each
//! run, so all the changes that came during one run are folded into the next.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use hyper::Method;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Busy, Handler, Input, RECONNECT_PAUSE, until_signal};
use crate::client::{Client, Events};
use crate::output;

/// A failed run is repeated after a pause, which doubles between these bounds.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);

/// A state that a handler can follow.
pub trait Source {
    /// Whether it can change with no event. It is then also read at each keepalive of the stream.
    const MAY_CHANGE_SILENTLY: bool = false;

    /// The route whose events tell of changes. It begins with at least one event.
    fn watch_path(&self) -> String;

    /// The whole present state.
    async fn read(&self, client: &mut Client) -> Result<Input>;
}

struct Follower<S> {
    source: S,
    handler: Handler,
    /// Notified when the state may have changed.
    changed: Notify,
    busy: Busy,
}

/// Runs the handler at the start and after changes, until a signal. It outlasts a restart of the agent.
pub async fn follow(client: Client, source: impl Source, handler: Handler) -> Result<()> {
    let mut watcher = client.another();
    let events = watcher.events(&source.watch_path()).await?;
    let follower = Follower { source, handler, changed: Notify::new(), busy: Busy::default() };
    let work = async {
        tokio::select! {
            never = follower.watch(watcher, events) => match never {},
            never = follower.keep_running(client) => match never {},
        }
    };
    until_signal(&follower.busy, work).await
}

impl<S: Source> Follower<S> {
    async fn watch(&self, mut client: Client, mut events: Events) -> Infallible {
        loop {
            let error = match events.lively_batch().await.map(Iterator::count) {
                Ok(0) if !S::MAY_CHANGE_SILENTLY => continue,
                Ok(_) => {
                    self.changed.notify_one();
                    continue;
                }
                Err(error) => error,
            };
            output::note(format_args!("reconnecting: {error:#}"));
            events = loop {
                sleep(RECONNECT_PAUSE).await;
                if let Ok(events) = client.events(&self.source.watch_path()).await {
                    break events;
                }
            };
        }
    }

    async fn keep_running(&self, mut client: Client) -> Infallible {
        // The state of the last run, and if that failed, when to repeat it.
        let (mut last, mut retry_at, mut pause) = (None, None::<Instant>, FIRST_RETRY);
        loop {
            match retry_at {
                Some(at) => _ = timeout_at(at, self.changed.notified()).await,
                None => self.changed.notified().await,
            }
            let input = self.read(&mut client).await;
            let is_retry = retry_at.is_some_and(|at| at <= Instant::now());
            if !is_retry && last.as_ref() == Some(&input.stdin) {
                continue;
            }
            let _busy = self.busy.lock().await;
            let outcome = self.handler.run(&input).await;
            pause = if is_retry { LAST_RETRY.min(2 * pause) } else { FIRST_RETRY };
            (last, retry_at) =
                (Some(input.stdin), outcome.is_err().then(|| Instant::now() + pause));
            if let Err(failure) = outcome {
                output::note(format_args!("{failure}; trying again in {pause:?}"));
            }
        }
    }

    /// Reads the state, once the agent is ready. One that has just started knows only itself.
    async fn read(&self, client: &mut Client) -> Input {
        let mut has_complained = false;
        loop {
            let read = async {
                client.call(Method::GET, "/readyz", "".into()).await?;
                self.source.read(client).await
            };
            match read.await {
                Ok(input) => return input,
                Err(_) if has_complained => {}
                Err(error) => output::note(format_args!("waiting for the agent: {error:#}")),
            }
            has_complained = true;
            sleep(RECONNECT_PAUSE).await;
        }
    }
}
