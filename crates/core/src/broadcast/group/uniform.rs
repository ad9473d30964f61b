//! Uniform reliable broadcast: whatever any member delivers, even one that then crashes, all
//! correct members deliver.
//!
//! Every member relays each batch once, which also says that it has it. A batch is delivered when
//! a [`Quorum`] has it.

use std::collections::BTreeMap;

use super::{Algorithm, Group, Seat};
use crate::broadcast::archive::Archive;
use crate::broadcast::held::{Dropped, Held, Id};
use crate::{Context, Event, Gap, PeerId};

/// Who must have a batch before anyone may deliver it.
pub trait Quorum: Clone + Send + Sync + 'static {
    /// Whether a crashed member counts as having everything.
    const IS_FAIL_STOP: bool;

    /// Whether these seats are enough.
    fn can_deliver(&self, acks: &[bool]) -> bool;
}

/// The algorithm, with its quorum.
#[derive(Clone)]
pub struct Uniform<Q> {
    quorum: Q,
    pending: Archive,
    acks: BTreeMap<Id, Vec<bool>>,
}

impl<Q: Quorum> Uniform<Q> {
    pub fn new(quorum: Q) -> Self {
        Self { quorum, pending: Archive::default(), acks: BTreeMap::new() }
    }

    fn acknowledge(&mut self, id: Id, seat: Seat, cx: &mut Context) {
        let Some(acks) = self.acks.get_mut(&id) else { return };
        acks[seat] = true;
        if self.quorum.can_deliver(acks) {
            self.acks.remove(&id);
            self.pending.remove(id).inspect(|held| held.deliver(cx));
        }
    }

    fn pending_of(&self, run: &Dropped) -> Vec<Id> {
        let later = self.acks.range((run.origin, run.seqs.start)..).map(|(&id, _)| id);
        later.take_while(|&id| id < (run.origin, run.seqs.end)).collect()
    }

    /// A batch that outlasts the node's retention without a quorum is a gap.
    fn report_dropped(&mut self, cx: &mut Context) {
        for run in self.pending.take_dropped(|_| true) {
            for id in self.pending_of(&run).into_iter().filter(|&id| self.pending.get(id).is_none())
            {
                self.acks.remove(&id);
            }
            let missed = Some(run.seqs.end - run.seqs.start);
            cx.emit(Event::Gap(Gap { origin: Some((run.origin, run.name)), missed }));
        }
    }
}

impl<Q: Quorum> Algorithm for Uniform<Q> {
    fn is_fail_stop(&self) -> bool {
        Q::IS_FAIL_STOP
    }

    fn on_broadcast(&mut self, held: Held, group: &mut Group, cx: &mut Context) {
        self.on_receive(group.me, held, group, cx);
    }

    fn on_receive(&mut self, from: Seat, held: Held, group: &mut Group, cx: &mut Context) {
        group.send_to_all(&held, &[], cx);
        if held.is_history(cx) {
            return;
        }
        let is_excused = |seat| Q::IS_FAIL_STOP && !group.is_correct(seat);
        let id = held.id();
        self.acks
            .insert(id, group.all().map(|seat| seat == group.me || is_excused(seat)).collect());
        self.pending.insert(held, cx);
        self.acknowledge(id, from, cx);
        self.report_dropped(cx);
    }

    fn on_duplicate(&mut self, from: Seat, held: &Held, _: &Group, cx: &mut Context) {
        self.acknowledge(held.id(), from, cx);
    }

    fn on_dropped(&mut self, from: Seat, run: Dropped, _: bool, _: &mut Group, cx: &mut Context) {
        for id in self.pending_of(&run) {
            self.acknowledge(id, from, cx);
        }
    }

    fn on_crash(&mut self, seat: Seat, _: Option<PeerId>, _: &mut Group, cx: &mut Context) {
        if Q::IS_FAIL_STOP {
            for id in self.acks.keys().copied().collect::<Vec<_>>() {
                self.acknowledge(id, seat, cx);
            }
        }
    }

    fn on_tick(&mut self, _: &mut Group, cx: &mut Context) {
        self.pending.trim(cx);
        self.report_dropped(cx);
    }

    /// Without a quorum nothing is delivered, so publishers wait however stuck the others are.
    fn awaited(&self, group: &Group, cx: &Context) -> Option<Seat> {
        let oldest =
            self.pending.after(cx.me, 0).next().filter(|it| group.is_window_full(it, cx))?;
        self.acks.get(&oldest.id())?.iter().position(|has| !has)
    }

    fn retained_bytes(&self) -> u64 {
        self.pending.bytes()
    }
}
