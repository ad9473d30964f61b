//! Lazy reliable broadcast: the origin sends to everyone, and the others relay only if it crashes.
//!
//! So each member keeps the batches of the others, until it learns that they are *stable*: that
//! every correct member has them. `Stability` lists the ways to learn that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Algorithm, Group, Item, MemberIndex};
use crate::broadcast::Broadcast;
use crate::broadcast::archive::Archive;
use crate::broadcast::held::Held;
use crate::protocol::Cycle;
use crate::protocol::params::{Built, Params};
use crate::wire::group::Holding;
use crate::{Context, PeerId, Time};

/// The most acknowledgements of other members that are attached to one batch.
const MAX_PIGGYBACK: usize = 4096;

/// Reads `stability` and `period`.
pub(crate) fn factory(params: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    let ways = [
        ("piggyback", Stability::Piggyback),
        ("none", Stability::None),
        ("acks", Stability::Acks),
        ("targeted", Stability::Targeted),
        ("piggyback-all", Stability::PiggybackAll),
    ];
    let (stability, period) = (params.choice("stability", &ways)?, Cycle::new(params)?.period);
    Ok(super::factory(LazyReliable { stability, period, ..LazyReliable::default() }, names))
}

/// Each way builds on the one before.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Stability {
    /// Nothing is ever stable. When an origin crashes, all its retained batches are relayed.
    None,
    /// Every member acknowledges each batch to every other.
    Acks,
    /// A relay goes only to those who have not acknowledged the batch.
    Targeted,
    /// A member attaches acknowledgements to its own batches, or else sends them once a period.
    #[default]
    Piggyback,
    /// A member also attaches the acknowledgements that it has heard from others.
    PiggybackAll,
}

#[derive(Clone, Default)]
struct LazyReliable {
    stability: Stability,
    period: Duration,
    /// The unstable batches of correct origins.
    kept: Archive,
    /// For each correct origin, how many of its messages each member has acknowledged.
    acks: BTreeMap<PeerId, Vec<u64>>,
    /// The bytes that have come since this node last sent its acknowledgements.
    unreported_bytes: u64,
    next_report: Time,
}

impl LazyReliable {
    fn relay(&self, held: &Held, group: &mut Group, cx: &mut Context) {
        let origin = group.index_named(&held.batch.name);
        let targeted = self.stability >= Stability::Targeted;
        for index in group.others().filter(|&index| Some(index) != origin) {
            if !targeted || self.acknowledged(held.batch.origin, index) <= held.batch.seq {
                group.send(index, Item::Batch(held.clone(), Vec::new()), cx);
            }
        }
    }

    fn acknowledged(&self, origin: PeerId, index: MemberIndex) -> u64 {
        self.acks.get(&origin).map_or(0, |acks| acks[index])
    }

    fn forget_stable(&mut self, origin: PeerId, group: &Group) {
        if self.stability > Stability::None {
            let acks = receivers(origin, group).map(|index| self.acknowledged(origin, index));
            self.kept.take_before(origin, acks.min().unwrap_or(u64::MAX));
        }
    }

    /// What this node holds of every correct origin but itself.
    fn report(&mut self, group: &Group, cx: &Context) -> Vec<Holding> {
        self.unreported_bytes = 0;
        let origins = group.others().filter_map(|index| group.process(index));
        origins.map(|origin| group.holding(origin, cx)).filter(|row| row.end > 0).collect()
    }

    fn report_alone(&mut self, group: &Group, cx: &mut Context) {
        let rows = self.report(group, cx);
        group.others().for_each(|index| group.tell(index, rows.clone(), false, cx));
    }

    fn others_acks(&self, group: &Group) -> impl Iterator<Item = Holding> {
        self.acks.iter().flat_map(move |(&origin, acks)| {
            let holders = group.others().filter(|&index| acks[index] > 0);
            holders.filter_map(move |index| {
                Some(Holding { holder: group.process(index)?, origin, end: acks[index] })
            })
        })
    }

