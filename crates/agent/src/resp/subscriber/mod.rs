//! A connection's channels and patterns.

mod cursors;
mod delivery;

use std::sync::Arc;

use bytes::Bytes;
use rumorwire::{
    ConnectivityChanges, MemberChanges, Pattern, PatternMap, Position, Subscription,
    SubscriptionBuilder,
};
use tokio::time::Instant;

use super::arguments::Arguments;
use super::keyspace::Keyspace;
use super::reply::{Encoder, Refusal, Reply};
use super::resuming::Resuming;
use crate::access::{MEMBERS, STATE};
use crate::json;
use crate::shared::{Agent, Client, Kind, Lease, Permit};

/// The overhead of one subscription, in this connection and the node together.
const ENTRY_BYTES: usize = 512;

/// Invariant: `entries` holds exactly the patterns of the `feeds`, and the lease is their cost.
pub struct Subscriber {
    client: Arc<Client>,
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
    _permit: Permit,
}

struct Feed {
    messages: Subscription,
    /// Where the latest of its subscriptions began.
    latest_since: Position,
    /// Bytes of large payloads that the node has handed over and the client has yet to take.
    draining_bytes: usize,
}

/// A place in each of a subscriber's feeds.
#[derive(Clone, Copy)]
pub struct Places([Position; 2]);

impl Places {
    /// The places after every message that the node has so far.
    pub async fn now(agent: &Agent) -> rumorwire::Result<Self> {
        let end = async |kind: Kind| agent.counts.of(kind).subscription().start().await;
        Ok(Self([end(Kind::Channel).await?.position(), end(Kind::Shard).await?.position()]))
    }
}

impl Subscriber {
    pub fn new(agent: &Agent, client: Arc<Client>, resumes_as: Option<Bytes>) -> Self {
        let (ended, entries, feeds, turn, members, states, keys) = Default::default();
        let resuming =
            resumes_as.map(|name| Box::new(Resuming::new(name, agent.bookmarks.clone())));
        let (resumed_at, held_gap, lease) = (None, None, agent.budget.lease());
        Self {
            client,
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
        let permit = self.client.permit(kind, kind.needs(&pattern))?;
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
        self.feeds[kind.feed()].iter_mut().for_each(|feed| feed.latest_since = since);
        let entry = Entry { pattern: pattern.clone(), since, _permit: permit };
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

    async fn listen(
        &mut self,
        agent: &Agent,
        kind: Kind,
        pattern: Pattern,
    ) -> rumorwire::Result<Position> {
        let mut messages = match &mut self.feeds[kind.feed()] {
            Some(feed) => return feed.messages.add(pattern),
            None if self.resuming.is_none() => self.new_feed(agent, kind).start().await?,
            None => self.new_feed(agent, kind).resumable().start().await?,
        };
        let since = messages.add(pattern)?;
        self.set_feed(kind, messages);
        Ok(since)
    }

    fn new_feed(&self, agent: &Agent, kind: Kind) -> SubscriptionBuilder {
        agent.counts.of(kind).subscription().label(self.client.to_string())
    }

    fn set_feed(&mut self, kind: Kind, messages: Subscription) {
        self.client.set_meter(kind, messages.meter());
        let latest_since = messages.position();
        self.feeds[kind.feed()] = Some(Feed { messages, latest_since, draining_bytes: 0 });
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
