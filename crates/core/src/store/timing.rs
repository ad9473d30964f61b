//! Whether the wall clock's readings on disk can be trusted.
//!
//! Only a wall clock can say how long a node was off, so each row notes when it was written. If
//! that clock may be wrong, a value that was timed by it gives way to the peers' copies.

use std::time::Duration;

use super::clock::{TOLERANCE, rounded};
use super::unsaved::State;
use crate::{Context, Event, Time};

/// Unless the wall clock has moved by more than this, over a restart or in one step, values with
/// time left are not fetched again to check their expiry.
const BRIEF_ABSENCE: Duration = Duration::from_secs(10);

/// Invariant: rows that may be mistimed are saved as such, until they were checked against a peer.
#[derive(Default)]
pub(super) struct Timing {
    /// The wall clock at the last save, and when that was.
    last: Option<(Duration, Time)>,
    has_stepped: bool,
    was_doubted: bool,
    /// How far the wall clock went back over the restart.
    set_back: Duration,
}

impl Timing {
    pub fn restored(state: &State, wall: Duration, now: Time) -> Self {
        let saved = Duration::from_micros(state.wall_us);
        let was_doubted = state.is_mistimed || wall.abs_diff(saved) > BRIEF_ABSENCE;
        let set_back = saved.saturating_sub(wall);
        Self { last: Some((wall, now)), has_stepped: false, was_doubted, set_back }
    }

    /// Whether the rows were in doubt when they were loaded.
    pub fn was_doubted(&self) -> bool {
        self.was_doubted
    }

    pub fn start(&self, cx: &mut Context) {
        if self.set_back > TOLERANCE {
            cx.emit(Event::Warning(format!(
                "this node's clock is {} behind where it was when the store was saved. The \
                 store's clock goes on from there, so that later writes still win",
                rounded(self.set_back),
            )));
        }
    }

    /// Notes a save, and says whether the rows on disk may be mistimed.
    pub fn on_save(&mut self, has_caught_up: bool, cx: &Context) -> bool {
        let wall = cx.wall_clock();
        if let Some((earlier, at)) = self.last.replace((wall, cx.now)) {
            self.has_stepped |= wall.abs_diff(earlier.saturating_add(cx.now - at)) > BRIEF_ABSENCE;
        }
        self.has_stepped || (self.was_doubted && !has_caught_up)
    }
}
