//! `SET`, its relatives and `DEL`. `SET`s that follow each other share one sync of the disk.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rumorwire::WriteBatch;

use crate::resp::arguments::{Arguments, integer, keyword};
use crate::resp::reply::{Outcome, Refusal, Reply};
use crate::settings::units::MAX_DURATION;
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

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Seconds,
    Milliseconds,
}

/// Commands whose writes are queued, and whose replies are still owed.
/// Invariant: `counts` adds up to the length of the batch.
#[derive(Default)]
pub struct Writes {
    batch: Option<(WriteBatch, Lease)>,
    /// How many of the batch's writes each command made.
    counts: Vec<usize>,
}

/// The expiry that `SET` was asked for.
enum Expiry {
    /// This time to live, or none.
    New(Option<Duration>),
    Keep,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// Queues a write and returns true, unless it is malformed, must read the key, or does not fit.
    pub fn defer(&mut self, agent: &Agent, form: SetForm, arguments: Arguments) -> bool {
        let queued = self.batch.as_ref().map_or(0, |(batch, _)| batch.len());
        if queued + arguments.len() / 2 > batch_keys(agent) {
            return false;
        }
        let Ok(Expiry::New(ttl)) = expiry(form, arguments) else { return false };
        self.add(agent, form, arguments, ttl);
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

    fn add(&mut self, agent: &Agent, form: SetForm, arguments: Arguments, ttl: Option<Duration>) {
        let (batch, lease) =
            self.batch.get_or_insert_with(|| (agent.node.store().batch(), agent.budget.lease()));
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
pub async fn set(agent: &Agent, form: SetForm, arguments: Arguments<'_>) -> Outcome {
    let ttl = match expiry(form, arguments)? {
        Expiry::New(ttl) => ttl,
        Expiry::Keep => agent.node.store().entry(&arguments[0]).await?.and_then(|e| e.expires_in),
    };
    let words = if matches!(form, SetForm::Many) { 2 * batch_keys(agent) } else { usize::MAX };
    let (mut writes, mut outcome) = (Writes::default(), Ok(Reply::OK));
    for part in arguments.chunks(words) {
        writes.add(agent, form, part, ttl);
        outcome = writes.commit().await.into_iter().fold(outcome, Result::and);
    }
    outcome
}

pub async fn delete(agent: &Agent, keys: Arguments<'_>) -> Outcome {
    let (mut deleted, mut lease) = (0, agent.budget.lease());
    for part in keys.chunks(batch_keys(agent)) {
        let mut batch = agent.node.store().batch();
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
    let (time, unit, elapsed, command) = match form {
        SetForm::Many if arguments.len().is_multiple_of(2) => return Ok(Expiry::New(None)),
        SetForm::Many => return Err(Refusal::arity("mset")),
        SetForm::Expiring(unit) => {
            (&arguments[1], unit, Duration::ZERO, ["setex", "psetex"][unit as usize])
        }
        SetForm::Options => match set_option(arguments.skip(2))? {
            (None, _) => return Ok(Expiry::New(None)),
            (_, None) => return Ok(Expiry::Keep),
            (Some(option), Some(time)) => {
                let unit = if option.starts_with('E') { Unit::Seconds } else { Unit::Milliseconds };
                let elapsed = if option.ends_with("AT") { unix_time() } else { Duration::ZERO };
                (time, unit, elapsed, "set")
            }
        },
    };
    match integer(time)? {
        count @ 1.. => Ok(Expiry::New(Some(unit.time_left(count, elapsed, command)?))),
        _ => Err(invalid_expiry(command)),
    }
}

/// The name and time of `SET`'s expiry option. As in Redis, it may be repeated, but not changed.
fn set_option(options: Arguments<'_>) -> Result<(Option<String>, Option<&[u8]>), Refusal> {
    let (mut words, mut name, mut time) = (options.iter(), None, None);
    while let Some(option) = words.next().map(keyword) {
        time = match option.as_str() {
            "NX" | "XX" | "GET" => return Err(Refusal::needs_consensus(&format!("SET {option}"))),
            "EX" | "PX" | "EXAT" | "PXAT" => Some(words.next().ok_or_else(Refusal::syntax)?),
            "KEEPTTL" => None,
            _ => return Err(Refusal::syntax()),
        };
        if name.is_some_and(|earlier| earlier != option) {
            return Err(Refusal::syntax());
        }
        name = Some(option);
    }
    Ok((name, time))
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn invalid_expiry(command: &str) -> Refusal {
    Refusal::err(format_args!("invalid expire time in '{command}' command"))
}

impl Unit {
    /// `count` of this unit minus `elapsed`, or zero. Errors mention the command's `name`.
    pub fn time_left(self, count: i64, elapsed: Duration, name: &str) -> Result<Duration, Refusal> {
        let millis = count.checked_mul(if self == Self::Seconds { 1000 } else { 1 });
        let millis = millis.ok_or_else(|| invalid_expiry(name))?.max(0).unsigned_abs();
        match Duration::from_millis(millis).saturating_sub(elapsed) {
            left if left <= MAX_DURATION => Ok(left),
            // Redis refuses a time that overflows its clock, so this error is in its exact words.
            left if (left + unix_time()).as_millis() > i64::MAX as u128 => {
                Err(invalid_expiry(name))
            }
            _ => Err(Refusal(invalid_expiry(name).0 + ": the longest is 100 years")),
        }
    }

    pub fn round(self, time: Duration) -> u128 {
        match self {
            Self::Seconds => (time.as_millis() + 500) / 1000,
            Self::Milliseconds => time.as_millis(),
        }
    }
}
