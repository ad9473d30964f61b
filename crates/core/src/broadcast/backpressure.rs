//! Makes a lane's publishers wait, and tells them when they can go on.

use crate::{Context, Event, PeerId};

/// Why a publisher waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hold {
    /// The node that it waits for, which may be this one.
    pub peer: PeerId,
}

/// Whether a lane's publishers wait, and for whom.
#[derive(Debug, Default)]
pub(super) struct Backpressure(Option<Hold>);

impl Backpressure {
    /// Makes publishers wait for this node, or with `None` lets them go on.
    pub fn set(&mut self, slow: Option<PeerId>, cx: &mut Context) {
        if self.0.is_some() && slow.is_none() {
            cx.emit(Event::Admitting);
        }
        self.0 = slow.map(|peer| Hold { peer });
    }

    /// As [`set`](Self::set), but publishers also wait for this node's own slow subscribers. It is
    /// for protocols whose flow control does not count those.
    pub fn set_or_own(&mut self, slow: Option<PeerId>, cx: &mut Context) {
        self.set(is_behind(cx).then_some(cx.me).or(slow), cx);
    }

    pub fn hold(&self) -> Option<Hold> {
        self.0
    }
}

/// Whether this node's subscribers lag so far that publishers should wait for them.
pub(super) fn is_behind(cx: &Context) -> bool {
    !cx.settings.skip_slow && cx.backlog_bytes() > cx.settings.retention_bytes / 4
}
