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
pub(super) struct Backpressure(Option<Box<Latest>>);

/// The latest hold, and whether it still stands.
#[derive(Debug)]
struct Latest {
    hold: Hold,
    is_on: bool,
}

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
        let may_free_some = match (self.0.as_deref(), &hold) {
            (None, _) => false,
            (Some(latest), None) => latest.is_on,
            // Even after a hold has ended, some of its publishers may not have been woken yet.
            (Some(latest), Some(new)) => new.only.is_some() && new.only != latest.hold.only,
        };
        if may_free_some {
            cx.emit(Event::Admitting);
        }
        match (&mut self.0, hold) {
            (Some(latest), Some(hold)) => **latest = Latest { hold, is_on: true },
            (Some(latest), None) => latest.is_on = false,
            (None, hold) => self.0 = hold.map(|hold| Box::new(Latest { hold, is_on: true })),
        }
    }

    /// Makes all publishers wait for a slow node, or for this node's own slow subscribers. It is
    /// for protocols whose flow control does not count those.
    pub fn set_or_own(&mut self, slow: Option<PeerId>, cx: &mut Context) {
        self.set(is_behind(cx).then_some(cx.me).or(slow).map(Hold::of_all), cx);
    }

    pub fn hold(&self) -> Option<&Hold> {
        self.0.as_ref().filter(|latest| latest.is_on).map(|latest| &latest.hold)
    }
}

/// Whether this lane's publishers should wait for this node's subscribers: because those lag on
/// this lane, or because they lag so far on others that memory runs short.
pub(super) fn is_behind(cx: &Context) -> bool {
    let backlog = cx.backlog();
    let quarters = if backlog.is_apart_from(cx.channel()) { 3 } else { 1 };
    !cx.settings.skip_slow && backlog.bytes > cx.settings.retention_bytes / 4 * quarters
}
