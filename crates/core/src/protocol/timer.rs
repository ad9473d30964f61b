//! A timer that can be asked for many times, and fires once.

use std::time::Duration;

use crate::{Context, Time, Timer};

/// Remembers when a protocol's [`Timer`] is due, so that asking for it again costs no second alarm.
#[derive(Clone, Copy, Debug)]
pub struct Wakeup {
    due: Time,
}

impl Wakeup {
    /// Asks for `timer` after this time, unless it is already due by then.
    #[inline]
    pub fn set(&mut self, timer: Timer, after: Duration, cx: &mut Context) {
        if cx.now + after < self.due {
            self.due = cx.now + after;
            cx.set_timer(timer, after);
        }
    }

    /// The timer has fired. Returns how late it is, or `None` if an earlier setting replaced it.
    pub fn fire(&mut self, now: Time) -> Option<Duration> {
        (now >= self.due).then(|| now - std::mem::replace(&mut self.due, Time::NEVER))
    }

    /// Forgets the timer, once it has fired.
    pub fn clear(&mut self) {
        self.due = Time::NEVER;
    }

    /// Whether the timer is yet to fire.
    pub fn is_set(&self) -> bool {
        self.due != Time::NEVER
    }
}

impl Default for Wakeup {
    fn default() -> Self {
        Self { due: Time::NEVER }
    }
}
