//! A cursor into the node's log of deliveries.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use rumorwire_core::Namespace;
use rumorwire_core::delivery::inbox::{Filter, Item, Numbering};
use rumorwire_core::wire::Batch;
use rumorwire_core::wire::batch::Record;
use rumorwire_core::wire::subscriptions::MAX_TOPIC_BYTES;
use tokio::task::coop;

use crate::runtime::{Owner, Reader};
use crate::{Error, Event, Gap, Message, Pattern, Position, Result};

/// The messages on some topics, from all nodes, this one included.
///
/// If a subscription is read slowly, the publishers of its topics wait for it. If it reads less
/// than 64 KiB in 2 s, it is stuck: they go on, and it gets a [`Gap`] for what it loses. The stream
/// ends once the node has stopped and everything has been read.
pub struct Subscription {
    node: Arc<Owner>,
    reader: Reader,
    filter: Filter,
    run: Option<Run>,
    /// The position of the last message or gap that was returned or skipped.
    position: Position,
    /// The bytes returned to the caller that the inbox has not yet been told of.
    consumed_bytes: u64,
}

/// A subscription that has not started. See [`Node::subscription`](crate::Node::subscription).
#[derive(Debug)]
#[must_use]
pub struct SubscriptionBuilder {
    node: Arc<Owner>,
    namespace: Namespace,
    patterns: Vec<Pattern>,
    after: Option<Position>,
    holds_back: bool,
}

/// The batch being read.
struct Run {
    batch: Arc<Batch>,
    numbering: Numbering,
    first_index: u64,
    /// How many of its messages were returned or skipped. `record` is the last of them.
    passed: u32,
    record: Record,
    /// Whether the topic of `record` matches the filter, if that is known.
    matches: Option<bool>,
}

impl SubscriptionBuilder {
    pub(super) fn new(node: Arc<Owner>, namespace: Namespace) -> Self {
        Self { node, namespace, patterns: Vec::new(), after: None, holds_back: true }
    }

    /// Adds a pattern. A message that matches several is still received once.
    pub fn pattern(mut self, pattern: impl Into<Pattern>) -> Self {
        self.patterns.push(pattern.into());
        self
    }

    /// Starts just after an earlier position, rather than now. If the node no longer holds that
    /// position, or it came from another process, the first event is a [`Gap`].
    pub fn after(mut self, position: Position) -> Self {
        self.after = Some(position);
        self
    }

    /// Makes the subscription lossy: publishers never wait for it. If it is too slow, it loses
    /// messages and gets a [`Gap`]. It is not [counted](crate::Topics) as a subscriber.
    pub fn lossy(mut self) -> Self {
        self.holds_back = false;
        self
    }

    /// Starts the subscription.
    pub async fn start(self) -> Result<Subscription> {
        let mut filter = Filter::default();
        for pattern in self.patterns {
            check(&pattern)?;
            filter.insert(pattern.0);
        }
        let (reader, position) = self.node.while_running(|state| {
            state.flush();
            // Each namespace has a log of its own, in which the other's positions mean nothing.
            let process = state.engine().id() ^ self.namespace as u64;
            let next = state.io().inbox(self.namespace).next_position();
            let start = match self.after {
                None => next,
                Some(after) if after.process == process => after.index.saturating_add(1),
                Some(_) => u64::MAX,
            };
            let reader = Reader::open(state, self.namespace, &filter, start, self.holds_back);
            (reader, Position { process, index: start.min(next) - 1 })
        })?;
        Ok(Subscription { node: self.node, reader, filter, run: None, position, consumed_bytes: 0 })
    }
}

impl Subscription {
    /// Waits for the next event. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Event> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The next event, if one is ready. Once this returns `None`, the subscription has given every
    /// matching message whose [`publish`](crate::Node::publish) call on this node had returned.
    ///
    /// To ensure that, it sends the node's unfinished batch of messages early. So under load, wait
    /// with [`next`](Self::next) rather than calling this in a loop.
    #[inline]
    pub fn try_next(&mut self) -> Option<Event> {
        self.next_in_run().map(Event::Message).or_else(|| match self.fetch(None) {
            Poll::Ready(event) => event,
            Poll::Pending => None,
        })
    }

