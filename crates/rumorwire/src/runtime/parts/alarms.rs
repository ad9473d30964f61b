//! The engine's alarms, and the clock task that sleeps until the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::task::Waker;

use rumorwire_core::{Alarm, Time};

/// Invariant: the clock task never sleeps past the earliest alarm.
#[derive(Default)]
pub(crate) struct Alarms {
    alarms: BinaryHeap<Reverse<(Time, Alarm)>>,
    /// The clock task while it sleeps, and when it wakes by itself.
    clock: Option<(Waker, Time)>,
}

impl Alarms {
    /// Adds an alarm, and returns the clock task if that must be woken for it.
    pub fn set(&mut self, at: Time, alarm: Alarm) -> Option<Waker> {
        self.alarms.push(Reverse((at, alarm)));
        self.clock_sleeping_past(at)
    }

    /// Takes the clock task's waker, unless the task wakes by itself by this time.
    pub fn clock_sleeping_past(&mut self, time: Time) -> Option<Waker> {
        self.clock.take_if(|(_, until)| *until > time).map(|(waker, _)| waker)
    }

    pub fn note_awake(&mut self) {
        debug_assert!(self.clock.as_ref().is_none_or(|(_, until)| *until <= self.earliest()));
        self.clock = None;
    }

    pub fn pop_due(&mut self, now: Time) -> Option<Alarm> {
        (self.earliest() <= now).then(|| self.alarms.pop())?.map(|Reverse((_, alarm))| alarm)
    }

    /// Lets the clock task sleep until `latest` or the earliest alarm, and returns which it is.
    pub fn sleep(&mut self, waker: &Waker, latest: Time) -> Time {
        self.clock.insert((waker.clone(), self.earliest().min(latest))).1
    }

    fn earliest(&self) -> Time {
        self.alarms.peek().map_or(Time::NEVER, |Reverse((at, _))| *at)
    }
}
