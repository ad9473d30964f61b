//! Makes a lane's publishers wait, and tells them when they can go on.

use crate::protocol::Lagging;
use crate::{Context, Event, PeerId};

/// Why a publisher waits.
#[derive(Clone, Debug, PartialEq)]
pub struct Hold {
    /// The node that it waits for, which may be this one.
    pub peer: PeerId,
    /// The topics that wait. `None` if the whole lane does.
    pub only: Option<Lagging>,
}

/// Which of a lane's publishers wait, and for whom. Boxed, since most simulated nodes never publish.
#[derive(Debug, Default)]
pub(super) struct Backpressure(Option<Box<Hold>>);

impl Hold {
    pub(super) fn of_all(peer: PeerId) -> Self {
        Self { peer, only: None }
    }

    /// Whether a message on this topic must wait.
    pub fn covers(&self, topic: &[u8]) -> bool {
        self.only.as_ref().is_none_or(|lagging| lagging.matches(topic))
    }
}

impl Backpressure {
    /// Makes publishers wait, or with `None` lets them go on.
    pub fn set(&mut self, hold: Option<Hold>, cx: &mut Context) {
        if self.hold() == hold.as_ref() {
            return;
        }
        let may_free_some =
            |old: &Hold| hold.as_ref().is_none_or(|new| new.only.is_some() && new.only != old.only);
        if self.hold().is_some_and(may_free_some) {
            cx.emit(Event::Admitting);
        }
        self.0 = hold.map(Box::new);
    }

    /// Makes all publishers wait for a slow node, or for this node's own slow subscribers. It is
    /// for protocols whose flow control does not count those.
    pub fn set_or_own(&mut self, slow: Option<PeerId>, cx: &mut Context) {
        self.set(is_behind(cx).then_some(cx.me).or(slow).map(Hold::of_all), cx);
    }

    pub fn hold(&self) -> Option<&Hold> {
        self.0.as_deref()
    }
}

/// Whether this lane's publishers should wait for this node's subscribers: because those lag on
/// this lane, or because they lag so far on others that memory runs short.
pub(super) fn is_behind(cx: &Context) -> bool {
    let backlog = cx.backlog();
    let quarters = if backlog.is_apart_from(cx.channel()) { 3 } else { 1 };
    !cx.settings.skip_slow && backlog.bytes > cx.settings.retention_bytes / 4 * quarters
}
