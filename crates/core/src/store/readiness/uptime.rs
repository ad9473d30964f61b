//! How long the store has run, and so whether a node has been away too long.
//!
//! Absence is measured by the store's [`History`], which counts only while nodes run. No wall clock
//! enters into it, and a cluster that was switched off has not aged at all.

use std::time::Duration;

use crate::store::clock::Clock;
use crate::wire::store::History;
use crate::{Context, Time, micros};

/// A round that is this late shows that the process *stalled*, as when it is suspended. For this
/// long after a stall, frames may be ones that waited in its sockets all that time.
pub const STALL: Duration = Duration::from_secs(1);

/// Invariant: the history grows only by time for which this process ran, or by what a peer reports.
#[derive(Default)]
pub struct Uptime {
    history: History,
    /// The hybrid clock when this node lost touch (0 if it never met a peer). `None` if in touch.
    parted: Option<u64>,
    in_touch_since: Option<Time>,
    /// The time up to which the history has been counted.
    counted_to: Time,
}

impl Uptime {
    pub fn new(history: History, parted: u64) -> Self {
        Self { history, parted: Some(parted), ..Self::default() }
    }

    pub fn start(&mut self, now: Time) {
        self.counted_to = now;
    }

    pub fn history(&self) -> History {
        self.history
    }

    pub fn in_touch_since(&self) -> Option<Time> {
        self.in_touch_since
    }

    pub fn parted(&self) -> Option<u64> {
        self.parted
    }

    /// Adds the time since the last call to the history, except for any stall. Returns whether
    /// there was a stall. `period` is the time between rounds.
    pub fn count(&mut self, period: Duration, now: Time) -> bool {
        let elapsed = now - std::mem::replace(&mut self.counted_to, now);
        let longest_round = period * 5 / 4;
        let (history, elapsed_us) = (&mut self.history, micros(elapsed.min(longest_round)));
        if history.founded != 0 {
            history.running_us = history.running_us.saturating_add(elapsed_us);
            if self.parted.is_none() {
                history.together_us = history.together_us.saturating_add(elapsed_us);
            }
        }
        elapsed > longest_round + STALL
    }

    /// Starts the history, unless the store has one.
    pub fn found(&mut self, clock: &mut Clock, cx: &Context) {
        if self.history.founded == 0 {
            self.history.founded = clock.tick(cx);
        }
    }

    /// Merges a peer's history. Two stores that were founded separately take the older one's.
    pub fn merge(&mut self, theirs: History) {
        let mine = &mut self.history;
        if theirs.founded == mine.founded {
            mine.running_us = mine.running_us.max(theirs.running_us);
            mine.together_us = mine.together_us.max(theirs.together_us);
        } else if theirs.founded != 0 && (mine.founded == 0 || theirs.founded < mine.founded) {
            *mine = theirs;
        }
    }

    pub fn on_in_touch(&mut self, now: Time) {
        (self.parted, self.in_touch_since) = (None, self.in_touch_since.or(Some(now)));
    }

    pub fn on_isolated(&mut self, clock: u64) {
        (self.parted, self.in_touch_since) = (self.parted.or(Some(clock)), None);
    }
}

/// For how long `one` node was off or cut off while the `other` kept running the same store. `None`
/// unless that is longer than `horizon`. Two nodes are never each absent from the other.
pub fn absence(one: History, other: History, horizon: Duration) -> Option<Duration> {
    let lag = |mine: u64, theirs: u64| {
        Some(Duration::from_micros(theirs.saturating_sub(mine))).filter(|lag| *lag > horizon)
    };
    if one.founded != other.founded || lag(other.running_us, one.running_us).is_some() {
        return None;
    }
    lag(one.running_us, other.running_us).or(lag(one.together_us, other.together_us))
}
