//! Remembers why publishers wait, and wakes them when they need not.

use std::time::Duration;

use super::Hold;
use crate::{Context, Event, PeerId};

/// A peer that takes nothing for this long is stuck, and holds no one back.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// Open, or closed for the sake of one node.
#[derive(Debug, Default)]
pub struct Gate(Option<PeerId>);

impl Gate {
    /// Says whom publishers wait for now. This node's own slow subscribers come first.
    pub fn set(&mut self, slow: Option<PeerId>, cx: &mut Context) {
        let slow = is_behind(cx).then_some(cx.me).or(slow);
        if self.0.is_some() && slow.is_none() {
            cx.emit(Event::Admitting);
        }
        self.0 = slow;
    }

    /// Why publishers wait, if they do.
    pub fn hold(&self) -> Option<Hold> {
        self.0.map(|peer| Hold { peer })
    }
}

/// Whether this node's subscribers lag so far that publishers should wait for them.
pub fn is_behind(cx: &Context) -> bool {
    !cx.settings.skip_slow && cx.backlog_bytes() > cx.settings.retention_bytes / 4
}
