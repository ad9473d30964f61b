//! Publishing, with and without confirmation.

use std::time::Duration;

use rumorwire_core::membership::FIRST_NODE_WAIT;
use tokio::task::yield_now;

use crate::driver::{Shared, State, Wait};
use crate::{Error, MessageId, Node, Result};

/// The longest topic or pattern.
pub(crate) const MAX_TOPIC_BYTES: usize = 4096;
/// The most names in [`Confirmation::missing`].
const MAX_MISSING: usize = 100;

/// How far a message had spread when [`Node::publish_confirmed`] returned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "running out of time is no error: see `is_complete`"]
pub struct Confirmation {
    /// The message.
    pub id: MessageId,
    /// How many of the members are known to have it, this node included. More may.
    pub confirmed: usize,
    /// How many were alive or suspect when it was published, or when this node joined if that was
    /// later. `None` with the roster off.
    pub members: Option<usize>,
    /// How many others were listed as failed then, and so were not waited for.
    pub failed: usize,
    /// If the time ran out: the names of up to 100 members that were not heard from, sorted.
    pub missing: Vec<String>,
    /// Whether this node had ever joined its cluster. If not, it knew of no one to wait for.
    pub joined: bool,
}

impl Confirmation {
    /// Whether all members have it. With the roster off, that is never known.
    pub fn is_complete(&self) -> bool {
        self.joined && self.members.is_some_and(|members| self.confirmed >= members)
    }

    fn new(id: rumorwire_core::MessageId, state: &mut State) -> Self {
        let mut roll = state.io.confirmations.remove(&id).unwrap_or_default();
        // A node that has only just started answers with what it knows, if its time is up first.
        roll.begin(&state.engine, state.io.now + FIRST_NODE_WAIT);
        let mut missing: Vec<String> = roll.missing().map(|peer| state.name_of(peer)).collect();
        missing.sort_unstable();
        missing.truncate(MAX_MISSING);
        Self {
            id: MessageId(id),
            confirmed: roll.confirmed(),
            members: roll.members().or(state.engine.members().map(|_| roll.confirmed())),
            failed: roll.failed(),
            missing,
            joined: roll.has_begun(),
        }
    }
}

impl Node {
    /// Publishes a message to every node, this one included.
    ///
    /// It returns when this node has the message, and waits only while the publisher outruns the
    /// cluster. If the future is dropped before then, nothing is published.
    pub async fn publish(
        &self,
        topic: impl AsRef<[u8]>,
        payload: impl AsRef<[u8]>,
    ) -> Result<MessageId> {
        self.admit(topic.as_ref(), payload.as_ref(), false, |_, id| MessageId(id)).await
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
        let (topic, payload) = (topic.as_ref(), payload.as_ref());
        if !self.shared.with(|state| state.engine.confirms(topic)) {
            let reason = "only topics under the plumtree protocol can be confirmed";
            return Err(Error::Refused(reason.into()));
        }
        let begin = |state: &mut State, id| {
            state.io.confirmations.entry(id).or_default().begin(&state.engine, state.io.now);
            id
        };
        let id = self.admit(topic, payload, true, begin).await?;
        let _end = self.shared.on_drop(|state| _ = state.io.confirmations.remove(&id));

        let complete = self.shared.until(|state| {
            let roll = state.io.confirmations.get_mut(&id)?;
            roll.begin(&state.engine, state.io.now);
            roll.is_complete().then_some(())
        });
        tokio::time::timeout(within, complete).await.unwrap_or(Ok(()))?;
        Ok(self.shared.with(|state| Confirmation::new(id, state)))
    }

    /// Waits until the message's lane takes it. `then` runs under the same lock.
    async fn admit<T>(
        &self,
        topic: &[u8],
        payload: &[u8],
        confirm: bool,
        then: impl Fn(&mut State, rumorwire_core::MessageId) -> T,
    ) -> Result<T> {
        Error::check_size("topic", topic.len(), MAX_TOPIC_BYTES)?;
        Error::check_size("message", payload.len(), self.max_message())?;
        let shared: &Shared = &self.shared;
        let mut waiting = None;
        loop {
            let attempt = |state: &mut State| match state.publish(topic, payload, confirm) {
                Ok(id) => Ok(then(state, id)),
                Err(Wait::Turn) => Err(None),
                Err(Wait::Credit(lane)) => {
                    Err(shared.admitting.get(&lane).map(|it| (it, it.notified())))
                }
            };
            match shared.while_running(attempt)? {
                Ok(admitted) => return Ok(admitted),
                Err(None) => yield_now().await,
                Err(Some((lane, admitting))) => {
                    waiting.get_or_insert_with(|| {
                        shared.with(|state| state.io.waiting.publishers += 1);
                        // Credit wakes one publisher, and each wakes the next as it goes. Waking
                        // all for every bit of credit would cost the square of their number.
                        shared.on_drop(|state| {
                            state.io.waiting.publishers -= 1;
                            lane.notify_one();
                        })
                    });
                    admitting.await;
                }
            }
        }
    }
}
