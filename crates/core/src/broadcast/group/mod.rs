//! What the protocols for fixed groups share: each is an `Algorithm` that runs on a `Group`.
//!
//! The algorithms follow Cachin, Guerraoui and Rodrigues, *Introduction to Reliable and Secure
//! Distributed Programming*, chapter 3.

pub(crate) mod best_effort;
pub(crate) mod chain;
pub(crate) mod eager_reliable;
pub(crate) mod lazy_reliable;
pub(crate) mod uniform;

mod members;
mod perfect_link;

use std::sync::Arc;
use std::time::Duration;

use members::{Group, MemberIndex};
use perfect_link::Item;

use super::{Broadcast, Hold};
use crate::broadcast::backpressure::{Backpressure, is_behind};
use crate::broadcast::held::{Dropped, Held};
use crate::protocol::params::Factory;
use crate::wire::group::{Holding, Holdings, Packet};
use crate::wire::{Batch, Message, Partial};
use crate::{Context, Event, PeerChange, PeerId, Protocol, Time, Timer};

const TICK: Duration = Duration::from_millis(100);
/// The ticks between reminders to an excluded member: a second.
const REMINDER_TICKS: u64 = 10;
/// The ticks that a node waits for a member that it has never seen: half a minute.
const GRACE_TICKS: u64 = 300;

/// A broadcast among the members of a group, over perfect links.
trait Algorithm: Clone + Send + Sync + 'static {
    /// Whether it relies on the failure detector, and so excludes the members reported as crashed.
    fn is_fail_stop(&self) -> bool {
        false
    }

    /// This node has published a batch.
    fn on_broadcast(&mut self, held: Held, group: &mut Group, cx: &mut Context) {
        self.on_receive(group.me(), held, group, cx);
    }

    /// A batch has come for the first time.
    fn on_receive(&mut self, from: MemberIndex, held: Held, group: &mut Group, cx: &mut Context);

    /// A batch has come again.
    fn on_duplicate(&mut self, _from: MemberIndex, _: &Held, _: &mut Context) {}

    /// A member had these batches, but had to drop them before it could send them here.
    fn on_dropped(&mut self, _from: MemberIndex, _: &Dropped, _: &mut Context) {}

    /// This node lacks some of these dropped batches, and has stopped waiting for them.
    fn on_gap(&mut self, _: &Dropped, _: &mut Group, _: &mut Context) {}

    /// Acknowledgements have come.
    fn on_holdings(&mut self, _rows: &[Holding], _group: &Group) {}

    /// A member is declared crashed.
    fn on_crash(&mut self, _: MemberIndex, _: &mut Group, _: &mut Context) {}

    /// A crashed member has restarted or rejoined.
    fn on_rejoin(&mut self, _: MemberIndex, _group: &mut Group, _cx: &mut Context) {}

    /// Called ten times a second.
    fn on_tick(&mut self, _group: &mut Group, _cx: &mut Context) {}

    /// The member that this node's publishers must wait for, apart from those with full links.
    fn awaited(&self, _group: &Group, _cx: &Context) -> Option<MemberIndex> {
        None
    }

    /// The memory that its own batches take.
    fn retained_bytes(&self) -> u64 {
        0
    }
}

/// Gives each new node a copy of `algorithm`, for the members with these sorted names.
fn factory(algorithm: impl Algorithm, names: &Arc<[String]>) -> Factory<dyn Broadcast> {
    let names = names.clone();
    Arc::new(move || {
        Box::new(Runner {
            algorithm: algorithm.clone(),
            group: Group::new(names.clone()),
            backpressure: Backpressure::default(),
            ticks: 0,
            now: Time::ZERO,
            was_behind: false,
        })
    })
}

struct Runner<A> {
    algorithm: A,
    group: Group,
    backpressure: Backpressure,
    ticks: u64,
    /// The time of the last call.
    now: Time,
    /// Whether members may have been told to pause.
    was_behind: bool,
}

impl<A: Algorithm> Runner<A> {
    fn on_packet(&mut self, index: MemberIndex, from: PeerId, packet: Packet, cx: &mut Context) {
        let Self { algorithm, group, .. } = self;
        if !group.link(index).on_packet(from, &packet, cx) {
            return;
        }
        for lost in packet.lost {
            let dropped = Dropped::received(lost, cx);
            if group.seen().give_up(&dropped, cx) {
                algorithm.on_gap(&dropped, group, cx);
            }
            algorithm.on_dropped(index, &dropped, cx);
        }
        if let Some(data) = packet.data {
            let held = Held::received(data, cx);
            if group.seen().insert(&held, cx) {
                algorithm.on_receive(index, held, group, cx);
            } else {
                algorithm.on_duplicate(index, &held, cx);
            }
        }
        algorithm.on_holdings(&packet.holdings, group);
    }

    fn on_holdings(&mut self, index: MemberIndex, holdings: &Holdings, cx: &mut Context) {
        self.algorithm.on_holdings(&holdings.rows, &self.group);
        if holdings.reply {
            let rows = holdings.rows.iter().map(|row| self.group.holding(row.origin, cx));
            self.group.tell(index, rows.collect(), false, cx);
        }
    }

    /// The roster has news of a process, which may change who has its name.
    fn follow_roster(&mut self, process: PeerId, cx: &mut Context) {
        let listed = cx.members.and_then(|it| it.named(&it.get(process)?.profile.name));
        let Some(record) = listed.filter(|record| record.is_live()) else { return };
        let index = self.group.index_named(&record.profile.name);
        let Some(index) = index.filter(|&index| index != self.group.me()) else { return };
        let earlier = self.group.last_process(index);
        if earlier != Some(record.id) {
            if earlier.is_some() {
                self.declare_crashed(index, cx);
            }
            if self.group.set_process(index, record.id, cx) {
                self.algorithm.on_rejoin(index, &mut self.group, cx);
            }
        } else if !self.group.is_correct(index) {
            self.group.notify_if_excluded(index, cx);
        } else if record.id == process {
            self.group.link(index).probe_soon(cx.now);
        }
    }

