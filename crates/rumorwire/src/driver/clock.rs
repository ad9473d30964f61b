//! The task that rings the engine's alarms, sends open batches, and tidies up.

use std::cmp::Reverse;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

use rumorwire_core::Time;
use tokio::sync::oneshot;

use super::{Shared, State, Tether};

const CHORES_PERIOD: Duration = Duration::from_secs(1);
/// How often a large backlog is looked at, since a subscriber becomes stuck by doing nothing.
const BACKLOG_PERIOD: Duration = Duration::from_millis(100);
const WAITING_LOG_PAUSE: Duration = Duration::from_secs(10);

struct Clock {
    next_chores: Time,
    logged_waiting: Time,
}

/// Starts the task. Without it a node would take messages and send none, so the node ends with it.
pub(super) fn start(shared: &Arc<Shared>) {
    let (ticking, stopped) = oneshot::channel::<()>();
    shared.spawn(|shared| async move {
        let _ticking = ticking;
        // A panic must be noted before `_ticking` is dropped, or it would count as a plain stop.
        shared.clone().supervise(run(shared)).await;
    });
    // Not among the node's tasks, whose lock a tether needs when it is dropped.
    let tether = Tether(shared.clone());
    tokio::spawn(async move {
        _ = stopped.await;
        drop(tether);
    });
}

async fn run(shared: Arc<Shared>) {
    let mut clock = Clock { next_chores: Time::ZERO, logged_waiting: Time::LONG_AGO };
    let mut sleep = pin!(tokio::time::sleep_until(shared.epoch));
    poll_fn(|cx| -> Poll<()> {
        loop {
            let next = shared.with(|state| clock.tick(state, cx.waker()));
            let deadline = shared.epoch + (next - Time::ZERO);
            if sleep.deadline() != deadline {
                sleep.as_mut().reset(deadline);
            }
            ready!(sleep.as_mut().poll(cx));
        }
    })
    .await;
}

impl Clock {
    /// Does what is due, and returns when to look again.
    fn tick(&mut self, state: &mut State, waker: &Waker) -> Time {
        let now = state.io.now;
        state.io.clock = None;
        if !state.is_member() {
            return now + CHORES_PERIOD;
        }
        state.flush();
        state.update_backlog();
        while let Some(&Reverse((_, alarm))) = state.io.alarms.peek().filter(|it| it.0.0 <= now) {
            state.io.alarms.pop();
            state.engine.on_alarm(alarm, &mut state.io);
        }
        if self.next_chores <= now {
            self.next_chores = now + CHORES_PERIOD;
            self.do_chores(state);
        }
        let mut next =
            state.io.alarms.peek().map_or(Time::NEVER, |it| it.0.0).min(self.next_chores);
        if state.io.inbox.is_pressed() {
            next = next.min(now + BACKLOG_PERIOD);
        }
        state.io.clock = Some((waker.clone(), next));
        next
    }

    fn do_chores(&mut self, state: &mut State) {
        let now = state.io.now;
        state.close_links(false);
        state.prune_members();
        let (engine, io) = (&state.engine, &mut state.io);
        io.directory.prune(now, |peer| {
            let is_listed = engine.members().is_some_and(|members| members.get(peer).is_some());
            peer == engine.id() || is_listed || io.links.has(peer) || engine.knows(peer)
        });

        if io.waiting.publishers > 0 {
            // They ask again, and so learn whether it is now another node that they wait for.
            state.news.all_publishers = true;
        }
        if let Some(peer) = state.io.waiting.peer(now)
            && now - self.logged_waiting >= WAITING_LOG_PAUSE
        {
            self.logged_waiting = now;
            tracing::info!("publishers are waiting for {}", state.name_of(peer).escape_debug());
        }
    }
}
