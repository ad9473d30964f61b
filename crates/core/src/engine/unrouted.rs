//! Nodes whose routes differ. A node that lacks a route gets none of its messages, so it says so to
//! its operator, and gives its subscribers gap notices for as long as they may be missing some.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Engine;
use crate::broadcast::routed::Role;
use crate::protocol::Pattern;
use crate::subscriptions::Subscriptions;
use crate::wire::roster::Record;
use crate::{Alarm, Channel, Event, Features, Gap, Host, PeerId, Time, Timer};

const GAP_PERIOD: Duration = Duration::from_secs(5);
/// How long a new member's routes may take to reach this node's table.
const NEWCOMER_TIME: Duration = Duration::from_secs(2);
/// The most routes of other nodes that are watched, and the most disagreements that are listed.
const MOST: usize = 64;

/// Invariant: a gap is owed only while the alarm is set.
#[derive(Default)]
pub(super) struct Unrouted {
    /// The routes that this node lacks, and on which someone publishes.
    busy: BTreeSet<Pattern>,
    has_alarm: bool,
    /// Whether a subscriber may miss a message between the last gap and the alarm.
    is_gap_owed: bool,
}

/// A route that either this node or a member has, and the other lacks.
pub struct Disagreement {
    /// The member.
    pub peer: PeerId,
    /// The route's pattern.
    pub pattern: Pattern,
    /// Whether it is this node that has the route.
    pub is_own: bool,
}

impl Engine {
    /// Some of the live members whose routes differ from this node's, with one difference each.
    pub fn route_disagreements(&self, now: Time) -> Vec<Disagreement> {
        let table = self.service().filter(|_| self.knows_routes(now)).map(Subscriptions::table);
        let Some((table, members)) = table.zip(self.members()) else { return Vec::new() };
        let routes = Vec::from_iter(table.routes().take(2 * MOST));
        let difference = |member: &Record| {
            let is_new = member.features().has(Features::ROUTES)
                && members.since(member.id).is_some_and(|since| now - since < NEWCOMER_TIME);
            routes.iter().find_map(|(pattern, entries)| {
                let has = |node| entries.binary_search_by_key(&node, |entry| entry.0).is_ok();
                let (peer, is_own) = (member.id, has(self.id()));
                let differs = if is_own { !has(peer) && !is_new } else { has(peer) };
                differs.then(|| Disagreement { peer, pattern: pattern.clone(), is_own })
            })
        };
        members.live().filter(|_| !routes.is_empty()).filter_map(difference).take(MOST).collect()
    }

    /// The table's entries have changed for a route that this node lacks. `top` is their highest role.
    pub(super) fn note_unknown_route(
        &mut self,
        rule: Pattern,
        top: Option<Role>,
        host: &mut dyn Host,
    ) {
        let busy = &mut self.unrouted.get_or_insert_default().busy;
        if top != Some(Role::Publisher) {
            busy.remove(&rule);
        } else if busy.len() < MOST && busy.insert(rule) && self.is_missing_routes() {
            self.owe_gap(host);
        }
    }

    pub(super) fn warn_if_unrouted(&mut self, pattern: &Pattern, host: &mut dyn Host) {
        if self.is_unrouted(pattern) {
            self.owe_gap(host);
        }
    }

    pub(super) fn on_unrouted_alarm(&mut self, host: &mut dyn Host) {
        let is_missing = self.is_missing_routes();
        let Some(unrouted) = &mut self.unrouted else { return };
        unrouted.has_alarm = false;
        if std::mem::take(&mut unrouted.is_gap_owed) {
            self.give_gap(is_missing, host);
        }
    }

    fn is_unrouted(&self, pattern: &Pattern) -> bool {
        self.unrouted
            .as_ref()
            .is_some_and(|it| it.busy.iter().any(|rule| rule.may_overlap(pattern)))
    }

    /// Whether some subscription of this node's may be missing messages now.
    fn is_missing_routes(&self) -> bool {
        let mut own = self.service().into_iter().flat_map(|it: &Subscriptions| it.table().own());
        own.any(|pattern| self.is_unrouted(&pattern))
    }

    fn owe_gap(&mut self, host: &mut dyn Host) {
        match &mut self.unrouted {
            Some(unrouted) if unrouted.has_alarm => unrouted.is_gap_owed = true,
            _ => self.give_gap(true, host),
        }
    }

    fn give_gap(&mut self, owes_another: bool, host: &mut dyn Host) {
        let unrouted = self.unrouted.get_or_insert_default();
        (unrouted.has_alarm, unrouted.is_gap_owed) = (true, owes_another);
        host.emit(Channel::DEFAULT, Event::Gap(Gap::UNKNOWN));
        let alarm = Alarm { channel: Channel::ROUTES, timer: Timer::Upkeep };
        host.set_alarm(host.now() + GAP_PERIOD, alarm);
    }
}
