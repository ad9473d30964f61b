//! A perfect link to one member: what is sent arrives once and in order, across reconnections.
//!
//! Items are numbered and kept until acknowledged. A timeout never sends them again. It sends a
//! *probe*, which queues behind them, and the answer says from which item to go on.

use std::collections::VecDeque;
use std::time::Duration;

use crate::broadcast::backpressure::is_behind;
use crate::broadcast::held::{Dropped, Held};
use crate::delivery::pace::{Intake, STUCK_AFTER};
use crate::wire::batch::OVERHEAD_BYTES;
use crate::wire::group::{Holding, Packet, Receipt};
use crate::wire::{Message, Partial};
use crate::{Context, PeerId, Time};

/// How long a link waits for a receipt, beyond two round trips, before it probes.
const FIRST_PROBE: Duration = Duration::from_millis(200);
/// The longest wait between probes of a peer that does not answer.
const LAST_PROBE: Duration = Duration::from_secs(5);

/// What a link carries.
#[derive(Clone)]
pub enum Item {
    /// A batch, and the acknowledgements that travel with it.
    Batch(Held, Vec<Holding>),
    /// A notice that replaces batches which were dropped from the queue.
    Dropped(Vec<Dropped>),
}

/// Both directions of a link. It belongs to a member's name, and outlives that member's processes.
#[derive(Default)]
pub struct PerfectLink {
    queue: VecDeque<Item>,
    /// The number of the queue's first item, and that of the next to send.
    first: u64,
    next: u64,
    epoch: u32,
    bytes: u64,
    /// When the peer last answered, or when an item entered the empty queue.
    heard: Time,
    probe_due: Time,
    /// Whether the connection was lost, so that only probes go until one is answered.
    is_down: bool,
    is_busy: bool,
    /// The number of the next item from the peer.
    expected: u64,
    intake: Intake,
}

impl PerfectLink {
    /// Queues an item. Past the node's retention the oldest batches give way to a notice.
    pub fn push(&mut self, item: Item, cx: &Context) {
        if self.queue.is_empty() {
            self.heard = cx.now;
            self.probe_due = cx.now + FIRST_PROBE;
        }
        self.bytes += item.cost();
        self.queue.push_back(item);
        while self.bytes > cx.settings.retention_bytes && self.queue.len() > 2 {
            self.drop_oldest();
        }
    }

    /// Sends what the connection and the peer have room for.
    pub fn flush(&mut self, to: PeerId, cx: &mut Context) {
        while !self.is_down
            && !self.is_busy
            && let Some(item) = self.queue.get((self.next - self.first) as usize)
            && cx.has_room(to)
        {
            let mut packet = self.packet();
            match item {
                Item::Batch(held, holdings) => {
                    (packet.data, packet.holdings) = (Some(held.data(cx)), holdings.clone());
                }
                Item::Dropped(runs) => packet.lost = runs.iter().map(|run| run.lost(cx)).collect(),
            }
            cx.send(to, Message::Packet(packet));
            self.next += 1;
        }
    }

    /// Probes the peer, if an answer is overdue.
    pub fn probe(&mut self, to: PeerId, cx: &mut Context) {
        if !self.queue.is_empty() && cx.now >= self.probe_due {
            cx.send(to, Message::Packet(self.packet()));
            self.probe_due =
                cx.now + timeout(to, cx).max(((cx.now - self.heard) / 2).min(LAST_PROBE));
        }
    }

    /// While the peer is unresponsive, drops the batches that are older than the retention time.
    pub fn expire(&mut self, cx: &Context) {
        while self.is_unresponsive(cx.now)
            && self.batches().next().is_some_and(|it| cx.now - it.born > cx.settings.retention_time)
        {
            self.drop_oldest();
        }
    }

    /// Answers a packet, and says whether it is the next item.
    pub fn on_packet(&mut self, from: PeerId, packet: &Packet, cx: &mut Context) -> bool {
        self.expected = self.expected.max(packet.first);
        let is_probe = packet.data.is_none() && packet.lost.is_empty();
        let is_next = packet.seq == self.expected && !is_probe;
        self.expected = self.expected.saturating_add(is_next.into());
        self.acknowledge(from, (packet.seq > self.expected).then_some(packet.epoch), cx);
        is_next
    }