    fn declare_crashed(&mut self, index: MemberIndex, cx: &mut Context) {
        if self.group.declare_crashed(index) {
            self.algorithm.on_crash(index, &mut self.group, cx);
        }
    }

    /// Reminds the excluded members that they are, and stops waiting for those that never came.
    fn review_members(&mut self, cx: &mut Context) {
        for index in self.group.others() {
            self.group.notify_if_excluded(index, cx);
            if self.ticks == GRACE_TICKS && self.group.last_process(index).is_none() {
                let name = self.group.name(index);
                cx.emit(Event::Warning(format!("group member `{name}` has not shown up")));
                if self.algorithm.is_fail_stop() {
                    self.declare_crashed(index, cx);
                }
            }
        }
    }

    /// Tells publishers and paused members whether they may go on. Every call ends with this.
    fn update_backpressure(&mut self, cx: &mut Context) {
        self.now = cx.now;
        let is_behind = is_behind(cx);
        if std::mem::replace(&mut self.was_behind, is_behind) && !is_behind {
            for index in self.group.all() {
                if let Some(process) = self.group.process(index) {
                    self.group.link(index).acknowledge(process, None, cx);
                }
            }
        }
        if self.group.has_published() {
            let slow = self.group.slow_member(cx).filter(|_| !cx.settings.skip_slow);
            let awaited = slow.or_else(|| self.algorithm.awaited(&self.group, cx));
            let process = awaited.map(|index| self.group.last_process(index).unwrap_or(cx.me));
            self.backpressure.set_or_own(process, cx);
        }
    }
}

impl<A: Algorithm> Protocol for Runner<A> {
    fn start(&mut self, cx: &mut Context) {
        self.group.start(cx);
        cx.set_timer(Timer::Upkeep, TICK);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        // A process that the roster has yet to list will send its packets again.
        let Some(index) = self.group.last_index_of(from) else { return };
        match message {
            Message::ShutOut(verdict) => self.group.on_excluded(index, from, verdict, cx),
            Message::Rejoin(verdict) if self.group.on_rejoin(index, verdict, cx) => {
                self.algorithm.on_rejoin(index, &mut self.group, cx);
            }
            _ if !self.group.is_correct(index) => {}
            Message::Packet(packet) => self.on_packet(index, from, *packet, cx),
            Message::Receipt(receipt) => self.group.link(index).on_receipt(from, &receipt, cx),
            Message::Holdings(holdings) => self.on_holdings(index, &holdings, cx),
            _ => {}
        }
        self.update_backpressure(cx);
    }

    fn on_piece(&mut self, from: PeerId, piece: &Partial, cx: &mut Context) {
        if piece.head.is_some_and(|head| head.channel == cx.channel().0)
            && let Some(index) = self.group.index_of(from)
        {
            self.group.link(index).on_piece(from, piece, cx);
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.ticks += 1;
        for index in self.group.all() {
            self.group.link(index).expire(cx);
            if let Some(process) = self.group.process(index) {
                self.group.link(index).probe(process, cx);
            }
        }
        if self.ticks.is_multiple_of(REMINDER_TICKS) {
            self.review_members(cx);
        }
        self.algorithm.on_tick(&mut self.group, cx);
        self.update_backpressure(cx);
        cx.set_timer(Timer::Upkeep, TICK);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match (change, self.group.last_index_of(peer)) {
            (PeerChange::LinkLost(_), Some(index)) => self.group.link(index).on_lost(),
            (PeerChange::Failed, _) if !self.algorithm.is_fail_stop() => {}
            (PeerChange::Failed | PeerChange::Left, Some(index)) => self.declare_crashed(index, cx),
            _ => {}
        }
        if matches!(change, PeerChange::Alive | PeerChange::Failed | PeerChange::Left) {
            self.follow_roster(peer, cx);
        }
        self.update_backpressure(cx);
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        if let Some(index) = self.group.index_of(peer) {
            self.group.link(index).flush(peer, cx);
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.group.last_index_of(peer).is_some()
    }
}

impl<A: Algorithm> Broadcast for Runner<A> {
    fn broadcast(&mut self, batch: Arc<Batch>, cx: &mut Context) {
        let held = Held::own(batch, cx);
        self.group.on_publish(&held, cx);
        self.algorithm.on_broadcast(held, &mut self.group, cx);
        self.update_backpressure(cx);
    }

    fn hold(&self) -> Option<&Hold> {
        self.backpressure.hold()
    }

    /// What the slowest member that answers still lacks, or if none answers, what no one has.
    fn unsent(&self) -> u64 {
        let lacks = |index| self.group.unacknowledged(index);
        let slowest = self.group.responsive(self.now).map(lacks).max();
        slowest.or_else(|| self.group.others().map(lacks).min()).unwrap_or(0)
    }

    fn is_spreading(&self) -> bool {
        self.group.responsive(self.now).any(|index| self.group.queued_bytes(index) > 0)
    }

    /// The links share their batches, so the longest queue stands for all.
    fn retained_bytes(&self) -> u64 {
        let queued = self.group.all().map(|index| self.group.queued_bytes(index)).max();
        queued.unwrap_or(0) + self.algorithm.retained_bytes()
    }

    fn on_drained(&mut self, cx: &mut Context) {
        self.update_backpressure(cx);
    }
}
