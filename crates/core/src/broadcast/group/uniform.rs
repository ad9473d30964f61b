//! Uniform reliable broadcast: whatever any member delivers, even one that then crashes, all
//! correct members deliver.
//!
//! Every member relays each batch once, and that copy is also its acknowledgement. A batch is
//! delivered when a quorum has it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Algorithm, Group, MemberIndex};
use crate::broadcast::Broadcast;
use crate::broadcast::archive::Archive;
use crate::broadcast::held::{Dropped, Held, Id};
use crate::protocol::params::{Built, Params, SettingsError};
use crate::{Context, Event, Gap};

/// All-ack: it tolerates any number of crashes, as long as the detector is right about them.
pub(crate) fn all_ack(_: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    Ok(super::factory(Uniform::new(Quorum::AllCorrect), names))
}

/// Majority-ack: it needs no detector. Reads `f`, the most members that may crash.
pub(crate) fn majority_ack(params: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    let members = names.len();
    let f = params.number("f", 0..=(members - 1) / 2).map_err(|error| {
        SettingsError(format!(
            "{error}: fewer than half of the group's {members} members may crash"
        ))
    })?;
    Ok(super::factory(Uniform::new(Quorum::MoreThan(f.unwrap_or(members / 2))), names))
}

/// Who must have a batch before anyone may deliver it.
#[derive(Clone, Copy, PartialEq)]
enum Quorum {
    /// Every member that has not been declared crashed.
    AllCorrect,
    /// More members than may crash. One of them is then correct, and its relay reaches all others.
    MoreThan(usize),
}

#[derive(Clone)]
struct Uniform {
    quorum: Quorum,
    pending: Archive,
    /// For each pending batch, which members have it.
    acks: BTreeMap<Id, Vec<bool>>,
}

impl Uniform {
    fn new(quorum: Quorum) -> Self {
        Self { quorum, pending: Archive::default(), acks: BTreeMap::new() }
    }

    fn acknowledge(&mut self, id: Id, index: MemberIndex, cx: &mut Context) {
        let Some(acks) = self.acks.get_mut(&id) else { return };
        acks[index] = true;
        let is_quorum = match self.quorum {
            Quorum::AllCorrect => acks.iter().all(|&has| has),
            Quorum::MoreThan(f) => acks.iter().filter(|&&has| has).count() > f,
        };
        if is_quorum {
            self.acks.remove(&id);
            self.pending.remove(id).inspect(|held| held.deliver(cx));
        }
    }

    fn pending_of(&self, run: &Dropped) -> Vec<Id> {
        let later = self.acks.range((run.origin, run.seqs.start)..).map(|(&id, _)| id);
        later.take_while(|&id| id < (run.origin, run.seqs.end)).collect()
    }

    /// Gives a gap notice for the batches that left the retention before a quorum had them.
    fn report_dropped(&mut self, cx: &mut Context) {
        for run in self.pending.take_dropped(|_| true) {
            for id in self.pending_of(&run) {
                if self.pending.get(id).is_none() {
                    self.acks.remove(&id);
                }
            }
            let missed = Some(run.seqs.end - run.seqs.start);
            cx.emit(Event::Gap(Gap::of(run.origin, run.name, missed)));
        }
    }
}

impl Algorithm for Uniform {
    fn is_fail_stop(&self) -> bool {
        self.quorum == Quorum::AllCorrect
    }

    fn on_receive(&mut self, from: MemberIndex, held: Held, group: &mut Group, cx: &mut Context) {
        group.send_to_all(&held, &[], cx);
        if held.is_history(cx) {
            return;
        }
        let is_excused = |index| self.is_fail_stop() && !group.is_correct(index);
        let acks = group.all().map(|index| index == group.me() || is_excused(index)).collect();
        let id = held.id();
        self.acks.insert(id, acks);
        self.pending.insert(held, cx);
        self.acknowledge(id, from, cx);
        self.report_dropped(cx);
    }

    fn on_duplicate(&mut self, from: MemberIndex, held: &Held, cx: &mut Context) {
        self.acknowledge(held.id(), from, cx);
    }

    fn on_dropped(&mut self, from: MemberIndex, run: &Dropped, cx: &mut Context) {
        for id in self.pending_of(run) {
            self.acknowledge(id, from, cx);
        }
    }

    fn on_crash(&mut self, index: MemberIndex, _: &mut Group, cx: &mut Context) {
        if self.is_fail_stop() {
            for id in self.acks.keys().copied().collect::<Vec<_>>() {
                self.acknowledge(id, index, cx);
            }
        }
    }

    fn on_tick(&mut self, _: &mut Group, cx: &mut Context) {
        self.pending.trim(cx);
        self.report_dropped(cx);
    }

    /// Nothing is delivered without a quorum, so publishers wait even for unresponsive members.
    fn awaited(&self, group: &Group, cx: &Context) -> Option<MemberIndex> {
        let oldest =
            self.pending.after(cx.me, 0).next().filter(|it| group.is_window_full(it, cx))?;
        self.acks.get(&oldest.id())?.iter().position(|has| !has)
    }

    fn retained_bytes(&self) -> u64 {
        self.pending.bytes()
    }
}
