//! A cursor into the node's log of deliveries.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use rumorwire_core::Namespace;
use rumorwire_core::delivery::inbox::{Filter, Item};
use rumorwire_core::engine::Interest;
use rumorwire_core::resume::Replay;
use rumorwire_core::wire::subscriptions::MAX_TOPIC_BYTES;
use tokio::task::coop;

use super::run::Run;
use crate::runtime::{Owner, Reader, State};
use crate::{Cursor, Error, Event, Gap, Meter, Pattern, Position, Result};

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
    /// `Some` if it keeps a cursor.
    replay: Option<Box<Replay>>,
    /// The position of the last message or gap that was returned or skipped.
    position: Position,
}

/// A subscription that has not started. See [`Node::subscription`](crate::Node::subscription).
#[derive(Debug)]
#[must_use]
pub struct SubscriptionBuilder {
    node: Arc<Owner>,
    namespace: Namespace,
    patterns: Vec<Pattern>,
    after: Option<Position>,
    from: Option<Cursor>,
    keeps_cursor: bool,
    holds_back: bool,
    joins_routes: bool,
    label: Option<String>,
}

impl SubscriptionBuilder {
    pub(super) fn new(node: Arc<Owner>, namespace: Namespace) -> Self {
        let (patterns, after, from, keeps_cursor, joins_routes, label) = Default::default();
        Self {
            node,
            namespace,
            patterns,
            after,
            from,
            keeps_cursor,
            holds_back: true,
            joins_routes,
            label,
        }
    }

    /// Adds a pattern. A message that matches several is still received once.
    pub fn pattern(mut self, pattern: impl Into<Pattern>) -> Self {
        self.patterns.push(pattern.into());
        self
    }

    /// Starts just after an earlier position, rather than now. If the node no longer holds that
    /// position, or it came from another process, the first event is a [`Gap`]. There is also one
    /// if the node has since left the lane of a [route](crate::Route) that a pattern could match.
    pub fn after(mut self, position: Position) -> Self {
        self.after = Some(position);
        self
    }

    /// Makes the subscription lossy: publishers never wait for it. If it is too slow, it loses
    /// messages and gets a [`Gap`]. It is not [counted](crate::Topics) as a subscriber.
    ///
    /// It draws the topics of a [route](crate::Route) to its node only if a pattern lies wholly
    /// within that route's, as `video.1` does in `video.*`, or if it is [`routed`](Self::routed).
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
        if self.keeps_cursor && self.after.is_some() {
            return Err(Error::Refused(
                "a subscription that keeps a cursor cannot start after a position".into(),
            ));
        }
        let (reader, position, replay) = self.node.while_running(|state| {
            state.flush();
            let replay = match self.from {
                Some(cursor) => {
                    check_cursor(&cursor, self.namespace, state)?;
                    filter.want_history();
                    Some(state.engine().resume_replay(cursor.seen, &filter, state.now()))
                }
                None => self
                    .keeps_cursor
                    .then(|| state.engine().start_replay(self.namespace, state.now())),
            };
            // Each namespace has a log of its own, in which the other's positions mean nothing.
            let process = state.engine().id() ^ self.namespace as u64;
            let next = state.io().inbox(self.namespace).next_position();
            let start = match self.after {
                None => next,
                Some(after) if after.process == process => after.index.saturating_add(1),
                Some(_) => u64::MAX,
            };
            let is_wide = self.holds_back || self.joins_routes || self.keeps_cursor;
            let interest = if is_wide { Interest::Overlapping } else { Interest::Contained };
            let reader =
                Reader::open(state, self.namespace, &filter, start, (self.holds_back, interest));
            self.label.into_iter().for_each(|it| state.labels().set(reader.subscriber(), it));
            Ok::<_, Error>((
                reader,
                Position { process, index: start.min(next) - 1 },
                replay.map(Box::new),
            ))
        })??;
        let node = self.node;
        Ok(Subscription { node, reader, filter, run: None, replay, position })
    }

    /// Makes the subscription keep a [`cursor`](Subscription::cursor), from which a later one can
    /// [`resume`](Self::resume) on any node.
    pub fn resumable(mut self) -> Self {
        self.keeps_cursor = true;
        self
    }

    /// Starts from a cursor, rather than now. The subscription first gets the messages that it has
    /// missed, once and in each publisher's order, and then goes on live. It keeps a cursor too.
    ///
    /// The node fetches from its peers what it does not retain itself. For what no one retains, the
    /// subscription gets a [`Gap`]. Its first event is also a gap if the node cannot tell what was
    /// missed: for example, if the cursor is older than the retention time, or a pattern matches
    /// topics that do not go by Plumtree.
    ///
    /// [`start`](Self::start) fails with [`Error::Cursor`] if the cursor is from another cluster.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> rumorwire::Result<()> {
    /// # use rumorwire::{Event, Node};
    /// # let one = Node::builder().start().await?;
    /// let mut orders = one.subscription().pattern("orders.*").resumable().start().await?;
    /// let saved = orders.cursor().unwrap().to_string();
    /// drop(orders);
    /// one.publish("orders.new", "two lamps").await?;
    ///
    /// let other = Node::builder().join(one.local_addr()).start().await?;
    /// let mut orders = other.subscription().pattern("orders.*").resume(saved.parse()?).start().await?;
    /// assert!(matches!(orders.next().await, Some(Event::Message(it)) if it.payload() == b"two lamps"));
    /// # other.shutdown().await?;
    /// # one.shutdown().await
    /// # }
    /// ```
    pub fn resume(mut self, cursor: Cursor) -> Self {
        self.from = Some(cursor);
        self.resumable()
    }

    /// Makes a [lossy](Self::lossy) subscription get the topics of every [route](crate::Route) that
    /// it could match, as any other subscription does.
    pub fn routed(mut self) -> Self {
        self.joins_routes = true;
        self
    }

    /// Says what to call the subscription when publishers wait for it. Every node then shows the
    /// first 256 bytes of this in its [`holdups`](crate::Status::holdups). Without a label, a
    /// subscription is called by one of its patterns.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.label = Some(label.into());
        self
    }
}

