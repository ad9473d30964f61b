//! A topic's event stream whose ids are cursors, so that a client can resume it on any agent.

use std::time::Duration;

use futures_util::FutureExt;
use rumorwire::{Connectivity, ConnectivityChanges, Cursor, Event, Subscription};
use tokio::time::{Instant, sleep_until, timeout_at};

/// A write is worth its cursor once it is this many times as long.
const BYTES_PER_CURSOR_BYTE: usize = 16;
/// A write that is not waits for more events, until this long after the write before it.
const GATHERING_TIME: Duration = Duration::from_millis(20);
/// How often a quiet stream looks whether its cursor has moved past other topics' messages.
const QUIET_PERIOD: Duration = Duration::from_secs(1);

/// Invariant: `cursor` is the last that was sent.
pub struct Resumable {
    subscription: Subscription,
    states: ConnectivityChanges,
    /// How many more messages the client wants.
    remaining: u64,
    /// Whether each message is a write of its own, and so has a cursor.
    is_stepwise: bool,
    cursor: Option<Cursor>,
    cursor_bytes: usize,
    last_write: Instant,
}

/// What such a stream has to say.
pub enum News {
    Event(Event),
    State(Connectivity),
    /// Only that the cursor has moved.
    Progress,
}

impl Resumable {
    pub fn new(
        subscription: Subscription,
        states: ConnectivityChanges,
        limit: u64,
        is_stepwise: bool,
    ) -> Self {
        let last_write = Instant::now() - GATHERING_TIME;
        Self {
            subscription,
            states,
            remaining: limit,
            is_stepwise,
            cursor: None,
            cursor_bytes: 0,
            last_write,
        }
    }

    pub fn subscription(&mut self) -> &mut Subscription {
        &mut self.subscription
    }

    /// How long a write should be.
    pub fn worthwhile_bytes(&self) -> usize {
        self.cursor_bytes * BYTES_PER_CURSOR_BYTE
    }

    /// Waits for what begins a write.
    pub async fn next(&mut self) -> Option<News> {
        while self.remaining > 0 {
            tokio::select! {
                biased;
                Some(state) = self.states.next() => return Some(News::State(state)),
                event = self.subscription.next() => return event.map(|it| self.count(it)),
                () = sleep_until(Instant::now() + QUIET_PERIOD) => {}
            }
            if self.subscription.cursor() != self.cursor {
                return Some(News::Progress);
            }
        }
        None
    }

    /// The next event for a write that has `bytes` so far, unless the write should go out.
    pub async fn more(&mut self, bytes: usize) -> Option<News> {
        if self.remaining == 0 || self.is_stepwise {
            return None;
        }
        let event = match self.subscription.next().now_or_never() {
            Some(event) => event,
            None if bytes >= self.worthwhile_bytes() => None,
            None if self.last_write.elapsed() >= GATHERING_TIME => None,
            None => {
                timeout_at(self.last_write + GATHERING_TIME, self.subscription.next()).await.ok()?
            }
        };
        event.map(|event| self.count(event))
    }

    /// The id for the last event of a write.
    pub fn end_write(&mut self) -> String {
        self.cursor = self.subscription.cursor();
        let text = self.cursor.as_ref().map(Cursor::to_string).unwrap_or_default();
        (self.cursor_bytes, self.last_write) = (text.len(), Instant::now());
        text
    }

    fn count(&mut self, event: Event) -> News {
        self.remaining -= u64::from(matches!(event, Event::Message(_)));
        News::Event(event)
    }
}
