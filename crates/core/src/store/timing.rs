//! Whether the wall clock's readings on disk can be trusted.
//!
//! Only a wall clock can say how long a node was off, so each row notes when it was written. If
//! that clock may be wrong, the rows are *mistimed*, and the node prefers its peers' TTLs.

use std::time::Duration;

use super::clock::{TOLERANCE, rounded};
use super::unsaved::State;
use crate::{Context, Event, Time};

/// The rows are mistimed if the wall clock jumps by more than this, or moves so far over a restart.
const BRIEF_ABSENCE: Duration = Duration::from_secs(10);

/// Invariant: mistimed rows are saved as such, at least until a peer has corrected them.
#[derive(Default)]
pub(super) struct Timing {
    /// The wall clock at the last save, and when that was.
    last: Option<(Duration, Time)>,
    has_jumped: bool,
    was_mistimed: bool,
    /// How far the wall clock went back over the restart.
    set_back: Duration,
}

impl Timing {
    pub fn restored(state: &State, wall: Duration, now: Time) -> Self {
        let saved = Duration::from_micros(state.wall_us);
        let was_mistimed = state.is_mistimed || wall.abs_diff(saved) > BRIEF_ABSENCE;
        let set_back = saved.saturating_sub(wall);
        Self { last: Some((wall, now)), has_jumped: false, was_mistimed, set_back }
    }

    pub fn was_mistimed(&self) -> bool {
        self.was_mistimed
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

    /// Checks whether the wall clock has jumped, and returns whether the rows are mistimed.
    pub fn on_save(&mut self, has_caught_up: bool, cx: &Context) -> bool {
        let wall = cx.wall_clock();
        if let Some((earlier, at)) = self.last.replace((wall, cx.now)) {
            self.has_jumped |= wall.abs_diff(earlier.saturating_add(cx.now - at)) > BRIEF_ABSENCE;
        }
        self.has_jumped || (self.was_mistimed && !has_caught_up)
    }
}