    /// Adds a pattern, and returns the position from which its messages are sure to come. Earlier
    /// messages may come too, if the subscription has not yet read past them.
    pub fn add(&mut self, pattern: impl Into<Pattern>) -> Result<Position> {
        let pattern = pattern.into();
        check(&pattern)?;
        let index = self.node.while_running(|state| {
            state.flush();
            if !self.filter.contains(&pattern.0) {
                self.reader.add(state, &pattern.0);
            }
            self.reader.next_position(state)
        })?;
        self.filter.insert(pattern.0);
        self.run.iter_mut().for_each(|run| run.matches = None);
        Ok(Position { index, ..self.position })
    }

    /// Removes a pattern. Its messages that are still unread are skipped.
    pub fn remove(&mut self, pattern: &Pattern) {
        if !self.filter.contains(&pattern.0) {
            return;
        }
        self.node.with(|state| self.reader.remove(state, &pattern.0));
        self.filter.remove(&pattern.0);
        self.run.iter_mut().for_each(|run| run.matches = None);
    }

    /// How far it has read. To resume from here, pass this to
    /// [`after`](SubscriptionBuilder::after).
    pub fn position(&self) -> Position {
        self.position
    }

    /// Tells the node that you have processed this many more bytes of a large message. Without such
    /// calls, a subscriber that spends over 2 s on one message counts as stuck.
    pub fn note_progress(&mut self, bytes: usize) {
        self.node.with(|state| self.reader.note_progress(state, bytes as u64));
    }

    #[inline]
    fn next_in_run(&mut self) -> Option<Message> {
        let run = self.run.as_mut()?;
        while run.passed < run.batch.count {
            let Some(record) = run.batch.record_after(&run.record) else { break };
            if record.topic != run.record.topic {
                run.matches = None;
            }
            let place = run.numbering.place(run.passed);
            let (index, seq) = (run.first_index + place, run.batch.seq.wrapping_add(place));
            let record_bytes = record.payload.end - run.record.payload.end;
            (run.passed, run.record) = (run.passed + 1, record.clone());
            let topic = || &run.batch.block[record.topic.clone()];
            let matches = *run.matches.get_or_insert_with(|| self.filter.matches(topic()));
            if matches && index > self.position.index {
                self.position.index = index;
                self.consumed_bytes += record_bytes as u64;
                let (batch, channel) = (run.batch.clone(), run.numbering.channel());
                return Some(Message { batch, record, channel, seq, position: self.position });
            }
        }
        self.run = None;
        None
    }

    /// Takes items from the log, until one holds an event for this subscription.
    fn fetch(&mut self, waker: Option<&Waker>) -> Poll<Option<Event>> {
        loop {
            let consumed_bytes = std::mem::take(&mut self.consumed_bytes);
            let read = self.node.with(|state| {
                let mut read = self.reader.read(state, consumed_bytes, waker);
                // Only `try_next` flushes. `next` leaves it to the clock task, so batches can form.
                if read.is_pending() && waker.is_none() && state.engine().has_draft() {
                    state.flush();
                    read = self.reader.read(state, 0, None);
                }
                if read.is_pending() {
                    // Nothing up to here matches, so a resumed subscription need not look at it.
                    self.position.index = self.reader.next_position(state) - 1;
                }
                read
            });
            let Some((item, index)) = ready!(read) else { return Poll::Ready(None) };
            match item {
                Item::Batch(batch, numbering) => {
                    let (first_index, record) = (index.unwrap_or(0), Record::default());
                    self.run = Some(Run {
                        batch,
                        numbering,
                        first_index,
                        passed: 0,
                        record,
                        matches: None,
                    });
                }
                Item::Gap(gap) => {
                    self.position.index = index.unwrap_or(self.position.index);
                    return Poll::Ready(Some(Event::Gap(Gap::new(gap))));
                }
            }
            if let Some(message) = self.next_in_run() {
                return Poll::Ready(Some(Event::Message(message)));
            }
        }
    }
}

impl Stream for Subscription {
    type Item = Event;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Event>> {
        if let Some(message) = self.next_in_run() {
            return Poll::Ready(Some(Event::Message(message)));
        }
        // A subscriber that always finds more must still let the node's own tasks run.
        let budget = ready!(coop::poll_proceed(cx));
        let event = ready!(self.fetch(Some(cx.waker())));
        budget.made_progress();
        Poll::Ready(event)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        _ = self.node.while_intact(|state| self.reader.close(state, &self.filter));
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Subscription").field("position", &self.position).finish_non_exhaustive()
    }
}

fn check(pattern: &Pattern) -> Result<()> {
    Error::check_size("pattern", pattern.as_bytes().len(), MAX_TOPIC_BYTES)
}
