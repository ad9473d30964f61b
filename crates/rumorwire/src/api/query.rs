//! Asking the responders of a name, and reading their answers.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_core::Stream;
use rumorwire_core::queries::{self, MAX_OPEN, MAX_WITHIN, Progress, Queries, Refusal};
use rumorwire_core::wire::queries::Tag;
use rumorwire_core::wire::roster::{MAX_TAG_BYTES, Status};
use rumorwire_core::wire::subscriptions::MAX_TOPIC_BYTES;
use tokio::time::timeout;

use crate::runtime::{Owner, State, Waiter};
use crate::{Error, Result};

const DEFAULT_WITHIN: Duration = Duration::from_secs(5);
/// How long a query waits for its node to learn who the responders are, or to have room for it.
const PATIENCE: Duration = Duration::from_secs(2);
const LOADING: &str = "this node is still learning who the responders are";

/// A query that is being prepared. See [`Node::query`](crate::Node::query).
#[derive(Clone, Debug)]
#[must_use = "nothing is asked before `send`"]
pub struct QueryBuilder {
    node: Arc<Owner>,
    query: queries::Query,
}

/// The answers to one query, as they come. The stream ends when every expected responder has
/// answered or is gone, or when the time is up. Then [`silent`](Self::silent) names who did not.
///
/// Answers that are not read make their senders wait. If you drop it, a responder that has the
/// query may still run it, until its deadline.
#[derive(Debug)]
pub struct Answers {
    node: Arc<Owner>,
    id: u64,
    expected: usize,
    skipped: Vec<String>,
    /// `None` until the stream has ended.
    silent: Option<Vec<String>>,
}

/// What one responder said.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The name of its node.
    pub from: String,
    /// Its answer, or a sentence on why it has none.
    pub result: Result<Bytes, String>,
}

impl QueryBuilder {
    pub(super) fn new(node: Arc<Owner>, name: &[u8]) -> Self {
        let name = Bytes::copy_from_slice(name);
        Self { node, query: queries::Query { name, within: DEFAULT_WITHIN, ..Default::default() } }
    }

    /// What the responders are given. It may be as large as a message, and is empty by default.
    pub fn payload(mut self, payload: impl AsRef<[u8]>) -> Self {
        self.query.payload = Bytes::copy_from_slice(payload.as_ref());
        self
    }

    /// Asks only on the nodes that have this tag. With several, a node must have them all.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.query.tags.push(Tag { key: key.into(), value: value.into() });
        self
    }

    /// Asks just one responder. Those on this node are preferred, and then those in its zone, unless
    /// they are busy with this node's other queries. If the responder declines without running the
    /// query, another is asked.
    pub fn one(mut self) -> Self {
        self.query.one = true;
        self
    }

    /// How long to wait for the answers: 5 s by default, and at most 10 minutes. No responder is
    /// given the query after that time.
    pub fn within(mut self, within: Duration) -> Self {
        self.query.within = within;
        self
    }

    /// Sends the query. If no one is there to answer, it fails at once with [`Error::NoResponder`].
    ///
    /// A node that is joining first waits up to 2 s to learn who the responders are.
    pub async fn send(self) -> Result<Answers> {
        self.check()?;
        let mut obstacle = String::new();
        let mut attempt = |state: &mut State| self.attempt(state).map_err(|it| obstacle = it).ok();
        if let Some(outcome) = self.node.while_running(&mut attempt)? {
            return outcome;
        }
        let waited = timeout(PATIENCE, self.node.until(attempt)).await;
        waited.map_err(|_| Error::Refused(obstacle))??
    }

    fn check(&self) -> Result<()> {
        let queries::Query { name, payload, tags, within, .. } = &self.query;
        check_name(name)?;
        Error::check_size("query", payload.len(), self.node.config().max_message)?;
        let tag_bytes = tags.iter().map(|tag| (tag.key.len() + tag.value.len()).max(1)).sum();
        Error::check_size("list of tags", tag_bytes, MAX_TAG_BYTES)?;
        if within.is_zero() || *within > MAX_WITHIN {
            return Err(Error::Settings("a query's time must be above 0, and at most 10m".into()));
        }
        Ok(())
    }

    /// Asks, or says what the node must first wait for.
    fn attempt(&self, state: &mut State) -> Result<Result<Answers>, String> {
        if let Err(error) = check_roster(state) {
            return Ok(Err(error));
        } else if !state.life().is_running() {
            return Ok(Err(state.life().error()));
        } else if !state.engine().knows_cluster(state.now()) {
            return Err("this node has not joined its cluster, so it knows no responders".into());
        }
        // Any responder will do for a query to one. A query to all must leave none out.
        let is_loaded = state.subscriptions().is_loaded();
        if !is_loaded && !self.query.one {
            return Err(LOADING.into());
        }
        let (engine, io) = state.engine_io();
        let id = match engine.ask(&self.query, io) {
            Ok(id) => id,
            Err(Refusal::Busy) => {
                return Err(format!(
                    "this node has too many open queries: at most {MAX_OPEN}, whose payloads \
                     must fit in its retention"
                ));
            }
            Err(Refusal::NoResponder) if !is_loaded => return Err(LOADING.into()),
            Err(Refusal::NoResponder) => return Ok(Err(self.no_responder(state))),
        };
        let expected = state.engine().service().map_or(0, |it: &Queries| it.expected(id));
        let skipped = if self.query.one { Vec::new() } else { self.failed_members(state) };
        Ok(Ok(Answers { node: self.node.clone(), id, expected, skipped, silent: None }))
    }

    fn no_responder(&self, state: &State) -> Error {
        let mut text = format!("no one answers `{}`", String::from_utf8_lossy(&self.query.name));
        for (index, Tag { key, value }) in self.query.tags.iter().enumerate() {
            text += &format!(" {} {key}={value}", if index == 0 { "with" } else { "and" });
        }
        if state.engine().is_cut_off(state.now()) {
            text += ", but this node is cut off from its cluster";
        } else if let failed @ 1.. = self.failed_members(state).len() {
            text += &format!(" (not counting {failed} listed as failed)");
        }
        Error::NoResponder(text)
    }

    fn failed_members(&self, state: &State) -> Vec<String> {
        let members = state.engine().members().into_iter().flat_map(|it| it.missing());
        let failed = members.map(|(member, _)| member).filter(|it| it.status() == Status::Failed);
        let tagged = failed.filter(|member| member.profile.has_tags(&self.query.tags));
        sorted(tagged.map(|member| member.profile.name.clone()))
    }
}

