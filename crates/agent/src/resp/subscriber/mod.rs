//! A connection's channels and patterns, and the events that match them.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use rumorwire::{
    Change, ConnectivityChanges, Cursor, Event, MemberChanges, Message, Pattern, PatternMap,
    Position, Subscription, Topics,
};
use serde::Serialize;
use tokio::time::Instant;

use super::arguments::Arguments;
use super::keyspace::{Keyspace, notifications};
use super::reply::{Encoder, LEAST_SHARED_BYTES, Refusal, Reply, SHARED_BYTES};
use super::resuming::{MAX_SUBSCRIPTIONS, Resuming};
use crate::json;
use crate::shared::{Agent, GAP, Lease, MEMBERS, Outflow, STATE, is_reserved};

/// The overhead of one subscription, in this connection and the node together.
const ENTRY_BYTES: usize = 512;
/// The most events examined in one poll, so that a flood which matches nothing cannot hog a thread.
const MAX_EVENTS: usize = 4096;
/// How long after a client has resumed a gap waits for it to subscribe to the channel of gaps too.
const GAP_PATIENCE: Duration = Duration::from_secs(1);

/// What a subscription's name is: one channel, a glob, or one sharded channel.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

/// Invariant: `entries` holds exactly the patterns of the `feeds`, and the lease is their cost.
pub struct Subscriber {
    /// Why the connection must close, as soon as the events already encoded have been sent.
    ended: Option<&'static str>,
    /// The subscriptions, in one map for each [`Kind`].
    entries: [PatternMap<Entry>; 3],
    /// The ordinary messages and the sharded ones, each only while it has a subscription.
    feeds: [Option<Feed>; 2],
    /// The feed that is read first. They take turns.
    turn: usize,
    members: Option<MemberChanges>,
    states: Option<ConnectivityChanges>,
    keys: Keyspace,
    /// `Some` if the connection is named `resume:NAME`.
    resuming: Option<Box<Resuming>>,
    resumed_at: Option<Instant>,
    /// A gap that waits for a listener. The messages wait behind it.
    held_gap: Option<json::Gap>,
    lease: Lease,
}

struct Entry {
    pattern: Pattern,
    /// Where this subscription began. Older messages still arrive for the others; it skips them.
    since: Position,
}

struct Feed {
    messages: Subscription,
    /// Bytes of large payloads that the node has handed over and the client has yet to take.
    draining_bytes: usize,
}

/// A place in each of a subscriber's feeds.
#[derive(Clone, Copy)]
pub struct Places([Position; 2]);

impl Kind {
    /// Its namespace, counted as the agent's settings say.
    pub fn topics(self, agent: &Agent) -> &Topics {
        if self == Self::Shard { agent.counts.sharded() } else { agent.counts.channels() }
    }

    fn pattern(self, name: &[u8]) -> Pattern {
        if self == Self::Pattern { Pattern::glob(name) } else { Pattern::exact(name) }
    }

    fn feed(self) -> usize {
        usize::from(self == Self::Shard)
    }
}

impl Places {
    /// The places after every message that the node has so far.
    pub async fn now(agent: &Agent) -> rumorwire::Result<Self> {
        let end = async |kind: Kind| kind.topics(agent).subscription().start().await;
        Ok(Self([end(Kind::Channel).await?.position(), end(Kind::Shard).await?.position()]))
    }
}

impl Subscriber {
    pub fn new(agent: &Agent, resumes_as: Option<Bytes>) -> Self {
        let (ended, entries, feeds, turn, members, states, keys) = Default::default();
        let resuming =
            resumes_as.map(|name| Box::new(Resuming::new(name, agent.bookmarks.clone())));
        let (resumed_at, held_gap, lease) = (None, None, agent.budget.lease());
        Self {
            ended,
            entries,
            feeds,
            turn,
            members,
            states,
            keys,
            resuming,
            resumed_at,
            held_gap,
            lease,
        }
    }

    pub fn has_untold_gap(&self) -> bool {
        self.ended.is_some() || self.held_gap.is_some()
    }

