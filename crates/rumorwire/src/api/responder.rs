//! Answering queries.

use std::fmt::Display;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use rumorwire_core::queries::{Job, MAX_RESPONDERS, Queries};
use rumorwire_core::{MessageId, Time};
use tokio::time::{Instant, timeout};

use super::query::{check_name, check_roster};
use crate::runtime::{Owner, State, Waiter};
use crate::{Error, Result};

/// How long a new responder waits for all members to know of it.
const SPREADING_TIME: Duration = Duration::from_secs(1);

/// A stream of the queries of one name. See [`Node::answer`](crate::Node::answer).
///
/// Queries wait in the node until they are read, and one whose deadline passes there is never
/// given out. If you drop the responder, those that wait are declined. Those that you have read can
/// still be answered.
#[derive(Debug)]
pub struct Responder {
    node: Arc<Owner>,
    id: u64,
}

/// A query to answer. If you drop it with no answer, its asker gets an error.
#[derive(Debug)]
#[must_use = "the asker waits for `reply` or `fail`"]
pub struct Query {
    node: Arc<Owner>,
    job: Job,
    from: String,
    is_answered: bool,
}

impl Responder {
    pub(super) async fn open(node: &Arc<Owner>, name: &[u8]) -> Result<Self> {
        check_name(name)?;
        let add = |state: &mut State| {
            check_roster(state)?;
            let (engine, io) = state.engine_io();
            let too_many = || format!("a node has at most {MAX_RESPONDERS} responders");
            let added = engine.add_responder(name, io).ok_or_else(|| Error::Refused(too_many()));
            added.inspect(|(_, change)| change.iter().for_each(|&it| _ = state.roll_call(it)))
        };
        let (id, change) = node.while_running(add)??;
        let responder = Self { node: node.clone(), id };
        if let Some(change) = change {
            responder.await_spreading(change).await?;
        }
        Ok(responder)
    }

    /// The next query, or `None` once the node has stopped. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Query> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    async fn await_spreading(&self, change: MessageId) -> Result<()> {
        let _end = self.node.on_drop(|state| _ = state.publishers().end_roll_call(change));
        let known = self.node.until(|state| state.roll_call(change).is_complete().then_some(()));
        timeout(SPREADING_TIME, known).await.unwrap_or(Ok(()))
    }
}

impl Stream for Responder {
    type Item = Query;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Query>> {
        let next = self.node.while_intact(|state| {
            if state.life().has_ended() {
                return Poll::Ready(None);
            }
            let Some(Some(job)) = state.call(|it: &mut Queries, cx| it.next_job(self.id, cx))
            else {
                state.io().waiters().wait(Waiter::Responder, self.id, cx.waker());
                return Poll::Pending;
            };
            Poll::Ready(Some((state.name_of(job.ticket.asker), job)))
        });
        let query = |(from, job)| Query { node: self.node.clone(), job, from, is_answered: false };
        next.unwrap_or(Poll::Ready(None)).map(|next| next.map(query))
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        _ = self.node.while_intact(|state| {
            state.io().waiters().forget(Waiter::Responder, self.id);
            if state.life().is_member() {
                let (engine, io) = state.engine_io();
                engine.remove_responder(self.id, io);
            }
        });
    }
}

impl Query {
    /// The name of the node that asks.
    pub fn from(&self) -> &str {
        &self.from
    }

    /// What it asks.
    pub fn payload(&self) -> &[u8] {
        &self.job.payload
    }

    /// The time until the deadline. It errs only on the short side. An answer needs some of that
    /// time to reach the asker.
    pub fn time_left(&self) -> Duration {
        let deadline = self.node.config().epoch + (self.job.deadline - Time::ZERO);
        deadline.saturating_duration_since(Instant::now())
    }

    /// Answers. The node keeps the answer until the asker has it, or the deadline has passed.
    ///
    /// If it is longer than [`max_message`](crate::Node::max_message), the asker gets the error
    /// that this returns. Well after the deadline, it fails with [`Error::Refused`].
    pub fn reply(mut self, payload: impl AsRef<[u8]>) -> Result<()> {
        let payload = payload.as_ref();
        match Error::check_size("answer", payload.len(), self.node.config().max_message) {
            Ok(()) => self.finish(Ok(Bytes::copy_from_slice(payload))),
            Err(error) => self.finish(Err(error.to_string())).and(Err(error)),
        }
    }

    /// Tells the asker why there is no answer. The reason is cut to 4 KiB.
    pub fn fail(mut self, reason: impl Display) -> Result<()> {
        self.finish(Err(reason.to_string()))
    }

    fn finish(&mut self, result: Result<Bytes, String>) -> Result<()> {
        self.is_answered = true;
        self.node.while_intact(|state| {
            if !state.life().is_member() {
                return Err(state.life().error());
            }
            match state.call(|it: &mut Queries, cx| it.reply(self.job.ticket, result, cx)) {
                Some(true) => Ok(()),
                _ => Err(Error::Refused("the query's deadline has passed".into())),
            }
        })?
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        if !self.is_answered {
            _ = self.finish(Err(
                "its responder took the query, and went away without an answer".into()
            ));
        }
    }
}
