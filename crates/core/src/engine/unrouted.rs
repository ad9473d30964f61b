//! Nodes whose routes differ. A node that lacks a route gets none of its messages, so it says so to
//! its operator, and gives its subscribers gap notices for as long as they may be missing some.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Engine;
use crate::broadcast::routed::{Role, Standing};
use crate::protocol::Pattern;
use crate::subscriptions::Subscriptions;
use crate::wire::roster::Record;
use crate::{Alarm, Channel, Event, Features, Gap, Host, PeerId, Time, Timer};

const GAP_PERIOD: Duration = Duration::from_secs(5);
/// How long a new member's routes may take to reach this node's table.
const NEWCOMER_TIME: Duration = Duration::from_secs(2);
/// The most disagreements that are listed. Twice as many routes are watched.
const MOST: usize = 64;

/// A node, and the count that says its [`Standing`].
type Entry = (PeerId, u32);

/// Invariant: the engine has one exactly while the alarm is set.
#[derive(Default)]
pub(super) struct Unrouted {
    /// The patterns on which messages may have passed this node by since the last alarm.
    owed: BTreeSet<Pattern>,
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
        let Some(members) = self.members().filter(|_| self.knows_routes(now)) else {
            return Vec::new();
        };
        let routes = Vec::from_iter(self.listed_routes());
        let difference = |member: &Record| {
            let is_new = member.features().has(Features::ROUTES)
                && members.since(member.id).is_some_and(|since| now - since < NEWCOMER_TIME);
            routes.iter().find_map(|(pattern, entries)| {
                let has = |node| lists(entries, node);
                let (peer, is_own) = (member.id, has(self.id()));
                let differs = if is_own { !has(peer) && !is_new } else { has(peer) };
                differs.then(|| Disagreement { peer, pattern: pattern.clone(), is_own })
            })
        };
        members.live().filter(|_| !routes.is_empty()).filter_map(difference).take(MOST).collect()
    }

    /// The table's entries for a route have changed.
    pub(super) fn warn_if_unrouted(
        &mut self,
        rule: &Pattern,
        entries: &[Entry],
        host: &mut dyn Host,
    ) {
        for pattern in self.missed_on(rule, entries) {
            if self.owe_gap(&pattern, host) {
                host.emit(Channel::DEFAULT, Event::Gap(Gap::on(&pattern)));
            }
        }
    }

    pub(super) fn on_unrouted_alarm(&mut self, host: &mut dyn Host) {
        for pattern in self.unrouted.take().into_iter().flat_map(|it| it.owed) {
            host.emit(Channel::DEFAULT, Event::Gap(Gap::on(&pattern)));
        }
        let missed =
            self.listed_routes().flat_map(|(rule, entries)| self.missed_on(&rule, entries));
        Vec::from_iter(missed).iter().for_each(|pattern| _ = self.owe_gap(pattern, host));
    }

    fn listed_routes(&self) -> impl Iterator<Item = (Pattern, &[Entry])> {
        let table = self.service().map(Subscriptions::table);
        table.into_iter().flat_map(|table| table.routes().take(2 * MOST))
    }

    /// The patterns on which this node misses what is published on a route. If it lacks the route,
    /// that is the route's own. Otherwise, those of its other routes that some publisher lacks.
    fn missed_on(&self, rule: &Pattern, entries: &[Entry]) -> Vec<Pattern> {
        let is_publisher = |it: &&Entry| Standing::from_count(it.1).role == Role::Publisher;
        let publishers = Vec::from_iter(entries.iter().filter(is_publisher).map(|it| it.0));
        match self.routed(Channel::of_route(rule.text())) {
            _ if publishers.is_empty() => Vec::new(),
            None => vec![rule.clone()],
            Some(lane) if lane.is_member() => Vec::new(),
            Some(_) => {
                let earlier = self.routes().map(|(own, _)| own).take_while(|own| *own != rule);
                let earlier = Vec::from_iter(earlier.filter(|own| own.may_overlap(rule)));
                let is_lacked = |(own, entries): &(Pattern, &[Entry])| {
                    earlier.contains(&own) && publishers.iter().any(|&it| !lists(entries, it))
                };
                self.listed_routes().filter(is_lacked).map(|(own, _)| own).collect()
            }
        }
    }

    /// Makes the next alarm give a gap on a pattern. Returns false if it was going to anyway.
    fn owe_gap(&mut self, pattern: &Pattern, host: &mut dyn Host) -> bool {
        let unrouted = self.unrouted.get_or_insert_with(|| {
            let alarm = Alarm { channel: Channel::ROUTES, timer: Timer::Upkeep };
            host.set_alarm(host.now() + GAP_PERIOD, alarm);
            Box::default()
        });
        unrouted.owed.len() < 2 * MOST && unrouted.owed.insert(pattern.clone())
    }
}

fn lists(entries: &[Entry], node: PeerId) -> bool {
    entries.binary_search_by_key(&node, |entry| entry.0).is_ok()
}
