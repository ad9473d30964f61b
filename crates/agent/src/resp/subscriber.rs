//! A connection's channels and patterns, and the events that match them.

use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use rumorwire::{
    Change, Event, MemberChanges, Message, Pattern, PatternMap, Position, Subscription,
};
use serde::Serialize;

use super::keyspace::Keyspace;
use super::reply::{Encoder, LEAST_SHARED_BYTES, Refusal, SHARED_BYTES};
use crate::json;
use crate::shared::{Agent, GAP, KEYSPACE, Kind, Lease, Listening, MEMBERS, is_reserved};

/// The overhead of one subscription, in this connection, the agent and the node together.
const ENTRY_BYTES: usize = 512;

/// The most events examined in one poll, so that a flood which matches nothing cannot hog a thread.
const MAX_EVENTS: usize = 4096;

/// Invariant: `entries` holds exactly the patterns of `messages`, and the lease is their cost.
pub struct Subscriber {
    /// Why the connection must close, as soon as the events already encoded have been sent.
    ended: Option<&'static str>,
    /// The subscriptions, in one map for each [`Kind`].
    entries: [PatternMap<Entry>; 2],
    messages: Subscription,
    members: Option<MemberChanges>,
    keys: Keyspace,
    /// Bytes of large payloads that the node has handed over and the client has yet to take.
    draining_bytes: usize,
    lease: Lease,
}

struct Entry {
    listening: Listening,
    /// Where this subscription began. Older messages still arrive for the others; it skips them.
    since: Position,
}

impl Subscriber {
    pub async fn new(agent: &Agent) -> Result<Self, Refusal> {
        Ok(Self {
            ended: None,
            entries: Default::default(),
            messages: agent.node.subscription().start().await?,
            members: None,
            keys: Keyspace::default(),
            draining_bytes: 0,
            lease: agent.budget.lease(),
        })
    }

