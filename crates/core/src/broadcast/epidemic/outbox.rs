//! The batches that wait for room on a link.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::broadcast::held::Held;
use crate::delivery::pace::STUCK_AFTER;
use crate::wire::{Data, Message};
use crate::{Context, Event, PeerId, Time};

const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// The kind of message that a batch travels as.
type Envelope = fn(Data) -> Message;

/// A queue for each link without room. If together they pass the node's retention, the longest
/// loses its newest batch: these protocols allow a link to lose messages.
#[derive(Debug, Default)]
pub struct Outbox {
    queues: BTreeMap<PeerId, Queue>,
    bytes: u64,
    own_sent: u64,
    quiet_until: Time,
}

#[derive(Debug, Default)]
struct Queue {
    batches: VecDeque<(Held, Envelope)>,
    bytes: u64,
    moved: Time,
}

impl Outbox {
    pub fn send(&mut self, to: PeerId, held: &Held, envelope: Envelope, cx: &mut Context) {
        if to == cx.me {
            return;
        }
        if !self.is_waiting_for(to) && cx.has_room(to) {
            return self.transmit(to, held, envelope, cx);
        }
        let queue = self.queues.entry(to).or_insert(Queue { moved: cx.now, ..Queue::default() });
        queue.batches.push_back((held.clone(), envelope));
        queue.bytes += held.batch.cost();
        self.bytes += held.batch.cost();
        while self.bytes > cx.settings.retention_bytes && self.drop_newest(cx) {}
    }

    /// The link has room again.
    pub fn flush(&mut self, to: PeerId, cx: &mut Context) {
        let Some(mut queue) = self.queues.remove(&to) else { return };
        while cx.has_room(to) {
            let Some((held, envelope)) = queue.batches.pop_front() else { return };
            queue.bytes -= held.batch.cost();
            self.bytes -= held.batch.cost();
            self.transmit(to, &held, envelope, cx);
        }
        if !queue.batches.is_empty() {
            self.queues.insert(to, Queue { moved: cx.now, ..queue });
        }
    }

    /// The link is lost, and so is what waited for it.
    pub fn forget(&mut self, peer: PeerId) {
        self.bytes -= self.queues.remove(&peer).map_or(0, |queue| queue.bytes);
    }

    /// A peer that publishers should wait for: batches are queued for it, and it is not stuck.
    pub fn slow_peer(&self, now: Time) -> Option<PeerId> {
        self.queues.iter().find(|(_, queue)| now - queue.moved < STUCK_AFTER).map(|(&peer, _)| peer)
    }

    pub fn is_waiting_for(&self, peer: PeerId) -> bool {
        self.queues.contains_key(&peer)
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The number after this node's latest message that has gone to any peer.
    pub fn own_sent(&self) -> u64 {
        self.own_sent
    }

    fn transmit(&mut self, to: PeerId, held: &Held, envelope: Envelope, cx: &mut Context) {
        if held.batch.origin == cx.me {
            self.own_sent = self.own_sent.max(held.seqs().end);
        }
        cx.send(to, envelope(held.data(cx)));
    }

    /// Drops one batch, unless every queue is down to its last.
    fn drop_newest(&mut self, cx: &mut Context) -> bool {
        let queues = self.queues.values_mut().filter(|queue| queue.batches.len() > 1);
        let Some(queue) = queues.max_by_key(|queue| queue.bytes) else { return false };
        let cost = queue.batches.pop_back().map_or(0, |(held, _)| held.batch.cost());
        queue.bytes -= cost;
        self.bytes -= cost;
        if cx.now >= self.quiet_until {
            self.quiet_until = cx.now + WARNING_PERIOD;
            cx.emit(Event::Warning("a peer reads too slowly, so copies for it are dropped".into()));
        }
        true
    }
}
