//! Follows a set of messages as they spread.

use std::collections::BTreeMap;
use std::ops::Range;

use hdrhistogram::Histogram;
use rumorwire_core::wire::{Batch, Message};
use rumorwire_core::{Channel, Event, Time, micros};

use crate::observe::{Count, Life, Observer, Sent};
use crate::{Cluster, NodeId, node_of};

pub struct Meter {
    /// The messages, in the order in which the senders take turns.
    pub flights: Vec<Flight>,
    pub senders: Vec<NodeId>,
    pub readers: Vec<Reader>,
    /// `frames` counts only those without a payload.
    pub sent: Count,
    pub latency_us: Histogram<u64>,
    pub last_delivery: Time,
    pub gaps: u64,
    turns: BTreeMap<NodeId, usize>,
    /// Each sender's first message here. Earlier ones were the warm-up.
    first_seqs: Vec<u64>,
    /// How many nodes are [witnesses](Reader::is_witness), and their deliveries.
    witnesses: u64,
    witnessed: u64,
}

/// One message's way.
#[derive(Clone, Default)]
pub struct Flight {
    pub published: Option<Time>,
    pub last_delivery: Time,
    pub most_hops: u32,
    pub receivers: u64,
    pub payloads: u64,
}

/// One node's part.
#[derive(Clone, Default)]
pub struct Reader {
    /// Whether it has been alive all along, and so is owed every message.
    pub is_witness: bool,
    pub delivered: u64,
    pub payloads_sent: u64,
}

impl Meter {
    pub fn new(cluster: &Cluster, senders: &[NodeId], first_seqs: Vec<u64>, messages: u64) -> Self {
        let reader = |node| Reader { is_witness: cluster.is_alive(node), ..Reader::default() };
        Self {
            flights: vec![Flight::default(); messages as usize],
            senders: senders.into(),
            readers: (0..cluster.len()).map(reader).collect(),
            sent: Count::default(),
            latency_us: Histogram::new(3).expect("three digits are allowed"),
            last_delivery: Time::LONG_AGO,
            gaps: 0,
            turns: senders.iter().copied().zip(0..).collect(),
            first_seqs,
            witnesses: cluster.alive().count() as u64,
            witnessed: 0,
        }
    }

    /// The share of the deliveries owed to witnesses that were made.
    pub fn share_delivered(&self) -> f64 {
        self.witnessed as f64 / (self.witnesses as f64 * self.flights.len() as f64)
    }

    pub fn is_complete(&self) -> bool {
        self.witnessed >= self.witnesses * self.flights.len() as u64
    }

    /// The number that each sender's next message will have.
    pub fn next_seqs(&self) -> Vec<u64> {
        let mut seqs = self.first_seqs.clone();
        for (flight, turn) in self.flights.iter().zip((0..seqs.len()).cycle()) {
            seqs[turn] += u64::from(flight.published.is_some());
        }
        seqs
    }

    /// A message's sender, and its number in that one's stream.
    pub fn id_of(&self, message: usize) -> (NodeId, u64) {
        let (round, turn) = (message / self.senders.len(), message % self.senders.len());
        (self.senders[turn], self.first_seqs[turn] + round as u64)
    }

    /// The indices that a batch's messages have, or would have if they were published.
    fn indices_of(&self, batch: &Batch) -> impl Iterator<Item = usize> + use<> {
        let turn = self.turns.get(&node_of(batch.origin)).copied();
        let (first, senders) = (turn.map_or(0, |turn| self.first_seqs[turn]), self.senders.len());
        (batch.seq.max(first)..batch.end().seq)
            .map(move |seq| turn.map_or(usize::MAX, |turn| (seq - first) as usize * senders + turn))
    }

    fn on_delivery(&mut self, at: Time, node: NodeId, message: usize, hops: u32) {
        let Some(published) = self.flights.get(message).and_then(|flight| flight.published) else {
            return;
        };
        let reader = &mut self.readers[node];
        reader.delivered += 1;
        self.witnessed += u64::from(reader.is_witness);

        let flight = &mut self.flights[message];
        (flight.last_delivery, self.last_delivery) = (at, at);
        flight.most_hops = flight.most_hops.max(hops);
        flight.receivers += 1;
        if node != self.senders[message % self.senders.len()] {
            // It grows to fit any value that a run can reach.
            let _ = self.latency_us.record(micros(at - published));
        }
    }
}

impl Observer for Meter {
    fn on_life(&mut self, _: Time, node: NodeId, life: Life) {
        if node == self.readers.len() {
            self.readers.push(Reader::default());
        }
        let reader = &mut self.readers[node];
        if life == Life::Stopped && std::mem::take(&mut reader.is_witness) {
            self.witnesses -= 1;
            self.witnessed -= reader.delivered;
        }
    }

    fn on_offer(&mut self, at: Time, node: NodeId, numbers: Range<u64>) {
        for number in numbers {
            let message = number as usize * self.senders.len() + self.turns[&node];
            self.flights[message].published = Some(at);
        }
    }

    fn on_event(&mut self, at: Time, node: NodeId, channel: Channel, event: &Event) {
        match event {
            _ if channel != Channel::DEFAULT => {}
            Event::Deliver { batch, hops } => {
                self.indices_of(batch).for_each(|it| self.on_delivery(at, node, it, *hops));
            }
            Event::Gap(_) => self.gaps += 1,
            _ => {}
        }
    }

    fn on_send(&mut self, sent: &Sent) {
        self.sent.bytes += sent.bytes as u64;
        let batch = sent.frame.message.as_ref().and_then(Message::batch);
        let Some(batch) = batch.filter(|_| sent.frame.channel == Channel::DEFAULT.0) else {
            return self.sent.frames += 1;
        };
        self.sent.payloads += u64::from(batch.count);
        self.readers[sent.from].payloads_sent += u64::from(batch.count);
        for message in self.indices_of(batch) {
            if let Some(flight) = self.flights.get_mut(message) {
                flight.payloads += 1;
            }
        }
    }
}