impl Answers {
    /// The next answer, or `None` at the end. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Answer> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// How many responders this node knew of when it asked. One that came or went at that very
    /// moment can make the number of answers differ.
    pub fn expected(&self) -> usize {
        self.expected
    }

    /// Once the stream has ended: the nodes on which a responder gave no answer, sorted by name.
    /// They may have run the query.
    pub fn silent(&self) -> &[String] {
        self.silent.as_deref().unwrap_or_default()
    }

    /// The members with the query's tags that were listed as failed, and so were not asked, sorted
    /// by name. They may have had no responder. For a query to [one](QueryBuilder::one), it is empty.
    pub fn skipped(&self) -> &[String] {
        &self.skipped
    }

    fn poll_under_lock(&mut self, state: &mut State, cx: &Context) -> Poll<Option<Answer>> {
        if state.life().has_ended() {
            state.call(|it: &mut Queries, _| it.stop_waiting(self.id));
        }
        match state.call(|it: &mut Queries, cx| it.next_answer(self.id, cx)) {
            Some(Progress::Answer(queries::Answer { from, result })) => {
                Poll::Ready(Some(Answer { from: state.name_of(from), result }))
            }
            Some(Progress::Over(silent)) => {
                self.silent = Some(sorted(silent.into_iter().map(|node| state.name_of(node))));
                self.close(state);
                Poll::Ready(None)
            }
            _ => {
                state.io().waiters().wait(Waiter::Answers, self.id, cx.waker());
                Poll::Pending
            }
        }
    }

    fn close(&self, state: &mut State) {
        state.io().waiters().forget(Waiter::Answers, self.id);
        if state.call(|it: &mut Queries, cx| it.close(self.id, cx)) == Some(true) {
            state.notify();
        }
    }
}

impl Stream for Answers {
    type Item = Answer;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Answer>> {
        if self.silent.is_some() {
            return Poll::Ready(None);
        }
        let node = self.node.clone();
        node.while_intact(|state| self.poll_under_lock(state, cx)).unwrap_or(Poll::Ready(None))
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        if self.silent.is_none() {
            _ = self.node.while_intact(|state| self.close(state));
        }
    }
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    Error::check_size("query's name", name.len(), MAX_TOPIC_BYTES)
}

pub(super) fn check_roster(state: &State) -> Result<()> {
    let reason = "queries find their responders in the roster, which is off";
    state.engine().members().map(drop).ok_or_else(|| Error::Refused(reason.into()))
}

fn sorted(names: impl Iterator<Item = String>) -> Vec<String> {
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    names
}
