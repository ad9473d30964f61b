//! `SET`, its relatives and `DEL`. `SET`s that follow each other share one sync of the disk.

use std::time::Duration;

use rumorwire::{Store, WriteBatch};

use super::expiry::{self, Expiry, Unit};
use crate::resp::arguments::Arguments;
use crate::resp::reply::{Outcome, Refusal, Reply};
use crate::shared::{Agent, KEY_BYTES, Lease};

/// The buffer space for one batch of writes. A longer command or pipeline takes several batches.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub enum SetForm {
    /// `SET key value [option]`
    Options,
    /// `SETEX key time value`
    Expiring(Unit),
    /// `MSET key value...`
    Many,
}

/// Commands whose writes are queued, and whose replies are still owed.
/// Invariant: `counts` adds up to the length of the batch.
#[derive(Default)]
pub struct Writes {
    batch: Option<(WriteBatch, Lease)>,
    /// How many of the batch's writes each command made.
    counts: Vec<usize>,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// Queues a write and returns true, unless it is malformed, must read the key, or does not fit.
    pub fn defer(
        &mut self,
        agent: &Agent,
        store: &Store,
        form: SetForm,
        arguments: Arguments,
    ) -> bool {
        let queued = self.batch.as_ref().map_or(0, |(batch, _)| batch.len());
        if queued + arguments.len() / 2 > batch_keys(agent) {
            return false;
        }
        let Ok(Expiry::New(ttl)) = expiry(form, arguments) else { return false };
        self.add(agent, store, form, arguments, ttl);
        true
    }

    /// Applies the queued writes, and returns each command's outcome.
    pub async fn commit(&mut self) -> Vec<Outcome> {
        let Self { batch: Some((mut batch, _lease)), counts } = std::mem::take(self) else {
            return Vec::new();
        };
        let mut results = batch.commit().await.into_iter();
        let outcomes = counts.into_iter().map(|count| {
            let first_error = results.by_ref().take(count).filter_map(Result::err).reduce(|e, _| e);
            first_error.map_or(Ok(Reply::OK), |error| Err(error.into()))
        });
        outcomes.collect()
    }

    fn add(
        &mut self,
        agent: &Agent,
        store: &Store,
        form: SetForm,
        arguments: Arguments,
        ttl: Option<Duration>,
    ) {
        let (batch, lease) =
            self.batch.get_or_insert_with(|| (store.batch(), agent.budget.lease()));
        let (count, value_offset) = match form {
            SetForm::Options => (1, 1),
            SetForm::Expiring(_) => (1, 2),
            SetForm::Many => (arguments.len() / 2, 1),
        };
        for at in (0..count).map(|pair| 2 * pair) {
            let (key, value) = (&arguments[at], &arguments[at + value_offset]);
            match ttl {
                None => batch.set(key, value),
                Some(Duration::ZERO) => batch.delete(key),
                Some(ttl) => batch.set_with_ttl(key, value, ttl),
            };
        }
        lease.set(batch.len() * KEY_BYTES);
        self.counts.push(count);
    }
}

/// Runs a write that [`Writes::defer`] did not take.
pub async fn set(agent: &Agent, store: &Store, form: SetForm, arguments: Arguments<'_>) -> Outcome {
    let ttl = match expiry(form, arguments)? {
        Expiry::New(ttl) => ttl,
        Expiry::Keep => store.entry(&arguments[0]).await?.and_then(|e| e.expires_in),
    };
    let words = if matches!(form, SetForm::Many) { 2 * batch_keys(agent) } else { usize::MAX };
    let (mut writes, mut outcome) = (Writes::default(), Ok(Reply::OK));
    for part in arguments.chunks(words) {
        writes.add(agent, store, form, part, ttl);
        outcome = writes.commit().await.into_iter().fold(outcome, Result::and);
    }
    outcome
}

pub async fn delete(agent: &Agent, store: &Store, keys: Arguments<'_>) -> Outcome {
    let (mut deleted, mut lease) = (0, agent.budget.lease());
    for part in keys.chunks(batch_keys(agent)) {
        let mut batch = store.batch();
        lease.set(part.len() * KEY_BYTES);
        for key in part.iter() {
            batch.delete(key);
        }
        for existed in batch.commit().await {
            deleted += i64::from(existed?);
        }
    }
    Ok(Reply::Integer(deleted))
}

fn batch_keys(agent: &Agent) -> usize {
    agent.budget.step(BATCH_BYTES) / KEY_BYTES
}

fn expiry(form: SetForm, arguments: Arguments) -> Result<Expiry, Refusal> {
    match form {
        SetForm::Many if arguments.len().is_multiple_of(2) => Ok(Expiry::New(None)),
        SetForm::Many => Err(Refusal::arity("mset")),
        SetForm::Expiring(unit) => {
            let name = if unit == Unit::Seconds { "setex" } else { "psetex" };
            Ok(Expiry::New(Some(unit.positive_time_left(&arguments[1], name)?)))
        }
        SetForm::Options => expiry::of_set(arguments.skip(2)),
    }
}
