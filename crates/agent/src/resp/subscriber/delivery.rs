//! Encodes the events that match a connection's subscriptions.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use rumorwire::{Change, Event, Message, Position};
use serde::Serialize;

use super::{Entry, Feed, Kind, Subscriber, hears_agent};
use crate::access::{GAP, MEMBERS, STATE, is_reserved};
use crate::json;
use crate::resp::keyspace::notifications;
use crate::resp::reply::{Encoder, LEAST_SHARED_BYTES, SHARED_BYTES};

/// The most events examined in one poll, so that a flood which matches nothing cannot hog a thread.
const MAX_EVENTS: usize = 4096;
/// How long after a client has resumed a gap waits for it to subscribe to the channel of gaps too.
const GAP_PATIENCE: Duration = Duration::from_secs(1);

impl Subscriber {
    /// Tells the node that a client which is busy with one large message is not stuck. Nor is one
    /// that `has_plenty` encoded already, and so takes no further message yet.
    pub fn note_sent(&mut self, bytes: usize, has_plenty: bool) {
        if !has_plenty && self.feeds.iter().flatten().all(|feed| feed.draining_bytes == 0) {
            return;
        }
        // The message holds up the other feed too.
        for feed in self.feeds.iter_mut().flatten() {
            feed.draining_bytes = feed.draining_bytes.saturating_sub(bytes);
            feed.messages.note_progress(bytes);
        }
    }

    /// Encodes waiting events until `out` holds `limit` bytes. `waker` is woken when there are
    /// more. Without a waker, this also takes the messages that the node is still batching.
    pub fn deliver(&mut self, waker: Option<&Waker>, out: &mut Encoder, limit: usize) {
        let cx = &mut Context::from_waker(waker.unwrap_or(Waker::noop()));
        if let Some(gap) = self.held_gap.take() {
            self.on_gap(out, gap);
        }
        // Roster and store changes go first, but get only half, so they cannot starve messages.
        let mut has_notices = true;
        let mut feeds = [self.turn, 1 - self.turn].into_iter().peekable();
        for count in 0..MAX_EVENTS {
            if out.remaining() >= limit || self.ended.is_some() {
                return;
            }
            has_notices = has_notices
                && count < MAX_EVENTS / 2
                && out.remaining() < limit / 2
                && self.deliver_notice(cx, out);
            match feeds.peek() {
                _ if has_notices => {}
                Some(&feed) => _ = feeds.next_if(|_| !self.deliver_message(feed, waker, out)),
                None if count < MAX_EVENTS / 2 => return,
                None => break,
            }
        }
        cx.waker().wake_by_ref();
    }

    /// Encodes one message or gap of a feed. Returns whether there was one.
    #[inline]
    fn deliver_message(&mut self, feed: usize, waker: Option<&Waker>, out: &mut Encoder) -> bool {
        let is_paused = self.is_paused();
        let (Some(Feed { messages, .. }), false) = (&mut self.feeds[feed], is_paused) else {
            return false;
        };
        let next = match waker {
            Some(waker) => messages.poll_next_unpin(&mut Context::from_waker(waker)),
            None => messages.try_next().map(Some).map_or(Poll::Pending, Poll::Ready),
        };
        match next {
            Poll::Ready(Some(Event::Message(message))) => self.on_message(out, feed, message),
            Poll::Ready(Some(Event::Gap(gap))) => self.on_gap(out, gap.into()),
            Poll::Ready(Some(_)) => {}
            Poll::Ready(None) => self.ended = Some("the node has stopped"),
            Poll::Pending => return false,
        }
        self.turn = 1 - feed;
        true
    }

    /// Encodes one change of the roster, the agent's state or the store. Returns whether there was one.
    fn deliver_notice(&mut self, cx: &mut Context, out: &mut Encoder) -> bool {
        let member = self.members.as_mut().map_or(Poll::Pending, |it| it.poll_next_unpin(cx));
        if let Poll::Ready(Some(member)) = member {
            self.notify(out, MEMBERS, &json::Member::from(member));
        } else if let Some(Poll::Ready(Some(state))) =
            self.states.as_mut().map(|it| it.poll_next_unpin(cx))
        {
            let notice = serde_json::to_vec(&json::State::from(state)).unwrap_or_default();
            self.push(
                out,
                (Kind::Channel, STATE),
                |it| !it.pattern.is_glob(),
                |out| out.bulk(&notice),
            );
        } else if let Some((database, change)) = self.keys.poll_next(cx) {
            self.on_change(out, database, change);
        } else {
            return false;
        }
        true
    }

