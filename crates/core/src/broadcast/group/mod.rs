//! What the protocols for fixed groups share: each is an `Algorithm` that runs on a `Group`.
//!
//! The algorithms follow Cachin, Guerraoui and Rodrigues, *Introduction to Reliable and Secure
//! Distributed Programming*, chapter 3.

pub(crate) mod best_effort;
pub(crate) mod chain;
pub(crate) mod eager_reliable;
pub(crate) mod lazy_reliable;
pub(crate) mod uniform;

mod crashes;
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
use crate::wire::{Batch, Message};
use crate::{Context, PeerChange, PeerId, Protocol, Time, Timer};

const TICK: Duration = Duration::from_millis(100);

/// A broadcast among the members of a group, over perfect links.
trait Algorithm: Clone + Send + Sync + 'static {
    /// Whether it believes the failure detector, and so must shut out whom that declares crashed.
    fn is_fail_stop(&self) -> bool {
        false
    }

    /// This node has published a batch.
    fn on_broadcast(&mut self, held: Held, group: &mut Group, cx: &mut Context);

    /// A batch has come for the first time.
    fn on_receive(&mut self, from: MemberIndex, held: Held, group: &mut Group, cx: &mut Context);

    /// A batch has come again.
    fn on_duplicate(
        &mut self,
        _from: MemberIndex,
        _held: &Held,
        _group: &Group,
        _cx: &mut Context,
    ) {
    }

    /// A member had these batches, and had to drop them. If this node `lacks` any, its
    /// subscribers have been told.
    fn on_dropped(
        &mut self,
        _from: MemberIndex,
        _: Dropped,
        _lacks: bool,
        _: &mut Group,
        _: &mut Context,
    ) {
    }

    /// Acknowledgements have come.
    fn on_holdings(&mut self, _rows: &[Holding], _group: &Group) {}

    /// A member is declared crashed. It had this process, unless it never showed up.
    fn on_crash(
        &mut self,
        _: MemberIndex,
        _process: Option<PeerId>,
        _: &mut Group,
        _: &mut Context,
    ) {
    }

    /// A crashed member is back, as a new incarnation.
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
            rejoined: Time::LONG_AGO,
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
    /// When this node last learned that it had been shut out.
    rejoined: Time,
    /// Whether members may have been told to pause.
    was_behind: bool,
}

impl<A: Algorithm> Runner<A> {
    fn on_packet(&mut self, index: MemberIndex, from: PeerId, packet: Packet, cx: &mut Context) {
        let Self { algorithm, group, .. } = self;
        if !group.members[index].link.on_packet(from, &packet, cx) {
            return;
        }
        for lost in packet.lost {
            let dropped = Dropped::received(lost, cx);
            let lacks = group.seen.give_up(&dropped, cx);
            algorithm.on_dropped(index, dropped, lacks, group, cx);
        }
        if let Some(data) = packet.data {
            let held = Held::received(data, cx);
            if group.seen.insert(&held, cx) {
                algorithm.on_receive(index, held, group, cx);
            } else {
                algorithm.on_duplicate(index, &held, group, cx);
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

    /// Ends every call: tells publishers and paused members whether they may go on.
    fn settle(&mut self, cx: &mut Context) {
        self.now = cx.now;
        let is_behind = is_behind(cx);
        if std::mem::replace(&mut self.was_behind, is_behind) && !is_behind {
            for member in &self.group.members {
                member.present().inspect(|&process| member.link.acknowledge(process, None, cx));
            }
        }
        if self.group.published_bytes > 0 {
            let slow = self.group.slow_member(cx).filter(|_| !cx.settings.skip_slow);
            let awaited = slow.or_else(|| self.algorithm.awaited(&self.group, cx));
            let process = awaited.map(|index| self.group.members[index].process.unwrap_or(cx.me));
            self.backpressure.set_or_own(process, cx);
        }
    }
}

impl<A: Algorithm> Protocol for Runner<A> {
    fn start(&mut self, cx: &mut Context) {
        // A node outside its group was refused with its settings.
        self.group.me = self.group.index_named(&cx.profile.name).unwrap_or(0);
        self.group.members[self.group.me].process = Some(cx.me);
        self.group.indexes.insert(cx.me, self.group.me);
        cx.set_timer(Timer::Upkeep, TICK);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        // A process that the roster has yet to list will send its packets again.
        let Some(&index) = self.group.indexes.get(&from) else { return };
        match message {
            Message::ShutOut(verdict) => self.on_shut_out(index, from, verdict, cx),
            Message::Rejoin(verdict) => self.on_rejoin(index, from, verdict, cx),
            _ if !self.group.is_correct(index) => {}
            Message::Packet(packet) => self.on_packet(index, from, *packet, cx),
            Message::Receipt(it) => self.group.members[index].link.on_receipt(from, &it, cx),
            Message::Holdings(holdings) => self.on_holdings(index, &holdings, cx),
            _ => {}
        }
        self.settle(cx);
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.ticks += 1;
        for member in &mut self.group.members {
            member.link.expire(cx);
            if let Some(process) = member.present() {
                member.link.probe(process, cx);
            }
        }
        self.review_members(cx);
        self.algorithm.on_tick(&mut self.group, cx);
        self.settle(cx);
        cx.set_timer(Timer::Upkeep, TICK);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match (change, self.group.indexes.get(&peer)) {
            (PeerChange::LinkLost(_), Some(&index)) => self.group.members[index].link.on_lost(),
            (PeerChange::Failed, _) if !self.algorithm.is_fail_stop() => {}
            (PeerChange::Failed | PeerChange::Left, Some(&index)) => {
                self.declare_crashed(index, cx)
            }
            _ => {}
        }
        if matches!(change, PeerChange::Alive | PeerChange::Failed | PeerChange::Left) {
            self.follow_roster(peer, cx);
        }
        self.settle(cx);
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        if let Some(index) = self.group.index_of(peer) {
            self.group.members[index].link.flush(peer, cx);
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.group.indexes.contains_key(&peer)
    }
}

impl<A: Algorithm> Broadcast for Runner<A> {
    fn broadcast(&mut self, batch: Arc<Batch>, cx: &mut Context) {
        self.group.published_bytes = batch.end().offset;
        let held = Held::own(batch, cx);
        self.group.seen.insert(&held, cx);
        self.algorithm.on_broadcast(held, &mut self.group, cx);
        self.settle(cx);
    }

    fn hold(&self) -> Option<Hold> {
        self.backpressure.hold()
    }

    /// What the slowest member that answers still lacks, or if none answers, what no one has.
    fn unsent(&self) -> u64 {
        let lacking = self.group.responsive(self.now).map(|(_, link)| link.own_messages()).max();
        let everyone =
            self.group.others().map(|index| self.group.members[index].link.own_messages());
        lacking.or(everyone.min()).unwrap_or(0)
    }

    fn is_spreading(&self) -> bool {
        self.group.responsive(self.now).any(|(_, link)| link.bytes() > 0)
    }

    /// The links share their batches, so the longest queue stands for all.
    fn retained_bytes(&self) -> u64 {
        let queued = self.group.members.iter().map(|member| member.link.bytes()).max();
        queued.unwrap_or(0) + self.algorithm.retained_bytes()
    }

    fn on_drained(&mut self, cx: &mut Context) {
        self.settle(cx);
    }
}