    pub fn ended(&self) -> Option<&'static str> {
        self.ended
    }

    pub fn is_empty(&self) -> bool {
        self.entries.iter().all(PatternMap::is_empty)
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.entries[kind as usize].len()
    }

    /// The number of subscriptions in this kind's namespace, which Redis reports with each change.
    pub fn total(&self, kind: Kind) -> usize {
        match kind {
            Kind::Shard => self.count(kind),
            _ => self.count(Kind::Channel) + self.count(Kind::Pattern),
        }
    }

    pub fn all(&self, kind: Kind) -> Vec<Pattern> {
        self.entries[kind as usize].values().map(|entry| entry.pattern.clone()).collect()
    }

    /// Whether messages up to these places are still to be encoded.
    pub fn is_before(&self, Places(places): Places) -> bool {
        let is_before = |(feed, place): (&Option<Feed>, Position)| {
            feed.as_ref().is_some_and(|feed| feed.messages.position() < place)
        };
        self.ended.is_none() && !self.is_paused() && self.feeds.iter().zip(places).any(is_before)
    }

    /// Adds subscriptions, and confirms each. A named connection gets what it has missed on them.
    pub async fn add_all(
        &mut self,
        agent: &Agent,
        kind: Kind,
        names: Arguments<'_>,
        out: &mut Encoder,
    ) -> Result<(), Refusal> {
        let (mut cursors, resumes) = self.load_cursors(agent, kind, names).await?;
        let mut added = Ok(());
        for name in names.iter() {
            added = self.add(agent, kind, name, out).await;
            if added.is_err() {
                break;
            }
            if let Some((resuming, (pattern, cursor))) =
                self.resuming.as_mut().zip(cursors.remove_entry(&kind.pattern(name)))
            {
                resuming.add(kind.feed(), pattern, cursor);
            }
            let event = ["subscribe", "psubscribe", "ssubscribe"][kind as usize];
            confirm(out, event, Reply::bulk(name), self.total(kind));
        }
        if resumes {
            self.rewind(agent, kind)
                .await
                .inspect_err(|_| self.ended = Some("it cannot resume"))?;
        }
        added
    }

    /// Saves the cursors of a named connection when that is due.
    #[inline]
    pub fn poll_bookmarks(&mut self, cx: &mut Context, outflow: &mut Outflow, unwritten: usize) {
        let has_untold_gap = self.has_untold_gap();
        let Some(resuming) = &mut self.resuming else { return };
        if resuming.poll_due(cx) && !has_untold_gap {
            let cursors = self.feeds.each_mut().map(|feed| feed.as_mut()?.messages.cursor());
            resuming.advance(cursors, outflow, unwritten);
        }
    }

    /// The cursors of those `names` that are new to a named connection, and whether it resumes any.
    async fn load_cursors(
        &mut self,
        agent: &Agent,
        kind: Kind,
        names: Arguments<'_>,
    ) -> Result<(HashMap<Pattern, Arc<Cursor>>, bool), Refusal> {
        let Some(resuming) = &mut self.resuming else { return Ok(Default::default()) };
        let patterns = names.iter().filter(|name| kind != Kind::Channel || !is_reserved(name));
        let patterns = patterns.map(|name| kind.pattern(name));
        let new =
            Vec::from_iter(patterns.filter(|it| self.entries[kind as usize].get(it).is_none()));
        if resuming.len() + new.len() > MAX_SUBSCRIPTIONS {
            return Err(Refusal::err(format_args!(
                "a connection with a `resume:` name has at most {MAX_SUBSCRIPTIONS} subscriptions"
            )));
        }
        let loaded = resuming.load(kind.feed(), new, kind.topics(agent)).await;
        // Clients do not repeat a refused SUBSCRIBE, but they do reconnect.
        if let Err(rumorwire::Error::Loading | rumorwire::Error::Stopped) = loaded {
            self.ended = Some("its cursors are not loaded");
        }
        let (cursors, resumes) = loaded?;
        let feed = self.feeds[kind.feed()].as_mut().filter(|_| resumes);
        if let Some(cursor) = feed.and_then(|feed| feed.messages.cursor()) {
            resuming.note_feed(kind.feed(), cursor);
        }
        Ok((cursors, resumes))
    }

    /// Starts a feed again, from the earliest cursor of its channels.
    async fn rewind(&mut self, agent: &Agent, kind: Kind) -> rumorwire::Result<()> {
        let earliest = self.resuming.as_ref().and_then(|resuming| resuming.earliest(kind.feed()));
        let Some(earliest) = earliest else { return Ok(()) };
        let kinds = [Kind::Channel, Kind::Pattern, Kind::Shard].into_iter();
        let patterns = kinds.filter(|it| it.feed() == kind.feed()).flat_map(|it| self.all(it));
        // The agent's own channels come later, so that their lane cannot be a cause for a gap.
        let (own, others): (Vec<_>, Vec<_>) =
            patterns.partition(|it| kind != Kind::Shard && is_reserved(it.as_bytes()));
        let builder = kind.topics(agent).subscription().resume(earliest);
        let mut messages =
            others.into_iter().fold(builder, |it, pattern| it.pattern(pattern)).start().await?;
        own.into_iter().try_for_each(|pattern| messages.add(pattern).map(drop))?;
        self.feeds[kind.feed()] = Some(Feed { messages, draining_bytes: 0 });
        self.resumed_at = Some(Instant::now());
        Ok(())
    }

    /// Whether no message may be encoded for now.
    fn is_paused(&self) -> bool {
        self.held_gap.is_some() || self.resuming.as_ref().is_some_and(|it| it.is_paused())
    }

    /// Adds a subscription. Unread changes of the store may be encoded to `out` first.
    async fn add(
        &mut self,
        agent: &Agent,
        kind: Kind,
        name: &[u8],
        out: &mut Encoder,
    ) -> Result<(), Refusal> {
        let pattern = kind.pattern(name);
        if self.entries[kind as usize].get(&pattern).is_some() {
            return Ok(());
        }
        let held = self.lease.bytes() + cost(name);
        if held > agent.budget.share() {
            return Err(Refusal::too_large("the set of subscriptions", agent.budget.share()));
        }
        if kind != Kind::Shard {
            for (database, change) in self.keys.cover(&agent.databases, &pattern).await? {
                self.on_change(out, database, change);
            }
        }
        if !self.lease.try_grow(held) {
            return Err(Refusal::no_room());
        }
        let added = self.listen(agent, kind, pattern.clone()).await;
        let since = added.inspect_err(|_| self.lease.set(held - cost(name)))?;
        let entry = Entry { pattern: pattern.clone(), since };
        let hears_members = kind != Kind::Shard && hears_agent(&entry) && pattern.matches(MEMBERS);
        if hears_members && self.members.is_none() {
            self.members = Some(agent.node.watch_members().skip_snapshot());
        }
        if kind == Kind::Channel && name == STATE {
            self.states = Some(agent.node.watch_connectivity());
        }
        self.entries[kind as usize].insert(pattern, entry);
        Ok(())
    }

    pub fn remove(&mut self, kind: Kind, name: &[u8]) {
        let Some(entry) = self.entries[kind as usize].remove(&kind.pattern(name)) else { return };
        self.lease.set(self.lease.bytes() - cost(name));
        self.resuming.iter_mut().for_each(|it| it.remove(kind.feed(), &entry.pattern));
        self.states.take_if(|_| kind == Kind::Channel && name == STATE);
        match (self.total(kind), &mut self.feeds[kind.feed()]) {
            (1.., Some(feed)) => feed.messages.remove(&entry.pattern),
            (_, feed) => *feed = None,
        }
        if self.total(Kind::Channel) == 0 {
            (self.members, self.keys) = Default::default();
        }
    }

    /// Tells the node that a client which is busy with one large message is not stuck.
    pub fn note_sent(&mut self, bytes: usize) {
        if self.feeds.iter().flatten().all(|feed| feed.draining_bytes == 0) {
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

    async fn listen(
        &mut self,
        agent: &Agent,
        kind: Kind,
        pattern: Pattern,
    ) -> rumorwire::Result<Position> {
        let mut messages = match &mut self.feeds[kind.feed()] {
            Some(feed) => return feed.messages.add(pattern),
            None if self.resuming.is_none() => kind.topics(agent).subscription().start().await?,
            None => kind.topics(agent).subscription().resumable().start().await?,
        };
        let since = messages.add(pattern)?;
        self.feeds[kind.feed()] = Some(Feed { messages, draining_bytes: 0 });
        Ok(since)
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
        if message.payload().len() * (1 + self.count(Kind::Pattern)) < SHARED_BYTES {
            self.push(out, (kind, topic), wanted, |out| out.bulk(message.payload()));
        } else {
            let payload = message.clone().into_payload();
            let copies = self.push(out, (kind, topic), wanted, |out| out.shared_bulk(&payload));
            self.feeds[feed].iter_mut().for_each(|it| it.draining_bytes += copies * payload.len());
        }
    }

    fn on_change(&mut self, out: &mut Encoder, database: u8, change: Change) {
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
            out.push_header(3);
            out.bulk(if kind == Kind::Shard { b"smessage" } else { b"message" });
            out.bulk(channel);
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

/// Encodes the notice that a subscription has begun or ended, which leaves `total` of them.
pub fn confirm(out: &mut Encoder, event: &str, name: Reply, total: usize) {
    out.push_header(3);
    out.bulk(event.as_bytes());
    out.reply(name);
    out.reply(Reply::count(total));
}

/// Whether a subscription may match the agent's own channels. `PSUBSCRIBE *` must not; `__*` may.
fn hears_agent(entry: &Entry) -> bool {
    entry.pattern.as_bytes().starts_with(b"__")
}

fn cost(name: &[u8]) -> usize {
    ENTRY_BYTES + 3 * name.len()
}