    pub fn ended(&self) -> Option<&'static str> {
        self.ended
    }

    /// The number of channels and patterns together.
    pub fn total(&self) -> usize {
        self.entries.iter().map(PatternMap::len).sum()
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.entries[kind as usize].len()
    }

    pub fn all(&self, kind: Kind) -> Vec<Pattern> {
        self.entries[kind as usize].values().map(|it| it.listening.pattern().clone()).collect()
    }

    /// Whether messages up to `position` are still to be encoded.
    pub fn is_before(&self, position: Position) -> bool {
        self.ended.is_none() && self.messages.position() < position
    }

    /// Adds a subscription. Unread changes of the store may be encoded to `out` first.
    pub async fn add(
        &mut self,
        agent: &Agent,
        kind: Kind,
        name: &[u8],
        out: &mut Encoder,
    ) -> Result<(), Refusal> {
        if self.entries[kind as usize].get(&kind.pattern(name)).is_some() {
            return Ok(());
        }
        let held = self.lease.bytes() + cost(name);
        if held > agent.budget.share() {
            return Err(Refusal::too_large("the set of subscriptions", agent.budget.share()));
        }
        for change in self.keys.cover(agent.node.store(), kind, name).await? {
            self.on_change(out, change);
        }
        if !self.lease.try_grow(held) {
            return Err(Refusal::no_room());
        }
        let listening = agent.channels.listen(kind, name);
        let added = self.messages.add(listening.pattern().clone());
        let since = added.inspect_err(|_| self.lease.set(held - cost(name)))?;
        let (pattern, entry) = (listening.pattern().clone(), Entry { listening, since });
        if self.members.is_none() && hears_agent(&entry) && pattern.matches(MEMBERS) {
            self.members = Some(agent.node.watch_members().skip_snapshot());
        }
        self.entries[kind as usize].insert(pattern, entry);
        Ok(())
    }

    pub fn remove(&mut self, kind: Kind, name: &[u8]) {
        if let Some(entry) = self.entries[kind as usize].remove(&kind.pattern(name)) {
            self.messages.remove(entry.listening.pattern());
            self.lease.set(self.lease.bytes() - cost(name));
        }
    }

    /// Tells the node that a client which is busy with one large message is not stuck.
    pub fn note_sent(&mut self, bytes: usize) {
        let progress = bytes.min(self.draining_bytes);
        if progress > 0 {
            self.draining_bytes -= progress;
            self.messages.note_progress(progress);
        }
    }

    /// Encodes waiting events until `out` holds `limit` bytes. `waker` is woken when there are
    /// more. Without a waker, this also takes the messages that the node is still batching.
    pub fn deliver(&mut self, waker: Option<&Waker>, out: &mut Encoder, limit: usize) {
        let cx = &mut Context::from_waker(waker.unwrap_or(Waker::noop()));
        // Roster and store changes go first, but get only half, so they cannot starve messages.
        let mut has_notices = true;
        for count in 0..MAX_EVENTS {
            if out.remaining() >= limit || self.ended.is_some() {
                return;
            }
            has_notices = has_notices
                && count < MAX_EVENTS / 2
                && out.remaining() < limit / 2
                && self.deliver_notice(cx, out);
            if !has_notices {
                let next = match waker {
                    Some(_) => self.messages.poll_next_unpin(cx),
                    None => self.messages.try_next().map(Some).map_or(Poll::Pending, Poll::Ready),
                };
                match next {
                    Poll::Ready(Some(Event::Message(message))) => self.on_message(out, message),
                    Poll::Ready(Some(Event::Gap(gap))) => self.on_gap(out, &gap.into()),
                    Poll::Ready(Some(_)) => {}
                    Poll::Ready(None) => self.ended = Some("the node has stopped"),
                    Poll::Pending if count < MAX_EVENTS / 2 => return,
                    Poll::Pending => break,
                }
            }
        }
        cx.waker().wake_by_ref();
    }

    /// Encodes one change of the roster or the store. Returns whether there was one.
    fn deliver_notice(&mut self, cx: &mut Context, out: &mut Encoder) -> bool {
        let member = self.members.as_mut().map_or(Poll::Pending, |it| it.poll_next_unpin(cx));
        if let Poll::Ready(Some(member)) = member {
            self.notify(out, MEMBERS, &json::Member::from(member));
        } else if let Poll::Ready(Some(change)) = self.keys.poll_next(cx) {
            self.on_change(out, change);
        } else {
            return false;
        }
        true
    }

    fn on_message(&mut self, out: &mut Encoder, message: Message) {
        let (topic, at) = (message.topic_bytes(), message.position());
        if is_reserved(topic) {
            return;
        }
        let wanted = |entry: &Entry| entry.since <= at;
        if message.payload().len() * (1 + self.count(Kind::Pattern)) < SHARED_BYTES {
            self.push(out, topic, wanted, |out| out.bulk(message.payload()));
        } else {
            let payload = message.clone().into_payload();
            let copies = self.push(out, topic, wanted, |out| out.shared_bulk(&payload));
            self.draining_bytes += copies * payload.len();
        }
    }

    fn on_change(&mut self, out: &mut Encoder, change: Change) {
        let (key, event) = match change {
            Change::Set(entry) => (entry.key, "set"),
            Change::Deleted(key) => (key, "del"),
            Change::Expired(key) => (key, "expired"),
            Change::Lagged => return self.on_gap(out, &json::Gap::default()),
            _ => return,
        };
        let channel = [KEYSPACE, &key].concat();
        self.push(out, &channel, hears_agent, |out| out.bulk(event.as_bytes()));
    }

    /// Reports a gap. A client that does not listen for gaps is disconnected, so no loss is silent.
    fn on_gap(&mut self, out: &mut Encoder, gap: &json::Gap) {
        if self.notify(out, GAP, gap) == 0 {
            tracing::warn!(
                "disconnecting a Redis subscriber that does not listen to __rumorwire__:gap: {gap}"
            );
            self.ended = Some("it missed messages");
        }
    }

    fn notify(&self, out: &mut Encoder, channel: &[u8], notice: &impl Serialize) -> usize {
        let notice = serde_json::to_vec(notice).unwrap_or_default();
        self.push(out, channel, hears_agent, |out| out.bulk(&notice))
    }

    /// Encodes an event once for each subscription that it matches, and counts those.
    fn push(
        &self,
        out: &mut Encoder,
        channel: &[u8],
        wanted: impl Fn(&Entry) -> bool,
        payload: impl Fn(&mut Encoder),
    ) -> usize {
        let [channels, patterns] = &self.entries;
        let mut copies = 0;
        if channels.matching(channel).any(&wanted) {
            out.push_header(3);
            out.bulk(b"message");
            out.bulk(channel);
            payload(out);
            copies += 1;
        }
        if patterns.is_empty() {
            return copies;
        }
        let shared = (channel.len() >= LEAST_SHARED_BYTES).then(|| Bytes::copy_from_slice(channel));
        for entry in patterns.matching(channel).filter(|entry| wanted(entry)) {
            out.push_header(4);
            out.bulk(b"pmessage");
            out.bulk(entry.listening.pattern().as_bytes());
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

/// Whether a subscription may match reserved channels. `PSUBSCRIBE *` must not; `__*` may.
fn hears_agent(entry: &Entry) -> bool {
    entry.listening.pattern().as_bytes().starts_with(b"__")
}

fn cost(name: &[u8]) -> usize {
    ENTRY_BYTES + 3 * name.len()
}
