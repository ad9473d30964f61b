//! Publishing, with and without confirmation.

use std::sync::Arc;

use rumorwire_core::Namespace;
use rumorwire_core::membership::FIRST_NODE_WAIT;
use rumorwire_core::wire::subscriptions::MAX_TOPIC_BYTES;
use tokio::task::yield_now;

use crate::runtime::{Shared, State, Wait};
use crate::{Error, MessageId, Result};

/// The most names in [`Confirmation::missing`].
const MAX_MISSING: usize = 100;

/// How far a message had spread when [`publish_confirmed`](crate::Node::publish_confirmed) returned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "running out of time is no error: see `is_complete`"]
pub struct Confirmation {
    /// The message.
    pub id: MessageId,
    /// How many members are known to have the message, this node included. Others may have it too.
    pub confirmed: usize,
    /// How many members were alive or suspect when the message was published, or when this node
    /// joined if that was later. `None` with the roster off. For a topic with a
    /// [route](crate::Route), only the members that this node knew to be in its lane count.
    pub members: Option<usize>,
    /// How many others were listed as failed then, and so were not waited for.
    pub failed: usize,
    /// If the time ran out: the names of up to 100 members that were not heard from, sorted.
    pub missing: Vec<String>,
    /// Whether this node had ever joined its cluster. If not, it knew of no one to wait for.
    pub joined: bool,
}

impl Confirmation {
    /// Whether all members have the message. With the roster off, this is always false.
    pub fn is_complete(&self) -> bool {
        self.joined && self.members.is_some_and(|members| self.confirmed >= members)
    }

    pub(super) fn new(id: rumorwire_core::MessageId, state: &mut State) -> Self {
        let mut roll = state.publishers().end_roll_call(id);
        // If a new node could not yet tell who the members are, count those that it knows.
        roll.update(state.engine(), id.channel, state.now() + FIRST_NODE_WAIT);
        let mut missing: Vec<String> = roll.missing().map(|peer| state.name_of(peer)).collect();
        missing.sort_unstable();
        missing.truncate(MAX_MISSING);
        Self {
            id: MessageId(id),
            confirmed: roll.confirmed(),
            members: roll.members().or(state.engine().members().map(|_| roll.confirmed())),
            failed: roll.failed(),
            missing,
            joined: roll.has_begun(),
        }
    }
}

/// Publishes a message, and first waits if flow control holds its topic back. `answer` makes the
/// result in the same turn at the node's lock.
pub(super) async fn publish<T>(
    shared: &Arc<Shared>,
    (namespace, topic): (Namespace, &[u8]),
    payload: &[u8],
    confirm: bool,
    answer: impl Fn(&State, MessageId) -> T,
) -> Result<T> {
    Error::check_size("topic", topic.len(), MAX_TOPIC_BYTES)?;
    Error::check_size("message", payload.len(), shared.config().max_message)?;
    let mut waiting = None;
    loop {
        let attempt = |state: &mut State| match state.publish(namespace, topic, payload, confirm) {
            Ok(id) => Ok(answer(state, MessageId(id))),
            Err(Wait::Turn) => Err(None),
            Err(Wait::Credit(queue)) => {
                Err(shared.admitting(queue).map(|it| (queue, it.notified())))
            }
        };
        match shared.while_running(attempt)? {
            Ok(answer) => return Ok(answer),
            Err(None) => yield_now().await,
            Err(Some((queue, admitting))) => {
                waiting.take_if(|(earlier, _)| *earlier != queue);
                waiting.get_or_insert_with(|| {
                    shared.with(|state| state.publishers().begin_wait());
                    // Flow control wakes one publisher, which wakes the next when it leaves the queue.
                    // Waking all of them each time would cost the square of their number.
                    let guard = shared.on_drop(move |state| {
                        state.publishers().end_wait();
                        state.deferred().admitting.push(queue);
                    });
                    (queue, guard)
                });
                admitting.await;
            }
        }
    }
}
