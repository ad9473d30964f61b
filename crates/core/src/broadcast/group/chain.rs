//! Reliable broadcast along a chain: each member sends a batch once, to the next correct member.
//!
//! The chain starts at the batch's origin and goes round the sorted names. A member keeps what it
//! has passed on, and passes it on again if its successor crashes. The last member tells all the
//! others which batches it has, and they then drop their copies.

use std::sync::Arc;
use std::time::Duration;

use super::{Algorithm, Group, Item, MemberIndex};
use crate::broadcast::Broadcast;
use crate::broadcast::archive::Archive;
use crate::broadcast::held::{Dropped, Held};
use crate::protocol::params::{Built, Params};
use crate::wire::group::Holding;
use crate::{Context, Time};

/// How long a member waits for the last member's acknowledgement, before it asks.
const REMINDER: Duration = Duration::from_secs(1);

pub(crate) fn factory(_: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    Ok(super::factory(Chain::default(), names))
}

#[derive(Clone, Default)]
struct Chain {
    /// The batches that the successor has been sent, and the last member may yet lack.
    kept: Archive,
    next_reminder: Time,
}

impl Chain {
    /// A member has crashed or is back. Sends kept batches again, in the chains where it is next.
    fn reroute(&mut self, index: MemberIndex, group: &mut Group, cx: &mut Context) {
        let is_next = |name: &str, group: &Group| {
            onward(name, group).find(|&it| it == index || group.is_correct(it)) == Some(index)
        };
        for run in self.kept.dropped() {
            if is_next(&run.name, group) {
                pass_on(&run.name, &Item::Dropped(vec![run.clone()]), group, cx);
            }
        }
        let heads = self.kept.heads().filter(|held| is_next(&held.batch.name, group));
        for origin in heads.map(|held| held.batch.origin).collect::<Vec<_>>() {
            for held in self.kept.take_before(origin, u64::MAX) {
                self.forward(held, group, cx);
            }
        }
    }

    fn forward(&mut self, held: Held, group: &mut Group, cx: &mut Context) {
        if pass_on(&held.batch.name, &Item::Batch(held.clone(), Vec::new()), group, cx) {
            return self.kept.insert(held, cx);
        }
        let row = group.holding(held.batch.origin, cx);
        group.others().for_each(|index| group.tell(index, vec![row.clone()], false, cx));
    }
}

impl Algorithm for Chain {
    fn is_fail_stop(&self) -> bool {
        true
    }

    fn on_receive(&mut self, _: MemberIndex, held: Held, group: &mut Group, cx: &mut Context) {
        held.deliver(cx);
        self.forward(held, group, cx);
    }

    fn on_gap(&mut self, run: &Dropped, group: &mut Group, cx: &mut Context) {
        pass_on(&run.name, &Item::Dropped(vec![run.clone()]), group, cx);
        self.kept.note(run.clone());
    }

    fn on_holdings(&mut self, rows: &[Holding], group: &Group) {
        for row in rows {
            let last = self.kept.after(row.origin, 0).next().and_then(|held| last(held, group));
            if last.is_some() && last == group.index_of(row.holder) {
                self.kept.take_before(row.origin, row.end);
            }
        }
    }

    fn on_crash(&mut self, index: MemberIndex, group: &mut Group, cx: &mut Context) {
        self.reroute(index, group, cx);
    }

    fn on_rejoin(&mut self, index: MemberIndex, group: &mut Group, cx: &mut Context) {
        self.reroute(index, group, cx);
    }

    fn on_tick(&mut self, group: &mut Group, cx: &mut Context) {
        if cx.now < self.next_reminder {
            return;
        }
        self.next_reminder = cx.now + REMINDER;
        self.kept.trim(cx);
        let overdue = cx.now - REMINDER;
        for held in self.kept.heads().filter(|held| held.born < overdue) {
            if let Some(last) = last(held, group) {
                group.tell(last, vec![group.holding(held.batch.origin, cx)], true, cx);
            }
        }
    }

    /// The origin cannot see where its chain is slow, so it says that it waits for the last member.
    fn awaited(&self, group: &Group, cx: &Context) -> Option<MemberIndex> {
        let oldest = self.kept.after(cx.me, 0).next().filter(|it| group.is_window_full(it, cx))?;
        last(oldest, group).filter(|_| !cx.settings.skip_slow)
    }

    fn retained_bytes(&self) -> u64 {
        self.kept.bytes()
    }
}

/// Sends to the next correct member, and says whether there is one. The crashed members on the way
/// get a copy too, which is queued until they are back.
fn pass_on(origin: &str, item: &Item, group: &mut Group, cx: &mut Context) -> bool {
    onward(origin, group).any(|index| {
        group.send(index, item.clone(), cx);
        group.is_correct(index)
    })
}

/// The last correct member of a batch's chain, if it comes after this node.
fn last(held: &Held, group: &Group) -> Option<MemberIndex> {
    onward(&held.batch.name, group).rfind(|&index| group.is_correct(index))
}

/// The members after this node, in the chain of the origin with this name.
fn onward(origin: &str, group: &Group) -> impl DoubleEndedIterator<Item = MemberIndex> + use<> {
    let (me, size) = (group.me(), group.all().len());
    let left = group.index_named(origin).map_or(0, |origin| (origin + size - me - 1) % size);
    (1..left + 1).map(move |step| (me + step) % size)
}