    fn on_message(&mut self, out: &mut Encoder, feed: usize, message: Message) {
        let (topic, at) = (message.topic_bytes(), message.position());
        let kind = if feed == Kind::Shard.feed() { Kind::Shard } else { Kind::Channel };
        if kind != Kind::Shard && is_reserved(topic) {
            return;
        }
        if let Some(resuming) = &mut self.resuming {
            let kinds = if kind == Kind::Shard { &self.entries[2..] } else { &self.entries[..2] };
            let matching = kinds.iter().flat_map(|entries| entries.matching(topic));
            matching.for_each(|entry| resuming.note_message(feed, &entry.pattern));
        }
        let wanted = |entry: &Entry| match &self.resuming {
            None => entry.since <= at,
            Some(resuming) => resuming.is_owed(feed, &entry.pattern, &message),
        };
        let is_small = message.payload().len() * (1 + self.count(Kind::Pattern)) < SHARED_BYTES;
        if is_small && self.is_plainly_wanted(feed, at) {
            out.push_message_header(kind == Kind::Shard, topic);
            out.bulk(message.payload());
        } else if is_small {
            self.push(out, (kind, topic), wanted, |out| out.bulk(message.payload()));
        } else {
            let payload = message.clone().into_payload();
            let copies = self.push(out, (kind, topic), wanted, |out| out.shared_bulk(&payload));
            self.feeds[feed].iter_mut().for_each(|it| it.draining_bytes += copies * payload.len());
        }
    }

    /// Whether a feed's message is sure to be for exactly one channel, so that no look-up is needed.
    fn is_plainly_wanted(&self, feed: usize, at: Position) -> bool {
        let has_all_begun = self.feeds[feed].as_ref().is_some_and(|it| it.latest_since <= at);
        has_all_begun && self.resuming.is_none() && self.count(Kind::Pattern) == 0
    }

    pub(super) fn on_change(&mut self, out: &mut Encoder, database: u8, change: Change) {
        if change == Change::Lagged {
            return self.on_gap(out, json::Gap::default());
        }
        for (channel, payload) in notifications(database, change) {
            self.push(out, (Kind::Channel, &channel), hears_agent, |out| out.shared_bulk(&payload));
        }
    }

    /// Reports a gap. A client that does not listen for gaps is disconnected, so no loss is silent.
    fn on_gap(&mut self, out: &mut Encoder, gap: json::Gap) {
        if self.notify(out, GAP, &gap) > 0 {
            return;
        }
        if self.resumed_at.is_some_and(|at| at.elapsed() < GAP_PATIENCE) {
            self.held_gap = Some(gap);
            return;
        }
        tracing::warn!(
            "disconnecting a Redis subscriber that does not listen to __rumorwire__:gap: {gap}"
        );
        self.ended = Some("it missed messages");
        self.resuming.iter_mut().for_each(|resuming| resuming.forget());
    }

    fn notify(&self, out: &mut Encoder, channel: &[u8], notice: &impl Serialize) -> usize {
        let notice = serde_json::to_vec(notice).unwrap_or_default();
        self.push(out, (Kind::Channel, channel), hears_agent, |out| out.bulk(&notice))
    }

    /// Encodes an event once for each subscription that it matches, and counts those.
    fn push(
        &self,
        out: &mut Encoder,
        (kind, channel): (Kind, &[u8]),
        wanted: impl Fn(&Entry) -> bool,
        payload: impl Fn(&mut Encoder),
    ) -> usize {
        let (channels, patterns) =
            (&self.entries[kind as usize], &self.entries[Kind::Pattern as usize]);
        let mut copies = 0;
        if channels.matching(channel).any(&wanted) {
            out.push_message_header(kind == Kind::Shard, channel);
            payload(out);
            copies += 1;
        }
        if patterns.is_empty() || kind == Kind::Shard {
            return copies;
        }
        let shared = (channel.len() >= LEAST_SHARED_BYTES).then(|| Bytes::copy_from_slice(channel));
        for entry in patterns.matching(channel).filter(|entry| wanted(entry)) {
            out.push_header(4);
            out.bulk(b"pmessage");
            out.bulk(entry.pattern.as_bytes());
            match &shared {
                Some(channel) => out.shared_bulk(channel),
                None => out.bulk(channel),
            }
            payload(out);
            copies += 1;
        }
        copies
    }
}