    /// Answers the pieces of a large packet now and then, so as not to count as unresponsive.
    pub fn on_piece(&mut self, from: PeerId, piece: &Partial, cx: &mut Context) {
        self.intake.add(piece);
        if self.intake.take_report(cx.now) {
            self.acknowledge(from, None, cx);
        }
    }

    pub fn acknowledge(&self, to: PeerId, missed_in: Option<u32>, cx: &mut Context) {
        let receipt = Receipt { next: self.expected, missed_in, busy: is_behind(cx) };
        cx.send(to, Message::Receipt(receipt));
    }

    pub fn on_receipt(&mut self, from: PeerId, receipt: &Receipt, cx: &mut Context) {
        while self.first < receipt.next && self.pop().is_some() {}
        // The receipt of every later packet reports the same loss. A new epoch ignores the rest.
        if receipt.missed_in == Some(self.epoch) {
            self.next = self.first;
            self.epoch = self.epoch.wrapping_add(1);
        }
        (self.is_down, self.is_busy) = (false, receipt.busy);
        (self.heard, self.probe_due) = (cx.now, cx.now + timeout(from, cx));
        self.flush(from, cx);
    }

    /// Frames may have been lost.
    pub fn on_lost(&mut self) {
        self.is_down = true;
    }

    /// The peer seems to be alive, so the next tick probes it.
    pub fn probe_soon(&mut self, now: Time) {
        (self.heard, self.probe_due) = (now, now);
    }

    /// The member is a new process, which gets all that the last one did not acknowledge.
    pub fn start_over(&mut self, now: Time) {
        (self.next, self.expected) = (self.first, 0);
        (self.is_down, self.is_busy) = (false, false);
        (self.heard, self.probe_due) = (now, now + FIRST_PROBE);
    }

    /// Whether an answer is so overdue that publishers no longer wait for the peer.
    pub fn is_unresponsive(&self, now: Time) -> bool {
        !self.queue.is_empty() && now - self.heard >= STUCK_AFTER
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many of an origin's messages are in the queue. Only a clean exit asks.
    pub fn messages_from(&self, origin: PeerId) -> u64 {
        let theirs = self.batches().filter(|held| held.batch.origin == origin);
        theirs.map(|held| u64::from(held.batch.count)).sum()
    }

    fn batches(&self) -> impl Iterator<Item = &Held> {
        self.queue.iter().filter_map(|item| match item {
            Item::Batch(held, _) => Some(held),
            Item::Dropped(_) => None,
        })
    }

    fn packet(&self) -> Box<Packet> {
        let Self { next: seq, first, epoch, .. } = *self;
        Box::new(Packet { seq, first, epoch, ..Packet::default() })
    }

    fn pop(&mut self) -> Option<Item> {
        let item = self.queue.pop_front()?;
        self.bytes -= item.cost();
        self.first += 1;
        self.next = self.next.max(self.first);
        Some(item)
    }

    /// Replaces the oldest batch, and any notice before it, by one notice with the batch's number.
    fn drop_oldest(&mut self) {
        let next = self.next;
        let mut runs = Vec::new();
        while let Some(item) = self.pop() {
            match item {
                Item::Dropped(earlier) if runs.is_empty() => runs = earlier,
                Item::Dropped(more) => more.into_iter().for_each(|run| run.add_to(&mut runs)),
                Item::Batch(held, _) => {
                    Dropped::of(&held).add_to(&mut runs);
                    break;
                }
            }
        }
        let notice = Item::Dropped(runs);
        self.bytes += notice.cost();
        self.queue.push_front(notice);
        self.first -= 1;
        self.next = next.max(self.first);
    }
}

impl Item {
    fn cost(&self) -> u64 {
        match self {
            Self::Batch(held, holdings) => held.batch.cost() + size_of_val(&holdings[..]) as u64,
            Self::Dropped(_) => OVERHEAD_BYTES,
        }
    }
}

fn timeout(peer: PeerId, cx: &Context) -> Duration {
    FIRST_PROBE.saturating_add(cx.round_trip(peer).saturating_mul(2))
}
