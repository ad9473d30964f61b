//! Plumtree's two timers. Each runs only while there is work, so an idle node sets neither.

use std::time::Duration;

use super::neighbors::Distance;
use crate::protocol::Wakeup;
use crate::{Context, Time, Timer};

/// How long announcements are gathered. It bounds how late a missing batch is noticed.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// The time between announcements while little is published, or each batch would cost a frame on
/// every link. Neighbours announce at different times, so a node still hears one about every tick.
pub(super) const TRICKLE: Duration = Duration::from_millis(500);
const UPKEEP: Duration = Duration::from_secs(1);
/// The time between announcements on the bridges that take over if a zone's entry node fails.
const WATCH: Duration = Duration::from_millis(200);
/// Other bridges hear of a stream at every upkeep, and a spare link at every so many.
const UPKEEPS_PER_SPARE: u8 = 5;

/// The *tick* announces and repairs. The *upkeep* drops old state and repeats lost requests.
#[derive(Default)]
pub(super) struct Timers {
    tick: Wakeup,
    upkeep: Wakeup,
    /// Until then, a watermark that has moved only a little is not worth a tick.
    quiet_until: Time,
    upkeeps: u8,
}

impl Timers {
    pub fn tick_soon(&mut self, cx: &mut Context) {
        self.tick.set(Timer::Announce, TICK, cx);
    }

    /// Asks for a tick, but not before `quiet_until`.
    pub fn tick_eventually(&mut self, cx: &mut Context) {
        self.tick.set(Timer::Announce, TICK.max(self.quiet_until - cx.now), cx);
    }

    /// Asks for a tick in time for a bridge that may have to take over.
    pub fn tick_for_bridge(&mut self, cx: &mut Context) {
        self.tick.set(Timer::Announce, WATCH, cx);
    }

    /// Returns how late the tick is, if it is due.
    pub fn on_tick(&mut self, then_be_quiet: bool, cx: &mut Context) -> Option<Duration> {
        let late = self.tick.fire(cx.now)?;
        if then_be_quiet {
            self.quiet_until = cx.now + cx.jitter(TRICKLE);
        }
        Some(late)
    }

    pub fn is_ticking(&self) -> bool {
        self.tick.is_set()
    }

    pub fn upkeep_soon(&mut self, cx: &mut Context) {
        self.upkeep.set(Timer::Upkeep, UPKEEP, cx);
    }

    /// Returns the furthest kind of link whose turn it is to hear of the streams.
    pub fn on_upkeep(&mut self) -> Distance {
        self.upkeep.clear();
        self.upkeeps = (self.upkeeps + 1) % UPKEEPS_PER_SPARE;
        if self.upkeeps == 0 { Distance::Spare } else { Distance::Far }
    }
}
