//! The ways in which commands give and report the time at which a key expires.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::unsupported;
use crate::resp::arguments::{Arguments, integer, keyword};
use crate::resp::reply::Refusal;
use crate::settings::units::MAX_DURATION;

/// How a number stands for a time.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    /// Seconds from now.
    Seconds,
    Milliseconds,
    /// Seconds since 1970.
    UnixSeconds,
    UnixMilliseconds,
}

/// What a command's options ask of a key's expiry.
pub enum Expiry {
    /// This time to live, or none.
    New(Option<Duration>),
    Keep,
}

impl Unit {
    /// The time left until the moment that `count` stands for, or zero. Errors mention the
    /// command's `name`.
    pub fn time_left(self, count: i64, name: &str) -> Result<Duration, Refusal> {
        let millis = count.checked_mul(if self.is_seconds() { 1000 } else { 1 });
        let millis = millis.ok_or_else(|| Refusal::err(invalid(name)))?.max(0).unsigned_abs();
        match Duration::from_millis(millis).saturating_sub(self.elapsed()) {
            left if left <= MAX_DURATION => Ok(left),
            // Redis refuses a time that overflows its clock, so this error is in its exact words.
            left if (left + unix_time()).as_millis() > i64::MAX as u128 => {
                Err(Refusal::err(invalid(name)))
            }
            _ => Err(Refusal::err(invalid(name) + ": the longest is 100 years")),
        }
    }

    /// The same for a word that must be a number above zero.
    pub fn positive_time_left(self, word: &[u8], name: &str) -> Result<Duration, Refusal> {
        match integer(word)? {
            count @ 1.. => self.time_left(count, name),
            _ => Err(Refusal::err(invalid(name))),
        }
    }

    /// The number that stands for the moment that is `left` from now.
    pub fn count(self, left: Duration) -> u128 {
        let time = left + self.elapsed();
        match self {
            Self::Seconds | Self::UnixSeconds => (time.as_millis() + 500) / 1000,
            Self::Milliseconds => time.as_millis(),
            Self::UnixMilliseconds => (time.as_micros() + 500) / 1000,
        }
    }

    fn is_seconds(self) -> bool {
        matches!(self, Self::Seconds | Self::UnixSeconds)
    }

    fn elapsed(self) -> Duration {
        if matches!(self, Self::Seconds | Self::Milliseconds) {
            Duration::ZERO
        } else {
            unix_time()
        }
    }
}

/// The options of `SET`.
pub fn of_set(options: Arguments) -> Result<Expiry, Refusal> {
    match one_option(options, "KEEPTTL", &["SET NX", "SET XX", "SET GET"])? {
        None => Ok(Expiry::New(None)),
        Some(None) => Ok(Expiry::Keep),
        Some(Some((unit, time))) => Ok(Expiry::New(Some(unit.positive_time_left(time, "set")?))),
    }
}

/// The options of `GETEX`. The inner error is for a bad time, which counts only if the key exists.
pub fn of_getex(options: Arguments) -> Result<Result<Expiry, Refusal>, Refusal> {
    Ok(match one_option(options, "PERSIST", &[])? {
        None => Ok(Expiry::Keep),
        Some(None) => Ok(Expiry::New(None)),
        Some(Some((unit, time))) => {
            unit.positive_time_left(time, "getex").map(Some).map(Expiry::New)
        }
    })
}

pub fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// An option's time, unless it is the one that takes none.
type Timed<'a> = Option<(Unit, &'a [u8])>;

/// The one option among `EX`, `PX`, `EXAT`, `PXAT` and `bare`. As in Redis, it may be repeated,
/// but not changed.
fn one_option<'a>(
    options: Arguments<'a>,
    bare: &str,
    refused: &[&'static str],
) -> Result<Option<Timed<'a>>, Refusal> {
    let (mut words, mut chosen) = (options.iter(), None::<Timed>);
    while let Some(option) = words.next().map(keyword) {
        unsupported::check_option(refused, &option)?;
        let unit = match option.as_str() {
            "EX" => Some(Unit::Seconds),
            "PX" => Some(Unit::Milliseconds),
            "EXAT" => Some(Unit::UnixSeconds),
            "PXAT" => Some(Unit::UnixMilliseconds),
            _ if option == bare => None,
            _ => return Err(Refusal::syntax()),
        };
        let time = unit.map(|_| words.next().ok_or_else(Refusal::syntax)).transpose()?;
        let earlier = chosen.replace(unit.zip(time));
        if earlier.is_some_and(|earlier| earlier.map(|(unit, _)| unit) != unit) {
            return Err(Refusal::syntax());
        }
    }
    Ok(chosen)
}

fn invalid(command: &str) -> String {
    format!("invalid expire time in '{command}' command")
}