impl Subscription {
    /// Waits for the next event. Nothing is lost if the future is dropped.
    #[inline]
    pub async fn next(&mut self) -> Option<Event> {
        poll_fn(|cx| self.poll_event(Some(cx.waker()))).await
    }

    /// The next event, if one is ready. Once this returns `None`, the subscription has given every
    /// matching message whose [`publish`](crate::Node::publish) call on this node had returned.
    /// The exception is a resumed subscription that still waits for what it had missed.
    ///
    /// To ensure that, it sends the node's unfinished batch of messages early. So under load, wait
    /// with [`next`](Self::next) rather than calling this in a loop.
    #[inline]
    pub fn try_next(&mut self) -> Option<Event> {
        match self.poll_event(None) {
            Poll::Ready(event) => event,
            Poll::Pending => None,
        }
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
        self.run.iter_mut().for_each(Run::forget_matches);
        Ok(Position { index, ..self.position })
    }

    /// Removes a pattern. Its messages that are still unread are skipped.
    pub fn remove(&mut self, pattern: &Pattern) {
        if !self.filter.contains(&pattern.0) {
            return;
        }
        self.node.with(|state| self.reader.remove(state, &pattern.0));
        self.filter.remove(&pattern.0);
        self.run.iter_mut().for_each(Run::forget_matches);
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

    /// What it has returned so far, unless it is not [`resumable`](SubscriptionBuilder::resumable).
    /// The cursor is exact after every event, and also once the node has stopped.
    ///
    /// The cursor moves on while other topics' messages go by, and an old one expires. So save it
    /// every few seconds even if no message comes.
    pub fn cursor(&mut self) -> Option<Cursor> {
        let replay = self.replay.as_mut()?;
        self.run.iter().for_each(|run| run.note_passed(replay));
        let reading = self.run.as_ref().and_then(Run::unfinished_from);
        Some(self.node.with(|state| self.reader.cursor(state, replay, reading)))
    }

    /// A handle with which another task can see how far the subscription is behind.
    pub fn meter(&self) -> Meter {
        Meter::new(Arc::clone(&self.node), self.reader.subscriber())
    }

    /// The next event. The `waker` is woken when there is one.
    #[inline(always)]
    fn poll_event(&mut self, waker: Option<&Waker>) -> Poll<Option<Event>> {
        loop {
            let run = self.run.as_mut();
            if let Some(message) = run.and_then(|it| it.next(&self.filter, &mut self.position)) {
                return Poll::Ready(Some(Event::Message(message)));
            }
            match ready!(self.poll_item(waker)) {
                Some((Item::Batch(batch, numbering), index)) => {
                    self.run = Some(Run::new((batch, numbering), index, self.replay.as_deref()));
                }
                Some((Item::Gap(gap), index)) => {
                    self.position.index = index.unwrap_or(self.position.index);
                    return Poll::Ready(Some(Event::Gap(Gap::new(gap))));
                }
                None => return Poll::Ready(None),
            }
        }
    }

    /// Ends the batch being read, and takes the next item with its position.
    fn poll_item(&mut self, waker: Option<&Waker>) -> Poll<Option<(Item, Option<u64>)>> {
        // A subscriber that always finds more must still let the node's own tasks run.
        let budget = match waker {
            Some(waker) => Some(ready!(coop::poll_proceed(&mut Context::from_waker(waker)))),
            None => None,
        };
        let run = self.run.take();
        run.iter().zip(&mut self.replay).for_each(|(run, replay)| run.note_passed(replay));
        let consumed_bytes = run.as_ref().map_or(0, Run::progress_bytes);
        let item = ready!(self.node.with(|state| {
            let mut take = |state: &mut State, bytes| match &mut self.replay {
                None => self.reader.read(state, bytes, waker),
                Some(replay) => self.reader.replay(state, replay, bytes, waker),
            };
            let mut read = take(state, consumed_bytes);
            // Only `try_next` flushes. `next` leaves it to the clock task, so batches can form.
            if read.is_pending() && waker.is_none() && state.engine().has_draft() {
                state.flush();
                read = take(state, 0);
            }
            if read.is_pending() && self.replay.as_ref().is_none_or(|it| it.is_live()) {
                // Nothing up to here matches, so a resumed subscription need not look at it.
                self.position.index = self.reader.next_position(state) - 1;
            }
            read
        }));
        budget.iter().for_each(|budget| budget.made_progress());
        Poll::Ready(item)
    }
}

impl Stream for Subscription {
    type Item = Event;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Event>> {
        self.poll_event(Some(cx.waker()))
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

fn check_cursor(cursor: &Cursor, namespace: Namespace, state: &mut State) -> Result<()> {
    // After a rotation of the cluster key, the roster still shows whose cursor it is.
    let eldest = state.engine().members().and_then(|members| members.get(cursor.seen.eldest()));
    if eldest.is_none() && !state.keys().has_tag(cursor.cluster) {
        let cause = "the cursor is from another cluster, whose key this one does not have";
        return Err(Error::Cursor(cause.into()));
    }
    if cursor.seen.namespace() != namespace {
        let cause =
            "the cursor is for the other namespace: sharded topics have cursors of their own";
        return Err(Error::Cursor(cause.into()));
    }
    Ok(())
}

fn check(pattern: &Pattern) -> Result<()> {
    Error::check_size("pattern", pattern.as_bytes().len(), MAX_TOPIC_BYTES)
}
