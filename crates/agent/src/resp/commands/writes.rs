//! `SET`, its relatives and `DEL`. `SET`s that follow each other share one sync of the disk.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rumorwire::WriteBatch;

use crate::resp::arguments::{Arguments, integer, keyword};
use crate::resp::reply::{Outcome, Refusal, Reply};
use crate::settings::units::MAX_DURATION;
use crate::shared::{Agent, KEY_BYTES, Lease};

/// What one batch of writes may take. A longer command or pipeline is written in several.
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
    Never,
    In(Duration),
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
        match expiry(form, arguments) {
            Ok(Expiry::Never) => self.add(agent, form, arguments, None),
            Ok(Expiry::In(ttl)) => self.add(agent, form, arguments, Some(ttl)),
            Ok(Expiry::Keep) | Err(_) => return false,
        }
        true
    }

    /// Writes, and gives each command's outcome.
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
        Expiry::Never => None,
        Expiry::In(ttl) => Some(ttl),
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
    let positive = |word, unit: Unit, elapsed, command| match integer(word)? {
        count @ 1.. => unit.time_left(count, elapsed, command).map(Expiry::In),
        _ => Err(invalid_expiry(command)),
    };
    match form {
        SetForm::Many if arguments.len().is_multiple_of(2) => Ok(Expiry::Never),
        SetForm::Many => Err(Refusal::arity("mset")),
        SetForm::Expiring(unit) => {
            positive(&arguments[1], unit, Duration::ZERO, ["setex", "psetex"][unit as usize])
        }
        SetForm::Options => {
            let Some((option, time)) = set_option(arguments.skip(2))? else {
                return Ok(Expiry::Never);
            };
            let Some(time) = time else { return Ok(Expiry::Keep) };
            let unit = if option.starts_with('E') { Unit::Seconds } else { Unit::Milliseconds };
            let elapsed = if option.ends_with("AT") { unix_time() } else { Duration::ZERO };
            positive(time, unit, elapsed, "set")
        }
    }
}

/// An option's name, and its value if it takes one.
type SetOption<'a> = (String, Option<&'a [u8]>);

/// `SET`'s expiry option. As in Redis, one may be repeated, but two different ones conflict.
fn set_option(options: Arguments<'_>) -> Result<Option<SetOption<'_>>, Refusal> {
    let (mut words, mut found) = (options.iter(), None::<SetOption>);
    while let Some(option) = words.next().map(keyword) {
        let time = match option.as_str() {
            "NX" | "XX" | "GET" => return Err(Refusal::needs_consensus(&format!("SET {option}"))),
            "EX" | "PX" | "EXAT" | "PXAT" => Some(words.next().ok_or_else(Refusal::syntax)?),
            "KEEPTTL" => None,
            _ => return Err(Refusal::syntax()),
        };
        if found.is_some_and(|(earlier, _)| earlier != option) {
            return Err(Refusal::syntax());
        }
        found = Some((option, time));
    }
    Ok(found)
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn invalid_expiry(command: &str) -> Refusal {
    Refusal::err(format_args!("invalid expire time in '{command}' command"))
}

impl Unit {
    /// `count` of this unit minus `elapsed`, or zero. `command` is named in errors.
    pub fn time_left(
        self,
        count: i64,
        elapsed: Duration,
        command: &str,
    ) -> Result<Duration, Refusal> {
        let millis = count.checked_mul(if self == Self::Seconds { 1000 } else { 1 });
        let millis = millis.ok_or_else(|| invalid_expiry(command))?.max(0).unsigned_abs();
        match Duration::from_millis(millis).saturating_sub(elapsed) {
            left if left <= MAX_DURATION => Ok(left),
            // Redis refuses a time that overflows its clock, so this error is in its exact words.
            left if (left + unix_time()).as_millis() > i64::MAX as u128 => {
                Err(invalid_expiry(command))
            }
            _ => Err(Refusal(invalid_expiry(command).0 + ": the longest is 100 years")),
        }
    }

    pub fn round(self, time: Duration) -> u128 {
        match self {
            Self::Seconds => (time.as_millis() + 500) / 1000,
            Self::Milliseconds => time.as_millis(),
        }
    }
}
