//! Tells the subscribers on older members that routed messages pass them by.
//!
//! The first release knows neither routes nor the table of subscriptions, but it reports a gap in
//! any stream. So a publisher also keeps a *notice stream* on the default lane, which has no batches
//! and skips ahead by the number of its routed messages. Newer nodes pass it on and report nothing.

use std::any::Any;
use std::time::Duration;

use super::Engine;
use crate::broadcast::plumtree::Plumtree;
use crate::broadcast::routed::Role;
use crate::{Alarm, Channel, Features, Host, PeerId, Timer};

const PERIOD: Duration = Duration::from_secs(5);
/// The upper half of each notice stream's origin. Its lower half comes from the publisher's id.
const MARK: u64 = 0x726f_7574;

/// Invariant: while the node counts as a publisher in some routed lane, the alarm is set.
#[derive(Default)]
pub(super) struct Notices {
    /// How many routed messages this node had published at the last look.
    published: u64,
    has_alarm: bool,
}

impl Engine {
    /// Sends a notice if one is needed, unless the last was too recent.
    pub(super) fn notify_older_soon(&mut self, host: &mut dyn Host) {
        let is_publishing = self.routes().any(|(_, lane)| lane.standing().role == Role::Publisher);
        if is_publishing
            && !std::mem::replace(&mut self.notices.get_or_insert_default().has_alarm, true)
        {
            self.notify_older(host);
            let alarm = Alarm { channel: Channel::ROUTES, timer: Timer::Announce };
            host.set_alarm(host.now() + PERIOD, alarm);
        }
    }

    pub(super) fn on_notices_alarm(&mut self, host: &mut dyn Host) {
        self.notices.iter_mut().for_each(|notices| notices.has_alarm = false);
        self.notify_older(host);
        self.notify_older_soon(host);
    }

    /// Sends a notice of the routed messages since the last, if an older member has missed them.
    pub(super) fn notify_older(&mut self, host: &mut dyn Host) {
        let published = self.routes().map(|(_, lane)| lane.published(self.id())).sum();
        let is_needed = self.members().is_some_and(|members| !members.all_have(Features::ROUTES));
        let knows_cluster = self.knows_cluster(host.now());
        let Some(notices) = self.notices.as_mut().filter(|_| knows_cluster) else { return };
        let missed = published - std::mem::replace(&mut notices.published, published);
        if is_needed && missed > 0 {
            self.on(Channel::DEFAULT, host, |lane, cx| {
                let plumtree = (lane as &mut dyn Any).downcast_mut::<Plumtree>();
                plumtree.into_iter().for_each(|it| it.skip(MARK << 32 | cx.me >> 32, missed, cx));
            });
        }
    }

    /// Whether a gap in this stream is meant only for older nodes.
    pub(super) fn is_notice_for_others(&self, origin: PeerId) -> bool {
        origin >> 32 == MARK && self.stack().settings.features.has(Features::ROUTES)
    }
}