    /// Asks those whose acknowledgement is overdue, as it may have been lost.
    fn remind(&self, group: &Group, cx: &mut Context) {
        let overdue = cx.now - self.period * 2;
        for held in self.kept.heads().filter(|held| held.born < overdue) {
            let (origin, seq) = held.id();
            for index in receivers(origin, group).filter(|&it| self.acknowledged(origin, it) <= seq)
            {
                group.tell(index, vec![group.holding(origin, cx)], true, cx);
            }
        }
    }
}

impl Algorithm for LazyReliable {
    fn is_fail_stop(&self) -> bool {
        true
    }

    fn on_broadcast(&mut self, held: Held, group: &mut Group, cx: &mut Context) {
        held.deliver(cx);
        let mut rows = Vec::new();
        if self.stability >= Stability::Piggyback {
            rows = self.report(group, cx);
        }
        if self.stability == Stability::PiggybackAll {
            rows.extend(self.others_acks(group).take(MAX_PIGGYBACK));
        }
        group.send_to_all(&held, &rows, cx);
    }

    fn on_receive(&mut self, from: MemberIndex, held: Held, group: &mut Group, cx: &mut Context) {
        held.deliver(cx);
        let origin = held.batch.origin;
        if group.index_of(origin).is_none() {
            // The origin has already crashed, so `on_crash` will not relay this batch.
            return self.relay(&held, group, cx);
        }
        if group.process(from) == Some(origin) {
            // The link skips nothing, so earlier messages went to an earlier process of this name.
            group.seen().add(origin, 0..held.batch.seq, cx);
        }
        match self.stability {
            Stability::None => {}
            Stability::Acks | Stability::Targeted => {
                for index in receivers(origin, group) {
                    group.tell(index, vec![group.holding(origin, cx)], false, cx);
                }
            }
            Stability::Piggyback | Stability::PiggybackAll => {
                self.unreported_bytes += held.batch.cost();
                if self.unreported_bytes > cx.settings.retention_bytes / 8 {
                    self.report_alone(group, cx);
                }
            }
        }
        self.kept.insert(held, cx);
        self.forget_stable(origin, group);
    }

    fn on_holdings(&mut self, rows: &[Holding], group: &Group) {
        for row in rows.iter().filter(|row| group.index_of(row.origin).is_some()) {
            let Some(index) = group.index_of(row.holder) else { continue };
            let acks = self.acks.entry(row.origin).or_insert_with(|| vec![0; group.all().len()]);
            if row.end > acks[index] {
                acks[index] = row.end;
                self.forget_stable(row.origin, group);
            }
        }
    }

    fn on_crash(&mut self, index: MemberIndex, group: &mut Group, cx: &mut Context) {
        if let Some(origin) = group.last_process(index) {
            for run in self.kept.take_dropped(|it| it == origin) {
                for index in receivers(origin, group).collect::<Vec<_>>() {
                    group.send(index, Item::Dropped(vec![run.clone()]), cx);
                }
            }
            for held in self.kept.take_before(origin, u64::MAX) {
                self.relay(&held, group, cx);
            }
            self.acks.remove(&origin);
        }
        for origin in self.kept.heads().map(|held| held.batch.origin).collect::<Vec<_>>() {
            self.forget_stable(origin, group);
        }
    }

    fn on_tick(&mut self, group: &mut Group, cx: &mut Context) {
        self.kept.trim(cx);
        if self.stability > Stability::None && cx.now >= self.next_report {
            self.next_report = cx.now + self.period;
            if self.unreported_bytes > 0 {
                self.report_alone(group, cx);
            }
            self.remind(group, cx);
        }
    }

    fn retained_bytes(&self) -> u64 {
        self.kept.bytes()
    }
}

/// The correct members, apart from this node and the origin.
fn receivers(origin: PeerId, group: &Group) -> impl Iterator<Item = MemberIndex> {
    let correct = group.others().filter(|&index| group.is_correct(index));
    correct.filter(move |&index| group.process(index) != Some(origin))
}
