//! A hybrid logical clock (Kulkarni, Demirbas, Madappa, Avva and Leone, 2014).
//!
//! It reads the wall clock, unless it has seen a later time: then it counts on from that time by
//! the monotonic clock. So the whole cluster follows the clock that is furthest ahead, and writes
//! keep their order in real time even while that clock is wrong.

use std::time::Duration;

use crate::{Context, Event, PeerId, Time, micros};

/// How far a peer's time may be ahead of the wall clock: some 146,000 years. The limit moves with
/// the wall clock and is far from overflow, so this clock can always tick past an accepted time.
const MAX_LEAD_US: u64 = 1 << 62;
const MAX_WALL_US: u64 = 1 << 61;

/// Clocks that differ by more than this are worth an operator's attention.
pub(super) const TOLERANCE: Duration = Duration::from_secs(5);

/// Invariant: each tick is later than every time that the clock has given or observed.
#[derive(Default)]
pub(super) struct Clock {
    /// The latest time given or seen, and when.
    last: u64,
    at: Time,
}

impl Clock {
    /// A clock that starts beyond `last`, a time from before a restart.
    pub fn new(last: u64, now: Time) -> Self {
        Self { last: last.min(MAX_LEAD_US + MAX_WALL_US), at: now }
    }

    pub fn read(&self, cx: &Context) -> u64 {
        wall_us(cx).max(self.last.saturating_add(micros(cx.now - self.at)))
    }

    pub fn tick(&mut self, cx: &Context) -> u64 {
        *self = Self { last: self.read(cx).max(self.last + 1), at: cx.now };
        self.last
    }

    /// Ticks to an even time, as the [stamp](super::Stamp) of a write needs.
    pub fn tick_even(&mut self, cx: &Context) -> u64 {
        self.last = self.tick(cx).next_multiple_of(2);
        self.last
    }

    /// Moves the clock past a peer's time. False if that time is absurdly far ahead.
    pub fn observe(&mut self, time: u64, peer: PeerId, cx: &mut Context) -> bool {
        let Some(lead_us) = time.checked_sub(self.read(cx)) else { return true };
        if time > wall_us(cx) + MAX_LEAD_US {
            return false;
        }
        *self = Self { last: time, at: cx.now };
        if lead_us > micros(TOLERANCE) {
            cx.emit(Event::Warning(format!(
                "the store's clock on {} is {} ahead of this node's: some member's clock is or \
                 was wrong. This node follows it, so that later writes still win",
                name_of(peer, cx),
                rounded(Duration::from_micros(lead_us)),
            )));
        }
        true
    }
}

fn wall_us(cx: &Context) -> u64 {
    micros(cx.wall_clock()).min(MAX_WALL_US)
}

/// What to call a peer in a warning.
pub(super) fn name_of(peer: PeerId, cx: &Context) -> String {
    let member = cx.members.and_then(|members| members.get(peer));
    member.map_or_else(|| "a peer".into(), |member| member.profile.name.clone())
}

/// A duration for a warning: in whole seconds, unless that would make it zero.
pub(super) fn rounded(span: Duration) -> humantime::FormattedDuration {
    let seconds = span.saturating_add(Duration::from_millis(500)).as_secs();
    humantime::format_duration(if seconds > 0 { Duration::from_secs(seconds) } else { span })
}
