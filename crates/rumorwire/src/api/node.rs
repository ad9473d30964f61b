//! The handle of a node.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::services::search::{MAX_SEARCHES, Search};
use rumorwire_core::wire::roster::{self, MAX_TAG_BYTES, Profile};

use super::members;
use super::publish::publish;
use super::survey::survey;
use crate::runtime::{End, Owner, Shared, State, check_tags};
use crate::{
    Builder, Confirmation, Error, Keys, Member, MemberChanges, MessageId, OverlayNode, Pattern,
    Result, Status, Store, Subscription, SubscriptionBuilder,
};

/// One member of a cluster. It is a cheap handle: clones share the node.
///
/// End it with [`shutdown`](Self::shutdown). If instead it is dropped, with all that came from it
/// (subscriptions, stores, watches, batches), it stops at once, and the cluster sees a crash. So it
/// does when the runtime on which it was started ends.
#[derive(Clone)]
pub struct Node {
    node: Arc<Owner>,
}

// The public methods stand in the order that `api.txt` records.
impl Node {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { node: Arc::new(Owner::new(shared)) }
    }

    #[cfg(test)]
    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.node
    }

    /// Looks for a node that has this tag, and returns the first that answers. It may be this one.
    ///
    /// The search goes by random walks, so it works with the roster off. A common tag is found in
    /// a few steps, and one that a single node has in about as many as there are nodes. `None`
    /// says only that no walk met such a node in time.
    pub async fn find(&self, key: &str, value: &str, within: Duration) -> Result<Option<Member>> {
        Error::check_size("tag", key.len() + value.len(), MAX_TAG_BYTES)?;
        let start = |state: &mut State| state.call(|it: &mut Search, cx| it.start(key, value, cx));
        let search = self.node.while_running(start)?.flatten().ok_or_else(|| {
            Error::Refused(format!("a node runs at most {MAX_SEARCHES} searches at once"))
        })?;
        let _end =
            self.node.on_drop(|state| _ = state.call(|it: &mut Search, _| it.finish(search)));
        let found = self.node.until(|state| {
            let profile = state.engine().service::<Search>()?.found(search)?;
            Some(Member::new(profile, roster::Status::Alive))
        });
        tokio::time::timeout(within, found).await.ok().transpose()
    }

    /// The cluster's keys.
    pub fn keys(&self) -> Keys {
        Keys::new(self.node.clone())
    }

    /// Every member by name, this node included. A failed or departed one stays for an hour.
    ///
    /// With the roster off, these are only this node and its neighbours.
    pub fn members(&self) -> Vec<Member> {
        self.node.with(members::list)
    }

    /// The members as they are, and then each change. A reader that falls far behind gets only
    /// each member's latest state.
    ///
    /// With the roster off, a neighbour that leaves this node's view shows as left.
    pub fn watch_members(&self) -> MemberChanges {
        MemberChanges::new(self.node.clone())
    }

    /// Sets one of this node's tags, and tells the cluster. Keys and values together may take
    /// 4 KiB.
    pub fn set_tag(&self, key: impl Into<String>, value: impl Into<String>) -> Result<()> {
        self.change_tags(|tags| _ = tags.insert(key.into(), value.into()))
    }

    /// Removes one of this node's tags, and tells the cluster.
    pub fn remove_tag(&self, key: &str) -> Result<()> {
        self.change_tags(|tags| _ = tags.remove(key))
    }

    /// Settings for a new node, all at their defaults.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.node.config().name
    }

    /// The address on which it listens for peers.
    pub fn local_addr(&self) -> SocketAddr {
        self.node.config().local_addr
    }

    /// The largest payload that it publishes.
    pub fn max_message(&self) -> usize {
        self.node.config().max_message
    }

    /// Waits until the node is linked to its cluster, or finds that it has no one to join but
    /// itself. It then delivers every message that is published from here on.
    ///
    /// The node keeps trying its seeds for ever, so put a timeout around this if you need one.
    pub async fn joined(&self) -> Result<()> {
        self.node.until(|state| state.engine().is_joined().then_some(())).await
    }

    /// Waits until this node can take the place of another: it has caught up with the cluster's
    /// store, remembered deletions included, or has found no one to catch up with.
    ///
    /// In a deploy, stop the next node only after this. A partition does not undo it.
    pub async fn ready(&self) -> Result<()> {
        self.node.until(|state| state.store().is_in_step().then_some(())).await
    }

    /// Leaves the cluster and stops.
    ///
    /// It first waits up to 5 s for peers that stay to have its messages, keys and deletions, and
    /// reports what they may lack as [`Error::Unsent`]. It only logs a warning if all other members
    /// have left, or if it reaches none and has nothing new beyond what its data directory keeps.
    /// Once begun, it goes on if the future is dropped.
    pub async fn shutdown(&self) -> Result<()> {
        self.node.begin_shutdown();
        match self.node.ended().await {
            End::Left(leftovers) if leftovers.total() > 0 => {
                Err(Error::Unsent { messages: leftovers.total() })
            }
            End::Left(_) | End::NameTaken { .. } => Ok(()),
            End::Dropped => Err(Error::Stopped),
            End::Panicked(cause) => Err(Error::Panicked(cause)),
        }
    }

    /// Waits until the node has stopped: by [`shutdown`](Self::shutdown), or because it had to,
    /// which is [`Error::NameTaken`], [`Error::Panicked`], or [`Error::Stopped`] if its runtime
    /// ended.
    pub async fn stopped(&self) -> Result<()> {
        match self.node.ended().await {
            End::Left(_) => Ok(()),
            _ => Err(self.node.with(|state| state.life().error())),
        }
    }

    /// Asks every node for its neighbours and its parents in the senders' trees, and returns
    /// those that answer in time, by name.
    pub async fn overlay(&self, within: Duration) -> Result<Vec<OverlayNode>> {
        let answers = survey(&self.node, within).await?;
        let mut nodes = Vec::from_iter(answers.values().map(|it| OverlayNode::new(it, &answers)));
        nodes.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(nodes)
    }

    /// Publishes a message to every node, this one included.
    ///
    /// It returns when this node has the message, and waits only while the publisher outruns the
    /// cluster. If the future is dropped before then, nothing is published.
    pub async fn publish(
        &self,
        topic: impl AsRef<[u8]>,
        payload: impl AsRef<[u8]>,
    ) -> Result<MessageId> {
        publish(&self.node, topic.as_ref(), payload.as_ref(), false).await
    }

    /// Publishes a message, and waits until all members have it or the time is up.
    ///
    /// Running out of time is no error: see [`Confirmation::is_complete`]. With the roster off it
    /// always takes the whole time, and so it does on a node that cannot join its cluster. The time
    /// starts once the message is published.
    ///
    /// If the future is dropped, or the node stops meanwhile, the message may have been published.
    pub async fn publish_confirmed(
        &self,
        topic: impl AsRef<[u8]>,
        payload: impl AsRef<[u8]>,
        within: Duration,
    ) -> Result<Confirmation> {
        if !self.node.with(|state| state.engine().confirms(topic.as_ref())) {
            let reason = "only topics under the plumtree protocol can be confirmed";
            return Err(Error::Refused(reason.into()));
        }
        let MessageId(id) = publish(&self.node, topic.as_ref(), payload.as_ref(), true).await?;
        let _end = self.node.on_drop(|state| _ = state.publishers().end_roll_call(id));
        let complete = self.node.until(|state| state.roll_call(id).is_complete().then_some(()));
        tokio::time::timeout(within, complete).await.unwrap_or(Ok(()))?;
        Ok(self.node.with(|state| Confirmation::new(id, state)))
    }

    /// Its present state.
    pub fn status(&self) -> Status {
        self.node.with(Status::new)
    }

    /// The replicated store.
    pub fn store(&self) -> Store {
        Store::new(self.node.clone())
    }

    /// Subscribes to the topics that match a pattern, from now on.
    pub async fn subscribe(&self, pattern: impl Into<Pattern>) -> Result<Subscription> {
        self.subscription().pattern(pattern).start().await
    }

    /// Prepares a subscription with any number of patterns, or one that resumes.
    pub fn subscription(&self) -> SubscriptionBuilder {
        SubscriptionBuilder::new(self.node.clone())
    }

    fn change_tags(&self, change: impl FnOnce(&mut BTreeMap<String, String>)) -> Result<()> {
        self.node.while_running(|state| {
            let (engine, io) = state.engine_io();
            let mut profile = Profile::clone(engine.profile());
            change(&mut profile.tags);
            check_tags(&profile).map(|()| engine.set_profile(profile, io))
        })?
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.node.fmt(f)
    }
}
