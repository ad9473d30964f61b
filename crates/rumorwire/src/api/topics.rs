//! Who subscribes to what, across the cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use rumorwire_core::subscriptions::{Listed, Scope, Table};
use rumorwire_core::{Namespace, Time};
use tokio::task::yield_now;
use tokio::time::timeout_at;

use super::publish::publish;
use crate::runtime::{Owner, SLICE, State};
use crate::{NamedCursors, Pattern, Result, Subscription, SubscriptionBuilder};

/// The topics of one namespace, and how many subscriptions they have on all live nodes. See
/// [`Node::topics`](crate::Node::topics) and [`Node::sharded_topics`](crate::Node::sharded_topics).
///
/// Each pattern of a [`Subscription`] counts as one, unless the subscription is lossy. This node's
/// own count at once. Another node's count about as soon as a message from it would arrive, and
/// until that node fails or leaves. Messages reach subscribers whether or not they are counted yet.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> rumorwire::Result<()> {
/// let node = rumorwire::Node::builder().start().await?;
/// let _orders = node.subscribe("orders.*").await?;
/// assert_eq!(node.topics().receivers("orders.new"), 1);
/// # node.shutdown().await
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Topics {
    node: Arc<Owner>,
    namespace: Namespace,
    scope: Scope,
}

/// How much is subscribed to. See [`Topics::stats`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopicStats {
    /// How many different [exact](Pattern::exact) topics have a subscriber.
    pub topics: u64,
    /// How many different [globs](Pattern::glob) have one.
    pub globs: u64,
}

/// The subscribers of one topic or glob.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audience {
    /// The topic or glob.
    pub pattern: Pattern,
    /// The name of each node that subscribes to it, with its number of subscriptions.
    pub nodes: BTreeMap<String, u64>,
}

/// A listing of topics and globs, in no particular order. See [`Topics::list`].
pub struct Audiences {
    topics: Topics,
    page: std::vec::IntoIter<Audience>,
    /// Where the next page begins, if there is one.
    next: Option<u64>,
}

impl Topics {
    pub(super) fn new(node: Arc<Owner>, namespace: Namespace) -> Self {
        Self { node, namespace, scope: Scope::Cluster }
    }

    /// The same topics, counting only this node's subscriptions. Messages still go to all nodes.
    #[must_use]
    pub fn local(self) -> Self {
        Self { scope: Scope::Local, ..self }
    }

    /// Publishes as [`Node::publish`](crate::Node::publish) does, and returns the message's
    /// [`receivers`](Self::receivers) at that moment.
    pub async fn publish(&self, topic: impl AsRef<[u8]>, payload: impl AsRef<[u8]>) -> Result<u64> {
        let (topic, payload) = (topic.as_ref(), payload.as_ref());
        let count = |state: &State, _| self.receivers_in(state.subscriptions().table(), topic);
        publish(&self.node, (self.namespace, topic), payload, false, count).await
    }

    /// Subscribes to the topics of this namespace that match a pattern, from now on.
    pub async fn subscribe(&self, pattern: impl Into<Pattern>) -> Result<Subscription> {
        self.subscription().pattern(pattern).start().await
    }

    /// Prepares a subscription in this namespace, with more options.
    pub fn subscription(&self) -> SubscriptionBuilder {
        SubscriptionBuilder::new(self.node.clone(), self.namespace)
    }

    /// How many subscriptions match a topic, by its exact name or by a glob.
    pub fn receivers(&self, topic: impl AsRef<[u8]>) -> u64 {
        self.read(|table| self.receivers_in(table, topic.as_ref()))
    }

    /// How many subscriptions there are to this very topic or glob.
    pub fn subscribers(&self, pattern: &Pattern) -> u64 {
        self.read(|table| table.subscribers(self.scope, self.namespace, &pattern.0))
    }

    /// How many different topics and globs have a subscriber.
    pub fn stats(&self) -> TopicStats {
        let (topics, globs) = self.read(|table| table.distinct(self.scope, self.namespace));
        TopicStats { topics: topics as u64, globs: globs as u64 }
    }

    /// Lists every topic and glob that has a subscriber. One that comes or goes meanwhile may be
    /// left out, and none is listed twice.
    pub fn list(&self) -> Audiences {
        Audiences { topics: self.clone(), page: Default::default(), next: Some(0) }
    }

    /// Waits up to 2 s while this node loads the other nodes' subscriptions, as it does when it
    /// joins and after a partition. Await this before you act on a count.
    pub async fn loaded(&self) -> Result<()> {
        let is_loaded = |state: &State| {
            self.scope == Scope::Local
                || (state.engine().knows_cluster(state.now()) && state.subscriptions().is_loaded())
        };
        let wait_until = |state: &mut State| {
            let until = state.subscriptions().worth_waiting_until(Time::ZERO);
            (until > state.now() && !is_loaded(state)).then_some(until)
        };
        let Some(until) = self.node.while_running(wait_until)? else { return Ok(()) };
        let loaded = self.node.until(|state| is_loaded(state).then_some(()));
        timeout_at(self.node.config().epoch + (until - Time::ZERO), loaded).await.unwrap_or(Ok(()))
    }

    /// A sentence on why the counts may be too low, if there is a lasting reason: the roster is
    /// off, a member is of an older release, or the table is full or still loading.
    pub fn shortfall(&self) -> Option<String> {
        let no_roster = "with the roster off, subscriber counts cover only this node";
        self.node.with(|state| match self.scope {
            Scope::Local => None,
            Scope::Cluster if state.engine().members().is_none() => Some(no_roster.into()),
            Scope::Cluster => state.subscriptions_warning(),
        })
    }

    /// The cursors that the cluster keeps by name, for subscriptions in this namespace.
    pub fn named_cursors(&self) -> NamedCursors {
        NamedCursors::new(self.node.clone(), self.namespace)
    }

    #[inline]
    fn receivers_in(&self, table: &Table, topic: &[u8]) -> u64 {
        table.receivers(self.scope, self.namespace, topic)
    }

    fn read<T>(&self, read: impl FnOnce(&Table) -> T) -> T {
        self.node.with(|state| read(state.subscriptions().table()))
    }
}

impl Audience {
    /// How many subscriptions it has, on all its nodes together.
    pub fn subscribers(&self) -> u64 {
        self.nodes.values().sum()
    }

    fn new(listed: Listed, state: &State) -> Self {
        // A node that has just restarted may be listed twice, until its old process has failed.
        let mut nodes = BTreeMap::new();
        for (node, count) in listed.nodes {
            *nodes.entry(state.name_of(node)).or_default() += u64::from(count);
        }
        Self { pattern: Pattern(listed.pattern), nodes }
    }
}

impl Audiences {
    /// The next topic or glob, or `None` at the end. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Audience> {
        while self.page.len() == 0 {
            let (first, Topics { node, namespace, scope }) = (self.next?, &self.topics);
            if first > 0 {
                yield_now().await;
            }
            let (page, next) = node.with(|state| {
                let (page, next) =
                    state.subscriptions().table().list((*scope, *namespace), first, SLICE);
                (Vec::from_iter(page.into_iter().map(|it| Audience::new(it, state))), next)
            });
            (self.page, self.next) = (page.into_iter(), next);
        }
        self.page.next()
    }
}

impl fmt::Debug for Audiences {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Audiences").field("topics", &self.topics).finish_non_exhaustive()
    }
}
