//! Tells a slow reader or peer, for which publishers wait, from a stuck one, for which they do not.

use std::time::Duration;

use crate::Time;
use crate::wire::Partial;

/// A reader is stuck if it takes less than 64 KiB in this time, while more is waiting for it.
pub(crate) const STUCK_AFTER: Duration = Duration::from_secs(2);
pub(crate) const LEAST_BYTES: u64 = 64 << 10;
const MOST_UNREPORTED_BYTES: u64 = 8 * LEAST_BYTES;
/// How far a deadline may lie in the past. TCP hands a very slow reader its bytes in rare bursts,
/// and a stuck reader must first make up this time, so that one burst does not pass for recovery.
const MAX_OVERDUE: Duration = Duration::from_secs(10);

/// The time at which a reader becomes stuck. Each byte that it takes makes that later.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    deadline: Time,
}

/// Counts what a node receives in pieces of frames. No acknowledgement shows those bytes, so the
/// node reports them, or on a thin link it would count as stuck.
///
/// Invariant: it reports no more than has come. It spreads the reports out, so that some are left
/// for the seconds in which a congested link stalls.
#[derive(Default)]
pub(crate) struct Intake {
    unreported_bytes: u64,
    next_report: Time,
}

impl Intake {
    pub fn add(&mut self, piece: &Partial) {
        // A node whose sender pauses is not at fault.
        let bytes = if piece.is_paused { LEAST_BYTES } else { piece.bytes };
        self.unreported_bytes = (self.unreported_bytes + bytes).min(MOST_UNREPORTED_BYTES);
    }

    /// Whether to report now that [`LEAST_BYTES`] more have come.
    pub fn take_report(&mut self, now: Time) -> bool {
        let is_due = self.unreported_bytes >= LEAST_BYTES && now >= self.next_report;
        if is_due {
            self.unreported_bytes -= LEAST_BYTES;
            self.next_report = now + STUCK_AFTER / 2;
        }
        is_due
    }
}

impl Pace {
    /// Nothing is waiting for the reader, so it has no deadline.
    pub const IDLE: Self = Self { deadline: Time::NEVER };

    /// Something is waiting for the reader. Sets a deadline, unless there is one.
    pub fn start(&mut self, now: Time) {
        self.deadline = self.deadline.min(now + STUCK_AFTER);
    }

    pub fn took(&mut self, bytes: u64, now: Time) {
        if self.deadline != Time::NEVER {
            let micros = bytes.saturating_mul(crate::micros(STUCK_AFTER)) / LEAST_BYTES;
            let earned = self.deadline.max(now - MAX_OVERDUE) + Duration::from_micros(micros);
            self.deadline = earned.min(now + STUCK_AFTER);
        }
    }

    pub fn is_stuck(&self, now: Time) -> bool {
        now > self.deadline
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_stuck_after_a_minute_at(bytes_per_second: u64) -> bool {
        let (mut pace, mut now) = (Pace::IDLE, Time::ZERO);
        pace.start(now);
        for _ in 0..60 {
            now = now + Duration::from_secs(1);
            pace.took(bytes_per_second, now);
        }
        pace.is_stuck(now)
    }

    #[test]
    fn the_line_is_at_64_kib_in_two_seconds() {
        assert!(!is_stuck_after_a_minute_at(32 << 10));
        assert!(is_stuck_after_a_minute_at(30 << 10));
    }

    #[test]
    fn one_burst_does_not_end_a_long_stall() {
        let mut pace = Pace::IDLE;
        pace.start(Time::ZERO);
        let now = Time::ZERO + Duration::from_secs(25);
        pace.took(128 << 10, now);
        assert!(pace.is_stuck(now));
        pace.took(256 << 10, now);
        assert!(!pace.is_stuck(now));
    }
}
